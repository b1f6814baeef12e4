"""A normal quantity seen through normal noise: the step that shrinks an area towards its regression."""

from dataclasses import dataclass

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
