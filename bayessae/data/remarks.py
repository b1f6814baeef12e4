"""What a file said of its columns beyond their values. It travels with the frame, and is told when a column is used."""

from collections.abc import Mapping
from typing import Any, TypedDict

import pandas as pd

from bayessae.data import attributes
from bayessae.data.column_names import caseless, find_column


class Remarks(TypedDict, total=False):
    """The remarks on one column. Any of them may be absent."""

    note: str  # how cells were read
    warning: str  # a warning for one who takes the column as amounts
    key_warning: str  # and for one who takes it as keys
    labels: dict[str, str]  # by code, written as text, in the order of the categories
    marks: list[str]  # that stood in place of figures, other than the caller's own codes
    percent: float  # the largest value, if the cells had percent signs


def attach(frame: pd.DataFrame, remarks: Mapping[str, Remarks]) -> None:
    """Store each column's remarks with the frame.

    A column without any is listed too if one with some differs from it only in case, so that it never inherits them.
    """
    remarked = {caseless(name) for name, said in remarks.items() if said}
    names = dict.fromkeys([*remarks, *map(str, frame.columns)])
    attributes.set_column_remarks(frame, {name: remarks.get(name, {}) for name in names if caseless(name) in remarked})


def remarks_on(frame: pd.DataFrame, name: str) -> Remarks:
    """Return the remarks on a column, also if the case of its name has changed since it was read."""
    remarks = attributes.column_remarks(frame)
    if not remarks:
        return {}
    if name in remarks:
        return remarks[name]
    original = find_column(name, remarks)
    are_two_columns = name in frame.columns and original in frame.columns
    return {} if are_two_columns else remarks.get(original, {})


def add_note(remarks: Remarks, text: str) -> None:
    remarks["note"] = "; ".join(filter(None, [remarks.get("note"), text]))


def value_labels(frame: pd.DataFrame, column: pd.Series) -> dict[Any, str]:
    """Return the label of each code, unless the column has been recoded since it was read."""
    labels = remarks_on(frame, str(column.name)).get("labels")
    if not labels or not isinstance(column.dtype, pd.CategoricalDtype):
        return {}
    codes = column.cat.categories.tolist()
    if list(map(str, codes)) != list(labels):
        return {}
    return dict(zip(codes, labels.values(), strict=True))
