"""Columns of text to columns of numbers, under one decimal mark. What is not plainly a number stays text."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.layout import Block, clean
from bayessae.errors import InputError

_ABSENT = {"", "n/a", "#n/a", "null", "nan", "<na>", "\\n"}
_MARKS = _ABSENT | {"na", "n.a.", "n.a", "n.d.", "nd", "none", "missing", "suppressed", "-", "--", "–", "—", ".", ".."}
_MARKS |= {"...", "…", ":", "?", "*", "**", "***", "x", "c", "s", "np", "/", "†", "‡"}
_BRACKETED = re.compile(r"[(\[](na|[cdnsuwxz])[)\]]")
_CODE = r"0\d+|\d{16,}|\d+[eE]\d+"
_GAP = "[ '’\u202f\u2009]"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+"
    whole += rf"|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"  # lakhs and crores
    return rf"[-+−]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?"


_NUMBERS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


@dataclass
class Column:
    """The ``distinct`` cells of a column, and the position of each row's among them."""

    distinct: pd.Series
    codes: np.ndarray
    blank: pd.Series  # missing wherever they stand
    marks: pd.Series  # missing among numbers

    @cached_property
    def values(self) -> pd.Series:
        return self.distinct[~self.marks]

    @cached_property
    def decimals(self) -> str:
        """The decimal marks under which every cell is a number."""
        values = self.values
        possible = "".join(
            m
            for m, form in _NUMBERS.items()
            if values[:20].str.fullmatch(form).all() and values.str.fullmatch(form).all()
        )
        coded = possible and values.str.fullmatch(_CODE).any() and not values.str.contains("[.,]").any()
        return "" if coded else possible

    @property
    def doubtful(self) -> pd.Series:
        """The cells whose value depends on the decimal mark."""
        return self.values[self.values.str.contains("[.,]")] if len(self.decimals) == 2 else self.values[:0]

    @property
    def is_marks(self) -> bool:
        return bool(_are_marks(self.distinct.str.lower()).all())

    def _bare(self, decimal: str) -> pd.Series:
        bare = self.values.str.replace(f"{_GAP}|[{'.' if decimal == ',' else ','}+]", "", regex=True)
        return bare.str.replace("−", "-").str.replace(",", ".")

    def amounts(self, decimal: str) -> pd.Series:
        return self._bare(decimal).astype("float64[pyarrow]").astype(float)

    def numbers(self, decimal: str) -> pd.Series | None:
        bare = self._bare(decimal)
        numbers = bare.astype("float64[pyarrow]").astype(float)
        if numbers.duplicated().any() and bare.str.fullmatch(r"\d+\.(?:[1-9]\d?)").all():
            return None  # Codes such as 1.1 and 1.10 must stay apart.
        if not self.marks.any() and bare.str.fullmatch(r"-?\d{1,15}").all():
            return numbers.astype(np.int64)
        return numbers.reindex(self.distinct.index)

    def text(self, asked: bool) -> pd.Series:
        """Return truth values or text. "NA" is a name among country codes, in a column of keys, or where ``asked``."""
        words = self.distinct[~self.blank].str.lower()
        if (
            not asked
            and set(words[:3]) <= {"true", "false"}
            and len(words)
            and not self.blank.any()
            and len(words) <= 2
        ):
            return words == "true"
        keys = (
            asked or len(self.distinct) == len(self.codes) or self.distinct[~self.blank].str.fullmatch("[A-Z]{2}").all()
        )
        return self.distinct.mask(self.blank | ((self.distinct == "NA") & (not keys)))


def _are_marks(lower: pd.Series) -> pd.Series:
    return lower.isin(_MARKS) | lower.str.fullmatch(_BRACKETED.pattern)


def column_of(cells: pa.Array | pa.ChunkedArray, missing: Collection[str] = ()) -> Column:
    coded = cells.dictionary_encode()
    coded = coded.unify_dictionaries().combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    distinct = pd.Series(coded.dictionary, dtype=str).str.strip()
    odd = distinct.str.contains(r"[^ -~]")
    distinct[odd] = distinct[odd].map(clean)
    lower = distinct.str.lower()
    blank = lower.isin(_ABSENT) | distinct.isin(missing)
    marks = blank | _are_marks(lower)
    codes = coded.indices.to_numpy().astype(np.min_scalar_type(len(distinct)))
    return Column(distinct, codes, blank, marks if not marks.all() else blank | (lower == "na"))


def joined(blocks: Iterable[Block], missing: Collection[str]) -> tuple[dict[str, Column], np.ndarray]:
    """Return whole columns, and the number of each row. A cell that repeats is held once."""
    parts: dict[str, list[pa.Array]] = {}
    lines = []
    for block in blocks:
        lines.append(block.lines)
        for label, cells in block.columns.items():
            parts.setdefault(label, []).append(cells.dictionary_encode())
    return {label: column_of(pa.chunked_array(parts.pop(label)), missing) for label in list(parts)}, np.hstack(lines)


def shown_decimals(columns: Iterable[Column]) -> set[str]:
    """Return the decimal marks of those columns that can be read in one way only."""
    return {column.decimals for column in columns if len(column.decimals) == 1}


def decimal_mark(column: Column, shown: set[str], usual: str | None, where: str, lines: np.ndarray) -> str:
    """Return the column's own mark, or the one that others have ``shown``, or the usual one where that is safe."""
    if len(column.decimals) == 1 or not len(column.doubtful):
        return column.decimals[0]
    if len(shown) == 1:
        return next(iter(shown))
    if not shown and usual and column.doubtful.str.contains(usual, regex=False).all():
        return usual
    raise InputError(
        f"{where} has {column.doubtful.iloc[0]!r} in row {lines[np.argmax(column.codes == column.doubtful.index[0])]}, "
        "where the mark could be a decimal one or part the thousands. Say which is decimal with decimal='.' or "
        "decimal=','."
    )


def typed(
    columns: Mapping[str, Column],
    lines: np.ndarray,
    name: str,
    decimal: str | None,
    usual: str | None,
    text: Collection[str],
) -> tuple[pd.DataFrame, list[str]]:
    """Return the frame, and notes on what was read as missing. ``usual`` is the format's own decimal mark, if any."""
    numeric = {label: column for label, column in columns.items() if label not in text and column.decimals}
    shown, result, notes = shown_decimals(numeric.values()), {}, []
    for label, column in columns.items():
        values = None
        if label in numeric and (decimal or "") in column.decimals:
            values = column.numbers(decimal or decimal_mark(column, shown, usual, f"Column {label!r} of {name}", lines))
            marks = [mark for mark in column.distinct[column.marks] if mark]
            if marks and values is not None:
                notes.append(f"{', '.join(map(repr, marks))} in {label!r} read as missing")
        result[label] = (column.text(label in text) if values is None else values).array.take(column.codes)
    return pd.DataFrame(result, copy=False), notes
