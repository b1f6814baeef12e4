"""The functions of the covariates that flexible errors add to a model: a curve, slopes by area, and a scale's trend."""

from dataclasses import dataclass

import numpy as np

from bayessae.effects.spline import penalised_basis
from bayessae.numerics.arrays import Array

SLOPE_SCALE = 0.05  # in SDs of the residuals: the mode of the prior of a slope's SD

# A unit's scale is taken at the middle of its step of the standardised regression value v. The steps cover −3 to 3, and
# the outer ones take the rest. Their number is a judgement.
_STEPS_PER_SD = 4
_STEPS_BELOW_ZERO = 3 * _STEPS_PER_SD
_STEPS = (np.arange(-_STEPS_BELOW_ZERO, _STEPS_BELOW_ZERO) + 0.5) / _STEPS_PER_SD
#: The design of the log scale's trend, shaped (steps, 2): v and (v² − 1) / 2, whose sample means are near zero.
TRENDS = np.column_stack([_STEPS, (_STEPS**2 - 1) / 2])


@dataclass(frozen=True)
class Functions:
    """Functions of rows x of the design, shaped (rows, terms), which are fixed by a first fit.

    Attributes:
        coefficients, centre: the standardised regression value is x @ coefficients − centre.
        knots: of a spline in that value.
        to_bends: takes the `spline_basis` to curves that the regression does not have. It is empty without a curve.
        directions: of the areas' slopes, shaped (terms, slopes). They are uncorrelated within areas, and the first is
            the regression value's.
        means: of x in each area's population, shaped (areas, terms).
    """

    coefficients: Array
    centre: float
    knots: Array
    to_bends: Array
    directions: Array
    means: Array

    def value(self, x: Array) -> Array:
        return x @ self.coefficients - self.centre

    def step(self, x: Array) -> Array:
        """Return each row's step of the regression value, which is its row of `TRENDS`."""
        step = np.floor(_STEPS_PER_SD * self.value(x)) + _STEPS_BELOW_ZERO
        return np.clip(step, 0, len(_STEPS) - 1).astype(int)

    def bends(self, x: Array) -> Array:
        """Return the curve's design, shaped (rows, bends)."""
        if not self.to_bends.size:
            return np.zeros((len(x), 0))
        return spline_basis(self.value(x), self.knots) @ self.to_bends

    def within(self, x: Array, area: Array) -> Array:
        """Return the design of the areas' slopes, shaped (rows, slopes): x less its area's mean, in each direction."""
        return SLOPE_SCALE * (x @ self.directions - (self.means @ self.directions)[area])

    @property
    def to_slopes(self) -> Array:
        """The matrix, shaped (terms, slopes), that takes an area's slopes to the change in its coefficients."""
        return SLOPE_SCALE * self.directions


def spline_basis(value: Array, knots: Array) -> Array:
    """Return the columns 1 and ``value``, and then the spline's curves, shaped (rows, knots)."""
    return np.column_stack([np.ones_like(value), value, penalised_basis(value, knots)])
