"""A text file as frames of a few rows each, whose cells are read as they are in the whole table."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.files.cells import Column, column_of, decimal_mark, joined, shown_decimals
from bayessae.data.files.delimited import Delimited
from bayessae.data.files.layout import Block
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array


def converted(
    cells: pa.Array | pa.ChunkedArray, kind: str, mark: Callable[[Column], str] = lambda column: column.decimals[0]
) -> pd.Series:
    """Read cells as a "key", "text", "truth" or "number". What is not of that kind stays text, to be refused by name.

    One batch cannot show a column's kind, so the caller says it.
    """
    column = column_of(cells)
    values = column.text(asked=kind == "key")
    if kind == "key":
        values = values.str.replace(r"^(\d+)\.0+$", r"\1", regex=True)
    elif kind == "number" and column.is_marks:
        values = pd.Series(np.nan, column.distinct.index)
    elif kind == "number" and column.decimals:
        values = column.amounts(mark(column)).reindex(column.distinct.index)
    elif kind == "truth" and values.dtype != bool:
        values = values.map(lambda word: {"true": True, "false": False}.get(str(word).lower(), word))
    return pd.Series(values.array.take(column.codes))


class Batches:
    def __init__(self, file: Delimited, kinds: Mapping[str, str]) -> None:
        self.file, self.kinds = file, kinds

    def frames(self, size: int) -> Iterator[pd.DataFrame]:
        """Yield frames of about ``size`` rows, indexed by their numbers in the file."""
        held: list[Block] = []
        for block in self.file.blocks(self.kinds or self.file.layout.names[:1]):
            held.append(block)
            if sum(len(part.lines) for part in held) >= size:
                yield self._frame(held)
                held = []
        if any(len(part.lines) for part in held):
            yield self._frame(held)

    def _frame(self, blocks: list[Block]) -> pd.DataFrame:
        lines = np.concatenate([block.lines for block in blocks])
        columns = {k: self._column(k, pa.chunked_array([b.columns[k] for b in blocks]), lines) for k in self.kinds}
        return pd.DataFrame(columns, pd.RangeIndex(len(lines)), copy=False).set_axis(lines)

    def _column(self, label: str, cells: pa.ChunkedArray, lines: Array) -> pd.Series:
        if self.kinds[label] == "number" and self._shown_first in ({"."}, set()) and self.file.usual_decimal:
            with suppress(pa.ArrowInvalid):  # plain numbers, which are most
                return pd.Series(cells.cast(pa.float64()).to_numpy())
        return converted(cells, self.kinds[label], partial(self._mark, f"Column {label!r} of {self.file.name}", lines))

    def _mark(self, where: str, lines: Array, column: Column) -> str:
        try:
            return decimal_mark(column, self._shown_first, self.file.usual_decimal, where, lines)
        except InputError:
            return decimal_mark(column, self._shown_anywhere, self.file.usual_decimal, where, lines)

    def _shown(self) -> Iterator[set[str]]:
        for block in self.file.blocks(set(self.file.layout.names)):
            yield shown_decimals(joined([block])[0].values())

    @cached_property
    def _shown_first(self) -> set[str]:
        return next(self._shown())

    @cached_property
    def _shown_anywhere(self) -> set[str]:
        return next(filter(None, self._shown()), set())
