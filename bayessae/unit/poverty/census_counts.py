"""The first pass over a census, which counts each area's households and people and lists the levels of any groups."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from bayessae.data.keys import as_text, encode
from bayessae.data.periods import by_area_and_period
from bayessae.data.stream import Partition, Stream
from bayessae.data.table import Table, parts_of, plain_keys
from bayessae.data.totals import warn_of_totals
from bayessae.errors import InputError, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.dask_tasks import each
from bayessae.unit.inputs.margins import warn_of_margins, warn_of_percentages, without_totals
from bayessae.unit.inputs.population import Population, in_every_period, is_constant
from bayessae.unit.poverty.census_columns import CensusColumns, periods_as

_SCREENED_ROWS = 100_000  # of a file, in which to look for totals. A judgement: most tables of cells are shorter.
_FIRST_ROWS = 2000  # that rule out most columns as descriptions of areas, at little cost. A judgement.


@dataclass(frozen=True)
class CensusCounts:
    """What the first pass finds. Both tables have a row for each area and period, with the area's key as its index."""

    totals: pd.DataFrame  # with the columns "households" and "people"
    descriptions: pd.DataFrame  # the period, and the columns that are constant in each area and period
    levels: dict[str, pd.Index]  # of the formula's groups and the links' blocks, by their key

    def population(self, columns: CensusColumns, periods: pd.Series | None) -> Population:
        """Return the areas, in each of the census's periods or else of the sample's ``periods``."""
        frame = pd.concat([self.totals.add_prefix("census "), self.descriptions], axis=1)
        if periods is not None:
            if columns.time is None:
                frame = pd.DataFrame(in_every_period(frame, "census", periods))
            frame = frame.assign(**{periods.name: periods_as(frame[periods.name], periods.dtype)})
            frame = by_area_and_period(Table(frame, "census"), columns.area, periods.name)[0].frame
            frame = frame.drop(columns=columns.area)

        households = frame["census households"]
        empty = households < 1
        if empty.any():
            raise InputError(f"census counts no household in {naming('area', frame.index[empty])}. Remove those rows.")
        order = np.arange(len(frame))
        counts = {} if columns.count is None else {columns.count: households}
        warn_of_totals(Table(pd.DataFrame(counts, frame.index), "census"), order, counts)
        return Population(Table(frame, "census", "area"), frame.index, order, order, households.to_numpy())


def screened(census: Stream, columns: CensusColumns, sample: Table) -> Stream:
    """Look for totals and percentages in a census of cells: in all of a frame, or in the first rows of a file.

    A frame is returned without its rows of totals. For a file there is only a warning.
    """
    if columns.count is None or not census.partitions:
        return census
    if isinstance(census.source, pd.DataFrame):
        frame = without_totals(Table(census.source, "census"), columns.keys, columns.count, sample)
        warn_of_percentages(Table(frame, "census"), columns.keys, columns.count)
        return census if frame is census.source else Stream(frame, "census")

    first = census.partitions[0]
    used = {name.casefold() for name in columns.kinds}
    others = [name for name in first.names if name.strip().casefold() not in used]
    for head in islice(first.batches(dict.fromkeys(others, "key") | columns.kinds, _SCREENED_ROWS), 1):
        warn_of_margins(head, columns.keys, columns.count, sample)
        is_whole_census = len(head) < _SCREENED_ROWS and len(census.partitions) == 1
        if is_whole_census:
            warn_of_percentages(head, columns.keys, columns.count)
    return census


def count_areas(
    census: Stream, columns: CensusColumns, groups: Sequence[str], periods: pd.Series | None
) -> CensusCounts:
    """Count each area's households and people, and list the levels of the ``groups``. ``periods`` are the sample's."""
    if periods is not None:
        periods = periods.dropna().drop_duplicates()
    in_memory = isinstance(census.source, pd.DataFrame)
    describing = _describing_columns(census, columns) if census.partitions else []
    tasks = ((partition, columns, describing, groups, periods) for partition in census.partitions)

    batches = []
    levels: dict[str, pd.Index] = {}
    for batch in chain.from_iterable(each(_count_partition, tasks, in_memory)):
        # The levels are merged as they come, so that no batch keeps its own list.
        levels = {key: found.append(levels.get(key, found[:0])).unique() for key, found in batch.levels.items()}
        batches.append(replace(batch, levels={}))
    if not batches:
        raise InputError("census has no rows.")
    return _added(batches, levels, columns, in_memory)


def _added(
    batches: Sequence[CensusCounts], levels: dict[str, pd.Index], columns: CensusColumns, in_memory: bool
) -> CensusCounts:
    """Add up the batches' counts. A column describes the areas if it is constant within batches and between them."""
    totals = pd.concat(batch.totals for batch in batches)
    descriptions = pd.concat((batch.descriptions for batch in batches), join="inner")
    cells = {columns.area: _typed_keys(totals.index, in_memory)}
    if columns.time is not None:
        cells[columns.time] = descriptions[columns.time].array
    codes, keys = columns.cells(Table(pd.DataFrame(cells), "census"))

    constant = [
        name for name in descriptions if name in parts_of(columns.area) or is_constant(descriptions[name], codes)
    ]
    _, first_rows = np.unique(codes, return_index=True)
    descriptions = descriptions[constant].take(first_rows)
    if not in_memory:
        descriptions = descriptions.apply(_integers_if_digits)

    sorted_levels = {}
    for key, found in levels.items():
        _, sorted_levels[key] = encode(Table(pd.DataFrame({key: _typed_keys(found, in_memory)}), "census"), key)
    return CensusCounts(
        totals=totals.groupby(codes).sum().set_axis(keys),
        descriptions=descriptions.set_axis(keys),
        levels=sorted_levels,
    )


def _count_partition(
    partition: Partition,
    columns: CensusColumns,
    describing: list[str],
    groups: Sequence[str],
    periods: pd.Series | None,
) -> list[CensusCounts]:
    """Count each batch. A ``describing`` column is dropped from the first batch on in which it varies in an area."""
    grouping = [name for key in groups for name in parts_of(key) if periods is None or name != periods.name]
    batches = []
    for table in partition.batches(dict.fromkeys([*describing, *grouping], "key") | columns.kinds):
        codes, keys = columns.cells(table)
        counts = columns.counts(table)
        totals = {"households": np.bincount(codes, counts), "people": np.bincount(codes, counts * columns.sizes(table))}
        row_of_cell = np.empty(len(keys), dtype=int)  # any one of its rows
        row_of_cell[codes] = np.arange(len(codes))
        describing = _constant_columns(table, codes, describing)
        batch = CensusCounts(
            totals=pd.DataFrame(totals, keys),
            descriptions=table.frame[describing].take(row_of_cell).set_axis(keys),
            levels={key: _levels(table, key, periods) for key in groups},
        )
        batches.append(batch)
    return batches


def _describing_columns(census: Stream, columns: CensusColumns) -> list[str]:
    """Return the columns that may describe areas, such as their regions, to judge from the census's first rows."""
    first = census.partitions[0]
    used = {name.casefold() for name in columns.kinds}
    names = [name for name in first.names if isinstance(name, str) and name.strip().casefold() not in used]
    names = [name for name in names if all(name in partition.names for partition in census.partitions)]
    head = next(first.batches(dict.fromkeys(names, "key") | columns.kinds, _FIRST_ROWS), None)
    if head is None:
        return []
    key_columns = [name for key in columns.keys for name in parts_of(key) if name != columns.area]
    codes, _ = columns.cells(head)
    return [*key_columns, *_constant_columns(head, codes, names)]


def _constant_columns(table: Table, codes: Array, names: Iterable[str]) -> list[str]:
    """Return the columns that have one value for each of the ``codes``. The first rows are tried first, for speed."""
    trials = (slice(_FIRST_ROWS), slice(None))
    return [name for name in names if all(is_constant(table.frame[name].iloc[rows], codes[rows]) for rows in trials)]


def _levels(table: Table, key: str, periods: pd.Series | None) -> pd.Index:
    """Return the levels that a batch has. Without a column of periods, it stands for each of the ``periods``."""
    names = parts_of(key)
    if periods is not None and periods.name in names:
        if periods.name in table.frame:
            table = Table(table.frame.assign(**{periods.name: periods_as(table.frame[periods.name], periods.dtype)}))
        else:
            others = [name for name in names if name != periods.name]
            distinct = table.frame[others].drop_duplicates() if others else pd.DataFrame(index=[0])
            table = Table(distinct.merge(periods.to_frame(), how="cross"), table.name)
    return plain_keys(table.keys(key).dropna().drop_duplicates())


def _typed_keys(keys: pd.Index, in_memory: bool) -> pd.Index:
    """Turn keys that a file holds as text into integers, if all of them are written as such."""
    keys = plain_keys(keys)
    if in_memory or keys.dtype.kind in "iufM":
        return keys
    return pd.Index(_integers_if_digits(pd.Series(as_text(keys), dtype=str)))


def _integers_if_digits(column: pd.Series) -> pd.Series:
    """Convert text in which every value has up to 15 digits, and no leading zero that would be lost."""
    plain_digits = column.dtype == "str" and column.str.fullmatch(r"0|[1-9]\d{0,14}").all()
    return column.astype(np.int64) if plain_digits else column
