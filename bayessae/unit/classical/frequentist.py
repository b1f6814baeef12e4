"""What the frequentist unit-level fits share: the form of a solution, and its report in the user's units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import Marginals, Normal, mapped
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import (
    Adjusting,
    Checking,
    Estimation,
    Regression,
    Shrinkage,
    error_root_from_coefficients,
    zero_variance_warning,
)
from bayessae.unit.cells import regression_slopes, with_cells
from bayessae.unit.checks import UnitResiduals, normal_residuals
from bayessae.unit.inputs.units import Units

_LEAST_KURTOSIS = 1e-6  # At this excess kurtosis a t is as good as normal.
_MOST_RESCALING = 1.15  # of the areas' standardised residuals, for what a robust variance leaves out: a judgement
_MOST_LOG_SE = 50.0  # of a variance, so that the ends of its interval do not overflow


@dataclass(frozen=True)
class NestedErrorSolution:
    """A fit on the scaled outcome, in the symbols of `bayessae.unit.classical`.

    Attributes:
        coefficients: β̂, shaped (terms,).
        variances: (Â, σ̂²).
        estimate: the predicted area means, shaped (areas,).
        shrinkage: B_i, shaped (areas,).
        offset, area_extra: an area's effect is N(offset, A + area_extra). Shaped (areas,), for covariates with error.
        unit_extra: a unit's error has the variance k σ² + unit_extra. Shaped (units,), for false links or outliers.
    """

    data: Units
    coefficients: Array
    variances: Array
    estimate: Array
    shrinkage: Array
    offset: Array | float = 0.0
    area_extra: Array | float = 0.0
    unit_extra: Array | float = 0.0
    warnings: tuple[str, ...] = ()

    @property
    def area_variance(self) -> float:
        return self.variances[0]

    @property
    def unit_variance(self) -> float:
        return self.variances[1]

    @property
    def effect_variances(self) -> Array | float:
        """var(u_i), for each area or for all."""
        return self.area_variance + self.area_extra

    @property
    def error_variances(self) -> Array:
        """var(e_ij), shaped (units,)."""
        return self.unit_variance * self.data.multiplier + self.unit_extra

    @cached_property
    def g1(self) -> Array:
        """The MSE of the best predictor were the parameters known, r² var(u) B + ν σ², shaped (areas,)."""
        data = self.data
        return data.unsampled_share**2 * self.effect_variances * self.shrinkage + data.noise * self.unit_variance

    @property
    def prediction(self) -> PointPrediction:
        parameters = np.append(self.coefficients, self.variances)
        return PointPrediction(estimate=self.estimate, known_mse=self.g1, parameters=parameters)

    def simulate(self, rng: np.random.Generator, pool: Array | None = None) -> tuple[Array, Array]:
        """Draw a bootstrap replicate: the sample's outcomes (units,), and the true area means (areas,).

        The standardised errors are normal, or resampled from a ``pool``. The unsampled units' errors have the pool's
        mean and variance too. That mean is common to all units, so it is moved from the errors to the area effects.
        """
        data = self.data
        effects = self.offset + np.sqrt(self.effect_variances) * rng.standard_normal(data.areas)
        error_sd = np.sqrt(self.error_variances)
        if pool is None:
            errors = rng.standard_normal(len(data.y)) * error_sd
            unit_variance = self.unit_variance
        else:
            mean_error = pool.mean() * np.mean(error_sd)
            effects = effects + mean_error
            errors = rng.choice(pool, len(data.y)) * error_sd - mean_error
            unit_variance = self.unit_variance * pool.var()
        y = data.x @ self.coefficients + effects[data.codes] + errors + data.selection_errors(unit_variance, rng)
        unsampled_part = data.unsampled_share * effects + np.sqrt(data.noise * unit_variance) * rng.standard_normal(
            data.areas
        )
        return y, data.sampled_part(y) + data.unsampled_x @ self.coefficients + unsampled_part


class TrueMeans(NamedTuple):
    """The ``mean`` and ``variance`` of each area's true mean given the data, scaled, and shaped (areas,)."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Report:
    """What a method adds to its solution. All but ``more_parameters`` and ``tables`` is on the scaled outcome.

    Attributes:
        mse: of the area means, shaped (areas,).
        coefficient_covariance: cov(β̂), shaped (terms, terms).
        variance_covariance: cov(Â, σ̂²), shaped (2, 2).
        more_parameters: the names and estimates of any others.
        residuals: gives each unit's regression value, and its residual as a normal score, where errors are not normal.
        error_variances: var(e_ij) for the checks, where the fit knows each unit's better than the model does.
        ensemble: for benchmarking the spread, where the solution's estimate and g1 do not describe the true means.
    """

    title: str
    mse: Array | None
    coefficient_covariance: Array
    variance_covariance: Array
    details: Mapping[str, str]
    more_parameters: Sequence[tuple[Sequence[str], Marginals]] = ()
    log_likelihood: float | None = None
    tables: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)
    residuals: Callable[[], tuple[Array, Array]] | None = None
    error_variances: Array | None = None
    ensemble: TrueMeans | None = None


def estimation(solution: NestedErrorSolution, report: Report) -> Estimation:
    """Put a fit into the user's units, with what its checks, benchmarks and tables need."""
    data = solution.data
    se = np.full(data.areas, np.nan) if report.mse is None else data.scale * np.sqrt(report.mse)
    regression_weight = data.unsampled_share * solution.shrinkage
    residuals = UnitResiduals(
        data, report.residuals or partial(_whitened_residuals, solution), heavy_tails=data.linkage is not None
    )
    error_variances = solution.error_variances if report.error_variances is None else report.error_variances

    def shared_errors() -> Array:
        gradients = data.scale * regression_slopes(data, regression_weight)
        return error_root_from_coefficients(gradients, report.coefficient_covariance, se)

    warnings = [*data.warnings, *solution.warnings]
    if solution.area_variance == 0:
        warnings.append(zero_variance_warning(solution.shrinkage[data.sampled]))

    log_likelihood = None
    if report.log_likelihood is not None:
        log_jacobian = len(data.y) * np.log(data.scale)
        log_likelihood = report.log_likelihood - log_jacobian

    true_means = report.ensemble or TrueMeans(mean=solution.estimate, variance=solution.g1)
    ensemble = (data.centre + data.scale * true_means.mean, data.scale**2 * true_means.variance)
    result = Estimation(
        title=report.title,
        theta=Normal(data.centre + data.scale * solution.estimate, se),
        shrinkage=Shrinkage(regression_weight),
        parameters=_parameters(solution, report),
        checking=Checking(partial(_area_regression, solution, error_variances, residuals), own_checks=residuals.checks),
        details=report.details,
        warnings=warnings,
        log_likelihood=log_likelihood,
        adjusting=Adjusting(ensemble=ensemble, error_root=shared_errors),
        tables={"units": residuals.table, **report.tables},
    )
    return with_cells(data, result, report.coefficient_covariance)


def _parameters(solution: NestedErrorSolution, report: Report) -> list[tuple[Sequence[str], Marginals]]:
    """Return the parameters' names and intervals, in the user's units.

    The area variance's interval is symmetric in log(A + σ² / n̄), the log variance of the mean of a typical sample.
    """
    data = solution.data
    coefficients = data.offset + data.to_terms @ solution.coefficients
    coefficient_se = np.sqrt(((data.to_terms @ report.coefficient_covariance) * data.to_terms).sum(axis=1))
    area_se, unit_se = np.sqrt(np.diag(report.variance_covariance))
    typical_noise = solution.unit_variance * data.sampled.sum() / len(data.y)
    return [
        (data.terms, Normal(coefficients, coefficient_se)),
        (["area_variance"], variance_marginals(solution.area_variance, area_se, data.scale**2, typical_noise)),
        (["unit_variance"], variance_marginals(solution.unit_variance, unit_se, data.unit_variance_scale)),
        *report.more_parameters,
    ]


def _whitened_residuals(solution: NestedErrorSolution) -> tuple[Array, Array]:
    """Return each unit's regression value, and a residual that is standard normal if the model is right."""
    data = solution.data
    offset = np.broadcast_to(solution.offset, data.areas)
    fitted = data.x @ solution.coefficients + offset[data.codes]
    return normal_residuals(data, fitted, solution.effect_variances, solution.error_variances)


def _area_regression(solution: NestedErrorSolution, error_variances: Array, residuals: UnitResiduals) -> Regression:
    """Describe the direct estimates Σ_j p_ij y_ij under the model, for the checks of the areas.

    Each has the variance var(u_i) + Σ_j v_ij, with v_ij = p_ij² var(e_ij). Errors with the excess kurtosis κ give it
    the fourth cumulant κ Σ_j v_ij².
    """
    data = solution.data
    unit_terms = data.records.shares**2 * error_variances
    sampling_variance = data.sums(unit_terms) * data.selection_effect
    total_variance = solution.effect_variances + sampling_variance
    regression = data.fitted(data.direct_x @ solution.coefficients + solution.offset, total_variance, sampling_variance)
    if data.linkage is None:
        return regression
    fourth_cumulant = residuals.kurtosis * data.sums(unit_terms**2)[data.sampled]
    return _without_tails(regression, fourth_cumulant / total_variance[data.sampled] ** 2)


def _without_tails(regression: Regression, kurtosis: Array) -> Regression:
    """Turn the areas' residuals into normal scores, where false links give a small area's mean long tails.

    Each is taken as a t of unit variance with the excess ``kurtosis`` κ, which has 4 + 6 / κ degrees of freedom.
    """
    z = (regression.observed - regression.fitted) / regression.sd
    z /= np.clip(np.sqrt(np.mean(z**2)), 1, _MOST_RESCALING)  # A robust variance leaves out the tails' part.
    df = 4 + 6 / np.maximum(kurtosis, _LEAST_KURTOSIS)
    tail = special.stdtr(df, -np.abs(z) * np.sqrt(df / (df - 2)))
    scores = -np.sign(z) * special.ndtri(np.maximum(tail, TINY))
    return replace(regression, observed=regression.fitted + regression.sd * scores)


def variance_marginals(variance: float, se: float, scale: float, shift: float = 0.0) -> Marginals:
    """Give a variance intervals that are symmetric in log(variance + ``shift``), and multiply it by ``scale``.

    With t = variance + shift, the ends are t exp(± z se / t) − shift, cut off at zero. An ``se`` of NaN stays so.
    """
    total = max(variance + shift, TINY)
    log_se = se if np.isnan(se) else min(se / total, _MOST_LOG_SE)

    def from_log_ratio(log_ratio: Array) -> Array:
        return scale * np.maximum(variance + total * np.expm1(log_ratio), 0)

    return mapped(Normal(np.zeros(1), np.array([log_se])), from_log_ratio, np.array([scale * se]))
