"""Numerical integration of a posterior over two unbounded parameters, such as two log variances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, ndimage

from bayessae.numerics.arrays import Array

type Surface = Callable[[Array], Array]
"""Maps points, shaped (count, 2), to their log densities."""

_NEGLIGIBLE = 26.0  # a drop in log density
_LIMIT = 60.0
_FINE = 256
_STENCIL = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)], dtype=float)


@dataclass(frozen=True)
class Plane:
    """The log mass on an even grid of t, whose points lie at mode + ``spread`` @ sinh(t)."""

    mode: Array
    spread: Array
    axes: tuple[Array, Array]
    log_mass: Array
    converged: bool

    @cached_property
    def _coarse(self) -> tuple[Array, Array]:
        t, mass = _grid(self.axes[0][::2], self.axes[1][::2]), np.exp(self.log_mass[::2, ::2].ravel())
        kept = mass > np.exp(-_NEGLIGIBLE) * mass.max()
        return self.place(t[kept]), mass[kept] / mass[kept].sum()

    @property
    def nodes(self) -> Array:
        return self._coarse[0]

    @property
    def weights(self) -> Array:
        return self._coarse[1]

    def place(self, t: Array) -> Array:
        return self.mode + np.sinh(t) @ self.spread.T

    @cached_property
    def _fine(self) -> tuple[Array, Array, Array]:
        """The centres, the size and the probabilities of small cells."""
        heavy = np.nonzero(self.log_mass > self.log_mass.max() - 16)
        fine = [np.linspace(a[rows.min()], a[rows.max()], _FINE) for a, rows in zip(self.axes, heavy, strict=True)]
        mass = np.exp(interpolate.RectBivariateSpline(*self.axes, self.log_mass)(*fine)).ravel()
        return _grid(*fine), np.array([axis[1] - axis[0] for axis in fine]), mass / mass.sum()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        centres, size, mass = self._fine
        return self.place(centres[rng.choice(len(mass), count, p=mass)] + size * rng.uniform(-0.5, 0.5, (count, 2)))

    def quantile(self, function: Callable[[Array], Array], probability: Array) -> Array:
        """Return quantiles of a function of the points."""
        centres, _, mass = self._fine
        values, codes = np.unique(function(self.place(centres)), return_inverse=True)
        mass = np.bincount(codes, mass)
        return np.interp(probability, np.cumsum(mass) - mass / 2, values)


def integrate_plane(log_density: Surface, start: Array, tolerance: float = 3e-7) -> Plane:
    """Integrate a smooth density with one main peak, by the trapezoid rule after a sinh substitution on each axis.

    The step is halved until the mass and its moments settle. Points far from any mass are never evaluated.
    """

    def guarded(points: Array) -> Array:
        inside, heights = (np.abs(points) < _LIMIT).all(axis=1), np.full(len(points), -1e300)
        if inside.any():
            heights[inside] = np.nan_to_num(log_density(points[inside]), nan=-1e300, neginf=-1e300)
        return heights

    mode, covariance, top = _peak(guarded, start)
    spread = 3 * np.linalg.cholesky(covariance)
    reach = [np.ceil(2 * np.arcsinh(_LIMIT / width)) for width in np.diag(spread)]
    axes = tuple(np.arange(-steps, steps + 1) / 2 for steps in reach)
    floor = -_NEGLIGIBLE - 8
    mass = np.full([len(axis) for axis in axes], np.nan)

    def flood(wanted: Array) -> None:
        """Evaluate the points ``wanted``, then spread to the neighbours of those that matter."""
        while (wanted := wanted & np.isnan(mass)).any():
            t = _grid(*axes)[wanted.ravel()]
            mass[wanted] = guarded(mode + np.sinh(t) @ spread.T) - top + np.log(np.cosh(t)).sum(axis=1)
            wanted = _around(mass > -_NEGLIGIBLE)

    flood(np.outer(*(np.abs(axis) <= 1.5 for axis in axes)))
    converged = False
    while not converged and axes[0][1] - axes[0][0] > 0.04:
        coarse, before = mass, _moments(axes, mass)
        axes = tuple(np.linspace(axis[0], axis[-1], 2 * len(axis) - 1) for axis in axes)
        mass = np.full([len(axis) for axis in axes], np.nan)
        mass[::2, ::2] = coarse
        flood(_around(mass > -_NEGLIGIBLE))
        converged = np.allclose(_moments(axes, mass), before, rtol=tolerance, atol=tolerance)
    return Plane(mode, spread, (axes[0], axes[1]), np.fmax(mass, floor), converged)


def _around(mask: Array) -> Array:
    return ndimage.binary_dilation(mask, np.ones((3, 3), dtype=bool))


def _grid(first: Array, second: Array) -> Array:
    return np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])


def _moments(axes: tuple[Array, ...], log_mass: Array) -> Array:
    t, mass = _grid(*axes), np.nan_to_num(np.exp(log_mass)).ravel()
    total = mass.sum()
    return np.array([np.log(total * (axes[0][1] - axes[0][0]) ** 2), *mass @ t / total, *mass @ t**2 / total])


def _peak(log_density: Surface, point: Array) -> tuple[Array, Array, float]:
    """Climb by Newton steps on a stencil as wide as the peak. Return the mode, the peak's covariance and its height."""
    width = np.array([0.3, 0.3])
    for _ in range(100):
        f = log_density(point + _STENCIL * width).reshape(3, 3)
        slope = np.array([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]]) / (2 * width)
        twist = (f[2, 2] + f[0, 0] - f[2, 0] - f[0, 2]) / 4
        bend = [[f[2, 1] + f[0, 1] - 2 * f[1, 1], twist], [twist, f[1, 2] + f[1, 0] - 2 * f[1, 1]]]
        values, vectors = np.linalg.eigh(-np.array(bend) / np.outer(width, width))
        covariance = (vectors / np.maximum(np.abs(values), 0.5)) @ vectors.T
        step, narrower = covariance @ slope, np.minimum(0.3, 0.5 * np.sqrt(np.diag(covariance)))
        if step @ slope < 1e-3 and (narrower > width / 2).all():
            break
        trials = point + step / max(1, np.abs(step).max() / 3) * np.array([[1], [0.4], [0.1], [0]])
        best = int(log_density(trials).argmax())
        if best == 3 and (narrower > width / 2).all():
            break
        point, width = trials[best], narrower
    return point, covariance, float(f[1, 1])
