"""Estimates for groups that cut across the areas, such as age groups, from the rows of a census.

A *cell* is here a row of the census. A *piece* is one area's part of one group.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, matches
from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.numerics.arrays import TINY, Array, blocks, group_codes
from bayessae.numerics.mixed_sums import summing_matrix
from bayessae.numerics.population_sums import FinitePopulation, Pieces, Predictor

_MOST_GROUPS = 50_000  # a judgement: every group has all the draws
_MOST_PASSES = 8  # to share out again what a bound has stopped; a judgement
_MET = 1e-12  # An area's total is met if it is missed by less than this share of itself.
_ROUNDING = 1e-9  # in a number of units


class SampleLinks(NamedTuple):
    """The sample's links to their outcomes, which may be false. Both arrays are (records,)."""

    cell: Array  # the set of units within which a record's link may be false: its area and block
    correct: Array  # λ, the chance that it is right


@dataclass(frozen=True)
class Cells:
    """What it takes to predict any group of a census's rows."""

    census: pd.DataFrame  # the caller's columns, with the rows of ``population.census``
    sample: pd.DataFrame  # those of them that the sample has, with the rows of ``population.sample``
    population: FinitePopulation
    typical_coefficients: Sequence[
        Array
    ]  # typical dense coefficients of each part of the model, by which like rows are merged
    predictors: Callable[[], Iterable[list[Predictor]]]  # yields blocks of the fit's draws, with an entry for each part
    #: Only for a frequentist fit: its plug-in predictors, and the areas' true means, (draws, areas), that go with the
    #: draws of ``predictors``.
    plug_in: tuple[Sequence[Predictor], Array] | None
    survey_weights: Array | None = None  # (records,)
    sample_clusters: Array | None = None  # (records,), also where the census does not name them
    links: SampleLinks | None = None


class LazyCells(NamedTuple):
    """Cells that are made only when they are needed."""

    make: Callable[[], Cells]
    counted: bool  # whether a row stands for many units. A saved fit keeps such cells, but no census of single units.


class _CensusColumn(NamedTuple):
    """One column by which the census's rows are grouped."""

    name: str
    codes: Array  # each row's place among the values
    values: pd.Index


class Breakdown:
    """The groups of a census's rows ``by`` some columns, predicted so that the pieces add up to their areas.

    ``labels`` and ``sizes`` are the groups'. ``support`` is the range of a mean over units.
    """

    def __init__(self, cells: Cells, by: Sequence[str], support: tuple[float, float]) -> None:
        self.cells = cells
        self.support = support
        rows = cells.population.census
        columns = [_CensusColumn(name, *encode(Table(cells.census, "census"), name)) for name in by]
        group_of_row, self.labels = _groups(columns)

        piece_of_row, first_row = group_codes(rows.area, group_of_row)
        piece_of_record = self._pieces_of_sample(columns, first_row, np.bincount(piece_of_row, rows.weight))
        self.pieces = Pieces(cells.population, piece_of_row, piece_of_record, cells.typical_coefficients)
        self._sum_by_area = summing_matrix(rows.area[first_row], rows.area.max() + 1)  # (areas, pieces)
        self._sum_by_group = summing_matrix(group_of_row[first_row], len(self.labels))  # (groups, pieces)
        self.sizes = self._sum_by_group @ self.pieces.size

    def _pieces_of_sample(self, columns: Sequence[_CensusColumn], first_row: Array, sizes: Array) -> Array | None:
        """Return each record's piece. If that is not known for all, return None: the sample counts for its areas alone.

        ``first_row`` has a row of the census for each piece, and ``sizes`` its number of units.
        """
        population = self.cells.population
        sample = Table(self.cells.sample, "sample")
        piece_keys = [population.census.area[first_row]]
        record_keys = [population.sample.area]
        for column in columns:
            try:
                codes, values = encode(sample, column.name)
            except InputError:
                return None
            piece_keys.append(column.codes[first_row])
            record_keys.append(matches(values, column.values)[codes])
        pieces = pd.MultiIndex.from_arrays(piece_keys).get_indexer(pd.MultiIndex.from_arrays(record_keys))
        if (pieces < 0).any():
            return None
        sampled_sizes = np.bincount(pieces, population.sample.weight, len(sizes))
        fits_in_census = (sampled_sizes <= sizes + _ROUNDING).all()
        return pieces if fits_in_census and self._owners_share_pieces(pieces, sizes) else None

    def _owners_share_pieces(self, pieces: Array, sizes: Array) -> bool:
        """Say whether an outcome belongs to its record's piece even if the link is false.

        It does if each cell of the links lies within one piece. The sample shows that, unless it has missed some piece
        of an area.
        """
        links = self.cells.links
        if links is None:
            return True
        population = self.cells.population
        area = population.sample.area
        area_sizes = np.bincount(population.census.area, population.census.weight)
        sampled_pieces, first_record = np.unique(pieces, return_index=True)
        covered_sizes = np.bincount(area[first_record], sizes[sampled_pieces], len(area_sizes))
        covers_areas = bool(np.allclose(covered_sizes[area], area_sizes[area]))
        return determines(links.cell, pieces) and covers_areas

    def totals(
        self, predictors: Iterable[Sequence[Predictor]], area_means: Array, rng: np.random.Generator | None
    ) -> Array:
        """Return the groups' totals, (draws, groups). Without ``rng``, the units get their expected outcomes.

        ``area_means`` is (draws, areas), and goes with the draws that the blocks of ``predictors`` have in turn.
        """
        area_sizes = self._sum_by_area @ self.pieces.size
        group_totals = []
        start = 0
        for parts in predictors:
            draws = len(parts[0].dense)
            for rows in blocks(draws, self.pieces.cost):
                totals, variance = self.pieces.totals([predictor.part(rows) for predictor in parts], rng)
                area_totals = area_means[start + rows.start : start + rows.stop].T * area_sizes[:, None]
                reconciled = self._reconciled(totals.T, variance.T, area_totals)
                group_totals.append((self._sum_by_group @ reconciled).T)
            start += draws
        return np.concatenate(group_totals)

    def _reconciled(self, totals: Array, variance: Array, area_totals: Array) -> Array:
        """Move the pieces' ``totals``, (pieces, draws), until they add up to the ``area_totals``, (areas, draws).

        Piece p takes the share v_p / Σ v of its area's gap, for the ``variance`` v of its units' own errors. That is
        how independent normal totals are conditioned on their sum. In an area with no such variance, v is the number
        of unsampled units. A piece stops at its bound, and the others share what is left.
        """
        pieces = self.pieces
        lower = self._totals_at(self.support[0])
        upper = self._totals_at(self.support[1])
        has_variance = (self._sum_by_area @ variance > 0)[pieces.area]
        weights = np.where(has_variance, variance, pieces.unsampled_size[:, None])
        for _ in range(_MOST_PASSES):
            totals = np.clip(totals, lower, upper)
            gap = area_totals - self._sum_by_area @ totals
            if not (np.abs(gap) > _MET * np.abs(area_totals)).any():
                break
            has_room = np.where(gap[pieces.area] > 0, totals < upper, totals > lower)
            free_weights = weights * has_room
            shares = free_weights / np.maximum(self._sum_by_area @ free_weights, TINY)[pieces.area]
            totals = totals + shares * gap[pieces.area]
        return np.clip(totals, lower, upper)

    def _totals_at(self, bound: float) -> Array:
        """Return the pieces' totals, (pieces, 1), were every unsampled unit at a ``bound``, which may be infinite."""
        unsampled = self.pieces.unsampled_size
        unsampled_totals = np.where(unsampled > 0, bound * np.maximum(unsampled, TINY), 0)
        return (unsampled_totals + self.pieces.known)[:, None]


def _groups(columns: Sequence[_CensusColumn]) -> tuple[Array, pd.Index]:
    """Number the combinations of the columns' values that occur. Return each row's group, and the groups' labels."""
    group_of_row = np.zeros(len(columns[0].codes), dtype=np.int64)
    for column in columns:
        group_of_row, first_row = group_codes(group_of_row, column.codes)
    if len(first_row) > _MOST_GROUPS:
        raise InputError(f"by= makes {len(first_row):,} groups, and the limit is {_MOST_GROUPS:,}. Use fewer columns.")
    levels = [column.values[column.codes[first_row]] for column in columns]
    labels = pd.MultiIndex.from_arrays(levels, names=[column.name for column in columns])
    return group_of_row, labels if len(columns) > 1 else labels.get_level_values(0)


def determines(codes: Array, groups: Array) -> bool:
    """Say whether rows that have the same code are always in the same group."""
    _, first_of_pairs = group_codes(codes, groups)
    return len(first_of_pairs) == len(np.unique(codes))
