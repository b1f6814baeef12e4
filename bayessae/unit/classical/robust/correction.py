"""The robust bias correction, and the residuals within areas from which the robust MSE estimators are built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.units import Units

_LEAST_FOR_OWN_SCALE = 3  # sampled units: the fewest whose median can resist an outlier
_LEAST_SCALE = 1e-12  # for a sample in which most residuals are zero
_LEAST_FOR_CONDITIONAL_MSE = 20  # units in the median sampled area, below which a fit warns: a judgement


def correction_weights(data: Units, residuals: Array, sd: Array, constant: float | None) -> Array:
    """Return the weights a_ij that write the bias correction of (21) and (22) as Σ_j a_ij e_ij. Shaped (units,).

    The correction is the area's mean of ω φ(e / ω) over its ``residuals`` e. So a_ij = φ(z) / (z n_i) at z = e / ω, and
    without a ``constant`` for φ it is zero.

    ω is the unit's model ``sd`` times a robust scale of e / sd, the median absolute value over 0.6745. The paper asks
    for a scale of the area's residuals. A few units can give one that is far too small, so we take the pooled scale, or
    the area's own where that is larger and rests on three units or more.
    """
    if constant is None:
        return np.zeros(len(residuals))
    n = data.records.n
    absolute = np.abs(residuals) / sd
    area_median = np.where(n >= _LEAST_FOR_OWN_SCALE, _area_medians(data, absolute), 0)
    pooled_median = max(np.median(absolute), _LEAST_SCALE)
    scale = np.maximum(area_median, pooled_median) / huber.NORMAL_MEDIAN
    return huber.weight(absolute / scale[data.codes], constant) / n[data.codes]


def _area_medians(data: Units, values: Array) -> Array:
    """Return each area's median of its units' ``values``. That of an unsampled area means nothing."""
    n = data.records.n
    ordered = values[np.lexsort([values, data.codes])]
    start = np.minimum(np.cumsum(n) - n, len(values) - 1)
    return (ordered[start + np.maximum(n - 1, 0) // 2] + ordered[start + n // 2]) / 2


def too_narrow(data: Units, mse: str, coverage: float) -> list[str]:
    """Return the warning for an ``mse`` that rests on each area's own units, if those are few."""
    if np.median(data.records.n[data.sampled]) >= _LEAST_FOR_CONDITIONAL_MSE:
        return []
    return [
        f"With so few units per area, mse={mse!r} is too small, and its 95% intervals cover as little as "
        f"{coverage:.0%} of the time. Use mse='analytic'."
    ]


@dataclass(frozen=True)
class WithinResiduals:
    """The residuals around their areas' unshrunken means, from which the conditional MSEs estimate error variances.

    Attributes:
        residuals: from the regression, shaped (units,).
        weights: of the units in their areas' means, to any scale. Outliers have small ones. Shaped (units,).
        error_variances: var(e_ij) by the working model, shaped (units,).
    """

    data: Units
    residuals: Array
    weights: Array
    error_variances: Array

    @cached_property
    def _shares(self) -> Array:
        """The weights p_ij, which add up to 1 in each area."""
        return self.weights / self.data.sums(self.weights)[self.data.codes]

    @cached_property
    def means(self) -> Array:
        """The unshrunken area effects of (26), Σ_j p_ij × residual, shaped (areas,)."""
        return self.data.sums(self._shares * self.residuals)

    @cached_property
    def squares(self) -> Array:
        """Each unit's estimated error variance, (y − μ̂)² / λ as in (25), shaped (units,).

        μ̂ is the regression value plus the area's unshrunken effect, and λ = 1 − 2 p_ij + Σ_k p_ik². The paper suggests
        λ = 1, but with a few units in an area it is far less. The only unit of an area has no residual, and gets its
        model variance times the others' mean ratio to theirs.
        """
        codes = self.data.codes
        residual_share = 1 - 2 * self._shares + self.data.sums(self._shares**2)[codes]  # λ
        alone = (self.data.records.n == 1)[codes]
        squares = (self.residuals - self.means[codes]) ** 2 / np.where(alone, 1, residual_share)
        mean_ratio = np.mean((squares / self.error_variances)[~alone])
        return np.where(alone, mean_ratio * self.error_variances, squares)

    @cached_property
    def standardised(self) -> Array:
        """The errors over their model SDs, outliers included, for the units of the areas that have several."""
        codes = self.data.codes
        signs = np.sign(self.residuals - self.means[codes])
        standardised = signs * np.sqrt(self.squares / self.error_variances)
        return standardised[(self.data.records.n > 1)[codes]]

    @property
    def inflation(self) -> float:
        """The ratio of the errors' variance, outliers included, to the working model's."""
        return float(np.mean(self.squares / self.error_variances))

    def variance_of(self, weights: Array, pooled: bool) -> Array:
        """Return the variance of each area's Σ_j w_ij e_ij, as Σ_j w_ij² × `squares`. Shaped (areas,).

        If ``pooled``, each (n_i w_ij)² × square, the square of a clipped error, is replaced by its model variance times
        the whole sample's mean ratio of the two.
        """
        n = np.maximum(self.data.records.n, 1)
        clipped_squares = (weights * n[self.data.codes]) ** 2 * self.squares
        if pooled:
            clipped_squares = np.mean(clipped_squares / self.error_variances) * self.error_variances
        return self.data.sums(clipped_squares) / n**2
