"""The tables that an analysis file names: read once each, and joined by area."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae import datasets
from bayessae.cli.settings import checked, parameters
from bayessae.data.keys import by_area, encode, locate
from bayessae.data.reading import read_table
from bayessae.data.table import Table
from bayessae.errors import InputError, listing


class Tables:
    def __init__(self, folder: Path, area: str) -> None:
        self.folder, self.area = folder, area
        self.paths: set[Path] = set()
        self._read: dict[str, Table] = {}

    def path(self, name: Any) -> Path:
        path = self.folder / str(name)
        self.paths.add(path.resolve())
        return path

    def one(self, entry: Any, where: str) -> Table:
        """Read a path, or a table of keys: ``path`` or ``dataset``, ``key`` and the options of `read_table`."""
        entry = checked(
            {"path": entry} if isinstance(entry, str) else entry, where, [*parameters(read_table), "dataset", "key"]
        )
        label = json.dumps(entry, sort_keys=True, default=str)
        if label not in self._read:
            key = entry.pop("key", None)
            if ("path" in entry) == ("dataset" in entry) or ("dataset" in entry and len(entry) > 1):
                raise InputError(f"{where} needs either a path, with any options for reading it, or a dataset.")
            if "dataset" in entry:
                table = Table(datasets.load(entry["dataset"]), entry["dataset"])
            else:
                path = self.path(entry.pop("path"))
                table = Table(read_table(path, **entry), path.name)
            if key is not None and key != self.area:
                frame = table.named([key]).frame.drop(columns=self.area, errors="ignore")
                table = Table(frame.assign(**{self.area: table.column(key)}).drop(columns=key), table.name)
            self._read[label] = table.named([self.area])
        return self._read[label]

    def frame(self, entries: Any, where: str, first: Table | None = None) -> pd.DataFrame:
        """Read one table, or join a list of them onto the first."""
        tables = [self.one(entry, where) for entry in (entries if isinstance(entries, list) else [entries])]
        tables = tables if first is None else [first, *tables]
        if not tables:
            raise InputError(f"{where} names no table.")
        joined = tables[0]
        for table in tables[1:]:
            joined = _join(joined, table, self.area, keep_all=where == "data")
        frame = joined.frame.copy(deep=False)
        frame.attrs = {"sources": [table.frame.attrs["source"] for table in tables if table.frame.attrs.get("source")]}
        return frame

    @property
    def notes(self) -> list[str]:
        sources = (table.frame.attrs.get("source") for table in self._read.values())
        return [f"{source['file']}: {note}" for source in sources if source for note in source["notes"]]


def _join(left: Table, right: Table, area: str, keep_all: bool) -> Table:
    """Give each row of ``left`` its area's row of ``right``. With ``keep_all``, the other areas become rows too."""
    (codes, keys), (right, order) = encode(left, area), by_area(right, area)
    rows, others = locate(keys, right.frame.index, left.name, right.name)[codes], right.frame.drop(columns=area)
    spelled = {str(name).casefold(): name for name in left.frame}
    shared = {name: spelled[str(name).casefold()] for name in others if str(name).casefold() in spelled}
    differ = [name for name, ours in shared.items() if not _same(left.frame[ours], others[name].take(rows))]
    if differ:
        raise InputError(
            f"{left.name} and {right.name} both have {listing(map(repr, differ))}, with other values. Rename one."
        )
    frame = left.frame.drop(columns=[area, *shared.values()]).reset_index(drop=True)
    rows = np.concatenate([rows, order[~np.isin(order, rows)]]) if keep_all else rows
    labels = right.frame.index.take(rows).to_numpy()
    if keys.dtype.kind not in "iu" and labels.dtype.kind in "iu":  # Keep the spelling that has its leading zeros.
        width = keys.str.len().min() if keys.str.startswith("0").any() else 0
        labels = np.array([*keys[codes], *(str(key).zfill(width) for key in labels[len(codes) :])], dtype=object)
    parts = [pd.DataFrame({area: labels}), frame, others.take(rows).reset_index(drop=True)]
    return Table(pd.concat(parts, axis=1), f"{left.name} joined to {right.name}")


def _same(one: pd.Series, other: pd.Series) -> bool:
    return bool((one.to_numpy(object, na_value=None) == other.to_numpy(object, na_value=None)).all())
