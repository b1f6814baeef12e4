"""Numerical integration of a posterior over two unbounded parameters, such as two log variances.

The trapezoid rule is applied on an even grid of t, after the substitution point = mode + spread @ sinh(t).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from bayessae.numerics.arrays import Array

type Surface = Callable[[Array], Array]
"""Maps points, shaped (count, 2), to their log densities."""

_IMPOSSIBLE = -1e300  # the log of a density of zero, kept finite so that differences are not NaN
_STENCIL = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)], dtype=float)

# The other constants are judgements.
_NEGLIGIBLE = 26.0  # a drop in log density, to 5e-12 of the mode's
_FLOOR = -_NEGLIGIBLE - 8  # the log mass of a point that was not evaluated, or is lower still
_LIMIT = 60.0  # The density is taken as zero where a parameter is this far from zero.
_SPREAD_SDS = 3  # the scale of the substitution, in SDs of the normal approximation at the mode
_FIRST_REACH = 1.5  # in t, of the first points to be evaluated
_LEAST_STEP = 0.04  # in t. The step starts at ½, and is halved at most four times.
_FINE_CELLS = 256  # along each axis of the table for draws and quantiles
_FINE_NEGLIGIBLE = 16  # the drop in log mass at which that table ends

_MOST_MODE_STEPS = 100
_WIDEST_STENCIL = 0.3
_LEAST_CURVATURE = 0.5
_LONGEST_MODE_STEP = 3  # in either coordinate
_MODE_STEP_LENGTHS = np.array([[1], [0.4], [0.1], [0]])
_DECREMENT_TOLERANCE = 1e-3  # of g'H⁻¹g, the squared distance from the mode in SDs


class _FineTable(NamedTuple):
    """Small cells of equal size, on the scale of t."""

    centres: Array  # (cells, 2)
    size: Array  # (2,)
    probabilities: Array  # (cells,)


class _NormalAtMode(NamedTuple):
    """The normal approximation of a density."""

    mode: Array  # (2,)
    covariance: Array  # (2, 2)
    log_density: float  # at the mode


@dataclass(frozen=True)
class Plane:
    """A density of two parameters, tabulated on an even grid of t."""

    mode: Array  # (2,)
    spread: Array  # (2, 2), lower triangular
    axes: tuple[Array, Array]  # the grid's values of each coordinate of t
    log_mass: Array  # the log density of t, less that at the mode, (first axis, second axis)
    converged: bool

    @cached_property
    def _coarse_rule(self) -> tuple[Array, Array]:
        """The nodes and weights at twice the last step. The finer rule has shown that this one is enough."""
        t = _grid(self.axes[0][::2], self.axes[1][::2])
        mass = np.exp(self.log_mass[::2, ::2].ravel())
        kept = mass > np.exp(-_NEGLIGIBLE) * mass.max()
        return self.place(t[kept]), mass[kept] / mass[kept].sum()

    @property
    def nodes(self) -> Array:
        """The points of a rule for expectations, (nodes, 2)."""
        nodes, _ = self._coarse_rule
        return nodes

    @property
    def weights(self) -> Array:
        """The weights of the `nodes`, which add up to one."""
        _, weights = self._coarse_rule
        return weights

    def place(self, t: Array) -> Array:
        """Return the points at these values of t, shaped (count, 2)."""
        return self.mode + np.sinh(t) @ self.spread.T

    @cached_property
    def _fine(self) -> _FineTable:
        """Interpolate the log mass by a cubic spline, over the box that holds nearly all the mass."""
        heavy = np.nonzero(self.log_mass > self.log_mass.max() - _FINE_NEGLIGIBLE)
        fine_axes = [
            np.linspace(axis[places.min()], axis[places.max()], _FINE_CELLS)
            for axis, places in zip(self.axes, heavy, strict=True)
        ]
        spline = interpolate.RectBivariateSpline(*self.axes, self.log_mass)
        mass = np.exp(spline(*fine_axes)).ravel()
        return _FineTable(
            centres=_grid(*fine_axes),
            size=np.array([axis[1] - axis[0] for axis in fine_axes]),
            probabilities=mass / mass.sum(),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points shaped (count, 2): a fine cell by its probability, and then a uniform place within it."""
        table = self._fine
        cells = rng.choice(len(table.probabilities), count, p=table.probabilities)
        return self.place(table.centres[cells] + table.size * rng.uniform(-0.5, 0.5, (count, 2)))

    def quantile(self, function: Callable[[Array], Array], probability: Array) -> Array:
        """Return quantiles of a ``function`` of the points. Half of a value's own mass counts as below it."""
        table = self._fine
        values, codes = np.unique(function(self.place(table.centres)), return_inverse=True)
        mass = np.bincount(codes, table.probabilities)
        return np.interp(probability, np.cumsum(mass) - mass / 2, values)


def integrate_plane(log_density: Surface, start: Array, tolerance: float = 3e-7) -> Plane:
    """Integrate a smooth density with one main mode, which is sought from ``start``.

    The step is halved until the mass and its moments converge. Points far from any mass are never evaluated.
    """

    def guarded(points: Array) -> Array:
        inside = (np.abs(points) < _LIMIT).all(axis=1)
        values = np.full(len(points), _IMPOSSIBLE)
        if inside.any():
            values[inside] = np.nan_to_num(log_density(points[inside]), nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)
        return values

    normal = _normal_at_mode(guarded, start)
    spread = _SPREAD_SDS * np.linalg.cholesky(normal.covariance)

    def log_mass_at(t: Array) -> Array:
        """Return the log density of t, less its value at the mode. The Jacobian is proportional to Π cosh(t)."""
        return guarded(normal.mode + np.sinh(t) @ spread.T) - normal.log_density + np.log(np.cosh(t)).sum(axis=1)

    half_steps = [np.ceil(2 * np.arcsinh(_LIMIT / width)) for width in np.diag(spread)]
    axes = tuple(np.arange(-count, count + 1) / 2 for count in half_steps)
    log_mass = np.full([len(axis) for axis in axes], np.nan)
    near_mode = np.outer(np.abs(axes[0]) <= _FIRST_REACH, np.abs(axes[1]) <= _FIRST_REACH)
    _flood_fill(log_mass, near_mode, axes, log_mass_at)

    converged = False
    while not converged and axes[0][1] - axes[0][0] > _LEAST_STEP:
        coarse = log_mass
        before = _moments(axes, coarse)
        axes = tuple(np.linspace(axis[0], axis[-1], 2 * len(axis) - 1) for axis in axes)
        log_mass = np.full([len(axis) for axis in axes], np.nan)
        log_mass[::2, ::2] = coarse
        _flood_fill(log_mass, _near_mass(log_mass), axes, log_mass_at)
        converged = np.allclose(_moments(axes, log_mass), before, rtol=tolerance, atol=tolerance)
    return Plane(
        mode=normal.mode,
        spread=spread,
        axes=(axes[0], axes[1]),
        log_mass=np.fmax(log_mass, _FLOOR),
        converged=converged,
    )


def _flood_fill(log_mass: Array, wanted: Array, axes: tuple[Array, ...], log_mass_at: Surface) -> None:
    """Fill in the ``wanted`` NaNs of ``log_mass``, in place, and go on to the neighbours of the points that matter."""
    missing = wanted & np.isnan(log_mass)
    while missing.any():
        log_mass[missing] = log_mass_at(_grid(*axes)[missing.ravel()])
        missing = _near_mass(log_mass) & np.isnan(log_mass)


def _near_mass(log_mass: Array) -> Array:
    """Mark the points whose mass is not negligible, and the eight neighbours of each."""
    return ndimage.binary_dilation(log_mass > -_NEGLIGIBLE, np.ones((3, 3), dtype=bool))


def _grid(first: Array, second: Array) -> Array:
    """Return all pairs of values, shaped (pairs, 2). The second varies fastest."""
    return np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])


def _moments(axes: tuple[Array, ...], log_mass: Array) -> Array:
    """Return the log of the integral, the two means of t, and its two mean squares."""
    t = _grid(*axes)
    mass = np.nan_to_num(np.exp(log_mass)).ravel()
    total = mass.sum()
    step = axes[0][1] - axes[0][0]
    means = mass @ t / total
    mean_squares = mass @ t**2 / total
    return np.array([np.log(total * step**2), *means, *mean_squares])


def _normal_at_mode(log_density: Surface, point: Array) -> _NormalAtMode:
    """Find the mode by Newton's method, on a stencil that narrows to about half an SD."""
    width = np.full(2, _WIDEST_STENCIL)
    for _ in range(_MOST_MODE_STEPS):
        values = log_density(point + _STENCIL * width).reshape(3, 3)
        gradient, hessian = _stencil_derivatives(values, width)
        eigenvalues, axes = np.linalg.eigh(-hessian)
        covariance = (axes / np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)) @ axes.T
        step = covariance @ gradient

        next_width = np.minimum(_WIDEST_STENCIL, 0.5 * np.sqrt(np.diag(covariance)))
        narrow_enough = (next_width > width / 2).all()
        if step @ gradient < _DECREMENT_TOLERANCE and narrow_enough:
            break
        trials = point + step / max(1, np.abs(step).max() / _LONGEST_MODE_STEP) * _MODE_STEP_LENGTHS
        best = int(log_density(trials).argmax())
        stayed = best == len(trials) - 1
        if stayed and narrow_enough:
            break
        point = trials[best]
        width = next_width
    return _NormalAtMode(mode=point, covariance=covariance, log_density=float(values[1, 1]))


def _stencil_derivatives(f: Array, width: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian at the centre of values ``f`` (3, 3), whose steps are ``width`` (2,)."""
    gradient = np.array([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]]) / (2 * width)
    along_first = f[2, 1] + f[0, 1] - 2 * f[1, 1]
    along_second = f[1, 2] + f[1, 0] - 2 * f[1, 1]
    mixed = (f[2, 2] + f[0, 0] - f[2, 0] - f[0, 2]) / 4
    return gradient, np.array([[along_first, mixed], [mixed, along_second]]) / np.outer(width, width)
