"""Numerical integration of a posterior over one unbounded parameter u, such as a log variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from bayessae.numerics.arrays import Array
from bayessae.numerics.variance_search import Curve

# These are all judgements.
_NEGLIGIBLE = 30.0  # a drop in log density, to 1e-13 of the mode's
_FIRST_SCAN = (-16.0, 8.1, 0.75)  # the start, the stop and the step in u
_SCAN_STEPS = np.arange(1.0, 9.0)  # by which the scan grows at either end
_LIMIT = 150.0  # The scan stops growing at this |u|.
_MODES_TRIED = 3  # the highest local maxima of the scan
_MOST_ZOOMS = 25
_MOST_WIDTH = 2.0  # of the substitution, which is otherwise two SDs of the normal approximation
_FIRST_NODES = 25
_MOST_NODES = 4000
_TOLERANCE = 1e-8
_TABLE_POINTS = 4096  # of the distribution function


@dataclass(frozen=True)
class Quadrature:
    """A rule for expectations over u, and a fine table of its distribution function for quantiles."""

    nodes: Array  # values of u, (nodes,)
    weights: Array  # (nodes,); they add up to one
    fine_nodes: Array  # values of u, (table points,)
    cumulative: Array  # the probability below each of those
    converged: bool

    def quantile(self, probability: Array | float) -> Array:
        return np.interp(np.atleast_1d(probability), self.cumulative, self.fine_nodes)


class _LocalMaximum(NamedTuple):
    """A mode of u, with the ``width`` of a substitution around it."""

    place: float
    width: float
    log_density: float


def integrate(log_density: Curve, tail_moment: float = 0.0) -> Quadrature:
    """Integrate an unnormalised, smooth density whose mass lies within some tens of zero.

    The trapezoid rule converges geometrically after the substitution u = mode + width × sinh(t), which thins out the
    nodes in the tails. The step is halved until the mass and two moments converge. The range reaches far enough to the
    right for the expectation of exp(tail_moment × u).
    """
    points, scanned = _scan(log_density, tail_moment)
    mode = _highest_mode(log_density, points, scanned)

    def to_u(t: Array) -> Array:
        return mode.place + mode.width * np.sinh(t)

    def log_mass_at(t: Array) -> Array:
        """Return the log density of t, less its value at the mode. The Jacobian is proportional to cosh(t)."""
        return log_density(to_u(t)) - mode.log_density + np.log(np.cosh(t))

    def matters(u: Array, values: Array) -> Array:
        return values + tail_moment * np.maximum(u - mode.place, 0) > mode.log_density - _NEGLIGIBLE

    inside = np.append(points[matters(points, scanned)], mode.place)
    low = points[points < inside.min()].max(initial=points[0])
    high = points[points > inside.max()].min(initial=points[-1])
    low_t = np.arcsinh((low - mode.place) / mode.width)
    high_t = np.arcsinh((high - mode.place) / mode.width)

    t = np.linspace(low_t, high_t, _FIRST_NODES)
    log_mass = log_mass_at(t)
    converged = False
    while not converged and len(t) < _MOST_NODES:
        coarse_t = t
        coarse_log_mass = log_mass
        midpoints = (t[1:] + t[:-1]) / 2
        between = np.arange(1, len(t))
        t = np.insert(t, between, midpoints)
        log_mass = np.insert(log_mass, between, log_mass_at(midpoints))
        before = _moments(coarse_t, coarse_log_mass)
        converged = np.allclose(_moments(t, log_mass), before, rtol=_TOLERANCE, atol=_TOLERANCE)

    # The finer rule has shown that the coarser one is enough.
    nodes = to_u(coarse_t)
    kept = matters(nodes, coarse_log_mass + mode.log_density)
    weights = np.exp(coarse_log_mass[kept])
    fine_t, cumulative = _distribution_function(t, log_mass)
    return Quadrature(
        nodes=nodes[kept],
        weights=weights / weights.sum(),
        fine_nodes=to_u(fine_t),
        cumulative=cumulative,
        converged=converged,
    )


def _scan(log_density: Curve, tail_moment: float) -> tuple[Array, Array]:
    """Step outwards from zero until the density is negligible at both ends. Return the points and their values."""
    points = np.arange(*_FIRST_SCAN)
    values = log_density(points)
    while points[0] > -_LIMIT and values[0] >= values.max() - _NEGLIGIBLE:
        further = points[0] - _SCAN_STEPS[::-1]
        points = np.concatenate([further, points])
        values = np.concatenate([log_density(further), values])
    while points[-1] < _LIMIT and (
        values[-1] + tail_moment * (points[-1] - points[values.argmax()]) >= values.max() - _NEGLIGIBLE
    ):
        further = points[-1] + _SCAN_STEPS
        points = np.concatenate([points, further])
        values = np.concatenate([values, log_density(further)])
    return points, values


def _highest_mode(log_density: Curve, points: Array, values: Array) -> _LocalMaximum:
    """Refine the highest local maxima of the scan, and return the best. A narrow one may have looked lower."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    maxima = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    highest = maxima[np.argsort(values[maxima])[-_MODES_TRIED:]]
    refined = [_zoom_in(log_density, place) for place in points[highest]]
    return max(refined, key=lambda mode: mode.log_density)


def _zoom_in(log_density: Curve, place: float) -> _LocalMaximum:
    """Search ever finer grids of seven points around the ``place``, until their step is under one SD.

    For a normal density, minus the second difference of the log density is (step / SD)².
    """
    step = 1.0
    for _ in range(_MOST_ZOOMS):
        step /= 3
        near = place + step * np.arange(-3, 4)
        values = log_density(near)
        best = int(np.clip(values.argmax(), 1, 5))  # It needs a neighbour on each side.
        place = near[best]
        drop = 2 * values[best] - values[best - 1] - values[best + 1]
        if drop < 1:
            break
    width = min(_MOST_WIDTH, 2 * step / np.sqrt(max(drop, 1e-6)))
    return _LocalMaximum(place=float(place), width=width, log_density=float(values.max()))


def _moments(t: Array, log_mass: Array) -> Array:
    """Return the integrals of 1, t and t² on an even grid, whose ends are negligible."""
    mass = np.exp(log_mass) * (t[1] - t[0])
    return np.array([mass.sum(), mass @ t, mass @ t**2])


def _distribution_function(t: Array, log_mass: Array) -> tuple[Array, Array]:
    """Return a fine grid of t and the probability below each point, from a cubic spline of the log density."""
    first, last = np.flatnonzero(log_mass > log_mass.max() - _NEGLIGIBLE)[[0, -1]]
    span = slice(first, last + 1)
    fine = np.linspace(t[first], t[last], _TABLE_POINTS)
    spline = interpolate.CubicSpline(t[span], np.maximum(log_mass[span], -700))  # A spline needs finite values.
    density = np.exp(spline(fine))
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return fine, cumulative / cumulative[-1]
