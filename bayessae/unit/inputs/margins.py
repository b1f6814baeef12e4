"""What published tables of cells hold beside counts of units: rows of totals, and percentages."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import matches
from bayessae.data.table import Table, parts_of, plain
from bayessae.data.totals import is_total
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array, group_codes

_PERCENT = re.compile(r"%|percent|pct|share|proportion", re.IGNORECASE)
_MOST_LEVELS = 200  # A column with more, such as a measurement, has no level of totals.
_TOLERANCE = 0.005  # relative: published totals are rounded apart from their cells


@dataclass(frozen=True)
class Margin:
    """The ``rows`` of one ``level`` of a ``column``, which seem to be totals or are ``certain`` to be."""

    column: str
    level: Any
    rows: Array
    certain: bool


def without_totals(table: Table, keys: Sequence[str], count: str, sample: Table | None) -> pd.DataFrame:
    """Leave out the rows that are certain to be totals, and warn of those and of any that may be.

    ``keys`` are the area and any period. ``sample`` is given if the table is a census.
    """
    while True:
        margins = list(_margins(table, keys, count, sample))
        margin = next((margin for margin in margins if margin.certain), None)
        if margin is None:
            warn(*(_counted_twice(table, margin) for margin in margins))
            return table.frame
        warn(
            f"The {margin.rows.sum():,} rows of {table.name} whose {margin.column!r} is {margin.level!r} are totals: "
            f"their {count!r} is the sum of the other rows'. They are left out, so that no unit counts twice. Remove "
            "them from the table."
        )
        table = Table(table.frame[~margin.rows], table.name)


def warn_of_margins(table: Table, keys: Sequence[str], count: str, sample: Table) -> None:
    """Warn of totals in a table that is read in parts, from which no row can be left out."""
    warn(*(_counted_twice(table, margin) for margin in _margins(table, keys, count, sample)))


def _counted_twice(table: Table, margin: Margin) -> str:
    return (
        f"The rows of {table.name} whose {margin.column!r} is {margin.level!r} look like totals of other rows, whose "
        "units would then count twice. If they are, remove them."
    )


def _areas(table: Table, keys: Sequence[str]) -> Array:
    names = [name for key in keys for name in parts_of(key) if table.has(name)]
    columns = [pd.factorize(table.column(name), use_na_sentinel=False)[0] for name in names]
    if not columns:
        return np.zeros(len(table), dtype=np.int64)
    return reduce(lambda codes, column: group_codes(codes, column)[0], columns)


def _categories(table: Table, keys: Sequence[str], count: str) -> list[tuple[str, Array, list[Any]]]:
    """Return the name, codes and levels of each column that may divide an area into cells."""
    others, found = {count, *(name for key in keys for name in parts_of(key))}, []
    for name in (name for name in table.frame if isinstance(name, str) and name not in others):
        try:
            if table.frame[name].iloc[: 10 * _MOST_LEVELS].nunique() > _MOST_LEVELS:
                continue
            codes, levels = pd.factorize(table.frame[name], use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # such as a column of lists
            continue
        if 1 < len(levels) <= _MOST_LEVELS:
            found.append((name, codes, levels.tolist()))
    return found


def _is_sampled(sample: Table, name: str, level: Any) -> bool:
    if pd.isna(level):
        return bool(sample.column(name).isna().any())
    sampled = plain(pd.Index(sample.column(name).dropna().unique()))
    return bool(level in sampled or matches(plain(pd.Index([level])), sampled)[0] >= 0)


def _margins(table: Table, keys: Sequence[str], count: str, sample: Table | None) -> Iterator[Margin]:
    """Find the levels that hold half of the count in every area that has them, or the most and are named as totals.

    Half may be chance, or a balanced design. So a level with another name, such as a code, must be one that no sampled
    unit has, beside levels whose shares differ between areas.
    """
    areas = _areas(table, keys)
    if areas.max(initial=0) + 1 == len(areas):  # Each area has one row.
        return
    counts = np.nan_to_num(table.numbers(count))
    for name, codes, levels in _categories(table, keys, count):
        shape = areas.max() + 1, len(levels)
        sums = np.bincount(areas * len(levels) + codes, counts, np.prod(shape)).reshape(shape)
        shares = sums / np.maximum(sums.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        uneven = np.ptp(shares, axis=0).max() > 4 * _TOLERANCE
        in_sample = sample is not None and sample.has(name)
        for place, level in enumerate(levels):
            share = shares[:, place]
            present = (share > 0) & (share < 1)
            if not present.any() or (share < shares.max(axis=1) - _TOLERANCE)[present].any():
                continue
            named = is_total(level)
            half = bool((np.abs(2 * share[share > 0] - 1) <= _TOLERANCE).all())
            if not (named or (half and uneven and present.all())):
                continue
            sampled = sample is None or (in_sample and _is_sampled(sample, name, level))
            if (named and half) or not sampled:
                yield Margin(name, level, codes == place, certain=half and (named or in_sample))


def warn_of_percentages(table: Table, keys: Sequence[str], count: str) -> None:
    """Warn where ``count`` adds up to 100 in every area, unless it may well count areas of 100 units."""
    counts, areas = np.nan_to_num(table.numbers(count)), _areas(table, keys)
    sums = np.bincount(areas, counts)
    whole_numbers = bool((counts == np.round(counts)).all())
    rounding = np.sqrt(np.bincount(areas)) * (1 if whole_numbers else 0.1)  # 3.5 SDs of the cells' rounding errors
    remedy = f"Multiply {count!r} by each area's number of units"
    if not whole_numbers and np.allclose(sums, 1, atol=0.02):
        raise InputError(f"Column {count!r} of {table.name} adds up to 1 in every area, as shares do. {remedy}.")
    if len(sums) == len(counts) or (np.abs(sums - 100) > np.minimum(rounding, 5)).any():
        return
    if not whole_numbers or np.ptp(sums) > 0 or _PERCENT.search(count):
        warn(
            f"Column {count!r} of {table.name} adds up to 100 in every area, as percentages do. It is read as numbers "
            "of units, so the sample passes for much of each area, the errors are too small, and aggregates weigh the "
            f"areas alike. {remedy}, and divide by 100."
        )
