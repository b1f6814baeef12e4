"""A workbook's sheet as rows of text, so that it is read as a text file would be."""

import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, time
from pathlib import Path
from typing import Any

from bayessae.data.files.extents import extents
from bayessae.errors import InputError, listing, naming, optional, suggestion

MOST_UNPACKED = 300_000_000  # bytes
MOST_CELLS = 10_000_000  # from A1 to the furthest value
_OPENPYXL_KINDS = (".xlsx", ".xlsm")  # Calamine reads the others.
_ESCAPED_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")  # how a workbook stores a character such as the carriage return
_INTEGER_LIMIT = 1e18  # Whole numbers below it are written out in digits.

type Cell = tuple[int, int, str]  # the row and the column, from 1, and the text


def workbook_rows(path: Path, sheet: str | None) -> tuple[list[list[str]], list[str]]:
    """Return the rows of a sheet, all of one length, and any warnings about them."""
    uses_openpyxl = path.suffix.lower() in _OPENPYXL_KINDS
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED:
                raise InputError(f"{path.name} unpacks to over {MOST_UNPACKED // 10**6} MB. Save the table as Parquet.")
            if not uses_openpyxl:
                for rows, columns in extents(archive):
                    _refuse_large(path, rows, columns)
    if uses_openpyxl:
        return _read_with_openpyxl(path, sheet)
    return _read_with_calamine(path, sheet), []


def _read_with_calamine(path: Path, sheet: str | None) -> list[list[str]]:
    """Return the rows of an .xls, .xlsb or .ods sheet."""
    book = optional("python_calamine", "formats").CalamineWorkbook.from_path(path)
    filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    chosen = _choose_sheet(path, book.sheet_names, filled, sheet)
    rows = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    cells = (
        (row_number, column_number, _as_text(value))
        for row_number, row in enumerate(rows, 1)
        for column_number, value in enumerate(row, 1)
        if value != ""
    )
    return _grid(path, cells)


def _read_with_openpyxl(path: Path, sheet: str | None) -> tuple[list[list[str]], list[str]]:
    """Return the rows of an .xlsx or .xlsm sheet, and any warning about its formulas. Hidden sheets must be named."""
    import openpyxl

    formula_values: dict[str, Any] = {}
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and other things that are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        filled = [
            name
            for name, worksheet in sheets.items()
            if worksheet.sheet_state == "visible" and any(_filled_cells(worksheet, {}))
        ]
        chosen = _choose_sheet(path, list(sheets), filled, sheet)
        rows = _grid(path, _filled_cells(sheets[chosen], formula_values))
    return rows, _formula_warnings(formula_values)


def _formula_warnings(formula_values: dict[str, Any]) -> list[str]:
    """Warn of formulas that were saved without being calculated. Their values are given by cell, such as "C2".

    Programs that write formulas store no value for them, or store 0. So several formulas that all give 0 are suspect.
    """
    all_zero = len(formula_values) > 1 and all(value == 0 for value in formula_values.values())
    uncalculated = [cell for cell, value in formula_values.items() if value is None or all_zero]
    if not uncalculated:
        return []
    return [
        f"the formulas in {naming('cell', uncalculated)} seem not to have been calculated, and are read as "
        f"{'0' if all_zero else 'missing'}. Open the workbook in a spreadsheet program, and save it again"
    ]


def _filled_cells(worksheet: Any, formula_values: dict[str, Any]) -> Iterator[Cell]:
    """Yield the cells that have a value, and put the stored value of each formula into ``formula_values``.

    This uses openpyxl's private parser, because its public rows list every empty cell too.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class FormulaRecorder(WorkSheetParser):
        """Records the formulas other than those of text, whose value may rightly be empty."""

        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None and element.get("t") != "str":
                formula_values[ReadOnlyCell(worksheet, **cell).coordinate] = cell["value"]
            return cell

    book = worksheet.parent
    with worksheet._get_source() as source:
        parser = FormulaRecorder(
            source,
            worksheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for _, row in parser.parse():
            for cell in row:
                if cell["value"] not in (None, ""):
                    number_format = ReadOnlyCell(worksheet, **cell).number_format
                    yield cell["row"], cell["column"], _as_text(cell["value"], number_format)


def _choose_sheet(path: Path, names: Sequence[str], filled: Sequence[str], sheet: str | None) -> str:
    """Return the ``sheet`` that the caller named, or else the only one that is ``filled``, or else the first."""
    if sheet is None and len(filled) > 1:
        raise InputError(f"{path.name} has several sheets: {listing(map(repr, filled))}. Name one with sheet=.")
    if sheet is not None and sheet not in names:
        raise InputError(
            f"{path.name} has no sheet {sheet!r}.{suggestion(sheet, names)} It has {listing(map(repr, names))}."
        )
    return sheet or (filled or names)[0]


def _refuse_large(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{path.name} has a sheet of over {MOST_CELLS:,} cells: its values reach row {rows:,} and column "
            f"{columns:,}. Delete any stray cell, or save the table as Parquet."
        )


def _grid(path: Path, cells: Iterable[Cell]) -> list[list[str]]:
    """Lay the cells out as rows of one length, with "" between them. The size is checked before the grid grows."""
    rows: list[list[str]] = []
    width = 1
    for row_number, column_number, text in cells:
        if row_number > len(rows) or column_number > width:
            width = max(width, column_number)
            _refuse_large(path, max(row_number, len(rows)), width)
            rows += [[] for _ in range(row_number - len(rows))]
        row = rows[row_number - 1]
        row += [""] * (column_number - len(row))
        row[column_number - 1] = text
    return [row + [""] * (width - len(row)) for row in rows]


def _as_text(value: Any, number_format: str | None = None) -> str:
    """Write a cell's value without losing a digit. A date at midnight loses its time.

    A format of zeros pads a whole number, as the sheet shows it: under "00000", 1001 is the code "01001".
    """
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value % 1 == 0 and abs(value) < _INTEGER_LIMIT:
            digits = len(number_format) if number_format and re.fullmatch("0+", number_format) else 1
            return f"{int(value):0{digits}d}"
        return repr(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return _ESCAPED_CONTROL.sub(lambda escape: chr(int(escape[1], 16)), str(value))
