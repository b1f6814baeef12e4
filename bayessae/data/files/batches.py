"""A text file as a series of frames, whose cells are read as they would be in the whole table."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.cells import Column, column_of, decimal_mark, join_blocks, proven_decimal_marks
from bayessae.data.files.delimited import Delimited
from bayessae.data.files.layout import Block
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_TRUTH_VALUES = {"true": True, "false": False}


def _first_possible_mark(column: Column) -> str:
    return column.decimal_marks[0]


def read_as_kind(
    cells: pa.Array | pa.ChunkedArray, kind: str, choose_mark: Callable[[Column], str] = _first_possible_mark
) -> pd.Series:
    """Read cells as a "key", "text", "truth" or "number". What is not of that kind stays text, to be refused by name.

    One batch cannot show a column's kind, so the caller says it. ``choose_mark`` gives the decimal mark of numbers.
    """
    column = column_of(cells)
    values = column.text(asked=kind == "key")  # one for each distinct cell
    if kind == "key":
        values = values.str.replace(r"^(\d+)\.0+$", r"\1", regex=True)  # "12.0" is the key 12, saved as a float
    elif kind == "number" and column.has_only_marks:
        values = pd.Series(np.nan, column.distinct.index)
    elif kind == "number" and column.decimal_marks:
        values = column.floats(choose_mark(column)).reindex(column.distinct.index)
    elif kind == "truth" and values.dtype != bool:
        values = values.map(lambda word: _TRUTH_VALUES.get(str(word).lower(), word))
    return pd.Series(values.array.take(column.codes))


class Batches:
    """Some columns of a text ``file``. ``kinds`` names them, and says how to read each: see `read_as_kind`."""

    def __init__(self, file: Delimited, kinds: Mapping[str, str]) -> None:
        self.file = file
        self.kinds = kinds

    def frames(self, size: int) -> Iterator[pd.DataFrame]:
        """Yield frames of about ``size`` rows, indexed by their numbers in the file."""
        wanted = self.kinds or self.file.layout.names[:1]  # To count the rows takes at least one column.
        pending: list[Block] = []
        for block in self.file.blocks(wanted):
            pending.append(block)
            if _row_count(pending) >= size:
                yield self._frame(pending)
                pending = []
        if _row_count(pending):
            yield self._frame(pending)

    def _frame(self, blocks: list[Block]) -> pd.DataFrame:
        """Join consecutive blocks, and read each column as its kind."""
        lines = np.concatenate([block.lines for block in blocks])
        columns = {}
        for name in self.kinds:
            cells = pa.chunked_array([block.columns[name] for block in blocks])
            columns[name] = self._column(name, cells, lines)
        return pd.DataFrame(columns, pd.RangeIndex(len(lines)), copy=False).set_axis(lines)

    def _column(self, name: str, cells: pa.ChunkedArray, lines: Array) -> pd.Series:
        """Read one column. Where the decimal mark is a point, Arrow first tries it as plain numbers, which most are."""
        kind = self.kinds[name]
        if kind == "number" and self._marks_of_first_block in ({"."}, set()) and self.file.usual_decimal:
            with suppress(pa.ArrowInvalid):
                return pd.Series(cells.cast(pa.float64()).to_numpy())
        where = f"Column {name!r} of {self.file.name}"
        return read_as_kind(cells, kind, partial(self._decimal_mark, where, lines))

    def _decimal_mark(self, where: str, lines: Array, column: Column) -> str:
        """Choose a column's decimal mark by the file's first block. Only if that fails is the file searched further."""
        try:
            return decimal_mark(column, self._marks_of_first_block, self.file.usual_decimal, where, lines)
        except InputError:
            return decimal_mark(column, self._marks_of_any_block, self.file.usual_decimal, where, lines)

    def _marks_by_block(self) -> Iterator[set[str]]:
        """Yield the decimal marks that each block proves, in any of the file's columns."""
        for block in self.file.blocks(set(self.file.layout.names)):
            yield proven_decimal_marks(join_blocks([block]).columns.values())

    @cached_property
    def _marks_of_first_block(self) -> set[str]:
        return next(self._marks_by_block())

    @cached_property
    def _marks_of_any_block(self) -> set[str]:
        """The decimal marks of the first block that proves any."""
        return next((marks for marks in self._marks_by_block() if marks), set())


def _row_count(blocks: list[Block]) -> int:
    return sum(len(block.lines) for block in blocks)
