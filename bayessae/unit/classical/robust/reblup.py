"""The robust EBLUP of Sinha and Rao, with the corrections and MSEs of Chambers, Chandra, Salvati and Tzavidis."""

from functools import cached_property

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate, robust_effects, robust_solver
from bayessae.results.parts import UNSETTLED
from bayessae.unit.classical import linear
from bayessae.unit.classical.frequentist import NestedErrorSolution
from bayessae.unit.classical.robust.correction import Within, correction_weights
from bayessae.unit.inputs.units import Units


class NestedErrorReblup:
    """With an infinite ``constant`` and a likelihood's ``estimate`` of the parameters, it is the EBLUP."""

    title = "robust EBLUP"

    def __init__(
        self, data: Units, y: Array, constant: float, correction: float | None, estimate: Estimate | None = None
    ) -> None:
        self.data, self.y, self.constant, self.correction = data, y, constant, correction
        self.model = data.mixed(y)
        self.estimate = self._solved() if estimate is None else estimate
        self.coefficients, self.v = self.estimate.coefficients, self.model.covariance(self.estimate)
        self.residuals = y - data.x @ self.coefficients
        self.fellner = robust_effects(self.v, self.residuals, constant)
        self.errors = self.residuals - self.fellner.effects[data.codes]
        self.added = correction_weights(data, self.errors, np.sqrt(self.v.unit_variance), correction)
        self.weights = self.fellner.weights * (1 - data.sums(self.added))[data.codes] + self.added
        self.effects = self.fellner.effects + data.sums(self.added * self.errors)

    def _solved(self) -> Estimate:
        summary = self.data.layout.summarise(self.y)
        variances = np.array(summary.variances(restricted=False))
        return self.model.solve(Estimate(summary.at(*variances).coefficients[0], variances), self.constant)

    @cached_property
    def solution(self) -> NestedErrorSolution:
        data, variances = self.data, self.estimate.variances
        estimate = data.sampled_part(self.y) + data.rest_x @ self.coefficients + data.rest * self.effects
        shrinkage, doubts = np.clip(1 - data.sums(self.weights), 0, 1), (UNSETTLED,) * (not self.estimate.converged)
        extra = self.v.unit_variance - variances[1] * data.multiplier
        return NestedErrorSolution(
            data, self.coefficients, variances, estimate, shrinkage, unit_extra=extra, warnings=doubts
        )

    @cached_property
    def _solver(self) -> tuple[Array, Array]:
        return robust_solver(self.model, self.v, self.coefficients, self.constant)

    @property
    def coefficient_covariance(self) -> Array:
        return self._solver[1]

    @cached_property
    def within(self) -> Within:
        z = self.errors / np.sqrt(self.v.unit_variance)
        return Within(self.data, self.residuals, huber.weight(z, self.constant) * self.v.weight, self.v.unit_variance)

    def unsampled_error(self) -> Array:
        """Return the variance of the unsampled units' mean error, and what false links add."""
        own = self.data.noise * self.estimate.variances[1] * self.within.inflation
        return own + linear.link_term(self.data, self.coefficients, self.weights)

    @property
    def error_without_sample(self) -> Array:
        """The regression's squared error: the area variance, and the outliers' mean, which nothing corrects."""
        return self.v.area + np.mean(self.residuals - self.fellner.effects[self.data.codes]) ** 2

    @property
    def shared_bias(self) -> Array:
        """The mean error of the sample, which the unsampled units share and the estimates leave out."""
        corrected = np.mean(self.residuals - self.effects[self.data.codes])
        return self.data.rest * np.where(self.data.sampled, corrected, np.mean(self.errors))

    @property
    def ensemble(self) -> tuple[Array, Array]:
        """The true means given the data. A bias correction adds noise, so they are taken from before it."""
        data, shrinkage = self.data, self.v.shrinkage
        centres = data.sampled_part(self.y) + data.rest_x @ self.coefficients + data.rest * self.fellner.effects
        return centres, data.rest**2 * self.v.area * shrinkage + data.noise * self.estimate.variances[1]

    def mse(self, kind: str) -> Array:
        data, v, within, solver = self.data, self.v, self.within, self._solver[0]
        contrast, slack, rest = linear.contrast(data, self.weights), 1 - data.sums(self.weights), data.rest
        bias = contrast @ (solver @ within.means[data.codes]) - rest * slack * within.means
        squared_bias = np.where(data.sampled, bias**2 * (self.correction is None), self.error_without_sample)
        if kind == "cct":
            own, shared = rest[data.codes] * self.weights, (contrast[data.codes] * solver.T).sum(axis=1)
            variance = linear.forms(contrast, (solver * within.squares) @ solver.T)
            return (
                variance + data.sums(own * (own + 2 * shared) * within.squares) + self.unsampled_error() + squared_bias
            )

        if self.correction is None:
            influence = np.clip(self.errors / np.sqrt(v.unit_variance), -self.constant, self.constant)
            spread = influence @ influence / (len(influence) - (1 - v.shrinkage).sum())
            effect = spread * v.precision * (v.area / self.fellner.steepness) ** 2 + 2 * linear.variance_term(v)
        else:
            effect = within.clipped_variance(self.weights, pooled=kind == "analytic")
        if kind == "analytic":
            overall = np.mean(self.residuals - self.effects[data.codes])
            sampled = rest**2 * (slack**2 * np.maximum(v.area, self.effects**2) + overall**2)
            squared_bias = np.where(data.sampled, sampled, squared_bias)
        return rest**2 * effect + linear.forms(contrast, self._solver[1]) + self.unsampled_error() + squared_bias
