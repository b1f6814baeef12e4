"""The robust bias correction, and the residuals within areas from which the robust MSE estimators are built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.units import Units


def correction_weights(data: Units, residuals: Array, sd: Array, constant: float | None) -> Array:
    """Return the weights of the ``residuals`` in their areas' corrections: φ(z) / z over the sample size.

    The scale of z is the pooled robust one, or the area's own where that is larger and rests on three units or more.
    """
    if constant is None:
        return np.zeros(len(residuals))
    sizes, n = np.abs(residuals) / sd, data.records.n
    ordered, start = sizes[np.lexsort([sizes, data.codes])], np.minimum(np.cumsum(n) - n, len(sizes) - 1)
    own = (ordered[start + np.maximum(n - 1, 0) // 2] + ordered[start + n // 2]) / 2
    scale = np.maximum(np.where(n >= 3, own, 0), max(np.median(sizes), 1e-12)) / huber.NORMAL_MEDIAN
    return huber.weight(sizes / scale[data.codes], constant) / n[data.codes]


def too_narrow(data: Units, mse: str, coverage: float) -> list[str]:
    """Warn of an ``mse`` that rests on each area's own units, where those are few."""
    doubt = (
        f"With so few units per area, mse={mse!r} is too small, and its 95% intervals cover as little as "
        f"{coverage:.0%} of the time. Use mse='analytic'."
    )
    return [doubt] * bool(np.median(data.records.n[data.sampled]) < 20)


@dataclass(frozen=True)
class Within:
    """``residuals`` around their areas' unshrunken means, in which the units count by their ``trust``."""

    data: Units
    residuals: Array
    trust: Array
    variance: Array  # of each unit's error, by the working model

    @cached_property
    def _shares(self) -> Array:
        return self.trust / self.data.sums(self.trust)[self.data.codes]

    @cached_property
    def means(self) -> Array:
        return self.data.sums(self._shares * self.residuals)

    @cached_property
    def squares(self) -> Array:
        """Estimates of each unit's error variance. The only unit of an area gets the others' mean."""
        codes, shares = self.data.codes, self._shares
        free = 1 - 2 * shares + self.data.sums(shares**2)[codes]
        alone = (self.data.records.n == 1)[codes]
        squares = (self.residuals - self.means[codes]) ** 2 / np.where(alone, 1, free)
        return np.where(alone, np.mean((squares / self.variance)[~alone]) * self.variance, squares)

    @cached_property
    def standardised(self) -> Array:
        """The errors over their SDs, outliers included, from the areas with several units."""
        signs = np.sign(self.residuals - self.means[self.data.codes])
        return (signs * np.sqrt(self.squares / self.variance))[(self.data.records.n > 1)[self.data.codes]]

    @property
    def inflation(self) -> float:
        """The ratio of the errors' variance, outliers included, to the working model's."""
        return float(np.mean(self.squares / self.variance))

    def clipped_variance(self, weights: Array, pooled: bool) -> Array:
        """Return the variance of each area's correction with these ``weights``, from its own units or from all."""
        n = np.maximum(self.data.records.n, 1)
        squares = (weights * n[self.data.codes]) ** 2 * self.squares
        return self.data.sums(np.mean(squares / self.variance) * self.variance if pooled else squares) / n**2
