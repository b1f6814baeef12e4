"""The population's side of a unit-level model: its areas, their sizes, and the means of the covariates."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayessae.data import formula as formulas
from bayessae.data.keys import by_area, encode, locate
from bayessae.data.means import term_means
from bayessae.data.periods import by_area_and_period
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Table
from bayessae.data.totals import warn_of_totals
from bayessae.errors import InputError, listing, naming, note, suggestion
from bayessae.numerics.arrays import Array, group_codes, group_sums

ROUNDING = 1e-9  # relative: counts and amounts that differ by less are equal
_SAME_NUMBER = 1e-12  # relative: the rounding error of a covariate that was written to two files
_FIRST_LOOK = 200  # records, which show most covariates to vary within cells


@dataclass(frozen=True)
class Population:
    """The population's cells, in the working order. A cell is an area, or one block of an area.

    With periods, an "area" is one area in one period, and its place is the area alone.
    """

    table: Table  # a table of means, with one row for each cell; or a census, with any number
    labels: pd.Index  # (areas,); with periods, pairs of a place and a period
    order: Array  # (areas,): the positions that restore the caller's order of areas
    area: Array  # (cells,): each cell's area
    size: Array  # (cells,): its number of units; infinite where that is not given
    members: Array | None = None  # (rows,): the cell of each row of a census. None for a table of means
    blocks: pd.Index | None = None  # the blocks' labels
    block: Array | None = None  # (cells,): each cell's block
    counts: Array | None = None  # (rows,): the units for which each row of a census stands, if not one

    @property
    def arguments(self) -> dict[str, pd.DataFrame]:
        """The table, under the name of the model's argument."""
        return {self.table.name: self.table.frame}

    def by_area(self, values: Array) -> Array:
        """Average over each area's cells, weighted by their sizes: from (cells, ...) to (areas, ...)."""
        if self.blocks is None:
            return values
        weights = self.size / np.bincount(self.area, self.size)[self.area]
        return group_sums(self.area, (values.T * weights).T, len(self.labels))

    def cell_means(self, values: Array) -> Array:
        """Average over each cell's units: from (rows of ``table``, ...) to (cells, ...)."""
        if self.members is None:
            return values
        if self.counts is not None:
            values = (values.T * self.counts).T
        return (group_sums(self.members, values, len(self.size)).T / self.size).T

    @property
    def row_cells(self) -> Array:
        """The cell of each row of ``table``."""
        return np.arange(len(self.size)) if self.members is None else self.members

    @property
    def row_areas(self) -> Array:
        """The area of each row of ``table``."""
        return self.area[self.row_cells]

    @property
    def row_sizes(self) -> Array:
        """The number of units for which each row of ``table`` stands."""
        if self.members is None:
            return self.size
        return np.ones(len(self.members)) if self.counts is None else self.counts

    @property
    def places(self) -> Array:
        """Each label's place, which is its area whatever its period: (areas,)."""
        if self.labels.nlevels == 1:
            return np.arange(len(self.labels))
        return np.asarray(self.labels.codes[0], dtype=np.int64)

    def area_table(self) -> pd.DataFrame:
        """Return the columns that have one value per area."""
        frame = self.table.frame
        if self.members is None and self.blocks is None:
            return frame
        areas = self.row_areas
        constant = [name for name in frame if is_constant(frame[name], areas)]
        return frame[constant].take(_first_rows(areas)).set_axis(self.labels)

    def cells_of(self, sample: Table, area: str, block: str | None) -> Array:
        """Return the cell of each row of the ``sample``. Without a ``block`` column, return its area."""
        if isinstance(self.labels, pd.MultiIndex):
            areas = self._areas_in_periods(sample, area)
        else:
            codes, keys = encode(sample, area)
            areas = locate(keys, self.labels, sample.name, self.table.name)[codes]
        if block is None or self.blocks is None:
            return areas

        codes, keys = encode(sample, block)
        blocks = locate(keys, self.blocks, sample.name, self.table.name, "blocks")[codes]
        width = len(self.blocks)
        cells = pd.Index(self.area * width + self.block).get_indexer(areas * width + blocks)
        absent = cells < 0
        if absent.any():
            pairs = dict.fromkeys(zip(self.labels[areas[absent]], self.blocks[blocks[absent]], strict=True))
            raise InputError(
                f"These cells of {sample.name} are not in {self.table.name}: {_listed_cells(pairs)}. Correct the keys, "
                "or add the cells."
            )
        return cells

    def _areas_in_periods(self, sample: Table, area: str) -> Array:
        """Find each row's pair of a place and a period among the `labels`."""
        place_labels, period_labels = self.labels.levels
        codes, keys = encode(sample, area)
        places = locate(keys, place_labels, sample.name, self.table.name)[codes]
        codes, keys = encode(sample, self.labels.names[1])
        periods = locate(keys, period_labels, sample.name, self.table.name, "periods")[codes]
        width = len(period_labels)
        areas = pd.Index(self.places * width + self.labels.codes[1]).get_indexer(places * width + periods)
        absent = areas < 0
        if absent.any():
            pairs = dict.fromkeys(zip(place_labels[places[absent]], period_labels[periods[absent]], strict=True))
            raise InputError(
                f"These areas and periods of {sample.name} are not in {self.table.name}: {listing(pairs)}. Correct the "
                "keys, or add them."
            )
        return areas

    def join(self, sample: Table, cells: Array, names: list[str]) -> tuple[Table, set[str]]:
        """Give the sample, whose rows lie in ``cells``, those of the covariates ``names`` that only the population has.

        Also return the covariates that are known to be constant within cells: the joined ones, and those in which every
        record has the value that a table of means gives its cell.
        """
        frame = self.table.frame
        columns = {}
        constant = set()
        for name in names:
            if name in sample.frame or name in sample.frame.index.names:
                columns[name] = sample.column(name).array
                if self.members is None and name in frame and _agree(sample.column(name), frame[name], cells):
                    constant.add(name)
            else:
                columns[name] = self._values_of_cells(name, sample, cells)
                constant.add(name)
        return Table(sample.frame.assign(**columns), sample.name), constant

    def _values_of_cells(self, name: str, sample: Table, cells: Array) -> Any:
        """Look up a covariate that the ``sample`` lacks, for its ``cells``. It must have one value in each."""
        frame = self.table.frame
        if name not in frame:
            hint = suggestion(name, [*sample.frame, *frame])
            raise InputError(f"Neither {sample.name} nor {self.table.name} has a column {name!r}.{hint}")
        self.table.refuse(frame[name].isna().to_numpy(), name, "is missing", "Fill it in, or drop the covariate.")
        if self.members is None:
            return frame[name].array.take(cells)
        if not is_constant(frame[name], self.members):
            raise InputError(
                f"{sample.name} has no column {name!r}.{suggestion(name, sample.frame)} In {self.table.name} "
                "it varies within areas, so the sampled units need their own values."
            )
        return frame[name].array.take(_first_rows(self.members)[cells])

    def rows_design(self, terms: Any, design: formulas.Design, sample: Table, constant: set[str]) -> Array:
        """Return the design matrix of a census, or its means in each row of a table of means: (rows, terms)."""
        categories = formulas.categories(design)
        if self.members is not None:
            matrix = census_design(terms, design, sample, self.table)
            for name in categories:
                formulas.refuse_levels_outside(sample, name, self.table.column(name).unique(), "unit of census")
            return matrix
        for name in set(categories).intersection(self.table.frame) - constant:
            has_shares = any(str(column).startswith((f"{name}_", f"{name}[")) for column in self.table.frame)
            if not has_shares:
                formulas.refuse_levels_outside(self.table, name, sample.column(name).unique(), "sampled unit")
        return term_means(terms, design, sample, self.table, constant)


def census_design(terms: Any, design: formulas.Design, sample: Table, census: Table) -> Array:
    """Code the rows of a census as the sample was coded: (rows, terms)."""
    categories = formulas.categories(design)
    as_numbers = {}
    for name in formulas.columns_of(terms):
        if name in categories:
            formulas.refuse_levels_outside(census, name, sample.column(name).unique(), "sampled unit")
            continue
        numeric_in_sample = is_numeric_dtype(sample.column(name))
        numeric_in_census = is_numeric_dtype(census.column(name))
        if numeric_in_sample and not numeric_in_census:
            as_numbers[name] = census.numbers(name)
    return formulas.design(terms, Table(census.frame.assign(**as_numbers), census.name), design).matrix


def read_population(
    formula: str,
    area: str,
    population: TableLike | None,
    size: str | None,
    census: TableLike | None,
    block: str | None = None,
    count: str | None = None,
    time: str | None = None,
) -> Population:
    """Read a table of means, ``population``, with its column ``size``; or a ``census``, with its column ``count``."""
    if (population is None) == (census is None):
        raise InputError("Give either population=, with one row per area, or census=, with one row per unit.")
    if census is not None and size is not None:
        raise InputError("size= does not apply to a census, whose rows are counted. Leave it out.")
    if census is None and count is not None:
        raise InputError("count= goes with census=. A population table gives its areas' sizes with size=.")
    name = "population" if census is None else "census"
    frame = as_frame(population if census is None else census, name)
    _, terms = formulas.split(formula)
    table = Table(frame, name).named(formulas.columns_of(terms))
    if census is not None:
        return _from_census(table, area, time, block, count)
    if block is not None:
        return _from_means_by_block(table, area, time, block, size)
    return _from_means_by_area(table, area, time, size)


def _from_means_by_area(table: Table, area: str, time: str | None, size: str | None) -> Population:
    """Read a table with one row for each area."""
    table, order = by_area(table, area) if time is None else by_area_and_period(table, area, time)
    warn_of_totals(table, order, [size])
    return Population(
        table=table, labels=table.frame.index, order=order, area=np.arange(len(table)), size=_sizes(table, size)
    )


def _from_means_by_block(table: Table, area: str, time: str | None, block: str, size: str | None) -> Population:
    """Read a table with one row for each block of each area."""
    areas, labels = _row_areas(table, area, time)
    _warn_of_total_areas(table, labels, {})
    row_blocks, blocks = encode(table, block)
    cells, first = group_codes(areas, row_blocks)
    if size is None:
        raise InputError("Name the column of population that counts the units of each area and block, with size=.")
    repeated = first[np.bincount(cells) > 1]
    if len(repeated):
        listed = _listed_cells(zip(labels[areas[repeated]], blocks[row_blocks[repeated]], strict=True))
        raise InputError(f"population has duplicate keys: {listed}. Give each area and block one row.")
    table = Table(table.frame.take(first), table.name)
    return Population(
        table=table,
        labels=labels,
        order=pd.unique(areas),
        area=areas[first],
        size=_sizes(table, size),
        blocks=blocks,
        block=row_blocks[first],
    )


def _from_census(table: Table, area: str, time: str | None, block: str | None, count: str | None) -> Population:
    """Read a table whose rows each stand for one unit, or for ``count`` of them."""
    counts = None if count is None else read_counts(table, count)
    areas, labels = _row_areas(table, area, time)
    _warn_of_total_areas(table, labels, {} if count is None else {count: np.bincount(areas, counts)})
    order = np.arange(len(labels))
    if block is None:
        size = _cell_sizes(areas, counts, labels, count)
        return Population(table=table, labels=labels, order=order, area=order, size=size, members=areas, counts=counts)
    row_blocks, blocks = encode(table, block)
    cells, first = group_codes(areas, row_blocks)
    return Population(
        table=table,
        labels=labels,
        order=order,
        area=areas[first],
        size=_cell_sizes(cells, counts, labels[areas[first]], count),
        members=cells,
        blocks=blocks,
        block=row_blocks[first],
        counts=counts,
    )


def _row_areas(table: Table, area: str, time: str | None) -> tuple[Array, pd.Index]:
    """Return the area of each row of a table that may have several for one, and the areas' labels."""
    places, labels = encode(table, area)
    if time is None:
        return places, labels
    pairs, first = group_codes(places, encode(table, time)[0])
    one_row_each, positions = by_area_and_period(Table(table.frame.take(first), table.name), area, time)
    return positions[pairs], one_row_each.frame.index


def _warn_of_total_areas(table: Table, labels: pd.Index, sums: dict[str, Array]) -> None:
    """Warn of an area that seems to be the total of the others, by its label or by its ``sums`` of columns."""
    warn_of_totals(Table(pd.DataFrame(sums, labels), table.name), np.arange(len(labels)), sums)


def in_every_period(table: TableLike | None, name: str, periods: pd.Series) -> pd.DataFrame | None:
    """Repeat a table that does not have the sample's column of ``periods``, once for each of them."""
    if table is None:
        return None
    frame = Table(as_frame(table, name)).named([periods.name]).frame
    if periods.name in (*frame, *frame.index.names):
        return frame
    periods = periods.dropna().drop_duplicates().sort_values()
    note(f"{name} has no column {periods.name!r}, so it stands for every period")
    rows, row_periods = np.divmod(np.arange(len(frame) * len(periods)), len(periods))
    return frame.take(rows).assign(**{periods.name: periods.array.take(row_periods)})


def read_counts(table: Table, name: str) -> Array:
    """Read a column of counts or amounts, none of which may be missing or negative."""
    counts = table.complete(name)
    table.refuse(counts < 0, name, "is negative", "Correct it.")
    return counts


def _cell_sizes(cells: Array, counts: Array | None, labels: pd.Index, name: str | None) -> Array:
    """Count the units of each cell of a census, which needs at least one. ``labels`` are the cells' areas."""
    sizes = np.bincount(cells, counts).astype(float)
    too_small = sizes < 1 - ROUNDING
    if too_small.any():
        raise InputError(
            f"Column {name!r} of census adds up to less than 1 in {naming('area', labels[too_small].unique())}. "
            "Give numbers of units, not shares, and remove any area that has none."
        )
    return sizes


def _sizes(table: Table, name: str | None) -> Array:
    """Read the sizes in a table of means. Without their column they are infinite."""
    if name is None:
        return np.full(len(table), np.inf)
    sizes = table.positive(name)
    table.refuse(sizes < 1, name, "is below 1", "Give the number of units, not a share.")
    return sizes


def _listed_cells(pairs: Iterable[tuple[Any, Any]]) -> str:
    return listing(f"{area} in block {block}" for area, block in pairs)


def _first_rows(codes: Array) -> Array:
    return np.unique(codes, return_index=True)[1]


def is_constant(column: pd.Series, codes: Array) -> bool:
    """Say whether the rows that share one of the ``codes`` always share their value in the ``column``."""
    try:
        values = pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # such as a column of lists
        return False
    value_of_group = np.empty(codes.max() + 1, dtype=values.dtype)
    value_of_group[codes] = values
    return bool((value_of_group[codes] == values).all())


def _agree(of_records: pd.Series, of_cells: pd.Series, cells: Array) -> bool:
    """Say whether every record has the value of its cell."""
    for rows in (slice(_FIRST_LOOK), slice(None)):
        if not _same_values(of_records.iloc[rows], of_cells.take(cells[rows])).all():
            return False
    return True


def _same_values(left: pd.Series, right: pd.Series) -> Array:
    """Compare two columns by position: numbers to within rounding, and anything else exactly."""
    if is_numeric_dtype(left) and is_numeric_dtype(right):
        left_numbers = left.to_numpy(float, na_value=np.nan)
        right_numbers = right.to_numpy(float, na_value=np.nan)
        return np.isclose(left_numbers, right_numbers, rtol=_SAME_NUMBER, atol=0)
    return left.to_numpy(object, na_value=None) == right.to_numpy(object, na_value=None)
