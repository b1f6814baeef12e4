"""Numerical integration of a posterior over one unbounded parameter, such as a log variance."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from bayessae.numerics.arrays import Array
from bayessae.numerics.variance_search import Curve

_NEGLIGIBLE = 30.0  # a drop in log density
_LIMIT = 150.0
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Quadrature:
    """``nodes`` and ``weights`` for expectations, and a fine table of the distribution function for quantiles."""

    nodes: Array
    weights: Array
    fine_nodes: Array
    cumulative: Array
    converged: bool

    def quantile(self, probability: Array | float) -> Array:
        return np.interp(np.atleast_1d(probability), self.cumulative, self.fine_nodes)


def integrate(log_density: Curve, tail_moment: float = 0.0) -> Quadrature:
    """Integrate an unnormalised, smooth density whose mass lies within some tens of zero.

    The trapezoid rule converges geometrically after the substitution u = mode + width × sinh(t), which thins out the
    nodes in the tails. The step is halved until the mass and two moments settle. The range reaches far enough to the
    right for the expectation of exp(tail_moment × u).
    """
    points, heights = _scan(log_density, tail_moment)
    mode, width, top = _sharpest_peak(log_density, points, heights)

    def matters(u: Array, height: Array) -> Array:
        return height + tail_moment * np.maximum(u - mode, 0) > top - _NEGLIGIBLE

    inside = np.append(points[matters(points, heights)], mode)
    low = points[points < inside.min()].max(initial=points[0])
    high = points[points > inside.max()].min(initial=points[-1])

    def log_mass(t: Array) -> Array:
        return log_density(mode + width * np.sinh(t)) - top + np.log(np.cosh(t))

    t = np.linspace(np.arcsinh((low - mode) / width), np.arcsinh((high - mode) / width), 25)
    mass = log_mass(t)
    converged = False
    while not converged and len(t) < 4000:
        coarse_t, coarse_mass = t, mass
        middle = (t[1:] + t[:-1]) / 2
        between = np.arange(1, len(t))
        t, mass = np.insert(t, between, middle), np.insert(mass, between, log_mass(middle))
        converged = np.allclose(_moments(t, mass), _moments(coarse_t, coarse_mass), rtol=_TOLERANCE, atol=_TOLERANCE)

    nodes = mode + width * np.sinh(coarse_t)
    kept = matters(nodes, coarse_mass + top)
    weights = np.exp(coarse_mass[kept])
    fine_t, cumulative = _distribution_function(t, mass)
    return Quadrature(nodes[kept], weights / weights.sum(), mode + width * np.sinh(fine_t), cumulative, converged)


def _scan(log_density: Curve, tail_moment: float) -> tuple[Array, Array]:
    """Step outwards from zero until the density is negligible at both ends."""
    points = np.arange(-16.0, 8.1, 0.75)
    heights = log_density(points)
    steps = np.arange(1.0, 9.0)
    while points[0] > -_LIMIT and heights[0] >= heights.max() - _NEGLIGIBLE:
        more = points[0] - steps[::-1]
        points, heights = np.concatenate([more, points]), np.concatenate([log_density(more), heights])
    while points[-1] < _LIMIT and (
        heights[-1] + tail_moment * (points[-1] - points[heights.argmax()]) >= heights.max() - _NEGLIGIBLE
    ):
        more = points[-1] + steps
        points, heights = np.concatenate([points, more]), np.concatenate([heights, log_density(more)])
    return points, heights


def _sharpest_peak(log_density: Curve, points: Array, heights: Array) -> tuple[float, float, float]:
    """Zoom in on each local maximum of the scan. Return the place, width and height of the highest."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    peaks = np.flatnonzero((heights > padded[:-2]) & (heights >= padded[2:]))
    found = []
    for peak in peaks[np.argsort(heights[peaks])[-3:]]:
        mode, step = points[peak], 1.0
        for _ in range(25):
            step /= 3
            near = mode + step * np.arange(-3, 4)
            values = log_density(near)
            best = int(np.clip(values.argmax(), 1, 5))
            mode, drop = near[best], 2 * values[best] - values[best - 1] - values[best + 1]
            if drop < 1:
                break
        found.append((float(mode), min(2.0, 2 * step / np.sqrt(max(drop, 1e-6))), float(values.max())))
    return max(found, key=lambda peak: peak[2])


def _moments(t: Array, log_mass: Array) -> Array:
    mass = np.exp(log_mass) * (t[1] - t[0])
    return np.array([mass.sum(), mass @ t, mass @ t**2])


def _distribution_function(t: Array, log_mass: Array) -> tuple[Array, Array]:
    first, last = np.flatnonzero(log_mass > log_mass.max() - _NEGLIGIBLE)[[0, -1]]
    fine = np.linspace(t[first], t[last], 4096)
    spline = interpolate.CubicSpline(t[first : last + 1], np.maximum(log_mass[first : last + 1], -700))
    density = np.exp(spline(fine))
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return fine, cumulative / cumulative[-1]
