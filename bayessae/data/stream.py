"""A table that may be larger than memory. It is cut into partitions, and each of those is read in batches.

A partition of a file says only where its rows are, so it can be sent to another machine and read there.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.column_names import find_column
from bayessae.data.files.batches import Batches, read_as_kind
from bayessae.data.files.delimited import Delimited
from bayessae.data.files.header_names import HeaderNames
from bayessae.data.number_types import with_plain_numbers
from bayessae.data.reading import PARQUET, TEXT, TableLike, as_frame, checksum, options_explained
from bayessae.data.table import Table
from bayessae.errors import InputError

# These sizes are judgements.
BATCH = 250_000  # rows
_BATCHES_PER_PARTITION = 4  # of a Parquet file, as nearly as its row groups allow
_HEAD_ROWS = 2000

_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"  # a missing value, in the name of a folder


@dataclass(frozen=True)
class Partition:
    """Some rows of a table, which can be read without the others."""

    name: str  # for messages
    source: pd.DataFrame | Delimited | Path  # a frame, a whole text file, or the path of a Parquet file
    row_groups: tuple[int, ...] = ()  # of that Parquet file
    folders: Mapping[str, str] = field(default_factory=dict)  # columns that folders' names give, such as area=007

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns: the source's, and then those that only the folders give."""
        from pyarrow import parquet

        if isinstance(self.source, pd.DataFrame):
            return list(self.source.columns)
        if isinstance(self.source, Delimited):
            in_file = self.source.layout.names
        else:
            in_file = parquet.read_schema(self.source).names
        return [*in_file, *(name for name in self.folders if name not in in_file)]

    def batches(self, kinds: Mapping[str, str], size: int | None = None) -> Iterator[Table]:
        """Yield the columns that ``kinds`` names, about ``size`` rows at a time. A frame comes as one batch.

        ``kinds`` also says how to read each column from text: see `read_as_kind`. The columns get the caller's names,
        however the file spells them.
        """
        if isinstance(self.source, pd.DataFrame):
            table = Table(self.source, self.name)
            yield self._table({name: table.column(name) for name in kinds})
            return

        header = HeaderNames(self.names, self.name)
        spelled = {name: header.spelled(name) for name in kinds}
        kinds_in_file = {}
        folder_values = {}  # each an array of one value, which all the rows share
        for name, kind in kinds.items():
            column = spelled[name]
            if column in self.folders:
                folder_values[column] = read_as_kind(pa.array([self.folders[column]]), kind).array
            else:
                kinds_in_file[column] = kind

        with options_explained("census"):
            for frame in self._frames(kinds_in_file, size or BATCH):
                frame = frame.assign(
                    **{column: value.take(np.zeros(len(frame), dtype=int)) for column, value in folder_values.items()}
                )
                yield self._table({name: frame[column] for name, column in spelled.items()})

    def _table(self, columns: dict[str, pd.Series]) -> Table:
        return Table(pd.DataFrame(columns, copy=False), self.name)

    def _frames(self, kinds: Mapping[str, str], size: int) -> Iterator[pd.DataFrame]:
        """Yield batches of a file's own columns. A Parquet file has its types, so only the names in ``kinds`` count."""
        from pyarrow import parquet

        if isinstance(self.source, Delimited):
            yield from Batches(self.source, kinds).frames(size)
            return
        try:
            with parquet.ParquetFile(self.source, pre_buffer=False) as file:
                rows_before = 0
                for batch in file.iter_batches(size, self.row_groups, list(kinds), use_threads=False):
                    rows = pd.RangeIndex(rows_before, rows_before + batch.num_rows)
                    rows_before += batch.num_rows
                    frame = batch.to_pandas(ignore_metadata=True).set_axis(rows) if kinds else pd.DataFrame(index=rows)
                    yield with_plain_numbers(frame)
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.name} cannot be read: {error}. Is it damaged?") from error


class Stream:
    """A frame, a Parquet or text file, or a folder of such files, as ``partitions``. Other files are read whole.

    ``name`` is the argument's name, for messages. ``description`` identifies streamed files in a report, and is empty
    for a frame.
    """

    source: pd.DataFrame | Path
    partitions: list[Partition]

    def __init__(self, source: "TableLike | Stream", name: str) -> None:
        if isinstance(source, Stream):
            source = source.source
        self.name = name
        path = Path(source).resolve() if isinstance(source, str | PathLike) else None
        if path is None or not _can_be_streamed(path):
            frame = as_frame(source, name)
            self.source = frame
            self.partitions = [
                Partition(name=name, source=frame.iloc[start : start + BATCH]) for start in range(0, len(frame), BATCH)
            ]
            self.description = ""
            return

        self.source = path
        files = _data_files(path)
        self.partitions = []
        with options_explained(name):
            for file in files:
                self.partitions += _partitions(file, path, f"{name} file {file.name}")
        # The checksum is taken now, since the files may be gone by the time of a report.
        self.description = f"from {path.name} ({len(files):,} files), SHA-256 {_joint_checksum(files)}"

    def head(self, names: list[str]) -> Table:
        """Return enough rows to show how the columns ``names`` are coded.

        A frame comes whole. Of files, these are the first rows of those of the columns that exist, read as keys.
        """
        if isinstance(self.source, pd.DataFrame):
            return Table(self.source, self.name)
        first = self.partitions[0]
        kinds = {name: "key" for name in names if find_column(name, first.names, names) is not None}
        batch = next(first.batches(kinds, _HEAD_ROWS), Table(pd.DataFrame()))
        return Table(batch.frame, self.name)


def _can_be_streamed(path: Path) -> bool:
    return path.is_dir() or (path.is_file() and path.suffix.lower() in (*TEXT, *PARQUET))


def _joint_checksum(files: list[Path]) -> str:
    """Return the SHA-256 of one file. For several, return that of their checksums, joined in order."""
    checksums = [checksum(file) for file in files]
    if len(checksums) == 1:
        return checksums[0]
    return hashlib.sha256("".join(checksums).encode()).hexdigest()


def _data_files(root: Path) -> list[Path]:
    """List a file itself, or the files at any depth of a folder, which must all be of one family.

    A .txt file among CSV files is refused too, since it is more likely a read-me than a part of the table.
    """
    if root.is_file():
        return [root]
    files = [path for path in root.rglob("*") if path.is_file() and not _is_hidden(path.relative_to(root))]
    endings = {path.suffix.lower() for path in files}
    families = (set(TEXT) - {".txt"}, {".txt"}, set(PARQUET))
    if not files or not any(endings <= family for family in families):
        raise InputError(f"The folder {root.name!r} must hold Parquet files alone, or CSV files alone.")
    return sorted(files)


def _is_hidden(relative_path: Path) -> bool:
    """Say whether a file is a program's bookkeeping, such as _SUCCESS or .DS_Store, or lies in a folder of such."""
    return any(part.startswith((".", "_")) for part in relative_path.parts)


def _folder_columns(relative_path: Path) -> dict[str, str]:
    """Read the columns that a file's folders give: region=North/area=007/part.csv has two."""
    columns = {}
    for folder in relative_path.parts[:-1]:
        if "=" in folder:
            name, value = folder.split("=", 1)
            columns[unquote(name)] = unquote(value).replace(_HIVE_MISSING, "")
    return columns


def _partitions(path: Path, root: Path, name: str) -> list[Partition]:
    """Cut a Parquet file into runs of row groups. A text file is one partition: it can only be read in order."""
    from pyarrow import parquet

    folders = _folder_columns(path.relative_to(root))
    if path.suffix.lower() in TEXT:
        return [Partition(name=name, source=Delimited(path, name), folders=folders)]
    try:
        metadata = parquet.read_metadata(path)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} cannot be read as Parquet: {error}") from error
    if not metadata.num_rows:
        return []

    groups = range(metadata.num_row_groups)
    rows_per_partition = _BATCHES_PER_PARTITION * BATCH
    groups_per_partition = max(1, rows_per_partition * len(groups) // metadata.num_rows)
    return [
        Partition(
            name=f"{name} from row group {start}" if start > 0 else name,
            source=path,
            row_groups=tuple(groups[start : start + groups_per_partition]),
            folders=folders,
        )
        for start in groups[::groups_per_partition]
    ]
