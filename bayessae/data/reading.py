"""Turn whatever the caller passed as data into a pandas frame of our own."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayessae.data import attributes
from bayessae.data.files import agencies, statistical
from bayessae.data.files.archives import unpacked
from bayessae.data.files.cells import TextTable, join_blocks, typed_frame
from bayessae.data.files.delimited import Delimited
from bayessae.data.files.header_names import HeaderNames
from bayessae.data.files.layout import Block, FileLayout, distinct_names
from bayessae.data.files.missing import Codes, MissingCodes
from bayessae.data.files.workbook import workbook_rows
from bayessae.data.number_types import with_plain_numbers
from bayessae.data.remarks import Remarks, attach
from bayessae.data.totals import is_total
from bayessae.errors import InputError, choose, listing, note, warn

type TableLike = pd.DataFrame | str | PathLike[str] | Any  # Any: a Polars frame

TEXT = (".csv", ".tsv", ".tab", ".txt")
PARQUET = (".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_UNTYPED = (*TEXT, *_WORKBOOKS, ".json")  # whose cells are read as text, and then given types
_KINDS = (*TEXT, *_WORKBOOKS, *PARQUET, *statistical.READERS, ".json")

# Limits on a file that is read whole, by its ending. They are judgements of what an ordinary machine can hold.
_MOST_BYTES = dict.fromkeys((*TEXT, ".json"), 200_000_000) | dict.fromkeys(_WORKBOOKS, 50_000_000)
_MOST_TYPED_BYTES = 4_000_000_000  # Parquet, Stata, SPSS and SAS
_MOST_UNKNOWN_BYTES = 200_000_000  # that are unpacked of a file of another kind, which is then refused

_KEY_COLUMNS = 2  # the first columns, in which the name of a total is looked for
LOOKS_LIKE_A_TOTAL = "looks like a total"


@dataclass(frozen=True)
class _ReadOptions:
    """The options of `read_table`, as the caller gave them."""

    sheet: str | None
    header: int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    missing: Codes | Mapping[str, Codes]
    text: Sequence[str]


class _FileContents(NamedTuple):
    """A file's table, and how it was understood."""

    frame: pd.DataFrame
    notes: list[str]  # on the whole file
    remarks: dict[str, Remarks]  # on each column


class _OpenedTable(NamedTuple):
    """An untyped file whose header has been found."""

    layout: FileLayout
    blocks: Iterable[Block]  # of all its columns. Those of a text file are read only as they are taken.
    usual_decimal: str | None  # the decimal mark that the format suggests
    notes: list[str]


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
        for text in source.layout:
            note(f"in {source.file}, {text}")
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    return with_plain_numbers(frame)


@contextmanager
def options_explained(name: str) -> Iterator[None]:
    """Extend any message that suggests an option of `read_table`, to say where that option belongs.

    It is for a caller who gave a path as the argument ``name`` of a function that takes no such options.
    """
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
    options = _ReadOptions(
        sheet=sheet, header=header, encoding=encoding, delimiter=delimiter, decimal=decimal, missing=missing, text=text
    )
    with unpacked(path, _KINDS, _most_bytes) as inner:
        _check_file(inner, options)
        try:
            contents = _read_file(inner, options)
        except (InputError, MemoryError, PermissionError, Warning):
            raise
        except Exception as error:  # Each library has errors of its own for a damaged file.
            raise InputError(
                f"{path.name} cannot be read as a {inner.suffix} file: {error}. Is it damaged or misnamed?"
            ) from error

    column_notes = [remarks["note"] for remarks in contents.remarks.values() if "note" in remarks]
    source = attributes.Source(
        file=path.name, sha256=checksum(path), notes=[*contents.notes, *column_notes], layout=contents.notes
    )
    frame = contents.frame
    attributes.clear(frame)
    attributes.set_source(frame, source)
    attributes.set_path(frame, path)
    attach(frame, contents.remarks)
    return frame


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _most_bytes(suffix: str) -> int:
    if suffix not in _KINDS:
        return _MOST_UNKNOWN_BYTES
    return _MOST_BYTES.get(suffix, _MOST_TYPED_BYTES)


def _kind(path: Path) -> str:
    """Return the ending that says how the file is to be read."""
    suffix = path.suffix.lower()
    return ".tsv" if suffix == ".xls" and agencies.is_wonder_text(path) else suffix


def _check_file(path: Path, options: _ReadOptions) -> None:
    """Refuse a file of an unknown kind, one that is too large, and an option that its kind would ignore."""
    kind = _kind(path)
    if kind not in _KINDS:
        raise InputError(
            f"{path.name} is not one of the kinds {listing(_KINDS, 20)}. Read it yourself and pass the frame."
        )
    if path.stat().st_size > _most_bytes(kind):
        raise InputError(f"{path.name} is over {_most_bytes(kind) / 1e6:,.0f} MB. Use Parquet, or pass a frame.")
    for option, value, kinds in (
        ("sheet", options.sheet, _WORKBOOKS),
        ("header", options.header, _UNTYPED),
        ("encoding", options.encoding, (*TEXT, *statistical.TAKE_ENCODING)),
        ("delimiter", options.delimiter, TEXT),
        ("decimal", options.decimal, _UNTYPED),
        ("text", options.text or None, _UNTYPED),
    ):
        if value is not None and kind not in kinds:
            raise InputError(f"The option {option!r} does not apply to a {kind} file.")


def _read_file(path: Path, options: _ReadOptions) -> _FileContents:
    """Read a file of any kind, and empty the cells that hold codes for no value."""
    suffix = path.suffix.lower()
    metadata = None
    if suffix in _UNTYPED:
        contents = _read_untyped(path, options)
    elif suffix in PARQUET:
        contents = _FileContents(frame=statistical.read_parquet(path), notes=[], remarks={})
    else:
        file = statistical.read_statistical(path, options.encoding)
        contents = _FileContents(frame=file.frame, notes=file.notes, remarks={})
        metadata = file.metadata

    frame = contents.frame
    attributes.clear(frame)  # A Parquet file may bring some of its own.
    single_precision = [] if metadata is None else statistical.in_single_precision(metadata)
    MissingCodes(options.missing, frame.columns, path.name).clear(frame, contents.remarks, single_precision)
    agencies.clear_census_codes(frame, contents.remarks)
    if metadata is not None:
        statistical.apply_labels(frame, metadata, contents.remarks)
    return contents


def _read_untyped(path: Path, options: _ReadOptions) -> _FileContents:
    """Read a text file, a sheet or the Census API's rows: gather the cells, undo agencies' layouts, and find types."""
    opened = _open_table(path, options)
    table = _gather_cells(opened, options, path.name)
    notes = list(opened.notes)
    usual_decimal = opened.usual_decimal

    split_columns = agencies.split_dimensions(table.columns)
    if split_columns is not None:
        table = table._replace(columns=split_columns)
        usual_decimal = "."  # Eurostat's
        notes.append("the first column parted at its commas")
    table, notes_on_totals = agencies.without_wonder_totals(table)

    header = HeaderNames(table.columns, path.name)
    asked_as_text = [options.text] if isinstance(options.text, str | int) else options.text
    text_columns = [header.spelled(str(name)) for name in asked_as_text]
    decimal = choose("decimal", options.decimal, (".", ",", None))
    frame, remarks = typed_frame(table, path.name, decimal, usual_decimal, text_columns)
    _warn_of_totals(table, path.name)
    return _FileContents(frame=frame, notes=notes + opened.layout.notes + notes_on_totals, remarks=remarks)


def _open_table(path: Path, options: _ReadOptions) -> _OpenedTable:
    """Find an untyped file's header. A text file then comes in many blocks, and any other as one."""
    if _kind(path) in TEXT:
        file = Delimited(path, path.name, options.header, options.encoding, options.delimiter)
        blocks = file.blocks(set(file.layout.names))
        return _OpenedTable(layout=file.layout, blocks=blocks, usual_decimal=file.usual_decimal, notes=file.notes)

    if path.suffix.lower() in _WORKBOOKS:
        rows, messages = workbook_rows(path, options.sheet)
    else:
        rows = agencies.api_rows(path)
        messages = []
    layout = FileLayout(rows, path.name, options.header)
    block = layout.block(rows, rows_before=0, is_last=True, wanted=layout.names)
    for message in messages:
        warn(f"{path.name}: {message}.")
    return _OpenedTable(layout=layout, blocks=[block], usual_decimal=".", notes=messages)


def _gather_cells(opened: _OpenedTable, options: _ReadOptions, file_name: str) -> TextTable:
    """Read all the blocks, and drop the columns that have neither a name nor a value."""
    missing = MissingCodes(options.missing, opened.layout.names, file_name)
    table = join_blocks(opened.blocks, missing.of_column)
    if not len(table.lines):
        raise InputError(f"{file_name} has no rows under a header.")
    columns = {
        name: column
        for name, column in table.columns.items()
        if name not in opened.layout.unnamed or column.distinct.ne("").any()
    }
    return table._replace(columns=columns)


def _warn_of_totals(table: TextTable, file_name: str) -> None:
    """Warn if the first row or the last has a name such as "Total", which a model would take for an area's.

    The name must occur only once in its column. One that repeats is a category, such as both sexes together.
    """
    for row in (0, -1):
        for column in list(table.columns.values())[:_KEY_COLUMNS]:
            code = column.codes[row]
            if is_total(column.distinct[code]) and (column.codes == code).sum() == 1:
                warn(f"Row {table.lines[row]} of {file_name} {LOOKS_LIKE_A_TOTAL}. If it is no area, delete it.")
