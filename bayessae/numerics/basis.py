"""An orthonormal basis for a design, in which fits are well conditioned and priors do not depend on units."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayessae.numerics.arrays import Array

# Judgements. A column is collinear if what the earlier ones leave of it is below the sum of the first two.
_SPREAD_TOLERANCE = 1e-8  # relative to the column's spread
_CENTRING_TOLERANCE = 1e-13  # relative to its mean, whose subtraction leaves a rounding error
_LEAST_CONTRIBUTION = 1e-6  # to a collinear column's spread, for another column to be named as a cause


class CollinearError(ValueError):
    """Column number ``column`` is a linear combination of the columns ``others``."""

    def __init__(self, column: int, others: list[int]) -> None:
        super().__init__(f"column {column} is a combination of columns {others}")
        self.column = column
        self.others = others


@dataclass(frozen=True)
class Basis:
    """The map z = (x − centre) @ rotation, under which the fitted rows have Z'Z = rows × I."""

    centre: Array  # (terms,); zero unless the first column is an intercept
    rotation: Array  # (terms, terms), upper triangular
    to_terms: Array  # (terms, terms): it turns coefficients of z into coefficients of x
    constant: Array | None  # (terms,): the coefficients of x that give a column of ones, if any do

    def __call__(self, matrix: Array) -> Array:
        return (self.rotation.T @ (matrix - self.centre).T).T  # by columns, which sums over areas read faster


def orthonormal_basis(matrix: Array) -> Basis:
    """Orthonormalise the columns of ``matrix`` (rows, terms), which has at least as many rows as terms.

    With the centred matrix factorised as QR, the rotation is √rows × R⁻¹.
    """
    rows, terms = matrix.shape
    has_intercept = bool((matrix[:, 0] == 1).all())
    centre = np.zeros(terms)
    if has_intercept:
        centre[1:] = matrix[:, 1:].mean(axis=0)
    centred = np.subtract(matrix, centre, order="F")
    _, triangle = linalg.qr(centred, mode="raw", overwrite_a=True, check_finite=False)
    triangle = triangle / np.sqrt(rows)
    _refuse_collinear(triangle, centre)

    rotation = linalg.solve_triangular(triangle, np.eye(terms))
    to_terms = rotation.copy()
    to_terms[0] -= centre @ rotation  # The intercept takes up the centring.
    constant = np.eye(terms)[0] if has_intercept else _implied_constant(matrix, rotation)
    return Basis(centre=centre, rotation=rotation, to_terms=to_terms, constant=constant)


def _implied_constant(matrix: Array, rotation: Array) -> Array | None:
    """Regress a column of ones on the design, and return the coefficients if the fit is exact, as with all dummies."""
    coefficients = rotation @ (matrix.mean(axis=0) @ rotation)
    return coefficients if np.allclose(matrix @ coefficients, 1, rtol=1e-8, atol=0) else None


def _refuse_collinear(triangle: Array, centre: Array) -> None:
    """Raise `CollinearError` for the first column that the earlier ones explain.

    In the ``triangle`` R / √rows, a column's length is the root mean square of that centred column of the design. Its
    diagonal entry is that of the residual, after regression on the earlier columns.
    """
    spread = np.linalg.norm(triangle, axis=0)
    noise = _SPREAD_TOLERANCE * spread + _CENTRING_TOLERANCE * np.abs(centre)
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= noise)
    if not dependent.size:
        return
    column = int(dependent[0])
    others = [0] if centre[column] else []  # A constant column repeats the intercept.
    if column and spread[column] > noise[column]:
        coefficients = linalg.solve_triangular(triangle[:column, :column], triangle[:column, column])
        contributions = np.abs(coefficients) * spread[:column]
        others = np.flatnonzero(contributions > _LEAST_CONTRIBUTION * spread[column]).tolist()
    raise CollinearError(column, others)
