"""The best linear unbiased predictor at estimated variances, and its MSE by formula."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import optimize

from bayessae.numerics.arrays import Array
from bayessae.unit.classical.frequentist import NestedErrorSolution
from bayessae.unit.inputs.multipliers import POWERS
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout, SufficientStatistics


class NestedErrorBlup:
    """Predictions of every area from ``y``, with the parameters estimated from the units ``rows``, or from all.

    With survey weights it is the pseudo-EBLUP of You and Rao (2002), whose variances come from the unweighted fit.
    Under informative sampling those are not the population's, and the weighted fit's take their place.
    """

    def __init__(self, data: Units, restricted: bool, y: Array | None = None, rows: Array | None = None) -> None:
        self.restricted, self._y, self._rows = restricted, data.y if y is None else y, rows
        self.data = data = data.at_power(self._best_power(data)) if data.estimates_power else data
        plain, self.layout = self._summarise(data), data.weighted_layout
        self.summary = self._weighted_summary() if data.informative else plain
        self.variances = area, unit = np.array(self.summary.variances(restricted))
        self.gls, self.size = plain.at(area, unit), self.layout.size / data.selection_effect
        self.shrinkage = unit / (unit + area * self.size)
        self.coefficients = self.gls.coefficients[0]
        if data.records.weights is not None:
            self.coefficients = self._weighted_solver @ self._y
        self.contrast = data.rest_x - (data.rest * (1 - self.shrinkage))[:, None] * self.layout.x_means
        whole = rows is None and self.layout is data.layout
        self.y_means = self.summary.means[:, -1] if whole else self.layout.mean(self._y)
        known = data.known if y is None else data.sampled_part(y)
        estimate = known + self.contrast @ self.coefficients + data.rest * (1 - self.shrinkage) * self.y_means
        self.solution = NestedErrorSolution(data, self.coefficients, self.variances, estimate, self.shrinkage)

    @property
    def effects(self) -> Array:
        return (1 - self.shrinkage) * (self.y_means - self.layout.x_means @ self.coefficients)

    def _summarise(self, data: Units) -> SufficientStatistics:
        if self._rows is None:
            return data.summary if self._y is data.y else data.layout.summarise(self._y)
        rows, weights = self._rows, data.layout.weights
        layout = OneWayLayout(data.codes[rows], data.x[rows], data.areas, None if weights is None else weights[rows])
        return layout.summarise(self._y[rows])

    def _weighted_summary(self) -> SufficientStatistics:
        data, rows = self.data, slice(None) if self._rows is None else self._rows
        weights = np.asarray(self.layout.weights)[rows]
        summary = OneWayLayout(data.codes[rows], data.x[rows], data.areas, weights, weights.sum()).summarise(
            self._y[rows]
        )
        return replace(summary, size=summary.size / data.selection_effect)

    def _profile(self, data: Units, power: float) -> float:
        summary = self._summarise(data.at_power(power))
        area, unit = summary.variances(self.restricted)
        return float(summary.profile(np.array([area / unit]), self.restricted)[0])

    def _best_power(self, data: Units) -> float:
        options = {"xatol": 1e-7}
        return float(optimize.minimize_scalar(lambda p: -self._profile(data, p), bounds=POWERS, options=options).x)

    @cached_property
    def power_variance(self) -> float:
        low, middle, high = (self._profile(self.data, self.data.power + step) for step in (-0.02, 0, 0.02))
        return 0.02**2 / max(2 * middle - low - high, 1e-6)

    @cached_property
    def _weighted_solver(self) -> Array:
        """The matrix that takes y to the survey-weighted coefficients."""
        data, kept = self.data, 1 if self._rows is None else self._rows
        centred = data.x - ((1 - self.shrinkage)[:, None] * self.layout.x_means)[data.codes]
        instruments = centred.T * (np.asarray(data.records.weights) * kept)
        return np.linalg.solve(instruments @ data.x, instruments)

    @cached_property
    def coefficient_covariance(self) -> Array:
        if self.data.records.weights is None:
            return self.gls.covariance[0]
        solver, (area, unit) = self._weighted_solver, self.variances
        sums = self.data.sums(solver.T)
        return unit * self.data.selection_effect * solver @ solver.T + area * sums.T @ sums

    @cached_property
    def accuracy(self) -> tuple[Array, Array]:
        return self.summary.accuracy(self.variances[0], self.variances[1], self.restricted)

    def mse(self) -> Array:
        """Return g1 + g2 + 2 g3 of Prasad and Rao (1990), less the effect on g1 of the bias of ML variances."""
        data, size, b, (area, unit) = self.data, self.size, self.shrinkage, self.variances
        (covariance, bias), direction = self.accuracy, np.array([unit, -area])
        g2 = ((self.contrast @ self.coefficient_covariance) * self.contrast).sum(axis=1)
        g3 = data.rest**2 * size * (b / unit) ** 3 * (direction @ covariance @ direction)
        drift = data.rest**2 * b**2 * (bias[0] + bias[1] * size * (area / unit) ** 2) + data.noise * bias[1]
        if data.records.weights is not None:  # The weighted coefficients correlate with the error of the area's effect.
            solver = self._weighted_solver.T
            own = unit * data.selection_effect * (1 - b)[:, None] * data.sums(solver * data.records.shares[:, None])
            g2 += 2 * data.rest * (self.contrast * (own - (area * b)[:, None] * data.sums(solver))).sum(axis=1)
        return np.maximum(self.solution.g1 + g3 - drift, 0) + np.maximum(g2 + g3, 0)
