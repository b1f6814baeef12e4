"""The N2 predictor of Gershunskaya and Lahiri (2018): unit errors from two normals with mean zero, fitted by EM."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayessae.engines.call import Call
from bayessae.errors import choose, positive_number
from bayessae.numerics import huber, resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Covariance, bounded_step
from bayessae.numerics.marginals import Normal
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import UNSETTLED, Estimation
from bayessae.results.shared_errors import with_shared_bias
from bayessae.unit.checks import UnitResiduals
from bayessae.unit.classical import linear
from bayessae.unit.classical.frequentist import NestedErrorSolution, Report, estimation
from bayessae.unit.inputs.units import Units

_LEAST_RATIO = 4.0  # Two components of like variance cannot be told apart, and EM would never settle.


def fit(
    data: Units,
    call: Call,
    *,
    mse: str | None = "analytic",
    bias_correction: float | None = 5.0,
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    plan = call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, data.areas)
    correction = None if bias_correction is None else positive_number("bias_correction", bias_correction)
    n2, error = N2(data, data.y, correction), None
    if mse == "bootstrap":
        error = resampling.bootstrap(n2.solution.prediction, n2.replicate, plan)
    elif mse is not None:
        error = n2.mse()
    mixture = Normal(np.array([n2.share, n2.ratio]), np.full(2, np.nan))
    report = Report(
        title="N2 mixture predictor by EM" + ("" if correction is None else ", bias-corrected"),
        mse=error,
        coefficient_covariance=n2.covariance,
        variance_covariance=2 * np.linalg.inv(n2.v.information),
        details=call.describe(mse, plan),
        more_parameters=[(["unit_outlier_share", "unit_outlier_ratio"], mixture)],
        residuals=n2.scores,
        unit_variances=n2.solution.variances[1] * data.multiplier * (1 + n2.outlying * (n2.ratio - 1)),
        tables={"units": lambda: UnitResiduals(data, n2.scores).table(outlier_probability=n2.outlying)},
    )
    return with_shared_bias(estimation(n2.solution, report), data.scale * data.rest * np.sqrt(n2.squared_bias))


class N2:
    """The E-step allows for the area effects' uncertainty. Half an outlier is added, to keep the share off zero."""

    def __init__(self, data: Units, y: Array, correction: float | None) -> None:
        self.data, self.y, self.correction = data, y, correction
        area, unit = data.layout.summarise(y).variances(restricted=False)
        share, ratio, outlying, previous = 0.05, 10.0, np.zeros(len(y)), np.full(len(y), np.inf)
        for _ in range(3000):
            multiplier = data.multiplier / (1 - outlying + outlying / ratio)
            v = Covariance(data.codes, np.full(data.areas, area), unit * multiplier, multiplier)
            solved = v.solve(data.x).T
            self.covariance = np.linalg.inv(solved @ data.x)
            coefficients = self.covariance @ (solved @ y)
            effects = v.effects(residuals := y - data.x @ coefficients)
            errors = residuals - effects[data.codes]
            if converged := np.abs(errors - previous).max() < 1e-7 * np.sqrt(unit):
                break
            squares, previous = (errors**2 + v.g1[data.codes]) / data.multiplier, errors
            outlying = special.expit(special.logit(share) + (squares / unit * (1 - 1 / ratio) - np.log(ratio)) / 2)
            share = min((outlying.sum() + 0.5) / (len(y) + 1), 0.5)
            ratio = max(np.average(squares, weights=outlying) / unit, _LEAST_RATIO)
            score = v.quadratics(v.solve(residuals)) - v.traces
            area += 0.7 * bounded_step(np.array([area, unit]), score, v.information, 1)[0]
            unit = max(float(np.mean(squares * (1 - outlying + outlying / ratio))), 1e-10)
        self.v, self.share, self.ratio, self.outlying, self.errors = v, share, ratio, outlying, errors
        self.influence = np.zeros(len(y))
        if correction is not None:
            bound = min(correction, 1e100) * huber.median_deviation(errors)
            self.influence = np.clip(errors, -bound, bound)
        estimate = data.sampled_part(y) + data.rest_x @ coefficients + data.rest * (effects + self.influence.mean())
        variances, doubts = np.array([area * (area > 1e-6 * unit), unit]), (UNSETTLED,) * (not converged)
        extra = unit * share * (ratio - 1) * data.multiplier
        self.solution = NestedErrorSolution(
            data, coefficients, variances, estimate, v.shrinkage, unit_extra=extra, warnings=doubts
        )

    @property
    def squared_bias(self) -> float:
        """What the correction leaves of the errors' mean, and its own noise. All areas share both."""
        return float(np.mean(self.errors - self.influence) ** 2 + np.var(self.influence) / len(self.y))

    def mse(self) -> Array:
        """Return Prasad and Rao's MSE at the final weights, with the outliers' share of the unsampled units."""
        data, v = self.data, self.v
        contrast = linear.contrast(data, v.g1[data.codes] * v.weight)
        unsampled = data.noise * self.solution.variances[1] * (1 + self.share * (self.ratio - 1))
        return (
            data.rest**2 * (v.g1 + 2 * linear.variance_term(v) + self.squared_bias)
            + linear.forms(contrast, self.covariance)
            + unsampled
        )

    def replicate(self, rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        data, (area, unit) = self.data, self.solution.variances
        wide, mean = rng.random(len(self.y)) < self.share, unit * (1 + self.share * (self.ratio - 1))
        extra = (unit * np.where(wide, self.ratio, 1) - mean) * data.multiplier
        y, truth = replace(self.solution, variances=np.array([area, mean]), unit_extra=extra).simulate(rng)
        return N2(data, y, self.correction).solution.prediction, truth

    def scores(self) -> tuple[Array, Array]:
        """Return the regression's values, and the errors as normal scores under the mixture."""
        data, unit = self.data, self.solution.variances[1] * self.data.multiplier
        z = -np.abs(self.errors) / np.sqrt(np.maximum(unit - self.v.g1[data.codes], 0.1 * unit))
        tail = (1 - self.share) * special.ndtr(z) + self.share * special.ndtr(z / np.sqrt(self.ratio))
        return data.x @ self.solution.coefficients, -np.sign(self.errors) * special.ndtri(np.maximum(tail, 1e-300))
