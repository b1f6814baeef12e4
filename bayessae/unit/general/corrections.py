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
from bayessae.components.latent_covariates import LatentCovariates
from bayessae.effects.base import Effect, Shared, Values, members
from bayessae.effects.structures import Independent
from bayessae.engines.routes import Option
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.likelihood import LikelihoodMaximum
from bayessae.engines.unit.working import Unread
from bayessae.numerics.arrays import Array
from bayessae.unit.general.links import Linked, PossibleOwners
from bayessae.unit.inputs.calibration import Calibration, calibrate
from bayessae.unit.spec import UnitSpec

_MOST_ROUNDS = 12
_TOLERANCE = 0.02  # of a coefficient's standard error, in its change from one round to the next
_VARIANCE_TOLERANCE = 0.01  # of the unit variance, in its change from one round to the next


class Corrected(NamedTuple):
    """``link_variance`` is what false links add to each normal outcome's scaled variance."""

    hierarchy: Hierarchy
    calibration: Calibration | None = None
    link_variance: Array | None = None
    share_variance: Array | float = 0.0  # what estimated population shares add to the areas' scaled means
    converged: bool = True
    links: Linked | None = None
    owners: Sequence[PossibleOwners] | None = None  # by part


@dataclass(frozen=True)
class _UnreadEffect(Effect):
    """What the calibrated covariates miss of the true ones. Its design holds each area's SD."""

    @property
    def parameters(self) -> list[Parameter]:
        return []

    def shared_spread(self, values: Values) -> tuple[Any, Any]:
        return np.ones((1, 1, 1)), np.zeros((1, 1, 1))


def corrected(spec: UnitSpec, restricted: bool) -> Corrected:
    plain = spec.general.hierarchy.for_method(True)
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

    result, maxima = Corrected(plain, calibration), list[LikelihoodMaximum]()
    for _ in range(_MOST_ROUNDS):
        earlier, maxima = maxima, _maxima(result.hierarchy, restricted, maxima)
        result = Corrected(plain, calibration, links=links)
        if links is not None:
            working = links.renewed(plain.outcomes, maxima)
            hierarchy = links.with_working(plain, working)
            result = result._replace(hierarchy=hierarchy, link_variance=working.link_variance, owners=working.owners)
        if latent is not None and calibration is not None:
            result = _with_unread(result, latent, calibration, maxima)
        if earlier and all(map(_alike, earlier, maxima)):
            return result
    return result._replace(converged=False)


def _maxima(hierarchy: Hierarchy, restricted: bool, earlier: Sequence[LikelihoodMaximum]) -> list[LikelihoodMaximum]:
    if not earlier:
        return [LikelihoodMaximum(part, restricted) for part in hierarchy.parts]
    return [
        LikelihoodMaximum(part, restricted, one.optimum.point)
        for part, one in zip(hierarchy.parts, earlier, strict=True)
    ]


def _coefficients(maximum: LikelihoodMaximum) -> Array:
    return maximum.fitted.solution.dense[:, : maximum.part.terms, 0]


def _alike(one: LikelihoodMaximum, other: LikelihoodMaximum) -> bool:
    se = np.sqrt(np.diag(other.fitted.solution.covariance[0])[: other.part.terms])
    ratio = one.part.noise(one.values)[0] / other.part.noise(other.values)[0]
    same_coefficients = (np.abs(_coefficients(one) - _coefficients(other)) < _TOLERANCE * se).all()
    return bool(same_coefficients and abs(ratio - 1) < _VARIANCE_TOLERANCE)


def _with_unread(
    result: Corrected, latent: LatentCovariates, calibration: Calibration, maxima: Sequence[LikelihoodMaximum]
) -> Corrected:
    """Two parts share the effect's design, so it has the smaller of their SDs. An area variance takes up the rest."""
    slopes = [_coefficients(one) @ to_slopes.T for one, to_slopes in zip(maxima, latent.to_slopes, strict=True)]
    variances = [latent.term(own, calibration.latent).variance[0] for own in slopes]
    of_sum = latent.term(slopes[0] + slopes[-1], calibration.latent).variance[0]
    sd = np.sqrt(np.min(variances, axis=0))
    unread = Unread(sd, covariance=(of_sum - variances[0] - variances[-1]) / 2)
    effect = _UnreadEffect("unread", Shared(members(np.arange(len(sd)), sd), Independent(len(sd))))
    linking = result.hierarchy.linking
    return result._replace(
        hierarchy=replace(
            result.hierarchy, linking=replace(linking, effects=(*linking.effects, effect)), unread=unread
        ),
        share_variance=latent.share_variance(_coefficients(maxima[0]))[0],
    )
