"""Find the table among a sheet's title, header, blank rows and footnotes."""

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

_NOTE = re.compile(r"(sources?|(foot)?notes?|caveats|quelle|fuente|fonte|bron)\b|[*†©#]|[-_=]{3,}$", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_FIGURE = re.compile(r"[-+±<>$€£/ *]*[\d.,]*\d[%+*-]?( [a-z]{1,3})?")
_LABEL = re.compile(r"^\s*(geography|id|geo ?\(?(codes|labels)\)?|units?)\s*$", re.IGNORECASE)
_SUBHEAD = re.compile(r"(?i)estimate|moe|margin of error|.*!!.*")
_YEAR = re.compile(r"(18|19|20|21)\d\d")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
MOST_COLUMNS = 20_000


@dataclass(frozen=True)
class Block:
    """Some rows, as one array of text for each of the header's columns. ``lines`` number the rows from 1."""

    columns: dict[str, pa.Array]
    lines: Array


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _used(rows: list[list[str]]) -> list[int]:
    return [number for number, row in enumerate(rows, 1) if "".join(row).strip()]


class FileLayout:
    """The header, found among a sheet's first ``rows``, and ``notes`` on what has been set aside."""

    def __init__(self, rows: list[list[str]], name: str, header: int | None) -> None:
        lines = _used(rows)
        if len(lines) < 2:
            raise InputError(f"{name} has no rows under a header.")
        if max(len(rows[line - 1]) for line in lines[:50]) > MOST_COLUMNS:
            raise InputError(f"{name} has more than {MOST_COLUMNS:,} columns. Keep those that the analysis needs.")
        self.name, self.line = name, _header_line(rows, lines, name) if header is None else header
        if self.line not in lines[:-1]:
            raise InputError(f"header={header!r} must be the number of the row that holds the names, counting from 1.")
        self.notes = [f"title in {_span(lines[0], self.line - 1)} skipped"] * (self.line > lines[0])
        cells = _tidy(rows[self.line - 1])
        below = [rows[line - 1] for line in lines[lines.index(self.line) + 1 :][:40]]
        above = _tidy(rows[self.line - 2]) if self.line > 1 and header is None else []
        if _are_labels(below[0], below[1:]) and self.line + 1 in lines:
            self.line, labels = self.line + 1, _tidy(below[0])
            if any(label and not cell for cell, label in zip_longest(cells, labels)):
                cells = _under(cells, labels)
                self.notes.append(f"rows {self.line - 1} and {self.line} read as one header")
            else:
                self.notes.append(f"labels in row {self.line} skipped")
        elif any(above[1:]) and _needs_heading(cells, above):
            cells = _under(above, cells)
            self.notes = [f"rows {self.line - 1} and {self.line} read as one header"]
        self.cells, width = len(cells), max((k for k, cell in enumerate(cells) if cell), default=0) + 1
        self.names = [cell or f"column {k + 1}" for k, cell in enumerate(cells[:width])]
        self.unnamed = set(self.names) - set(cells)
        self.names = distinct_names(self.names)

    def block(self, rows: list[list[str]], before: int, last: bool, wanted: Collection[str]) -> Block:
        """Take the ``wanted`` columns of rows that follow ``before`` others. Only the ``last`` may end in notes."""
        body, width = [line for line in _used(rows) if before + line > self.line], len(self.names)
        end = _footnotes_start(rows, body, width - len(self.unnamed)) if last else len(body)
        if end < len(body):
            self.notes.append(f"notes in {_span(before + body[end], before + body[-1])} skipped")
        kept = [rows[line - 1] for line in body[:end]]
        for line, row in zip(body, kept, strict=False):
            if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
                raise InputError(
                    f"Row {before + line} of {self.name} has {len(row)} cells, but the header in row {self.line} has "
                    f"{width}. Mend that row, or give header= or delimiter=."
                )
        places = {label: k for k, label in enumerate(self.names) if label in wanted}
        columns = {label: pa.array([row[k] for row in kept], pa.string()) for label, k in places.items()}
        return Block(columns, before + np.array(body[:end], dtype=np.int64))


def distinct_names(names: Iterable[Any]) -> list[Any]:
    """Number the names that repeat, so that none can be used by mistake for another."""
    names, seen = list(names), Counter[Any]()
    counts = Counter(names)
    for place, name in enumerate(names):
        while counts[name] > 1 and (names[place] == name or names[place] in counts):
            seen[name] += 1
            names[place] = f"{name} ({seen[name]})"
    return names


def _tidy(row: list[str]) -> list[str]:
    return [" ".join(clean(cell).split()) for cell in row]


def _needs_heading(cells: list[str], above: list[str]) -> bool:
    repeats = len(set(filter(None, cells))) < _filled(cells)
    return repeats or bool(above[0] and not cells[0] and any(map(_SUBHEAD.fullmatch, cells)))


def _under(upper: list[str], lower: list[str]) -> list[str]:
    """Join two rows of a header. A heading spans the empty cells to its right."""
    names, span = [], ""
    for own, cell in zip_longest(upper, lower, fillvalue=""):
        span = own or span
        names.append(f"{span} {cell}".strip() if cell else own)
    return names


def _are_labels(row: list[str], below: list[list[str]]) -> bool:
    """Say whether a row describes the columns: it has words wherever those below have numbers, and is no area's."""
    if not below or any(_FIGURE.fullmatch(cell.strip()) for cell in row):
        return False
    columns = [[cell.strip() for cell in cells if cell.strip()] for cells in zip_longest(*below, fillvalue="")]
    numeric = [sum(bool(_FIGURE.fullmatch(cell)) for cell in cells) > len(cells) / 2 for cells in columns]
    words = pd.Series(
        [cell.strip().lower() for cell, over in zip(row, numeric, strict=False) if over and cell.strip()], dtype=str
    )
    if words.empty or (row[0].strip() and are_marks(words).any()):
        return False
    keyless = not row[0].strip() or bool(_LABEL.search(row[0]))
    coded = bool(columns[0]) and all(re.search(r"\d", cell) for cell in columns[0]) and not re.search(r"\d", row[0])
    return (
        keyless or bool(words.str.fullmatch(_SUBHEAD.pattern).any()) or (coded and len(words) > 1 and words.is_unique)
    )


def _span(first: int, last: int) -> str:
    return f"row {first}" if first == last else f"rows {first} to {last}"


def _header_line(rows: list[list[str]], lines: list[int], name: str) -> int:
    """Take the first row that is as full as any. Only the column of row labels may lack a name."""
    counts = [_filled(rows[line - 1]) for line in lines[:100]]
    full = max(counts)
    for place, line in enumerate(lines[:100]):
        row = rows[line - 1]
        unlabelled = counts[place] == full - 1 > 1 and not row[0].strip()
        if counts[place] == full or unlabelled or counts[place] > max(2, full / 2):
            break
    numbers = [cell for cell in map(str.strip, row) if _NUMBER.fullmatch(cell) and not _YEAR.fullmatch(cell)]
    if numbers:
        raise InputError(
            f"Row {line} of {name} should name the columns, but has the number {numbers[0]}. Add a row of names, or "
            f"give its number with header=."
        )
    return line


def _footnotes_start(rows: list[list[str]], body: list[int], width: int) -> int:
    """Return the place in ``body`` of the first note under the table."""
    start = len(body)
    for place in range(len(body) - 1, 0, -1):
        row = rows[body[place] - 1]
        marked = bool(_NOTE.match(row[0].strip()))
        if width < 2 or _filled(row) > (1 if not marked else max(1, width - 1)):
            break
        if marked or (body[place] > body[place - 1] + 1 and len(row[0].split()) > 2):
            start = place
    return start
