"""A text file as blocks of cells. Whole tables and streamed ones are both read here.

Python's csv module defines how text is split. Arrow is far faster, and takes the blocks on which the two must agree.
"""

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

from bayessae.data.files.decoding import PADDING, encoding_of
from bayessae.data.files.layout import Block, FileLayout
from bayessae.errors import InputError

_DELIMITERS = "\t;|,"  # The tab must be first: see `_detect_delimiter`.
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;]*\r?\n', re.IGNORECASE)  # a first line such as sep=;
_SPACED_NUMBERS = re.compile(r"\S {1,}[-\d.]+ {1,}[-\d.]+\s*$", re.MULTILINE)  # a line such as: Kent 12.5 0.3

# These sizes are judgements.
_END_CHARACTERS = 200_000  # at each end of a file, where titles and notes may lie
_BLOCK_CHARACTERS = 2_000_000  # that are read at a time between the ends
_LONGEST_CELL = 50_000_000  # characters
_DELIMITER_ROWS = 300  # from which the delimiter is chosen
_LAYOUT_ROWS = 1000  # among which the header is looked for


class Delimited:
    """A text file's encoding, delimiter and header. Those that are not given are found from the file.

    ``name`` is the file's, for messages, and ``notes`` say if its encoding was guessed.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        header: int | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
    ) -> None:
        self.path = path
        self.name = name
        self.encoding = encoding_of(path, name, encoding)
        self.notes: list[str] = []
        if self.encoding == "cp1252" and not encoding:
            self.notes.append("read as Western text (cp1252)")

        with self._open() as file:
            start = _checked_text(file.read(_END_CHARACTERS), name)
        _allow_long_cells()
        hint = _EXCEL_HINT.match(start)
        self.delimiter = delimiter or (hint[1] if hint else _detect_delimiter(start, name))
        if not isinstance(self.delimiter, str) or len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise InputError(f"delimiter must be one character, such as ';', not {delimiter!r}.")

        row_count = _LAYOUT_ROWS + (header if isinstance(header, int) else 0)
        with self._open() as file:
            lines = (_checked_text(line, name) for line in file)
            rows = list(islice(self._split_rows(lines, rows_before=0), row_count))
        if hint:
            rows = [[], *rows[1:]]  # The hint counts as a blank row, so that the others keep their numbers.
        self.layout = FileLayout(rows, name, header)

    @property
    def usual_decimal(self) -> str | None:
        """The decimal mark that the delimiter suggests. Only a comma suggests one."""
        return "." if self.delimiter == "," else None

    def blocks(self, wanted: Collection[str]) -> Iterator[Block]:
        """Yield the ``wanted`` columns, a few megabytes of the file at a time.

        The reader stays `_END_CHARACTERS` ahead. So it knows which block is the last, and that block is long enough to
        hold all the footnotes.
        """
        rows_before = 0
        size = _END_CHARACTERS  # The first block is short, because Python's slow reader must split it.
        with self._open() as file:
            ahead = io.StringIO(file.read(_END_CHARACTERS) + file.readline(), newline="")
            while text := ahead.read() + file.read(size) + file.readline():
                size = _BLOCK_CHARACTERS
                following = file.read(_END_CHARACTERS) + file.readline()
                is_last = len(following) < _END_CHARACTERS
                if is_last:
                    text += following
                    following = ""
                text = _checked_text(text, self.name)
                ahead = io.StringIO(following, newline="")

                is_between_ends = rows_before > self.layout.line and not is_last
                block = self._split_with_arrow(text, rows_before, wanted) if is_between_ends else None
                if block is not None:
                    rows_before += len(block.lines)
                    yield block
                else:
                    rows = self._split_with_python(text, chain(ahead, file), rows_before)
                    yield self.layout.block(rows, rows_before, is_last, wanted)
                    rows_before += len(rows)

    def _open(self) -> TextIO:
        return self.path.open(encoding=self.encoding, newline="")

    def _split_rows(self, lines: Iterator[str], rows_before: int) -> Iterator[list[str]]:
        """Yield each row's cells. ``rows_before`` counts the file's earlier rows, for the message on a stray quote."""
        _allow_long_cells()  # again, since this may run in another process
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ", strict=True)
        rows_read = 0
        try:
            for row in reader:
                rows_read += 1
                yield row
        except csv.Error as error:
            raise InputError(
                f"{self.name} cannot be read in row {rows_before + rows_read + 1}: {error}. Look for a stray quote."
            ) from None

    def _split_with_python(self, text: str, later_lines: Iterator[str], rows_before: int) -> list[list[str]]:
        """Return the rows that start in ``text``. A quoted cell of the last may run on into the ``later_lines``."""
        lines = io.StringIO(text, newline="")
        rows = []
        for row in self._split_rows(chain(lines, later_lines), rows_before):
            rows.append(row)
            if lines.tell() == len(text):
                break
        return rows

    def _split_with_arrow(self, text: str, rows_before: int, wanted: Collection[str]) -> Block | None:
        """Split text that has full rows, and quotes only round whole cells. Return None for any other."""
        from pyarrow import compute
        from pyarrow import csv as arrow_csv

        as_array = pa.array([text])
        if not self._is_regular(text, as_array):
            return None
        names = self.layout.names
        # A header may end in empty cells. Their columns get names that no other can have, and must be empty too.
        trailing = [f"\n{position}" for position in range(len(names), self.layout.header_cells)]
        kept = [name for name in names if name in wanted]
        _validity, _offsets, utf8_bytes = as_array.buffers()
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(utf8_bytes),
                arrow_csv.ReadOptions(column_names=names + trailing, use_threads=False, block_size=as_array.nbytes),
                arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(kept + trailing, pa.string()), include_columns=kept + trailing
                ),
            )
        except pa.ArrowInvalid:  # a row of another length
            return None
        if any(compute.any(compute.not_equal(table[name], "")).as_py() for name in trailing):
            return None
        return Block(
            columns={name: table[name].combine_chunks() for name in kept},
            lines=rows_before + 1 + np.arange(len(table)),
        )

    def _is_regular(self, text: str, as_array: pa.Array) -> bool:
        """Say whether Arrow would split and number the rows of ``text`` as Python does. ``as_array`` holds that text.

        It may not where a row is blank, a carriage return stands alone, or a quote is inside a cell, as in 5" pipe.
        """
        from pyarrow import compute

        def has(pattern: str) -> bool:
            return compute.match_substring_regex(as_array, pattern)[0].as_py()

        delimiter = rf"\x{{{ord(self.delimiter):x}}}"
        blank_row = rf'(?:^|\n)[{delimiter}"\s\pZ]*\n'
        lone_return = r"\r[^\n]"
        if has(f"{blank_row}|{lone_return}"):
            return False
        quoted_cell = r'"(?:[^"]|"")*"'
        bare_cell = rf'[^"{delimiter}\r\n]*'
        only_such_cells = rf"^(?:(?:{quoted_cell}|{bare_cell})(?:{delimiter}|\r?\n))*$"
        if '"' in text and not has(only_such_cells):
            return False
        return self.delimiter.isascii()


def _allow_long_cells() -> None:
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))


def _checked_text(text: str, name: str) -> str:
    """Strip a byte order mark and padding. A zero byte anywhere else shows a binary file, or the wrong encoding."""
    text = text.lstrip("\ufeff").rstrip(PADDING)
    if "\x00" in text:
        raise InputError(f"{name} is not a text table. Check its extension, or give encoding=.")
    return text


def _detect_delimiter(text: str, name: str) -> str:
    """Choose the delimiter that gives the most rows the same number of cells, of at least two.

    In rows such as "Kent;1,5" the comma does as well as the semicolon, and the header "area;rate" decides. A tab wins
    a tie, since cells seldom hold one. Any other tie is refused.
    """
    support = {}
    for delimiter in _DELIMITERS:
        agreeing_rows = _rows_of_commonest_width(text, delimiter)
        if agreeing_rows:
            support[delimiter] = agreeing_rows
    if not support:
        if _SPACED_NUMBERS.search(text):
            raise InputError(
                f"{name} has no commas, semicolons or tabs. If spaces part its columns, give delimiter=' '."
            )
        return ","  # The table has one column.
    best = [delimiter for delimiter, count in support.items() if count == max(support.values())]
    if len(best) > 1 and best[0] != "\t":
        raise InputError(f"{name} could be split at {best[0]!r} or at {best[1]!r}. Say which with delimiter=.")
    return best[0]


def _rows_of_commonest_width(text: str, delimiter: str) -> int:
    """Count those of the first rows that ``delimiter`` splits into the commonest number of cells, other than one."""
    try:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        rows = list(islice(reader, _DELIMITER_ROWS))
    except csv.Error:
        return 0
    rows_by_width = Counter(len(row) for row in rows if len(row) > 1)
    return max(rows_by_width.values(), default=0)
