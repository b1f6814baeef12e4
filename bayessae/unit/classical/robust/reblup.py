"""The robust EBLUP of Sinha and Rao, with the corrections and MSEs of Chambers, Chandra, Salvati and Tzavidis."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate, robust_effects, robust_solver
from bayessae.results.parts import NOT_CONVERGED
from bayessae.unit.classical import linear
from bayessae.unit.classical.frequentist import NestedErrorSolution, TrueMeans
from bayessae.unit.classical.robust.correction import WithinResiduals, correction_weights
from bayessae.unit.inputs.units import Units


class _LinearisedCoefficients(NamedTuple):
    """The paper's A_s of (23), a ``solver`` (terms, units) with β̂ = A_s y, and the sandwich ``covariance`` of β̂."""

    solver: Array
    covariance: Array


class NestedErrorReblup:
    """The robust EBLUP (16), or with a ``correction`` the REBLUP-BC (22).

    Equation numbers are those of Chambers, Chandra, Salvati and Tzavidis. β and the variances solve Sinha and Rao's
    equations, (13) and (14), and the effects solve Fellner's, (10). With false links these are (31) to (34) of
    Chambers, Fabrizi and Salvati. With an infinite ``constant`` and a likelihood's ``estimate`` of the parameters, it
    is the EBLUP.

    Attributes:
        estimate: the parameters β̂, Â and σ̂².
        v: the outcomes' covariance V at those.
        residuals: y − x'β̂, shaped (units,).
        fellner: the effects û that solve (10), with their weights on the residuals, which are B_s of (23).
        errors: y − x'β̂ − û, shaped (units,).
        added: a_ij, for the correction Σ_j a_ij × error, shaped (units,).
        effects: û plus the correction, shaped (areas,).
        weights: w_ij = (1 − Σ_k a_ik) B_ij + a_ij, which make those a sum of the residuals, as in (29). (units,).
    """

    title = "robust EBLUP"

    def __init__(
        self, data: Units, y: Array, constant: float, correction: float | None, estimate: Estimate | None = None
    ) -> None:
        self.data = data
        self.y = y
        self.constant = constant
        self.correction = correction
        self.model = data.mixed(y)
        self.estimate = self._robust_estimate() if estimate is None else estimate
        self.coefficients = self.estimate.coefficients
        self.v = self.model.covariance(self.estimate)
        self.residuals = y - data.x @ self.coefficients
        self.fellner = robust_effects(self.v, self.residuals, constant)
        self.errors = self.residuals - self.fellner.effects[data.codes]

        self.correction_weights = correction_weights(data, self.errors, np.sqrt(self.v.unit_variance), correction)
        self.effects = self.fellner.effects + data.sums(self.correction_weights * self.errors)
        uncorrected_share = 1 - data.sums(self.correction_weights)
        self.weights = self.fellner.weights * uncorrected_share[data.codes] + self.correction_weights

    def _robust_estimate(self) -> Estimate:
        """Solve (13) and (14), starting from maximum likelihood."""
        summary = self.data.layout.summarise(self.y)
        variances = np.array(summary.variances(restricted=False))
        start = Estimate(summary.at(*variances).coefficients[0], variances)
        return self.model.solve(start, self.constant)

    @property
    def _unit_variance(self) -> float:
        return self.estimate.variances[1]

    def _means_with(self, effects: Array) -> Array:
        data = self.data
        return data.sampled_part(self.y) + data.unsampled_x @ self.coefficients + data.unsampled_share * effects

    @property
    def area_means(self) -> Array:
        """The predictions s_i + X_i'β̂ + r_i × effect, shaped (areas,)."""
        return self._means_with(self.effects)

    @cached_property
    def solution(self) -> NestedErrorSolution:
        """The fit, in which the shrinkage is 1 − Σ_j w_ij."""
        data = self.data
        return NestedErrorSolution(
            data=data,
            coefficients=self.coefficients,
            variances=self.estimate.variances,
            estimate=self.area_means,
            shrinkage=np.clip(1 - data.sums(self.weights), 0, 1),
            unit_extra=self.v.unit_variance - self._unit_variance * data.multiplier,
            warnings=() if self.estimate.converged else (NOT_CONVERGED,),
        )

    @cached_property
    def _linearised(self) -> _LinearisedCoefficients:
        solver, covariance = robust_solver(self.model, self.v, self.coefficients, self.constant)
        return _LinearisedCoefficients(solver=solver, covariance=covariance)

    @property
    def coefficient_covariance(self) -> Array:
        return self._linearised.covariance

    @cached_property
    def within(self) -> WithinResiduals:
        """The residuals around unshrunken effects, in which the units have the weights ψ(z) / (z var(e)) of (10)."""
        z = self.errors / np.sqrt(self.v.unit_variance)
        return WithinResiduals(
            data=self.data,
            residuals=self.residuals,
            weights=huber.weight(z, self.constant) * self.v.weight,
            error_variances=self.v.unit_variance,
        )

    @property
    def _mean_error(self) -> float:
        """The sample's mean residual after the corrected effects, which outliers on one side move away from zero."""
        return np.mean(self.residuals - self.effects[self.data.codes])

    @property
    def shared_bias(self) -> Array:
        """r_i × the sample's mean error, which the unsampled units share and the estimates leave out. (areas,)."""
        return self.data.unsampled_share * np.where(self.data.sampled, self._mean_error, np.mean(self.errors))

    @property
    def ensemble(self) -> TrueMeans:
        """The true means given the data. A bias correction adds noise, so they are taken from before it."""
        data = self.data
        g1 = data.unsampled_share**2 * self.v.area * self.v.shrinkage + data.noise * self._unit_variance
        return TrueMeans(mean=self._means_with(self.fellner.effects), variance=g1)

    def mse(self, kind: str) -> Array:
        """Return the areas' MSE, shaped (areas,).

        - ``"cct"`` is the pseudo-linearisation (28).
        - ``"ccst"`` is the linearisation (39), h1 + h2 + h3 + h4 + bias². The h5 of (40) is left out, and h4 counts
          twice as in (45). h2 takes the whole gradient c in β, where (30) takes β̂ and û as independent.
        - ``"analytic"`` is our own: ``"ccst"`` with each area's noisy terms replaced by pooled ones.

        The paper has no unsampled areas. Their squared bias is A plus the outliers' squared mean, which nothing
        corrects.
        """
        data = self.data
        contrast = linear.contrast(data, self.weights)
        if kind == "analytic":
            squared_bias = self._pooled_squared_bias()
        elif self.correction is None:
            squared_bias = self._conditional_bias(contrast) ** 2
        else:
            squared_bias = np.zeros(data.areas)  # As after (29), the corrected predictor is taken as unbiased.
        squared_bias = np.where(data.sampled, squared_bias, self.v.area + np.mean(self.errors) ** 2)

        if kind == "cct":
            variance = self._pseudo_linear_variance(contrast)
        else:
            h2 = linear.quadratic_forms(contrast, self.coefficient_covariance)
            variance = data.unsampled_share**2 * self._effect_variance(pooled=kind == "analytic") + h2
        return variance + self.unsampled_error() + squared_bias

    def unsampled_error(self) -> Array:
        """Return h3, the variance that the unsampled units' errors give each mean, and what false links add.

        It is ν times the pooled variance of the errors, outliers included. The paper prints that without its square.
        """
        h3 = self.data.noise * self._unit_variance * self.within.inflation
        return h3 + linear.link_term(self.data, self.coefficients, self.weights)

    def _conditional_bias(self, contrast: Array) -> Array:
        """Return the bias (27) at the unshrunken effects ū: c'A_s Zū through β̂, less r (1 − Σ_j w_ij) ū_i."""
        data = self.data
        unshrunken = self.within.means
        coefficient_bias = self._linearised.solver @ unshrunken[data.codes]
        return contrast @ coefficient_bias - data.unsampled_share * (1 - data.sums(self.weights)) * unshrunken

    def _pooled_squared_bias(self) -> Array:
        """Return r² ((1 − Σ_j w_ij)² max(A, û²) + the squared mean error), in place of the noisy square of (27)."""
        data = self.data
        missed_effect = (1 - data.sums(self.weights)) ** 2 * np.maximum(self.v.area, self.effects**2)
        return data.unsampled_share**2 * (missed_effect + self._mean_error**2)

    def _pseudo_linear_variance(self, contrast: Array) -> Array:
        """Return the sample's part of (25): the sum over all units of their squared weights × error variances.

        A unit has the weight b = c'A_s in any area's estimate through the regression, and r w more in its own area's
        through the effect. So the square is b², and for the area's own units b² + r w (r w + 2 b).
        """
        data = self.data
        solver = self._linearised.solver
        squares = self.within.squares
        through_effect = data.unsampled_share[data.codes] * self.weights
        through_regression = (contrast[data.codes] * solver.T).sum(axis=1)
        from_all_units = linear.quadratic_forms(contrast, (solver * squares) @ solver.T)
        return from_all_units + data.sums(through_effect * (through_effect + 2 * through_regression) * squares)

    def _effect_variance(self, pooled: bool) -> Array:
        """Return (h1 + 2 h4) / r², the variance of each predicted effect given the true one.

        h1 is the sandwich (33) for Fellner's equation: mean(ψ²) Σ_j 1 / var(e_ij), over the equation's squared
        derivative. The mean's divisor is n − Σ_i (1 − B_i), which counts the fitted effects, where the paper has n − p
        and Huber's factor λ. For h4 we take the g3 of the BLUP's weights.

        A corrected effect is nearly its area's mean of clipped residuals, and has the variance of that, ``pooled`` or
        not.
        """
        if self.correction is not None:
            return self.within.variance_of(self.weights, pooled)
        v = self.v
        influence = np.clip(self.errors / np.sqrt(v.unit_variance), -self.constant, self.constant)
        mean_square = influence @ influence / (len(influence) - (1 - v.shrinkage).sum())
        inverse_derivative = v.area / self.fellner.steepness
        return mean_square * v.precision * inverse_derivative**2 + 2 * linear.variance_term(v)
