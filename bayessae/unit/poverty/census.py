"""Two passes over a census: one counts its areas, and one reduces it to a few groups of like households per area."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data import formula as formulas
from bayessae.data.keys import as_text, encode, fingerprints, locate
from bayessae.data.stream import Partition, Stream
from bayessae.data.table import Table, parts_of, plain
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.basis import Basis
from bayessae.numerics.dask_tasks import active_client, each
from bayessae.unit.inputs.extrapolation import Span
from bayessae.unit.inputs.margins import warn_of_margins, warn_of_percentages, without_totals
from bayessae.unit.inputs.population import census_design, is_constant

BINS = 2**20  # per place: an area, or one of its sampled clusters
_SCREENED_ROWS = 100_000
_CLASSES = 16  # of the chance of having nothing, each with its own run of bins
COUNT, PEOPLE, PEOPLE_SQUARED, VALUE_SQUARED, X = 0, 1, 2, 3, slice(4, None)  # the columns of `Tally.sums`


@dataclass(frozen=True)
class Columns:
    area: str
    count: str | None
    household_size: str | None
    cluster: str | None = None  # if the census has it

    @property
    def kinds(self) -> dict[str, str]:
        return dict.fromkeys(parts_of(self.area), "key") | {
            name: "number" for name in (self.count, self.household_size) if name is not None
        }

    def clusters(self, table: Table, areas: Array) -> Array:
        """Return a number for each row's area and cluster."""
        assert self.cluster is not None
        codes, keys = encode(table, self.cluster)
        return fingerprints(keys)[codes] ^ areas.astype(np.int64)

    def counts(self, table: Table) -> Array:
        if self.count is None:
            return np.ones(len(table))
        counts = table.complete(self.count)
        table.refuse(counts < 0, self.count, "is negative", "Give the number of households that the row stands for.")
        return counts

    def sizes(self, table: Table) -> Array:
        return np.ones(len(table)) if self.household_size is None else table.positive(self.household_size)


def screened(census: Stream, columns: Columns, sample: Table) -> Stream:
    """Look for totals and percentages in a census of cells: all of a frame, or the first rows of a file."""
    if columns.count is None or not census.partitions:
        return census
    keys, count = [columns.area], columns.count
    if isinstance(census.source, pd.DataFrame):
        frame = without_totals(Table(census.source, "census"), keys, count, sample)
        warn_of_percentages(Table(frame, "census"), keys, count)
        return census if frame is census.source else Stream(frame, "census")
    first, used = census.partitions[0], {name.casefold() for name in columns.kinds}
    others = [name for name in first.names if name.strip().casefold() not in used]
    for head in islice(first.batches(dict.fromkeys(others, "key") | columns.kinds, _SCREENED_ROWS), 1):
        warn_of_margins(head, keys, count, sample)
        if len(head) < _SCREENED_ROWS and len(census.partitions) == 1:
            warn_of_percentages(head, keys, count)
    return census


def _steady(table: Table, codes: Array, names: Iterable[str]) -> list[str]:
    """Return the columns that have one value per area. The first rows settle most."""
    parts = (slice(2000), slice(None))
    return [name for name in names if all(is_constant(table.frame[name].iloc[rows], codes[rows]) for rows in parts)]


def _labels(census: Stream, columns: Columns) -> list[str]:
    """Return the columns that may describe areas, such as their regions, to judge from the census's first rows."""
    first, used = census.partitions[0], {name.casefold() for name in columns.kinds}
    names = [name for name in first.names if isinstance(name, str) and name.strip().casefold() not in used]
    names = [name for name in names if all(name in part.names for part in census.partitions)]
    head = next(first.batches(dict.fromkeys(names, "key") | columns.kinds, 2000), None)
    parts = [name for name in parts_of(columns.area) if name != columns.area]
    return [] if head is None else [*parts, *_steady(head, encode(head, columns.area)[0], names)]


def _count(partition: Partition, columns: Columns, labels: list[str]) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Return each batch's totals by area, and its values of those ``labels`` that do not vary within areas."""
    parts = []
    for table in partition.batches(dict.fromkeys(labels, "key") | columns.kinds):
        (codes, keys), counts = encode(table, columns.area), columns.counts(table)
        totals = {"households": np.bincount(codes, counts), "people": np.bincount(codes, counts * columns.sizes(table))}
        some = np.empty(len(keys), dtype=int)
        some[codes] = np.arange(len(codes))
        labels = _steady(table, codes, labels)
        parts.append((pd.DataFrame(totals, keys), table.frame[labels].take(some).set_axis(keys)))
    return parts


def count_areas(census: Stream, columns: Columns) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each area's ``households`` and ``people``, and the columns that have one value per area."""
    local, labels = isinstance(census.source, pd.DataFrame), _labels(census, columns) if census.partitions else []
    parts = list(chain.from_iterable(each(_count, ((part, columns, labels) for part in census.partitions), local)))
    if not parts:
        raise InputError("census has no rows.")
    totals, described = pd.concat(part[0] for part in parts), pd.concat((part[1] for part in parts), join="inner")
    keys = plain(totals.index)
    if not local and keys.dtype.kind not in "iuf":
        keys = pd.Index(_whole_if_plain(pd.Series(as_text(keys), dtype=str)))
    codes, keys = encode(Table(pd.DataFrame({columns.area: keys}), "census"), columns.area)
    steady = [name for name in described if name in parts_of(columns.area) or is_constant(described[name], codes)]
    described = described[steady].take(np.unique(codes, return_index=True)[1])
    described = described if local else described.apply(_whole_if_plain)
    return totals.groupby(codes).sum().set_axis(keys), described.set_axis(keys)


def _whole_if_plain(column: pd.Series) -> pd.Series:
    plain_digits = column.dtype == "str" and column.str.fullmatch(r"0|[1-9]\d{0,14}").all()
    return column.astype(np.int64) if plain_digits else column


@dataclass(frozen=True)
class Tally:
    """Sums over the households that share a place and a bin of the regression's value. Sums of x are over people.

    ``by_area`` sums the user's design and its squares over households. ``incomplete`` counts, by covariate, the
    households that lack it. ``outside`` is what `Span.tally` gives. ``clusters`` has each cluster's number, and its
    sums of households, of people, and of people times their area.
    """

    keys: Array  # place × BINS + bin, increasing
    sums: Array
    squares: Array  # of x, over all people
    by_area: Array
    incomplete: Array
    outside: Array
    clusters: tuple[Array, Array] = (np.zeros(0, np.int64), np.zeros((0, 3)))

    def __add__(self, other: "Tally") -> "Tally":
        keys, sums = add_up(np.concatenate([self.keys, other.keys]), np.vstack([self.sums, other.sums]))
        return Tally(
            keys,
            sums,
            self.squares + other.squares,
            self.by_area + other.by_area,
            self.incomplete + other.incomplete,
            self.outside + other.outside,
            add_up(np.append(self.clusters[0], other.clusters[0]), np.vstack([self.clusters[1], other.clusters[1]])),
        )


def _sum_by(codes: Array, count: int, weights: Array, values: Array) -> Array:
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes))) @ values


def add_up(keys: Array, values: Array) -> tuple[Array, Array]:
    codes, distinct = pd.factorize(keys, sort=True)
    return distinct, _sum_by(codes, len(distinct), np.ones(len(codes)), values)


@dataclass(frozen=True)
class Recipe:
    """All that a machine needs to tally a partition. ``examples`` are rows of the sample that show every level."""

    columns: Columns
    labels: pd.Index
    terms: Any
    design: formulas.Design
    examples: Table
    basis: Basis
    slopes: Array  # from x to the regression's value, in widths of a bin
    span: Span
    sampled_clusters: pd.Index  # their numbers, if the census names them. They are the places after the areas.
    zero_slopes: Array  # from x to the logit of having nothing, less its mean

    @property
    def covariates(self) -> list[str]:
        return formulas.columns_of(self.terms)

    def of_rows(self, areas: Array, matrix: Array, counts: Array, sizes: Array, places: Array | None = None) -> Tally:
        x, people = self.basis(matrix), counts * sizes
        values = x @ self.slopes
        run = BINS // _CLASSES
        bins = np.clip(np.floor(values + 0.318) + run // 2, 0, run - 1)  # An edge at 0 would be hit.
        if self.zero_slopes.any():
            bins += run * np.clip(np.floor(x @ self.zero_slopes + 0.318) + 3, 0, _CLASSES - 1)
        places = (areas if places is None else places).astype(np.int64)
        codes, keys = pd.factorize(places * BINS + bins.astype(np.int64), sort=True)
        firsts = [np.bincount(codes, v, len(keys)) for v in (counts, people, people * sizes, people * values**2)]
        sums = np.column_stack([*firsts, _sum_by(codes, len(keys), people, x)])
        centred = matrix - self.basis.centre
        by_area = np.array([_sum_by(areas, len(self.labels), counts, power) for power in (centred, centred**2)])
        return Tally(
            keys,
            sums,
            (x.T * people) @ x,
            by_area,
            np.zeros(len(self.covariates)),
            self.span.tally(areas, len(self.labels), matrix, counts),
        )

    def of_batch(self, table: Table) -> Tally:
        (codes, keys), counts, sizes = (
            encode(table, self.columns.area),
            self.columns.counts(table),
            self.columns.sizes(table),
        )
        areas = locate(keys, self.labels, table.name, "census")[codes]
        missing = table.frame[self.covariates].isna().to_numpy(bool)
        kept = ~missing.any(axis=1)
        complete = table if kept.all() else Table(table.frame[kept], table.name)
        matrix = census_design(self.terms, self.design, self.examples, complete) if kept.any() else self.design.matrix
        places, more = areas, dict[str, Any]()
        if self.columns.cluster is not None:
            found = self.sampled_clusters.get_indexer(numbers := self.columns.clusters(table, areas))
            places = np.where(found < 0, areas, len(self.labels) + found)
            more["clusters"] = add_up(numbers, np.column_stack([counts, counts * sizes, counts * sizes * areas]))
        tally = replace(self.of_rows(areas[kept], matrix, counts[kept], sizes[kept], places[kept]), **more)
        tally.incomplete[:] = counts[~kept] @ missing[~kept]
        return tally

    def of_partition(self, partition: Partition, done: Callable[[float], Any] | None = None) -> Tally:
        kinds = {
            name: {"b": "truth", "O": "text"}.get(np.asarray(self.examples.column(name)).dtype.kind, "number")
            for name in self.covariates
        }
        kinds |= dict.fromkeys(() if self.columns.cluster is None else parts_of(self.columns.cluster), "key")
        total = self.of_rows(np.zeros(0, dtype=int), self.design.matrix, np.zeros(0), np.zeros(0))
        for table in partition.batches(self.columns.kinds | kinds):
            total += (tally := self.of_batch(table))
            if done is not None:
                done(tally.sums[:, COUNT].sum())
        return total


def tally_census(census: Stream, recipe: Recipe, households: float, progress: bool) -> Tally:
    """Partitions are added in their own order, so a cluster gives the same numbers as one process."""
    from tqdm.auto import tqdm

    with tqdm(
        desc="Census", total=households, unit=" households", unit_scale=True, leave=False, disable=not progress
    ) as bar:
        local = active_client() is None
        parts: Iterator[Tally] = each(
            recipe.of_partition, ((part, bar.update if local else None) for part in census.partitions)
        )
        total = None
        for part in parts:
            bar.update(0 if local else part.sums[:, COUNT].sum())
            total = part if total is None else total + part
    if total is None:
        raise InputError("census has no rows.")
    return total
