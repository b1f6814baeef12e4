"""Find the rows that a regression can fit perfectly by sending some coefficients to infinity."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from bayessae.numerics.arrays import Array

_TOLERANCE = 1e-6  # of a design whose columns are of order one


class Separation(NamedTuple):
    """``rows`` marks the separated rows, which run off to their bound along the coefficients' ``direction``."""

    rows: Array
    direction: Array


def separation(x: Array, at_lower: Array, at_upper: Array) -> Separation | None:
    """Look for a direction b along which the likelihood of a binomial or Poisson regression rises without end.

    That needs x'b ≤ 0 in the rows ``at_lower`` (no case), x'b ≥ 0 in those ``at_upper`` (nothing but cases), x'b = 0 in
    the rest, and x'b ≠ 0 somewhere (Albert and Anderson, 1984). A linear program maximises Σ |x'b| with |x'b| ≤ 1,
    so its maximum is zero without separation, and at least 1 with it. ``x`` is shaped (rows, terms).
    """
    at_bound = at_lower | at_upper
    inside = x[~at_bound]
    free = linalg.null_space(inside.T @ inside, rcond=_TOLERANCE**2)  # a basis of the b with x'b = 0 inside
    if free.shape[1] == 0:
        return None
    signed = np.where(at_upper[at_bound], 1, -1)[:, None] * (x[at_bound] @ free)
    solved = optimize.milp(
        -signed.sum(axis=0),
        constraints=optimize.LinearConstraint(signed, 0, 1),
        bounds=optimize.Bounds(-np.inf, np.inf),
    )
    if solved.x is None or -solved.fun < 0.5:
        return None
    direction = free @ solved.x
    return Separation(rows=np.abs(x @ direction) > _TOLERANCE, direction=direction)
