"""Columns of text to columns of numbers, under one decimal mark. What is not plainly a number stays text."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.data.files.layout import Sheet, clean
from bayessae.errors import InputError

ABSENT = {"", "n/a", "#n/a", "null", "nan", "<na>", "\\n"}
_MARKS = ABSENT | {"na", "n.a.", "n.a", "n.d.", "nd", "none", "missing", "suppressed", "-", "--", "–", "—", ".", ".."}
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
class _Column:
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

    def numbers(self, decimal: str) -> pd.Series | None:
        bare = self.values.str.replace(f"{_GAP}|[{'.' if decimal == ',' else ','}+]", "", regex=True)
        bare = bare.str.replace("−", "-").str.replace(",", ".")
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


def _column(cells: tuple[str, ...], missing: Collection[str]) -> _Column:
    codes, found = pd.factorize(pd.Series(cells, dtype=str))
    distinct = pd.Series(found).str.strip()
    odd = distinct.str.contains(r"[^ -~]")
    distinct[odd] = distinct[odd].map(clean)
    lower = distinct.str.lower()
    blank = lower.isin(ABSENT) | distinct.isin(missing)
    marks = blank | lower.isin(_MARKS) | lower.str.fullmatch(_BRACKETED.pattern)
    return _Column(distinct, codes, blank, marks if not marks.all() else blank | (lower == "na"))


def typed(
    sheet: Sheet, name: str, decimal: str | None, usual: str | None, missing: Collection[str], text: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the frame, and notes on what was read as missing. ``usual`` is the format's own decimal mark, if any."""
    columns = {label: _column(cells, missing) for label, cells in zip(sheet.names, sheet.columns, strict=True)}
    numeric = {label: column for label, column in columns.items() if label not in text and column.decimals}
    shown = {column.decimals for column in numeric.values() if len(column.decimals) == 1}
    result, notes = {}, []
    for label, column in columns.items():
        values = None
        if label in numeric and (decimal or "") in column.decimals:
            mark = decimal or (column.decimals if len(column.decimals) == 1 else _settled(column, shown, usual))
            if mark is None:
                line = sheet.lines[int(np.argmax(column.codes == column.doubtful.index[0]))]
                raise InputError(
                    f"Column {label!r} of {name} has {column.doubtful.iloc[0]!r} in row {line}, where the mark could "
                    f"be a decimal one or part the thousands. Say which is decimal with decimal='.' or decimal=','."
                )
            values = column.numbers(mark)
            marks = [mark for mark in column.distinct[column.marks] if mark]
            notes += [f"{', '.join(map(repr, marks))} in {label!r} read as missing"] * bool(
                marks and values is not None
            )
        result[label] = (column.text(label in text) if values is None else values).take(column.codes).array
    return pd.DataFrame(result), notes


def _settled(column: _Column, shown: set[str], usual: str | None) -> str | None:
    """Return the decimal mark that the other columns have ``shown``, or else the usual one where that is safe."""
    if not len(column.doubtful):
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    return usual if not shown and usual and column.doubtful.str.contains(usual, regex=False).all() else None
