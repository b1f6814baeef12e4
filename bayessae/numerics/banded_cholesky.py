"""Sparse positive definite matrices, reordered so that their entries lie in a narrow band."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from bayessae.numerics.arrays import Array


class Band:
    """Holds the symmetric ``matrices`` as LAPACK's lower bands, in one order, so that they can be added up."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        pattern = sparse.csr_matrix(sum(abs(matrix) for matrix in matrices))
        self.order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.back = np.argsort(self.order)
        lower = [sparse.tril(matrix[self.order][:, self.order], format="coo") for matrix in matrices]
        self.width = max(int((part.row - part.col).max(initial=0)) for part in lower)
        self.parts = np.zeros((len(matrices), len(self.order), self.width + 1))
        for band, part in zip(self.parts, lower, strict=True):
            band[part.col, part.row - part.col] = part.data


class Factor:
    """Cholesky factors of several matrices. Each is ``weights`` times the band's matrices, plus a ``diagonal``."""

    def __init__(self, band: Band, weights: Array, diagonal: Array) -> None:
        self.band, self.factors = band, np.tensordot(weights, band.parts, 1)
        self.factors[..., 0] += diagonal[:, band.order]
        for factor in self.factors:
            result, failed = lapack.dpbtrf(factor.T, lower=1, overwrite_ab=1)
            factor[:] = np.nan if failed else result.T
        self.log_det = 2 * np.log(self.factors[..., 0]).sum(axis=1)

    def solve(self, values: Array) -> Array:
        """Solve for ``values`` shaped (matrices, rows, columns)."""
        pairs = zip(self.factors, values[:, self.band.order], strict=True)
        return np.array([lapack.dpbtrs(factor.T, right, lower=1)[0] for factor, right in pairs])[:, self.band.back]

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw from the normal distribution of which each matrix is the precision."""
        pairs = zip(self.factors, rng.standard_normal((*self.factors.shape[:2], 1)), strict=True)
        return np.array([lapack.dtbtrs(factor.T, noise, uplo="L", trans="T")[0] for factor, noise in pairs])[
            :, self.band.back, 0
        ]

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of each inverse, by Takahashi's recursion, which needs only the inverse's band."""
        count, size, width = len(self.factors), len(self.band.order), self.band.width
        store = np.zeros((count, (size + width + 1) * (2 * width + 1)))
        inverse = as_strided(store, (count, size + width, size + width), (store.strides[0], 16 * width, 8))
        for i in range(size - 1, -1, -1):
            pivot, after = self.factors[:, i, :1], slice(i + 1, i + 1 + width)
            column = self.factors[:, i, 1:] / pivot
            row = -np.einsum("kij,kj->ki", inverse[:, after, after], column)
            inverse[:, i, after] = inverse[:, after, i] = row
            inverse[:, i, i] = pivot[:, 0] ** -2 - (row * column).sum(axis=1)
        return inverse[:, self.band.back, self.band.back]
