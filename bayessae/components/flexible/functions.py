"""The functions of the covariates that flexible errors add to a model: a curve, slopes by area, and a scale's trend."""

from dataclasses import dataclass

import numpy as np

from bayessae.effects.spline import curves
from bayessae.numerics.arrays import Array

SLOPE_UNIT = 0.05  # in SDs of the residuals: the mode of the prior of a slope's SD
_STEPS = np.arange(-11.5, 12) / 4  # the standardised regression values at which a unit's scale is taken
TRENDS = np.column_stack([_STEPS, (_STEPS**2 - 1) / 2])  # of the log scale


@dataclass(frozen=True)
class Functions:
    """Functions of x, fixed by a first fit. The standardised regression value is x @ ``slopes`` − ``centre``."""

    slopes: Array
    centre: float
    knots: Array
    to_bends: Array  # from the line and the spline's curves, to curves that the regression does not have
    directions: Array  # (terms, slopes): uncorrelated within areas, and the first is the regression value's
    means: Array  # of x, by area

    def value(self, x: Array) -> Array:
        return x @ self.slopes - self.centre

    def step(self, x: Array) -> Array:
        return np.clip(np.floor(4 * self.value(x)) + 12, 0, len(_STEPS) - 1).astype(int)

    def bends(self, x: Array) -> Array:
        return spline_basis(self.value(x), self.knots) @ self.to_bends if self.to_bends.size else np.zeros((len(x), 0))

    def within(self, x: Array, area: Array) -> Array:
        return SLOPE_UNIT * (x @ self.directions - (self.means @ self.directions)[area])

    @property
    def to_slopes(self) -> Array:
        """From an area's slopes to the change in its coefficients."""
        return SLOPE_UNIT * self.directions


def spline_basis(value: Array, knots: Array) -> Array:
    return np.column_stack([value**0, value, curves(value, knots)])
