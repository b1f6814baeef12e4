"""The population's side of a unit-level model: its areas, their sizes, and the means of the covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.keys import by_area, encode, locate
from bayessae.data.means import term_means
from bayessae.data.periods import by_area_and_period
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Table
from bayessae.data.totals import warn_of_totals
from bayessae.errors import InputError, listing, naming, note, suggestion
from bayessae.numerics.arrays import Array, group_codes, group_sums


@dataclass(frozen=True)
class Population:
    """Cells in the working order. A cell is an area, or one block of an area.

    ``table`` has one row per cell, or is a census whose rows lie in the cells ``members``.
    """

    table: Table
    labels: pd.Index  # of the areas
    order: Array  # the positions that restore the caller's order of areas
    area: Array  # of each cell
    size: Array  # of each cell; infinite where it is not given
    members: Array | None = None
    blocks: pd.Index | None = None
    block: Array | None = None  # of each cell
    counts: Array | None = None  # the units for which each row of a census stands, if not one

    @property
    def arguments(self) -> dict[str, pd.DataFrame]:
        """The table, under the name of the model's argument."""
        return {self.table.name: self.table.frame}

    def by_area(self, values: Array) -> Array:
        """Average the cells' ``values`` over each area."""
        if self.blocks is None:
            return values
        weights = self.size / np.bincount(self.area, self.size)[self.area]
        return group_sums(self.area, (values.T * weights).T, len(self.labels))

    def cell_means(self, values: Array) -> Array:
        """Average values that go with the rows of ``table``."""
        if self.members is None:
            return values
        values = values if self.counts is None else (values.T * self.counts).T
        return (group_sums(self.members, values, len(self.size)).T / self.size).T

    @property
    def row_cells(self) -> Array:
        return np.arange(len(self.size)) if self.members is None else self.members

    @property
    def row_sizes(self) -> Array:
        if self.members is None:
            return self.size
        return np.ones(len(self.members)) if self.counts is None else self.counts

    @property
    def places(self) -> Array:
        """Each label's area, whatever its period."""
        return (
            np.asarray(self.labels.codes[0], dtype=np.int64) if self.labels.nlevels > 1 else np.arange(len(self.labels))
        )

    def area_table(self) -> pd.DataFrame:
        """Return the columns that have one value per area."""
        frame = self.table.frame
        if self.members is None and self.blocks is None:
            return frame
        codes = self.area if self.members is None else self.area[self.members]
        first = np.unique(codes, return_index=True)[1]
        return frame[[name for name in frame if is_constant(frame[name], codes)]].take(first).set_axis(self.labels)

    def cells_of(self, sample: Table, area: str, block: str | None) -> Array:
        """Return the cell of each sampled unit."""
        codes, keys = encode(sample, area)
        timed = isinstance(self.labels, pd.MultiIndex)
        codes = locate(keys, self.labels.levels[0] if timed else self.labels, sample.name, self.table.name)[codes]
        codes = self._in_periods(sample, codes) if timed else codes
        if block is None or self.blocks is None:
            return codes
        inner, keys = encode(sample, block)
        inner = locate(keys, self.blocks, sample.name, self.table.name, "blocks")[inner]
        cells = pd.Index(self.area * len(self.blocks) + self.block).get_indexer(codes * len(self.blocks) + inner)
        if (cells < 0).any():
            lost = dict.fromkeys(zip(self.labels[codes[cells < 0]], self.blocks[inner[cells < 0]], strict=True))
            raise InputError(
                f"These cells of {sample.name} are not in {self.table.name}: {_cells(lost)}. Correct the keys, or add "
                "the cells."
            )
        return cells

    def _in_periods(self, sample: Table, codes: Array) -> Array:
        (areas, periods), (inner, keys) = self.labels.levels, encode(sample, self.labels.names[1])
        inner = locate(keys, periods, sample.name, self.table.name, "periods")[inner]
        cells = pd.Index(self.places * len(periods) + self.labels.codes[1]).get_indexer(codes * len(periods) + inner)
        if (cells < 0).any():
            lost = listing(dict.fromkeys(zip(areas[codes[cells < 0]], periods[inner[cells < 0]], strict=True)))
            raise InputError(
                f"These areas and periods of {sample.name} are not in {self.table.name}: {lost}. Correct the keys, or "
                "add them."
            )
        return cells

    def join(self, sample: Table, cells: Array, names: list[str]) -> tuple[Table, set[str]]:
        """Give the sample the covariates ``names`` that only the population has.

        Also return those of them that a table of means shows to be constant within cells.
        """
        frame, rows = self.table.frame, cells
        constant, joined = set(), {}
        for name in names:
            if name in sample.frame or name in sample.frame.index.names:
                joined[name] = sample.column(name).array
                if self.members is None and name in frame and _agree(sample.column(name), frame[name], cells):
                    constant.add(name)
                continue
            if name not in frame:
                hint = suggestion(name, [*sample.frame, *frame])
                raise InputError(f"Neither {sample.name} nor {self.table.name} has a column {name!r}.{hint}")
            self.table.refuse(frame[name].isna().to_numpy(), name, "is missing", "Fill it in, or drop the covariate.")
            if self.members is not None:
                if not is_constant(frame[name], self.members):
                    raise InputError(
                        f"{sample.name} has no column {name!r}.{suggestion(name, sample.frame)} In {self.table.name} "
                        f"it varies within areas, so the sampled units need their own values."
                    )
                rows = np.unique(self.members, return_index=True)[1][cells]
            joined[name] = frame[name].array.take(rows)
            constant.add(name)
        return Table(sample.frame.assign(**joined), sample.name), constant

    def rows_design(self, terms: Any, design: formulas.Design, sample: Table, constant: set[str]) -> Array:
        """Return the design matrix of a census, or its means in each row of a table of means."""
        categories = formulas.categories(design)
        if self.members is None:
            for name in set(categories).intersection(self.table.frame) - constant:
                if not any(str(column).startswith((f"{name}_", f"{name}[")) for column in self.table.frame):
                    formulas.refuse_levels_outside(self.table, name, sample.column(name).unique(), "sampled unit")
            return term_means(terms, design, sample, self.table, constant)
        matrix = census_design(terms, design, sample, self.table)
        for name in categories:
            formulas.refuse_levels_outside(sample, name, self.table.column(name).unique(), "unit of census")
        return matrix


def census_design(terms: Any, design: formulas.Design, sample: Table, census: Table) -> Array:
    """Code the rows of a census as the sample was coded."""
    categories, numbers = formulas.categories(design), {}
    for name in formulas.columns_of(terms):
        if name in categories:
            formulas.refuse_levels_outside(census, name, sample.column(name).unique(), "sampled unit")
        elif pd.api.types.is_numeric_dtype(sample.column(name)) > pd.api.types.is_numeric_dtype(census.column(name)):
            numbers[name] = census.numbers(name)
    return formulas.design(terms, Table(census.frame.assign(**numbers), census.name), design).matrix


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
    if (population is None) == (census is None):
        raise InputError("Give either population=, with one row per area, or census=, with one row per unit.")
    if census is not None and size is not None:
        raise InputError("size= does not apply to a census, whose rows are counted. Leave it out.")
    if census is None and count is not None:
        raise InputError("count= goes with census=. A population table gives its areas' sizes with size=.")
    name = "population" if census is None else "census"
    table = Table(as_frame(population if census is None else census, name), name)
    table = table.named(formulas.columns_of(formulas.split(formula)[1]))
    counts = None if count is None else read_counts(table, count)
    if census is None and block is None:
        table, order = by_area(table, area) if time is None else by_area_and_period(table, area, time)
        warn_of_totals(table, order, [size])
        return Population(table, table.frame.index, order, np.arange(len(table)), _sizes(table, size))
    codes, labels = encode(table, area)
    if time is not None:
        pairs, first = group_codes(codes, encode(table, time)[0])
        one_each, places = by_area_and_period(Table(table.frame.take(first), name), area, time)
        codes, labels = places[pairs], one_each.frame.index
    order = np.arange(len(labels))
    sums = {} if count is None else {count: np.bincount(codes, counts)}
    warn_of_totals(Table(pd.DataFrame(sums, labels), name), order, sums)
    if block is None:
        return Population(table, labels, order, order, _counted(codes, counts, labels, count), codes, counts=counts)
    inner, blocks = encode(table, block)
    cells, first = group_codes(codes, inner)
    if census is not None:
        sizes = _counted(cells, counts, labels[codes[first]], count)
        return Population(table, labels, order, codes[first], sizes, cells, blocks, inner[first], counts=counts)
    if size is None:
        raise InputError("Name the column of population that counts the units of each area and block, with size=.")
    repeated = first[np.bincount(cells) > 1]
    if len(repeated):
        listed = _cells(zip(labels[codes[repeated]], blocks[inner[repeated]], strict=True))
        raise InputError(f"population has duplicate keys: {listed}. Give each area and block one row.")
    table = Table(table.frame.take(first), name)
    return Population(table, labels, pd.unique(codes), codes[first], _sizes(table, size), None, blocks, inner[first])


def in_every_period(table: TableLike | None, name: str, periods: pd.Series) -> pd.DataFrame | None:
    """Repeat a table that does not have the sample's column of ``periods``."""
    frame = None if table is None else Table(as_frame(table, name)).named([periods.name]).frame
    if frame is None or periods.name in (*frame, *frame.index.names):
        return frame
    periods = periods.dropna().drop_duplicates().sort_values()
    note(f"{name} has no column {periods.name!r}, so it stands for every period")
    rows, own = np.divmod(np.arange(len(frame) * len(periods)), len(periods))
    return frame.take(rows).assign(**{periods.name: periods.array.take(own)})


def read_counts(table: Table, name: str) -> Array:
    counts = table.complete(name)
    table.refuse(counts < 0, name, "is negative", "Correct it.")
    return counts


def _counted(cells: Array, counts: Array | None, labels: pd.Index, name: str | None) -> Array:
    sizes = np.bincount(cells, counts).astype(float)
    if (sizes < 1 - 1e-9).any():
        raise InputError(
            f"Column {name!r} of census adds up to less than 1 in {naming('area', labels[sizes < 1 - 1e-9].unique())}. "
            "Give numbers of units, not shares, and remove any area that has none."
        )
    return sizes


def _cells(pairs: Any) -> str:
    return listing(f"{area} in block {block}" for area, block in pairs)


def _sizes(table: Table, name: str | None) -> Array:
    if name is None:
        return np.full(len(table), np.inf)
    sizes = table.positive(name)
    table.refuse(sizes < 1, name, "is below 1", "Give the number of units, not a share.")
    return sizes


def is_constant(column: pd.Series, codes: Array) -> bool:
    try:
        values = pd.factorize(column)[0]
    except (TypeError, NotImplementedError):  # such as a column of lists
        return False
    some = np.empty(codes.max() + 1, dtype=values.dtype)
    some[codes] = values
    return bool((some[codes] == values).all())


def _agree(units: pd.Series, cells: pd.Series, codes: Array) -> bool:
    """Say whether every unit has its cell's value. A few units settle most cases."""
    for rows in (slice(200), slice(None)):
        left, right = units.iloc[rows], cells.take(codes[rows])
        if pd.api.types.is_numeric_dtype(left) and pd.api.types.is_numeric_dtype(right):
            one, other = (side.to_numpy(float, na_value=np.nan) for side in (left, right))
            same = np.isclose(one, other, rtol=1e-12, atol=0)
        else:
            same = left.to_numpy(object, na_value=None) == right.to_numpy(object, na_value=None)
        if not same.all():
            return False
    return True
