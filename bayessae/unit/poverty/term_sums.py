"""What a census's tally keeps of the terms (1 | g), (x | g) and s(x), and what those add to each group's welfare.

A household has the row t in the terms' design, and they add t'u to its regression value x'β. A group of like households
keeps its mean of t. How t varies within the groups is pooled over each area. So the sums grow with the areas and the
levels, and not with the households. In the shapes, "effects" is the length of u.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed_sums import summing_matrix

_HALF_A_PERSON = 0.5  # An area with fewer unsampled people has no mean to keep.


@dataclass(frozen=True)
class KeyedRows:
    """Sparse ``rows`` with increasing ``keys``. Adding two adds the rows that have the same key."""

    keys: Array
    rows: sparse.csr_array

    @classmethod
    def summed(cls, keys: Array, weights: Array, rows: sparse.csr_array) -> Self:
        """Return Σ weight × row for each distinct key."""
        codes, distinct = pd.factorize(keys, sort=True)
        return cls(distinct, sparse.csr_array(summing_matrix(codes, len(distinct), weights) @ rows))

    def __add__(self, other: Self) -> Self:
        keys = np.append(self.keys, other.keys)
        return self.summed(keys, np.ones(len(keys)), sparse.vstack([self.rows, other.rows], format="csr"))


def _products(areas: Array, weights: Array, x: Array, design: sparse.csr_array) -> KeyedRows:
    """Return Σ w t_j (2x, t) over each area's rows, for each effect j that it has. The key is area × effects + j.

    Each row has terms + effects columns. Its product with (β, u), times u_j and summed over j, is the area's
    Σ w [(x'β + t'u)² − (x'β)²].
    """
    entries = design.tocoo()
    codes, keys = pd.factorize(areas[entries.row].astype(np.int64) * design.shape[1] + entries.col, sort=True)
    weighted = sparse.csr_array((weights[entries.row] * entries.data, (codes, entries.row)), (len(keys), len(x)))
    return KeyedRows(keys, sparse.hstack([sparse.csr_array(2 * (weighted @ x)), weighted @ design], format="csr"))


@dataclass(frozen=True)
class TermSums:
    """Sums of t over some rows of a census."""

    by_group: KeyedRows  # (groups, effects): Σ t over people
    by_area: sparse.csr_array  # (areas, effects): Σ t over households
    products: KeyedRows  # over people: see `_products`

    @classmethod
    def of_rows(
        cls,
        groups: Array,
        areas: Array,
        area_count: int,
        households: Array,
        people: Array,
        x: Array,
        design: sparse.csr_array,
    ) -> Self:
        """Add up rows that lie in these ``groups`` and ``areas``, and stand for so many households and people."""
        return cls(
            by_group=KeyedRows.summed(groups, people, design),
            by_area=sparse.csr_array(summing_matrix(areas, area_count, households) @ design),
            products=_products(areas, people, x, design),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(
            by_group=self.by_group + other.by_group,
            by_area=self.by_area + other.by_area,
            products=self.products + other.products,
        )


@dataclass(frozen=True)
class GroupTerms:
    """The terms' design in the groups of unsampled households."""

    means: sparse.csr_array  # (groups, effects): the census's mean of t
    shifts: sparse.csr_array  # (areas, effects): what taking out the sample adds to it
    within: KeyedRows  # `_products` of the deviations from the groups' means, per person
    area: Array  # (groups,)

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
        sample makes known, and ``people`` counts everyone.

        The products within groups are those of all the rows, less those of the groups' means. An area's shift gives
        its unsampled people the total of t that is left: (Σ_all t − Σ_known t − Σ_g P_g t̄_g) / Σ_g P_g, where group g
        has P_g unsampled people and the census's mean t̄_g.
        """
        area_count = len(people)
        per_person = 1 / np.where(census_people > 0, census_people, np.inf)
        means = _scale_rows(sums.by_group.rows, per_person)
        tallied_people = np.bincount(census_area, census_people, area_count)

        minus_between = _products(census_area, -census_people, census_x * per_person[:, None], means)
        within_sums = sums.products + minus_between
        product_area = within_sums.keys // means.shape[1]
        within = KeyedRows(within_sums.keys, _scale_rows(within_sums.rows, 1 / tallied_people[product_area]))

        rows = np.searchsorted(sums.by_group.keys, keys)
        area = census_area[rows]
        with_incomplete = census_people * (people / tallied_people)[census_area]
        area_totals = summing_matrix(census_area, area_count, with_incomplete) @ means
        group_totals = summing_matrix(area, area_count, unsampled) @ means[rows]
        area_unsampled = np.bincount(area, unsampled, area_count)
        per_unsampled = 1 / np.where(area_unsampled > _HALF_A_PERSON, area_unsampled, np.inf)
        shifts = _scale_rows(area_totals - known - group_totals, per_unsampled)
        return cls(means=means[rows], shifts=shifts, within=within, area=area)

    def mean(self, effects: Array) -> Array:
        """Return the mean of t'u, shaped (draws, groups), for ``effects`` u shaped (draws, effects)."""
        return (self.means @ effects.T + (self.shifts @ effects.T)[self.area]).T

    def variance(self, coefficients: Array, effects: Array) -> Array:
        """Return Var(x'β + t'u) − Var(x'β) within groups, pooled over each one's area, shaped (draws, groups)."""
        area, effect = np.divmod(self.within.keys, effects.shape[1])
        by_effect = (self.within.rows @ np.hstack([coefficients, effects]).T) * effects.T[effect]
        by_area = summing_matrix(area, self.shifts.shape[0]) @ by_effect
        return by_area[self.area].T


def _scale_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)
