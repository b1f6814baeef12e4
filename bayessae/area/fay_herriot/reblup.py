"""The robust EBLUP of the Fay-Herriot model: the equations of Sinha and Rao (2009), with one unit per area."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.engines.call import Call
from bayessae.errors import InputError, choose, positive_number
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate, NestedRegression, robust_effects, robust_solver
from bayessae.numerics.huber import HUBER
from bayessae.numerics.marginals import Marginals, Normal, clipped, rescaled
from bayessae.numerics.resampling import PointPrediction
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import (
    NOT_CONVERGED,
    Adjusting,
    Checking,
    Estimation,
    Shrinkage,
    error_root_from_coefficients,
    zero_variance_warning,
)

_FINITE_LIMIT = 1e100  # stands for an infinite limit, where its square must be a number


class FayHerriotReblup:
    """The robust predictor x'β̂ + w (y − x'β̂), then moved to within ``limit`` standard errors of the direct estimate.

    β and A solve the likelihood equations with residuals clipped by Huber's ψ at ``huber``. Each area's effect solves
    Fellner's equation, and the ``weight`` w is that effect over the area's residual. ``y`` and the attributes that
    describe areas are shaped (areas,). An unsampled area has w = 0.
    """

    def __init__(self, cells: Scaled, y: Array, huber: float, limit: float) -> None:
        self.cells = cells
        self.huber = huber
        self.limit = limit
        sampled = cells.sampled

        model, start = _as_nested_error(cells, y)
        self.parameters = model.solve(start, huber)
        coefficients = self.parameters.coefficients
        self.covariance = model.covariance(self.parameters)  # V
        # The matrix L, (terms, sampled areas), has β̂ = L y at the final weights.
        self.to_coefficients, self.coefficient_covariance = robust_solver(model, self.covariance, coefficients, huber)
        self.synthetic = cells.x @ coefficients

        by_area = self.covariance.sums  # spreads values of the sampled areas over all, with zero for the others
        residuals = (y - self.synthetic)[sampled]
        self.weight = by_area(robust_effects(self.covariance, residuals, huber).weights)
        self.uncorrected = self.synthetic + self.weight * by_area(residuals)

        reach = limit * np.sqrt(cells.variance)
        self.theta = np.where(sampled, np.clip(self.uncorrected, y - reach, y + reach), self.uncorrected)
        self.correction = self.theta - self.uncorrected
        # The weight B that gives θ̂ = (1 − B) y + B x'β̂, with the correction.
        self.shrinkage = 1 - self.weight - by_area(self.correction[sampled] / np.where(residuals == 0, 1, residuals))
        self.prediction = PointPrediction(self.theta, self.covariance.g1)

    @property
    def area_variance(self) -> float:
        return self.parameters.variances[0]

    def _fixed_weight_mse(self) -> Array:
        """Return the MSE of the uncorrected predictor, with its weights w and L taken as fixed.

        For area effects u and sampling errors e, its error is (1 − w_i)(x_i'L (u + e) − u_i) + w_i e_i. With the
        leverage h_i = (x_i'L)_i, the variance of that is

            (1 − w)² (A + x'L V L'x) + w² D + 2 (1 − w) h [w D − (1 − w) A].
        """
        cells = self.cells
        area_variance = self.covariance.area
        sampling_variance = np.nan_to_num(cells.variance)
        direct_weight = self.weight
        synthetic_weight = 1 - self.weight
        leverage = self.covariance.sums((cells.regression.x * self.to_coefficients.T).sum(axis=1))
        coefficient_covariance = (self.to_coefficients * self.covariance.total) @ self.to_coefficients.T
        synthetic_variance = ((cells.x @ coefficient_covariance) * cells.x).sum(axis=1)

        from_synthetic = synthetic_weight**2 * (area_variance + synthetic_variance)
        from_direct = direct_weight**2 * sampling_variance
        balance = direct_weight * sampling_variance - synthetic_weight * area_variance
        return from_synthetic + from_direct + 2 * synthetic_weight * leverage * balance

    def analytic_mse(self) -> Array:
        """Return the MSE at fixed weights, plus the EBLUP's 2 g3, plus the squared correction.

        Here g3 = B³ var(Â) / D, with var(Â) = 2 / tr(V⁻²) and the B of the normal model.
        """
        covariance = self.covariance
        twice_g3 = 4 * covariance.shrinkage**3 * covariance.precision / covariance.information[0, 0]
        return self._fixed_weight_mse() + twice_g3 + self.correction**2

    def cct_mse(self) -> Array:
        """Return the MSE at fixed weights. A corrected estimate is y ± c √D, for the limit c, and gets (1 + c²) D."""
        at_limit = (1 + min(self.limit, _FINITE_LIMIT) ** 2) * np.nan_to_num(self.cells.variance)
        return np.where(self.correction != 0, at_limit, self._fixed_weight_mse())

    def replicate(self, rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        """Draw θ* ~ N(x'β̂, Â) and y* ~ N(θ*, D). Return the predictions from y*, and θ*."""
        theta = rng.normal(self.synthetic, np.sqrt(self.covariance.area))
        y = theta + np.sqrt(self.cells.variance) * rng.standard_normal(len(theta))
        return FayHerriotReblup(self.cells, y, self.huber, self.limit).prediction, theta


def _as_nested_error(cells: Scaled, y: Array) -> tuple[NestedRegression, Estimate]:
    """Return the model as a nested error regression, and its ML estimates as a start.

    Each sampled area has one unit. Its variance D is all known, so there is no unit variance to estimate.
    """
    regression = replace(cells.regression, y=y[cells.sampled])
    sampling_variance = regression.sampling_variance
    model = NestedRegression(
        codes=np.flatnonzero(cells.sampled),
        areas=len(y),
        x=regression.x,
        y=regression.y,
        multiplier=np.zeros_like(sampling_variance),
        extra=lambda _: (0.0, sampling_variance),
    )
    area_variance = ESTIMATORS["ml"].solve(regression)
    start = Estimate(coefficients=regression.at(area_variance).coefficients[0], variances=np.array([area_variance, 0]))
    return model, start


def fit(
    cells: Scaled,
    call: Call,
    *,
    mse: str | None = "analytic",
    bias_correction: float | None = None,
    huber: float = HUBER,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit the robust EBLUP. ``bias_correction`` is the most that it may differ from y, in standard errors of y."""
    choose("mse", mse, ("analytic", "cct", "bootstrap", None))
    plan = call.resampling(mse, replicates, n_jobs, len(cells.y))
    huber = positive_number("huber", huber)
    limit = np.inf if bias_correction is None else positive_number("bias_correction", bias_correction)
    if bias_correction == np.inf:
        raise InputError("The full correction would give the direct estimates. Give bias_correction a finite number.")

    robust = FayHerriotReblup(cells, cells.y, huber, limit)
    if mse == "analytic":
        scaled_mse = robust.analytic_mse()
    elif mse == "cct":
        scaled_mse = robust.cct_mse()
    elif mse == "bootstrap":
        scaled_mse = resampling.bootstrap(robust.prediction, robust.replicate, plan)
    else:
        scaled_mse = np.full(len(cells.y), np.nan)
    scaled_se = np.sqrt(scaled_mse)
    linear = rescaled(Normal(robust.theta, scaled_se), cells.centre, cells.scale)
    g1 = cells.scale**2 * robust.covariance.g1

    warnings = list(cells.warnings)
    if not robust.parameters.converged:
        warnings.append(NOT_CONVERGED)
    if robust.area_variance == 0:
        warnings.append(zero_variance_warning(robust.shrinkage[cells.sampled]))

    def shared_errors() -> Array:
        """The areas' errors are correlated through β̂, in which the predictor has the gradient B x."""
        return error_root_from_coefficients(
            robust.shrinkage[:, None] * cells.x, robust.coefficient_covariance, scaled_se
        )

    return Estimation(
        title="robust EBLUP" if bias_correction is None else "robust EBLUP, bias-corrected",
        theta=cells.link.predictor(linear, g1),
        shrinkage=Shrinkage(robust.shrinkage),
        parameters=_parameters(robust),
        checking=Checking(partial(cells.fitted, robust.synthetic, robust.area_variance + cells.variance)),
        details={"Huber": f"{huber:g}", **call.describe(mse, plan), **cells.details},
        warnings=warnings,
        adjusting=Adjusting(
            ensemble=cells.link.moments(cells.centre + cells.scale * robust.uncorrected, g1), error_root=shared_errors
        ),
    )


def _parameters(robust: FayHerriotReblup) -> list[tuple[Sequence[str], Marginals]]:
    """Return β̂ with its sandwich covariance, and Â with the variance 2 / tr(V⁻²), in the user's units."""
    cells = robust.cells
    covariance = cells.to_terms @ robust.coefficient_covariance @ cells.to_terms.T
    coefficients = Normal(cells.offset + cells.to_terms @ robust.parameters.coefficients, np.sqrt(np.diag(covariance)))
    scaled_variance = Normal(np.array([robust.area_variance]), np.sqrt(2 / robust.covariance.information[0, :1]))
    area_variance = clipped(rescaled(scaled_variance, 0, cells.scale**2), 0, np.inf)
    return [(cells.terms, coefficients), (["area_variance"], area_variance)]
