"""Second-order intervals for the areas, and the interval for the area variance."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from bayessae.area.fay_herriot.blup import FayHerriotBlup
from bayessae.area.fay_herriot.variance import ESTIMATORS, search_grid
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Normal, tails
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.resampling import Resampling
from bayessae.numerics.variance_search import likelihood_interval
from bayessae.observations.scaled import Scaled

type Bounds = Callable[[float], tuple[Array, Array]]


def bootstrap_bounds(blup: FayHerriotBlup, plan: Resampling) -> Bounds:
    """Calibrate the studentised error on simulated data, after Chatterjee, Lahiri and Li (2008).

    The error is divided by the root of g1 + g2 + g3, since g1 alone is zero whenever Â is.
    """

    def scale(fit: FayHerriotBlup) -> Array:
        b = fit.levels.shrinkage
        return np.sqrt(fit.g1 + b**2 * (fit.mean_variance + b * fit.data.precision * fit.accuracy[0]))

    def pivot(rng: np.random.Generator) -> Array:
        refit, theta = blup.simulate(rng)
        return (theta - refit.estimate) / scale(refit)

    pivots = np.array(list(plan.simulate(pivot)))

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = blup.estimate + scale(blup) * np.quantile(pivots, tails(level), axis=0, method="weibull")
        return lower, upper

    return bounds


def yoshimori_lahiri_bounds(blup: FayHerriotBlup, level: float) -> tuple[Array, Array]:
    """Return θ̂(A_i) ± z √g1(A_i), where A_i maximises the restricted likelihood times a factor h_i(A).

    The factor cancels the coverage error of order 1/m. Its logarithm has the slope
    2 / (A + D) + (1 + z²) B / (4 A) + tr(V⁻²) var(x'β̂) / 2. An area of high leverage may have no maximum. It then gets
    the limit, which is the direct interval; without a sample, it gets the normal one.
    """
    data, regression, z = blup.data, blup.regression, special.ndtri(0.5 + level / 2)
    variance, top = regression.sampling_variance, 1e4 * search_grid(regression)[-1]
    u = np.arange(np.log(variance.min() / len(variance) / 100), np.log(top), 0.05)
    values = np.exp(u)
    gls, score = regression.at(values), values * regression.score(values, restricted=True)
    trace = np.array([value * ((value + variance) ** -2.0).sum() / 2 for value in values])
    coefficients = interpolate.CubicSpline(u, gls.coefficients)
    lower, upper = Normal(blup.estimate, np.sqrt(blup.mse())).interval(level)
    for rows in blocks(len(data.y), len(u)):
        x, precision = data.x[rows], data.precision[rows]
        b = 1 / (1 + values[:, None] * precision)
        slope = score[:, None] + 2 * (1 - b) + (1 + z**2) * b / 4 + trace[:, None] * gls.prediction_variance(x)
        last, columns = np.cumsum(slope, axis=0).argmax(axis=0), np.arange(len(x))
        bounded, after = last < len(u) - 1, np.minimum(last + 1, len(u) - 1)
        drop = np.where(bounded, slope[last, columns] - slope[after, columns], np.inf)
        best = u[last] + (u[after] - u[last]) * slope[last, columns] / drop
        mean, g1 = TwoLevels((x * coefficients(best)).sum(axis=1), np.exp(best), precision).given(data.y[rows])
        usable = bounded | (precision > 0)
        lower[rows][usable], upper[rows][usable] = (mean - z * np.sqrt(g1))[usable], (mean + z * np.sqrt(g1))[usable]
    return lower, upper


def variance_bounds(data: Scaled, estimate: float, level: float) -> tuple[Array, Array]:
    """Invert the restricted likelihood ratio test, which also works at zero, and stretch to hold the estimate."""
    regression = data.regression
    lower, upper = likelihood_interval(
        lambda values: regression.at(values).log_likelihood(restricted=True),
        ESTIMATORS["reml"].solve(regression),
        search_grid(regression),
        level,
    )
    return data.scale**2 * np.array([min(lower, estimate)]), data.scale**2 * np.array([max(upper, estimate)])
