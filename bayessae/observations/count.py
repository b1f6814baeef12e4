"""Counts of events in a known exposure. The direct estimate is their rate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bayessae.bayes.parameters import Parameter
from bayessae.data.suppression import warn_of_hidden_counts
from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS, Operations
from bayessae.numerics.links import LINKS
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.count_likelihoods import NEGATIVE_BINOMIAL, POISSON
from bayessae.observations.counted import Counted, determines_coefficients
from bayessae.observations.design_effects import DesignEffects, EffectiveSizes, effective_sizes
from bayessae.observations.scaled import Scaled, scaled_cells
from bayessae.observations.survey import Survey
from bayessae.results.quantity import Quantity

LIKELIHOODS = {"poisson": POISSON, "negative_binomial": NEGATIVE_BINOMIAL}

# These are judgements.
_DISPERSION_SCALE = 0.5  # the unit of the prior on √dispersion, which is the coefficient of variation that clumps add
_CEILING_FACTOR = 20  # No draw of a rate exceeds this times the upper end of its 95% interval.
_WHOLE_TOLERANCE = 1e-6  # A count that is this near to a whole number is one.


@dataclass(frozen=True)
class Count(Counted):
    """A rate, with log θ as the linear predictor. ``size`` is the exposure E.

    The count has the mean μ = E θ and the variance μ + φ μ². The dispersion φ is zero for the Poisson.
    """

    link_name: ClassVar[str] = "log"

    @property
    def parameters(self) -> list[Parameter]:
        if self.likelihood == POISSON:
            return []
        return [Parameter("dispersion", outcome=None, scale=_DISPERSION_SCALE)]

    def theta(self, linear: Any, ops: Operations) -> Any:
        return ops.exp(linear)

    def information(self, theta: Any, size: Any, dispersion: Any = 0) -> Any:
        """Return μ / (1 + φ μ)."""
        return size * theta / (1 + dispersion * size * theta)

    def derivatives(self, y: Any, theta: Any, size: Any, dispersion: Any = 0) -> tuple[Any, Any]:
        """Return (k − μ) / (1 + φ μ) and μ (1 + φ k) / (1 + φ μ)², for the count k = E y."""
        inflation = 1 + dispersion * size * theta
        gradient = size * (y - theta) / inflation
        curvature = size * theta * (1 + dispersion * size * y) / inflation**2
        return gradient, curvature

    def empirical_link(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        """Return log[(k + ½) / E], and its precision k + ½."""
        return ops.log(y + 0.5 / size), size * y + 0.5

    def ceiling(self, upper: Callable[[], Array]) -> Array | float:
        """With few events a rate has no finite posterior mean, and one wild draw would set its estimate."""
        return upper() + np.log(_CEILING_FACTOR)

    def outcome_factor(self, size: Any) -> Any:
        return size

    def outcome(self, direct: Array, size: Array) -> Array:
        return np.round(direct * size)

    def remedies(self, cells: Scaled) -> dict[str, str]:
        alternative = ", or try likelihood='negative_binomial'" if self.likelihood == POISSON else ""
        return {
            "noisier": f"Look for outliers or a wrong exposure{alternative}.",
            "calmer": "The counts vary less than chance would make them. Check that they were not smoothed or scaled.",
            "shape": f"Look for outliers or a wrong exposure{alternative}.",
        }

    def refuse_flat(self, cells: Scaled) -> None:
        if not determines_coefficients(cells.x[cells.direct > 0]):
            raise InputError("A flat prior gives no proper posterior with so few counts above 0. Use prior='default'.")


class EstimatedCount(Count):
    """A survey's weighted count. Its rate is that of n / deff units, the ``size``, whose cases need not be whole."""

    def outcome_factor(self, size: Any) -> Any:
        return 1

    def outcome(self, direct: Array, size: Array) -> Array:
        return direct

    def remedies(self, cells: Scaled) -> dict[str, str]:
        return super().remedies(cells) | {
            "noisier": "Look for outliers, a wrong exposure, or a deff that is too small.",
            "calmer": "Look for a deff that is too large, or an n that is too small.",
        }


def read_count(survey: Survey, exposure: str, likelihood: str, effects: DesignEffects | None) -> ObservedOutcome:
    """Read the survey's outcome as counts, and turn them into rates. With design ``effects``, they are estimates."""
    exposures = survey.table.numbers(exposure)
    counts = _whole_counts(survey) if effects is None else survey.direct
    _refuse_unusable(survey, counts, exposure, exposures)
    if effects is None:
        warn_of_hidden_counts(survey.table, survey.outcome, counts, exposures)
    choose("likelihood", likelihood, LIKELIHOODS)

    rates = replace(survey, direct=counts / exposures)
    if effects is None:
        kind = Count
        rates = replace(rates, n=np.where(survey.sampled, exposures, 0))
        effective = EffectiveSizes(sizes=np.where(rates.sampled, exposures, np.nan), details={}, warnings=[])
    else:
        kind = EstimatedCount
        effective = effective_sizes(rates, effects, shares=False)
    details = {"Model": f"{likelihood} counts; rates per unit of {exposure!r}", **effective.details}
    observation = kind(likelihood=LIKELIHOODS[likelihood], size=effective.sizes, details=details)

    log_rate, precision = observation.empirical_link(rates.direct, effective.sizes, ARRAYS)
    areas = replace(
        rates.areas(sampling_variance=rates.direct / effective.sizes),
        size=np.nan_to_num(exposures, nan=np.inf),
        quantities=(Quantity(mean=True, lower=0, upper=np.inf, scale="log"),),
    )
    cells = scaled_cells(rates, log_rate, 1 / precision, LINKS["log"])
    cells = replace(cells, warnings=(*effective.warnings, *cells.warnings))
    return ObservedOutcome(survey=rates, cells=cells, areas=areas, observation=observation)


def _whole_counts(survey: Survey) -> Array:
    """Return the outcome without rounding error. Refuse values that are not numbers of events."""
    rounded = np.round(survey.direct)
    wrong = (survey.direct < 0) | (np.abs(survey.direct - rounded) > _WHOLE_TOLERANCE)
    remedy = "Give numbers of events. For weighted estimates from a survey, add n=, or use AreaProportion."
    survey.table.refuse(wrong, survey.outcome, "is not a whole number of 0 or more", remedy)
    return rounded


def _refuse_unusable(survey: Survey, counts: Array, exposure: str, exposures: Array) -> None:
    """Refuse counts and exposures that give no rates, or only rates of zero."""
    table = survey.table
    table.refuse(counts < 0, survey.outcome, "is negative", "Correct it, or empty it if the area has no sample.")
    table.refuse(exposures < 0, exposure, "is negative", "Correct it.")
    remedy = "A count needs an exposure above zero: give it, or empty the count."
    table.refuse(survey.sampled & ~(exposures > 0), exposure, "is zero or missing", remedy)
    if np.nansum(counts) == 0:
        raise InputError(f"Column {survey.outcome!r} is 0 in every area, which says nothing of how the rates differ.")
