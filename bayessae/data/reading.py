"""Turn whatever the caller passed as data into a pandas frame of our own."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.data import attributes
from bayessae.data.files import agencies, statistical
from bayessae.data.files.archives import unpacked
from bayessae.data.files.cells import joined, typed
from bayessae.data.files.delimited import Delimited
from bayessae.data.files.layout import Block, FileLayout, distinct_names
from bayessae.data.files.missing import Codes, Missing
from bayessae.data.files.workbook import workbook_rows
from bayessae.data.number_types import with_plain_numbers
from bayessae.data.remarks import Remarks, attach
from bayessae.data.table import Table
from bayessae.data.totals import is_total
from bayessae.errors import InputError, choose, listing, note, warn

type TableLike = pd.DataFrame | str | PathLike[str] | Any  # Any: a Polars frame

TEXT, _WORKBOOKS = (".csv", ".tsv", ".tab", ".txt"), (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
PARQUET = (".parquet", ".pq")
_KINDS = (*TEXT, *_WORKBOOKS, *PARQUET, *statistical.READERS, ".json")
_MOST_BYTES = dict.fromkeys((*TEXT, ".json"), 200_000_000) | dict.fromkeys(_WORKBOOKS, 50_000_000)
LOOKS_LIKE_A_TOTAL = "looks like a total"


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
        frame.columns = distinct_names(frame.columns)
    note(*attributes.notes(frame))
    for source in attributes.sources(frame):
        note(*(f"in {source.file}, {text}" for text in source.layout))
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    return with_plain_numbers(frame)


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
    missing: Codes | Mapping[str, Codes] = (),
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS or SAS file. Options are needed only where a file is ambiguous.

    It may be compressed. Codes with leading zeros stay text. ``attrs["source"]`` of the result has the file's name, its
    SHA-256, and notes on how it was understood.

    Parameters
    ----------
    sheet
        The sheet's name, in a workbook that has several.
    header
        The number of the row that names the columns, counting from 1.
    encoding, delimiter, decimal
        Such as "cp1250", ";" and ",".
    missing
        More texts or numbers that mean a missing value, as in ``[-999]``, or by column: ``{"days": [98, 99]}``.
    text
        Columns to keep as text.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    given = {"sheet": sheet, "header": header, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    with unpacked(path, _KINDS, _most_bytes) as inner:
        _refuse(inner, given | {"text": text or None})
        try:
            frame, layout, remarks = _read(inner, given, missing, text)
        except (InputError, MemoryError, PermissionError, Warning):
            raise
        except Exception as error:  # Each library has errors of its own for a damaged file.
            raise InputError(
                f"{path.name} cannot be read as a {inner.suffix} file: {error}. Is it damaged or misnamed?"
            ) from error
    notes = [*layout, *(own["note"] for own in remarks.values() if "note" in own)]
    attributes.clear(frame)
    attributes.set_source(frame, attributes.Source(file=path.name, sha256=checksum(path), notes=notes, layout=layout))
    attributes.set_path(frame, path)
    attach(frame, remarks)
    return frame


def _most_bytes(suffix: str) -> int:
    return _MOST_BYTES.get(suffix, 4_000_000_000) if suffix in _KINDS else 200_000_000


def _kind(path: Path) -> str:
    """Return the ending that says how the file is to be read."""
    suffix = path.suffix.lower()
    return ".tsv" if suffix == ".xls" and agencies.is_wonder_text(path) else suffix


def _refuse(path: Path, options: Mapping[str, Any]) -> None:
    suffix = _kind(path)
    if suffix not in _KINDS:
        raise InputError(
            f"{path.name} is not one of the kinds {listing(_KINDS, 20)}. Read it yourself and pass the frame."
        )
    if path.stat().st_size > _most_bytes(suffix):
        raise InputError(f"{path.name} is over {_most_bytes(suffix) / 1e6:,.0f} MB. Use Parquet, or pass a frame.")
    applies = {
        "sheet": suffix in _WORKBOOKS,
        "encoding": suffix not in (*_WORKBOOKS, *PARQUET, ".json"),
        "delimiter": suffix in TEXT,
    }
    for option, value in options.items():
        if value is not None and not applies.get(option, suffix in _MOST_BYTES):
            raise InputError(f"The option {option!r} does not apply to a {suffix} file.")


def _read(
    path: Path, options: Mapping[str, Any], missing: Codes | Mapping[str, Codes], text: Sequence[str]
) -> tuple[pd.DataFrame, list[str], dict[str, Remarks]]:
    """Return the table, notes on the whole file, and remarks on its columns."""
    suffix, metadata = path.suffix.lower(), None
    if suffix in _MOST_BYTES:
        frame, notes, remarks = _read_cells(path, missing=missing, text=text, **options)
    elif suffix in PARQUET:
        frame, notes, remarks = statistical.read_parquet(path), [], {}
    else:
        (frame, metadata, notes), remarks = statistical.read_statistical(path, options["encoding"]), {}
    attributes.clear(frame)
    singles = [] if metadata is None else statistical.in_single_precision(metadata)
    Missing(missing, frame.columns, path.name).clear(frame, remarks, singles)
    agencies.clear_census_codes(frame, remarks)
    if metadata is not None:
        statistical.apply_labels(frame, metadata, remarks)
    return frame, notes, remarks


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_cells(
    path: Path,
    sheet: str | None,
    header: int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    missing: Codes | Mapping[str, Codes],
    text: Sequence[str],
) -> tuple[pd.DataFrame, list[str], dict[str, Remarks]]:
    if _kind(path) not in TEXT:
        rows, notes = workbook_rows(path, sheet) if path.suffix.lower() in _WORKBOOKS else (agencies.api_rows(path), [])
        layout, usual = FileLayout(rows, path.name, header), "."
        blocks: Iterable[Block] = [layout.block(rows, 0, True, layout.names)]
        warn(*(f"{path.name}: {note}." for note in notes))
    else:
        file = Delimited(path, path.name, header, encoding, delimiter)
        layout, usual, notes = file.layout, file.usual_decimal or "", file.notes
        blocks = file.blocks(set(layout.names))
    columns, lines = joined(blocks, Missing(missing, layout.names, path.name).words)
    columns = {k: column for k, column in columns.items() if k not in layout.unnamed or column.distinct.ne("").any()}
    if not len(lines):
        raise InputError(f"{path.name} has no rows under a header.")
    if (parted := agencies.split_dimensions(columns)) is not None:
        columns, usual, notes = parted, ".", [*notes, "the first column parted at its commas"]
    columns, lines, skipped = agencies.without_wonder_totals(columns, lines)
    names = Table(pd.DataFrame([list(columns)], columns=list(columns)), path.name)
    text = [names.column(str(name)).iloc[0] for name in ([text] if isinstance(text, str | int) else text)]
    frame, remarks = typed(columns, lines, path.name, choose("decimal", decimal, (".", ",", None)), usual, text)
    for place in (0, -1):
        for column in list(columns.values())[:2]:
            code = column.codes[place]
            if is_total(column.distinct[code]) and (column.codes == code).sum() == 1:
                warn(f"Row {lines[place]} of {path.name} {LOOKS_LIKE_A_TOTAL}. If it is no area, delete it.")
    return frame, notes + layout.notes + skipped, remarks
