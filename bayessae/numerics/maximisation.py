"""Maximise a likelihood over several parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Optimum:
    point: Array
    converged: bool
    curvature: Array = field(default_factory=lambda: np.zeros((0, 0)))  # minus the Hessian, where it was needed


def ascend(objective: Callable[[Array], Array], start: Array, lower: Array) -> Optimum:
    """Climb by L-BFGS-B. ``objective`` maps points (count, parameters) to values (count,), and should be of order one.

    It must be analytic in its arguments: gradients come from a complex step, which is exact to rounding.
    """
    steps = 1e-30j * np.eye(len(start))

    def descent(point: Array) -> tuple[float, Array]:
        values = -objective(point + steps)
        return float(values[0].real), values.imag / 1e-30

    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 2000, "maxcor": 30}
    bounds = optimize.Bounds(lower, np.inf)
    result = optimize.minimize(descent, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    slope = np.where(result.x <= lower, np.minimum(result.jac, 0), result.jac)
    return Optimum(result.x, bool(np.abs(slope).max() < 1e-5))


def newton_maximum(objective: Callable[[Array], Array], starts: Array, climb: bool = True) -> Optimum:
    """Climb from the best of some ``starts``, without bounds, by BFGS and then Newton steps on finite differences.

    ``objective`` maps points (count, parameters) to values (count,). The peak is found to about ten digits. From a
    start that is near it, there is no need to ``climb`` first.
    """
    size, h = starts.shape[1], 1e-3
    steps = h * np.eye(size)

    def descent(point: Array) -> tuple[float, Array]:
        values = np.nan_to_num(-objective(point + np.vstack([0 * point, steps / 100, -steps / 100])), nan=1e100)
        return float(values[0]), (values[1 : size + 1] - values[size + 1 :]) / (h / 50)

    point = starts[0]
    if climb:
        best, options = starts[np.argsort(-np.nan_to_num(objective(starts), nan=-np.inf))[:2]], {"ftol": 1e-11}
        climbs = [optimize.minimize(descent, start, jac=True, method="L-BFGS-B", options=options) for start in best]
        point = climbs[-int(climbs[-1].fun < climbs[0].fun - 1e-6)].x
    for _ in range(30):
        corners = np.array([a * steps[:, None] + b * steps for a in (1, -1) for b in (1, -1)])
        values = objective(point + np.vstack([steps, -steps, corners.reshape(-1, size)]))
        near, (up, across, back, down) = (
            values[:size] - values[size : 2 * size],
            values[2 * size :].reshape(4, size, size),
        )
        slope = (8 * near - np.diag(up - down)) / (12 * h)
        curvature, directions = np.linalg.eigh((across + back - up - down) / (4 * h * h))
        along = directions.T @ slope
        step = directions @ (np.where(np.abs(curvature) > 1e-4, along / np.maximum(np.abs(curvature), 1e-4), 0))
        trials = point + step * np.array([[1], [0.3], [0.05], [0]])
        heights = np.nan_to_num(objective(trials), nan=-np.inf)
        point = trials[np.argmax(heights >= heights[-1] - 1e-9)]
        if np.abs(step).max() < (1e-8 if climb else 1e-5) or (point == trials[-1]).all():
            break
    return Optimum(point, bool(slope @ step < 1e-4), directions * curvature @ directions.T)


def follow_maximum(objective: Callable[[Array], Array], peak: Optimum) -> Optimum:
    """Take one Newton step with the old curvature, after a small change in the ``objective``."""
    steps = 1e-4 * np.eye(len(peak.point))
    up, down = objective(peak.point + np.vstack([steps, -steps])).reshape(2, -1)
    curvature, directions = np.linalg.eigh(peak.curvature)
    along = directions.T @ (up - down) / 2e-4 / np.where(curvature > 1e-2, curvature, np.inf)
    return Optimum(peak.point + directions @ along, peak.converged, peak.curvature)


def approximate_mode(objective: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Find a log density's peak to a tenth of its spread, by Newton steps. Also return a positive curvature there."""
    point, size, h = start, len(start), 0.02
    steps, (first, second) = h * np.eye(size), np.triu_indices(size, 1)
    for _ in range(40):
        values = objective(point + np.vstack([0 * point, steps, -steps, steps[first] + steps[second]]))
        up, down, both = np.split(values[1:] - values[0], [size, 2 * size])
        curvature = np.diag(-(up + down))
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        spreads, directions = np.linalg.eigh(np.nan_to_num(curvature) / h**2)
        curvature, slope = (
            directions * np.maximum(np.abs(spreads), 0.05) @ directions.T,
            np.nan_to_num(up - down) / (2 * h),
        )
        step = np.linalg.solve(curvature, slope)
        if slope @ step < 0.01:
            break
        trials = point + step / max(1, np.abs(step).max() / 2) * np.array([[1], [0.4], [0.1]])
        heights = np.nan_to_num(objective(trials), nan=-np.inf)
        if not heights.max() > values[0]:
            break
        point = trials[heights.argmax()]
    return point, curvature
