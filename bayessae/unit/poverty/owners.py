"""What a census's tally keeps for false links: the households whose welfare a sampled record may carry.

Links are made within cells, each of which is one block of an area. The households of a sampled cell are grouped by
their regression value and by their levels of the formula's effects. So the sums grow with the sampled cells and the
levels, and not with the households.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.keys import encode, locate
from bayessae.data.table import Table
from bayessae.numerics.arrays import Array, distinct_rows, order_free
from bayessae.numerics.mixed_sums import summing_matrix

# The columns of `OwnerSums.keys`, which share one array so that one sort finds the equal rows. Columns 1 and 2 are the
# bins of the regression value and of the logit of having no welfare, and serve only to keep households apart.
_CELL = 0
_LEVELS = slice(3, None)


@dataclass(frozen=True)
class LinkCells:
    """The cells that have a sampled record. Without a ``column`` of blocks, each area is one."""

    column: str | None
    blocks: pd.Index | None  # the census's
    numbers: pd.Index  # (cells,): area × the number of blocks + block, increasing

    @classmethod
    def read(cls, sample: Table, areas: Array, column: str | None, blocks: pd.Index | None) -> Self:
        numbers = np.unique(_cell_numbers(sample, areas, column, blocks))
        return cls(column=column, blocks=blocks, numbers=pd.Index(numbers))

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
        return self.numbers.get_indexer(pd.Index(_cell_numbers(table, areas, self.column, self.blocks)))


def _cell_numbers(table: Table, areas: Array, column: str | None, blocks: pd.Index | None) -> Array:
    """Return each row's area × the number of blocks + block."""
    if column is None or blocks is None:
        return areas.astype(np.int64)
    codes, keys = encode(table, column)
    return areas.astype(np.int64) * len(blocks) + locate(keys, blocks, table.name, "census", "blocks")[codes]


@dataclass(frozen=True)
class OwnerSums:
    """Sums over groups of households that are alike as owners: those with the same row of ``keys``."""

    keys: Array  # (groups, 3 + grouped effects): the cell, two bins, and the level of each (1 | g) and (x | g)
    count: Array  # (groups,): the households
    x: Array  # (groups, terms): Σ x, of the scaled design
    terms: sparse.csr_array  # (groups, effects): Σ t, of the design of the formula's effects. It may have no columns.

    @property
    def cell(self) -> Array:
        """Each group's position among the `LinkCells`."""
        return self.keys[:, _CELL]

    def level_codes(self) -> Array:
        """Return a number for each group that is equal where all the levels are."""
        constant = np.zeros(len(self.keys))  # so that there is a column, even without levels
        codes, _ = distinct_rows([constant, *self.keys[:, _LEVELS].T])
        return codes

    def weighted(self, weights: Array) -> Self:
        """Let each group count so many times. The weights 1 / count turn the sums into means."""
        terms = sparse.csr_array(sparse.diags_array(weights) @ self.terms)
        return replace(self, count=weights * self.count, x=weights[:, None] * self.x, terms=terms)

    def rounded(self) -> Self:
        """Return the same sums, with means that are `order_free`, so that the census's order cannot change a draw."""
        means = self.weighted(1 / self.count)
        means.terms.data = order_free(means.terms.data)
        return replace(means, count=np.ones(len(self.count)), x=order_free(means.x)).weighted(self.count)

    def merged(self) -> Self:
        """Add up the groups that have the same keys."""
        codes, first = distinct_rows(self.keys.T)
        adding = summing_matrix(codes, len(first))
        return type(self)(
            keys=self.keys[first],
            count=adding @ self.count,
            x=adding @ self.x,
            terms=sparse.csr_array(adding @ self.terms),
        )

    def __add__(self, other: Self) -> Self:
        both = type(self)(
            keys=np.vstack([self.keys, other.keys]),
            count=np.append(self.count, other.count),
            x=np.vstack([self.x, other.x]),
            terms=sparse.vstack([self.terms, other.terms], format="csr"),
        )
        return both.merged()
