"""Find the table among a sheet's title, header, blank rows and footnotes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

_NOTE = re.compile(r"(sources?|notes?|quelle|fuente|fonte|bron)\b|[*†©#]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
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


class Layout:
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
        cells = [" ".join(clean(cell).split()) for cell in rows[self.line - 1]]
        self.cells, width = len(cells), max((k for k, cell in enumerate(cells) if cell), default=0) + 1
        self.names = [cell or f"column {k + 1}" for k, cell in enumerate(cells[:width])]
        self.unnamed = set(self.names) - set(cells)
        if repeated := [cell for cell, count in Counter(self.names).items() if count > 1]:
            raise InputError(
                f"{name} has more than one column named {listing(map(repr, repeated))}. Rename the extra ones."
            )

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
