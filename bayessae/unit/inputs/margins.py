"""What published tables of cells hold beside counts of units: rows of totals, and percentages."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.keys import matches
from bayessae.data.table import Table, parts_of, plain_keys
from bayessae.data.totals import is_total
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array, group_codes

_PERCENT = re.compile(r"%|percent|pct|share|proportion", re.IGNORECASE)

# These limits are judgements.
_MOST_LEVELS = 200  # A column with more, such as a measurement, has no level of totals.
_FIRST_LOOK = 10 * _MOST_LEVELS  # rows, which show most such columns
_TOLERANCE = 0.005  # in shares of an area: published totals are rounded apart from their cells
_UNEVEN = 4 * _TOLERANCE  # a range of a level's share, over the areas, that rounding cannot explain
_SHARES_TOLERANCE = 0.02  # of a sum of shares, from 1
_PERCENT_TOLERANCE = 5  # the most by which a sum of rounded percentages misses 100


@dataclass(frozen=True)
class Margin:
    """One level of a column, whose rows seem to be totals of the others."""

    column: str
    level: Any
    rows: Array  # a mask over the table's rows
    certain: bool  # whether the evidence is enough to leave them out


class _CellColumn(NamedTuple):
    """A column that may divide an area into cells."""

    name: str
    codes: Array  # (rows,): positions in `levels`
    levels: list[Any]


def without_totals(table: Table, keys: Sequence[str], count: str, sample: Table | None) -> pd.DataFrame:
    """Leave out the rows that are certain to be totals, and warn of those and of any that may be.

    ``keys`` are the area and any period. ``sample`` is given if the table is a census.
    """
    while True:
        margins = list(_margins(table, keys, count, sample))
        margin = next((margin for margin in margins if margin.certain), None)
        if margin is None:
            warn(*(_counted_twice_warning(table, margin) for margin in margins))
            return table.frame
        warn(
            f"The {margin.rows.sum():,} rows of {table.name} whose {margin.column!r} is {margin.level!r} are totals: "
            f"their {count!r} is the sum of the other rows'. They are left out, so that no unit counts twice. Remove "
            "them from the table."
        )
        table = Table(table.frame[~margin.rows], table.name)


def warn_of_margins(table: Table, keys: Sequence[str], count: str, sample: Table) -> None:
    """Warn of totals in a table that is read in parts, from which no row can be left out."""
    warn(*(_counted_twice_warning(table, margin) for margin in _margins(table, keys, count, sample)))


def _counted_twice_warning(table: Table, margin: Margin) -> str:
    return (
        f"The rows of {table.name} whose {margin.column!r} is {margin.level!r} look like totals of other rows, whose "
        "units would then count twice. If they are, remove them."
    )


def _areas(table: Table, keys: Sequence[str]) -> Array:
    """Number the rows' areas and periods by those of the ``keys`` that the table has. It is not yet validated."""
    names = [name for key in keys for name in parts_of(key) if table.has(name)]
    if not names:
        return np.zeros(len(table), dtype=np.int64)
    areas, *others = [pd.factorize(table.column(name), use_na_sentinel=False)[0] for name in names]
    for codes in others:
        areas = group_codes(areas, codes)[0]
    return areas


def _cell_columns(table: Table, keys: Sequence[str], count: str) -> list[_CellColumn]:
    """Return the columns that have a few levels, other than the keys and the count."""
    skipped = {count, *(name for key in keys for name in parts_of(key))}
    columns = []
    for name in table.frame:
        if not isinstance(name, str) or name in skipped:
            continue
        try:
            if table.frame[name].iloc[:_FIRST_LOOK].nunique() > _MOST_LEVELS:
                continue
            codes, levels = pd.factorize(table.frame[name], use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # such as a column of lists
            continue
        if 1 < len(levels) <= _MOST_LEVELS:
            columns.append(_CellColumn(name=name, codes=codes, levels=levels.tolist()))
    return columns


def _is_sampled(sample: Table, name: str, level: Any) -> bool:
    """Say whether any row of the sample has this ``level`` in its column ``name``."""
    if pd.isna(level):
        return bool(sample.column(name).isna().any())
    sampled = plain_keys(pd.Index(sample.column(name).dropna().unique()))
    return bool(level in sampled or matches(plain_keys(pd.Index([level])), sampled)[0] >= 0)


def _margins(table: Table, keys: Sequence[str], count: str, sample: Table | None) -> Iterator[Margin]:
    """Find the levels of any column that seem to be totals."""
    areas = _areas(table, keys)
    if areas.max(initial=0) + 1 == len(areas):  # Each area has one row.
        return
    counts = np.nan_to_num(table.numbers(count))
    for column in _cell_columns(table, keys, count):
        yield from _margins_of_column(column, _level_shares(column, areas, counts), sample)


def _level_shares(column: _CellColumn, areas: Array, counts: Array) -> Array:
    """Return each level's share of each area's count: (areas, levels)."""
    area_count = areas.max() + 1
    level_count = len(column.levels)
    flat_sums = np.bincount(areas * level_count + column.codes, counts, area_count * level_count)
    sums = flat_sums.reshape(area_count, level_count)
    return sums / np.maximum(sums.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def _margins_of_column(column: _CellColumn, shares: Array, sample: Table | None) -> Iterator[Margin]:
    """Find the levels that hold half of the count in every area that has them, or the most and are named as totals.

    Half may be chance, or a balanced design. So a level with another name, such as a code, must be one that no sampled
    unit has, beside levels whose ``shares`` differ between areas.
    """
    uneven = np.ptp(shares, axis=0).max() > _UNEVEN
    sample_has_column = sample is not None and sample.has(column.name)
    for position, level in enumerate(column.levels):
        share = shares[:, position]
        beside_others = (share > 0) & (share < 1)  # by area
        if not beside_others.any():
            continue
        outnumbered = share < shares.max(axis=1) - _TOLERANCE
        if outnumbered[beside_others].any():
            continue

        named_total = is_total(level)
        holds_half = bool((np.abs(2 * share[share > 0] - 1) <= _TOLERANCE).all())
        like_a_code = holds_half and uneven and beside_others.all()
        if not (named_total or like_a_code):
            continue
        may_be_real = sample is None or (sample_has_column and _is_sampled(sample, column.name, level))
        if (named_total and holds_half) or not may_be_real:
            certain = holds_half and (named_total or sample_has_column)
            yield Margin(column=column.name, level=level, rows=column.codes == position, certain=certain)


def warn_of_percentages(table: Table, keys: Sequence[str], count: str) -> None:
    """Warn where ``count`` adds up to 100 in every area, unless it may well count areas of 100 units.

    Fractions that add up to 1 in every area are an error.
    """
    counts = np.nan_to_num(table.numbers(count))
    areas = _areas(table, keys)
    sums = np.bincount(areas, counts)
    whole_numbers = bool((counts == np.round(counts)).all())
    remedy = f"Multiply {count!r} by each area's number of units"
    if not whole_numbers and np.allclose(sums, 1, atol=_SHARES_TOLERANCE):
        raise InputError(f"Column {count!r} of {table.name} adds up to 1 in every area, as shares do. {remedy}.")

    # Rounding k cells to a step h gives their sum an error of SD h √(k / 12). So h √k is 3.5 SDs.
    step = 1 if whole_numbers else 0.1
    tolerance = np.minimum(np.sqrt(np.bincount(areas)) * step, _PERCENT_TOLERANCE)
    one_row_each = len(sums) == len(counts)
    if one_row_each or (np.abs(sums - 100) > tolerance).any():
        return
    if not whole_numbers or np.ptp(sums) > 0 or _PERCENT.search(count):
        warn(
            f"Column {count!r} of {table.name} adds up to 100 in every area, as percentages do. It is read as numbers "
            "of units, so the sample passes for much of each area, the errors are too small, and aggregates weigh the "
            f"areas alike. {remedy}, and divide by 100."
        )
