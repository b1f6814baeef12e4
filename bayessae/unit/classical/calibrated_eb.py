"""The empirical best predictor: calibrate the covariates from their surveys, then fit the outcome on them.

Equation numbers are those of Datta, Torabi, Rao and Liu, "Small area estimation with multiple covariates measured with
errors". The predictor is their (6), and the MSE their jackknife, (8) to (11). We depart from the paper in two ways.

- The parameters. In a trial, the moment estimators of its section 3, as printed, gave an MSE some twenty times that of
  its Table 2. Its β₁ comes from a regression that omits the true covariates, and its S is weighted by the surveys'
  sizes while its Σx is not. We regress on the covariates' expectations given their readings, by REML or by `_moments`.
- The true covariates' mean is a regression on the error-free ones, where the paper has a constant μx.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate, NestedRegression
from bayessae.numerics.marginals import Normal, clipped
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import NOT_CONVERGED, Estimation
from bayessae.unit.classical.frequentist import NestedErrorSolution, Report, estimation
from bayessae.unit.inputs.calibration import SWAMPED, Calibration, calibrate
from bayessae.unit.inputs.surveys import UnitsWithSurveys
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout

_LEAST_SINGULAR_VALUE = 1e-7  # beside the largest, for a direction to count towards the leverages: a judgement
_LEAST_SQUARES = 1e-9  # of the scaled residuals within areas, which keeps the unit variance positive


def fit(
    data: UnitsWithSurveys,
    call: Call,
    *,
    mse: str | None = "weighted_jackknife",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit by ``"reml"`` or ``"moment"``. The MSE is the weighted jackknife (10), or the unweighted one (11)."""
    units = data.units
    choose("mse", mse, ("weighted_jackknife", "jackknife", None))
    plan = call.resampling(mse, replicates, n_jobs, int(units.sampled.sum()))
    best = CalibratedPredictor.estimated(data, call.method, np.ones(units.areas, dtype=bool))
    prediction = best.prediction

    def refit(kept: Array) -> PointPrediction:
        return CalibratedPredictor.estimated(data, call.method, kept, best.estimate).prediction

    if mse is None:
        area_mse = None
        covariance = np.full((len(prediction.parameters), len(prediction.parameters)), np.nan)
    else:
        leverage = _leverage(units) if mse == "weighted_jackknife" else None
        if leverage is None:
            mse = "jackknife"
        area_mse, covariance = resampling.jackknife(prediction, refit, units.sampled, plan, leverage)

    # The layout of `CalibratedPredictor.prediction`'s parameters.
    of_coefficients = slice(len(units.terms))
    of_variances = slice(of_coefficients.stop, of_coefficients.stop + 2)
    of_surveys = slice(of_variances.stop, None)
    survey_names = [f"{kind}_variance[{name}]" for kind in ("covariate", "reading") for name in data.readings.names]
    survey_variances = Normal(prediction.parameters[of_surveys], np.sqrt(np.diag(covariance)[of_surveys]))

    solution = best.solution
    model = NestedRegression(
        units.codes, units.areas, units.x, units.y, units.multiplier, lambda _: (solution.area_extra, 0.0)
    )
    v = model.covariance(best.estimate)
    residuals = units.y - units.x @ solution.coefficients - np.asarray(solution.offset)[units.codes]
    mean_precision = v.precision * v.shrinkage  # of each area's mean residual
    true_covariates = best.calibration.latent.given_outcome(
        data.slopes(solution.coefficients), units.layout.mean(residuals), mean_precision
    )
    covariates = partial(covariate_table, units.records.areas, data.readings, true_covariates.of_areas, 1)
    report = Report(
        title=f"empirical best predictor by {'REML' if call.method == 'reml' else 'moments'}",
        mse=area_mse,
        coefficient_covariance=covariance[of_coefficients, of_coefficients],
        variance_covariance=covariance[of_variances, of_variances],
        details=call.describe(mse, plan) | data.details,
        more_parameters=[(survey_names, clipped(survey_variances, 0, np.inf))],
        log_likelihood=v.log_likelihood(residuals),
        tables={"covariates": covariates},
    )
    return estimation(solution, report)


def _leverage(units: Units) -> Array | None:
    """Return the sampled areas' leverages in the regression on their means of x. The weights ν_t of (8) are 1 less.

    The leverages add up to the rank. Where that leaves the weights next to nothing, return None.
    """
    svd = np.linalg.svd(units.layout.x_means[units.sampled], full_matrices=False)
    basis = svd.U[:, _LEAST_SINGULAR_VALUE * svd.S[0] < svd.S]
    leverage = (basis**2).sum(axis=1)
    return leverage if leverage.sum() < len(leverage) - 1 else None


@dataclass(frozen=True)
class CalibratedPredictor:
    """The best predictor (3), at some values of the parameters.

    Attributes:
        calibration: the distribution of each area's true covariates x_i, given their readings.
        estimate: the outcome's parameters β, A and σ².
    """

    data: UnitsWithSurveys
    calibration: Calibration
    estimate: Estimate

    @classmethod
    def estimated(
        cls, data: UnitsWithSurveys, method: str, kept: Array, start: Estimate | None = None
    ) -> "CalibratedPredictor":
        """Estimate the parameters from the areas in the mask ``kept``, by regression calibration.

        Given the readings, the outcome follows a nested error model. Its design has E(x_i) in place of the mean
        reading, and its area variance is A + β₂' cov(x_i) β₂, for the slopes β₂ on the true covariates.
        """
        units = data.units
        calibration = calibrate(data, kept)
        latent = calibration.latent
        rows = units.kept_rows(kept)
        codes = units.codes[rows]
        design_shift = (np.array(latent.mean) - data.readings.values).T @ data.to_slopes  # (areas, terms)

        def extra_variances(coefficients: Array) -> tuple[Array, float]:
            _, area_extra = data.true_covariates_term(coefficients, latent)
            return area_extra, 0.0

        model = NestedRegression(
            codes=codes,
            areas=units.areas,
            x=units.x[rows] + design_shift[codes],
            y=units.y[rows],
            multiplier=np.ones(len(codes)),
            extra=extra_variances,
        )
        if method == "moment":
            return cls(data=data, calibration=calibration, estimate=_moments(model))
        estimate = model.solve(start or _moments(model), restricted=True)
        return cls(data=data, calibration=calibration, estimate=estimate)

    @property
    def solution(self) -> NestedErrorSolution:
        """The predictor (3), with the shrinkage (5). Its g1 is (4), of which the paper's Table 1 is the limit N → ∞.

        The design holds the mean readings X̄_i. So the area's effect takes in β₂'(x_i − X̄_i), and given the readings
        it is N(offset, A + extra).
        """
        units = self.data.units
        coefficients = self.estimate.coefficients
        area_variance, unit_variance = self.estimate.variances
        offset, extra = self.data.true_covariates_term(coefficients, self.calibration.latent)
        shrinkage = unit_variance / (unit_variance + (area_variance + extra) * units.summary.size)
        x_means = units.summary.means[:, :-1]
        y_means = units.summary.means[:, -1]
        effects = shrinkage * offset + (1 - shrinkage) * (y_means - x_means @ coefficients)

        warnings = []
        if not self.estimate.converged:
            warnings.append(NOT_CONVERGED)
        if self.calibration.swamped:
            warnings.append(SWAMPED)
        return NestedErrorSolution(
            data=units,
            coefficients=coefficients,
            variances=self.estimate.variances,
            estimate=units.sampled_y + units.unsampled_x @ coefficients + units.unsampled_share * effects,
            shrinkage=shrinkage,
            offset=offset,
            area_extra=extra,
            warnings=tuple(warnings),
        )

    @property
    def prediction(self) -> PointPrediction:
        """What the jackknife compares: the estimates, g1 with the error of any estimated shares, and the parameters.

        Those are β, A and σ², and then in the user's units each true covariate's variance, and each reading's.
        """
        plain = self.solution.prediction
        to_user_units = self.data.readings.scale**2
        covariate_variances = to_user_units * np.diag(self.calibration.covariance)
        reading_variances = to_user_units * self.calibration.reading_variance
        return replace(
            plain,
            known_mse=plain.known_mse + self.data.share_variance(self.estimate.coefficients),
            parameters=np.concatenate([plain.parameters, covariate_variances, reading_variances]),
        )


def _moments(model: NestedRegression) -> Estimate:
    """Estimate β, A and σ² by moments, from the regression within areas and that of the unweighted area means.

    1. Within areas the sum of squares is |z − Rβ|² + S. That gives σ̂² = S / df, and the part R⁺z of β.
    2. The rest of β lies in the null space N of R. It is fitted by least squares to ȳ − x̄ R⁺z, with the hat matrix H.
    3. That fit's sum of squares has the mean Σ_i (1 − H_ii) (A + extra_i + σ² / n_i) + σ² |(I − H) x̄ R⁺|², whose last
       term is from the error in z. Solve for A, and cut it off at zero.
    """
    summary = OneWayLayout(model.codes, model.x, model.areas).summarise(model.y)
    root, z, within_squares = summary.within_regression
    unit_variance = max(within_squares, _LEAST_SQUARES) / max(summary.within_df, 1)
    root_inverse = np.linalg.pinv(root)

    sampled = summary.size > 0
    x_means = summary.means[sampled, :-1]
    y_means = summary.means[sampled, -1]
    rank, terms = root.shape
    null_space = np.linalg.svd(root).Vh[rank:].T if rank else np.eye(terms)
    between_design = x_means @ null_space
    between_solver = np.linalg.pinv(between_design)
    within_design = x_means @ root_inverse
    coefficients = root_inverse @ z + null_space @ between_solver @ (y_means - within_design @ z)

    residual_share = 1 - (between_design * between_solver.T).sum(axis=1)  # 1 − H_ii
    area_extra = model.covariance(Estimate(coefficients, np.array([0, unit_variance]))).area[sampled]
    known_variance = area_extra + unit_variance / summary.size[sampled]
    unexplained = within_design - between_design @ between_solver @ within_design
    squares_without_effects = residual_share @ known_variance + unit_variance * (unexplained**2).sum()
    between_squares = ((y_means - x_means @ coefficients) ** 2).sum()
    area_variance = (between_squares - squares_without_effects) / residual_share.sum()
    return Estimate(coefficients, np.array([max(area_variance, 0), unit_variance]))
