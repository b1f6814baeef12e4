"""A text file as blocks of cells. Whole tables and streamed ones are both read here."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa

from bayessae.data.files.decoding import encoding_of
from bayessae.data.files.layout import Block, FileLayout
from bayessae.errors import InputError

_DELIMITERS = "\t;|,"
_HINT = re.compile(r'"?sep=(.)"?[,;]*\r?\n', re.IGNORECASE)
_ENDS, _PIECE = 200_000, 2_000_000  # characters: at each end, where titles and notes lie, and between
_LONGEST_CELL = 50_000_000


class Delimited:
    """A file's encoding, delimiter and header."""

    def __init__(
        self,
        path: Path,
        name: str,
        header: int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
    ) -> None:
        self.path, self.name, self.encoding = path, name, encoding_of(path, name, encoding)
        self.notes = ["read as Western text (cp1252)"] * (self.encoding == "cp1252" and not encoding)
        with self._open() as file:
            start = _text(file.read(_ENDS), name)
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        hint = _HINT.match(start)
        self.delimiter = delimiter or (hint[1] if hint else _sniff(start, name))
        if not isinstance(self.delimiter, str) or len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
        with self._open() as file:
            lines = (_text(line, name) for line in file)
            rows = list(islice(self._records(lines, 0), 1000 + (header if isinstance(header, int) else 0)))
        self.layout = FileLayout([[], *rows[1:]] if hint else rows, name, header)

    @property
    def usual_decimal(self) -> str | None:
        return "." if self.delimiter == "," else None

    def _open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, newline="")

    def _records(self, lines: Iterator[str], before: int) -> Iterator[list[str]]:
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ", strict=True)
        count = 0
        try:
            for row in reader:
                count += 1
                yield row
        except csv.Error as error:
            raise InputError(
                f"{self.name} cannot be read in row {before + count + 1}: {error}. Look for a stray quote."
            ) from None

    def blocks(self, wanted: Collection[str]) -> Iterator[Block]:
        """Yield the ``wanted`` columns, a few megabytes of the file at a time."""
        before, size = 0, _ENDS
        with self._open() as file:
            ahead = io.StringIO(file.read(_ENDS) + file.readline(), newline="")
            while text := ahead.read() + file.read(size) + file.readline():
                following = file.read(_ENDS) + file.readline()
                last, size = len(following) < _ENDS, _PIECE
                text, ahead = _text(text + following * last, self.name), io.StringIO(following * (not last), newline="")
                if before > self.layout.line and not last and (block := self._regular(text, before, wanted)):
                    before += len(block.lines)
                    yield block
                    continue
                own, rows = io.StringIO(text, newline=""), []
                for row in self._records(chain(own, ahead, file), before):  # A quoted cell may run on.
                    rows.append(row)
                    if own.tell() == len(text):
                        break
                yield self.layout.block(rows, before, last, wanted)
                before += len(rows)

    def _regular(self, text: str, before: int, wanted: Collection[str]) -> Block | None:
        """Let Arrow split text that has one reading: full rows, and quotes only round whole cells. It is far faster."""
        from pyarrow import compute
        from pyarrow import csv as arrow

        mark, layout, whole = rf"\x{{{ord(self.delimiter):x}}}", self.layout, pa.array([text])
        quoted = rf'^(?:(?:"(?:[^"]|"")*"|[^"{mark}\r\n]*)(?:{mark}|\r?\n))*$'
        if (
            compute.match_substring_regex(whole, rf'(?:^|\n)[{mark}"\s\pZ]*\n|\r[^\n]')[0].as_py()
            or ('"' in text and not compute.match_substring_regex(whole, quoted)[0].as_py())
            or not self.delimiter.isascii()
        ):
            return None
        extra = [f"\n{k}" for k in range(len(layout.names), layout.cells)]
        kept = [label for label in layout.names if label in wanted]
        try:
            table = arrow.read_csv(
                pa.BufferReader(whole.buffers()[2]),
                arrow.ReadOptions(column_names=layout.names + extra, use_threads=False, block_size=whole.nbytes),
                arrow.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow.ConvertOptions(
                    column_types=dict.fromkeys(kept + extra, pa.string()), include_columns=kept + extra
                ),
            )
        except pa.ArrowInvalid:
            return None
        if any(compute.any(compute.not_equal(table[label], "")).as_py() for label in extra):
            return None
        return Block({label: table[label].combine_chunks() for label in kept}, before + 1 + np.arange(len(table)))


def _text(text: str, name: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{name} is not a text table. Check its extension, or give encoding=.")
    return text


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
