"""A model's effects as one vector, for data with many rows to an area."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.effects.base import Values, members
from bayessae.effects.grouped import Grouped
from bayessae.effects.linking import Linking, OutcomeEffect
from bayessae.effects.structures import Independent
from bayessae.numerics.arrays import Array
from bayessae.numerics.sparse_cholesky import Pattern, factorise


@dataclass(frozen=True)
class Stacked:
    """The sparse units are the local effects of each area and period, and then the shared effects' units.

    An effect of which every row has several units, such as a spline, is dense and goes beside the regression instead.
    The designs of the effects ``by_row`` are over rows, and the others' over the layout's cells.
    """

    linking: Linking
    by_row: frozenset[str]

    @cached_property
    def dense(self) -> list[OutcomeEffect]:
        pieces = (piece for piece in self.linking.pieces if isinstance(piece.shared.structure, Independent))
        pieces = (piece for piece in pieces if not isinstance(piece.effect, Grouped))  # A row of means has many levels.
        return [piece for piece in pieces if piece.shared.design.nnz > piece.shared.design.shape[0]]

    @cached_property
    def scattered(self) -> list[OutcomeEffect]:
        return [piece for piece in self.linking.pieces if all(piece is not other for other in self.dense)]

    @cached_property
    def starts(self) -> Array:
        """Where each sparse piece's units start, and where the last ends."""
        return np.cumsum([np.prod(self.linking.layout.shape), *(p.shared.design.shape[1] for p in self.scattered)])

    def designs(self, x: Array, cells: Array, rows: Array | slice) -> tuple[Array, sparse.csr_array]:
        """Return the dense and the sparse design of some ``rows``, given their regression's and their ``cells``."""

        def own(piece: OutcomeEffect) -> sparse.csr_array:
            return piece.shared.design[rows if piece.effect.name in self.by_row else cells]

        local = members(self.linking.layout.places[cells], units=self.starts[0])
        z = sparse.hstack([local, *map(own, self.scattered)], format="csr") if self.scattered else local
        return np.hstack([x, *(own(piece).toarray() for piece in self.dense)]) if self.dense else x, z

    @cached_property
    def constraints(self) -> sparse.csr_array:
        parts = [sparse.csr_array((0, self.starts[0])), *(p.shared.structure.constraints for p in self.scattered)]
        return sparse.csr_array(sparse.block_diag(parts))

    @cached_property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The rows and columns of the prior precision's upper triangle, and each entry's factor and its weight."""
        areas, slots = self.linking.layout.shape
        first, second = np.triu_indices(slots)
        start = np.repeat(np.arange(areas) * slots, len(first))
        parts = [(start + np.tile(first, areas), start + np.tile(second, areas), np.ones(len(start)))]
        weights = [np.tile(np.arange(len(first)), areas)]
        for piece, start in zip(self.scattered, self.starts, strict=False):
            for matrix in piece.shared.structure.matrices:
                own = sparse.triu(matrix, format="coo")
                weights.append(np.full(own.nnz, len(first) + len(parts) - 1))
                parts.append((start + own.row, start + own.col, own.data))
        rows, columns, factors = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, factors, np.concatenate(weights)

    def local(self, values: Values) -> tuple[Array, Array]:
        """Return a variance of the local effects, and their precision over an area's slots once divided by its root."""
        block = self.linking.block(values, self.linking.layout.slots)
        variance, identity = np.diagonal(block, axis1=1, axis2=2).mean(axis=1), np.eye(block.shape[1])
        shape = (block + 1e-300 * identity) / (variance[:, None, None] + 1e-300)
        return variance, np.linalg.inv(shape + 1e-7 * identity * (len(identity) > 1))

    def dense_sd(self, values: Values, terms: int) -> Array:
        count = len(next(iter(values.values())))
        own = [np.tile(self.linking.spread(p, values)[0][:, 0] ** 0.5, p.shared.design.shape[1]) for p in self.dense]
        return np.hstack([np.ones((count, terms)), *own])


class RandomEffectsPrior:
    """The sparse units' prior, on a ``pattern`` that holds its entries."""

    def __init__(self, stacked: Stacked, pattern: Pattern) -> None:
        rows, columns, factors, weights = stacked.entries
        self.stacked, self._own = stacked, Pattern(rows, columns, pattern.size)
        self._from_weights = sparse.csr_array(
            (factors, (pattern.places(rows, columns), weights)), (len(pattern.keys), weights.max() + 1)
        )
        self._kept = pattern.places(self._own.rows, self._own.columns)
        self._varies = any(len(piece.shared.structure.matrices) > 1 for piece in stacked.scattered)

    def at(self, values: Values) -> tuple[Array, Array, Array]:
        """Return the units' SDs, their precision once divided by those, and its log determinant but for a constant."""
        stacked, (variance, local) = self.stacked, self.stacked.local(values)
        variances, weights = [variance], list(local[:, *np.triu_indices(local.shape[1])].T)
        for piece in stacked.scattered:
            variance, dependence = (part[:, 0, 0] for part in stacked.linking.spread(piece, values))
            variances.append(variance)
            weights += [(-dependence) ** power for power in range(len(piece.shared.structure.matrices))]
        precision = (self._from_weights @ np.array(np.broadcast_arrays(*weights))).T
        if self._varies:
            log_det = factorise(self._own, precision[:, self._kept], stacked.constraints).log_det
        else:
            log_det = stacked.linking.layout.shape[0] * np.linalg.slogdet(local)[1] + self._shared_log_det
        return (
            np.repeat(np.sqrt(np.broadcast_arrays(*variances)).T, np.diff(stacked.starts, prepend=0), axis=1),
            precision,
            log_det,
        )

    @cached_property
    def _shared_log_det(self) -> float:
        if not self.stacked.constraints.shape[0]:
            return 0.0
        first, second = np.triu_indices(self.stacked.linking.layout.shape[1])
        weights = np.append(first == second, np.ones(self._from_weights.shape[1] - len(first)))
        values = (self._from_weights @ weights)[None, self._kept]
        return float(factorise(self._own, values, self.stacked.constraints).log_det[0])
