"""Text to rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from bayessae.errors import InputError

_DELIMITERS = "\t;|,"
_HINT = re.compile(r'"?sep=(.)"?[,;]*\r?\n', re.IGNORECASE)


def split_rows(text: str, name: str, delimiter: str | None) -> tuple[list[list[str]], str]:
    """Return one list of cells per record, blank ones included, and the delimiter."""
    if hint := _HINT.match(text):
        text, delimiter = "\n" + text[hint.end() :], delimiter or hint[1]
    delimiter = delimiter or _sniff(text[:200_000], name)
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True
    )
    try:
        return list(reader), delimiter
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read near line {reader.line_num}: {error}. Look for a stray quote."
        ) from None


def _sniff(text: str, name: str) -> str:
    """Choose the delimiter that gives the most rows the same number of cells. The header settles decimal commas."""
    support = {}
    for delimiter in _DELIMITERS:
        try:
            rows = list(
                islice(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 300)
            )
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths:
            support[delimiter] = widths.most_common(1)[0][1]
    if not support:
        if re.search(r"\S {1,}[-\d.]+ {1,}[-\d.]+\s*$", text, re.MULTILINE):
            raise InputError(
                f"{name} has no commas, semicolons or tabs. If spaces part its columns, give delimiter=' '."
            )
        return ","
    best = [delimiter for delimiter, count in support.items() if count == max(support.values())]
    if len(best) > 1 and best[0] != "\t":
        raise InputError(f"{name} could be split at {best[0]!r} or at {best[1]!r}. Say which with delimiter=.")
    return best[0]
