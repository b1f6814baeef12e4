"""The option ``missing``: the caller's own codes for no value."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from bayessae.data.codes import as_written
from bayessae.data.files.header_names import HeaderNames
from bayessae.data.remarks import Remarks, add_note
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

type Codes = str | float | Sequence[str | float]


class MissingCodes:
    """Codes for every column, or by column. A number matches by value, however it is written."""

    def __init__(self, given: Codes | Mapping[str, Codes], names: Iterable[str], file: str) -> None:
        self._for_all: list[str] = []
        self._by_column: dict[str, list[str]] = {}
        if isinstance(given, Mapping):
            header = HeaderNames(names, file)
            self._by_column = {header.spelled(name): _as_texts(codes) for name, codes in given.items()}
        else:
            self._for_all = _as_texts(given)

    def of_column(self, name: str) -> list[str]:
        return self._by_column.get(name, self._for_all)

    def clear(self, frame: pd.DataFrame, remarks: dict[str, Remarks], single_precision: Collection[str] = ()) -> None:
        """Empty the cells that hold a code. ``single_precision`` names the columns that the file stored so."""
        for name in frame.columns:
            codes = self.of_column(name)
            if not codes:
                continue
            column = frame[name]
            is_code = _matches_a_code(column, codes, name in single_precision)
            if is_code.any():
                found = column[is_code].unique().tolist()
                shown = [as_written(code) if isinstance(code, float) else repr(code) for code in found]
                add_note(remarks.setdefault(name, {}), f"{listing(shown)} in {name!r} read as missing")
                frame[name] = column.mask(is_code)


def _matches_a_code(column: pd.Series, codes: list[str], single_precision: bool) -> Array:
    """Say of each cell whether it holds one of the ``codes``, as it was typed or as single precision rounds it.

    Single precision stores 99.9 as 99.90000153, and a fraction stays so when its column is saved in another type. So
    rounded fractions match in every column. Rounded whole numbers match only in single precision: elsewhere 99,999,999
    would take a true 100,000,000 with it.
    """
    stored = column.cat.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    if stored.kind not in "iuf":
        return column.isin(codes).to_numpy()
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().to_numpy(float)
    is_float32 = stored.kind == "f" and stored.itemsize == 4
    with np.errstate(over="ignore"):
        to_round = numbers if single_precision or is_float32 else numbers[np.round(numbers) != numbers]
        rounded = to_round.astype(np.float32)
    return np.isin(column.astype(float), np.append(numbers, rounded))


def _as_texts(codes: object) -> list[str]:
    """Check one code or a list of them, and return them as text."""
    values = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if isinstance(codes, Mapping) or not all(isinstance(value, str | Real) for value in values):
        raise InputError(f"missing must list numbers or texts, as in [-999], or do so by column, not {codes!r:.80}.")
    return list(map(str, values))
