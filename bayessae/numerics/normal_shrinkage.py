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
        return 1 / (1 + self.variance * self.precision)

    def given(self, y: Array) -> tuple[Array, Array]:
        """Return the mean and variance of θ given y."""
        shrinkage = self.shrinkage
        return shrinkage * self.mean + (1 - shrinkage) * np.nan_to_num(y), shrinkage * self.variance
