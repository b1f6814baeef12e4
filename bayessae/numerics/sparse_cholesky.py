"""Sparse precision matrices that share one pattern: determinants, solves, draws, and entries of their inverses.

Each precision Q is that of a normal vector x, which is conditioned on constraints C x = 0. By conditioning by kriging
(Rue and Held, 2005), x then has the covariance

    Σ = Q⁻¹ − Q⁻¹C' (C Q⁻¹C')⁻¹ C Q⁻¹,

and log |Q| + log |C Q⁻¹C'| takes the place of log |Q| in its density. `Factors`, `Inverses` and `Diagonals` all give
that ``log_det``, products with Σ by ``solve``, and Σ on the pattern by ``inverse``.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from bayessae.numerics.arrays import Array

_MOST_DENSE_SIZE = 36  # Up to this many rows, a matrix is inverted whole. A judgement of speed.


class TakahashiLayout(NamedTuple):
    """Positions in a store that holds Q⁻¹ at the factor's entries below the diagonal, and then on the diagonal."""

    starts: Array  # where each column of the factor starts, (size + 1,)
    squares: list[Array]  # for each column, the entries between all pairs of its rows, (its rows, its rows)
    of_pattern: Array  # the pattern's own entries, (entries,)


class Pattern:
    """The entries of a symmetric matrix's upper triangle that may differ from zero, with the whole diagonal.

    ``rows`` and ``columns`` list them column by column, and ``keys`` has column × size + row. Each is (entries,).
    """

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.size = size
        diagonal = np.arange(size)
        self.keys = np.union1d(self._keys(rows, columns), self._keys(diagonal, diagonal))
        self.columns, self.rows = np.divmod(self.keys, size)

    def _keys(self, rows: Array, columns: Array) -> Array:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def places(self, rows: Array, columns: Array) -> Array:
        """Return the positions of these entries in the pattern. They may be given in either triangle."""
        return np.searchsorted(self.keys, self._keys(rows, columns))

    def solver(self) -> tuple[sparse.csc_matrix, Any]:
        """Return a matrix to fill with values, and a new solver for it. Threads cannot share one."""
        starts = np.searchsorted(self.columns, np.arange(self.size + 1))
        values = np.where(self.rows == self.columns, self.size + 1.0, 1.0)  # diagonally dominant, so it has a factor
        matrix = sparse.csc_matrix((values, self.rows, starts), (self.size, self.size))
        return matrix, qdldl.Solver(matrix, upper=True)

    @cached_property
    def recursion(self) -> TakahashiLayout:
        """Locate the entries that Takahashi's recursion reads and writes. They depend on the pattern alone."""
        _, solver = self.solver()
        lower, _, order = solver.factors()
        starts = lower.indptr
        permuted = np.argsort(order)  # each row's number in the factor
        factor_columns = np.repeat(np.arange(self.size, dtype=np.int64), np.diff(starts))
        factor_keys = factor_columns * self.size + lower.indices

        def stored_at(rows: Array, columns: Array) -> Array:
            keys = np.minimum(rows, columns).astype(np.int64) * self.size + np.maximum(rows, columns)
            below_diagonal = np.searchsorted(factor_keys, keys)
            return np.where(rows == columns, len(factor_keys) + rows, below_diagonal).astype(np.int32)

        return TakahashiLayout(
            starts=starts,
            squares=[stored_at(rows[:, None], rows) for rows in np.split(lower.indices, starts[1:-1])],
            of_pattern=stored_at(permuted[self.rows], permuted[self.columns]),
        )


class Factors:
    """Sparse factorisations of precisions that have these ``values``, shaped (matrices, entries of the pattern).

    With its rows and columns permuted, Q = (I + L) D (I + L)', where L is strictly lower triangular and D holds the
    pivots. ``constraints`` is C, shaped (constraints, size). ``log_det`` is shaped (matrices,), and is NaN where a
    matrix is not positive definite.
    """

    def __init__(self, pattern: Pattern, values: Array, constraints: sparse.csr_array) -> None:
        self.pattern = pattern
        self.values = values
        self.constraints = constraints
        self._matrix, self._solver = pattern.solver()

        dense_constraints = constraints.toarray()
        self._lower = []
        self._pivots = np.empty((len(values), pattern.size))
        self._solved_constraints = np.empty((len(values), *dense_constraints.shape))  # C Q⁻¹
        for k in self._factorise_each():
            lower, pivots, self._order = self._solver.factors()
            self._lower.append(lower)
            self._pivots[k] = pivots
            for j, constraint in enumerate(dense_constraints):
                self._solved_constraints[k, j] = self._solver.solve(constraint)
        with np.errstate(invalid="ignore", divide="ignore"):
            self._constraint_covariance = self._solved_constraints @ dense_constraints.T  # C Q⁻¹C'
            self.log_det = np.log(self._pivots).sum(axis=1) + np.linalg.slogdet(self._constraint_covariance).logabsdet

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the solver, which cannot be pickled. Each use fills it afresh, so another machine makes its own."""
        return {name: value for name, value in vars(self).items() if name not in ("_matrix", "_solver")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._matrix, self._solver = self.pattern.solver()

    def _factorise_each(self) -> Iterator[int]:
        """Put each matrix in turn into the solver, and yield its number."""
        for k, values in enumerate(self.values):
            self._matrix.data[:] = values
            self._solver.update(self._matrix, upper=True)
            yield k

    @cached_property
    def _kriging_weights(self) -> Array:
        """(C Q⁻¹C')⁻¹ C Q⁻¹, shaped (matrices, constraints, size)."""
        return np.linalg.solve(self._constraint_covariance, self._solved_constraints)

    def solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        """Return Σ r, for ``right`` r shaped (matrices, size, columns). With ``rng``, draw from N(Σ r, Σ).

        A draw adds noise of covariance Q to r before the solve.
        """
        result = np.swapaxes(right, 1, 2).copy()
        solve = self._solver.solve
        for k in self._factorise_each():
            if rng is not None:
                noise = np.sqrt(self._pivots[k])[:, None] * rng.standard_normal(right.shape[1:])
                result[k][:, self._order] += (noise + self._lower[k] @ noise).T
            result[k] = [solve(row) for row in result[k]]
        if self.constraints.shape[0]:
            result -= (result @ self.constraints.toarray().T) @ self._kriging_weights
        return np.swapaxes(result, 1, 2)

    def inverse(self) -> Array:
        """Return Σ on the pattern, shaped (matrices, entries), by Takahashi's recursion.

        Let Z = Q⁻¹, and let R be the rows that column j of L has. From the last column to the first,

            Z_Rj = −Z_RR L_Rj,    Z_jj = 1 / D_j − Z_Rj' L_Rj.

        That needs no entry of Z outside the factor's own.
        """
        layout = self.pattern.recursion
        starts = layout.starts
        lower = np.array([factor.data for factor in self._lower]).T.copy()  # (entries of the factor, matrices)
        store = np.vstack([np.empty(lower.shape), 1 / self._pivots.T])
        for j in np.flatnonzero(np.diff(starts))[::-1].tolist():
            column = slice(starts[j], starts[j + 1])
            below_diagonal = -np.einsum("abk,bk->ak", store[layout.squares[j]], lower[column])
            store[column] = below_diagonal
            store[len(lower) + j] -= np.einsum("ak,ak->k", below_diagonal, lower[column])

        pattern = self.pattern
        result = store[layout.of_pattern].T
        for j in range(self.constraints.shape[0]):
            result -= self._solved_constraints[:, j, pattern.rows] * self._kriging_weights[:, j, pattern.columns]
        return result


class Inverses:
    """The same as `Factors` for small matrices, where a call of the sparse solver costs more than its arithmetic.

    With the rows of N an orthonormal basis of the x that meet the constraints, Σ = N' (N Q N')⁻¹ N. The log determinant
    is log |N Q N'| + log |C C'|, which equals log |Q| + log |C Q⁻¹C'|. Q is not checked to be positive definite.
    """

    def __init__(self, pattern: Pattern, values: Array, constraints: sparse.csr_array) -> None:
        self.pattern = pattern
        matrices = np.zeros((len(values), pattern.size, pattern.size))
        matrices[:, pattern.rows, pattern.columns] = values
        matrices[:, pattern.columns, pattern.rows] = values

        dense_constraints = constraints.toarray()
        count = len(dense_constraints)
        self._null_basis = np.linalg.svd(dense_constraints).Vh[count:] if count else np.eye(pattern.size)
        self._precision = self._null_basis @ matrices @ self._null_basis.T
        self._covariance = self._null_basis.T @ np.linalg.inv(self._precision) @ self._null_basis
        of_constraints = np.linalg.slogdet(dense_constraints @ dense_constraints.T).logabsdet
        self.log_det = np.linalg.slogdet(self._precision).logabsdet + of_constraints

    def solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        if rng is not None:
            root = self._null_basis.T @ np.linalg.cholesky(self._precision)
            right = right + root @ rng.standard_normal((len(root), root.shape[2], right.shape[2]))
        return self._covariance @ right

    def inverse(self) -> Array:
        return self._covariance[:, self.pattern.rows, self.pattern.columns]


class Diagonals:
    """The same as `Factors` for diagonal precisions without constraints. ``values`` is shaped (matrices, size)."""

    def __init__(self, values: Array) -> None:
        self._variances = 1 / values
        self.log_det = np.log(values).sum(axis=1)

    def solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        mean = self._variances[..., None] * right
        if rng is None:
            return mean
        return mean + np.sqrt(self._variances)[..., None] * rng.standard_normal(right.shape)

    def inverse(self) -> Array:
        return self._variances


def factorise(pattern: Pattern, values: Array, constraints: sparse.csr_array) -> Factors | Inverses:
    """Factorise precisions, given as ``values`` shaped (matrices, entries), in the way that is faster at their size."""
    if pattern.size <= _MOST_DENSE_SIZE:
        return Inverses(pattern, values, constraints)
    return Factors(pattern, values, constraints)
