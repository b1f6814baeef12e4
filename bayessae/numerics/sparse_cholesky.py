"""Sparse precision matrices that share one pattern: determinants, solves, draws, and entries of their inverses."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from bayessae.numerics.arrays import Array

_SMALL = 36


class Pattern:
    """The entries of a symmetric matrix's upper triangle that may differ from zero, with the whole diagonal."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.size, every = size, np.arange(size)
        self.keys = np.union1d(self._keys(rows, columns), self._keys(every, every))
        self.columns, self.rows = np.divmod(self.keys, size)

    def _keys(self, rows: Array, columns: Array) -> Array:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    def places(self, rows: Array, columns: Array) -> Array:
        return np.searchsorted(self.keys, self._keys(rows, columns))

    def solver(self) -> tuple[sparse.csc_matrix, Any]:
        """Return a matrix to fill with values, and a new solver for it. Threads cannot share one."""
        starts = np.searchsorted(self.columns, np.arange(self.size + 1))
        values = np.where(self.rows == self.columns, self.size + 1.0, 1.0)
        matrix = sparse.csc_matrix((values, self.rows, starts), (self.size, self.size))
        return matrix, qdldl.Solver(matrix, upper=True)

    @cached_property
    def recursion(self) -> tuple[Array, list[Array], Array]:
        """Locate entries in a store that holds the factor's lower triangle, and then its diagonal.

        Return where each column starts, the square that its rows make, and the pattern's own entries.
        """
        lower, _, order = self.solver()[1].factors()
        starts, back = lower.indptr, np.argsort(order)
        keys = np.repeat(np.arange(self.size, dtype=np.int64), np.diff(starts)) * self.size + lower.indices

        def stored(a: Array, b: Array) -> Array:
            below = np.searchsorted(keys, np.minimum(a, b).astype(np.int64) * self.size + np.maximum(a, b))
            return np.where(a == b, len(keys) + a, below).astype(np.int32)

        squares = [stored(rows[:, None], rows) for rows in np.split(lower.indices, starts[1:-1])]
        return starts, squares, stored(back[self.rows], back[self.columns])


class Factors:
    """Normal distributions whose precisions have these ``values``, shaped (matrices, entries of the pattern).

    Each is conditioned on ``constraints`` @ x = 0. ``log_det`` is NaN where a matrix is not positive definite.
    """

    def __init__(self, pattern: Pattern, values: Array, constraints: sparse.csr_array) -> None:
        self.pattern, self.values, self.constraints = pattern, values, constraints
        self._matrix, self._solver = pattern.solver()
        dense, self._lower = constraints.toarray(), []
        self._pivots, self._along = np.empty((len(values), pattern.size)), np.empty((len(values), *dense.shape))
        for k in self._each():
            lower, self._pivots[k], self._order = self._solver.factors()
            self._lower.append(lower)
            for j, row in enumerate(dense):
                self._along[k, j] = self._solver.solve(row)
        with np.errstate(invalid="ignore", divide="ignore"):
            self._between = self._along @ dense.T
            self.log_det = np.log(self._pivots).sum(axis=1) + np.linalg.slogdet(self._between)[1]

    def __getstate__(self) -> dict[str, Any]:
        """The solver cannot be pickled. Each use fills it afresh, so another machine makes its own."""
        return {name: value for name, value in vars(self).items() if name not in ("_matrix", "_solver")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._matrix, self._solver = self.pattern.solver()

    def _each(self) -> Iterator[int]:
        for k, values in enumerate(self.values):
            self._matrix.data[:] = values
            self._solver.update(self._matrix, upper=True)
            yield k

    @cached_property
    def _gain(self) -> Array:
        return np.linalg.solve(self._between, self._along)

    def solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        """Multiply ``right``, shaped (matrices, rows, columns), by the covariances. With ``rng``, draw around that."""
        result, solve = np.swapaxes(right, 1, 2).copy(), self._solver.solve
        for k in self._each():
            if rng is not None:
                noise = np.sqrt(self._pivots[k])[:, None] * rng.standard_normal(right.shape[1:])
                result[k][:, self._order] += (noise + self._lower[k] @ noise).T
            result[k] = [solve(row) for row in result[k]]
        if self.constraints.shape[0]:
            result -= (result @ self.constraints.toarray().T) @ self._gain
        return np.swapaxes(result, 1, 2)

    def inverse(self) -> Array:
        """Return the covariances on the pattern, by Takahashi's recursion, which needs no entry outside the factor."""
        starts, squares, own = self.pattern.recursion
        lower = np.array([one.data for one in self._lower]).T.copy()
        store = np.vstack([np.empty(lower.shape), 1 / self._pivots.T])
        for j in np.flatnonzero(np.diff(starts))[::-1].tolist():
            column = lower[starts[j] : starts[j + 1]]
            store[starts[j] : starts[j + 1]] = row = -np.einsum("abk,bk->ak", store[squares[j]], column)
            store[len(lower) + j] -= np.einsum("ak,ak->k", row, column)
        result = store[own].T
        for j in range(self.constraints.shape[0]):
            result -= self._along[:, j, self.pattern.rows] * self._gain[:, j, self.pattern.columns]
        return result


class Inverses:
    """The same as `Factors` for small matrices, where a call of the sparse solver costs more than its arithmetic."""

    def __init__(self, pattern: Pattern, values: Array, constraints: sparse.csr_array) -> None:
        self.pattern, dense, matrices = (
            pattern,
            constraints.toarray(),
            np.zeros((len(values), pattern.size, pattern.size)),
        )
        matrices[:, pattern.rows, pattern.columns] = matrices[:, pattern.columns, pattern.rows] = values
        self._free = np.linalg.svd(dense)[2][len(dense) :] if len(dense) else np.eye(pattern.size)
        self._precision = self._free @ matrices @ self._free.T
        self._covariance = self._free.T @ np.linalg.inv(self._precision) @ self._free
        self.log_det = np.linalg.slogdet(self._precision)[1] + np.linalg.slogdet(dense @ dense.T)[1]

    def solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        if rng is not None:
            root = self._free.T @ np.linalg.cholesky(self._precision)
            right = right + root @ rng.standard_normal((len(root), root.shape[2], right.shape[2]))
        return self._covariance @ right

    def inverse(self) -> Array:
        return self._covariance[:, self.pattern.rows, self.pattern.columns]


class Diagonals:
    """The same for independent units."""

    def __init__(self, values: Array) -> None:
        self._variances, self.log_det = 1 / values, np.log(values).sum(axis=1)

    def solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        mean = self._variances[..., None] * right
        return mean if rng is None else mean + np.sqrt(self._variances)[..., None] * rng.standard_normal(right.shape)

    def inverse(self) -> Array:
        return self._variances


def factorise(pattern: Pattern, values: Array, constraints: sparse.csr_array) -> Factors | Inverses:
    return (Inverses if pattern.size <= _SMALL else Factors)(pattern, values, constraints)
