"""The M-quantile predictor of Chambers and Tzavidis (2006): each area gets the regression of its own order."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array, blocks, interpolate
from bayessae.numerics.estimating_equations import Covariance
from bayessae.results.parts import UNSETTLED
from bayessae.unit.classical import linear
from bayessae.unit.classical.frequentist import NestedErrorSolution
from bayessae.unit.classical.robust.correction import Within, correction_weights
from bayessae.unit.classical.robust.quantile_lines import Lines, MQuantile, unit_orders
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.units import Units

GRID = np.sort([*np.arange(0.006, 0.99, 0.045), 0.01, 0.02, 0.5, 0.96, 0.98, 0.994])
"""The orders between which the units' own are interpolated. R's code for this predictor uses the same."""

EXACT_UP_TO = 2_000_000  # areas × units; past it, the areas' regressions are interpolated between 49 orders


class MQuantilePredictor:
    title = "M-quantile predictor"

    def __init__(self, data: Units, y: Array, constant: float, correction: float | None) -> None:
        self.data, self.y, self.constant, self.correction = data, y, constant, correction
        linkage, n = data.linkage, data.records.n
        self.model = MQuantile(data.x, y, data.multiplier, None if linkage is None else linkage.variance, constant)
        self.grid = self.model.fit(GRID)
        self.unit_orders = unit_orders(self.grid, data.x if linkage is None else linkage.own_x, y)
        if linkage is not None:
            self.unit_orders = 0.5 + linkage.correct * (self.unit_orders - 0.5)
        orders = np.where(n > 0, data.sums(self.unit_orders) / np.maximum(n, 1), 0.5)
        self.exact, knots = data.areas * len(y) <= EXACT_UP_TO, np.unique(orders)
        if not self.exact and len(knots) > 49:
            knots = special.expit(np.linspace(special.logit(knots[0]), special.logit(knots[-1]), 49))
        self.knots = self.model.fit(knots, self.grid)
        self.lines, self.median = self.knots.at(orders), self.grid.at(np.array([0.5]))
        self.coefficients, self.variance = self.median.coefficients[0], self.model.residuals(self.median)[1][0]
        self.errors = self.own_errors(self.lines.coefficients)
        self.added = correction_weights(data, self.errors, np.sqrt(self.variance), correction)
        self.estimate = self.predict(self.lines.coefficients, self.added)

    def own_errors(self, coefficients: Array) -> Array:
        return self.y - (self.data.x * coefficients[self.data.codes]).sum(axis=1)

    def predict(self, coefficients: Array, added: Array) -> Array:
        """Return the area means under each area's ``coefficients``, with these weights in the bias correction."""
        data, correction = self.data, self.data.sums(added * self.own_errors(coefficients))
        return data.sampled_part(self.y) + (data.rest_x * coefficients).sum(axis=1) + data.rest * correction

    @cached_property
    def working(self) -> NestedErrorReblup:
        """The mixed model that the checks, the bootstrap and the unsampled areas' MSE rest on."""
        return NestedErrorReblup(self.data, self.y, self.constant, None)

    @property
    def v(self) -> Covariance:
        return self.working.v

    @cached_property
    def _departures(self) -> Array:
        """How far each area's line lies from the median one, at its sample."""
        return (self.data.layout.x_means * (self.lines.coefficients - self.coefficients)).sum(axis=1)

    @cached_property
    def _slack(self) -> Array:
        """The share of an area's effect that its estimate misses, from one slope over all areas."""
        means = self.working.within.means
        slope = np.clip(self._departures @ means / max(means @ means, 1e-300), 0, 1)
        return np.where(self.data.sampled, (1 - slope) * np.maximum(1 - self.data.sums(self.added), 0), 1)

    @cached_property
    def solution(self) -> NestedErrorSolution:
        working = self.working.solution
        doubts = (UNSETTLED,) * (bool(working.warnings) or not (self.grid.converged and self.knots.converged))
        return replace(
            working, coefficients=self.coefficients, estimate=self.estimate, shrinkage=self._slack, warnings=doubts
        )

    def by_area(self, statistic: Callable[[Array, Array, Array], Array]) -> Array:
        """Evaluate ``statistic(weights, residuals, variances)``, of the whole sample, on each area's line."""
        parts = []
        for rows in blocks(len(self.knots.orders), 2 * self.data.x.size):
            residuals, variance = self.model.residuals(self.knots[rows])
            parts.append(
                statistic(self.model.weights(self.knots.orders[rows, None], residuals, variance), residuals, variance)
            )
        return interpolate(self.knots.orders, np.concatenate(parts), self.lines.orders)

    def steepness(self, weights: Array, residuals: Array, variance: Array) -> Array:
        """Return the slope of the estimating equations, kept positive definite where few residuals are unclipped."""
        return self.model.cross(weights * np.where(residuals**2 <= self.constant**2 * variance, 1, 0.05))

    def _sandwich(self, weights: Array, residuals: Array, variance: Array) -> Array:
        bread, (count, terms) = np.linalg.inv(self.steepness(weights, residuals, variance)), self.data.x.shape
        return count / (count - terms) * bread @ self.model.cross((weights * residuals) ** 2) @ bread

    @property
    def coefficient_covariance(self) -> Array:
        return self.working.coefficient_covariance

    def _own_weights(self) -> Array:
        """Return each unit's weight in its own area's regression."""
        codes = self.data.codes
        variance = self.variance + (self.lines.scale[codes] ** 2 - self.median.scale**2) * self.data.multiplier
        return self.model.weights(self.lines.orders[codes], self.errors, variance)

    def mse(self, kind: str) -> Array:
        data, working, corrected = self.data, self.working, self.correction is not None
        rest, contrast = data.rest, linear.contrast(data, self.added)
        within = Within(data, self.errors, working.within.trust, working.v.unit_variance)
        own = within.clipped_variance(self.added, pooled=kind == "analytic")
        if kind == "analytic" and not corrected:  # The error of the robust EBLUP, and the distance from it.
            return working.mse(kind) + (self.estimate - working.solution.estimate) ** 2
        if kind == "analytic":
            effect = np.maximum(working.v.area, self._departures**2) * self._slack**2
            overall = np.mean(self.errors - data.sums(self.added * self.errors)[data.codes])
            contrast = data.rest_x - (rest * (1 - self._slack))[:, None] * data.layout.x_means
            regression = linear.forms(contrast, self.coefficient_covariance)
            error = np.where(data.sampled, rest**2 * (own + effect + overall**2), self._error_without_sample)
            return error + regression + working.unsampled_error()

        solved = np.linalg.solve(self.by_area(lambda w, *_: self.model.cross(w)), contrast[..., None])[..., 0]
        fitted = self.by_area(lambda w, *_: (w * (self.y - self.errors)) @ data.x)
        bias = (solved * fitted).sum(axis=1) - (contrast * self.lines.coefficients).sum(axis=1)
        error = (
            np.where(data.sampled, bias**2 * (not corrected), self._error_without_sample) + working.unsampled_error()
        )
        if kind == "bianchi-salvati" and not corrected:
            error += rest**2 * self._order_variance()
        if kind != "cct":
            return error + rest**2 * own + linear.forms(contrast, self.by_area(self._sandwich))
        weights = rest[data.codes] * self.added
        shared = (solved[data.codes] * data.x).sum(axis=1) * self._own_weights()
        error += data.sums(weights * (weights + 2 * shared) * within.squares)
        return error + linear.forms(solved, self.by_area(lambda w, *_: self.model.cross(w**2 * within.squares)))

    @property
    def shared_bias(self) -> Array:
        """The mean error of the sample, which the unsampled units share and the estimates leave out."""
        data = self.data
        corrected = np.mean(self.errors - data.sums(self.added * self.errors)[data.codes])
        return data.rest * np.where(data.sampled, corrected, self._median_bias)

    @property
    def _median_bias(self) -> float:
        effects = self.working.fellner.effects[self.data.codes]
        return float(np.mean(self.y - self.data.x @ self.coefficients - effects))

    @property
    def _error_without_sample(self) -> Array:
        """The area variance, and the median line's own bias."""
        return self.working.v.area + self._median_bias**2

    def _order_variance(self) -> Array:
        """Return the variance that estimating each area's order gives its regression value."""
        data, orders = self.data, self.lines.orders
        squares, n = data.sums((self.unit_orders - orders[data.codes]) ** 2), data.records.n
        spread = np.where(n > 1, squares / np.maximum(n * (n - 1), 1), squares.sum() / (n[n > 0] - 1).sum())
        ends: list[Lines] = [self.grid.at(np.clip(orders + step, GRID[0], GRID[-1])) for step in (-0.1, 0.1)]
        change = (data.population_x * (ends[1].coefficients - ends[0].coefficients)).sum(axis=1)
        return data.sampled * spread * (change / (ends[1].orders - ends[0].orders)) ** 2
