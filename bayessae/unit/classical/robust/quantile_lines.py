"""M-quantile regression (Breckling and Chambers, 1988) at many orders at once, by reweighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array, blocks, interpolate


@dataclass(frozen=True)
class Lines:
    """One regression per order: ``coefficients`` (orders, terms), and the robust ``scale`` of its residuals."""

    orders: Array
    coefficients: Array
    scale: Array
    converged: bool = True

    def __getitem__(self, rows: slice | Array) -> "Lines":
        return Lines(self.orders[rows], self.coefficients[rows], self.scale[rows], self.converged)

    def at(self, orders: Array) -> "Lines":
        """Interpolate between increasing orders."""
        values = interpolate(self.orders, np.column_stack([self.coefficients, self.scale]), orders)
        return Lines(orders, values[:, :-1], values[:, -1], self.converged)


@dataclass(frozen=True)
class MQuantile:
    """A unit's variance is scale² × ``multiplier`` + ``extra(coefficients)``."""

    x: Array
    y: Array
    multiplier: Array
    extra: Callable[[Array], Array] | None
    constant: float

    def residuals(self, lines: Lines) -> tuple[Array, Array]:
        """Return the residuals and their variances, shaped (orders, units)."""
        variance = lines.scale[:, None] ** 2 * self.multiplier
        variance = variance if self.extra is None else variance + self.extra(lines.coefficients)
        return self.y - lines.coefficients @ self.x.T, variance

    def weights(self, orders: Array, residuals: Array, variance: Array) -> Array:
        tilt = np.where(residuals > 0, orders, 1 - orders)
        return tilt * huber.weight(residuals / np.sqrt(variance), self.constant) / variance

    def cross(self, weights: Array) -> Array:
        return (self.x.T * weights[:, None, :]) @ self.x

    def fit(self, orders: Array, start: Lines | None = None) -> Lines:
        if start is None:
            coefficients = np.linalg.lstsq(self.x, self.y)[0]
            start = Lines(np.array([0.5]), coefficients[None], np.array([np.std(self.y - self.x @ coefficients)]))
        start = start.at(orders)
        parts = [self._reweight(start[rows]) for rows in blocks(len(orders), 2 * self.x.size)]
        coefficients, scale = np.vstack([p.coefficients for p in parts]), np.concatenate([p.scale for p in parts])
        return Lines(orders, coefficients, scale, all(part.converged for part in parts))

    def _reweight(self, lines: Lines) -> Lines:
        active, tolerance = np.arange(len(lines.orders)), 1e-11 if len(self.y) < 5000 else 1e-6
        for step in range(600):
            now = lines[active]
            residuals, variance = self.residuals(now)
            factor = np.median(np.abs(residuals) / np.sqrt(variance), axis=1) / huber.NORMAL_MEDIAN
            scale = np.maximum(now.scale * factor ** (1 if step < 100 else 0.3), 1e-6)
            variance += (scale**2 - now.scale**2)[:, None] * self.multiplier
            weights = self.weights(now.orders[:, None], residuals, variance)
            move = np.linalg.solve(self.cross(weights), ((weights * residuals) @ self.x)[..., None])[..., 0]
            lines.coefficients[active], lines.scale[active] = now.coefficients + move, scale
            change = np.maximum(np.abs(move).max(axis=1), np.abs(scale - now.scale))
            if not len(active := active[change > tolerance]):
                return lines
        return Lines(lines.orders, lines.coefficients, lines.scale, bool(change.max() < 1e-3))


def unit_orders(lines: Lines, x: Array, y: Array) -> Array:
    """Return the order of the line through each unit, interpolated between the nearest lines above and below it."""
    result = np.empty(len(y))
    for rows in blocks(len(y), len(lines.orders)):
        residuals = y[rows, None] - x[rows] @ lines.coefficients.T
        over, under = np.where(residuals >= 0, residuals, np.inf), np.where(residuals < 0, -residuals, np.inf)
        first, second = lines.orders[over.argmin(axis=1)], lines.orders[under.argmin(axis=1)]
        near, far = over.min(axis=1), under.min(axis=1)
        with np.errstate(invalid="ignore"):
            between = first + (second - first) * near / (near + far)
        result[rows] = np.where(np.isinf(far), lines.orders[-1], np.where(np.isinf(near), lines.orders[0], between))
    return result
