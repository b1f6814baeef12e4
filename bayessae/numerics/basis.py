"""An orthonormal basis for a design, in which fits are well conditioned and priors do not depend on units."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayessae.numerics.arrays import Array


class CollinearError(ValueError):
    """Column number ``column`` is a linear combination of the columns ``others``."""

    def __init__(self, column: int, others: list[int]) -> None:
        super().__init__(f"column {column} is a combination of columns {others}")
        self.column, self.others = column, others


@dataclass(frozen=True)
class Basis:
    """The map z = (x − centre) @ rotation, under which the fitted rows have Z'Z = rows × I.

    ``to_terms`` turns coefficients of z into coefficients of x. ``constant`` holds the coefficients of x that give a
    column of ones, or is None where the design has no intercept.
    """

    centre: Array
    rotation: Array
    to_terms: Array
    constant: Array | None

    def __call__(self, matrix: Array) -> Array:
        return (self.rotation.T @ (matrix - self.centre).T).T  # by columns, which sums over areas read faster


def orthonormal_basis(matrix: Array) -> Basis:
    """Orthonormalise the columns of ``matrix`` (rows × terms, with at least as many rows)."""
    rows, terms = matrix.shape
    has_intercept = bool((matrix[:, 0] == 1).all())
    centre = np.zeros(terms)
    if has_intercept:
        centre[1:] = matrix[:, 1:].mean(axis=0)
    centred = np.subtract(matrix, centre, order="F")
    triangle = linalg.qr(centred, mode="raw", overwrite_a=True, check_finite=False)[1] / np.sqrt(rows)
    _refuse_collinear(triangle, centre)
    rotation = linalg.solve_triangular(triangle, np.eye(terms))
    to_terms = rotation.copy()
    to_terms[0] -= centre @ rotation
    if has_intercept:
        return Basis(centre, rotation, to_terms, np.eye(terms)[0])
    constant = rotation @ (matrix.mean(axis=0) @ rotation)
    return Basis(centre, rotation, to_terms, constant if np.allclose(matrix @ constant, 1, rtol=1e-8, atol=0) else None)


def _refuse_collinear(triangle: Array, centre: Array) -> None:
    spread = np.linalg.norm(triangle, axis=0)
    noise = 1e-8 * spread + 1e-13 * np.abs(centre)
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= noise)
    if dependent.size:
        column = int(dependent[0])
        others = [0] if centre[column] else []
        if column and spread[column] > noise[column]:
            weights = linalg.solve_triangular(triangle[:column, :column], triangle[:column, column])
            others = np.flatnonzero(np.abs(weights) * spread[:column] > 1e-6 * spread[column]).tolist()
        raise CollinearError(column, others)
