"""The sums to which a census is reduced: those over the households of each place that have like predictions.

Over time, each period of an area counts as an area of its own. A *place* is one of an area's sampled clusters, where
the census names them, or else all the rest of the area. Places 0 to areas − 1 are those rests, and the clusters follow.

A household's *value* is its regression value x'β in a pilot fit, measured in bins of 1/32 of the unit SD. Households
are also kept apart by their class of the chance of having no welfare, and by their class of what the formula's effects
add. One integer holds all four, so that a batch is grouped by a single sort:

    key = place × KEYS_PER_PLACE + (term class × ZERO_CLASSES + zero class) × VALUE_BINS + bin of the value.

So ``key // KEYS_PER_PLACE`` is the place, and ``key // m`` merges m neighbouring bins, for a small power of two m.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.unit.poverty.owners import OwnerSums
from bayessae.unit.poverty.term_sums import TermSums

# These sizes are judgements. A value or a class beyond their range joins the last one.
BINS_PER_SD = 32  # of the unit error. Point estimates use them all.
MERGED_BINS = 16  # in a group, for draws and wherever the formula has effects. It is then half an SD wide.
VALUE_BINS = 2**16  # which span ±1,024 SDs
ZERO_CLASSES = 16  # each 1 wide on the logit scale
TERM_CLASSES = 256  # each one SD of the unit error wide
KEYS_PER_PLACE = VALUE_BINS * ZERO_CLASSES * TERM_CLASSES

# The columns of `Tally.sums`, for rows that stand for c households of s people each. They share one array, so that one
# sparse product adds up all of them, and one subtraction takes the sample out.
HOUSEHOLDS = 0  # Σ c
PEOPLE = 1  # Σ c s
SIZE_SQUARED = 2  # Σ c s², for the variance of a total over people
VALUE_SQUARED = 3  # Σ c s × value²
X = slice(4, None)  # Σ c s x, with a column for each term of the scaled design
COUNTS = slice(HOUSEHOLDS, SIZE_SQUARED + 1)  # the columns that depend on no covariate


class ClusterSums(NamedTuple):
    """Sums over the census rows of each cluster, sampled or not. The columns share an array, as in `Tally.sums`."""

    ids: Array  # (clusters,): increasing, as `CensusColumns.cluster_ids` gives them
    sums: Array  # (clusters, 3): of households, of people, and of people × their area's number

    @classmethod
    def of_rows(cls, ids: Array, areas: Array, counts: Array, sizes: Array) -> "ClusterSums":
        return cls(*sum_by_key(ids, np.column_stack([counts, counts * sizes, counts * sizes * areas])))

    def plus(self, other: "ClusterSums") -> "ClusterSums":
        return ClusterSums(*sum_by_key(np.append(self.ids, other.ids), np.vstack([self.sums, other.sums])))

    @property
    def households(self) -> Array:
        return self.sums[:, 0]

    @property
    def people(self) -> Array:
        return self.sums[:, 1]

    @property
    def people_times_area(self) -> Array:
        """Divided by `people`, it gives back the cluster's area, which its hash hides."""
        return self.sums[:, 2]

    def rows_of(self, ids: pd.Index) -> Array:
        """Return the row of each of these clusters, or −1 for one that the census lacks."""
        return pd.Index(self.ids).get_indexer(ids)


_NO_CLUSTERS = ClusterSums(ids=np.zeros(0, np.int64), sums=np.zeros((0, 3)))


@dataclass(frozen=True)
class Tally:
    """Sums over some rows of a census. The tally of two sets of rows is the sum of their tallies.

    Only ``incomplete``, ``clusters`` and ``cell_sizes`` count the households that lack a covariate.
    """

    keys: Array  # (bins,): of those that have a row, increasing
    sums: Array  # (bins, 4 + terms): with the columns `HOUSEHOLDS` to `X`
    x_products: Array  # (terms, terms): Σ x x' over all people
    design_sums: Array  # (2, areas, terms): of the user's centred design, and of its squares, over households
    incomplete: Array  # (covariates,): the households that lack each
    outside: Array  # what `SampleRange.tally` gives, on the households beyond the sample's range
    clusters: ClusterSums = _NO_CLUSTERS  # if the census names them
    terms: TermSums | None = None  # if the formula has effects. Its groups have the keys // MERGED_BINS.
    owners: OwnerSums | None = None  # under false links
    cell_sizes: Array | float = 0.0  # (link cells,): under false links, the households in each sampled cell

    @property
    def places(self) -> Array:
        return self.keys // KEYS_PER_PLACE

    def __add__(self, other: "Tally") -> "Tally":
        keys, sums = sum_by_key(np.concatenate([self.keys, other.keys]), np.vstack([self.sums, other.sums]))
        terms = None
        if self.terms is not None and other.terms is not None:
            terms = self.terms + other.terms
        if self.owners is not None and other.owners is not None:
            owners: OwnerSums | None = self.owners + other.owners
        else:  # A batch without a complete row has none.
            owners = self.owners or other.owners
        return Tally(
            keys=keys,
            sums=sums,
            x_products=self.x_products + other.x_products,
            design_sums=self.design_sums + other.design_sums,
            incomplete=self.incomplete + other.incomplete,
            outside=self.outside + other.outside,
            clusters=self.clusters.plus(other.clusters),
            terms=terms,
            owners=owners,
            cell_sizes=self.cell_sizes + other.cell_sizes,
        )


def weighted_sums(codes: Array, count: int, weights: Array, values: Array) -> Array:
    """Return Σ weight × row of ``values`` for each of ``count`` codes, shaped (count, columns), without a copy."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes))) @ values


def sum_by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct keys in increasing order, and the sum of the rows of ``values`` that have each."""
    codes, distinct = pd.factorize(keys, sort=True)
    return distinct, weighted_sums(codes, len(distinct), np.ones(len(codes)), values)
