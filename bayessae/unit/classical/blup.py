"""The best linear unbiased predictor at estimated variances, and its MSE by formula.

The model is that of Battese, Harter and Fuller (1988). The predictor is (22) and (23) of Erciulescu, Franco and Lahiri,
"Use of Administrative Records in Small Area Estimation". The symbols are those of `bayessae.unit.classical`.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayessae.numerics.arrays import Array
from bayessae.unit.classical.frequentist import NestedErrorSolution
from bayessae.unit.inputs.multipliers import POWERS
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout, SufficientStatistics

# For an estimated variance power. All three are judgements.
_POWER_TOLERANCE = 1e-7
_CURVATURE_STEP = 0.02  # of the second difference of the profile log-likelihood
_LEAST_SECOND_DIFFERENCE = 1e-6  # so that a flat likelihood gives the power a standard error of 20


class VarianceAccuracy(NamedTuple):
    """The asymptotic ``covariance`` (2, 2) and ``bias`` (2,) of the estimates of (A, σ²). REML has no bias."""

    covariance: Array
    bias: Array


class NestedErrorBlup:
    """The EBLUP of every area's mean: s_i + X_i'β̂ + r_i (1 − B_i) (ȳ_i − x̄_i'β̂), with B_i = σ² / (σ² + m_i A).

    The means ȳ_i and x̄_i weigh each unit by 1 / k_ij, and m_i is the sum of those weights. The variances are REML's if
    ``restricted``, and otherwise ML's. A bootstrap passes its own outcome ``y``. A jackknife passes the mask ``rows``
    of the units from which to estimate the parameters, and each area is still predicted from all its units.

    With survey weights it is the pseudo-EBLUP of You and Rao (2002): the means are survey-weighted, m_i is the
    effective sample size, and the variances come from the unweighted fit. Under informative sampling those are not the
    population's, and the weighted fit's take their place.

    Attributes:
        data: the sample, at the estimated variance power if there is one.
        layout: the units' weights in ȳ_i and x̄_i, and x̄_i itself.
        summary: the sufficient statistics from which the variances are estimated.
        gls: generalised least squares at those variances, without survey weights.
        size: m_i, shaped (areas,).
        y_means: ȳ_i, shaped (areas,).
        contrast: the predictor's gradient in β, c_i = X_i − r_i (1 − B_i) x̄_i, shaped (areas, terms).
    """

    def __init__(self, data: Units, restricted: bool, y: Array | None = None, rows: Array | None = None) -> None:
        self.restricted = restricted
        self._y = data.y if y is None else y
        self._rows = rows
        if data.estimates_power:
            data = data.at_power(self._best_power(data))
        self.data = data
        self.layout = data.weighted_layout

        unweighted = self._unweighted_summary(data)
        self.summary = self._weighted_summary() if data.informative else unweighted
        self.variances = np.array(self.summary.variances(restricted))
        area_variance, unit_variance = self.variances
        self.size = self.layout.size / data.selection_effect
        self.shrinkage = unit_variance / (unit_variance + area_variance * self.size)

        self.gls = unweighted.at(area_variance, unit_variance)
        if data.records.weights is None:
            self.coefficients = self.gls.coefficients[0]
        else:
            self.coefficients = self._weighted_solver @ self._y

        summary_has_means = rows is None and self.layout is data.layout
        self.y_means = self.summary.means[:, -1] if summary_has_means else self.layout.mean(self._y)
        sample_weight = data.unsampled_share * (1 - self.shrinkage)
        self.contrast = data.unsampled_x - sample_weight[:, None] * self.layout.x_means
        known = data.sampled_y if y is None else data.sampled_part(y)
        self.solution = NestedErrorSolution(
            data=data,
            coefficients=self.coefficients,
            variances=self.variances,
            estimate=known + self.contrast @ self.coefficients + sample_weight * self.y_means,
            shrinkage=self.shrinkage,
        )

    @property
    def effects(self) -> Array:
        """û_i = (1 − B_i) (ȳ_i − x̄_i'β̂), shaped (areas,)."""
        return (1 - self.shrinkage) * (self.y_means - self.layout.x_means @ self.coefficients)

    def _unweighted_summary(self, data: Units) -> SufficientStatistics:
        """Summarise the units that estimate the parameters, with the model's weights 1 / k_ij alone."""
        rows = self._rows
        if rows is None:
            return data.summary if self._y is data.y else data.layout.summarise(self._y)
        weights = None if data.layout.weights is None else data.layout.weights[rows]
        return OneWayLayout(data.codes[rows], data.x[rows], data.areas, weights).summarise(self._y[rows])

    def _weighted_summary(self) -> SufficientStatistics:
        """Summarise the same units with their survey weights, so that each area counts as its m_i units."""
        data = self.data
        rows = slice(None) if self._rows is None else self._rows
        weights = np.asarray(self.layout.weights)[rows]
        layout = OneWayLayout(data.codes[rows], data.x[rows], data.areas, weights, weights.sum())
        summary = layout.summarise(self._y[rows])
        return replace(summary, size=summary.size / data.selection_effect)

    def _profile(self, data: Units, power: float) -> float:
        """Return the log-likelihood of a variance power, less a constant, with the other parameters at their best."""
        summary = self._unweighted_summary(data.at_power(power))
        area_variance, unit_variance = summary.variances(self.restricted)
        return float(summary.profile(np.array([area_variance / unit_variance]), self.restricted)[0])

    def _best_power(self, data: Units) -> float:
        best = optimize.minimize_scalar(
            lambda power: -self._profile(data, power), bounds=POWERS, options={"xatol": _POWER_TOLERANCE}
        )
        return float(best.x)

    @cached_property
    def power_variance(self) -> float:
        """The variance of the estimated power: the inverse of its profile log-likelihood's curvature."""
        data = self.data
        below = self._profile(data, data.power - _CURVATURE_STEP)
        maximum = self._profile(data, data.power)
        above = self._profile(data, data.power + _CURVATURE_STEP)
        return _CURVATURE_STEP**2 / max(2 * maximum - below - above, _LEAST_SECOND_DIFFERENCE)

    @cached_property
    def _weighted_solver(self) -> Array:
        """The matrix S, shaped (terms, units), that gives You and Rao's survey-weighted coefficients as β̂ = S y.

        They solve Σ_ij w_ij (x_ij − (1 − B_i) x̄_i) (y_ij − x_ij'β) = 0, with the survey weights w.
        """
        data = self.data
        weights = np.asarray(data.records.weights)
        if self._rows is not None:
            weights = weights * self._rows
        centred = data.x - ((1 - self.shrinkage)[:, None] * self.layout.x_means)[data.codes]
        instruments = centred.T * weights
        return np.linalg.solve(instruments @ data.x, instruments)

    @cached_property
    def coefficient_covariance(self) -> Array:
        """cov(β̂), shaped (terms, terms): (X'V⁻¹X)⁻¹, or with survey weights S V S'."""
        data = self.data
        if data.records.weights is None:
            return self.gls.covariance[0]
        area_variance, unit_variance = self.variances
        solver = self._weighted_solver
        area_sums = data.sums(solver.T)
        return unit_variance * data.selection_effect * solver @ solver.T + area_variance * area_sums.T @ area_sums

    @cached_property
    def variance_accuracy(self) -> VarianceAccuracy:
        area_variance, unit_variance = self.variances
        covariance, bias = self.summary.covariance_and_bias(area_variance, unit_variance, self.restricted)
        return VarianceAccuracy(covariance=covariance, bias=bias)

    def mse(self) -> Array:
        """Return g1 + g2 + 2 g3 of Prasad and Rao (1990), less the bias that ML variances give g1. Shaped (areas,).

        g1 = r² A B + ν σ² is the MSE with known parameters, g2 = c' cov(β̂) c is from estimating β, and g3 from
        estimating the variances. At the estimates g1 is too small by g3, so g1 + g3 − bias estimates the true g1. That
        sum and g2 + g3 both stand for variances, and each is cut off at zero.
        """
        g2 = ((self.contrast @ self.coefficient_covariance) * self.contrast).sum(axis=1)
        if self.data.records.weights is not None:
            g2 += self._weighted_cross_term()
        g3 = self._g3()
        return np.maximum(self.solution.g1 + g3 - self._g1_bias(), 0) + np.maximum(g2 + g3, 0)

    def _g3(self) -> Array:
        """Return r² m (B / σ²)³ var(σ² Â − A σ̂²), in which only Â and σ̂² are random."""
        area_variance, unit_variance = self.variances
        direction = np.array([unit_variance, -area_variance])
        variance = direction @ self.variance_accuracy.covariance @ direction
        return self.data.unsampled_share**2 * self.size * (self.shrinkage / unit_variance) ** 3 * variance

    def _g1_bias(self) -> Array:
        """Return ∇g1 · bias(Â, σ̂²), where ∂g1/∂A = r² B² and ∂g1/∂σ² = r² B² m (A / σ²)² + ν."""
        data = self.data
        area_variance, unit_variance = self.variances
        area_bias, unit_bias = self.variance_accuracy.bias
        through_effect = area_bias + unit_bias * self.size * (area_variance / unit_variance) ** 2
        return data.unsampled_share**2 * self.shrinkage**2 * through_effect + data.noise * unit_bias

    def _weighted_cross_term(self) -> Array:
        """Return 2 r c' cov(β̂, ũ − u), where ũ is the predicted effect at the true β.

        It is zero for generalised least squares, but not for survey-weighted coefficients. With ũ − u = (1 − B) ē − B u
        and β̂ = S y, the covariance is σ² (1 − B_i) Σ_j S_ij p_ij − A B_i Σ_j S_ij, for the shares p_ij of the units in
        ē.
        """
        data = self.data
        area_variance, unit_variance = self.variances
        solver = self._weighted_solver.T
        share_sums = data.sums(solver * data.records.shares[:, None])
        with_errors = unit_variance * data.selection_effect * (1 - self.shrinkage)[:, None] * share_sums
        with_effect = (area_variance * self.shrinkage)[:, None] * data.sums(solver)
        return 2 * data.unsampled_share * (self.contrast * (with_errors - with_effect)).sum(axis=1)
