"""The M-quantile predictor of Chambers and Tzavidis (2006): each area gets the regression of its own order."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array, blocks, interpolate
from bayessae.unit.classical import linear
from bayessae.unit.classical.frequentist import NestedErrorSolution
from bayessae.unit.classical.robust.correction import WithinResiduals, correction_weights
from bayessae.unit.classical.robust.quantile_lines import MQuantile, convergence_warnings, unit_orders
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.units import Units

GRID = np.sort([*np.arange(0.006, 0.99, 0.045), 0.01, 0.02, 0.5, 0.96, 0.98, 0.994])
"""The orders between which the units' own are interpolated. R's code for this predictor uses the same."""

# All four are judgements.
EXACT_UP_TO = 2_000_000  # areas × units. Past it, the areas' regressions are interpolated between knots.
_KNOTS = 49  # equally spaced in the logit of the order
_CLIPPED_DERIVATIVE = 0.05  # stands for ψ' = 0, so that a Jacobian stays positive definite where most are clipped
_ORDER_STEP = 0.1  # of the central difference of β_q in q


class LineResiduals(NamedTuple):
    """The whole sample about some lines: the `MQuantile.weights` W, e and ω², each shaped (orders, units)."""

    weights: Array
    residuals: Array
    variances: Array


class MQuantilePredictor:
    """The predictor (18), s_i + X_i'β̂_q at the mean order q of the area's units, or with a ``correction`` (21).

    An unsampled area has the order 0.5. With false links it is (50) of Chambers, Fabrizi and Salvati, where a unit's
    order is found at its own covariates, and then keeps the share λ of its distance from 0.5. That is the paper's
    rule for a large cell.

    Attributes:
        grid: the lines at the orders of `GRID`.
        unit_orders: the units' M-quantile coefficients, shaped (units,).
        exact: whether every area's line is fitted, rather than interpolated.
        knots: the fitted lines, in increasing order, from which the areas' are taken.
        lines: each area's line.
        median: the line of order 0.5.
        coefficients, error_variances: that line's β̂ (terms,), and its ω² (units,).
        errors: each unit's residual from its own area's line, shaped (units,).
        correction_weights: a_ij, for the correction Σ_j a_ij × error, shaped (units,).
        area_means: the predictions, shaped (areas,).
    """

    title = "M-quantile predictor"

    def __init__(self, data: Units, y: Array, constant: float, correction: float | None) -> None:
        self.data = data
        self.y = y
        self.constant = constant
        self.correction = correction
        linkage = data.linkage
        link_variance = None if linkage is None else linkage.variance
        self.model = MQuantile(x=data.x, y=y, multiplier=data.multiplier, extra=link_variance, constant=constant)
        self.grid = self.model.fit(GRID)
        if linkage is None:
            self.unit_orders = unit_orders(self.grid, data.x, y)
        else:
            self.unit_orders = 0.5 + linkage.correct * (unit_orders(self.grid, linkage.own_x, y) - 0.5)
        n = data.records.n
        area_orders = np.where(n > 0, data.sums(self.unit_orders) / np.maximum(n, 1), 0.5)

        self.exact = data.areas * len(y) <= EXACT_UP_TO
        knots = np.unique(area_orders)
        if not self.exact and len(knots) > _KNOTS:
            knots = special.expit(np.linspace(special.logit(knots[0]), special.logit(knots[-1]), _KNOTS))
        self.knots = self.model.fit(knots, start=self.grid)
        self.lines = self.knots.at(area_orders)

        self.median = self.grid.at(np.array([0.5]))
        self.coefficients = self.median.coefficients[0]
        _, median_variances = self.model.residuals(self.median)
        self.error_variances = median_variances[0]
        self.errors = self.errors_at(self.lines.coefficients)
        self.correction_weights = correction_weights(data, self.errors, np.sqrt(self.error_variances), correction)
        self.area_means = self.predict(self.lines.coefficients, self.correction_weights)

    def errors_at(self, coefficients: Array) -> Array:
        """Return each unit's residual from its own area's row of ``coefficients``, which are shaped (areas, terms)."""
        return self.y - (self.data.x * coefficients[self.data.codes]).sum(axis=1)

    def predict(self, coefficients: Array, weights: Array) -> Array:
        """Return (21) under each area's ``coefficients``, with these ``weights`` in the bias correction."""
        data = self.data
        correction = data.sums(weights * self.errors_at(coefficients))
        return (
            data.sampled_part(self.y)
            + (data.unsampled_x * coefficients).sum(axis=1)
            + data.unsampled_share * correction
        )

    @cached_property
    def working(self) -> NestedErrorReblup:
        """The mixed model that the variances, the checks, the bootstrap and the unsampled areas' MSE rest on."""
        return NestedErrorReblup(self.data, self.y, self.constant, correction=None)

    @cached_property
    def _implied_effects(self) -> Array:
        """How far each area's line lies from the median one at its sample, x̄_i'(β̂_q − β̂_0.5), shaped (areas,)."""
        return (self.data.layout.x_means * (self.lines.coefficients - self.coefficients)).sum(axis=1)

    @cached_property
    def _shrinkage(self) -> Array:
        """The share B_i of an area's effect that its estimate misses, shaped (areas,).

        The model has no such parameter. The lines catch a share b, which we take from the regression over all areas
        of their implied effects on their unshrunken ones. The correction catches Σ_j a_ij of the remainder.
        """
        unshrunken = self.working.within.means
        caught_by_line = np.clip(self._implied_effects @ unshrunken / max(unshrunken @ unshrunken, TINY), 0, 1)
        missed_by_correction = np.maximum(1 - self.data.sums(self.correction_weights), 0)
        return np.where(self.data.sampled, (1 - caught_by_line) * missed_by_correction, 1)

    @cached_property
    def solution(self) -> NestedErrorSolution:
        """The predictions, with the median line's coefficients and the working model's variances."""
        working = self.working.solution
        return replace(
            working,
            coefficients=self.coefficients,
            estimate=self.area_means,
            shrinkage=self._shrinkage,
            warnings=(*working.warnings, *convergence_warnings(self.grid, self.knots)),
        )

    def by_area(self, statistic: Callable[[LineResiduals], Array]) -> Array:
        """Evaluate a ``statistic`` of the whole sample on each area's line. The result is shaped (areas, ...)."""
        at_knots = []
        for rows in blocks(len(self.knots.orders), 2 * self.data.x.size):
            residuals, variances = self.model.residuals(self.knots[rows])
            weights = self.model.weights(self.knots.orders[rows, None], residuals, variances)
            at_knots.append(statistic(LineResiduals(weights=weights, residuals=residuals, variances=variances)))
        return interpolate(self.knots.orders, np.concatenate(at_knots), self.lines.orders)

    def jacobian(self, about: LineResiduals) -> Array:
        """Return minus the estimating equations' derivative in β, X'CX of (48), shaped (orders, terms, terms)."""
        unclipped = about.residuals**2 <= self.constant**2 * about.variances
        return self.model.cross(about.weights * np.where(unclipped, 1, _CLIPPED_DERIVATIVE))

    def _sandwich(self, about: LineResiduals) -> Array:
        """Return cov(β̂_q) = n / (n − p) J⁻¹ X' diag(W e)² X J⁻¹: (48), without Huber's small-sample factor λ."""
        bread = np.linalg.inv(self.jacobian(about))
        meat = self.model.cross((about.weights * about.residuals) ** 2)
        units, terms = self.data.x.shape
        return units / (units - terms) * bread @ meat @ bread

    def mse(self, kind: str) -> Array:
        """Return the areas' MSE, shaped (areas,). ``"analytic"`` is our own, and the others are conditional."""
        if kind != "analytic":
            return self._conditional_mse(kind)
        if self.correction is not None:
            return self._pooled_corrected_mse()
        # The robust EBLUP stands for the true mean's expectation given the data.
        return self.working.mse(kind) + (self.area_means - self.working.solution.estimate) ** 2

    @cached_property
    def _within(self) -> WithinResiduals:
        """The errors around their areas' means, with the working model's weights and variances."""
        return WithinResiduals(
            data=self.data,
            residuals=self.errors,
            weights=self.working.within.weights,
            error_variances=self.working.v.unit_variance,
        )

    def _pooled_corrected_mse(self) -> Array:
        """Return the MSE of (21), with each area's noisy terms replaced by pooled ones.

        It is r² (var(correction) + B² max(A, û²) + bias²) + g2, plus the unsampled units' error. Here û is the implied
        effect, and the bias is the mean error that the corrections leave.
        """
        data = self.data
        working = self.working
        correction_variance = self._within.variance_of(self.correction_weights, pooled=True)
        missed_effect = np.maximum(working.v.area, self._implied_effects**2) * self._shrinkage**2
        if_sampled = data.unsampled_share**2 * (correction_variance + missed_effect + self._mean_error**2)
        contrast = data.unsampled_x - (data.unsampled_share * (1 - self._shrinkage))[:, None] * data.layout.x_means
        g2 = linear.quadratic_forms(contrast, working.coefficient_covariance)
        return np.where(data.sampled, if_sampled, self._error_without_sample) + g2 + working.unsampled_error()

    def _conditional_mse(self, kind: str) -> Array:
        """Return an MSE that takes the areas' lines as fixed: a squared bias, the unsampled error, and a variance.

        ``"ccst"`` is (51), plus the variance of any correction. ``"bianchi-salvati"`` adds the error of the area's
        order. ``"cct"`` has the variance (25). A corrected predictor is taken as unbiased, and as free of the order's
        error. The unsampled error is the working model's, where (50) has the residuals from the areas' lines.
        """
        data = self.data
        contrast = linear.contrast(data, self.correction_weights)
        cross_products = self.by_area(lambda about: self.model.cross(about.weights))
        direction = np.linalg.solve(cross_products, contrast[..., None])[..., 0]  # (X'WX)⁻¹ c

        squared_bias = self._bias(contrast, direction) ** 2 if self.correction is None else 0.0
        mse = np.where(data.sampled, squared_bias, self._error_without_sample) + self.working.unsampled_error()
        if kind == "cct":
            return self._with_pseudo_linear_variance(mse, direction)
        if kind == "bianchi-salvati" and self.correction is None:
            mse += data.unsampled_share**2 * self._order_variance()
        correction_variance = self._within.variance_of(self.correction_weights, pooled=False)
        return (
            mse
            + data.unsampled_share**2 * correction_variance
            + linear.quadratic_forms(contrast, self.by_area(self._sandwich))
        )

    def _bias(self, contrast: Array, direction: Array) -> Array:
        """Return the bias in (51), c'[(X'WX)⁻¹X'W μ̂ − β̂_q], where μ̂ is each unit's value on its own area's line.

        The weights that the paper prints before (51) are those of the fully corrected predictor. These are (18)'s.
        """
        fitted = self.y - self.errors
        weighted_fitted = self.by_area(lambda about: (about.weights * fitted) @ self.data.x)
        return (direction * weighted_fitted).sum(axis=1) - (contrast * self.lines.coefficients).sum(axis=1)

    def _with_pseudo_linear_variance(self, mse: Array, direction: Array) -> Array:
        """Add the variance (25) to an ``mse``: the sum over all units of their squared weights × error variances.

        A unit has the weight b = W x'``direction`` in any area's estimate through the regression, and r a more in its
        own area's through the correction. So the square is b², and for the area's own units b² + r a (r a + 2 b).
        """
        data = self.data
        squares = self._within.squares
        through_correction = data.unsampled_share[data.codes] * self.correction_weights
        through_regression = (direction[data.codes] * data.x).sum(axis=1) * self._weights_in_own_line()
        from_own_units = data.sums(through_correction * (through_correction + 2 * through_regression) * squares)
        meat = self.by_area(lambda about: self.model.cross(about.weights**2 * squares))
        return mse + from_own_units + linear.quadratic_forms(direction, meat)

    def _weights_in_own_line(self) -> Array:
        """Return each unit's weight W in its own area's regression. What false links add to ω² is the median line's."""
        codes = self.data.codes
        variances = self.error_variances + (self.lines.scale[codes] ** 2 - self.median.scale**2) * self.data.multiplier
        return self.model.weights(self.lines.orders[codes], self.errors, variances)

    def _order_variance(self) -> Array:
        """Return the variance that estimating its order gives each area's regression value, after Bianchi and Salvati.

        It is var(q̄) (x̄'dβ/dq)², at the population's mean x̄. var(q̄) is the variance of the area's unit orders over
        n_i, or for an area of one unit their pooled variance.
        """
        data = self.data
        orders = self.lines.orders
        n = data.records.n
        squares = data.sums((self.unit_orders - orders[data.codes]) ** 2)
        pooled_variance = squares.sum() / (n[n > 0] - 1).sum()
        variance = np.where(n > 1, squares / np.maximum(n * (n - 1), 1), pooled_variance)
        below = self.grid.at(np.clip(orders - _ORDER_STEP, GRID[0], GRID[-1]))
        above = self.grid.at(np.clip(orders + _ORDER_STEP, GRID[0], GRID[-1]))
        change = (data.population_x * (above.coefficients - below.coefficients)).sum(axis=1)
        return data.sampled * variance * (change / (above.orders - below.orders)) ** 2

    @property
    def shared_bias(self) -> Array:
        """r_i × the sample's mean error, which the unsampled units share and the estimates leave out. (areas,)."""
        return self.data.unsampled_share * np.where(self.data.sampled, self._mean_error, self._median_bias)

    @property
    def _mean_error(self) -> float:
        """The sample's mean residual from the areas' lines, after their corrections."""
        corrections = self.data.sums(self.correction_weights * self.errors)
        return np.mean(self.errors - corrections[self.data.codes])

    @property
    def _median_bias(self) -> float:
        """The sample's mean residual from the median line and the working model's effects."""
        effects = self.working.fellner.effects[self.data.codes]
        return float(np.mean(self.y - self.data.x @ self.coefficients - effects))

    @property
    def _error_without_sample(self) -> Array:
        """The median line's squared error in an unsampled area: the area variance, and its own squared bias."""
        return self.working.v.area + self._median_bias**2
