"""Read columns with errors that name the column, the rows and the remedy."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, listing, naming, suggestion
from bayessae.numerics.arrays import Array


def normalised(value: Any) -> str:
    """Return a name without its padding, and with its accents stored in one way."""
    return unicodedata.normalize("NFC", str(value).strip())


@dataclass(frozen=True)
class Table:
    """A frame with a ``name`` for messages. Its index labels the rows, each of which is one ``noun``."""

    frame: pd.DataFrame
    name: str = "data"
    noun: str = "row"

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, mask: Array) -> str:
        """Name the rows where ``mask`` is true, as in "areas 3, 7"."""
        return naming(self.noun, self.frame.index[np.asarray(mask)])

    def _spelling(self, name: str) -> Any:
        """Return the one column that differs from ``name`` in case or padding alone, if there is one."""
        found = [
            column for column in self.frame.columns if normalised(column).casefold() == normalised(name).casefold()
        ]
        return found[0] if len(found) == 1 else None

    def named(self, names: Iterable[str]) -> "Table":
        """Respell the columns that differ from ``names`` in case or padding alone."""
        names = list(names)
        changes = {self._spelling(name): name for name in names if name not in self.frame.columns}
        changes = {old: new for old, new in changes.items() if old is not None and old not in names}
        return replace(self, frame=self.frame.rename(columns=changes)) if changes else self

    def column(self, name: Any) -> pd.Series:
        """Return a column, or the index level of that name."""
        if not isinstance(name, str):
            raise InputError(f"Give the name of a column of {self.name}, not a {type(name).__name__}.")
        if name in self.frame.columns:
            return self.frame[name]
        if name in self.frame.index.names:
            return pd.Series(self.frame.index.get_level_values(name), index=self.frame.index, name=name)
        if (spelled := self._spelling(name)) is not None:
            return self.frame[spelled].rename(name)
        columns = self.frame.columns
        raise InputError(
            f"{self.name} has no column {name!r}.{suggestion(name, columns)} Its columns are {listing(columns, 25)}."
        )

    def numbers(self, name: str) -> Array:
        """Return a copy of a column as floats, with NaN where it is missing. Text and infinities are errors."""
        column = self.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            text = (parsed.isna() & column.notna()).to_numpy()
            if text.any():
                raise InputError(
                    f"Column {name!r} of {self.name} must hold numbers, but has {column[text].iloc[0]!r} "
                    f"({self.rows(text)}). Correct those cells, or empty them if the value is missing."
                )
            column = parsed
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        self.refuse(np.isinf(values), name, "is infinite", "Correct those cells.")
        return values

    def complete(self, name: str) -> Array:
        """Return a column of numbers in which none is missing."""
        values = self.numbers(name)
        self.refuse(np.isnan(values), name, "is missing", "Fill it in, or remove those rows.")
        return values

    def positive(self, name: str) -> Array:
        """Return a column of numbers that are all above zero, such as weights."""
        values = self.complete(name)
        self.refuse(values <= 0, name, "is not positive", "Correct it, or remove those rows.")
        return values

    def refuse(self, mask: Array, name: str, problem: str, remedy: str) -> None:
        """Raise an error if column ``name`` has the ``problem`` in any row of ``mask``."""
        if mask.any():
            raise InputError(f"Column {name!r} of {self.name} {problem} in {self.rows(mask)}. {remedy}")
