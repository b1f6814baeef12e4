"""What travels with a frame in its ``attrs``. No other module reads or writes them.

===========  ===============================================================================
``source``   the `Source` of a frame that was read from one file
``sources``  those of a frame that was made from several
``paths``    the files behind it, which no output may replace
``notes``    how it was made, in words for the summary
``columns``  the remarks on each column: see `remarks.py`
``method``   how the scores of `validate` were made
``search``   how `select` searched
===========  ===============================================================================
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd


class Source(NamedTuple):
    """A file that was read. ``notes`` say all that was skipped or read as missing, and start with the ``layout``."""

    file: str
    sha256: str
    notes: Sequence[str]
    layout: Sequence[str]


class _Uncopied(dict[str, Any]):
    """Pandas copies a frame's ``attrs`` at every step, which would be slow for thousands of columns."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def _texts(frame: pd.DataFrame, key: str) -> list[str]:
    """Users and other libraries may keep anything under the same keys. What has not our form is passed over."""
    entries = frame.attrs.get(key)
    if not isinstance(entries, list | tuple):
        return []
    return [entry for entry in entries if isinstance(entry, str)]


def clear(frame: pd.DataFrame) -> None:
    frame.attrs = {}


def inherit(frame: pd.DataFrame, origin: pd.DataFrame) -> None:
    """Give a ``frame`` all that travels with its ``origin``."""
    frame.attrs = origin.attrs


def merge(frame: pd.DataFrame, origins: Sequence[pd.DataFrame]) -> None:
    """Give a ``frame`` the sources, notes and remarks of the frames that it was made of, in place of its own."""
    columns = {name: remarks for origin in origins for name, remarks in column_remarks(origin).items()}
    frame.attrs = {
        "sources": [_Uncopied(source._asdict()) for origin in origins for source in sources(origin)],
        "notes": [text for origin in origins for text in notes(origin)],
        "columns": _Uncopied(columns),
    }


def sources(frame: pd.DataFrame) -> list[Source]:
    """Return the files that a frame came from."""
    entries = frame.attrs.get("sources", [frame.attrs.get("source")])
    if not isinstance(entries, list):
        return []
    return [Source(**entry) for entry in entries if isinstance(entry, dict) and set(entry) == set(Source._fields)]


def set_source(frame: pd.DataFrame, source: Source) -> None:
    frame.attrs["source"] = _Uncopied(source._asdict())


def set_sources(frame: pd.DataFrame, files: Iterable[Source]) -> None:
    frame.attrs["sources"] = [_Uncopied(source._asdict()) for source in files]


def paths(frame: pd.DataFrame) -> list[Path]:
    return [Path(path) for path in _texts(frame, "paths")]


def set_path(frame: pd.DataFrame, path: Path) -> None:
    frame.attrs["paths"] = [str(path.resolve())]


def notes(frame: pd.DataFrame) -> list[str]:
    return _texts(frame, "notes")


def set_notes(frame: pd.DataFrame, texts: Iterable[str]) -> None:
    frame.attrs["notes"] = list(texts)


def column_remarks(frame: pd.DataFrame) -> Mapping[str, Any]:
    remarks = frame.attrs.get("columns")
    if isinstance(remarks, _Uncopied):
        return remarks
    if not isinstance(remarks, dict):
        return {}
    return {name: said for name, said in remarks.items() if isinstance(said, dict)}  # as after a Parquet file


def set_column_remarks(frame: pd.DataFrame, remarks: Mapping[str, Any]) -> None:
    frame.attrs["columns"] = _Uncopied(remarks)


def validation_method(table: pd.DataFrame) -> str:
    return table.attrs.get("method", "")


def set_validation_method(table: pd.DataFrame, words: str) -> None:
    table.attrs["method"] = words


def set_search(table: pd.DataFrame, search: str) -> None:
    table.attrs["search"] = search
