"""What the two frequentist fits share: the jackknife, and the assembly of their results."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.covariates import true_covariates
from bayessae.engines.call import Call
from bayessae.errors import choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Normal, clipped
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.resampling import PointPrediction
from bayessae.numerics.true_covariates import Latent
from bayessae.observations.base import LeftOutCells
from bayessae.results.parts import Adjusting, Checking, Estimation, Shrinkage, through_regression, zero_variance


class Noisy:
    """A statement with known variances, independent areas, and covariates that are read with error."""

    def __init__(self, statement: AreaSpec) -> None:
        self.spec, covariates = statement.for_method(by_likelihood=True), statement.linking.noisy
        assert covariates is not None
        self.scaled, self.covariates = statement.cells, covariates

    def levels(self, coefficients: Array, area_variance: Array, true: Latent) -> TwoLevels:
        """Return θ given the readings, for ``coefficients`` shaped (count, terms)."""
        slopes = self.spec.slopes(coefficients)[0]
        shift, more = self.covariates.alone(slopes, true, self.covariates.readings.values)
        return TwoLevels(coefficients @ self.scaled.x.T + shift, area_variance + more, self.scaled.precision)


@dataclass(frozen=True)
class MeasurementErrorSolution:
    """Scaled estimates, and the true covariates given their readings."""

    coefficients: Array
    area_variance: float
    latent: Latent
    warnings: tuple[str, ...] = ()

    def levels(self, data: Noisy) -> TwoLevels:
        levels = data.levels(self.coefficients[None], np.array(self.area_variance), self.latent)
        return TwoLevels(levels.mean[0], np.maximum(levels.variance[0], 0), levels.precision)

    def prediction(self, data: Noisy) -> PointPrediction:
        parameters = np.append(self.coefficients, self.area_variance)
        return PointPrediction(*self.levels(data).given(data.scaled.y), parameters)


def estimation(
    data: Noisy,
    call: Call,
    title: str,
    solution: MeasurementErrorSolution,
    solve: Callable[[Array], MeasurementErrorSolution],
    mse: str | None,
    replicates: int | None,
    n_jobs: int | None,
) -> Estimation:
    """``solve(kept)`` refits on some areas. The jackknife also gives the parameters' standard errors."""
    scaled = data.scaled
    plan = call.resampling(choose("mse", mse, ("jackknife", None)), replicates, n_jobs, int(scaled.sampled.sum()))
    full, levels = solution.prediction(data), solution.levels(data)
    error, covariance = np.nan * full.estimate, np.nan * np.eye(len(full.parameters))
    if mse:
        error, covariance = resampling.jackknife(full, lambda kept: solve(kept).prediction(data), scaled.sampled, plan)
    coefficient_se = np.sqrt(np.diag(scaled.to_terms @ covariance[:-1, :-1] @ scaled.to_terms.T))
    variance = Normal(scaled.scale**2 * full.parameters[-1:], scaled.scale**2 * np.sqrt(covariance[-1, -1:]))
    total = levels.variance + scaled.variance
    terms = np.log(2 * np.pi * scaled.scale**2 * total) + (scaled.y - levels.mean) ** 2 / total
    left_out = LeftOutCells(*(scaled.seen(part)[None] for part in (scaled.y, levels.mean, total, scaled.variance)))
    return Estimation(
        title=title,
        theta=Normal(scaled.centre + scaled.scale * full.estimate, scaled.scale * np.sqrt(error)),
        shrinkage=Shrinkage(levels.shrinkage),
        parameters=[
            (scaled.terms, Normal(scaled.offset + scaled.to_terms @ solution.coefficients, coefficient_se)),
            (["area_variance"], clipped(variance, 0, np.inf)),
        ],
        adjusting=Adjusting(
            ensemble=(scaled.centre + scaled.scale * full.estimate, scaled.scale**2 * full.known_mse),
            errors=lambda: through_regression(
                levels.shrinkage[:, None] * scaled.x, covariance[:-1, :-1], np.sqrt(error)
            ),
        ),
        checking=Checking(partial(scaled.fitted, levels.mean, total)),
        details=call.describe(mse, plan),
        warnings=[
            *scaled.warnings,
            *solution.warnings,
            *[zero_variance(levels.shrinkage[scaled.sampled])] * (solution.area_variance == 0),
        ],
        log_likelihood=-0.5 * float(np.nansum(terms)),
        tables={
            "covariates": partial(true_covariates, data.spec, solution.coefficients[None], solution.latent, left_out)
        },
    )
