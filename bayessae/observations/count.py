"""Counts of events in a known exposure. The direct estimate is their rate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayessae.bayes.parameters import Parameter
from bayessae.data.suppression import warn_of_hidden_counts
from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS, Operations
from bayessae.numerics.links import LINKS
from bayessae.observations.base import ObservedOutcome
from bayessae.observations.counted import Counted, CountLikelihood
from bayessae.observations.design_effects import DesignEffects, effective_sizes
from bayessae.observations.scaled import Scaled, scale
from bayessae.observations.survey import Survey
from bayessae.results.quantity import Quantity

_MOST = 1e15  # events to expect. A weak prior can draw more than a Poisson generator takes.


def _poisson_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    return y * size * ops.log(theta * size) - theta * size - ops.gammaln(y * size + 1)


def _poisson_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    count = np.round(y * size)
    return special.gammaincc(count, theta * size), special.gammaincc(count + 1, theta * size)


def _poisson_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(np.minimum(theta * size, _MOST)) / size


def _negative_density(y: Any, theta: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
    """Near the Poisson limit, Stirling's series replaces a difference of huge numbers."""
    count, mean, shape = y * size, theta * size, 1 / (dispersion + 1e-12)
    exact = ops.gammaln(count + shape) - ops.gammaln(shape) - count * ops.log(shape)
    series = (count + shape - 0.5) * ops.log1p(count / shape) - count - count / (12 * shape * (count + shape))
    ways = ops.where(shape < 1000, exact, series) - ops.gammaln(count + 1)
    return ways + count * ops.log(mean) - (count + shape) * ops.log1p(mean / shape)


def _negative_below(y: Array, theta: Array, size: Array, dispersion: Array) -> tuple[Array, Array]:
    count, shape = np.round(y * size), 1 / np.maximum(dispersion, 1e-6)
    chance = shape / (shape + theta * size)
    return special.betainc(shape, np.maximum(count, 1), chance) * (count > 0), special.betainc(shape, count + 1, chance)


def _negative_draw(theta: Array, size: Array, dispersion: Array, rng: np.random.Generator) -> Array:
    shape = 1 / np.maximum(dispersion, 1e-6)
    return _poisson_draw(rng.gamma(shape, theta / shape), size, rng)


LIKELIHOODS = {
    "poisson": CountLikelihood(_poisson_density, _poisson_below, _poisson_draw, np.exp),
    "negative_binomial": CountLikelihood(_negative_density, _negative_below, _negative_draw),
}


@dataclass(frozen=True)
class Count(Counted):
    """``size`` is the exposure. A count with mean μ has the variance μ + ``dispersion_variance`` × μ²."""

    link_name: ClassVar[str] = "log"

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("dispersion", outcome=None, scale=0.5)] * (self.likelihood != LIKELIHOODS["poisson"])

    def theta(self, linear: Any, ops: Operations) -> Any:
        return ops.exp(linear)

    def information(self, theta: Any, *given: Any) -> Any:
        return given[0] * theta / (1 + sum(given[1:]) * given[0] * theta)

    def slopes(self, y: Any, theta: Any, size: Any, *more: Any) -> tuple[Any, Any]:
        excess = 1 + sum(more) * size * theta
        return size * (y - theta) / excess, size * theta * (1 + sum(more) * size * y) / excess**2

    def stand_in(self, y: Any, size: Any, ops: Operations) -> tuple[Any, Any]:
        return ops.log(y + 0.5 / size), size * y + 0.5

    def ceiling(self, upper: Callable[[], Array]) -> Array | float:
        """With few events a rate has no finite posterior mean, and one wild draw would set its estimate."""
        return upper() + np.log(20)

    def per_unit(self, size: Any) -> Any:
        return size

    def outcome(self, direct: Array, size: Array) -> Array:
        return np.round(direct * size)

    def remedies(self, cells: Scaled) -> dict[str, str]:
        other = "" if self.parameters else ", or try likelihood='negative_binomial'"
        return {
            "noisier": f"Look for outliers or a wrong exposure{other}.",
            "calmer": "The counts vary less than chance would make them. Check that they were not smoothed or scaled.",
            "shape": f"Look for outliers or a wrong exposure{other}.",
        }

    def refuse_flat(self, cells: Scaled) -> None:
        x = cells.x[cells.direct > 0]
        if len(x) < x.shape[1] + 5 or np.linalg.matrix_rank(x) < x.shape[1]:
            raise InputError("A flat prior gives no proper posterior with so few counts above 0. Use prior='default'.")


class EstimatedCount(Count):
    """A survey's weighted count. Its rate is that of n / deff units, the ``size``, whose cases need not be whole."""

    def per_unit(self, size: Any) -> Any:
        return 1

    def outcome(self, direct: Array, size: Array) -> Array:
        return direct

    def remedies(self, cells: Scaled) -> dict[str, str]:
        return super().remedies(cells) | {
            "noisier": "Look for outliers, a wrong exposure, or a deff that is too small.",
            "calmer": "Look for a deff that is too large, or an n that is too small.",
        }


def read_count(survey: Survey, exposure: str, likelihood: str, effects: DesignEffects | None) -> ObservedOutcome:
    """With design ``effects``, the counts are a survey's estimates."""
    table, counts, size = survey.table, survey.direct, survey.table.numbers(exposure)
    if effects is None:
        remedy = "Give numbers of events. For weighted estimates from a survey, add n=, or use AreaProportion."
        wrong, counts = (counts < 0) | (np.abs(counts - np.round(counts)) > 1e-6), np.round(counts)
        table.refuse(wrong, survey.outcome, "is not a whole number of 0 or more", remedy)
    table.refuse(counts < 0, survey.outcome, "is negative", "Correct it, or empty it if the area has no sample.")
    table.refuse(size < 0, exposure, "is negative", "Correct it.")
    remedy = "A count needs an exposure above zero: give it, or empty the count."
    table.refuse(survey.sampled & ~(size > 0), exposure, "is zero or missing", remedy)
    if not np.nansum(counts):
        raise InputError(f"Column {survey.outcome!r} is 0 in every area, which says nothing of how the rates differ.")
    if effects is None:
        warn_of_hidden_counts(table, survey.outcome, counts, size)
    survey = replace(survey, direct=counts / size, n=survey.n if effects else np.where(survey.sampled, size, 0))
    details = {"Model": f"{choose('likelihood', likelihood, LIKELIHOODS)} counts; rates per unit of {exposure!r}"}
    seen, more, doubts = (
        effective_sizes(survey, effects, shares=False) if effects else (np.where(survey.sampled, size, np.nan), {}, [])
    )
    observation = (EstimatedCount if effects else Count)(LIKELIHOODS[likelihood], seen, details=details | more)
    value, precision = observation.stand_in(survey.direct, observation.size, ARRAYS)
    known = {"size": np.nan_to_num(size, nan=np.inf), "quantities": (Quantity(True, 0, np.inf, "log"),)}
    areas = replace(survey.areas(survey.direct / observation.size), **known)  # type: ignore[arg-type]
    cells = scale(survey, value, 1 / precision, LINKS["log"])
    return ObservedOutcome(survey, replace(cells, warnings=(*doubts, *cells.warnings)), areas, observation)
