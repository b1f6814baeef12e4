"""Which records an estimate rests on: those of the subpopulation that have a weight and an outcome."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.data.keys import encode
from bayessae.data.table import Table
from bayessae.errors import InputError, note, warn
from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Domain:
    """``codes`` are positions in ``labels``, and one past the last for a record outside the domain."""

    table: Table  # the records that have an area
    labels: pd.Index
    codes: Array
    values: Array
    weights: Array  # zero where there is none


def read_domain(table: Table, y: str, area: str, weights: str | Array, subpopulation: str | None) -> Domain:
    inside = np.ones(len(table), dtype=bool) if subpopulation is None else _members(table, subpopulation)
    if not isinstance(weights, np.ndarray):
        name, weights = weights, table.numbers(weights)
        table.refuse(weights < 0, name, "is negative", "Correct it. A weight of zero leaves a record out.")
        _warn_of_gaps(
            table,
            name,
            inside & np.isnan(weights),
            "Give them a weight of zero, or leave them out with subpopulation=.",
        )
        note(
            *[f"{count:,} records of weight zero count only in the design" for count in [(weights == 0).sum()] if count]
        )
    weights = np.nan_to_num(weights)
    inside &= weights > 0
    values = np.full(len(table), np.nan)
    values[inside] = _rows(table, inside).outcome(y) if inside.any() else np.nan
    _warn_of_gaps(
        table,
        y,
        inside & np.isnan(values),
        "The estimates are of those who have a value. If that is meant, say so with subpopulation=.",
    )
    inside &= ~np.isnan(values)
    if not inside.any():
        raise InputError(
            f"No record has a value of {y!r} and a weight{f', and is in {subpopulation!r}' * bool(subpopulation)}."
        )
    placed = inside | table.column(area).notna().to_numpy()
    own, labels = encode(_rows(table, placed), area)
    codes = np.full(len(table), len(labels))
    codes[inside] = own[inside[placed]]
    return Domain(_rows(table, placed), labels, codes, values, weights)


def _rows(table: Table, kept: Array) -> Table:
    return table if kept.all() else Table(table.frame[kept], table.name)


def _members(table: Table, name: str) -> Array:
    values = table.outcome(name)
    table.refuse(
        ~np.isin(values, (0, 1)),
        name,
        "is neither true nor false",
        "Give true or 1 for the subpopulation, and false or 0 for everyone else.",
    )
    note(f"the subpopulation {name!r} has {int(values.sum()):,} of {len(values):,} records")
    return values == 1


def _warn_of_gaps(table: Table, name: str, rows: Array, remedy: str) -> None:
    if rows.any():
        warn(
            f"Column {name!r} of {table.name} is missing in {rows.sum():,} of {len(table):,} records "
            f"({table.rows(rows)}), which count only in the design. {remedy}"
        )
