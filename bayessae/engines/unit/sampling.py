"""The posterior without a compiler: each part's parameters by importance sampling, and the rest given them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.exploration import explored
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import EPFitter, Fitter, FixedSitesFitter, drawn, fitter, skew
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.summaries import linear_moments, shrinkage
from bayessae.numerics.arrays import Array, blocks, repeats
from bayessae.numerics.importance_sampling import Weighted
from bayessae.numerics.marginals import Marginals, NormalMixture
from bayessae.numerics.maximisation import approximate_mode

# The root mean square of the correction for skew, over the SD: above the first it is too rough, below the second idle.
_MOST_SKEW, _LEAST_SKEW = 0.25, 0.02


@dataclass(frozen=True)
class Explored:
    fitter: Fitter
    priors: Priors
    weighted: Weighted
    skewed: bool

    def values(self, points: Array) -> Array:
        return self.priors.from_real_line(points)[0]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        design, picks = self.fitter.design, self.weighted.resample(count, rng)
        values = self.values(self.weighted.points)[picks]
        dense, units = np.empty((count, design.x.shape[1])), np.empty((count, design.pattern.size))
        for rows in repeats(picks, 2 * self.fitter.cost, 2 * design.pattern.size):
            both = drawn(self.fitter.at(values[rows[:, 0]]), rows.shape[1], rng, self.skewed)
            dense[rows], units[rows] = (own.mT for own in both)
        return values, dense, units


def _log_density(own: Fitter, priors: Priors, points: Array) -> Array:
    values, log_prior = priors.from_real_line(points)
    return log_prior + own.log_likelihood(values)


def _frozen(own: EPFitter, priors: Priors, start: Array) -> tuple[Array, FixedSitesFitter | None]:
    """Climb with frozen readings. Return them too, if the true likelihood is the same 1.5 SDs from the peak."""
    for _ in range(6):
        frozen, last = FixedSitesFitter(own, own.at(priors.from_real_line(start[None])[0], 1e-3)), start
        start, curvature = approximate_mode(partial(_log_density, frozen, priors), start)
        if (start - last) @ curvature @ (start - last) < 0.05:
            spreads, directions = np.linalg.eigh(curvature)
            steps = 1.5 * (directions / np.sqrt(np.maximum(spreads, 0.5))).T
            values = priors.from_real_line(start + np.vstack([0 * start, steps, -steps]))[0]
            own.remember(frozen.fitted, values[0])
            gaps = own.log_likelihood(values) - frozen.log_likelihood(values)
            return start, frozen if np.abs(gaps - gaps[0]).max() < 0.15 else None
    return start, None


def _explore(own: Fitter, priors: Priors, sampling: Sampling, stream: int) -> Explored | None:
    start = np.array([0.3 if p.kind != "variance" else -0.3 if p.name == "unit" else -1.5 for p in own.part.parameters])
    rows, size, skewed = len(own.design.x), own.design.pattern.size, False
    wanted = sampling.draws * sampling.chains * np.clip(0.7 / size**0.4, 0.06, 0.25)
    if isinstance(own, EPFitter):
        with np.errstate(all="ignore"):
            start, frozen = (start, None) if own.family.parameters else _frozen(own, priors, start)
            if frozen is None:  # Many rows make a point dear, and leave little in doubt.
                wanted = min(wanted, max(wanted / 4, 5e5 / rows))
                own.centre_on(priors.from_real_line(start[None])[0][0])
                start = approximate_mode(partial(_log_density, own, priors), start)[0]
                own.centre_on(priors.from_real_line(start[None])[0][0])
            correction = _correction(own := frozen or own, priors.from_real_line(start[None])[0][0])
        if not correction < _MOST_SKEW:
            return None
        skewed = correction > _LEAST_SKEW or rows < 2000
    rng = np.random.default_rng([sampling.seed, 0, stream])
    weighted = explored(
        partial(_log_density, own, priors), start, own.part.parameters, max(wanted, 200 if rows < 20_000 else 60), rng
    )
    return None if weighted is None else Explored(own, priors, weighted, skewed)


def _correction(own: Fitter, values: Array) -> float:
    fitted = own.at(values[None])
    deviations = fitted.solution.deviations(200 if len(own.design.x) < 20_000 else 30, np.random.default_rng(0))
    pairs = zip(skew(fitted, *deviations), deviations, strict=True)
    dense, units = (np.sqrt((more**2).sum(axis=2) / ((plain**2).sum(axis=2) + 1e-300)) for more, plain in pairs)
    return float(max(dense.max(), np.quantile(units, 0.95)) + 0 * fitted.log_likelihood[0])


def source(hierarchy: Hierarchy, priors: Sequence[Priors], sampling: Sampling) -> IndependentDraws | None:
    """Return None where this engine cannot be trusted."""
    parts: list[Explored] = []
    for k, (part, own) in enumerate(zip(hierarchy.parts, priors, strict=True)):
        try:
            found = _explore(fitter(part, (own.coefficients, k)), own, sampling, k)
        except np.linalg.LinAlgError:
            found = None
        if found is None:
            return None
        parts.append(found)

    def draw(count: int, rng: np.random.Generator) -> Sample:
        return hierarchy.sample(*zip(*(part.draw(count, rng) for part in parts), strict=True))

    normal, worst = hierarchy.outcomes[0].normal, min((part.weighted for part in parts), key=lambda one: one.effective)
    quick = normal and hierarchy.parts[0].design.independent
    return IndependentDraws(
        draw, f"{'exact' if normal else 'approximate'} ({worst})", _summary(hierarchy, parts[0]) if quick else None
    )


def _summary(hierarchy: Hierarchy, part: Explored) -> tuple[Marginals, Array]:
    """Summarise the areas without draws, as mixtures of normals over a few of the points."""
    design, pieces = part.fitter.design, hierarchy.pieces(None)
    few = part.weighted.strata(int(np.clip(50_000 / (design.pattern.size + len(design.power)), 36, 400)))
    values, moments = part.values(few.points), []
    for rows in blocks(len(values), part.fitter.cost + len(design.power) * design.x.shape[1] // 2):
        moments.append(linear_moments(hierarchy, pieces, (fitted := part.fitter.at(values[rows])), values[rows]))
    mean, variance = map(np.concatenate, zip(*moments, strict=True))
    kept = np.minimum(few.weights @ shrinkage(hierarchy, hierarchy.parts[0], fitted.precision, values), 1)
    return NormalMixture(few.weights, lambda rows: (mean[:, rows], variance[:, rows]), len(pieces.size)), kept
