"""The moment estimators and predictor of Ybarra and Lohr (2008), which assume nothing of the true covariates."""

from functools import partial

import numpy as np
from scipy import linalg

from bayessae.area.measurement_error.frequentist import MeasurementErrorSolution, NoisyCovariateModel, estimation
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
    """Fit θ̂ = (1 − B) y + B X'β̂, with B = D / (Â + β̂'Cβ̂ + D)."""
    model = NoisyCovariateModel(spec)
    solution = solve(model, model.cells.sampled)
    title = "Ybarra-Lohr predictor, by moments"
    return estimation(model, call, title, solution, partial(solve, model), mse, replicates, n_jobs)


def solve(model: NoisyCovariateModel, kept: Array) -> MeasurementErrorSolution:
    """Estimate β and A from the sampled areas among those ``kept``.

    From equal weights w, iterate

        Σ w (X X' − C) β = Σ w X y,
        A = max(0, Σ [(y − X'β)² − D − β'Cβ] / (m − p)),
        w = 1 / (A + D + β'Cβ).

    The correction Σ w C is scaled down where it would leave less than 1 / m of Σ w X X' in some direction.
    """
    covariates = model.covariates
    regression = model.cells.regression_on(kept)
    x = regression.x  # the readings X, (m, p)
    y = regression.y
    areas, terms = x.shape
    to_slopes = model.spec.to_slopes[0]  # takes β to the slopes on the noisy covariates, (covariates, p)
    error_variance = covariates.errors[:, kept & model.cells.sampled]  # the diagonals of C, (covariates, m)

    total_variance = np.ones(areas)  # 1 / w
    for iteration in range(_MOST_ITERATIONS):
        cross_product = x.T / total_variance @ x
        correction = to_slopes.T * (error_variance @ (1 / total_variance)) @ to_slopes
        largest_share = linalg.eigvalsh(correction, cross_product)[-1]  # of the cross-product, over all directions
        excess = largest_share / (1 - 1 / areas)
        coefficients = np.linalg.solve(cross_product - correction / max(1, excess), x.T @ (y / total_variance))

        noise = regression.sampling_variance + (to_slopes @ coefficients) ** 2 @ error_variance  # D + β'Cβ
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
        latent=covariates.functional(covariates.readings.values, covariates.errors),
        warnings=tuple(warnings),
    )
