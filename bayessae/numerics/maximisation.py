"""Maximise a likelihood or a log density over several parameters.

Every objective takes many points in one call, so a whole stencil of finite differences costs about as much as one
value. *Curvature* means minus the Hessian. The step sizes and tolerances are judgements, for parameters of order one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from bayessae.numerics.arrays import Array

type Objective = Callable[[Array], Array]
"""Maps points, shaped (count, parameters), to values, shaped (count,)."""

# For `bounded_maximum`.
_COMPLEX_STEP = 1e-30
_GRADIENT_TOLERANCE = 1e-5

# For `newton_maximum`.
_NEWTON_DIFFERENCE = 1e-3
_MOST_NEWTON_STEPS = 30
_NEWTON_STEP_LENGTHS = np.array([[1], [0.3], [0.05], [0]])  # The first that does no harm is taken.
_FLAT_CURVATURE = 1e-4  # Newton's method does not move along a flatter direction.
_DECREMENT_TOLERANCE = 1e-4  # of g'H⁻¹g, which is twice what a further step would gain

# For `follow_maximum`.
_FOLLOW_DIFFERENCE = 1e-4
_FOLLOW_FLAT_CURVATURE = 1e-2

# For `approximate_mode`.
_MODE_DIFFERENCE = 0.02
_MOST_MODE_STEPS = 40
_MODE_STEP_LENGTHS = np.array([[1], [0.4], [0.1]])  # The best is taken.
_LONGEST_MODE_STEP = 2  # in any one coordinate
_LEAST_MODE_CURVATURE = 0.05  # along any axis, which is an SD of 4.5
_MODE_DECREMENT_TOLERANCE = 0.01  # g'H⁻¹g is the squared distance from the mode, in SDs.


@dataclass(frozen=True)
class Optimum:
    """The result of a search for a maximum."""

    point: Array  # (parameters,)
    converged: bool
    curvature: Array = field(default_factory=lambda: np.zeros((0, 0)))  # minus the Hessian, where it was needed


def bounded_maximum(objective: Objective, start: Array, lower: Array) -> Optimum:
    """Maximise by L-BFGS-B, above the ``lower`` bounds. The ``objective`` should be of order one.

    It must be analytic in its arguments: gradients come from a complex step, ∂f/∂x_k = Im f(x + i h e_k) / h, which is
    exact to rounding.
    """
    steps = _COMPLEX_STEP * 1j * np.eye(len(start))

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        losses = -objective(point + steps)
        return float(losses[0].real), losses.imag / _COMPLEX_STEP

    options = {"ftol": 0, "gtol": 1e-9, "maxiter": 2000, "maxcor": 30}
    bounds = optimize.Bounds(lower, np.inf)
    result = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    projected_gradient = np.where(result.x <= lower, np.minimum(result.jac, 0), result.jac)
    return Optimum(result.x, converged=bool(np.abs(projected_gradient).max() < _GRADIENT_TOLERANCE))


def newton_maximum(objective: Objective, starts: Array, far_start: bool = True) -> Optimum:
    """Maximise without bounds, by L-BFGS from the best ``starts`` (count, parameters) and then by Newton's method.

    The maximum is found to about ten digits. If the first start is near it, ``far_start=False`` leaves out L-BFGS, and
    stops after a longer last step.
    """
    point = _quasi_newton_maximum(objective, starts) if far_start else starts[0]
    step_tolerance = 1e-8 if far_start else 1e-5
    for _ in range(_MOST_NEWTON_STEPS):
        gradient, curvature = _central_derivatives(objective, point)
        eigenvalues, axes = np.linalg.eigh(curvature)
        along_axes = axes.T @ gradient / np.maximum(np.abs(eigenvalues), _FLAT_CURVATURE)
        step = axes @ np.where(np.abs(eigenvalues) > _FLAT_CURVATURE, along_axes, 0)

        trials = point + step * _NEWTON_STEP_LENGTHS  # The last is the current point.
        values = np.nan_to_num(objective(trials), nan=-np.inf)
        no_worse = values >= values[-1] - 1e-9
        point = trials[np.argmax(no_worse)]
        if np.abs(step).max() < step_tolerance or (point == trials[-1]).all():
            break
    return Optimum(point, converged=bool(gradient @ step < _DECREMENT_TOLERANCE), curvature=axes * eigenvalues @ axes.T)


def _quasi_newton_maximum(objective: Objective, starts: Array) -> Array:
    """Run L-BFGS from the two best ``starts``, on central differences. The second must end clearly higher to win."""
    size = starts.shape[1]
    steps = _NEWTON_DIFFERENCE * np.eye(size) / 100
    stencil = np.vstack([np.zeros(size), steps, -steps])
    width = _NEWTON_DIFFERENCE / 50  # between the two points of a difference

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        losses = np.nan_to_num(-objective(point + stencil), nan=1e100)
        forward, backward = losses[1:].reshape(2, size)
        return float(losses[0]), (forward - backward) / width

    ranking = np.argsort(-np.nan_to_num(objective(starts), nan=-np.inf))
    results = [
        optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-11})
        for start in starts[ranking[:2]]
    ]
    return results[-1].x if results[-1].fun < results[0].fun - 1e-6 else results[0].x


def _central_derivatives(objective: Objective, point: Array) -> tuple[Array, Array]:
    """Return the gradient (parameters,) and the curvature (parameters, parameters), by central differences.

    The curvature needs f at the four corners x ± h e_j ± h e_k. Where j = k, those give the gradient its fourth order:
    (8 (f(x + h) − f(x − h)) − (f(x + 2h) − f(x − 2h))) / 12h.
    """
    size = len(point)
    h = _NEWTON_DIFFERENCE
    steps = h * np.eye(size)
    corners = np.array([first * steps[:, None] + second * steps for first in (1, -1) for second in (1, -1)])
    values = objective(point + np.vstack([steps, -steps, corners.reshape(-1, size)]))
    forward, backward = values[: 2 * size].reshape(2, size)
    plus_plus, plus_minus, minus_plus, minus_minus = values[2 * size :].reshape(4, size, size)
    gradient = (8 * (forward - backward) - np.diag(plus_plus - minus_minus)) / (12 * h)
    curvature = (plus_minus + minus_plus - plus_plus - minus_minus) / (4 * h * h)
    return gradient, curvature


def follow_maximum(objective: Objective, old: Optimum) -> Optimum:
    """Take one Newton step from the ``old`` maximum, with its curvature, after a small change in the ``objective``."""
    steps = _FOLLOW_DIFFERENCE * np.eye(len(old.point))
    forward, backward = objective(old.point + np.vstack([steps, -steps])).reshape(2, -1)
    eigenvalues, axes = np.linalg.eigh(old.curvature)
    gradient_along_axes = axes.T @ (forward - backward) / (2 * _FOLLOW_DIFFERENCE)
    step_along_axes = gradient_along_axes / np.where(eigenvalues > _FOLLOW_FLAT_CURVATURE, eigenvalues, np.inf)
    return Optimum(old.point + axes @ step_along_axes, converged=old.converged, curvature=old.curvature)


def approximate_mode(objective: Objective, start: Array) -> tuple[Array, Array]:
    """Find a log density's mode to a tenth of an SD, by Newton's method. Also return a positive curvature there."""
    point = start
    size = len(start)
    steps = _MODE_DIFFERENCE * np.eye(size)
    first, second = np.triu_indices(size, 1)
    stencil = np.vstack([np.zeros(size), steps, -steps, steps[first] + steps[second]])
    for _ in range(_MOST_MODE_STEPS):
        values = objective(point + stencil)
        current = values[0]
        gradient, curvature = _rough_derivatives(values[1:] - current, first, second, size)
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < _MODE_DECREMENT_TOLERANCE:
            break
        trials = point + step / max(1, np.abs(step).max() / _LONGEST_MODE_STEP) * _MODE_STEP_LENGTHS
        trial_values = np.nan_to_num(objective(trials), nan=-np.inf)
        if not trial_values.max() > current:
            break
        point = trials[trial_values.argmax()]
    return point, curvature


def _rough_derivatives(rises: Array, first: Array, second: Array, size: int) -> tuple[Array, Array]:
    """Return the gradient, and the curvature with its eigenvalues made positive.

    ``rises`` has the changes in f at x + h e_j, then at x − h e_j, and then at x + h e_j + h e_k for the pairs j < k in
    ``first`` and ``second``.
    """
    h = _MODE_DIFFERENCE
    forward, backward, both = np.split(rises, [size, 2 * size])
    gradient = np.nan_to_num(forward - backward) / (2 * h)
    differences = np.diag(-(forward + backward))
    mixed = forward[first] + forward[second] - both
    differences[first, second] = mixed
    differences[second, first] = mixed
    eigenvalues, axes = np.linalg.eigh(np.nan_to_num(differences) / h**2)
    return gradient, axes * np.maximum(np.abs(eigenvalues), _LEAST_MODE_CURVATURE) @ axes.T
