"""Columns of text to columns of numbers, under one decimal mark. What is not plainly a number stays text.

A cell here is one entry of a file's table. A mark, unless it is a decimal one, stands in place of a figure: see
`marks.py`. All the work is done on a column's distinct cells, which in a census are far fewer than its rows.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.layout import Block, clean
from bayessae.data.files.marks import ABSENT, SCREENED_CELLS, Figures, are_marks, bound_warning, strip_figures
from bayessae.data.remarks import Remarks, add_note
from bayessae.errors import InputError, listing

# Codes that would be spoilt as numbers: with a leading zero, with more digits than a float holds, or such as 12E3.
_CODE = r"0\d+|\d{16,}|\d+[eE]\d+"
_GAP = "[ '’\u202f\u2009]"  # spaces and apostrophes, which separate thousands under either decimal mark
_INTEGER = r"-?\d{1,15}"  # A float holds 15 digits exactly.
_DOTTED_CODE = r"\d+\.(?:[1-9]\d?)"  # such as 1.1 and 1.10


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return the pattern of a number, given those of its decimal mark and of its thousands separator."""
    in_threes = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+"  # 1,234,567
    with_gaps = rf"[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+"  # 1 234 567
    in_lakhs = rf"[1-9]\d?(?:{thousands}\d\d)+{thousands}\d{{3}}"  # 12,34,567
    whole = rf"\d+|{in_threes}|{with_gaps}|{in_lakhs}"
    return rf"[-+−]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?"


_NUMBER_PATTERNS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}  # by decimal mark


def _possible_decimal_marks(cells: pd.Series) -> str:
    """Return the decimal marks under which every cell is a number: "." for 1.5, but ".," for 1,234 and for 12.

    There are none for text. Nor are there for a column of codes: one that has a `_CODE`, and no point or comma.
    """
    possible = ""
    for mark, pattern in _NUMBER_PATTERNS.items():
        if cells[:SCREENED_CELLS].str.fullmatch(pattern).all() and cells.str.fullmatch(pattern).all():
            possible += mark
    if possible and cells.str.fullmatch(_CODE).any() and not cells.str.contains("[.,]").any():
        return ""
    return possible


@dataclass
class Column:
    """A column of text, in which a cell that repeats is held once. Row i has the cell ``distinct[codes[i]]``."""

    distinct: pd.Series  # (distinct cells,)
    codes: np.ndarray  # (rows,)
    is_blank: pd.Series  # (distinct cells,): missing wherever it stands, as "" and "#N/A" are
    is_mark: pd.Series  # (distinct cells,): missing among numbers, as ".." and "x" are. Blanks count too.

    @cached_property
    def _figures_and_marks(self) -> tuple[Figures, str]:
        """Try the cells as numbers as they stand, and failing that, without the flags and signs beside them."""
        cells = self.distinct[~self.is_mark]
        decimal_marks = _possible_decimal_marks(cells)
        if decimal_marks or cells.empty:
            return Figures(cells), decimal_marks
        has_marks = bool((self.is_mark & ~self.is_blank).any())
        stripped = strip_figures(cells, len(self.codes), has_marks)
        if stripped is not None:
            decimal_marks = _possible_decimal_marks(stripped.cells)
            if decimal_marks:
                return stripped, decimal_marks
        return Figures(cells), ""

    @property
    def figures(self) -> Figures:
        """The distinct cells other than marks and bounds. They keep their positions in ``distinct`` as their index."""
        figures, _ = self._figures_and_marks
        return figures

    @property
    def decimal_marks(self) -> str:
        """The decimal marks under which all the figures are numbers: ".", ",", both, or none in a column of text."""
        _, decimal_marks = self._figures_and_marks
        return decimal_marks

    @property
    def ambiguous_cells(self) -> pd.Series:
        """The cells whose value depends on the decimal mark, such as 1,234, in a column that allows both."""
        cells = self.figures.cells
        return cells[cells.str.contains("[.,]")] if len(self.decimal_marks) == 2 else cells[:0]

    @property
    def has_only_marks(self) -> bool:
        return bool(are_marks(self.distinct.str.lower()).all())

    def of_rows(self, kept: np.ndarray) -> "Column":
        """Return the column of the rows that are ``kept``. The other rows' cells then have no say in its type."""
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        return Column(
            distinct=self.distinct.take(used).reset_index(drop=True),
            codes=codes,
            is_blank=self.is_blank.take(used).reset_index(drop=True),
            is_mark=self.is_mark.take(used).reset_index(drop=True),
        )

    def _normalised(self, decimal: str) -> pd.Series:
        """Return the figures as a program writes them: "−1.234,5" with a decimal comma becomes "-1234.5"."""
        thousands = "." if decimal == "," else ","
        ungrouped = self.figures.cells.str.replace(f"{_GAP}|[{thousands}+]", "", regex=True)
        return ungrouped.str.replace("−", "-").str.replace(",", ".")

    def floats(self, decimal: str) -> pd.Series:
        """Return the value of each of the figures, for a caller who knows that they are numbers."""
        return _parse_floats(self._normalised(decimal))

    def numbers(self, decimal: str) -> pd.Series | None:
        """Return the value of each distinct cell: integers if all are, and otherwise floats, with NaN for the marks.

        Return None for codes such as 1.1 and 1.10, which must stay apart.
        """
        normalised = self._normalised(decimal)
        numbers = _parse_floats(normalised)
        if numbers.duplicated().any() and not self.figures.notes and normalised.str.fullmatch(_DOTTED_CODE).all():
            return None
        is_complete = len(normalised) == len(self.distinct)
        if is_complete and normalised.str.fullmatch(_INTEGER).all():
            return numbers.astype(np.int64)
        return numbers.reindex(self.distinct.index)

    def text(self, asked: bool) -> pd.Series:
        """Return each distinct cell as text, or as a truth value if the column has only "true" and "false".

        If the caller ``asked`` for text, it stays text. "NA" is missing, unless it may be a name, such as Namibia's
        code: where text was asked for, where no cell repeats, as in a column of keys, or among two-letter codes.
        """
        words = self.distinct[~self.is_blank].str.lower()
        if not asked and 1 <= len(words) <= 2 and set(words) <= {"true", "false"} and not self.is_blank.any():
            return words == "true"
        none_repeats = len(self.distinct) == len(self.codes)
        if asked or none_repeats or self.distinct[~self.is_blank].str.fullmatch("[A-Z]{2}").all():
            return self.distinct.mask(self.is_blank)
        return self.distinct.mask(self.is_blank | (self.distinct == "NA"))


def _parse_floats(cells: pd.Series) -> pd.Series:
    return cells.astype("float64[pyarrow]").astype(float)


class TextTable(NamedTuple):
    """A table whose cells are still text."""

    columns: dict[str, Column]
    lines: np.ndarray  # (rows,): each row's number in the file, from 1


def column_of(cells: pa.Array | pa.ChunkedArray, missing: Collection[str] = ()) -> Column:
    """Find a column's distinct cells, tidy them, and tell the blanks and the marks. ``missing`` are further blanks."""
    encoded = cells.dictionary_encode()
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.unify_dictionaries().combine_chunks()
    distinct = pd.Series(encoded.dictionary, dtype=str).str.strip()
    beyond_ascii = distinct.str.contains(r"[^ -~]")
    distinct[beyond_ascii] = distinct[beyond_ascii].map(clean)

    lower_case = distinct.str.lower()
    is_blank = lower_case.isin(ABSENT) | distinct.isin(missing)
    is_mark = is_blank | are_marks(lower_case)
    if is_mark.all():  # With no figure among them, "F", "N" and "none" are categories.
        is_mark = is_blank | (lower_case == "na")
    codes = encoded.indices.to_numpy().astype(np.min_scalar_type(len(distinct)))
    return Column(distinct=distinct, codes=codes, is_blank=is_blank, is_mark=is_mark)


def join_blocks(blocks: Iterable[Block], missing: Callable[[str], Collection[str]] = lambda name: ()) -> TextTable:
    """Join consecutive blocks into whole columns. ``missing`` gives the further blanks of the column of that name.

    To save memory, each block is reduced to its distinct cells as it comes, and its pieces are let go once joined.
    """
    pieces: dict[str, list[pa.Array]] = {}
    lines = []
    for block in blocks:
        lines.append(block.lines)
        for name, cells in block.columns.items():
            pieces.setdefault(name, []).append(cells.dictionary_encode())
    columns = {name: column_of(pa.chunked_array(pieces.pop(name)), missing(name)) for name in list(pieces)}
    return TextTable(columns=columns, lines=np.hstack(lines))


def proven_decimal_marks(columns: Iterable[Column]) -> set[str]:
    """Return the decimal marks of those columns that can be read in one way only."""
    return {column.decimal_marks for column in columns if len(column.decimal_marks) == 1}


def decimal_mark(column: Column, proven: set[str], usual: str | None, where: str, lines: np.ndarray) -> str:
    """Choose the decimal mark of a column of numbers, or refuse to guess: 1,234 has two values, 1,000 times apart.

    The first of these that applies decides:

    1. The column allows one mark only, or has the same values under both.
    2. The file's columns have ``proven`` one mark, and only one.
    3. They have proven none, and every ambiguous cell has the format's ``usual`` mark, as 1.234 has in a CSV file.

    ``where`` names the column and ``lines`` number its rows, for the message.
    """
    if len(column.decimal_marks) == 1:
        return column.decimal_marks
    ambiguous = column.ambiguous_cells
    if ambiguous.empty:
        return column.decimal_marks[0]
    if len(proven) == 1:
        return next(iter(proven))
    if not proven and usual and ambiguous.str.contains(usual, regex=False).all():
        return usual
    first_row = np.argmax(column.codes == ambiguous.index[0])
    raise InputError(
        f"{where} has {ambiguous.iloc[0]!r} in row {lines[first_row]}, "
        "where the mark could be a decimal one or part the thousands. Say which is decimal with decimal='.' or "
        "decimal=','."
    )


def typed_frame(
    table: TextTable, file_name: str, decimal: str | None, usual: str | None, text: Collection[str]
) -> tuple[pd.DataFrame, dict[str, Remarks]]:
    """Give each column its type. Return the frame, and remarks on how its cells were read.

    ``decimal`` is the mark that the caller gave and ``usual`` the format's own, if any. The columns ``text`` stay text,
    and so does any that is not all numbers under the caller's mark.
    """
    numeric = {name: column for name, column in table.columns.items() if name not in text and column.decimal_marks}
    proven = proven_decimal_marks(numeric.values())
    if not proven and usual == "." and any(column.figures.has_english_sign for column in numeric.values()):
        proven = {"."}

    typed = {}
    remarks = {}
    for name, column in table.columns.items():
        values = None  # one for each distinct cell
        if name in numeric and (decimal is None or decimal in column.decimal_marks):
            mark = decimal or decimal_mark(column, proven, usual, f"Column {name!r} of {file_name}", table.lines)
            values = column.numbers(mark)
            remarks[name] = Remarks() if values is None else _remarks_on_numbers(name, column, values)
        if values is None:
            values = column.text(asked=name in text)
        typed[name] = values.array.take(column.codes)
    return pd.DataFrame(typed, copy=False), remarks


def _remarks_on_numbers(name: str, column: Column, values: pd.Series) -> Remarks:
    """Record what was lost in reading a column as the numbers ``values``: its marks, bounds, flags and signs."""
    remarks = Remarks()
    figures = column.figures
    read_as_missing = [cell for cell in column.distinct[column.is_mark] if cell] + figures.bounds
    if read_as_missing:
        add_note(remarks, f"{listing(map(repr, read_as_missing))} in {name!r} read as missing")
    for text in figures.notes:
        add_note(remarks, f"in {name!r}, {text}")

    printed_marks = column.distinct[column.is_mark & ~column.is_blank].tolist()
    if printed_marks:
        remarks["marks"] = printed_marks
    if figures.bounds:
        remarks["warning"] = bound_warning(figures.bounds)
    if figures.is_percent:
        remarks["percent"] = float(values.max())
    rounded_codes = figures.cells[figures.cells.str.contains("E+", regex=False)]  # such as 1.23457E+11
    if not rounded_codes.empty:
        remarks["key_warning"] = f"has {rounded_codes.iloc[0]!r}, as a spreadsheet writes a long code"
    return remarks
