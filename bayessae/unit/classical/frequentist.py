"""What the frequentist unit-level fits share: the form of a solution, and its report in the user's units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, Normal, mapped
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import (
    Adjusting,
    Checking,
    Estimation,
    Regression,
    Shrinkage,
    through_regression,
    zero_variance,
)
from bayessae.unit.cells import regression_slopes, with_cells
from bayessae.unit.checks import UnitResiduals, normal_residuals
from bayessae.unit.inputs.units import Units


@dataclass(frozen=True)
class NestedErrorSolution:
    """A scaled fit. An area's effect is N(``offset``, A + ``area_extra``); ``unit_extra`` adds to unit variances."""

    data: Units
    coefficients: Array
    variances: Array  # of the areas and of the units
    estimate: Array
    shrinkage: Array  # of the area's effect
    offset: Array | float = 0.0
    area_extra: Array | float = 0.0
    unit_extra: Array | float = 0.0
    warnings: tuple[str, ...] = ()

    @cached_property
    def g1(self) -> Array:
        """The MSE of the best predictor, were the parameters known."""
        data, (area, unit) = self.data, self.variances
        return data.rest**2 * (area + self.area_extra) * self.shrinkage + data.noise * unit

    @property
    def prediction(self) -> PointPrediction:
        return PointPrediction(self.estimate, self.g1, np.append(self.coefficients, self.variances))

    def simulate(self, rng: np.random.Generator, pool: Array | None = None) -> tuple[Array, Array]:
        """Draw the sample's outcomes and the true area means. Standardised errors are normal, or from a ``pool``."""
        data, (area, unit) = self.data, self.variances
        effects = self.offset + np.sqrt(area + self.area_extra) * rng.standard_normal(data.areas)
        errors = rng.standard_normal(len(data.y)) if pool is None else rng.choice(pool, len(data.y))
        errors *= np.sqrt(unit * data.multiplier + self.unit_extra)
        if pool is not None:
            shift, unit = pool.mean() * np.mean(np.sqrt(unit * data.multiplier + self.unit_extra)), unit * pool.var()
            effects, errors = effects + shift, errors - shift
        y = data.x @ self.coefficients + effects[data.codes] + errors + data.selection_errors(unit, rng)
        rest = data.rest * effects + np.sqrt(data.noise * unit) * rng.standard_normal(data.areas)
        return y, data.sampled_part(y) + data.rest_x @ self.coefficients + rest


@dataclass(frozen=True)
class Report:
    """What a method adds to its solution: the areas' scaled ``mse``, and the scaled covariances of its estimates."""

    title: str
    mse: Array | None
    coefficient_covariance: Array
    variance_covariance: Array
    details: Mapping[str, str]
    more_parameters: Sequence[tuple[Sequence[str], Marginals]] = ()
    log_likelihood: float | None = None  # of the scaled outcome
    tables: Mapping[str, Callable[[], pd.DataFrame]] = field(default_factory=dict)
    residuals: Callable[[], tuple[Array, Array]] | None = None  # of the units, where they are not normal
    unit_variances: Array | None = None  # for the checks, where the fit knows each unit's better than the model does
    ensemble: tuple[Array, Array] | None = None  # the true values' means and variances, where the solution's are not


def estimation(solution: NestedErrorSolution, report: Report) -> Estimation:
    data, coefficients, (area, unit) = solution.data, solution.coefficients, solution.variances
    se = np.full(data.areas, np.nan) if report.mse is None else data.scale * np.sqrt(report.mse)
    coefficient_se = np.sqrt(((data.to_terms @ report.coefficient_covariance) * data.to_terms).sum(axis=1))
    variance_se, offset = np.sqrt(np.diag(report.variance_covariance)), np.broadcast_to(solution.offset, data.areas)
    unit_variances = unit * data.multiplier + solution.unit_extra

    def whitened() -> tuple[Array, Array]:
        fitted = data.x @ coefficients + offset[data.codes]
        return normal_residuals(data, fitted, area + solution.area_extra, unit_variances)

    residuals = UnitResiduals(data, report.residuals or whitened, heavy_tails=data.linkage is not None)

    def regression() -> Regression:
        variances = unit_variances if report.unit_variances is None else report.unit_variances
        noise = data.sums(data.records.shares**2 * variances) * data.selection_effect
        total = area + solution.area_extra + noise
        fitted = data.fitted(data.direct_x @ coefficients + offset, total, noise)
        if data.linkage is None:
            return fitted
        excess = residuals.kurtosis * data.sums((data.records.shares**2 * variances) ** 2)[data.sampled]
        return _without_tails(fitted, excess / total[data.sampled] ** 2)

    centres, variances = report.ensemble or (solution.estimate, solution.g1)
    jacobian = len(data.y) * np.log(data.scale)

    def shared() -> Array:
        slopes = data.scale * regression_slopes(data, data.rest * solution.shrinkage)
        return through_regression(slopes, report.coefficient_covariance, se)

    result = Estimation(
        title=report.title,
        theta=Normal(data.centre + data.scale * solution.estimate, se),
        shrinkage=Shrinkage(data.rest * solution.shrinkage),
        parameters=[
            (data.terms, Normal(data.offset + data.to_terms @ coefficients, coefficient_se)),
            (["area_variance"], skewed(area, variance_se[0], data.scale**2, unit * data.sampled.sum() / len(data.y))),
            (["unit_variance"], skewed(unit, variance_se[1], data.unit_variance_scale)),
            *report.more_parameters,
        ],
        checking=Checking(regression, own_checks=residuals.checks),
        details=report.details,
        warnings=[
            *data.warnings,
            *solution.warnings,
            *[zero_variance(solution.shrinkage[data.sampled])] * bool(area == 0),
        ],
        log_likelihood=None if report.log_likelihood is None else report.log_likelihood - jacobian,
        adjusting=Adjusting(ensemble=(data.centre + data.scale * centres, data.scale**2 * variances), errors=shared),
        tables={"units": residuals.table, **report.tables},
    )
    return with_cells(data, result, report.coefficient_covariance)


def _without_tails(regression: Regression, kurtosis: Array) -> Regression:
    """False links give a small area's mean long tails. Carry it to normal from a t of that ``kurtosis``."""
    z, df = (regression.observed - regression.fitted) / regression.sd, 4 + 6 / np.maximum(kurtosis, 1e-6)
    z /= np.clip(np.sqrt(np.mean(z**2)), 1, 1.15)  # A robust variance leaves out the tails' part.
    scores = -np.sign(z) * special.ndtri(np.maximum(special.stdtr(df, -np.abs(z) * np.sqrt(df / (df - 2))), 1e-300))
    return replace(regression, observed=regression.fitted + regression.sd * scores)


def skewed(variance: float, se: float, scale: float, shift: float = 0.0) -> Marginals:
    """Give a variance intervals that are symmetric in log(variance + ``shift``), and multiply it by ``scale``."""
    total = max(variance + shift, 1e-300)
    logs = Normal(np.zeros(1), np.array([min(se / total, 50.0) if se == se else se]))
    return mapped(logs, lambda log: scale * np.maximum(variance + total * np.expm1(log), 0), np.array([scale * se]))
