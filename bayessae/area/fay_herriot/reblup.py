"""The robust EBLUP of the Fay-Herriot model: Sinha and Rao's equations, with one unit per area."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.engines.call import Call
from bayessae.errors import InputError, choose, positive_number
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate, Mixed, robust_effects, robust_solver
from bayessae.numerics.huber import HUBER
from bayessae.numerics.marginals import Marginals, Normal, clipped, rescaled
from bayessae.numerics.resampling import PointPrediction
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import (
    UNSETTLED,
    Adjusting,
    Checking,
    Estimation,
    Shrinkage,
    through_regression,
    zero_variance,
)


def fit(
    data: Scaled,
    call: Call,
    *,
    mse: str | None = "analytic",
    bias_correction: float | None = None,
    huber: float = HUBER,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    plan = call.resampling(choose("mse", mse, ("analytic", "cct", "bootstrap", None)), replicates, n_jobs, len(data.y))
    constant = positive_number("huber", huber)
    limit = np.inf if bias_correction is None else positive_number("bias_correction", bias_correction)
    if bias_correction == np.inf:
        raise InputError("The full correction would give the direct estimates. Give bias_correction a finite number.")
    robust, error = FayHerriotReblup(data, data.y, constant, limit), np.full(len(data.y), np.nan)
    if mse == "bootstrap":
        error = resampling.bootstrap(robust.prediction, robust.replicate, plan)
    elif mse is not None:
        error = robust.mse(second_order=mse == "analytic")
    theta = rescaled(Normal(robust.theta, np.sqrt(error)), data.centre, data.scale)
    g1 = data.scale**2 * robust.v.g1
    theta, ensemble = (
        data.link.predictor(theta, g1),
        data.link.moments(data.centre + data.scale * robust.uncorrected, g1),
    )
    area, covariance = robust.estimate.variances[0], data.to_terms @ robust.covariance @ data.to_terms.T
    variance: Marginals = Normal(np.array([area]), np.sqrt(2 / robust.v.information[0, :1]))
    return Estimation(
        title="robust EBLUP" + ("" if bias_correction is None else ", bias-corrected"),
        theta=theta,
        shrinkage=Shrinkage(robust.shrinkage),
        parameters=[
            (
                data.terms,
                Normal(data.offset + data.to_terms @ robust.estimate.coefficients, np.sqrt(np.diag(covariance))),
            ),
            (["area_variance"], clipped(rescaled(variance, 0, data.scale**2), 0, np.inf)),
        ],
        checking=Checking(partial(data.fitted, robust.mean, area + data.variance)),
        details={"Huber": f"{constant:g}", **call.describe(mse, plan), **data.details},
        warnings=[
            *data.warnings,
            *[UNSETTLED] * (not robust.estimate.converged),
            *[zero_variance(robust.shrinkage[data.sampled])] * bool(area == 0),
        ],
        adjusting=Adjusting(
            ensemble,
            errors=lambda: through_regression(robust.shrinkage[:, None] * data.x, robust.covariance, np.sqrt(error)),
        ),
    )


class FayHerriotReblup:
    """Estimates that stay within ``limit`` standard errors of the direct ones."""

    def __init__(self, data: Scaled, y: Array, constant: float, limit: float) -> None:
        self.data, self.constant, self.limit, rows = data, constant, limit, data.sampled
        regression = replace(data.regression, y=y[rows])
        codes, variance, area = np.flatnonzero(rows), regression.sampling_variance, ESTIMATORS["ml"].solve(regression)
        model = Mixed(codes, len(y), regression.x, regression.y, 0 * variance, lambda _: (0.0, variance))
        self.estimate = model.solve(Estimate(regression.at(area).coefficients[0], np.array([area, 0])), constant)
        self.v, self.mean = model.covariance(self.estimate), data.x @ self.estimate.coefficients
        self.solver, self.covariance = robust_solver(model, self.v, self.estimate.coefficients, constant)
        residuals = (y - self.mean)[rows]
        self.weight = self.v.sums(robust_effects(self.v, residuals, constant).weights)
        free, reach = self.mean + self.weight * self.v.sums(residuals), limit * np.sqrt(data.variance)
        self.theta = np.where(rows, np.clip(free, y - reach, y + reach), free)
        self.uncorrected, self.moved = free, self.theta - free
        self.shrinkage = 1 - self.weight - self.v.sums(self.moved[rows] / np.where(residuals == 0, 1, residuals))
        self.prediction = PointPrediction(self.theta, self.v.g1)

    def mse(self, second_order: bool) -> Array:
        """Return the MSE with the final weights taken as fixed, and perhaps the effect of estimating the variance."""
        data, v, own, slack = self.data, self.v, self.weight, 1 - self.weight
        variance, leverage = np.nan_to_num(data.variance), v.sums((data.regression.x * self.solver.T).sum(axis=1))
        shared = ((data.x @ ((self.solver * v.total) @ self.solver.T)) * data.x).sum(axis=1)
        error = (
            slack**2 * (v.area + shared) + own**2 * variance + 2 * slack * leverage * (own * variance - slack * v.area)
        )
        if second_order:
            return error + 4 * v.shrinkage**3 * v.precision / v.information[0, 0] + self.moved**2
        return np.where(self.moved != 0, (1 + min(self.limit, 1e100) ** 2) * variance, error)

    def replicate(self, rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        theta = rng.normal(self.mean, np.sqrt(self.v.area))
        y = theta + np.sqrt(self.data.variance) * rng.standard_normal(len(theta))
        return FayHerriotReblup(self.data, y, self.constant, self.limit).prediction, theta
