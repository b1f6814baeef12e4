"""Maximum likelihood for the structural model, from the direct estimates and the readings together."""

import numpy as np

from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.area.measurement_error.data import Noisy
from bayessae.area.measurement_error.frequentist import Solution, estimation
from bayessae.errors import InputError
from bayessae.model import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import Peak, ascend
from bayessae.numerics.true_covariates import Latent
from bayessae.results.parts import Estimation

_LEAST_SD = 0.01  # of a true covariate, beside that of its readings
_UNSETTLED = "The likelihood's maximum was not found. Try fit('hb')."
_SWAMPED = (
    "The covariates' errors explain their whole spread, so their coefficients are not determined. Check "
    "covariate_variance, or try fit('hb')."
)


def fit(
    data: Noisy, call: Call, *, mse: str | None = "jackknife", replicates: int | None = None, n_jobs: int | None = None
) -> Estimation:
    if not data.structural:
        raise InputError(
            "Method 'ml' needs kind='structural': with an unknown covariate per area, maximum likelihood is not "
            "consistent. Use fit('moment')."
        )
    likelihood = _Likelihood(data)
    peak = likelihood.maximise(np.ones(len(data.scaled.y), dtype=bool), likelihood.start())

    def refit(kept: Array) -> Solution:
        data.scaled.without(kept)
        return likelihood.solution(likelihood.maximise(kept, peak.point))

    title = "empirical best predictor by maximum likelihood, structural error"
    return estimation(data, call, title, likelihood.solution(peak), refit, mse, replicates, n_jobs)


class _Likelihood:
    """A point holds the coefficients, A, the covariates' coefficients, and the rows of their covariance's factor."""

    def __init__(self, data: Noisy) -> None:
        self.data = data
        self.terms, (self.count, _), self.width = (
            data.scaled.x.shape[1],
            data.errors.shape,
            data.readings.basis.shape[1],
        )
        self.diagonal = np.equal(*np.tril_indices(self.count))
        self.lower = np.full(self.terms + 1 + self.count * self.width, -np.inf)
        self.lower[self.terms] = 0
        self.lower = np.append(self.lower, np.where(self.diagonal, _LEAST_SD, -np.inf))

    def start(self) -> Array:
        """Start from the fit that ignores the errors."""
        regression = self.data.scaled.regression
        value = ESTIMATORS["ml"].solve(regression)
        naive = [*regression.at(value).coefficients[0], value]
        return np.concatenate([naive, np.zeros(self.count * self.width), 0.9 * self.diagonal])

    def _read(self, points: Array) -> tuple[Latent, list[Array], list[Array]]:
        readings, rest = self.data.readings, points[:, self.terms + 1 :]
        means = [rest[:, k * self.width : (k + 1) * self.width] @ readings.basis.T for k in range(self.count)]
        entries = iter(rest[:, self.count * self.width :].T[..., None])
        prior = Latent.from_factor(means, [[next(entries) for _ in range(k + 1)] for k in range(self.count)])
        return prior.read(list(readings.values), list(self.data.errors), list(readings.seen))

    def maximise(self, kept: Array, start: Array) -> Peak:
        data, y = self.data, np.nan_to_num(self.data.scaled.y)

        def mean_log_likelihood(points: Array) -> Array:
            latent, means, variances = self._read(points)
            levels = data.levels(points[:, : self.terms], points[:, self.terms, None], latent, slice(None))
            terms = levels.shrinkage * levels.precision * (y - levels.mean) ** 2 - np.log(levels.shrinkage)
            for reading, mean, variance in zip(data.readings.values, means, variances, strict=True):
                terms = terms + (reading - mean) ** 2 / variance + np.log(variance)
            return -0.5 * terms @ kept / kept.sum()

        return ascend(mean_log_likelihood, start, self.lower)

    def solution(self, peak: Peak) -> Solution:
        point = peak.point
        swamped = bool((point <= self.lower)[self.terms + 1 :].any() or (np.median(self.data.errors, axis=1) > 1).any())
        doubts = (_UNSETTLED,) * (not peak.converged) + (_SWAMPED,) * swamped
        return Solution(point[: self.terms], float(point[self.terms]), self._read(point[None])[0], doubts)
