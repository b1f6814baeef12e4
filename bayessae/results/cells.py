"""Estimates for groups that cut across the areas, such as age groups, from the rows of a census."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, matches
from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, blocks, group_codes
from bayessae.numerics.mixed_sums import gathering
from bayessae.numerics.population_sums import FinitePopulation, Pieces, Predictor

_MOST_GROUPS = 50_000


class SampleLinks(NamedTuple):
    """By record: the cell within which its link may be false, and the chance that it is right."""

    cell: Array
    correct: Array


@dataclass(frozen=True)
class Cells:
    """The tables' rows are those of the ``population``. ``predictors()`` yields the fit's draws, a few at a time.

    A frequentist fit has ``plugged``: its own predictors, and the areas' means that go with the draws.
    """

    census: pd.DataFrame
    sample: pd.DataFrame
    population: FinitePopulation
    typical: Sequence[Array]
    predictors: Callable[[], Iterable[list[Predictor]]]
    plugged: tuple[Sequence[Predictor], Array] | None
    survey_weights: Array | None = None  # of the sample's rows
    sample_clusters: Array | None = None  # of the same, also where the census does not name them
    links: SampleLinks | None = None


class LazyCells(NamedTuple):
    """A saved fit keeps cells that are ``counted``, but no census of single units."""

    make: Callable[[], Cells]
    counted: bool


class Breakdown:
    """The groups ``by`` some columns. Each area's part of a group is a piece, and the pieces add up to their area."""

    def __init__(self, cells: Cells, by: Sequence[str], support: tuple[float, float]) -> None:
        self.cells, self.support, rows = cells, support, cells.population.census
        keys = [encode(Table(cells.census, "census"), name) for name in by]
        groups = np.zeros(len(rows.area), dtype=np.int64)
        for codes, _ in keys:
            groups, first = group_codes(groups, codes)
        if len(first) > _MOST_GROUPS:
            raise InputError(f"by= makes {len(first):,} groups, and the limit is {_MOST_GROUPS:,}. Use fewer columns.")
        labels = pd.MultiIndex.from_arrays([values[codes[first]] for codes, values in keys], names=by)
        self.labels = labels if len(by) > 1 else labels.get_level_values(0)
        pieces, first = group_codes(rows.area, groups)
        own = self._sampled(by, keys, first, np.bincount(pieces, rows.weight))
        self.pieces = Pieces(cells.population, pieces, own, cells.typical)
        self._by_area, self._by_group = (
            gathering(rows.area[first], rows.area.max() + 1),
            gathering(groups[first], len(labels)),
        )
        self.sizes = self._by_group @ self.pieces.size

    def _sampled(
        self, by: Sequence[str], keys: Sequence[tuple[Array, pd.Index]], first: Array, sizes: Array
    ) -> Array | None:
        """Return each sampled unit's piece. If that is not known for all, the sample counts for its areas alone."""
        population, table = self.cells.population, Table(self.cells.sample, "sample")
        try:
            own = [encode(table, name) for name in by]
        except InputError:
            return None
        ours = [matches(values, theirs)[codes] for (codes, values), (_, theirs) in zip(own, keys, strict=True)]
        known = pd.MultiIndex.from_arrays([population.census.area[first], *(codes[first] for codes, _ in keys)])
        found = known.get_indexer(pd.MultiIndex.from_arrays([population.sample.area, *ours]))
        fits = (found >= 0).all() and (np.bincount(found, population.sample.weight, len(sizes)) <= sizes + 1e-9).all()
        return found if fits and self._owners_share_pieces(found, sizes) else None

    def _owners_share_pieces(self, pieces: Array, sizes: Array) -> bool:
        """Say whether an outcome belongs to its record's piece even if the link is false.

        It does if each cell lies within one piece. The sample shows that, unless it has missed some piece of an area.
        """
        links = self.cells.links
        if links is None:
            return True
        area = self.cells.population.sample.area
        area_sizes = np.bincount(self.cells.population.census.area, self.cells.population.census.weight)
        seen, first = np.unique(pieces, return_index=True)
        seen_sizes = np.bincount(area[first], sizes[seen], len(area_sizes))
        cells_are_whole = len(group_codes(links.cell, pieces)[1]) == len(np.unique(links.cell))
        return cells_are_whole and bool(np.allclose(seen_sizes[area], area_sizes[area]))

    def totals(self, predictors: Iterable[Sequence[Predictor]], means: Array, rng: np.random.Generator | None) -> Array:
        """Return the groups' totals, given draws of the areas' ``means`` that go with the ``predictors``."""
        parts, start = [], 0
        for block in predictors:
            for rows in blocks(len(block[0].dense), self.pieces.cost):
                totals, variance = self.pieces.totals([one.part(rows) for one in block], rng)
                wanted = means[start + rows.start : start + rows.stop].T * (self._by_area @ self.pieces.size)[:, None]
                parts.append((self._by_group @ self._reconciled(totals.T, variance.T, wanted)).T)
            start += len(block[0].dense)
        return np.concatenate(parts)

    def _reconciled(self, totals: Array, variance: Array, wanted: Array) -> Array:
        """Share out each area's gap as the pieces' own errors would, but for those that have no room left."""
        pieces, sums = self.pieces, self._by_area
        lower, upper = (
            np.where(pieces.rest > 0, end * np.maximum(pieces.rest, 1e-300), 0) + pieces.known for end in self.support
        )
        weights = np.where((sums @ variance > 0)[pieces.area], variance, pieces.rest[:, None])
        for _ in range(8):
            totals = np.clip(totals, lower[:, None], upper[:, None])
            gap = wanted - sums @ totals
            if not (np.abs(gap) > 1e-12 * np.abs(wanted)).any():
                break
            free = weights * np.where(gap[pieces.area] > 0, totals < upper[:, None], totals > lower[:, None])
            totals = totals + free / np.maximum(sums @ free, 1e-300)[pieces.area] * gap[pieces.area]
        return np.clip(totals, lower[:, None], upper[:, None])
