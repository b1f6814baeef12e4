"""The frequentist counterparts of other surveys and false links: a working model with the right first two moments.

Covariates from other surveys are replaced by their expectations given the readings, and what those miss is one more
area effect (regression calibration). Under false links each outcome gets its expected covariates, and the variance
that its unknown owner adds. Both depend on the coefficients, so the model is fitted and renewed in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayessae.bayes.parameters import Parameter
from bayessae.components.false_links import FalseLinks
from bayessae.components.latent_covariates import LatentCovariates
from bayessae.effects.base import Effect, Shared, Values, members
from bayessae.effects.structures import Independent
from bayessae.engines.routes import Option
from bayessae.engines.unit.likelihood import Maximum
from bayessae.engines.unit.sources import Sources, slot_chances
from bayessae.engines.unit.statement import Hierarchy, Outcome
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS
from bayessae.unit.inputs.calibration import Calibration, calibrate
from bayessae.unit.spec import UnitSpec

_MOST_ROUNDS = 12
_TOLERANCE = 0.02  # of a coefficient's standard error, in its change from one round to the next
_STEP = 1e-4  # on the scale of the link, for the slope of the mean
_MOST_FALL = 4  # the factor by which the unit variance may fall in one round
_VARIANCE_TOLERANCE = 0.01  # of the unit variance, in its change from one round to the next


class Corrected(NamedTuple):
    """``link_variance`` is what false links add to each normal outcome's scaled variance."""

    hierarchy: Hierarchy
    calibration: Calibration | None = None
    link_variance: Array | None = None
    share_variance: Array | float = 0.0  # what estimated population shares add to the areas' scaled means
    converged: bool = True
    links: "Linked | None" = None


@dataclass(frozen=True)
class _Unread(Effect):
    """What the calibrated covariates miss of the true ones. Its design holds each area's SD."""

    @property
    def parameters(self) -> list[Parameter]:
        return []

    def shared_spread(self, values: Values) -> tuple[Any, Any]:
        return np.ones((1, 1, 1)), np.zeros((1, 1, 1))


def corrected(spec: UnitSpec, restricted: bool) -> Corrected:
    plain = spec.general.hierarchy.settled(True)
    latent = calibration = links = None
    if spec.surveys is not None:
        latent = spec.surveys.component(plain)
        calibration = calibrate(spec.surveys, np.ones(len(plain.areas.labels), dtype=bool))
        moved = (np.array(calibration.latent.mean) - latent.readings.values).T @ latent.to_slopes[0]
        census = replace(plain.census, x=plain.census.x + moved[plain.census.cells])
        plain = replace(plain, x=plain.x + moved[plain.cells], census=census)
    if Option.LINKS in spec.options and spec.links is not None:
        links = Linked(plain, spec.links.at(spec.links.quality.probability).component(plain))
        plain = replace(plain, x=links.expected_x)
    if latent is None and links is None:
        return Corrected(plain)

    result, maxima = Corrected(plain, calibration), list[Maximum]()
    for _ in range(_MOST_ROUNDS):
        earlier, maxima = maxima, _maxima(result.hierarchy, restricted, maxima)
        result = Corrected(plain, calibration, links=links)
        if links is not None:
            x = links.working_x(maxima)
            outcomes, variance = links.outcomes(plain.outcomes, maxima, x)
            result = result._replace(hierarchy=replace(plain, x=x, outcomes=outcomes), link_variance=variance)
        if latent is not None and calibration is not None:
            result = _with_unread(result, latent, calibration, maxima)
        if earlier and all(map(_alike, earlier, maxima)):
            return result
    return result._replace(converged=False)


def _maxima(hierarchy: Hierarchy, restricted: bool, earlier: Sequence[Maximum]) -> list[Maximum]:
    if not earlier:
        return [Maximum(part, restricted) for part in hierarchy.parts]
    return [Maximum(part, restricted, one.peak.point) for part, one in zip(hierarchy.parts, earlier, strict=True)]


def _coefficients(maximum: Maximum) -> Array:
    return maximum.fitted.solution.dense[:, : maximum.part.terms, 0]


def _alike(one: Maximum, other: Maximum) -> bool:
    se = np.sqrt(np.diag(other.fitted.solution.covariance[0])[: other.part.terms])
    ratio = one.part.noise(one.values)[0] / other.part.noise(other.values)[0]
    same_coefficients = (np.abs(_coefficients(one) - _coefficients(other)) < _TOLERANCE * se).all()
    return bool(same_coefficients and abs(ratio - 1) < _VARIANCE_TOLERANCE)


def _with_unread(
    result: Corrected, latent: LatentCovariates, calibration: Calibration, maxima: Sequence[Maximum]
) -> Corrected:
    """Two parts share the effect's design, so it has the smaller of their SDs. An area variance takes up the rest."""
    slopes = [_coefficients(one) @ to_slopes.T for one, to_slopes in zip(maxima, latent.to_slopes, strict=True)]
    sd = np.sqrt(np.min([latent.term(own, calibration.latent).variance[0] for own in slopes], axis=0))
    effect = _Unread("unread", Shared(members(np.arange(len(sd)), sd), Independent(len(sd))))
    linking = result.hierarchy.linking
    return result._replace(
        hierarchy=replace(result.hierarchy, linking=replace(linking, effects=(*linking.effects, effect))),
        share_variance=latent.share_variance(_coefficients(maxima[0]))[0],
    )


def _unit_variance(maximum: Maximum, size: Array, link_variance: Array) -> float:
    """Return the σ² at which σ² / size + the link variance is the fit's variance, on a precision-weighted average.

    The fit's own σ² has the same limit, but nears it slowly where false links add much.
    """
    precision = maximum.part.outcome.size
    fitted = maximum.part.noise(maximum.values)[0]
    estimate = np.sum(fitted - precision * link_variance) / np.sum(precision / size)
    return float(max(estimate, fitted / _MOST_FALL, 0.01 * link_variance.mean()))


class Linked:
    """An outcome's mean is Σ_k chance_k μ(η_k). The working model has the expected x, and a known term for the rest."""

    def __init__(self, plain: Hierarchy, links: FalseLinks) -> None:
        self.plain = plain
        self.component = links
        last = plain.parts[-1]
        own = Sources.own(last.design, last.cells, last.row)
        self.sources = [own.with_candidates(links.pool, slice(None), k) for k in range(len(plain.parts))]
        first = self.sources[0]
        self.chances = slot_chances(links.own_chance(links.additions.data, {}, ARRAYS), first.share)
        x = first.x[:, : len(plain.terms)]
        self.expected_x = np.sum(
            [chance[:, None] * x[row] for chance, row in zip(self.chances, first.row, strict=True)], 0
        )

    def working_x(self, maxima: Sequence[Maximum]) -> Array:
        """Return the gradient in β of the link of each outcome's mean: Σ_k chance_k μ′(η_k) x_k / μ′(link(mean)).

        As the design, it makes each round a Gauss-Newton step, and gives the coefficients their right information.
        For a normal outcome it is the expected x. Two parts share one design, and keep the expected x too.
        """
        outcome, sources = self.plain.outcomes[0], self.sources[0]
        if outcome.normal or len(maxima) > 1:
            return self.expected_x
        family = outcome.family

        def rise(linear: Array) -> Array:
            return family.mean(linear + _STEP) - family.mean(linear - _STEP)

        linear = outcome.centre + outcome.unit * self.predictors(sources, maxima[0])[0]
        mean = (self.chances * family.mean(linear)).sum(axis=0)
        weights = self.chances * rise(linear) / np.maximum(rise(family.link(mean)), 1e-300)
        x = sources.x[:, : len(self.plain.terms)]
        return np.sum([weight[:, None] * x[row] for weight, row in zip(weights, sources.row, strict=True)], axis=0)

    def outcomes(
        self, observed: Sequence[Outcome], maxima: Sequence[Maximum], x: Array | None = None
    ) -> tuple[list[Outcome], Array | None]:
        """Return the working outcomes at these fits, and the variance that false links add to a normal one.

        ``x`` is the working design, if that is not the expected x.
        """
        outcomes, chances, link_variance = list(observed), self.chances, None
        for k in reversed(range(len(outcomes))):  # An amount is seen only above zero, which tilts its owners' chances.
            outcome, family = outcomes[k], outcomes[k].family
            slots, working = self.predictors(self.sources[k], maxima[k], x)
            means = family.mean(outcome.centre + outcome.unit * slots)
            mean = (chances * means).sum(axis=0)
            between = (chances * (means - mean) ** 2).sum(axis=0)
            outcome = replace(outcome, shifts=family.link(mean) - outcome.centre - outcome.unit * working)
            if outcome.normal:
                link_variance = between / outcome.unit**2 + (chances * self.sources[k].variance).sum(axis=0)
                pool = self.component.pool
                multiplier = chances[0] / outcome.size + (chances[1:] * pool.multiplier[pool.members]).sum(axis=0)
                unit_variance = _unit_variance(maxima[k], 1 / multiplier, link_variance)
                size = 1 / (multiplier + link_variance / unit_variance)
                outcome = replace(outcome, y=outcome.y / outcome.size * size, size=size)
            elif family.name == "poisson":  # a quasi-likelihood with the variance μ + between
                outcome = replace(outcome, weight=outcome.weight * mean / (mean + between))
            outcomes[k] = outcome
            if k > 0:
                chances = chances * means / mean
        return outcomes, link_variance

    def predictors(self, sources: Sources, maximum: Maximum, x: Array | None = None) -> tuple[Array, Array]:
        """Return the fitted predictor of each slot, shaped (slots, records), and the working model's of each record."""
        solution, terms = maximum.fitted.solution, len(self.plain.terms)
        dense, units = solution.dense[..., 0], solution.units[..., 0]
        clusters = None if sources.cluster is None else solution.clusters(solution.dense, solution.units)[..., 0].T
        slots = sources.linear(dense, units[:, : sources.z.shape[1]], clusters)[0][sources.row]
        working_x = self.expected_x if x is None else x
        return slots, slots[0] + (working_x - self.plain.x) @ dense[0, :terms]
