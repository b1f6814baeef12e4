"""Columns of text to columns of numbers, under one decimal mark. What is not plainly a number stays text."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.layout import Block, clean
from bayessae.data.files.marks import ABSENT, Figures, are_marks, bound_doubt, figures
from bayessae.data.remarks import Remarks, add_note
from bayessae.errors import InputError, listing

_CODE = r"0\d+|\d{16,}|\d+[eE]\d+"
_GAP = "[ '’\u202f\u2009]"


def _pattern(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+"
    whole += rf"|[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"  # lakhs and crores
    return rf"[-+−]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?"


_NUMBERS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def _decimals(values: pd.Series) -> str:
    possible = "".join(
        mark
        for mark, form in _NUMBERS.items()
        if values[:20].str.fullmatch(form).all() and values.str.fullmatch(form).all()
    )
    coded = possible and values.str.fullmatch(_CODE).any() and not values.str.contains("[.,]").any()
    return "" if coded else possible


@dataclass
class Column:
    """The ``distinct`` cells of a column, and the position of each row's among them."""

    distinct: pd.Series
    codes: np.ndarray
    blank: pd.Series  # missing wherever they stand
    marks: pd.Series  # missing among numbers

    @cached_property
    def _read(self) -> tuple[Figures, str]:
        plain = self.distinct[~self.marks]
        if not (decimals := _decimals(plain)) and len(plain):
            stripped = figures(plain, len(self.codes), bool((self.marks & ~self.blank).any()))
            if stripped is not None and (decimals := _decimals(stripped.cells)):
                return stripped, decimals
        return Figures(plain), decimals

    @property
    def figures(self) -> Figures:
        return self._read[0]

    @property
    def values(self) -> pd.Series:
        return self.figures.cells

    @property
    def decimals(self) -> str:
        """The decimal marks under which every cell is a number."""
        return self._read[1]

    @property
    def doubtful(self) -> pd.Series:
        """The cells whose value depends on the decimal mark."""
        return self.values[self.values.str.contains("[.,]")] if len(self.decimals) == 2 else self.values[:0]

    @property
    def is_marks(self) -> bool:
        return bool(are_marks(self.distinct.str.lower()).all())

    def of_rows(self, kept: np.ndarray) -> "Column":
        """Return the column of the rows that are ``kept``. The other rows' cells then have no say in its type."""
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        distinct, blank, marks = (
            one.take(used).reset_index(drop=True) for one in (self.distinct, self.blank, self.marks)
        )
        return Column(distinct, codes, blank, marks)

    def _bare(self, decimal: str) -> pd.Series:
        bare = self.values.str.replace(f"{_GAP}|[{'.' if decimal == ',' else ','}+]", "", regex=True)
        return bare.str.replace("−", "-").str.replace(",", ".")

    def amounts(self, decimal: str) -> pd.Series:
        return self._bare(decimal).astype("float64[pyarrow]").astype(float)

    def numbers(self, decimal: str) -> pd.Series | None:
        bare = self._bare(decimal)
        numbers = bare.astype("float64[pyarrow]").astype(float)
        if numbers.duplicated().any() and not self.figures.notes and bare.str.fullmatch(r"\d+\.(?:[1-9]\d?)").all():
            return None  # Codes such as 1.1 and 1.10 must stay apart.
        if len(bare) == len(self.distinct) and bare.str.fullmatch(r"-?\d{1,15}").all():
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


def column_of(cells: pa.Array | pa.ChunkedArray, missing: Collection[str] = ()) -> Column:
    coded = cells.dictionary_encode()
    coded = coded.unify_dictionaries().combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    distinct = pd.Series(coded.dictionary, dtype=str).str.strip()
    odd = distinct.str.contains(r"[^ -~]")
    distinct[odd] = distinct[odd].map(clean)
    lower = distinct.str.lower()
    blank = lower.isin(ABSENT) | distinct.isin(missing)
    marks = blank | are_marks(lower)
    codes = coded.indices.to_numpy().astype(np.min_scalar_type(len(distinct)))
    return Column(distinct, codes, blank, marks if not marks.all() else blank | (lower == "na"))


def joined(
    blocks: Iterable[Block], missing: Callable[[str], Collection[str]] = lambda label: ()
) -> tuple[dict[str, Column], np.ndarray]:
    """Return whole columns, and the number of each row. A cell that repeats is held once."""
    parts: dict[str, list[pa.Array]] = {}
    lines = []
    for block in blocks:
        lines.append(block.lines)
        for label, cells in block.columns.items():
            parts.setdefault(label, []).append(cells.dictionary_encode())
    return {label: column_of(pa.chunked_array(parts.pop(label)), missing(label)) for label in list(parts)}, np.hstack(
        lines
    )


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
) -> tuple[pd.DataFrame, dict[str, Remarks]]:
    """Return the frame, and remarks on how its cells were read. ``usual`` is the format's own decimal mark, if any."""
    numeric = {label: column for label, column in columns.items() if label not in text and column.decimals}
    shown, result, remarks = shown_decimals(numeric.values()), {}, {}
    if not shown and usual == "." and any(column.figures.english for column in numeric.values()):
        shown = {"."}
    for label, column in columns.items():
        values = None
        if label in numeric and (decimal or "") in column.decimals:
            values = column.numbers(decimal or decimal_mark(column, shown, usual, f"Column {label!r} of {name}", lines))
            remarks[label] = Remarks() if values is None else _remarks(label, column, values)
        result[label] = (column.text(label in text) if values is None else values).array.take(column.codes)
    return pd.DataFrame(result, copy=False), remarks


def _remarks(label: str, column: Column, values: pd.Series) -> Remarks:
    remarks, read = Remarks(), column.figures
    if marks := [*filter(None, column.distinct[column.marks]), *read.bounds]:
        add_note(remarks, f"{listing(map(repr, marks))} in {label!r} read as missing")
    for text in read.notes:
        add_note(remarks, f"in {label!r}, {text}")
    if printed := column.distinct[column.marks & ~column.blank].tolist():
        remarks["marks"] = printed
    if read.bounds:
        remarks["doubt"] = bound_doubt(read.bounds)
    if read.percent:
        remarks["percent"] = float(values.max())
    if (rounded := read.cells[read.cells.str.contains("E+", regex=False)]).size:
        remarks["key_doubt"] = f"has {rounded.iloc[0]!r}, as a spreadsheet writes a long code"
    return remarks
