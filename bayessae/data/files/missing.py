"""The option ``missing``: the caller's own codes for no value."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from bayessae.data.codes import as_written
from bayessae.data.remarks import Remarks, add_note
from bayessae.data.table import Table
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

type Codes = str | float | Sequence[str | float]


class Missing:
    """Codes for every column, or by column. A number matches by value, however it is written."""

    def __init__(self, given: Codes | Mapping[str, Codes], names: Iterable[str], file: str) -> None:
        header = pd.DataFrame([list(names := list(names))], columns=names)
        self._all = [] if isinstance(given, Mapping) else _words(given)
        pairs = given.items() if isinstance(given, Mapping) else ()
        self._own = {Table(header, file).column(name).iloc[0]: _words(codes) for name, codes in pairs}

    def words(self, name: str) -> list[str]:
        return self._own.get(name, self._all)

    def clear(self, frame: pd.DataFrame, remarks: dict[str, Remarks], singles: Collection[str] = ()) -> None:
        """Empty the cells that hold a code. The file stored the columns ``singles`` in single precision."""
        for name in filter(self.words, frame.columns):
            column, words = frame[name], self.words(name)
            coded = _matching(column, words, name in singles)
            if coded.any():
                shown = (as_written(v) if isinstance(v, float) else repr(v) for v in column[coded].unique().tolist())
                add_note(remarks.setdefault(name, {}), f"{listing(shown)} in {name!r} read as missing")
                frame[name] = column.mask(coded)


def _matching(column: pd.Series, words: list[str], single: bool) -> Array:
    """Single precision rounds a code, and a fraction stays so rounded when its column is saved in another type."""
    stored = column.cat.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    if stored.kind not in "iuf":
        return column.isin(words).to_numpy()
    codes = pd.to_numeric(pd.Series(words), errors="coerce").dropna().to_numpy(float)
    single = single or (stored.kind == "f" and stored.itemsize == 4)
    with np.errstate(over="ignore"):
        rounded = (codes if single else codes[np.round(codes) != codes]).astype(np.float32)
    return np.isin(column.astype(float), np.append(codes, rounded))


def _words(codes: object) -> list[str]:
    values = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if isinstance(codes, Mapping) or not all(isinstance(value, str | Real) for value in values):
        raise InputError(f"missing must list numbers or texts, as in [-999], or do so by column, not {codes!r:.80}.")
    return list(map(str, values))
