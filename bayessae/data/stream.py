"""A table that may be larger than memory, read in batches. Its partitions can be read on other machines."""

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

from bayessae.data.column_names import spelling
from bayessae.data.files.batches import Batches, converted
from bayessae.data.files.delimited import Delimited
from bayessae.data.number_types import with_plain_numbers
from bayessae.data.reading import PARQUET, TEXT, TableLike, as_frame, checksum, options_explained
from bayessae.data.table import Table
from bayessae.errors import InputError

BATCH = 250_000  # rows


@dataclass(frozen=True)
class Partition:
    """``source`` is a frame, a text file, or the path of a Parquet file with its ``row_groups``.

    ``folders`` holds the columns that the names of folders give, such as area=007.
    """

    name: str
    source: pd.DataFrame | Delimited | Path
    row_groups: tuple[int, ...] = ()
    folders: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        from pyarrow import parquet

        if isinstance(self.source, pd.DataFrame):
            return list(self.source.columns)
        own = self.source.layout.names if isinstance(self.source, Delimited) else parquet.read_schema(self.source).names
        return [*own, *(name for name in self.folders if name not in own)]

    def batches(self, kinds: Mapping[str, str], size: int | None = None) -> Iterator[Table]:
        """Yield the columns that ``kinds`` names. It says how to read each from text: see `converted`."""
        if isinstance(self.source, pd.DataFrame):
            table = Table(self.source, self.name)
            yield Table(pd.DataFrame({name: table.column(name) for name in kinds}, copy=False), self.name)
            return
        header = Table(pd.DataFrame([self.names], columns=self.names), self.name)
        spelled = {name: header.column(name).iloc[0] for name in kinds}
        inside = {spelled[name]: kind for name, kind in kinds.items() if spelled[name] not in self.folders}
        fixed = {
            label: converted(pa.array([self.folders[label]]), kinds[name]).array
            for name, label in spelled.items()
            if label in self.folders
        }
        with options_explained("census"):
            for frame in self._frames(inside, size or BATCH):
                frame = frame.assign(**{k: v.take(np.zeros(len(frame), dtype=int)) for k, v in fixed.items()})
                yield Table(
                    pd.DataFrame({name: frame[label] for name, label in spelled.items()}, copy=False), self.name
                )

    def _frames(self, kinds: Mapping[str, str], size: int) -> Iterator[pd.DataFrame]:
        from pyarrow import parquet

        if isinstance(self.source, Delimited):
            yield from Batches(self.source, kinds).frames(size)
            return
        try:
            with parquet.ParquetFile(self.source, pre_buffer=False) as file:
                start = 0
                for batch in file.iter_batches(size, self.row_groups, list(kinds), use_threads=False):
                    rows = pd.RangeIndex(start, start := start + batch.num_rows)
                    frame = batch.to_pandas(ignore_metadata=True).set_axis(rows) if kinds else pd.DataFrame(index=rows)
                    yield with_plain_numbers(frame)
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{self.name} cannot be read: {error}. Is it damaged?") from error


class Stream:
    """A frame, a Parquet or text file, or a folder of such files. Other files are read whole."""

    source: pd.DataFrame | Path

    def __init__(self, source: "TableLike | Stream", name: str) -> None:
        source = source.source if isinstance(source, Stream) else source
        path = Path(source).resolve() if isinstance(source, str | PathLike) else None
        self.name, self.description = name, ""
        if path is None or not (path.is_dir() or (path.is_file() and path.suffix.lower() in (*TEXT, *PARQUET))):
            frame = self.source = as_frame(source, name)
            self.partitions = [Partition(name, frame.iloc[k : k + BATCH]) for k in range(0, len(frame), BATCH)]
            return
        self.source, files = path, _files(path)
        with options_explained(name):
            self.partitions = [part for file in files for part in _partitions(file, path, f"{name} file {file.name}")]
        sums = [checksum(file) for file in files]  # now, since the files may be gone by the time of a report
        whole = sums[0] if len(sums) == 1 else hashlib.sha256("".join(sums).encode()).hexdigest()
        self.description = f"from {path.name} ({len(files):,} files), SHA-256 {whole}"

    def head(self, names: list[str]) -> Table:
        """Return enough of those columns that it has to show how they are coded."""
        if isinstance(self.source, pd.DataFrame):
            return Table(self.source, self.name)
        kinds = {name: "key" for name in names if spelling(name, self.partitions[0].names, names) is not None}
        return Table(next(self.partitions[0].batches(kinds, 2000), Table(pd.DataFrame())).frame, self.name)


def _files(root: Path) -> list[Path]:
    if root.is_file():
        return [root]
    found = [p for p in root.rglob("*") if p.is_file() and not any(k[0] in "._" for k in p.relative_to(root).parts)]
    kinds = {path.suffix.lower() for path in found}
    if not found or not (kinds <= set(TEXT) - {".txt"} or kinds == {".txt"} or kinds <= set(PARQUET)):
        raise InputError(f"The folder {root.name!r} must hold Parquet files alone, or CSV files alone.")
    return sorted(found)


def _partitions(path: Path, root: Path, name: str) -> list[Partition]:
    from pyarrow import parquet

    pairs = (part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part)
    folders = {unquote(key): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for key, value in pairs}
    if path.suffix.lower() in TEXT:
        return [Partition(name, Delimited(path, name), folders=folders)]
    try:
        metadata = parquet.read_metadata(path)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path.name} cannot be read as Parquet: {error}") from error
    groups = range(metadata.num_row_groups if metadata.num_rows else 0)
    step = max(1, 4 * BATCH * len(groups) // max(metadata.num_rows, 1))
    return [
        Partition(name + f" from row group {start}" * (start > 0), path, tuple(groups[start : start + step]), folders)
        for start in groups[::step]
    ]
