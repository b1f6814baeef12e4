"""The moment estimators and predictor of Ybarra and Lohr (2008), which assume nothing of the true covariates."""

from functools import partial

import numpy as np
from scipy import linalg

from bayessae.area.measurement_error.frequentist import MeasurementErrorSolution, NoisyCovariateModel, estimation
from bayessae.effects.noisy_covariates import refuse_unread
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.call import Call
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Estimation

# The iteration's settings are all judgements.
_MOST_ITERATIONS = 1000
_TOLERANCE = 1e-12  # of the relative change in any area's total variance
_UNDAMPED_ITERATIONS = 30
_DAMPING = 0.3  # the share of each later step that is taken, which ends an oscillation

_SWAMPED = (
    "The covariates' errors are about as large as their whole spread, so their coefficients are poorly determined and "
    "were only partly corrected. Check covariate_variance, or try fit('hb')."
)


def fit(
    spec: AreaSpec,
    call: Call,
    *,
    mse: str | None = "jackknife",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit θ̂ = (1 − B) y + B X'β̂, with B = (D − β̂'c) / (Â + β̂'Cβ̂ + D − 2 β̂'c). The paper has c = 0."""
    model = NoisyCovariateModel(spec)
    readings = model.covariates.readings
    refuse_unread(spec.linking.layout.table, readings.names, readings.seen, "method 'moment'")
    solution = solve(model, model.cells.sampled)
    title = "Ybarra-Lohr predictor, by moments"
    return estimation(model, call, title, solution, partial(solve, model), mse, replicates, n_jobs)


def solve(model: NoisyCovariateModel, kept: Array) -> MeasurementErrorSolution:
    """Estimate β and A from the sampled areas among those ``kept``.

    From equal weights w, iterate

        Σ w (X X' − C) β = Σ w (X y − c),
        A = max(0, Σ [(y − X'β)² − D − β'Cβ + 2 β'c] / (m − p)),
        w = 1 / (A + D + β'Cβ − 2 β'c).

    Both corrections are scaled down where Σ w C would leave less than 1 / m of Σ w X X' in some direction.
    """
    covariates = model.covariates
    regression = model.cells.regression_on(kept)
    x = regression.x  # the readings X, (m, p)
    y = regression.y
    areas, terms = x.shape
    to_slopes = model.spec.to_slopes[0]  # takes β to the slopes on the noisy covariates, (covariates, p)
    used = kept & model.cells.sampled
    error_covariance = covariates.error_covariance[..., used]  # C, (covariates, covariates, m)
    outcome_covariance = np.zeros((covariates.count, areas))  # c
    if covariates.shares_sampling_error:
        outcome_covariance = covariates.outcome_covariance[:, used]

    total_variance = np.ones(areas)  # 1 / w
    for iteration in range(_MOST_ITERATIONS):
        cross_product = x.T / total_variance @ x
        correction = to_slopes.T @ (error_covariance @ (1 / total_variance)) @ to_slopes
        outcome_correction = to_slopes.T @ (outcome_covariance @ (1 / total_variance))
        largest_share = linalg.eigvalsh(correction, cross_product)[-1]  # of the cross-product, over all directions
        excess = largest_share / (1 - 1 / areas)
        with_outcome = x.T @ (y / total_variance) - outcome_correction / max(1, excess)
        coefficients = np.linalg.solve(cross_product - correction / max(1, excess), with_outcome)

        slopes = to_slopes @ coefficients
        noise = regression.sampling_variance + slopes @ (slopes @ error_covariance - 2 * outcome_covariance)
        residuals = y - x @ coefficients
        area_variance = max(0.0, float((residuals**2 - noise).sum()) / (areas - terms))

        change = area_variance + noise - total_variance
        relative_change = np.abs(change / total_variance).max()
        converged = relative_change < _TOLERANCE
        if converged:
            break
        damping = 1 if iteration < _UNDAMPED_ITERATIONS else _DAMPING
        total_variance = total_variance + change * damping

    warnings = []
    if not converged:
        warnings.append(
            f"The moment equations did not converge: after {_MOST_ITERATIONS:,} iterations, the relative change in the "
            f"weights is {relative_change:.2g}, and the limit is {_TOLERANCE:g}. Try fit('hb')."
        )
    if excess > 1:
        warnings.append(_SWAMPED)
    return MeasurementErrorSolution(
        coefficients=coefficients,
        area_variance=area_variance,
        latent=covariates.functional(covariates.numbers),
        warnings=tuple(warnings),
    )
