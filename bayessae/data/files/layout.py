"""Find the table among a sheet's title, header, blank rows and footnotes."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from bayessae.errors import InputError, listing

_NOTE = re.compile(r"(sources?|notes?|quelle|fuente|fonte|bron)\b|[*†©#]", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_YEAR = re.compile(r"(18|19|20|21)\d\d")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
MOST_COLUMNS = 20_000


@dataclass(frozen=True)
class Sheet:
    """The header's ``names``, each column's cells, and what was set aside. ``lines`` number the rows from 1."""

    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    notes: list[str]


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def find_table(rows: list[list[str]], name: str, header: int | None) -> Sheet:
    lines = [number for number, row in enumerate(rows, 1) if "".join(row).strip()]
    if len(lines) < 2:
        raise InputError(f"{name} has no rows under a header.")
    if max(len(rows[line - 1]) for line in lines[:50]) > MOST_COLUMNS:
        raise InputError(f"{name} has more than {MOST_COLUMNS:,} columns. Keep those that the analysis needs.")
    first = _header_line(rows, lines, name) if header is None else header
    if first not in lines[:-1]:
        raise InputError(f"header={header!r} must be the number of the row that holds the names, counting from 1.")
    notes = [f"title in {_span(lines[0], first - 1)} skipped"] * (first > lines[0])
    names, body = [" ".join(clean(cell).split()) for cell in rows[first - 1]], [line for line in lines if line > first]
    end = _footnotes_start(rows, body, sum(map(bool, names)))
    notes += [f"notes in {_span(body[end], body[-1])} skipped"] if end < len(body) else []
    body, width = body[:end], max(k for k, cell in enumerate(names) if cell) + 1
    if not body:
        raise InputError(f"{name} has no rows under a header.")
    for line in body:
        row = rows[line - 1]
        if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
            raise InputError(
                f"Row {line} of {name} has {len(row)} cells, but the header in row {first} has {width}. Mend that row, "
                "or give header= or delimiter=."
            )
    columns = list(zip(*(rows[line - 1] for line in body), strict=False))[:width]
    kept = [k for k in range(width) if names[k] or "".join(columns[k]).strip()]
    names = [names[k] or f"column {k + 1}" for k in kept]
    if repeated := [cell for cell, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{name} has more than one column named {listing(map(repr, repeated))}. Rename the extra ones."
        )
    return Sheet(names, [columns[k] for k in kept], body, notes)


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
