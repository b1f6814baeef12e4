"""Turn whatever the caller passed as data into a pandas frame of our own."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.data.files import statistical
from bayessae.data.files.cells import joined, typed
from bayessae.data.files.delimited import Delimited
from bayessae.data.files.layout import Block, Layout
from bayessae.data.files.workbook import workbook_rows
from bayessae.data.table import Table
from bayessae.errors import InputError, choose, listing, warn

type TableLike = pd.DataFrame | str | PathLike[str] | Any  # Any: a Polars frame

TEXT, _WORKBOOKS = (".csv", ".tsv", ".tab", ".txt"), (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
PARQUET = (".parquet", ".pq")
_MOST_BYTES = dict.fromkeys(TEXT, 200_000_000) | dict.fromkeys(_WORKBOOKS, 50_000_000)
_TOTAL = re.compile(r"(grand )?totals?|all|sum|insgesamt|gesamt|summe|totale|totaal", re.IGNORECASE)


def as_frame(data: TableLike, name: str = "data") -> pd.DataFrame:
    """Accept a pandas frame, a Polars frame or a path. ``name`` is the argument's name, for messages."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif isinstance(data, str | PathLike):
        with options_explained(name):
            frame = read_table(data)
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect().to_pandas()
    else:
        raise InputError(f"{name} must be a pandas frame, a Polars frame or a path, not a {type(data).__name__}.")
    if frame.columns.has_duplicates:
        repeated = listing(map(repr, frame.columns[frame.columns.duplicated()].unique()))
        raise InputError(f"{name} has more than one column named {repeated}. Rename or drop the extra ones.")
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    return frame


@contextmanager
def options_explained(name: str) -> Iterator[None]:
    """Say where the reading options belong, to one who gave a path to a function that does not take them."""
    try:
        yield
    except InputError as error:
        if not re.search(r"\b(sheet|header|encoding|delimiter|decimal|missing)=", str(error)):
            raise
        raise InputError(f"{error} That is an option of sae.read_table: pass what it returns as {name}.") from None


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file. Options are needed only where a file is ambiguous.

    Codes with leading zeros stay text. ``attrs["source"]`` of the result has the file's name, its SHA-256, and notes
    on what was skipped or read as missing.

    Parameters
    ----------
    sheet
        The sheet's name, in a workbook that has several.
    header
        The number of the row that names the columns, counting from 1.
    encoding, delimiter, decimal
        Such as "cp1250", ";" and ",".
    missing
        More cells that mean a missing value, such as "-999".
    text
        Columns to keep as text.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    suffix, kinds = path.suffix.lower(), (*TEXT, *_WORKBOOKS, *PARQUET, *statistical.READERS)
    if suffix not in kinds:
        raise InputError(
            f"{path.name} is not one of the kinds {listing(kinds, 20)}. Read it yourself and pass the frame."
        )
    if path.stat().st_size > _MOST_BYTES.get(suffix, 4_000_000_000):
        raise InputError(
            f"{path.name} is over {_MOST_BYTES.get(suffix, 4e9) / 1e6:,.0f} MB. Use Parquet, or pass a frame."
        )
    cells = suffix in _MOST_BYTES
    applies = {
        "sheet": suffix in _WORKBOOKS,
        "encoding": suffix not in (*_WORKBOOKS, *PARQUET),
        "delimiter": suffix in TEXT,
    }
    given = {"sheet": sheet, "header": header, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    for option, value in (given | {"missing": missing or None, "text": text or None}).items():
        if value is not None and not applies.get(option, cells):
            raise InputError(f"The option {option!r} does not apply to a {suffix} file.")
    notes: list[str] = []
    try:
        if cells:
            frame, notes = _read_cells(path, sheet, header, encoding, delimiter, decimal, _words(missing), _words(text))
        else:
            frame = (
                statistical.read_parquet(path) if suffix in PARQUET else statistical.read_statistical(path, encoding)
            )
    except (InputError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"{path.name} cannot be read as a {suffix} file: {error}. Is it damaged or misnamed?"
        ) from error
    frame.attrs = {"source": {"file": path.name, "sha256": checksum(path), "notes": notes}}
    frame.attrs["paths"] = [str(path.resolve())]
    return frame


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _words(values: Any) -> list[str]:
    return [str(value) for value in ([values] if isinstance(values, str | int | float) else values)]


def _read_cells(
    path: Path,
    sheet: str | None,
    header: int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    missing: list[str],
    text: list[str],
) -> tuple[pd.DataFrame, list[str]]:
    if path.suffix.lower() in _WORKBOOKS:
        rows, notes = workbook_rows(path, sheet)
        layout, usual = Layout(rows, path.name, header), "."
        blocks: Iterable[Block] = [layout.block(rows, 0, True, layout.names)]
        warn(*(f"{path.name}: {note}." for note in notes))
    else:
        file = Delimited(path, path.name, header, encoding, delimiter)
        layout, usual, notes = file.layout, file.usual_decimal or "", file.notes
        blocks = file.blocks(set(layout.names))
    columns, lines = joined(blocks, missing)
    columns = {k: column for k, column in columns.items() if k not in layout.unnamed or column.distinct.ne("").any()}
    if not len(lines):
        raise InputError(f"{path.name} has no rows under a header.")
    names = Table(pd.DataFrame(columns=list(columns)), path.name)
    text = [label for name in text for label in columns if label.casefold() == str(names.column(name).name).casefold()]
    frame, marks = typed(columns, lines, path.name, choose("decimal", decimal, (".", ",", None)), usual, text)
    for place in (0, -1):
        for column in list(columns.values())[:2]:
            code = column.codes[place]
            if _TOTAL.fullmatch(column.distinct[code]) and (column.codes == code).sum() == 1:
                warn(f"Row {lines[place]} of {path.name} looks like a total. If it is no area, delete it.")
    return frame, notes + layout.notes + marks
