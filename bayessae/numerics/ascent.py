"""Maximise a likelihood over several parameters, some of which may not be negative."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Peak:
    point: Array
    converged: bool


def ascend(objective: Callable[[Array], Array], start: Array, lower: Array) -> Peak:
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
    return Peak(result.x, bool(np.abs(slope).max() < 1e-5))
