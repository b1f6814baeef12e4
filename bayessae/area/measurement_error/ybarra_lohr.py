"""The moment estimators and predictor of Ybarra and Lohr (2008), which assume nothing of the true covariates."""

from functools import partial

import numpy as np
from scipy import linalg

from bayessae.area.measurement_error.frequentist import MeasurementErrorSolution, Noisy, estimation
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.call import Call
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Estimation

_SWAMPED = (
    "The covariates' errors are about as large as their whole spread, so their coefficients are poorly determined and "
    "were only partly corrected. Check covariate_variance, or try fit('hb')."
)
_UNSETTLED = "The moment equations did not converge. Try fit('hb')."


def fit(
    statement: AreaSpec,
    call: Call,
    *,
    mse: str | None = "jackknife",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    data = Noisy(statement)
    solution, title = solve(data, data.scaled.sampled), "Ybarra-Lohr predictor, by moments"
    return estimation(data, call, title, solution, partial(solve, data), mse, replicates, n_jobs)


def solve(data: Noisy, kept: Array) -> MeasurementErrorSolution:
    """Iterate Σ w (x x' − C) β = Σ w x y and A = Σ [(y − x'β)² − D − β'Cβ] / (m − p), with w = 1 / (A + D + β'Cβ).

    The correction C is scaled down where it would leave less than 1/m of the cross-product in some direction.
    """
    regression, to_slopes = data.scaled.without(kept), data.spec.to_slopes[0]
    x, y, errors = regression.x, regression.y, data.covariates.errors[:, kept & data.scaled.sampled]
    areas, terms = x.shape
    total, settled = np.ones(areas), False
    for step in range(1000):
        cross, correction = x.T / total @ x, to_slopes.T * (errors @ (1 / total)) @ to_slopes
        excess = linalg.eigvalsh(correction, cross)[-1] / (1 - 1 / areas)
        coefficients = np.linalg.solve(cross - correction / max(1, excess), x.T @ (y / total))
        noise = regression.sampling_variance + (to_slopes @ coefficients) ** 2 @ errors
        area_variance = max(0.0, float(((y - x @ coefficients) ** 2 - noise).sum()) / (areas - terms))
        change = area_variance + noise - total
        if settled := np.abs(change / total).max() < 1e-12:
            break
        total = total + change * (1 if step < 30 else 0.3)  # Damping ends an oscillation.
    latent = data.covariates.functional(data.covariates.readings.values, data.covariates.errors)
    return MeasurementErrorSolution(
        coefficients, area_variance, latent, (_UNSETTLED,) * (not settled) + (_SWAMPED,) * bool(excess > 1)
    )
