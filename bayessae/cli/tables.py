"""The tables that an analysis file names: read once each, and joined by area."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae import datasets
from bayessae.cli.settings import checked
from bayessae.data import attributes
from bayessae.data.boundaries import Atlas
from bayessae.data.column_names import caseless
from bayessae.data.keys import by_area, encode, locate
from bayessae.data.labels import aligned
from bayessae.data.reading import LOOKS_LIKE_A_TOTAL, read_table
from bayessae.data.remarks import remarks_on
from bayessae.data.table import Key, Table, key_of, parts_of, plain_keys
from bayessae.errors import InputError, collected, listing, noted, warn
from bayessae.model import keywords_of
from bayessae.numerics.arrays import Array


class Tables:
    """The tables of one analysis. ``paths`` gathers the files that are read, which no output may replace."""

    def __init__(self, folder: Path, area: Key) -> None:
        self.folder = folder
        self.area = key_of(area)
        self.paths: set[Path] = set()
        self._read: dict[str, Table] = {}

    def path(self, name: Any) -> Path:
        path = self.folder / str(name)
        self.paths.add(path.resolve())
        return path

    def boundaries(self, entry: Any) -> Path | Atlas:
        """Find a file, or load a ``dataset`` of boundaries and keep the areas that the other keys select."""
        if not isinstance(entry, dict):
            if not (path := self.path(entry)).is_file():
                raise InputError(f"There is no file {str(path)!r}.")
            return path
        if not names_boundaries(entry):
            raise InputError(f'boundaries must be a path, or {{ dataset = "us_counties" }}, not {entry!r}.')
        return datasets.load(entry["dataset"]).where(**{k: v for k, v in entry.items() if k != "dataset"})

    def table(self, entry: Any, where: str) -> Table:
        """Read a path, or a table with ``path`` or ``dataset``, ``key``, ``omit`` and `read_table`'s options."""
        if isinstance(entry, str):
            entry = {"path": entry}
        entry = checked(entry, where, [*keywords_of(read_table), "dataset", "key", "omit"])
        label = json.dumps(entry, sort_keys=True, default=str)
        if label not in self._read:
            key = key_of(entry.pop("key", self.area), "key")
            omit = entry.pop("omit", [])
            table = self._load(entry, where, omits_rows=bool(omit))
            self._read[label] = _without(_rekeyed(table, key, self.area), self.area, omit)
        return self._read[label]

    def _load(self, entry: dict[str, Any], where: str, omits_rows: bool) -> Table:
        """Load a dataset, or read a file. One who ``omits_rows`` knows of its totals, and is not warned of them."""
        if ("path" in entry) == ("dataset" in entry) or ("dataset" in entry and len(entry) > 1):
            raise InputError(f"{where} needs either a path, with any options for reading it, or a dataset.")
        if "dataset" in entry:
            loaded = datasets.load(entry["dataset"])
            if isinstance(loaded, Atlas):
                raise InputError(f"{where} needs a table, and {entry['dataset']!r} holds boundaries.")
            return Table(loaded, entry["dataset"])
        path = self.path(entry.pop("path"))
        with collected() as warnings:
            table = Table(read_table(path, **entry), path.name)
        warn(*(text for text in warnings if not (omits_rows and LOOKS_LIKE_A_TOTAL in text)))
        return table

    def frame(self, entries: Any, where: str, first: Table | None = None) -> pd.DataFrame:
        """Read one table, or join a list of them onto the first."""
        tables = [self.table(entry, where) for entry in (entries if isinstance(entries, list) else [entries])]
        tables = tables if first is None else [first, *tables]
        if not tables:
            raise InputError(f"{where} names no table.")
        joined = tables[0]
        with noted() as notes:
            for table in tables[1:]:
                joined = _join(joined, table, self.area, keep_all=where == "data")
        frame = joined.frame.copy(deep=False)
        attributes.merge(frame, [frame])
        attributes.set_notes(frame, [*attributes.notes(frame), *notes])
        return frame

    def neighbours(self, entry: Any) -> Any:
        if isinstance(entry, str):
            return self.path(entry).resolve()  # It need not be a table.
        return self.boundaries(entry) if names_boundaries(entry) else self.frame(entry, "neighbours")

    @property
    def notes(self) -> list[str]:
        sources = [source for table in self._read.values() for source in attributes.sources(table.frame)]
        return [f"{source.file}: {note}" for source in sources for note in source.notes[:20]]


def names_boundaries(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("dataset") == "us_counties"


def _rekeyed(table: Table, key: str, area: str) -> Table:
    """Give a table's own ``key`` the names of the model's. Where they have other numbers of columns, it gets one."""
    if key == area:
        return table.named(parts_of(area))
    table = table.named(parts_of(key))
    paired = len(parts_of(key)) == len(parts_of(area))
    names = dict(zip(parts_of(area), parts_of(key), strict=True)) if paired else {area: key}
    columns = {new: table.column(old) for new, old in names.items()}
    frame = table.frame.drop(columns=[*names, *names.values()], errors="ignore").assign(**columns)
    renamed = {new: remarks_on(table.frame, old) for new, old in names.items()}
    attributes.set_column_remarks(frame, {**attributes.column_remarks(frame), **renamed})
    return Table(frame, table.name)


def _without(table: Table, area: str, omit: Any) -> Table:
    """Leave out the rows of the areas listed in ``omit``, and note that."""
    if not isinstance(omit, list):
        raise InputError(f'omit must be a list of area keys, such as ["DE", "DE1"], not {omit!r}.')
    if not omit:
        return table
    codes, keys = encode(table, area)
    given = pd.Index(list(dict.fromkeys(map(str, omit))))
    frame = table.frame[~np.isin(codes, locate(given, keys, "omit", table.name))]
    attributes.set_notes(frame, [f"the rows of {listing(given)} in {table.name} are omitted"])
    return Table(frame, table.name)


def _join(left: Table, right: Table, area: str, keep_all: bool) -> Table:
    """Give each row of ``left`` its area's row of ``right``. With ``keep_all``, the other areas become rows too."""
    origins = [left.frame, right.frame]
    left = aligned(left, right, parts_of(area))
    codes, keys = encode(left, area)
    right, order = by_area(right, area)
    rows = locate(keys, right.frame.index, left.name, right.name)[codes]
    key_columns = [area, *parts_of(area)]
    others = right.frame.drop(columns=key_columns, errors="ignore")
    frame = left.frame.drop(columns=key_columns, errors="ignore").reset_index(drop=True)
    frame, others = _told_apart(frame, others, rows)
    rows = np.concatenate([rows, order[~np.isin(order, rows)]]) if keep_all else rows
    parts = [_keys(left, right, area, rows), frame, others.take(rows).reset_index(drop=True)]
    joined = pd.concat(parts, axis=1)
    attributes.merge(joined, origins)
    return Table(joined, f"{left.name} joined to {right.name}")


def _told_apart(left: pd.DataFrame, right: pd.DataFrame, rows: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Keep one copy of a column that both tables have. ``rows`` are those of ``right`` that go with ``left``'s.

    Different columns of one name are numbered, so that neither can be used by mistake for the other.
    """
    namesakes = {caseless(name): name for name in left if name not in right}
    for name in list(right):
        ours = name if name in left else namesakes.get(caseless(name))
        if ours not in left:
            continue
        if _same(left[ours], right[name].take(rows)):
            left = left.drop(columns=ours)
        elif ours == name:
            left = left.rename(columns={name: f"{name} (1)"})
            right = right.rename(columns={name: f"{name} (2)"})
    return left, right


def _keys(left: Table, right: Table, area: str, rows: Array) -> pd.DataFrame:
    """Take the keys from ``right``, which has every area, but keep the first table's text where it can be."""
    if not set(parts_of(area)) <= set(right.frame):
        if len(rows) > len(left):
            raise InputError(
                f"{right.name} has more areas than {left.name}, so it needs the columns {listing(parts_of(area))}."
            )
        return left.frame[list(parts_of(area))].reset_index(drop=True)
    columns = {}
    for name in parts_of(area):
        labels = right.column(name).take(rows).reset_index(drop=True)
        ours = plain_keys(left.frame[name]) if name in left.frame else pd.RangeIndex(0)
        is_text = ours.dtype.kind not in "iu"
        if is_text and (len(rows) == len(left) or _are_digits_for(ours, labels)):
            padded = any(str(key)[0] == "0" for key in ours)
            width = min(len(str(key)) for key in ours) if padded else 0
            labels = pd.Series([*ours, *(str(key).zfill(width) for key in labels[len(ours) :])])
        columns[name] = labels
    return pd.DataFrame(columns)


def _are_digits_for(text: pd.Index, labels: pd.Series) -> bool:
    return labels.dtype.kind in "iu" and bool(text.astype(str).str.isdigit().all())


def _same(first: pd.Series, second: pd.Series) -> bool:
    return bool((first.to_numpy(object, na_value=None) == second.to_numpy(object, na_value=None)).all())
