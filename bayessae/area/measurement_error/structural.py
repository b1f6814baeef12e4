"""Maximum likelihood for the structural model, from the direct estimates and the readings together."""

from typing import NamedTuple

import numpy as np

from bayessae.area.fay_herriot.variance import ESTIMATORS
from bayessae.area.measurement_error.frequentist import MeasurementErrorSolution, NoisyCovariateModel, estimation
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.call import Call
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import Optimum, bounded_maximum
from bayessae.results.parts import Estimation

_NOT_CONVERGED = "The search for the likelihood's maximum did not converge. Try fit('hb')."


def fit(
    spec: AreaSpec,
    call: Call,
    *,
    mse: str | None = "jackknife",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit the empirical best predictor E[θ | y, X], at the maximum likelihood estimates."""
    model = NoisyCovariateModel(spec)
    if not model.covariates.structural:
        raise InputError(
            "Method 'ml' needs kind='structural': with an unknown covariate per area, maximum likelihood is not "
            "consistent. Use fit('moment')."
        )
    likelihood = _StructuralLikelihood(model)
    every_area = np.ones(len(model.cells.y), dtype=bool)
    maximum = likelihood.maximise(every_area, likelihood.start())

    def refit(kept: Array) -> MeasurementErrorSolution:
        model.cells.regression_on(kept)  # This refuses a design that the kept areas cannot determine.
        return likelihood.solution(likelihood.maximise(kept, maximum.point))

    title = "empirical best predictor by maximum likelihood, structural error"
    return estimation(model, call, title, likelihood.solution(maximum), refit, mse, replicates, n_jobs)


class _StructuralParameters(NamedTuple):
    """The parts of a point of the search, in their order along its last axis."""

    coefficients: Array  # β, (..., terms)
    area_variance: Array  # A, (..., 1)
    covariates: Array  # the parameters of the true covariates' distribution, laid out as their `bounds` are


class _StructuralLikelihood:
    """The likelihood Π p(X_i) p(y_i | X_i). An area without a sample has the first factor alone."""

    def __init__(self, model: NoisyCovariateModel) -> None:
        self.model = model
        self.terms = model.cells.x.shape[1]

    def _parts(self, points: Array) -> _StructuralParameters:
        return _StructuralParameters(
            coefficients=points[..., : self.terms],
            area_variance=points[..., self.terms, None],
            covariates=points[..., self.terms + 1 :],
        )

    def start(self) -> Array:
        """Return a point with the ML estimates of β and A that ignore the errors."""
        regression = self.model.cells.regression
        area_variance = ESTIMATORS["ml"].solve(regression)
        covariates_start, _ = self.model.covariates.bounds
        return np.array([*regression.at(area_variance).coefficients[0], area_variance, *covariates_start])

    def maximise(self, kept: Array, start: Array) -> Optimum:
        """Maximise the likelihood of the areas ``kept``, with A ≥ 0."""
        model = self.model
        y = np.nan_to_num(model.cells.y)

        def mean_log_likelihood(points: Array) -> Array:
            """Return it per kept area and less a constant, for ``points`` shaped (cases, parameters).

            With y | X ~ N(μ, T), −2 log p(y | X) is (y − μ)² / T + log(T / D), less a constant. That is zero without a
            sample.
            """
            parts = self._parts(points)
            latent, deviance = model.covariates.at(parts.covariates)  # −2 log p(X), (cases, areas)
            levels = model.levels(parts.coefficients, parts.area_variance, latent)
            residuals = y - levels.mean - levels.error.mean
            inflation = levels.inflation  # T / D
            deviance += levels.precision * residuals**2 / inflation + np.log(inflation)
            return -0.5 * deviance @ kept / kept.sum()

        _, covariates_floor = model.covariates.bounds
        floor = np.concatenate([np.full(self.terms, -np.inf), [0], covariates_floor])
        return bounded_maximum(mean_log_likelihood, start, floor)

    def solution(self, maximum: Optimum) -> MeasurementErrorSolution:
        """Return the estimates at a ``maximum``, with any warnings about it."""
        parts = self._parts(maximum.point)
        latent, _ = self.model.covariates.at(parts.covariates[None])
        warnings = [] if maximum.converged else [_NOT_CONVERGED]
        warnings += self.model.covariates.spread_warnings(parts.covariates)
        return MeasurementErrorSolution(
            coefficients=parts.coefficients,
            area_variance=parts.area_variance.item(),
            latent=latent,
            warnings=tuple(warnings),
        )
