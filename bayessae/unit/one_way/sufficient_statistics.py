"""The nested error regression y = xβ + area effect + unit error, from sufficient statistics.

Nothing here but `OneWayLayout` touches the units, so the cost of a fit does not grow with the sample.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, blocks, group_sums
from bayessae.numerics.gls import Gls, NormalPrior, from_cross_products
from bayessae.numerics.variance_search import maximise


@dataclass(frozen=True)
class SufficientStatistics:
    """Weighted area ``means`` and pooled ``within``-area cross-products of the columns [x, y].

    A unit's weight is the unit variance over its own error variance. ``size`` adds the weights up by area, and is zero
    where there is no sample.
    """

    size: Array
    means: Array
    within: Array
    units: float
    log_weights: float  # their sum

    @cached_property
    def _by_size(self) -> tuple[Array, Array, Array]:
        """The distinct sizes, how many areas have each, and the cross-products of those areas' means."""
        sizes, codes, counts = np.unique(self.size, return_inverse=True, return_counts=True)
        squares = np.zeros((len(sizes), self.within.size))
        for rows in blocks(len(codes), self.within.size):
            means = self.means[rows]
            members = sparse.csc_array(
                (np.ones(len(means)), codes[rows], np.arange(len(means) + 1)), (len(sizes), len(means))
            )
            squares += members @ (means[:, :, None] * means[:, None, :]).reshape(len(means), -1)
        return sizes, counts, squares

    def _between(self, weight: Array) -> Array:
        return (weight @ self._by_size[2]).reshape(-1, *self.within.shape)

    def at(self, area_variance: Array | float, unit_variance: Array | float, prior: NormalPrior | None = None) -> Gls:
        """Fit at each pair of variances. With a ``prior``, the result is the coefficients' conditional posterior."""
        area, unit = np.broadcast_arrays(np.atleast_1d(area_variance), unit_variance)
        (sizes, counts, _), ratio = self._by_size, area / unit
        cross, log_det = np.empty((len(unit), *self.within.shape)), self.units * np.log(unit) - self.log_weights
        for rows in blocks(len(unit), len(sizes)):
            inflation = 1 + ratio[rows, None] * sizes
            cross[rows] = (self.within + self._between(sizes / inflation)) / unit[rows, None, None]
            log_det[rows] += np.log(inflation) @ counts
        return from_cross_products(cross, log_det, prior)

    def _df(self, restricted: bool) -> float:
        return self.units - restricted * (len(self.within) - 1)

    def profile(self, ratio: Array, restricted: bool) -> Array:
        """Return the log-likelihood of the ratio of area to unit variance, less a constant."""
        gls = self.at(ratio, 1.0)
        return replace(gls, quadratic=self._df(restricted) * np.log(gls.quadratic)).log_likelihood(restricted)

    def _slope(self, ratio: Array, restricted: bool) -> Array:
        sizes, counts, _ = self._by_size
        weight = sizes / (1 + ratio[:, None] * sizes)
        cross, change = self.within + self._between(weight), self._between(weight**2)
        inverse = np.linalg.inv(cross)
        last = inverse[:, -1]  # the vector (−β, 1) over the residual sum of squares
        residual_part = (last[:, None] @ change @ last[..., None])[:, 0, 0] / last[:, -1]
        slope = self._df(restricted) * residual_part - weight @ counts
        return (slope + restricted * ((inverse * change).sum(axis=(1, 2)) - residual_part)) / 2

    @cached_property
    def ratios(self) -> Array:
        """A grid over the variance ratio, fine enough to bracket every peak of the likelihood."""
        least = 1 / self.size.max()
        span = np.log1p(1e9 / least)
        return least * np.expm1(np.append(np.arange(0, min(span, 12), 0.3), np.arange(12, span, 1.0)))

    def variances(self, restricted: bool) -> tuple[float, float]:
        """Return the area and unit variances at the global maximum of the restricted or the full likelihood."""
        ratio = maximise(lambda r: self.profile(r, restricted), lambda r: self._slope(r, restricted), self.ratios)
        unit = float(self.at(ratio, 1.0).quadratic[0]) / self._df(restricted)
        return ratio * unit, unit

    def accuracy(self, area: float, unit: float, restricted: bool) -> tuple[Array, Array]:
        """Return the asymptotic covariance and the bias of the two variances' estimates."""
        sizes, counts, _ = self._by_size
        total, counts = unit + area * sizes, counts * (sizes > 0)
        slopes = np.array([sizes, np.ones(len(sizes))]) / total
        information = (slopes * counts) @ slopes.T + np.diag([0, (self.units - counts.sum()) / unit**2])
        covariance = 2 * np.linalg.inv(information)
        if restricted:
            return covariance, np.zeros(2)
        changes = self._between(slopes * sizes / total)
        changes[1] += self.within / unit**2
        return covariance, -covariance @ (changes[:, :-1, :-1] * self.at(area, unit).covariance).sum(axis=(1, 2)) / 2

    @cached_property
    def within_regression(self) -> tuple[Array, Array, float]:
        """Return R, z and the least sum of squares S, where the within-area sum at β is |z − Rβ|² + S."""
        values, vectors = np.linalg.eigh(self.within[:-1, :-1])
        kept = values > 1e-9 * self.size.sum()
        root = np.sqrt(values[kept])
        z = self.within[-1, :-1] @ vectors[:, kept] / root
        return (vectors[:, kept] * root).T, z, float(self.within[-1, -1] - z @ z)

    @property
    def within_df(self) -> float:
        return self.units - np.count_nonzero(self.size) - len(self.within_regression[1])


class OneWayLayout:
    """The part of a sample that stays when the outcome changes: each unit's area ``codes``, ``x`` and ``weights``.

    Where the weights are survey weights, ``units`` is the effective number of units.
    """

    def __init__(
        self, codes: Array, x: Array, areas: int, weights: Array | None = None, units: float | None = None
    ) -> None:
        self.codes, self.x, self.weights, self.units = codes, x, weights, units
        self.size = np.bincount(codes, weights, areas).astype(float)
        self.x_means = self.mean(x)
        within = self._weighted(x).T @ x - (self.x_means.T * self.size) @ self.x_means
        self.within = within + 1e-13 * self.size.sum() * np.eye(x.shape[1])  # Rounding must not make it indefinite.

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else (values.T * self.weights).T

    def mean(self, values: Array) -> Array:
        """Return the weighted area means, or zero where there is no sample."""
        sums = group_sums(self.codes, self._weighted(values), len(self.size))
        return (sums.T / np.where(self.size > 0, self.size, 1)).T

    def summarise(self, y: Array) -> SufficientStatistics:
        means = self.mean(y)
        deviations = y - means[self.codes]
        weighted = self._weighted(deviations)
        within = np.empty((len(self.within) + 1,) * 2)
        within[:-1, :-1], within[-1, -1] = self.within, weighted @ deviations
        within[-1, :-1] = within[:-1, -1] = weighted @ self.x
        log_weights = 0.0 if self.weights is None or self.units is not None else float(np.log(self.weights).sum())
        return SufficientStatistics(
            self.size, np.column_stack([self.x_means, means]), within, self.units or len(y), log_weights
        )

    def area_squares(self, y: Array) -> Array:
        """Return each area's own within cross-products of [x, y], shaped (areas, columns²)."""
        columns = np.column_stack([self.x, y])
        columns = columns - self.mean(columns)[self.codes]
        weighted = self._weighted(columns)
        return np.hstack([group_sums(self.codes, weighted * c[:, None], len(self.size)) for c in columns.T])
