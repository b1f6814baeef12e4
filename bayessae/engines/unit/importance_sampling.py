"""The posterior of a model without components, with no Markov chain and no compiler.

The parts are independent. Each one's parameters are drawn by importance sampling, with the coefficients and effects
integrated out: exactly for a normal outcome, and otherwise by EP. Those are then drawn given the parameters.

A *point* holds the parameters on the real line: see `Priors.from_real_line`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.exploration import EngineFailure, sample_parameters
from bayessae.engines.priors import Priors
from bayessae.engines.unit.conditional_draws import draw_effects, skew_correction
from bayessae.engines.unit.draws import CollapsedDraws, as_sample
from bayessae.engines.unit.fitting import MOST_EP_SWEEPS, EPFitter, Fitter, FixedSitesFitter, fitter
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.summaries import linear_moments, shrinkage
from bayessae.numerics.arrays import TINY, Array, blocks, repeats
from bayessae.numerics.importance_sampling import WeightedSample
from bayessae.numerics.marginals import Marginals, NormalMixture
from bayessae.numerics.maximisation import approximate_mode

_IMPORTANCE_STREAM = 0
_SKEW_SEED = 0  # fixed, so that the choice of engine does not depend on the user's seed

# The rest are judgements, which trade accuracy against time.
_START_UNIT_VARIANCE = -0.3  # These three are points.
_START_OTHER_VARIANCE = -1.5
_START_SHARE = 0.3

# The effective points wanted for each draw are 0.7 / q^0.4 for q random effects, within bounds. The more effects there
# are, the better their variances are known, and the less those matter to the estimates.
_POINTS_FACTOR = 0.7
_POINTS_EXPONENT = 0.4
_POINTS_PER_DRAW = (0.06, 0.25)
_MOST_EP_ROWS = 5e5  # rows × effective points, where each point needs EP of its own
_MOST_EP_SAVING = 4  # the greatest factor by which that lowers the points wanted
_MANY_ROWS = 20_000
_LEAST_POINTS = 200
_LEAST_POINTS_WITH_MANY_ROWS = 60

_MOST_SITE_ROUNDS = 6
_SITE_TOLERANCE = 1e-3  # of EP, for sites that will be held fixed
_MODE_TOLERANCE = 0.05  # of the mode's last move, in squared posterior SDs
_PROBE_DISTANCE = 1.5  # in posterior SDs
_LEAST_CURVATURE = 0.5  # in those SDs, so that a probe stays near the mode
_MOST_SITE_ERROR = 0.15  # in the log-likelihood at a probe, beside that at the mode

# Of `_relative_skew`. Above the first, a first-order correction is too rough. Below the second, it changes nothing.
_MOST_SKEW = 0.25
_LEAST_SKEW = 0.02
_FEW_ROWS = 2000  # With fewer, the correction is cheap, and always made.
_SKEW_DRAWS = 200
_SKEW_DRAWS_WITH_MANY_ROWS = 30
_SKEW_QUANTILE = 0.95  # over the random effects

_SUMMARY_NUMBERS = 50_000  # points × (random effects + clusters), for a summary without draws
_SUMMARY_POINTS = (36, 400)


@dataclass(frozen=True)
class _PartPosterior:
    """One part's posterior.

    Attributes:
        fitter: Gives the coefficients and effects at any parameters.
        priors: Map points to the parameters.
        weighted: The importance sample of points.
        skewed: Whether the draws are corrected for skew.
    """

    fitter: Fitter
    priors: Priors
    weighted: WeightedSample
    skewed: bool

    def draw(self, count: int, rng: np.random.Generator) -> CollapsedDraws:
        """Resample ``count`` points, and draw the coefficients and effects at each. Equal points share one fit."""
        design = self.fitter.design
        picks = self.weighted.resample(count, rng)
        values = _values(self.priors, self.weighted.points)[picks]
        dense = np.empty((count, design.x.shape[1]))
        random_effects = np.empty((count, design.pattern.size))
        for positions in repeats(picks, 2 * self.fitter.cost, 2 * design.pattern.size):  # (points, their repeats)
            at_points = values[positions[:, 0]]
            new_dense, new_effects = draw_effects(self.fitter.at(at_points), positions.shape[1], rng, self.skewed)
            dense[positions] = new_dense.mT
            random_effects[positions] = new_effects.mT
        return CollapsedDraws(parameters=values, dense=dense, random_effects=random_effects)


def source(hierarchy: Hierarchy, priors: Sequence[Priors], sampling: Sampling) -> IndependentDraws | EngineFailure:
    """Return independent draws of the posterior, or else which of its tests of accuracy the engine failed."""
    posteriors: list[_PartPosterior] = []
    for k, (part, part_priors) in enumerate(zip(hierarchy.parts, priors, strict=True)):
        try:
            posterior = _part_posterior(fitter(part, (part_priors.coefficients, k)), part_priors, sampling, k)
        except np.linalg.LinAlgError:
            return EngineFailure("the equations for the coefficients and effects were singular")
        if isinstance(posterior, EngineFailure):
            return posterior
        posteriors.append(posterior)

    def draw(count: int, rng: np.random.Generator) -> Sample:
        return as_sample(hierarchy, [posterior.draw(count, rng) for posterior in posteriors])

    normal = hierarchy.outcomes[0].normal
    weakest = min((posterior.weighted for posterior in posteriors), key=lambda weighted: weighted.effective)
    summary = None
    if normal and hierarchy.parts[0].design.independent:
        summary = _summary(hierarchy, posteriors[0])
    engine = "exact" if normal else "approximate"
    return IndependentDraws(draw=draw, engine=f"{engine} ({weakest})", summary=summary)


def _values(priors: Priors, points: Array) -> Array:
    """Return the scaled parameters at ``points``. Both are shaped (cases, parameters)."""
    values, _ = priors.from_real_line(points)
    return values


def _log_posterior(part_fitter: Fitter, priors: Priors, points: Array) -> Array:
    """Return the log of the points' marginal posterior density, up to a constant. Shaped (cases,)."""
    values, log_prior = priors.from_real_line(points)
    return log_prior + part_fitter.log_likelihood(values)


def _starting_point(parameter: Parameter) -> float:
    if parameter.kind != "variance":
        return _START_SHARE
    return _START_UNIT_VARIANCE if parameter.name == "unit" else _START_OTHER_VARIANCE


def _part_posterior(
    part_fitter: Fitter, priors: Priors, sampling: Sampling, number: int
) -> _PartPosterior | EngineFailure:
    """Sample the parameters of the part with this ``number``."""
    parameters = part_fitter.part.parameters
    rows = len(part_fitter.design.x)
    start = np.array([_starting_point(parameter) for parameter in parameters])
    per_draw = np.clip(_POINTS_FACTOR / part_fitter.design.pattern.size**_POINTS_EXPONENT, *_POINTS_PER_DRAW)
    wanted = sampling.draws * sampling.chains * per_draw

    skewed = False
    if isinstance(part_fitter, EPFitter):
        with np.errstate(all="ignore"):
            start, part_fitter = _prepared_ep(part_fitter, priors, start)
            skew = _relative_skew(part_fitter, _values(priors, start[None]))
        if np.isnan(skew):
            return EngineFailure(
                f"expectation propagation did not converge within its limit of {MOST_EP_SWEEPS} sweeps"
            )
        if skew >= _MOST_SKEW:
            return EngineFailure(f"the correction for skew was {skew:.3g} posterior SDs, and the limit is {_MOST_SKEW}")
        skewed = skew > _LEAST_SKEW or rows < _FEW_ROWS
        if part_fitter.sites_vary:  # Many rows make a point dear, and leave the parameters well determined.
            wanted = min(wanted, max(wanted / _MOST_EP_SAVING, _MOST_EP_ROWS / rows))

    wanted = max(wanted, _LEAST_POINTS if rows < _MANY_ROWS else _LEAST_POINTS_WITH_MANY_ROWS)
    rng = np.random.default_rng([sampling.seed, _IMPORTANCE_STREAM, number])
    weighted = sample_parameters(partial(_log_posterior, part_fitter, priors), start, parameters, wanted, rng)
    if isinstance(weighted, EngineFailure):
        return weighted
    return _PartPosterior(fitter=part_fitter, priors=priors, weighted=weighted, skewed=skewed)


def _prepared_ep(ep: EPFitter, priors: Priors, start: Array) -> tuple[Array, Fitter]:
    """Return the posterior mode's point, and the cheapest fitter that is accurate around it.

    That has fixed sites if it can. It cannot in a family with a dispersion, on which the sites depend directly.
    """
    if not ep.family.parameters:
        start, fixed = _mode_with_fixed_sites(ep, priors, start)
        if fixed is not None:
            return start, fixed
    ep.linearise_at(_values(priors, start[None])[0])
    mode, _ = approximate_mode(partial(_log_posterior, ep, priors), start)
    ep.linearise_at(_values(priors, mode[None])[0])
    return mode, ep


def _mode_with_fixed_sites(ep: EPFitter, priors: Priors, point: Array) -> tuple[Array, FixedSitesFitter | None]:
    """Find the parameters' mode, by turns of EP at one point and of optimising with those sites held fixed.

    Return the last sites too, if that converged and they stand in well for EP around the mode.
    """
    for _ in range(_MOST_SITE_ROUNDS):
        fixed = FixedSitesFitter(ep, ep.at(_values(priors, point[None]), _SITE_TOLERANCE))
        previous = point
        point, curvature = approximate_mode(partial(_log_posterior, fixed, priors), previous)
        move = point - previous
        if move @ curvature @ move < _MODE_TOLERANCE:
            accurate = _error_of_fixed_sites(ep, fixed, priors, point, curvature) < _MOST_SITE_ERROR
            return point, fixed if accurate else None
    return point, None


def _error_of_fixed_sites(
    ep: EPFitter, fixed: FixedSitesFitter, priors: Priors, mode: Array, curvature: Array
) -> float:
    """Return the greatest change in EP's log-likelihood less that of the ``fixed`` sites, from the mode to a probe.

    The probes lie to both sides of the mode, along each eigenvector of the ``curvature``.
    """
    eigenvalues, directions = np.linalg.eigh(curvature)
    steps = _PROBE_DISTANCE * (directions / np.sqrt(np.maximum(eigenvalues, _LEAST_CURVATURE))).T
    values = _values(priors, mode + np.vstack([np.zeros_like(mode), steps, -steps]))
    ep.start_from(fixed.fitted, values[0])
    gaps = ep.log_likelihood(values) - fixed.log_likelihood(values)
    return np.abs(gaps - gaps[0]).max()


def _relative_skew(part_fitter: Fitter, values: Array) -> float:
    """Return the size of the `skew_correction` at one case's ``values``, or NaN if EP does not converge there.

    For one coefficient or effect, that is the correction's root mean square over its posterior SD. The result is the
    greatest among the dense coefficients, or a high quantile among the random effects if that is greater.
    """
    fitted = part_fitter.at(values)
    count = _SKEW_DRAWS if len(part_fitter.design.x) < _MANY_ROWS else _SKEW_DRAWS_WITH_MANY_ROWS
    dense, random_effects = fitted.solution.deviations(count, np.random.default_rng(_SKEW_SEED))
    dense_correction, effects_correction = skew_correction(fitted, dense, random_effects)
    if not np.isfinite(fitted.log_likelihood[0]):
        return np.nan

    def relative(correction: Array, deviation: Array) -> Array:
        return np.sqrt((correction**2).sum(axis=2) / ((deviation**2).sum(axis=2) + TINY))

    of_dense = relative(dense_correction, dense).max()
    of_effects = np.quantile(relative(effects_correction, random_effects), _SKEW_QUANTILE)
    return float(max(of_dense, of_effects))


def _summary(hierarchy: Hierarchy, posterior: _PartPosterior) -> tuple[Marginals, Array]:
    """Return the areas' posteriors and their mean shrinkage without draws, for a normal outcome.

    Given the parameters, each area's mean is normal. So its posterior is a mixture of normals, over a few points that
    stand for the whole importance sample. The posteriors are in the user's units.

    The shrinkage, shaped (areas,), is the posterior mean of (1 − f) / (1 + A P). Here f is an area's sampled share, and
    P the precision with which its records show its effect.
    """
    design = posterior.fitter.design
    pieces = hierarchy.pieces(None)
    clusters = len(design.power)  # Each has one power.
    count = int(np.clip(_SUMMARY_NUMBERS / (design.pattern.size + clusters), *_SUMMARY_POINTS))
    few = posterior.weighted.strata(count)
    values = _values(posterior.priors, few.points)

    moments = []
    for cases in blocks(len(values), posterior.fitter.cost + clusters * design.x.shape[1] // 2):
        fitted = posterior.fitter.at(values[cases])
        moments.append(linear_moments(hierarchy, pieces, fitted, values[cases]))
    mean = np.concatenate([block.mean for block in moments])
    variance = np.concatenate([block.variance for block in moments])
    theta = NormalMixture(few.weights, lambda areas: (mean[:, areas], variance[:, areas]), len(pieces.size))

    by_point = shrinkage(hierarchy, hierarchy.parts[0], fitted.precision, values)  # All cases have one precision.
    return theta, np.minimum(few.weights @ by_point, 1)
