"""Two passes over a census: one counts its areas, and one reduces it to a few groups of like households per area.

Over time, each period of an area counts as an area of its own.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data import formula as formulas
from bayessae.data.keys import as_text, encode, fingerprints
from bayessae.data.periods import by_area_and_period
from bayessae.data.stream import Partition, Stream
from bayessae.data.table import Table, parts_of, plain
from bayessae.data.totals import warn_of_totals
from bayessae.effects.base import RowEffect
from bayessae.effects.grouped import Grouped
from bayessae.errors import InputError, naming
from bayessae.numerics.arrays import Array, group_codes
from bayessae.numerics.basis import Basis
from bayessae.numerics.dask_tasks import active_client, each
from bayessae.unit.inputs.extrapolation import Span
from bayessae.unit.inputs.margins import warn_of_margins, warn_of_percentages, without_totals
from bayessae.unit.inputs.population import Population, census_design, in_every_period, is_constant
from bayessae.unit.poverty.owners import LinkCells, OwnerSums
from bayessae.unit.poverty.term_sums import TermSums

_RUN = 2**16  # bins of the regression's value. Each class of households has a run of its own.
_ZERO_CLASSES = 16  # of the chance of having nothing
_TERM_CLASSES = 256  # of what the formula's effects add, each one SD of the unit error wide
BINS = _RUN * _ZERO_CLASSES * _TERM_CLASSES  # per place: an area, or one of its sampled clusters
BINS_PER_SD = 32  # of the unit error. Point estimates use them all; draws merge them.
_OWNER_BINS_PER_SD, _OWNER_BINS_PER_LOGIT = 8, 2  # among the possible owners of a falsely linked outcome
MERGED = 16  # bins in a group, for draws and wherever the formula has effects
_EDGE = 0.318  # moves the bins' edges off round numbers, which values would hit
_SCREENED_ROWS = 100_000
COUNT, PEOPLE, PEOPLE_SQUARED, VALUE_SQUARED, X = 0, 1, 2, 3, slice(4, None)  # the columns of `Tally.sums`


@dataclass(frozen=True)
class Columns:
    area: str
    count: str | None
    household_size: str | None
    cluster: str | None = None  # if the census has it
    time: str | None = None  # likewise

    @property
    def keys(self) -> list[str]:
        return [self.area] if self.time is None else [self.area, self.time]

    @property
    def kinds(self) -> dict[str, str]:
        keys = (name for key in self.keys for name in parts_of(key))
        numbers = (name for name in (self.count, self.household_size) if name is not None)
        return dict.fromkeys(keys, "key") | dict.fromkeys(numbers, "number")

    def cells(self, table: Table) -> tuple[Array, pd.Index]:
        """Number the rows' areas and periods. Also return the area's key for each number."""
        codes, keys = encode(table, self.area)
        if self.time is None:
            return codes, keys
        cells, first = group_codes(codes, encode(table, self.time)[0])
        return cells, keys[codes[first]]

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
    keys, count = columns.keys, columns.count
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
    parts = [name for key in columns.keys for name in parts_of(key) if name != columns.area]
    return [] if head is None else [*parts, *_steady(head, columns.cells(head)[0], names)]


@dataclass(frozen=True)
class CensusCounts:
    """The first two tables have a row for each area and period, and the area's key as their index."""

    totals: pd.DataFrame  # of ``households`` and ``people``
    described: pd.DataFrame  # the period, and the columns that have one value in each row
    levels: dict[str, pd.Index]  # of the formula's groups, by their key

    def population(self, columns: Columns, periods: pd.Series | None) -> Population:
        """Return the areas, in each of the census's periods or else of the sample's ``periods``."""
        frame = pd.concat([self.totals.add_prefix("census "), self.described], axis=1)
        if periods is not None:
            if columns.time is None:
                frame = pd.DataFrame(in_every_period(frame, "census", periods))
            frame = frame.assign(**{periods.name: _typed_like(frame[periods.name], periods.dtype)})
            frame = by_area_and_period(Table(frame, "census"), columns.area, periods.name)[0].frame
            frame = frame.drop(columns=columns.area)
        households, order = frame["census households"], np.arange(len(frame))
        if (empty := households < 1).any():
            raise InputError(f"census counts no household in {naming('area', frame.index[empty])}. Remove those rows.")
        counts = {} if columns.count is None else {columns.count: households}
        warn_of_totals(Table(pd.DataFrame(counts, frame.index), "census"), order, counts)
        return Population(Table(frame, "census", "area"), frame.index, order, order, households.to_numpy())


def _typed_like(periods: pd.Series, dtype: Any) -> pd.Series:
    """A file of text has no dates and no ordered categories, so its periods take such a ``dtype`` from the sample."""
    if periods.dtype != "str":
        return periods
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and periods.isin(dtype.categories).all():
        return periods.astype(dtype)
    if dtype.kind == "M" and (dates := pd.to_datetime(periods, format="ISO8601", errors="coerce")).notna().all():
        return dates
    return periods


def _count(
    partition: Partition, columns: Columns, labels: list[str], groups: Sequence[str], periods: pd.Series | None
) -> list[CensusCounts]:
    """Count each batch. Those of the ``labels`` that vary within its areas are dropped."""
    parts, grouping = [], [name for key in groups for name in parts_of(key)]
    grouping = [name for name in grouping if periods is None or name != periods.name]
    for table in partition.batches(dict.fromkeys([*labels, *grouping], "key") | columns.kinds):
        (codes, keys), counts = columns.cells(table), columns.counts(table)
        totals = {"households": np.bincount(codes, counts), "people": np.bincount(codes, counts * columns.sizes(table))}
        some = np.empty(len(keys), dtype=int)
        some[codes] = np.arange(len(codes))
        labels = _steady(table, codes, labels)
        levels = {key: _levels(table, key, periods) for key in groups}
        parts.append(CensusCounts(pd.DataFrame(totals, keys), table.frame[labels].take(some).set_axis(keys), levels))
    return parts


def _levels(table: Table, key: str, periods: pd.Series | None) -> pd.Index:
    """Return the levels that a batch has. Without a column of periods, it stands for each of the ``periods``."""
    names = parts_of(key)
    if periods is not None and periods.name in names and periods.name in table.frame:
        table = Table(table.frame.assign(**{periods.name: _typed_like(table.frame[periods.name], periods.dtype)}))
    elif periods is not None and periods.name in names:
        others = [name for name in names if name != periods.name]
        distinct = table.frame[others].drop_duplicates() if others else pd.DataFrame(index=[0])
        table = Table(distinct.merge(periods.to_frame(), how="cross"), table.name)
    return plain(table.keys(key).dropna().drop_duplicates())


def count_areas(census: Stream, columns: Columns, groups: Sequence[str], periods: pd.Series | None) -> CensusCounts:
    """Count each area's households and people, and list the levels of the ``groups``. ``periods`` are the sample's."""
    periods = None if periods is None else periods.dropna().drop_duplicates()
    local, labels = isinstance(census.source, pd.DataFrame), _labels(census, columns) if census.partitions else []
    tasks = ((part, columns, labels, groups, periods) for part in census.partitions)
    parts, levels = [], dict[str, pd.Index]()
    for part in chain.from_iterable(each(_count, tasks, local)):
        levels = {key: own.append(levels.get(key, own[:0])).unique() for key, own in part.levels.items()}
        parts.append(replace(part, levels={}))
    if not parts:
        raise InputError("census has no rows.")
    totals = pd.concat(part.totals for part in parts)
    described = pd.concat((part.described for part in parts), join="inner")
    cells = {columns.area: _typed(totals.index, local)}
    if columns.time is not None:
        cells[columns.time] = described[columns.time].array
    codes, keys = columns.cells(Table(pd.DataFrame(cells), "census"))
    steady = [name for name in described if name in parts_of(columns.area) or is_constant(described[name], codes)]
    described = described[steady].take(np.unique(codes, return_index=True)[1])
    described = described if local else described.apply(_whole_if_plain)
    for key, own in levels.items():
        levels[key] = encode(Table(pd.DataFrame({key: _typed(own, local)}), "census"), key)[1]
    return CensusCounts(totals.groupby(codes).sum().set_axis(keys), described.set_axis(keys), levels)


def _typed(keys: pd.Index, local: bool) -> pd.Index:
    """Keys that files hold as text are whole numbers, if all of them are written as such."""
    keys = plain(keys)
    if local or keys.dtype.kind in "iufM":
        return keys
    return pd.Index(_whole_if_plain(pd.Series(as_text(keys), dtype=str)))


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
    terms: TermSums | None = None  # if the formula has effects. Its groups have the keys // MERGED.
    owners: OwnerSums | None = None  # under false links
    cell_sizes: Array | float = 0.0  # the households of their cells, with those that lack a covariate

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
            None if self.terms is None or other.terms is None else self.terms + other.terms,
            self.owners + other.owners if self.owners and other.owners else self.owners or other.owners,
            self.cell_sizes + other.cell_sizes,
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
    population: Population  # without its table
    periods: pd.Index  # the population's, written as the formula reads them in the sample
    terms: Any
    design: formulas.Design
    examples: Table
    basis: Basis
    slopes: Array  # from x to the regression's value, in widths of a bin
    span: Span
    sampled_clusters: pd.Index  # their numbers, if the census names them. They are the places after the areas.
    zero_slopes: Array  # from x to the logit of having nothing, less its mean
    effects: Sequence[RowEffect]  # of the formula's terms
    effect_values: Array  # of their units in a pilot fit, in SDs of the unit error
    effect_kinds: dict[str, str]  # the columns that they read, and how to read each from text
    readings: Mapping[str, Array]  # each area's value of the covariates that other surveys read
    link_cells: LinkCells | None  # under false links

    @property
    def labels(self) -> pd.Index:
        return self.population.labels

    @property
    def covariates(self) -> list[str]:
        """Those that the census holds."""
        names = dict.fromkeys([*formulas.columns_of(self.terms), *self.effect_kinds])
        return [name for name in names if name not in self.readings]

    def _classes(self, x: Array, effects: sparse.csr_array | None) -> Array:
        """Keep apart the households whose chances of having nothing differ, and those whose effects do."""
        classes = np.zeros(len(x))
        if self.zero_slopes.any():
            classes += np.clip(np.floor(x @ self.zero_slopes + _EDGE) + 3, 0, _ZERO_CLASSES - 1)
        if effects is not None:
            steps = np.floor(effects @ self.effect_values + _EDGE) + _TERM_CLASSES // 2
            classes += _ZERO_CLASSES * np.clip(steps, 0, _TERM_CLASSES - 1)
        return classes

    def of_rows(
        self, areas: Array, places: Array, counts: Array, sizes: Array, matrix: Array, effects: sparse.csr_array | None
    ) -> Tally:
        """Tally rows that have this design ``matrix``, and this design of the ``effects``."""
        x, people = self.basis(matrix), counts * sizes
        values = x @ self.slopes
        bins = np.clip(np.floor(values + _EDGE) + _RUN // 2, 0, _RUN - 1) + _RUN * self._classes(x, effects)
        places = places.astype(np.int64)
        codes, keys = pd.factorize(places * BINS + bins.astype(np.int64), sort=True)
        firsts = [np.bincount(codes, v, len(keys)) for v in (counts, people, people * sizes, people * values**2)]
        sums = np.column_stack([*firsts, _sum_by(codes, len(keys), people, x)])
        centred = matrix - self.basis.centre
        by_area = np.array([_sum_by(areas, len(self.labels), counts, power) for power in (centred, centred**2)])
        terms = None
        if effects is not None:
            terms = TermSums.of_rows(keys[codes] // MERGED, areas, len(self.labels), counts, people, x, effects)
        return Tally(
            keys,
            sums,
            (x.T * people) @ x,
            by_area,
            np.zeros(len(self.covariates)),
            self.span.tally(areas, len(self.labels), matrix, counts),
            terms=terms,
        )

    def owners(self, cells: Array, counts: Array, matrix: Array, designs: Sequence[sparse.csr_array]) -> OwnerSums:
        """Group the rows that lie in the sample's ``cells``. Each effect has its own of the ``designs``."""
        rows = np.flatnonzero((cells >= 0) & (counts > 0))
        x = self.basis(matrix[rows])
        designs = [design[rows] for design in designs]
        terms = sparse.hstack(designs, format="csr") if designs else sparse.csr_array((len(rows), 0))
        value = _OWNER_BINS_PER_SD * (x @ self.slopes / BINS_PER_SD + terms @ self.effect_values)
        logit = _OWNER_BINS_PER_LOGIT * (x @ self.zero_slopes)
        bins = np.clip(np.floor(np.array([value, logit]) + _EDGE), -_RUN, _RUN).astype(np.int64)
        levels = [own.indices for own, effect in zip(designs, self.effects, strict=True) if isinstance(effect, Grouped)]
        keys = np.column_stack([cells[rows], *bins, *levels])
        return OwnerSums(keys, np.ones(len(rows)), x, terms).weighted(counts[rows]).merged()

    def _of_no_rows(self) -> Tally:
        effects = sparse.csr_array((0, len(self.effect_values))) if self.effects else None
        codes, numbers = np.zeros(0, dtype=int), np.zeros(0)
        return self.of_rows(codes, codes, numbers, numbers, self.design.matrix, effects)

    def of_batch(self, table: Table) -> Tally:
        counts, sizes = self.columns.counts(table), self.columns.sizes(table)
        areas = self.population.cells_of(table, self.columns.area, None)
        if (time := self.labels.names[-1]) in self.covariates and self.labels.nlevels > 1:
            table = Table(table.frame.assign(**{time: self.periods[self.labels.codes[1][areas]]}), table.name)
        if self.readings:
            read = {name: values[areas] for name, values in self.readings.items()}
            table = Table(table.frame.assign(**read), table.name)
        missing = table.frame[self.covariates].isna().to_numpy(bool)
        kept = ~missing.any(axis=1)
        complete = table if kept.all() else Table(table.frame[kept], table.name)
        places, more = areas, dict[str, Any]()
        if self.columns.cluster is not None:
            found = self.sampled_clusters.get_indexer(numbers := self.columns.clusters(table, areas))
            places = np.where(found < 0, areas, len(self.labels) + found)
            more["clusters"] = add_up(numbers, np.column_stack([counts, counts * sizes, counts * sizes * areas]))
        if self.link_cells is not None:
            cells = self.link_cells.of_rows(table, areas)
            more["cell_sizes"] = np.bincount(cells[cells >= 0], counts[cells >= 0], len(self.link_cells.numbers))
        if kept.any():
            matrix = census_design(self.terms, self.design, self.examples, complete)
            designs = [effect.design(complete) for effect in self.effects]
            effects = sparse.hstack(designs, format="csr") if designs else None
            tally = self.of_rows(areas[kept], places[kept], counts[kept], sizes[kept], matrix, effects)
            if self.link_cells is not None:
                more["owners"] = self.owners(cells[kept], counts[kept], matrix, designs)
        else:
            tally = self._of_no_rows()
        tally.incomplete[:] = counts[~kept] @ missing[~kept]
        return replace(tally, **more)

    def of_partition(self, partition: Partition, done: Callable[[float], Any] | None = None) -> Tally:
        kinds = self.effect_kinds | {
            name: {"b": "truth", "O": "text"}.get(np.asarray(self.examples.column(name)).dtype.kind, "number")
            for name in formulas.columns_of(self.terms)
            if name not in self.readings
        }
        if self.link_cells is not None and self.link_cells.column is not None:
            kinds = dict.fromkeys(parts_of(self.link_cells.column), "key") | self.columns.kinds | kinds
        kinds |= dict.fromkeys(() if self.columns.cluster is None else parts_of(self.columns.cluster), "key")
        total = self._of_no_rows()
        for table in self._batches(partition, self.columns.kinds | kinds):
            total += (tally := self.of_batch(table))
            if done is not None:
                done(tally.sums[:, COUNT].sum())
        return total

    def _batches(self, partition: Partition, kinds: dict[str, str]) -> Iterator[Table]:
        """Where the model has periods and the census has none, each batch comes once in each period."""
        if self.labels.nlevels == 1:
            yield from partition.batches(kinds)
            return
        time, periods = self.labels.names[1], self.labels.levels[1]
        if self.columns.time is not None:
            for table in partition.batches(kinds | {time: "key"}):
                yield Table(table.frame.assign(**{time: _typed_like(table.frame[time], periods.dtype)}), table.name)
            return
        for table in partition.batches({name: kind for name, kind in kinds.items() if name != time}):
            for period in periods:
                yield Table(table.frame.assign(**{time: period}), table.name)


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
