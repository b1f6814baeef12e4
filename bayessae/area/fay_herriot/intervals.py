"""Second-order intervals for the areas, and the interval for the area variance."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.variance import ESTIMATORS, search_grid
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.gls import AreaRegression
from bayessae.numerics.marginals import Normal, tails
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.resampling import Resampling
from bayessae.numerics.variance_search import likelihood_interval
from bayessae.observations.scaled import Scaled

type Bounds = Callable[[float], tuple[Array, Array]]

# The grid in log A of Yoshimori and Lahiri's intervals. All three are judgements.
_GRID_STEP = 0.05
_GRID_BELOW = 100  # It starts at min D / m, divided by this.
_GRID_ABOVE = 1e4  # It ends at this times the end of the search for the unadjusted maximum.


def bootstrap_bounds(blup: FayHerriotBlup, plan: Resampling) -> Bounds:
    """Return intervals θ̂ + s q, calibrated by the parametric bootstrap (after Chatterjee, Lahiri and Li, 2008).

    Each area's q are the quantiles of (θ* − θ̂*) / s* over the replicates. Here s is the root of g1 + g2 + g3, since g1
    alone is zero whenever Â is.
    """

    def pivot(rng: np.random.Generator) -> Array:
        refit, theta = blup.simulate(rng)
        return (theta - refit.estimate) / _pivot_scale(refit)

    pivots = np.array(list(plan.simulate(pivot)))  # (replicates, areas)

    def bounds(level: float) -> tuple[Array, Array]:
        quantiles = np.quantile(pivots, tails(level), axis=0, method="weibull")
        lower, upper = blup.estimate + _pivot_scale(blup) * quantiles
        return lower, upper

    return bounds


def _pivot_scale(blup: FayHerriotBlup) -> Array:
    """Return √(g1 + g2 + g3), where g2 + g3 = B² [var(x'β̂) + B var(Â) / D]."""
    from_variance = blup.shrinkage * blup.cells.precision * blup.accuracy.variance
    return np.sqrt(blup.g1 + blup.shrinkage**2 * (blup.synthetic_variance + from_variance))


def yoshimori_lahiri_bounds(blup: FayHerriotBlup, level: float) -> tuple[Array, Array]:
    """Return θ̂(A_i) ± z √g1(A_i), where A_i maximises h_i(A) L(A) (Yoshimori and Lahiri, 2014).

    L is the restricted likelihood, and the factor cancels the coverage error of order 1 / m. It has

        d log h_i / dA = 2 / (A + D_i) + (1 + z²) B_i / (4 A) + tr(V⁻²) var(x_i'β̂) / 2.

    With m areas and p terms, a sampled area's objective rises without bound if m (1 − leverage) < p + 4. It then gets
    the limit, which is the direct interval. An unsampled area without a maximum gets the normal interval. The bounds
    are on the scaled data, and each is shaped (areas,).
    """
    cells = blup.cells
    regression = blup.regression
    z = special.ndtri(0.5 + level / 2)
    log_grid = _log_variance_grid(regression)
    grid = np.exp(log_grid)
    gls = regression.at(grid)
    coefficients_at = interpolate.CubicSpline(log_grid, gls.coefficients)

    # Gradients are in log A, so each is A times that in A. These two parts, (grid,), are the same for all areas.
    score = grid * regression.score(grid, restricted=True)
    half_trace = np.array([value * ((value + regression.sampling_variance) ** -2.0).sum() / 2 for value in grid])

    lower, upper = Normal(blup.estimate, np.sqrt(blup.mse())).interval(level)
    for rows in blocks(len(cells.y), len(grid)):
        x = cells.x[rows]
        precision = cells.precision[rows]
        shrinkage = 1 / (1 + grid[:, None] * precision)  # (grid, rows)
        gradient = (
            score[:, None]
            + 2 * (1 - shrinkage)
            + (1 + z**2) * shrinkage / 4
            + half_trace[:, None] * gls.prediction_variance(x)
        )
        log_mode, has_maximum = _modes_from_gradients(log_grid, gradient)
        synthetic = (x * coefficients_at(log_mode)).sum(axis=1)
        estimate, g1 = TwoLevels(synthetic, np.exp(log_mode), precision).given(cells.y[rows])
        half_width = z * np.sqrt(g1)
        usable = has_maximum | (precision > 0)
        lower[rows][usable] = (estimate - half_width)[usable]
        upper[rows][usable] = (estimate + half_width)[usable]
    return lower, upper


def _log_variance_grid(regression: AreaRegression) -> Array:
    """Return evenly spaced values of log A, from where every B is nearly 1 to where it is nearly 0."""
    sampling_variance = regression.sampling_variance
    first = sampling_variance.min() / len(sampling_variance) / _GRID_BELOW
    last = _GRID_ABOVE * search_grid(regression)[-1]
    return np.arange(np.log(first), np.log(last), _GRID_STEP)


def _modes_from_gradients(grid: Array, gradient: Array) -> tuple[Array, Array]:
    """Find each function's global maximum from its ``gradient`` on an even ``grid``, shaped (grid, functions).

    The gradient's running sum is largest at the last point before the maximum. The root is interpolated linearly from
    there to the next. Also return whether there is a maximum: a function that is highest at the grid's end gets that.
    """
    functions = np.arange(gradient.shape[1])
    end = len(grid) - 1
    before = np.cumsum(gradient, axis=0).argmax(axis=0)
    after = np.minimum(before + 1, end)
    has_maximum = before < end
    fall = np.where(has_maximum, gradient[before, functions] - gradient[after, functions], np.inf)
    modes = grid[before] + (grid[after] - grid[before]) * gradient[before, functions] / fall
    return modes, has_maximum


def variance_bounds(cells: Scaled, estimate: float, level: float) -> tuple[Array, Array]:
    """Return the interval for A in the user's units, with each end shaped (1,).

    It inverts the restricted likelihood ratio test, which also works at zero: it spans the A that have
    2 log[L(Â_REML) / L(A)] ≤ z². It is then widened to hold the scaled ``estimate``, which may not be REML's.
    """
    regression = cells.regression
    lower, upper = likelihood_interval(
        lambda values: regression.at(values).log_likelihood(restricted=True),
        ESTIMATORS["reml"].solve(regression),
        search_grid(regression),
        level,
    )
    lower = min(lower, estimate)
    upper = max(upper, estimate)
    return cells.scale**2 * np.array([lower]), cells.scale**2 * np.array([upper])
