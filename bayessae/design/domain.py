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
    """The records to estimate from. The arrays are shaped (records,), over the whole sample."""

    table: Table  # the records that have an area
    labels: pd.Index  # of the areas
    codes: Array  # positions in the labels, and one past the last for a record outside the domain
    values: Array  # the outcome, and NaN outside the domain
    weights: Array  # zero where there is none


@dataclass(frozen=True)
class Estimates:
    """One outcome's direct estimates, and each record's part in their errors."""

    table: pd.DataFrame  # by area, as `direct` returns it for one outcome
    lacks_variance: Array  # (areas,): whether there are records, but too few sampling units for a variance
    codes: Array  # (records,), as in `Domain`
    shares: Array  # a = w / Σ w within the area, (records,), and zero outside the domain
    residuals: Array  # y − ȳ, (records,), and zero outside the domain


def read_domain(table: Table, y: str, area: str, weights: str | Array, subpopulation: str | None) -> Domain:
    """Read the outcome, the areas and the ``weights``, which are a column or an array. Warn of missing values."""
    inside = np.ones(len(table), dtype=bool) if subpopulation is None else _members(table, subpopulation)
    if not isinstance(weights, np.ndarray):
        weights = _read_weights(table, weights, inside)
    weights = np.nan_to_num(weights)
    inside &= weights > 0

    values = np.full(len(table), np.nan)
    if inside.any():
        values[inside] = _rows(table, inside).outcome(y)
    remedy = "The estimates are of those who have a value. If that is meant, say so with subpopulation=."
    _warn_of_gaps(table, y, inside & np.isnan(values), remedy)
    inside &= ~np.isnan(values)
    if not inside.any():
        membership = f", and is in {subpopulation!r}" if subpopulation else ""
        raise InputError(f"No record has a value of {y!r} and a weight{membership}.")

    # A record outside the domain may lack an area. If it has one, that area gets a row in the results.
    with_area = inside | table.column(area).notna().to_numpy()
    records_with_area = _rows(table, with_area)
    area_codes, labels = encode(records_with_area, area)
    codes = np.full(len(table), len(labels))
    codes[inside] = area_codes[inside[with_area]]
    return Domain(table=records_with_area, labels=labels, codes=codes, values=values, weights=weights)


def _read_weights(table: Table, column: str, inside: Array) -> Array:
    """Read the survey weights. Warn where they are missing for records ``inside`` the subpopulation."""
    weights = table.numbers(column)
    table.refuse(weights < 0, column, "is negative", "Correct it. A weight of zero leaves a record out.")
    remedy = "Give them a weight of zero, or leave them out with subpopulation=."
    _warn_of_gaps(table, column, inside & np.isnan(weights), remedy)
    zeros = (weights == 0).sum()
    if zeros:
        note(f"{zeros:,} records of weight zero count only in the design")
    return weights


def _rows(table: Table, kept: Array) -> Table:
    return table if kept.all() else Table(table.frame[kept], table.name)


def _members(table: Table, column: str) -> Array:
    """Return whether each record is in the subpopulation."""
    values = table.outcome(column)
    remedy = "Give true or 1 for the subpopulation, and false or 0 for everyone else."
    table.refuse(~np.isin(values, (0, 1)), column, "is neither true nor false", remedy)
    note(f"the subpopulation {column!r} has {int(values.sum()):,} of {len(values):,} records")
    return values == 1


def _warn_of_gaps(table: Table, column: str, missing: Array, remedy: str) -> None:
    if missing.any():
        warn(
            f"Column {column!r} of {table.name} is missing in {missing.sum():,} of {len(table):,} records "
            f"({table.rows(missing)}), which count only in the design. {remedy}"
        )
