"""Turn whatever the caller passed as data into a pandas frame of our own."""

import csv
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.errors import InputError, listing

type TableLike = pd.DataFrame | str | PathLike[str] | Any  # Any: a Polars frame


def as_frame(data: TableLike, name: str = "data") -> pd.DataFrame:
    """Accept a pandas frame, a Polars frame or a path. ``name`` is the argument's name, for messages."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, str | PathLike):
        frame = _read(Path(data))
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect().to_pandas()
    else:
        raise InputError(f"{name} must be a pandas frame, a Polars frame or a path, not a {type(data).__name__}.")
    _refuse_repeats(frame.columns, name)
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    return frame


def _refuse_repeats(columns: pd.Index, name: str) -> None:
    if columns.has_duplicates:
        repeated = listing(map(repr, columns[columns.duplicated()].unique()))
        raise InputError(f"{name} has more than one column named {repeated}. Rename or drop the extra ones.")


def _read(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    readers = {".csv": _read_csv, ".parquet": pd.read_parquet}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path.name} is not a .csv or .parquet file. Read it with pandas and pass the frame.")
    try:
        return readers[path.suffix.lower()](path)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path.name} cannot be read: {error}. Read it with pandas and pass the frame.") from error


def _read_csv(path: Path) -> pd.DataFrame:
    """Read comma-separated UTF-8. Codes with leading zeros stay text, and so does a place called "NA"."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.reader(file)
        header = next(rows, [])
        _refuse_repeats(pd.Index([name for name in header if name]), path.name)
        if len(header) < 2 or len(next(rows, [])) > len(header):
            raise ValueError("it is not comma-separated with one name per column in its first line")
    frame = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
    for name, text in frame.items():
        cells = text.mask(text == "NA")
        numbers = pd.to_numeric(cells, errors="coerce")
        if numbers.count() == cells.count() and not text.str.match(r"\s*0\d").any():
            frame[name] = numbers
    return frame
