"""A table that may be larger than memory, read in batches. Its partitions can be read on other machines."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from bayessae.data.files.cells import ABSENT, typed
from bayessae.data.files.decoding import decode
from bayessae.data.files.delimited import split_rows
from bayessae.data.files.layout import find_table
from bayessae.data.reading import TableLike, as_frame, checksum
from bayessae.data.table import Table
from bayessae.errors import InputError

BATCH = 250_000  # rows
_HEAD = 1_000_000  # bytes of a text file, from which its form is found
_TEXT, _PARQUET = (".csv", ".tsv"), (".parquet", ".pq")


@dataclass(frozen=True)
class Partition:
    """``source`` is a frame, a Parquet fragment with its ``schema``, or the path of a text file."""

    name: str
    source: Any
    schema: Any = None

    def batches(self, kinds: Mapping[str, str]) -> Iterator[Table]:
        """Yield the columns that ``kinds`` names. It says how to read each from text: "number", "truth" or "text"."""
        if isinstance(self.source, pd.DataFrame):
            table = Table(self.source, self.name)
            yield Table(pd.DataFrame({name: table.column(name) for name in kinds}, copy=False), self.name)
            return
        try:
            start = 0
            for batch in self._from_text(kinds) if self.schema is None else self._from_parquet(kinds):
                if batch.num_rows:
                    frame = batch.rename_columns(list(kinds)).to_pandas(ignore_metadata=True)
                    yield Table(frame.set_axis(pd.RangeIndex(start, start := start + len(frame))), self.name)
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.name} cannot be read: {error}. Mend it, or save it as Parquet.") from error

    def _spelled(self, present: list[str], kinds: Mapping[str, str]) -> list[str]:
        header = Table(pd.DataFrame([present], columns=present), self.name)
        return [header.column(name).iloc[0] for name in kinds]

    def _from_parquet(self, kinds: Mapping[str, str]) -> Iterator[pa.RecordBatch]:
        columns = self._spelled(self.schema.names, kinds)
        return self.source.to_batches(self.schema, columns, batch_size=BATCH, batch_readahead=0, use_threads=False)

    def _from_text(self, kinds: Mapping[str, str]) -> Iterator[pa.RecordBatch]:
        from pyarrow import csv

        with open(self.source, "rb") as file:
            head = file.read(_HEAD)
        cut = head.rfind(b"\n") + 1 if len(head) == _HEAD else len(head)
        text, encoding = decode(head[: cut + (head[cut : cut + 1] == b"\0")], self.name, None)
        rows, delimiter = split_rows(text, self.name, None)
        sheet = find_table(rows, self.name, None)
        typed(sheet, self.name, None, "." * (delimiter == ","), (), ())  # to refuse what is ambiguous
        comma = delimiter != "," and any(
            re.fullmatch(r"-?\d+,\d+", cell) for column in sheet.columns for cell in column
        )
        types = {"number": pa.float64(), "truth": pa.bool_(), "text": pa.string()}
        columns = self._spelled(sheet.names, kinds)
        return csv.open_csv(
            self.source,
            csv.ReadOptions(
                skip_rows=sheet.lines[0] - 1,
                column_names=sheet.names,
                encoding=encoding.removesuffix("-sig"),
                block_size=2**23,
            ),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types={column: types[kind] for column, kind in zip(columns, kinds.values(), strict=True)},
                include_columns=columns,
                decimal_point="," if comma else ".",
                null_values=[*ABSENT, *map(str.upper, ABSENT), "NaN", "NA", "."],
                strings_can_be_null=True,
            ),
        )


class Stream:
    """A frame, a Parquet or CSV file, or a folder of such files. Other files are read whole."""

    source: Any  # a frame or a path

    def __init__(self, source: "TableLike | Stream", name: str) -> None:
        source = source.source if isinstance(source, Stream) else source
        path = Path(source).resolve() if isinstance(source, str | PathLike) else None
        streamed = path is not None and (
            path.is_dir() or (path.is_file() and path.suffix.lower() in (*_TEXT, *_PARQUET))
        )
        self.name, self.source = name, path if streamed else as_frame(source, name)

    @cached_property
    def files(self) -> list[Path]:
        root = self.source
        if root.is_file():
            return [root]
        found = sorted(
            p for p in root.rglob("*") if p.is_file() and not any(k[0] in "._" for k in p.relative_to(root).parts)
        )
        kinds = {path.suffix.lower() for path in found}
        if not found or not (kinds <= set(_TEXT) or kinds <= set(_PARQUET)):
            raise InputError(f"The folder {root.name!r} must hold Parquet files alone, or CSV files alone.")
        return found

    @cached_property
    def partitions(self) -> list[Partition]:
        if isinstance(self.source, pd.DataFrame):
            starts = range(0, len(self.source), BATCH)
            return [Partition(self.name, self.source.iloc[start : start + BATCH]) for start in starts]
        if self.files[0].suffix.lower() in _TEXT:
            return [Partition(f"{self.name} file {path.name}", str(path)) for path in self.files]
        from pyarrow import dataset

        try:
            options = {"partitioning": "hive", "partition_base_dir": str(self.source)} if self.source.is_dir() else {}
            whole = dataset.dataset(list(map(str, self.files)), format="parquet", **options)
            parts = []
            for fragment in whole.get_fragments():
                count, label = fragment.metadata.num_row_groups, f"{self.name} file {Path(fragment.path).name}"
                step = max(1, 4 * BATCH * count // max(fragment.metadata.num_rows, 1))
                for start in range(0, count, step):
                    part = fragment.subset(row_group_ids=list(range(start, min(start + step, count))))
                    parts.append(Partition(label + f" from row group {start}" * (start > 0), part, whole.schema))
        except pa.ArrowException as error:
            raise InputError(f"{self.source.name} cannot be read as Parquet: {error}") from error
        return parts

    @cached_property
    def _checksum(self) -> str:
        sums = [checksum(path) for path in self.files]
        return sums[0] if len(sums) == 1 else hashlib.sha256("".join(sums).encode()).hexdigest()

    def describe_source(self) -> str:
        return f"from {self.source.name} ({len(self.files):,} files), SHA-256 {self._checksum}"
