"""Maximum likelihood for the structural model, from the direct estimates and the readings together."""

import numpy as np

from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.area.measurement_error.frequentist import MeasurementErrorSolution, Noisy, estimation
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.call import Call
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import Optimum, ascend
from bayessae.results.parts import Estimation

_UNSETTLED = "The likelihood's maximum was not found. Try fit('hb')."


def fit(
    statement: AreaSpec,
    call: Call,
    *,
    mse: str | None = "jackknife",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    data = Noisy(statement)
    if not data.covariates.structural:
        raise InputError(
            "Method 'ml' needs kind='structural': with an unknown covariate per area, maximum likelihood is not "
            "consistent. Use fit('moment')."
        )
    likelihood = _Likelihood(data)
    peak = likelihood.maximise(np.ones(len(data.scaled.y), dtype=bool), likelihood.start())

    def refit(kept: Array) -> MeasurementErrorSolution:
        data.scaled.without(kept)
        return likelihood.solution(likelihood.maximise(kept, peak.point))

    title = "empirical best predictor by maximum likelihood, structural error"
    return estimation(data, call, title, likelihood.solution(peak), refit, mse, replicates, n_jobs)


class _Likelihood:
    """A point holds the coefficients, A, and the parameters of the true covariates."""

    def __init__(self, data: Noisy) -> None:
        self.data, self.terms = data, data.scaled.x.shape[1]

    def start(self) -> Array:
        """Start from the fit that ignores the errors."""
        regression = self.data.scaled.regression
        value = ESTIMATORS["ml"].solve(regression)
        return np.array([*regression.at(value).coefficients[0], value, *self.data.covariates.bounds[0]])

    def maximise(self, kept: Array, start: Array) -> Optimum:
        data, y = self.data, np.nan_to_num(self.data.scaled.y)

        def mean_log_likelihood(points: Array) -> Array:
            true, terms = data.covariates.at(points[:, self.terms + 1 :])
            levels = data.levels(points[:, : self.terms], points[:, self.terms, None], true)
            terms += levels.shrinkage * levels.precision * (y - levels.mean) ** 2 - np.log(levels.shrinkage)
            return -0.5 * terms @ kept / kept.sum()

        return ascend(mean_log_likelihood, start, np.array([*[-np.inf] * self.terms, 0, *data.covariates.bounds[1]]))

    def solution(self, peak: Optimum) -> MeasurementErrorSolution:
        (coefficients, variance, rest), covariates = (
            np.split(peak.point, [self.terms, self.terms + 1]),
            self.data.covariates,
        )
        doubts = (*[_UNSETTLED] * (not peak.converged), *covariates.swamped(rest))
        return MeasurementErrorSolution(coefficients, variance.item(), covariates.at(rest[None])[0], doubts)
