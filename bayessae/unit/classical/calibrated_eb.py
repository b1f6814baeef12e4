"""The empirical best predictor: calibrate the covariates from their surveys, then fit the outcome on them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate, Mixed
from bayessae.numerics.marginals import Marginals, Normal, clipped
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import UNSETTLED, Estimation
from bayessae.unit.classical.frequentist import NestedErrorSolution, Report, estimation
from bayessae.unit.inputs.calibration import SWAMPED, Calibration, calibrate
from bayessae.unit.inputs.surveys import UnitsWithSurveys
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout


def fit(
    data: UnitsWithSurveys,
    call: Call,
    *,
    mse: str | None = "weighted_jackknife",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    units = data.units
    choose("mse", mse, ("weighted_jackknife", "jackknife", None))
    plan = call.resampling(mse, replicates, n_jobs, int(units.sampled.sum()))
    best = CalibratedPredictor.estimated(data, call.method, np.ones(units.areas, dtype=bool))
    full, terms = best.prediction, len(units.terms)
    error, covariance = None, np.nan * np.eye(len(full.parameters))
    if mse:
        left, singular, _ = np.linalg.svd(units.layout.x_means[units.sampled], full_matrices=False)
        leverage = (left[:, singular > 1e-7 * singular[0]] ** 2).sum(axis=1)
        weighted = mse == "weighted_jackknife" and leverage.sum() < len(leverage) - 1
        error, covariance = resampling.jackknife(
            full,
            lambda kept: CalibratedPredictor.estimated(data, call.method, kept, best.estimate).prediction,
            units.sampled,
            plan,
            leverage if weighted else None,
        )
        mse = mse if weighted else "jackknife"
    names = [f"{kind}_variance[{name}]" for kind in ("covariate", "reading") for name in data.readings.names]
    others: Marginals = Normal(full.parameters[terms + 2 :], np.sqrt(np.diag(covariance)[terms + 2 :]))
    solution = best.solution
    model = Mixed(units.codes, units.areas, units.x, units.y, units.multiplier, lambda _: (solution.area_extra, 0.0))
    v = model.covariance(best.estimate)
    residuals = units.y - units.x @ solution.coefficients - np.asarray(solution.offset)[units.codes]
    precision, means = v.precision * v.shrinkage, units.layout.mean(residuals)
    informed = best.calibration.latent.given_outcome(data.slopes(solution.coefficients), means, precision)
    report = Report(
        title=f"empirical best predictor by {'REML' if call.method == 'reml' else 'moments'}",
        mse=error,
        coefficient_covariance=covariance[:terms, :terms],
        variance_covariance=covariance[terms : terms + 2, terms : terms + 2],
        details=call.describe(mse, plan) | data.details,
        more_parameters=[(names, clipped(others, 0, np.inf))],
        log_likelihood=v.log_likelihood(residuals),
        tables={"covariates": partial(covariate_table, units.records.areas, data.readings, informed.of_areas, 1)},
    )
    return estimation(solution, report)


@dataclass(frozen=True)
class CalibratedPredictor:
    """The best predictor at some values of the parameters."""

    data: UnitsWithSurveys
    calibration: Calibration
    estimate: Estimate

    @classmethod
    def estimated(
        cls, data: UnitsWithSurveys, method: str, kept: Array, start: Estimate | None = None
    ) -> "CalibratedPredictor":
        units, calibration = data.units, calibrate(data, kept)
        rows, latent = units.kept_rows(kept), calibration.latent
        moved = (np.array(latent.mean) - data.readings.values).T @ data.to_slopes
        codes, y = units.codes[rows], units.y[rows]
        model = Mixed(
            codes,
            units.areas,
            units.x[rows] + moved[codes],
            y,
            np.ones(len(y)),
            lambda b: (data.unread(b, latent)[1], 0.0),
        )
        if method == "moment":
            return cls(data, calibration, _moments(model))
        return cls(data, calibration, model.solve(start or _moments(model), restricted=True))

    @property
    def solution(self) -> NestedErrorSolution:
        units, coefficients, (area, unit) = self.data.units, self.estimate.coefficients, self.estimate.variances
        offset, extra = self.data.unread(coefficients, self.calibration.latent)
        means, shrinkage = units.summary.means, unit / (unit + (area + extra) * units.summary.size)
        effects = shrinkage * offset + (1 - shrinkage) * (means[:, -1] - means[:, :-1] @ coefficients)
        estimate = units.known + units.rest_x @ coefficients + units.rest * effects
        doubts = (UNSETTLED,) * (not self.estimate.converged) + (SWAMPED,) * self.calibration.swamped
        return NestedErrorSolution(
            units, coefficients, self.estimate.variances, estimate, shrinkage, offset, extra, warnings=doubts
        )

    @property
    def prediction(self) -> PointPrediction:
        plain, calibration, square = self.solution.prediction, self.calibration, self.data.readings.unit**2
        parameters = np.concatenate(
            [plain.parameters, square * np.diag(calibration.covariance), square * calibration.errors]
        )
        known_mse = plain.known_mse + self.data.share_variance(self.estimate.coefficients)
        return replace(plain, known_mse=known_mse, parameters=parameters)


def _moments(model: Mixed) -> Estimate:
    """Take what varies within areas from the within-area regression, and the rest from the unweighted area means."""
    summary = OneWayLayout(model.codes, model.x, model.areas).summarise(model.y)
    root, z, squares = summary.within_regression
    unit, sampled = max(squares, 1e-9) / max(summary.within_df, 1), summary.size > 0
    within, between = (
        np.linalg.pinv(root),
        np.linalg.svd(root)[2][len(root) :].T if len(root) else np.eye(root.shape[1]),
    )
    x, y = summary.means[sampled, :-1], summary.means[sampled, -1]
    solver = np.linalg.pinv(x @ between)
    coefficients = within @ z + between @ solver @ (y - x @ within @ z)
    free, slack = 1 - ((x @ between) * solver.T).sum(axis=1), x @ within
    known = model.covariance(Estimate(coefficients, np.array([0, unit]))).area[sampled] + unit / summary.size[sampled]
    expected = free @ known + unit * ((slack - x @ between @ solver @ slack) ** 2).sum()
    area = (((y - x @ coefficients) ** 2).sum() - expected) / free.sum()
    return Estimate(coefficients, np.array([max(area, 0), unit]))
