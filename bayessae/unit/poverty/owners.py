"""What a census's tally keeps for false links: the households whose welfare a sampled record may carry.

Links are made within cells, each of which is one block of an area. The households of a sampled cell are grouped by
their regression value and by their levels of the formula's effects. So the sums grow with the sampled cells and the
levels, and not with the households.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.keys import encode, locate
from bayessae.data.table import Table
from bayessae.numerics.arrays import Array, distinct_rows, order_free
from bayessae.numerics.mixed_sums import gathering

CELL, LEVELS = 0, slice(3, None)  # the columns of `OwnerSums.keys`. Between them are the bins of the two models.


@dataclass(frozen=True)
class LinkCells:
    """The cells that have a sampled record. Without a ``column`` of blocks, each area is one."""

    column: str | None
    blocks: pd.Index | None
    numbers: pd.Index  # area × the number of blocks + block, increasing

    @classmethod
    def read(cls, sample: Table, areas: Array, column: str | None, blocks: pd.Index | None) -> Self:
        return cls(column, blocks, pd.Index(np.unique(_numbers(sample, areas, column, blocks))))

    @property
    def _block_count(self) -> int:
        return 1 if self.blocks is None else len(self.blocks)

    @property
    def area(self) -> Array:
        return self.numbers.to_numpy() // self._block_count

    @property
    def block(self) -> Array:
        return self.numbers.to_numpy() % self._block_count

    def of_rows(self, table: Table, areas: Array) -> Array:
        """Return each row's cell, or −1 if no sampled record shares it."""
        return self.numbers.get_indexer(pd.Index(_numbers(table, areas, self.column, self.blocks)))


def _numbers(table: Table, areas: Array, column: str | None, blocks: pd.Index | None) -> Array:
    if column is None or blocks is None:
        return areas.astype(np.int64)
    codes, keys = encode(table, column)
    return areas.astype(np.int64) * len(blocks) + locate(keys, blocks, table.name, "census", "blocks")[codes]


@dataclass(frozen=True)
class OwnerSums:
    """Sums over the households that have the same row of ``keys``."""

    keys: Array
    count: Array
    x: Array
    terms: sparse.csr_array  # the design of the formula's effects, which has no columns if there are none

    def weighted(self, weights: Array) -> Self:
        """Let each row count so many times."""
        terms = sparse.csr_array(sparse.diags_array(weights) @ self.terms)
        return type(self)(self.keys, weights * self.count, weights[:, None] * self.x, terms)

    def rounded(self) -> Self:
        """Return the same sums, with means that are `order_free`."""
        means = self.weighted(1 / self.count)
        means.terms.data = order_free(means.terms.data)
        return type(self)(self.keys, np.ones(len(self.count)), order_free(means.x), means.terms).weighted(self.count)

    def merged(self) -> Self:
        """Add up the rows that have the same keys."""
        codes, first = distinct_rows(self.keys.T)
        adding = gathering(codes, len(first))
        return type(self)(self.keys[first], adding @ self.count, adding @ self.x, sparse.csr_array(adding @ self.terms))

    def __add__(self, other: Self) -> Self:
        both = type(self)(
            keys=np.vstack([self.keys, other.keys]),
            count=np.append(self.count, other.count),
            x=np.vstack([self.x, other.x]),
            terms=sparse.vstack([self.terms, other.terms], format="csr"),
        )
        return both.merged()
