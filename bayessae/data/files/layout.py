"""Find the table among a sheet's title, header, blank rows and footnotes.

A line is the number of a row, counting from 1 as a spreadsheet does: line n is ``rows[n - 1]``.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.marks import are_marks
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_FOOTNOTE_START = re.compile(
    r"(sources?|(foot)?notes?|caveats|quelle|fuente|fonte|bron)\b|[*†©#]|[-_=]{3,}$", re.IGNORECASE
)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_FIGURE = re.compile(r"[-+±<>$€£/ *]*[\d.,]*\d[%+*-]?( [a-z]{1,3})?")  # a number, perhaps with signs and a flag
_YEAR = re.compile(r"(18|19|20|21)\d\d")
# In a second row of the header: what agencies write above the keys, and above the figures.
_KEY_LABEL = re.compile(r"^\s*(geography|id|geo ?\(?(codes|labels)\)?|units?)\s*$", re.IGNORECASE)
_SUBHEADING = re.compile(r"(?i)estimate|moe|margin of error|.*!!.*")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))

# These are judgements. The rows that they count are those that are not blank.
MOST_COLUMNS = 20_000
_WIDTH_ROWS = 50  # that are held to that limit
_HEADER_ROWS = 100  # among which the header is looked for
_ROWS_BELOW_HEADER = 40  # that show whether the first of them holds labels
_MOST_WORDS_IN_A_NAME = 2  # More, alone in a row after a gap, are taken for a note.


@dataclass(frozen=True)
class Block:
    """Some consecutive rows of a table."""

    columns: dict[str, pa.Array]  # (rows,) of text, by the header's names
    lines: Array  # (rows,): each row's number in the file, from 1


class FileLayout:
    """The header, found among a sheet's first ``rows`` unless ``header`` gives its line.

    Attributes
    ----------
    name
        The file's name, for messages.
    line
        The header's last line. The data follow it.
    names
        The columns' names, all distinct.
    unnamed
        Those that were made up for an empty cell, such as "column 3".
    header_cells
        The number of cells in the header, with any empty ones after the last name.
    notes
        What has been set aside. `block` adds the footnotes when it meets them.
    """

    def __init__(self, rows: list[list[str]], name: str, header: int | None) -> None:
        lines = _filled_lines(rows)
        if len(lines) < 2:
            raise InputError(f"{name} has no rows under a header.")
        if max(len(rows[line - 1]) for line in lines[:_WIDTH_ROWS]) > MOST_COLUMNS:
            raise InputError(f"{name} has more than {MOST_COLUMNS:,} columns. Keep those that the analysis needs.")
        self.name = name
        self.line = _header_line(rows, lines, name) if header is None else header
        if self.line not in lines[:-1]:
            raise InputError(f"header={header!r} must be the number of the row that holds the names, counting from 1.")
        self.notes: list[str] = []
        if self.line > lines[0]:
            self.notes.append(f"title in {_row_range(lines[0], self.line - 1)} skipped")

        cells = self._read_header(rows, lines, look_above=header is None)
        self.header_cells = len(cells)
        last_named = max((position for position, cell in enumerate(cells) if cell), default=0)
        names = [cell or f"column {number}" for number, cell in enumerate(cells[: last_named + 1], 1)]
        self.unnamed = set(names) - set(cells)
        self.names = distinct_names(names)

    def _read_header(self, rows: list[list[str]], lines: list[int], look_above: bool) -> list[str]:
        """Return the header's cells, joined to a second row where it has one, and update ``line`` and ``notes``.

        A row of labels just below is skipped, or joined if it names a column that the header leaves empty. Failing
        that, the row above is joined if the names need it.
        """
        cells = _tidy(rows[self.line - 1])
        lines_below = lines[lines.index(self.line) + 1 :][:_ROWS_BELOW_HEADER]
        next_row, *later_rows = [rows[line - 1] for line in lines_below]
        if _is_row_of_labels(next_row, later_rows) and self.line + 1 in lines:
            self.line += 1
            labels = _tidy(next_row)
            if any(label and not cell for cell, label in zip_longest(cells, labels)):
                self.notes.append(f"rows {self.line - 1} and {self.line} read as one header")
                return _join_header_rows(cells, labels)
            self.notes.append(f"labels in row {self.line} skipped")
            return cells

        above = _tidy(rows[self.line - 2]) if look_above and self.line > 1 else []
        if _needs_headings(cells, above):
            self.notes = []  # The row above is no title after all.
            if self.line - 1 > lines[0]:
                self.notes.append(f"title in {_row_range(lines[0], self.line - 2)} skipped")
            self.notes.append(f"rows {self.line - 1} and {self.line} read as one header")
            return _join_header_rows(above, cells)
        return cells

    def block(self, rows: list[list[str]], rows_before: int, is_last: bool, wanted: Collection[str]) -> Block:
        """Take the ``wanted`` columns of ``rows``, which follow ``rows_before`` others in the file.

        The title, the header and blank rows are left out. So are footnotes, if the block is the file's last.
        """
        body = [line for line in _filled_lines(rows) if rows_before + line > self.line]  # counted within the block
        width = len(self.names)
        end = _footnotes_start(rows, body, width - len(self.unnamed)) if is_last else len(body)
        if end < len(body):
            self.notes.append(f"notes in {_row_range(rows_before + body[end], rows_before + body[-1])} skipped")
            del body[end:]

        kept = [rows[line - 1] for line in body]
        for line, row in zip(body, kept, strict=True):
            # A row may be longer than the header only by empty cells.
            if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
                raise InputError(
                    f"Row {rows_before + line} of {self.name} has {len(row)} cells, but the header in row {self.line} "
                    f"has {width}. Mend that row, or give header= or delimiter=."
                )
        columns = {
            name: pa.array([row[position] for row in kept], pa.string())
            for position, name in enumerate(self.names)
            if name in wanted
        }
        return Block(columns=columns, lines=rows_before + np.array(body, dtype=np.int64))


def distinct_names(names: Iterable[Any]) -> list[Any]:
    """Number the names that repeat, so that none can be used by mistake for another: "n", "n" become "n (1)", "n (2)".

    A number is passed over if the name that it would make is taken.
    """
    names = list(names)
    counts = Counter(names)
    last_number = Counter[Any]()
    for position, name in enumerate(names):
        while counts[name] > 1 and (names[position] == name or names[position] in counts):
            last_number[name] += 1
            names[position] = f"{name} ({last_number[name]})"
    return names


def clean(text: str) -> str:
    """Make texts that look alike equal: drop invisible characters and outer spaces, and write accents in one way."""
    visible = text.translate(_INVISIBLE).replace("\xa0", " ")
    return unicodedata.normalize("NFC", visible).strip()


def _tidy(row: list[str]) -> list[str]:
    """Clean a header's cells, and turn their line breaks and runs of spaces into single spaces."""
    return [" ".join(clean(cell).split()) for cell in row]


def _filled_count(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _filled_lines(rows: list[list[str]]) -> list[int]:
    return [line for line, row in enumerate(rows, 1) if "".join(row).strip()]


def _row_range(first: int, last: int) -> str:
    return f"row {first}" if first == last else f"rows {first} to {last}"


def _header_line(rows: list[list[str]], lines: list[int], name: str) -> int:
    """Return the line of the first row that is too full to be a title.

    That row is as full as any; or it lacks only its first cell, above the rows' labels; or it has more than two cells
    and is over half as full as any. If it has a number other than a year, the file probably has no header.
    """
    candidates = lines[:_HEADER_ROWS]
    counts = [_filled_count(rows[line - 1]) for line in candidates]
    fullest = max(counts)
    for line, count in zip(candidates, counts, strict=True):
        row = rows[line - 1]
        lacks_only_corner = count == fullest - 1 and count > 1 and not row[0].strip()
        is_mostly_full = count > max(2, fullest / 2)
        if count == fullest or lacks_only_corner or is_mostly_full:
            break
    numbers = [cell for cell in map(str.strip, row) if _NUMBER.fullmatch(cell) and not _YEAR.fullmatch(cell)]
    if numbers:
        raise InputError(
            f"Row {line} of {name} should name the columns, but has the number {numbers[0]}. Add a row of names, or "
            f"give its number with header=."
        )
    return line


def _needs_headings(cells: list[str], above: list[str]) -> bool:
    """Say whether a header's ``cells`` are incomplete without the row ``above``.

    That row must reach beyond its first cell, as a title does not. Then it is needed if a name repeats, as "Estimate"
    does under "Men" and "Women", or if it alone names the first column and the cells include a `_SUBHEADING`.
    """
    if not any(above[1:]):
        return False
    has_repeats = len({cell for cell in cells if cell}) < _filled_count(cells)
    first_is_named_above = bool(above[0]) and not cells[0]
    return has_repeats or (first_is_named_above and any(map(_SUBHEADING.fullmatch, cells)))


def _join_header_rows(upper: list[str], lower: list[str]) -> list[str]:
    """Join two rows of a header. A heading spans the empty cells to its right.

    So "Men", "" above "Estimate", "MOE" give "Men Estimate", "Men MOE".
    """
    names = []
    heading = ""
    for upper_cell, lower_cell in zip_longest(upper, lower, fillvalue=""):
        heading = upper_cell or heading
        names.append(f"{heading} {lower_cell}".strip() if lower_cell else upper_cell)
    return names


def _is_row_of_labels(row: list[str], below: list[list[str]]) -> bool:
    """Say whether the ``row`` under the header describes the columns, as "Geography", "Estimate!!Total" does.

    It must have no figure, and must have words in some column that is mostly figures ``below``. An area whose figures
    are withheld looks the same, and must not be lost. So a row with a first cell and a mark is kept, and any other
    needs one more sign:

    - its first cell is empty, or a `_KEY_LABEL`;
    - one of those words is a `_SUBHEADING`;
    - its first cell has no digit although every key below has one, and it has several such words, all different.
    """
    if not below or any(_FIGURE.fullmatch(cell.strip()) for cell in row):
        return False
    columns = [[cell.strip() for cell in cells if cell.strip()] for cells in zip_longest(*below, fillvalue="")]
    above_figures = [cell for cell, column in zip(row, columns, strict=False) if _is_mostly_figures(column)]
    words = pd.Series([cell.strip().lower() for cell in above_figures if cell.strip()], dtype=str)
    if words.empty:
        return False
    first_cell = row[0]
    if first_cell.strip() and are_marks(words).any():
        return False

    if not first_cell.strip() or _KEY_LABEL.search(first_cell):
        return True
    if words.str.fullmatch(_SUBHEADING.pattern).any():
        return True
    keys = columns[0]
    keys_have_digits = bool(keys) and all(re.search(r"\d", key) for key in keys)
    return keys_have_digits and not re.search(r"\d", first_cell) and len(words) > 1 and words.is_unique


def _is_mostly_figures(cells: list[str]) -> bool:
    return sum(bool(_FIGURE.fullmatch(cell)) for cell in cells) > len(cells) / 2


def _footnotes_start(rows: list[list[str]], body: list[int], width: int) -> int:
    """Return the position in the lines ``body`` of the first note under the table, or their number if there is none.

    The search goes up from the bottom, and stops at a row that is too full to be a note. A note has one cell, or, if it
    starts as notes do ("Source", "*"), fewer than the table's ``width``. A lone cell may also be an area without
    figures. So the notes begin at the highest row that starts as they do, or that is a sentence after a blank row.
    """
    start = len(body)
    if width < 2:  # In a table of one column, notes cannot be told from data.
        return start
    for position in range(len(body) - 1, 0, -1):
        row = rows[body[position] - 1]
        starts_as_note = bool(_FOOTNOTE_START.match(row[0].strip()))
        most_cells = width - 1 if starts_as_note else 1
        if _filled_count(row) > most_cells:
            break
        follows_gap = body[position] > body[position - 1] + 1
        if starts_as_note or (follows_gap and len(row[0].split()) > _MOST_WORDS_IN_A_NAME):
            start = position
    return start
