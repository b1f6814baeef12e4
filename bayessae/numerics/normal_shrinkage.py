"""A normal quantity seen through normal noise: the step that shrinks an area towards its regression."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class TwoLevels:
    """θ ~ N(mean, variance) and y ~ N(θ, 1 / precision), in arrays that broadcast to (draws, areas)."""

    mean: Array
    variance: Array
    precision: Array  # zero in unsampled areas

    @property
    def shrinkage(self) -> Array:
        """B = 1 / (1 + variance × precision), the weight of the prior mean. It is 1 in unsampled areas."""
        return 1 / (1 + self.variance * self.precision)

    def given(self, y: Array) -> tuple[Array, Array]:
        """Return the mean B × mean + (1 − B) y and the variance B × variance of θ given y. An unsampled y is NaN."""
        shrinkage = self.shrinkage
        return shrinkage * self.mean + (1 - shrinkage) * np.nan_to_num(y), shrinkage * self.variance


class ErrorGivenReadings(NamedTuple):
    """A direct estimate's sampling error e ~ N(0, D), once the readings of covariates that share it are known.

    The entries broadcast to (draws, areas). They are zero where the errors are independent, or there is no sample.
    """

    mean: Any = 0.0
    added_variance: Any = 0.0  # Var(e | readings) − D, which is never above zero
    covariance: Any = 0.0  # with θ

    @property
    def added_total(self) -> Any:
        """What the variance of y = θ + e has beyond Var θ + D."""
        return self.added_variance + 2 * self.covariance


@dataclass(frozen=True)
class CorrelatedLevels(TwoLevels):
    """θ ~ N(μ, V) and y = θ + e, where the ``error`` e has the mean μ_e, the variance N, and the covariance K with θ.

    So y ~ N(μ + μ_e, T), with T = V + N + 2 K. The ``precision`` is still 1 / D. All but `given` serves PyTensor too.
    """

    error: ErrorGivenReadings

    @property
    def inflation(self) -> Any:
        """T / D, which is 1 in unsampled areas."""
        return 1 + (self.variance + self.error.added_total) * self.precision

    @property
    def shrinkage(self) -> Any:
        """B = (N + K) / T, which is 1 less the weight of y. A strong covariance can take it outside 0 to 1."""
        return (1 + (self.error.added_variance + self.error.covariance) * self.precision) / self.inflation

    def moments(self, y: Any) -> tuple[Any, Any]:
        """Return the mean B μ + (1 − B) (y − μ_e) and the variance B V − (1 − B) K of θ given a finite y."""
        shrinkage = self.shrinkage
        mean = shrinkage * self.mean + (1 - shrinkage) * (y - self.error.mean)
        return mean, shrinkage * self.variance - (1 - shrinkage) * self.error.covariance

    def given(self, y: Array) -> tuple[Array, Array]:
        mean, variance = self.moments(np.nan_to_num(y))
        return mean, np.maximum(variance, 0)
