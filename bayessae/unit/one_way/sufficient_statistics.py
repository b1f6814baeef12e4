"""The nested error regression y = x'β + area effect + unit error, from sufficient statistics.

Let λ = A / σ², let C be the pooled within-area cross-products of the columns [x, y], and m_i their means in area i. For
the covariance V of the sample,

    [X, y]' V⁻¹ [X, y] = (C + Σ_i m_i m_i' n_i / (1 + λ n_i)) / σ²,
    log det V = units × log σ² − Σ log w + Σ_i log(1 + λ n_i).

Nothing here but `OneWayLayout` touches the units, so the cost of a fit does not grow with the sample.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, blocks, group_sums
from bayessae.numerics.gls import Gls, NormalPrior, from_cross_products
from bayessae.numerics.variance_search import maximise

# The grid over λ is even in log(1 + λ n), for the greatest size n: fine at first, and then coarse. A judgement.
_MOST_RATIO = 1e9
_FINE_STEP = 0.3
_FINE_END = 12
_COARSE_STEP = 1.0

# These two are per unit of the total weight, for a design with orthonormal columns.
_NULL_EIGENVALUE = 1e-9  # of the within-area cross-products: below it, a direction is constant within areas
_JITTER = 1e-13  # on their diagonal, so that rounding cannot make them indefinite


class WithinRegression(NamedTuple):
    """The regression within areas, reduced so that its weighted sum of squares at β is |z − Rβ|² + S.

    Attributes:
        design: R, shaped (rank, terms). The rank counts the directions of x that vary within areas.
        response: z, shaped (rank,).
        residual_squares: S, the least sum of squares.
    """

    design: Array
    response: Array
    residual_squares: float


class _SizeGroups(NamedTuple):
    """The areas grouped by their size n, on which alone their weight in the likelihood depends.

    Attributes:
        sizes: The distinct sizes, shaped (sizes,).
        counts: How many areas have each.
        squares: Σ m_i m_i' over those areas, flattened. Shaped (sizes, columns²).
    """

    sizes: Array
    counts: Array
    squares: Array


@dataclass(frozen=True)
class SufficientStatistics:
    """All that the likelihood needs of a sample. A unit's weight w is the unit variance over its own error variance.

    Attributes:
        size: n = Σ w, shaped (areas,). It is zero where there is no sample.
        means: The weighted area means m_i of the columns [x, y], shaped (areas, columns).
        within: C, shaped (columns, columns).
        units: The number of units, or with survey weights their effective number.
        log_weights: Σ log w.
    """

    size: Array
    means: Array
    within: Array
    units: float
    log_weights: float

    @property
    def x_means(self) -> Array:
        return self.means[:, :-1]

    @property
    def y_means(self) -> Array:
        return self.means[:, -1]

    @cached_property
    def _groups(self) -> _SizeGroups:
        """The areas' cross-products, added up by size, a block of areas at a time."""
        sizes, codes, counts = np.unique(self.size, return_inverse=True, return_counts=True)
        squares = np.zeros((len(sizes), self.within.size))
        for areas in blocks(len(codes), self.within.size):
            means = self.means[areas]
            count = len(means)
            by_size = sparse.csc_array((np.ones(count), codes[areas], np.arange(count + 1)), (len(sizes), count))
            squares += by_size @ (means[:, :, None] * means[:, None, :]).reshape(count, -1)
        return _SizeGroups(sizes=sizes, counts=counts, squares=squares)

    def _between(self, weight: Array) -> Array:
        """Return Σ_i weight_i m_i m_i', shaped (cases, columns, columns), for a ``weight`` shaped (cases, sizes)."""
        return (weight @ self._groups.squares).reshape(-1, *self.within.shape)

    def at(self, area_variance: Array | float, unit_variance: Array | float, prior: NormalPrior | None = None) -> Gls:
        """Return the GLS fit at each pair of variances. With a ``prior``, it is the conditional posterior of β."""
        area_variance, unit_variance = np.broadcast_arrays(np.atleast_1d(area_variance), unit_variance)
        groups = self._groups
        ratio = area_variance / unit_variance
        cross_products = np.empty((len(ratio), *self.within.shape))
        log_det = self.units * np.log(unit_variance) - self.log_weights
        for cases in blocks(len(ratio), len(groups.sizes)):
            inflation = 1 + ratio[cases, None] * groups.sizes
            between = self._between(groups.sizes / inflation)
            cross_products[cases] = (self.within + between) / unit_variance[cases, None, None]
            log_det[cases] += np.log(inflation) @ groups.counts
        return from_cross_products(cross_products, log_det, prior)

    def _df(self, restricted: bool) -> float:
        """Return the divisor of the estimate of σ²: the number of units, and under REML less that of the terms."""
        terms = len(self.within) - 1
        return self.units - terms if restricted else self.units

    def profile(self, ratio: Array, restricted: bool) -> Array:
        """Return the log-likelihood of each ``ratio`` λ, maximised over σ², less a constant.

        At σ² = 1, let Q be the generalised residual sum of squares. The profile is −½ (df log Q + log det V), and if
        ``restricted`` it also has −½ log det X'V⁻¹X.
        """
        gls = self.at(ratio, 1.0)
        return replace(gls, quadratic=self._df(restricted) * np.log(gls.quadratic)).log_likelihood(restricted)

    def _profile_gradient(self, ratio: Array, restricted: bool) -> Array:
        """Return the derivative of the `profile` in λ.

        Let a_i = n_i / (1 + λ n_i), M = C + Σ a_i m_i m_i', and D = −dM / dλ = Σ a_i² m_i m_i'. With r = (−β̂, 1), the
        derivative is ½ (df r'Dr / Q − Σ a_i). REML adds ½ tr(M_xx⁻¹ D_xx), which equals ½ (tr(M⁻¹D) − r'Dr / Q).
        """
        groups = self._groups
        weight = groups.sizes / (1 + ratio[:, None] * groups.sizes)
        inverse = np.linalg.inv(self.within + self._between(weight))
        decrease = self._between(weight**2)
        last_row = inverse[:, -1]  # r / Q
        of_residuals = (last_row[:, None] @ decrease @ last_row[..., None])[:, 0, 0] / last_row[:, -1]
        twice_gradient = self._df(restricted) * of_residuals - weight @ groups.counts
        if restricted:
            twice_gradient = twice_gradient + ((inverse * decrease).sum(axis=(1, 2)) - of_residuals)
        return twice_gradient / 2

    @cached_property
    def _ratio_grid(self) -> Array:
        """Values of λ from zero up, close enough to bracket every local maximum of the likelihood."""
        smallest_scale = 1 / self.size.max()
        end = np.log1p(_MOST_RATIO / smallest_scale)
        fine = np.arange(0, min(end, _FINE_END), _FINE_STEP)
        coarse = np.arange(_FINE_END, end, _COARSE_STEP)
        return smallest_scale * np.expm1(np.append(fine, coarse))

    def variances(self, restricted: bool) -> tuple[float, float]:
        """Return A and σ² at the global maximum of the restricted or the full likelihood. There σ² = Q / df."""
        ratio = maximise(
            lambda ratios: self.profile(ratios, restricted),
            lambda ratios: self._profile_gradient(ratios, restricted),
            self._ratio_grid,
        )
        unit_variance = float(self.at(ratio, 1.0).quadratic[0]) / self._df(restricted)
        return ratio * unit_variance, unit_variance

    def covariance_and_bias(self, area_variance: float, unit_variance: float, restricted: bool) -> tuple[Array, Array]:
        """Return the asymptotic covariance of the estimates of (A, σ²), shaped (2, 2), and their bias, shaped (2,).

        The covariance is the inverse of the Fisher information I_jk = ½ tr(V⁻¹ V_j V⁻¹ V_k), where V_j is the
        derivative of V in the j-th variance. In an area, V has the eigenvalue σ² + n A once, and otherwise σ². REML has
        no bias to this order. That of ML is −½ I⁻¹ t, with t_j = tr(Var(β̂) X'V⁻¹ V_j V⁻¹X) (Datta and Lahiri, 2000).
        """
        sizes = self._groups.sizes
        sampled_areas = self._groups.counts * (sizes > 0)
        eigenvalue = unit_variance + area_variance * sizes
        log_derivatives = np.array([sizes, np.ones(len(sizes))]) / eigenvalue  # in A, and in σ²
        between = (log_derivatives * sampled_areas) @ log_derivatives.T
        within = np.diag([0, (self.units - sampled_areas.sum()) / unit_variance**2])
        covariance = 2 * np.linalg.inv(between + within)
        if restricted:
            return covariance, np.zeros(2)

        sandwiches = self._between(log_derivatives * sizes / eigenvalue)
        sandwiches[1] += self.within / unit_variance**2
        traces = (sandwiches[:, :-1, :-1] * self.at(area_variance, unit_variance).covariance).sum(axis=(1, 2))
        return covariance, -covariance @ traces / 2

    @cached_property
    def within_regression(self) -> WithinRegression:
        """The regression within areas, from the eigenvectors of C_xx: R'R = C_xx, and R'z = C_xy."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.within[:-1, :-1])
        varies = eigenvalues > _NULL_EIGENVALUE * self.size.sum()
        roots = np.sqrt(eigenvalues[varies])
        response = self.within[-1, :-1] @ eigenvectors[:, varies] / roots
        return WithinRegression(
            design=(eigenvectors[:, varies] * roots).T,
            response=response,
            residual_squares=float(self.within[-1, -1] - response @ response),
        )

    @property
    def within_df(self) -> float:
        """That regression's residual degrees of freedom: the units, less the sampled areas and its rank."""
        return self.units - np.count_nonzero(self.size) - len(self.within_regression.response)


class OneWayLayout:
    """The part of a sample that stays when the outcome changes.

    Attributes:
        codes: Each unit's area, shaped (units,).
        x: The design, shaped (units, terms).
        weights: w, shaped (units,), or None if all are 1.
        units: Where those are survey weights, the effective number of units. Otherwise None.
        size, x_means, within: n, x̄ and C_xx, as in `SufficientStatistics`.
    """

    def __init__(
        self, codes: Array, x: Array, areas: int, weights: Array | None = None, units: float | None = None
    ) -> None:
        self.codes = codes
        self.x = x
        self.weights = weights
        self.units = units
        self.size = np.bincount(codes, weights, areas).astype(float)
        self.x_means = self.mean(x)
        within = self._weighted(x).T @ x - (self.x_means.T * self.size) @ self.x_means
        self.within = within + _JITTER * self.size.sum() * np.eye(x.shape[1])

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else (values.T * self.weights).T

    def mean(self, values: Array) -> Array:
        """Return the weighted area means of ``values`` shaped (units, ...), or zero where there is no sample."""
        sums = group_sums(self.codes, self._weighted(values), len(self.size))
        return (sums.T / np.where(self.size > 0, self.size, 1)).T

    def summarise(self, y: Array) -> SufficientStatistics:
        """Return the sufficient statistics of the outcome ``y``, which is shaped (units,)."""
        y_means = self.mean(y)
        deviations = y - y_means[self.codes]
        weighted = self._weighted(deviations)
        with_x = weighted @ self.x  # The deviations add up to zero in each area, so x needs no centring.
        columns = len(self.within) + 1
        within = np.empty((columns, columns))
        within[:-1, :-1] = self.within
        within[:-1, -1] = with_x
        within[-1, :-1] = with_x
        within[-1, -1] = weighted @ deviations

        log_weights = 0.0
        if self.weights is not None and self.units is None:  # Survey weights are powers, and no part of V.
            log_weights = float(np.log(self.weights).sum())
        return SufficientStatistics(
            size=self.size,
            means=np.column_stack([self.x_means, y_means]),
            within=within,
            units=self.units or len(y),
            log_weights=log_weights,
        )

    def area_squares(self, y: Array) -> Array:
        """Return each area's own within cross-products of [x, y], flattened. Shaped (areas, columns²)."""
        columns = np.column_stack([self.x, y])
        deviations = columns - self.mean(columns)[self.codes]
        weighted = self._weighted(deviations)
        areas = len(self.size)
        return np.hstack([group_sums(self.codes, weighted * column[:, None], areas) for column in deviations.T])
