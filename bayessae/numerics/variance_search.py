"""Bounded searches over one variance parameter."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from bayessae.numerics.arrays import Array

type Curve = Callable[[Array], Array]
"""Maps values of one parameter, shaped (count,), to a function's values at them."""

_GRID_STEP = 0.15  # the most, in log(A + smallest). This and the next are judgements.
_LEAST_GRID_POINTS = 8
_BEYOND_GRID = 4.0 ** np.arange(1, 20)  # multiples of the grid's end. An interval that reaches the last is unbounded.


def variance_grid(smallest: float, upper: float) -> Array:
    """Cover [0, upper] evenly in log(A + smallest).

    A likelihood is a sum of smooth functions of log(A + D). With ``smallest`` the least D, no term changes much between
    neighbouring points.
    """
    span = np.log1p(upper / smallest)
    count = max(_LEAST_GRID_POINTS, int(span / _GRID_STEP) + 2)
    return smallest * np.expm1(np.linspace(0, span, count))


def root(function: Curve, low: float, high: float) -> float:
    """Find, to machine precision, where a vectorised function changes sign between ``low`` and ``high``."""

    def scalar(value: float) -> float:
        return float(function(np.array([value]))[0])

    at_low = scalar(low)
    at_high = scalar(high)
    if at_low * at_high >= 0:  # The change of sign is within rounding error of one end.
        return low if abs(at_low) <= abs(at_high) else high
    return float(optimize.brentq(scalar, low, high, xtol=1e-15 * (high - low), rtol=1e-14, maxiter=500))


def maximise(objective: Curve, derivative: Curve, grid: Array) -> float:
    """Return the highest of all the local maxima that ``grid`` brackets, its two ends included."""
    rising = derivative(grid) > 0
    maxima = [root(derivative, grid[i], grid[i + 1]) for i in np.flatnonzero(rising[:-1] & ~rising[1:])]
    if not rising[0]:
        maxima.append(grid[0])
    if rising[-1]:
        maxima.append(grid[-1])
    if len(maxima) == 1:
        return float(maxima[0])
    highest = int(np.argmax(objective(np.array(maxima))))
    return float(maxima[highest])


def likelihood_interval(log_likelihood: Curve, best: float, grid: Array, level: float) -> tuple[float, float]:
    """Return the span of the values that a likelihood ratio test keeps. ``best`` is the maximum.

    Those have 2 (ℓ(best) − ℓ(A)) ≤ z², where z² is the quantile of χ²(1) at the ``level``.
    """
    floor = log_likelihood(np.array([best]))[0] - special.ndtri(0.5 + level / 2) ** 2 / 2

    def excess(values: Array) -> Array:
        return log_likelihood(values) - floor

    points = np.unique(np.concatenate([grid, [best], grid[-1] * _BEYOND_GRID]))
    kept = np.flatnonzero(excess(points) >= 0)
    first = kept[0]
    last = kept[-1]
    lower = float(points[0]) if first == 0 else root(excess, points[first - 1], points[first])
    upper = np.inf if last == len(points) - 1 else root(excess, points[last], points[last + 1])
    return lower, upper
