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
from bayessae.effects.base import Effect, Shared, Values, indicator_design
from bayessae.effects.structures import Independent
from bayessae.engines.routes import Option
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.likelihood import LikelihoodMaximum
from bayessae.engines.unit.working import CalibrationResidual
from bayessae.numerics.arrays import Array
from bayessae.unit.general.links import LinkedModel, PossibleOwners
from bayessae.unit.inputs.calibration import Calibration, calibrate
from bayessae.unit.spec import UnitSpec

# All three are judgements. A tolerance is for the change from one round to the next.
_MOST_ROUNDS = 12
_TOLERANCE = 0.02  # for a coefficient, in standard errors
_VARIANCE_TOLERANCE = 0.01  # for the unit variance, relative


class WorkingModel(NamedTuple):
    """A working model, and what went into it.

    Attributes:
        hierarchy: the model to fit by likelihood.
        calibration: the true covariates given their readings, if other surveys read any.
        link_variance: what false links add to each normal outcome's scaled variance, shaped (records,).
        share_variance: what estimated population shares add to the variance of each area's scaled mean.
        links: the model of any false links.
        owners: under false links, each part's possible owners.
        warnings: of a working model that did not converge.
    """

    hierarchy: Hierarchy
    calibration: Calibration | None = None
    link_variance: Array | None = None
    share_variance: Array | float = 0.0
    links: LinkedModel | None = None
    owners: Sequence[PossibleOwners] | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _UnreadEffect(Effect):
    """What the calibrated covariates miss of the true ones: a standard normal effect, times each area's SD."""

    @property
    def parameters(self) -> list[Parameter]:
        return []

    def shared_parameters(self, values: Values) -> tuple[Any, Any]:
        return np.ones((1, 1, 1)), np.zeros((1, 1, 1))


def working_model(spec: UnitSpec, restricted: bool) -> WorkingModel:
    """Find the working model that its own fit, by REML if ``restricted`` or else by ML, would not change."""
    plain = spec.general.hierarchy.for_method(True)
    latent = None
    calibration = None
    if spec.surveys is not None:
        latent = spec.surveys.component(plain)
        calibration = calibrate(spec.surveys, np.ones(len(plain.areas.labels), dtype=bool))
        plain = _with_calibrated_design(plain, latent, calibration)
    links = None
    if Option.LINKS in spec.options and spec.links is not None:
        links = LinkedModel(plain, spec.links.at(spec.links.quality.probability).component(plain))
        plain = replace(plain, x=links.expected_x)
    if latent is None and links is None:
        return WorkingModel(hierarchy=plain)

    def renewed(maxima: Sequence[LikelihoodMaximum]) -> WorkingModel:
        """Return the working model at these fits of the last one."""
        result = WorkingModel(hierarchy=plain, calibration=calibration, links=links)
        if links is not None:
            working = links.renewed(plain.outcomes, maxima)
            hierarchy = links.with_working(plain, working)
            result = result._replace(hierarchy=hierarchy, link_variance=working.link_variance, owners=working.owners)
        if latent is not None and calibration is not None:
            result = _with_unread(result, latent, calibration, maxima)
        return result

    maxima = [LikelihoodMaximum(part, restricted) for part in plain.parts]
    result = renewed(maxima)
    for _ in range(1, _MOST_ROUNDS):
        earlier = maxima
        starts = [maximum.optimum.point for maximum in earlier]
        parts = result.hierarchy.parts
        maxima = [LikelihoodMaximum(part, restricted, start) for part, start in zip(parts, starts, strict=True)]
        result = renewed(maxima)
        failure = _failed_test(earlier, maxima)
        if failure is None:
            return result
    warning = (
        "The working model of false links or other surveys did not converge, so the estimates may be wrong: after "
        f"{_MOST_ROUNDS} rounds {failure}. Try fit('hb')."
    )
    return result._replace(warnings=(warning,))


def _with_calibrated_design(plain: Hierarchy, latent: LatentCovariates, calibration: Calibration) -> Hierarchy:
    """Put E(x | readings) in place of each area's mean readings, in the designs of the sample and of the census."""
    shift = (np.array(calibration.latent.mean) - latent.readings.values).T @ latent.to_slopes[0]  # (areas, terms)
    census = replace(plain.census, x=plain.census.x + shift[plain.census.cells])
    return replace(plain, x=plain.x + shift[plain.cells], census=census)


def _coefficients(maximum: LikelihoodMaximum) -> Array:
    """Return the scaled coefficients, shaped (1, terms)."""
    return maximum.fitted.solution.dense[:, : maximum.part.term_count, 0]


def _failed_test(earlier: Sequence[LikelihoodMaximum], later: Sequence[LikelihoodMaximum]) -> str | None:
    """Say how two rounds' fits differ by more than the tolerances, or return None if they do not."""
    for before, after in zip(earlier, later, strict=True):
        se = np.sqrt(np.diag(after.fitted.solution.covariance[0])[: after.part.term_count])
        change = np.abs(_coefficients(before) - _coefficients(after))
        if not (change < _TOLERANCE * se).all():
            largest = (change / se).max()
            return f"a coefficient still changed by {largest:.2g} standard errors, and the limit is {_TOLERANCE:g}"
        variance_change = abs(
            before.part.site_variance(before.values)[0] / after.part.site_variance(after.values)[0] - 1
        )
        if not variance_change < _VARIANCE_TOLERANCE:
            return (
                f"the unit variance still changed by {variance_change:.1%}, and the limit is {_VARIANCE_TOLERANCE:.0%}"
            )
    return None


def _with_unread(
    result: WorkingModel, latent: LatentCovariates, calibration: Calibration, maxima: Sequence[LikelihoodMaximum]
) -> WorkingModel:
    """Add what the readings miss, γ'(x − E x), as an area effect of the known variance γ' cov(x) γ.

    Two parts share the effect's design, so it has the smaller of their SDs, and the other's area variance takes up the
    rest. Their covariance γ₁' cov(x) γ₂ is half of what the variance of their sum has beyond their own.
    """

    def variance(slopes: Array) -> Array:
        return latent.term(slopes, calibration.latent).variance[0]

    by_part = zip(maxima, latent.to_slopes, strict=True)
    part_slopes = [_coefficients(maximum) @ to_slopes.T for maximum, to_slopes in by_part]
    variances = [variance(slopes) for slopes in part_slopes]
    covariance = (variance(part_slopes[0] + part_slopes[-1]) - variances[0] - variances[-1]) / 2
    sd = np.sqrt(np.min(variances, axis=0))

    areas = len(sd)
    effect = _UnreadEffect("unread", Shared(indicator_design(np.arange(areas), sd), Independent(areas)))
    linking = result.hierarchy.linking
    hierarchy = replace(
        result.hierarchy,
        linking=replace(linking, effects=(*linking.effects, effect)),
        calibration_residual=CalibrationResidual(sd=sd, covariance=covariance),
    )
    return result._replace(hierarchy=hierarchy, share_variance=latent.share_variance(_coefficients(maxima[0]))[0])
