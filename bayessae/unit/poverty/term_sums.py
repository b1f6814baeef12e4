"""What a census's tally keeps of the terms (1 | g), (x | g) and s(x), and what those add to each group's welfare.

A household has the row t in the terms' design, and they add t'u to its regression value x'β. A group of like households
keeps its mean of t. How t varies within the groups is pooled over each area. So the sums grow with the areas and the
levels, and not with the households.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed_sums import gathering


@dataclass(frozen=True)
class KeyedRows:
    """Sparse ``rows`` with increasing ``keys``. Adding two adds the rows that have the same key."""

    keys: Array
    rows: sparse.csr_array

    @classmethod
    def summed(cls, keys: Array, weights: Array, rows: sparse.csr_array) -> Self:
        codes, distinct = pd.factorize(keys, sort=True)
        return cls(distinct, sparse.csr_array(gathering(codes, len(distinct), weights) @ rows))

    def __add__(self, other: Self) -> Self:
        keys = np.append(self.keys, other.keys)
        return self.summed(keys, np.ones(len(keys)), sparse.vstack([self.rows, other.rows], format="csr"))


def _products(areas: Array, weights: Array, x: Array, design: sparse.csr_array) -> KeyedRows:
    """Return Σ w t_j (2x, t) over each area's rows, with the key area × units + j.

    Its product with (β, u), times u_j and summed over j, is Σ w [(x'β + t'u)² − (x'β)²].
    """
    entries = design.tocoo()
    codes, keys = pd.factorize(areas[entries.row].astype(np.int64) * design.shape[1] + entries.col, sort=True)
    weighted = sparse.csr_array((weights[entries.row] * entries.data, (codes, entries.row)), (len(keys), len(x)))
    return KeyedRows(keys, sparse.hstack([sparse.csr_array(2 * (weighted @ x)), weighted @ design], format="csr"))


@dataclass(frozen=True)
class TermSums:
    by_group: KeyedRows  # Σ t over people
    by_area: sparse.csr_array  # Σ t over households
    products: KeyedRows  # over people: see `_products`

    @classmethod
    def of_rows(
        cls, groups: Array, areas: Array, count: int, counts: Array, people: Array, x: Array, design: sparse.csr_array
    ) -> Self:
        """Rows lie in ``groups`` and in ``count`` ``areas``, and stand for ``counts`` households and ``people``."""
        return cls(
            by_group=KeyedRows.summed(groups, people, design),
            by_area=sparse.csr_array(gathering(areas, count, counts) @ design),
            products=_products(areas, people, x, design),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(self.by_group + other.by_group, self.by_area + other.by_area, self.products + other.products)


@dataclass(frozen=True)
class GroupTerms:
    """The terms' design in the groups of unsampled households."""

    means: sparse.csr_array  # (groups, units): the census's mean of t
    shifts: sparse.csr_array  # (areas, units): what taking out the sample adds to it
    within: KeyedRows  # `_products` of the deviations from the groups' means, per person
    area: Array  # of each group

    @classmethod
    def of(
        cls,
        sums: TermSums,
        census_area: Array,
        census_people: Array,
        census_x: Array,
        keys: Array,
        unsampled: Array,
        known: sparse.csr_array,
        people: Array,
    ) -> Self:
        """Take the sample out of the census's groups, which have these areas, people and sums of x.

        The groups with these ``keys`` have ``unsampled`` people. By area, ``known`` is Σ t over the people whom the
        sample makes known, and ``people`` counts everyone. Each area's unsampled people get the mean of t that is left.
        """
        count, per_person = len(people), 1 / np.where(census_people > 0, census_people, np.inf)
        means = _scaled(sums.by_group.rows, per_person)
        between = _products(census_area, -census_people, census_x * per_person[:, None], means)
        within, tallied = sums.products + between, np.bincount(census_area, census_people, count)
        within = KeyedRows(within.keys, _scaled(within.rows, 1 / tallied[within.keys // means.shape[1]]))

        rows = np.searchsorted(sums.by_group.keys, keys)
        area = census_area[rows]
        whole = gathering(census_area, count, census_people * (people / tallied)[census_area]) @ means
        grouped = gathering(area, count, unsampled) @ means[rows]
        left = np.bincount(area, unsampled, count)
        shifts = _scaled(whole - known - grouped, 1 / np.where(left > 0.5, left, np.inf))
        return cls(means=means[rows], shifts=shifts, within=within, area=area)

    def mean(self, effects: Array) -> Array:
        """Return the mean of t'u, shaped (draws, groups)."""
        return (self.means @ effects.T + (self.shifts @ effects.T)[self.area]).T

    def variance(self, coefficients: Array, effects: Array) -> Array:
        """Return Var(x'β + t'u) − Var(x'β) within the groups, shaped (draws, groups)."""
        areas, units = np.divmod(self.within.keys, effects.shape[1])
        each = (self.within.rows @ np.hstack([coefficients, effects]).T) * effects.T[units]
        return (gathering(areas, self.shifts.shape[0]) @ each)[self.area].T


def _scaled(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    """Multiply each row by its factor."""
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)
