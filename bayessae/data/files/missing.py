"""The option ``missing``: the caller's own codes for no value."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import pandas as pd

from bayessae.data.remarks import Remarks, add_note
from bayessae.data.table import Table
from bayessae.errors import InputError, listing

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

    def clear(self, frame: pd.DataFrame, remarks: dict[str, Remarks]) -> None:
        for name in filter(self.words, frame.columns):
            column, words = frame[name], self.words(name)
            numbers = pd.to_numeric(pd.Series(words), errors="coerce").dropna()
            coded = column.isin(
                numbers.astype(column.dtype if column.dtype == "float32" else float)
                if column.dtype.kind in "iuf"
                else words
            )
            if coded.any():
                shown = (f"{v:.10g}" if isinstance(v, float) else repr(v) for v in column[coded].unique().tolist())
                add_note(remarks.setdefault(name, {}), f"{listing(shown)} in {name!r} read as missing")
                frame[name] = column.mask(coded)


def _words(codes: object) -> list[str]:
    values = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if isinstance(codes, Mapping) or not all(isinstance(value, str | Real) for value in values):
        raise InputError(f"missing must list numbers or texts, as in [-999], or do so by column, not {codes!r:.80}.")
    return list(map(str, values))
