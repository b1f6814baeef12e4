"""A model's effects as one vector, for data with many rows to an area."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.effects.base import Values, indicator_design
from bayessae.effects.grouped import Grouped
from bayessae.effects.linking import Linking, OutcomeEffect
from bayessae.effects.structures import Independent
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.sparse_cholesky import Pattern, factorise

_LOCAL_RIDGE = 1e-7  # of the mean variance. A local covariance is singular where all slots have the same effect.


class PrecisionEntries(NamedTuple):
    """The upper triangle of the random effects' prior precision, as a sum of terms. Each field is shaped (terms,).

    A term adds factor × w[weight] at (row, column), and only w depends on the parameters. It holds the upper triangle
    of an area's local precision, and then the powers of −ρ that each sparse piece's matrices take.
    """

    rows: Array
    columns: Array
    factors: Array
    weights: Array


class StandardisedPrior(NamedTuple):
    """The random effects are sd × u, where u ~ N(0, Q⁻¹). Q stays finite as a variance goes to zero."""

    sd: Array  # (cases, random effects)
    precision: Array  # (cases, entries of the pattern): Q
    log_det: Array  # (cases,): log |Q| under any constraints, but for a constant


@dataclass(frozen=True)
class Stacked:
    """The effects as columns of two designs.

    The sparse design is of the random effects: the local effect of every area and slot, and then the levels of the
    shared effects. An effect of which every row has several levels, such as a spline, goes into the dense design
    instead, beside the regression.
    """

    linking: Linking
    by_row: frozenset[
        str
    ]  # the effects whose designs are over the data's rows. The others' are over the layout's cells.

    @cached_property
    def dense_pieces(self) -> list[OutcomeEffect]:
        """The pieces in the dense design."""
        return [piece for piece in self.linking.pieces if _is_dense(piece)]

    @cached_property
    def sparse_pieces(self) -> list[OutcomeEffect]:
        """The pieces in the sparse design."""
        return [piece for piece in self.linking.pieces if not _is_dense(piece)]

    @cached_property
    def starts(self) -> Array:
        """Where each sparse piece's levels start among the random effects, and where the last ends."""
        local_count = np.prod(self.linking.layout.shape)
        return np.cumsum([local_count, *(piece.shared.design.shape[1] for piece in self.sparse_pieces)])

    def designs(self, x: Array, cells: Array, rows: Array | slice) -> tuple[Array, sparse.csr_array]:
        """Return the dense and the sparse design of some ``rows``, given their regression's and their ``cells``."""

        def design_of(piece: OutcomeEffect) -> sparse.csr_array:
            return piece.shared.design[rows if piece.effect.name in self.by_row else cells]

        z = indicator_design(self.linking.layout.places[cells], columns=self.starts[0])
        if self.sparse_pieces:
            z = sparse.hstack([z, *map(design_of, self.sparse_pieces)], format="csr")
        if self.dense_pieces:
            x = np.hstack([x, *(design_of(piece).toarray() for piece in self.dense_pieces)])
        return x, z

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """The combinations of the random effects that are zero, shaped (constraints, random effects)."""
        of_local = sparse.csr_array((0, self.starts[0]))
        of_shared = [piece.shared.structure.constraints for piece in self.sparse_pieces]
        return sparse.csr_array(sparse.block_diag([of_local, *of_shared]))

    @cached_property
    def entries(self) -> PrecisionEntries:
        """The terms of the prior precision: each area's block in turn, and then each matrix of each sparse piece."""
        areas, slots = self.linking.layout.shape
        first, second = np.triu_indices(slots)
        area_starts = np.repeat(np.arange(areas) * slots, len(first))
        rows = [area_starts + np.tile(first, areas)]
        columns = [area_starts + np.tile(second, areas)]
        factors = [np.ones(len(area_starts))]
        weights = [np.tile(np.arange(len(first)), areas)]
        next_weight = len(first)
        for piece, start in zip(self.sparse_pieces, self.starts, strict=False):
            for matrix in piece.shared.structure.matrices:
                upper = sparse.triu(matrix, format="coo")
                rows.append(start + upper.row)
                columns.append(start + upper.col)
                factors.append(upper.data)
                weights.append(np.full(upper.nnz, next_weight))
                next_weight += 1
        return PrecisionEntries(
            rows=np.concatenate(rows),
            columns=np.concatenate(columns),
            factors=np.concatenate(factors),
            weights=np.concatenate(weights),
        )

    def local(self, values: Values) -> tuple[Array, Array]:
        """Return the mean v of the diagonal of the local covariance B, and the standardised precision (B / v)⁻¹.

        They are shaped (cases,) and (cases, slots, slots). Where B is zero, the second is the identity.
        """
        block = self.linking.local_covariance(values, self.linking.layout.slots)
        variance = np.diagonal(block, axis1=1, axis2=2).mean(axis=1)
        identity = np.eye(block.shape[1])
        standardised = (block + TINY * identity) / (variance[:, None, None] + TINY)
        if len(identity) > 1:
            standardised = standardised + _LOCAL_RIDGE * identity
        return variance, np.linalg.inv(standardised)

    def dense_sd(self, values: Values, terms: int) -> Array:
        """Return the scale of each dense column, shaped (cases, columns): 1 for the regression's ``terms``, then σ."""
        cases = len(next(iter(values.values())))
        columns = [np.ones((cases, terms))]
        for piece in self.dense_pieces:
            sd = self.linking.shared_parameters(piece, values).variance[:, 0] ** 0.5
            columns.append(np.tile(sd, piece.shared.design.shape[1]))
        return np.hstack(columns)


def _is_dense(piece: OutcomeEffect) -> bool:
    """Say whether its levels are independent and a row has several.

    Groups stay sparse, although a row of means has many of their levels.
    """
    if not isinstance(piece.shared.structure, Independent) or isinstance(piece.effect, Grouped):
        return False
    return piece.shared.design.nnz > piece.shared.design.shape[0]


class RandomEffectsPrior:
    """The prior of the random effects, with its precision stored on a ``pattern`` that includes all its entries."""

    def __init__(self, stacked: Stacked, pattern: Pattern) -> None:
        entries = stacked.entries
        self.stacked = stacked
        self._from_weights = sparse.csr_array(  # takes the w of `PrecisionEntries` to the pattern's entries
            (entries.factors, (pattern.places(entries.rows, entries.columns), entries.weights)),
            (len(pattern.keys), entries.weights.max() + 1),
        )
        # The determinant needs only the prior's own entries, which are cheaper to factorise.
        self._prior_pattern = Pattern(entries.rows, entries.columns, pattern.size)
        self._prior_places = pattern.places(self._prior_pattern.rows, self._prior_pattern.columns)
        self._has_dependence = any(len(piece.shared.structure.matrices) > 1 for piece in stacked.sparse_pieces)

    def at(self, values: Values) -> StandardisedPrior:
        """Return the prior at each case of the parameters' ``values``."""
        stacked = self.stacked
        local_variance, local_precision = stacked.local(values)
        variances = [local_variance]
        weights = list(local_precision[:, *np.triu_indices(local_precision.shape[1])].T)
        for piece in stacked.sparse_pieces:
            variance, dependence = stacked.linking.shared_parameters(piece, values)
            variances.append(variance[:, 0, 0])
            weights += [(-dependence[:, 0, 0]) ** power for power in range(len(piece.shared.structure.matrices))]
        precision = (self._from_weights @ np.array(np.broadcast_arrays(*weights))).T
        if self._has_dependence:
            log_det = factorise(self._prior_pattern, precision[:, self._prior_places], stacked.constraints).log_det
        else:
            areas = stacked.linking.layout.shape[0]
            log_det = areas * np.linalg.slogdet(local_precision).logabsdet + self._shared_log_det
        sizes = np.diff(stacked.starts, prepend=0)
        sd = np.repeat(np.sqrt(np.broadcast_arrays(*variances)).T, sizes, axis=1)
        return StandardisedPrior(sd=sd, precision=precision, log_det=log_det)

    @cached_property
    def _shared_log_det(self) -> float:
        """The shared pieces' part of log |Q|, if none has a ρ: that of Q with the identity for its local blocks."""
        if not self.stacked.constraints.shape[0]:
            return 0.0
        first, second = np.triu_indices(self.stacked.linking.layout.shape[1])
        weights = np.append(first == second, np.ones(self._from_weights.shape[1] - len(first)))
        precision = (self._from_weights @ weights)[None, self._prior_places]
        return float(factorise(self._prior_pattern, precision, self.stacked.constraints).log_det[0])
