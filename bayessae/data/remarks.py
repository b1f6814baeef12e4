"""What a file said of its columns beyond their values. It travels with the frame, and is told when a column is used."""

from collections.abc import Iterable, Mapping
from typing import Any, Self, TypedDict

import pandas as pd


class Remarks(TypedDict, total=False):
    note: str  # how cells were read
    doubt: str  # a warning for one who takes the column as amounts
    key_doubt: str  # and for one who takes it as keys
    labels: dict[str, str]  # of each category, in order
    percent: float  # the largest value, if the cells had percent signs


class Shared(dict[str, Any]):
    """Pandas copies a frame's ``attrs`` at every step, which would be slow for thousands of columns."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def attach(frame: pd.DataFrame, remarks: Mapping[str, Remarks]) -> None:
    frame.attrs["columns"] = Shared({name.strip().casefold(): own for name, own in remarks.items() if own})


def remarks_on(frame: pd.DataFrame, name: str) -> Remarks:
    columns = frame.attrs.get("columns")
    return columns.get(name.strip().casefold(), {}) if isinstance(columns, dict) else {}


def add_note(remarks: Remarks, text: str) -> None:
    remarks["note"] = "; ".join(filter(None, [remarks.get("note"), text]))


def merged(frames: Iterable[pd.DataFrame]) -> dict[str, Any]:
    """Return the ``attrs`` of a frame that is made of these."""
    attrs = [frame.attrs for frame in frames]
    return {
        "sources": [one for own in attrs for one in own.get("sources", [own["source"]] if "source" in own else [])],
        "notes": [text for own in attrs for text in own.get("notes", ())],
        "columns": Shared({name: one for own in attrs for name, one in own.get("columns", {}).items()}),
    }


def value_labels(frame: pd.DataFrame, column: pd.Series) -> dict[Any, str]:
    """Return the label of each code, unless the column has been recoded since it was read."""
    labels = remarks_on(frame, str(column.name)).get("labels")
    if not labels or not isinstance(column.dtype, pd.CategoricalDtype):
        return {}
    codes = column.cat.categories.tolist()
    return dict(zip(codes, labels.values(), strict=True)) if list(map(str, codes)) == list(labels) else {}
