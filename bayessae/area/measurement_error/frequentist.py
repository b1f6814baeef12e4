"""What the two frequentist fits share: the predictor, the jackknife, and the assembly of their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.covariates import true_covariates
from bayessae.engines.call import Call
from bayessae.errors import choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, Normal, clipped
from bayessae.numerics.normal_shrinkage import CorrelatedLevels, ErrorGivenReadings
from bayessae.numerics.resampling import PointPrediction
from bayessae.numerics.true_covariates import Latent
from bayessae.observations.base import LeftOutCells
from bayessae.observations.scaled import Scaled
from bayessae.results.parts import (
    Adjusting,
    Checking,
    Estimation,
    Shrinkage,
    error_root_from_coefficients,
    error_root_of,
    zero_variance_warning,
)


class NoisyCovariateModel:
    """A model with known sampling variances, independent areas, and covariates that are read with error."""

    def __init__(self, spec: AreaSpec) -> None:
        covariates = spec.linking.noisy
        assert covariates is not None
        self.spec = spec.for_method(by_likelihood=True)
        self.cells = spec.cells  # Their design holds the readings X.
        self.covariates = covariates

    def levels(self, coefficients: Array, area_variance: Array, latent: Latent) -> CorrelatedLevels:
        """Return θ given the readings X but not y, which is N(β'E[x | X], A + β'var(x | X) β), shaped (cases, areas).

        ``coefficients`` is shaped (cases, terms), and ``latent`` is the distribution of x given X. The functional model
        takes that to be N(X, C), which gives Ybarra and Lohr's shrinkage, (D − β'c) / (A + β'Cβ + D − 2 β'c).
        """
        slopes = self.spec.slopes(coefficients)[0]
        shift, added_variance = self.covariates.added_moments(slopes, latent, self.covariates.readings.values)
        error = self.covariates.sampling_error(slopes, latent, self.covariates.numbers)
        return CorrelatedLevels(
            mean=coefficients @ self.cells.x.T + shift,
            variance=area_variance + added_variance,
            precision=self.cells.precision,
            error=error or ErrorGivenReadings(),
        )


@dataclass(frozen=True)
class MeasurementErrorSolution:
    """The estimated parameters, scaled."""

    coefficients: Array  # β, (terms,)
    area_variance: float  # A
    latent: Latent  # the true covariates given their readings
    warnings: tuple[str, ...] = ()

    def levels(self, model: NoisyCovariateModel) -> CorrelatedLevels:
        """Return θ given the readings, at these estimates, shaped (areas,)."""
        levels = model.levels(self.coefficients[None], np.array(self.area_variance), self.latent)
        error = ErrorGivenReadings(*map(np.ravel, levels.error))
        return CorrelatedLevels(levels.mean[0], np.maximum(levels.variance[0], 0), levels.precision, error)

    def prediction(self, model: NoisyCovariateModel) -> PointPrediction:
        """Return the mean and variance of θ given the readings and y. The parameters are β, and then A."""
        estimate, variance = self.levels(model).given(model.cells.y)
        parameters = np.append(self.coefficients, self.area_variance)
        return PointPrediction(estimate=estimate, known_mse=variance, parameters=parameters)


def estimation(
    model: NoisyCovariateModel,
    call: Call,
    title: str,
    solution: MeasurementErrorSolution,
    refit: Callable[[Array], MeasurementErrorSolution],
    mse: str | None,
    replicates: int | None,
    n_jobs: int | None,
) -> Estimation:
    """Report a ``solution`` in the user's units, with the jackknife's MSE and standard errors of the parameters.

    ``refit(kept)`` estimates the parameters from some of the areas.
    """
    cells = model.cells
    choose("mse", mse, ("jackknife", None))
    # Where the error of Γ̂ counts, so does every area that informs it, with a sample or without.
    shares_regression_error = call.method == "ml" and model.covariates.regression_error_matters
    informative = cells.sampled | (shares_regression_error & model.covariates.readings.seen.any(axis=0))
    plan = call.resampling(mse, replicates, n_jobs, int(informative.sum()))
    deviations: list[Array] = []
    prediction = solution.prediction(model)
    if mse is None:
        scaled_mse = np.full(len(prediction.estimate), np.nan)
        covariance = np.full((len(prediction.parameters), len(prediction.parameters)), np.nan)
    else:
        scaled_mse, covariance = resampling.jackknife(
            prediction,
            lambda kept: refit(kept).prediction(model),
            informative,
            plan,
            on_deviation=deviations.append if shares_regression_error else None,
        )
    scaled_se = np.sqrt(scaled_mse)
    coefficient_covariance = covariance[:-1, :-1]
    estimate = cells.centre + cells.scale * prediction.estimate

    # Given the readings, y is normal with this mean and variance. That gives the checks and the likelihood.
    levels = solution.levels(model)
    mean = levels.mean + levels.error.mean
    total_variance = levels.variance + levels.error.added_total + cells.variance
    deviance = np.log(2 * np.pi * cells.scale**2 * total_variance) + (cells.y - mean) ** 2 / total_variance
    left_out = LeftOutCells(
        y=cells.of_sampled(cells.y)[None],
        mean=cells.of_sampled(mean)[None],
        total=cells.of_sampled(total_variance)[None],
        noise=cells.of_sampled(cells.variance)[None],
    )

    warnings = [*cells.warnings, *solution.warnings]
    if solution.area_variance == 0:
        warnings.append(zero_variance_warning(levels.shrinkage[cells.sampled]))

    def shared_errors() -> Array:
        """The areas' errors are correlated through β̂, in which the predictor has about the gradient B X.

        Where they are also correlated through Γ̂, the jackknife's deviations hold both.
        """
        if deviations:
            return error_root_of(np.array(deviations), scaled_se)
        return error_root_from_coefficients(levels.shrinkage[:, None] * cells.x, coefficient_covariance, scaled_se)

    covariates_table = partial(true_covariates, model.spec, solution.coefficients[None], solution.latent, left_out)
    return Estimation(
        title=title,
        theta=Normal(estimate, cells.scale * scaled_se),
        shrinkage=Shrinkage(levels.shrinkage),
        parameters=_parameters(cells, solution, covariance),
        adjusting=Adjusting(ensemble=(estimate, cells.scale**2 * prediction.known_mse), error_root=shared_errors),
        checking=Checking(partial(cells.fitted, mean, total_variance)),
        details=call.describe(mse, plan),
        warnings=warnings,
        log_likelihood=-0.5 * float(np.nansum(deviance)),
        tables={"covariates": covariates_table},
    )


def _parameters(
    cells: Scaled, solution: MeasurementErrorSolution, covariance: Array
) -> list[tuple[Sequence[str], Marginals]]:
    """Return β̂ and Â with Wald intervals, in the user's units. Their scaled ``covariance`` has Â last."""
    coefficient_se = np.sqrt(np.diag(cells.to_terms @ covariance[:-1, :-1] @ cells.to_terms.T))
    coefficients = Normal(cells.offset + cells.to_terms @ solution.coefficients, coefficient_se)
    area_variance = Normal(
        cells.scale**2 * np.array([solution.area_variance]), cells.scale**2 * np.sqrt(covariance[-1, -1:])
    )
    return [(cells.terms, coefficients), (["area_variance"], clipped(area_variance, 0, np.inf))]
