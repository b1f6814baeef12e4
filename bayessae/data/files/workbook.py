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
_CONTROL = re.compile(r"_x(00[01][0-9A-F])_")  # how a workbook stores a character such as the carriage return

type Cell = tuple[int, int, str]  # the row and the column, from 1, and the text


def workbook_rows(path: Path, sheet: str | None) -> tuple[list[list[str]], list[str]]:
    """Return the rows, and doubts about them."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED:
                raise InputError(f"{path.name} unpacks to over {MOST_UNPACKED // 10**6} MB. Save the table as Parquet.")
            if path.suffix.lower() not in (".xlsx", ".xlsm"):
                for rows, columns in extents(archive):
                    _refuse_large(path, rows, columns)
    return _excel(path, sheet) if path.suffix.lower() in (".xlsx", ".xlsm") else (_other(path, sheet), [])


def _other(path: Path, sheet: str | None) -> list[list[str]]:
    book = optional("python_calamine", "formats").CalamineWorkbook.from_path(path)
    used = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    rows = book.get_sheet_by_name(_chosen(path, book.sheet_names, used, sheet)).to_python(skip_empty_area=False)
    return _grid(path, ((i, j, _text(v)) for i, row in enumerate(rows, 1) for j, v in enumerate(row, 1) if v != ""))


def _excel(path: Path, sheet: str | None) -> tuple[list[list[str]], list[str]]:
    import openpyxl

    formulas: dict[str, Any] = {}
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and other things that are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        used = [name for name, page in pages.items() if page.sheet_state == "visible" and any(_cells(page, {}))]
        rows = _grid(path, _cells(pages[_chosen(path, list(pages), used, sheet)], formulas))
    zeros = len(formulas) > 1 and all(value == 0 for value in formulas.values())  # what some programs store instead
    lacking = [place for place, value in formulas.items() if value is None or zeros]
    doubt = (
        f"the formulas in {naming('cell', lacking)} seem not to have been calculated, and are read as "
        f"{'0' if zeros else 'missing'}. Open the workbook in a spreadsheet program, and save it again"
    )
    return rows, [doubt] * bool(lacking)


def _cells(page: Any, formulas: dict[str, Any]) -> Iterator[Cell]:
    """Yield the cells that have a value, and note that of each formula. openpyxl's own rows list the empty ones too."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            if element.find(FORMULA_TAG) is not None and element.get("t") != "str":
                formulas[ReadOnlyCell(page, **cell).coordinate] = cell["value"]
            return cell

    book = page.parent
    with page._get_source() as source:
        parser = Parser(source, page._shared_strings, True, book.epoch, book._date_formats, book._timedelta_formats)
        for _, row in parser.parse():
            for cell in row:
                if cell["value"] not in (None, ""):
                    yield cell["row"], cell["column"], _text(cell["value"], ReadOnlyCell(page, **cell).number_format)


def _chosen(path: Path, names: Sequence[str], used: Sequence[str], sheet: str | None) -> str:
    if sheet is None and len(used) > 1:
        raise InputError(f"{path.name} has several sheets: {listing(map(repr, used))}. Name one with sheet=.")
    if sheet is not None and sheet not in names:
        raise InputError(
            f"{path.name} has no sheet {sheet!r}.{suggestion(sheet, names)} It has {listing(map(repr, names))}."
        )
    return sheet or (used or names)[0]


def _refuse_large(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{path.name} has a sheet of over {MOST_CELLS:,} cells: its values reach row {rows:,} and column "
            f"{columns:,}. Delete any stray cell, or save the table as Parquet."
        )


def _grid(path: Path, cells: Iterable[Cell]) -> list[list[str]]:
    rows: list[list[str]] = []
    width = 1
    for i, j, text in cells:
        if i > len(rows) or j > width:
            width = max(width, j)
            _refuse_large(path, max(i, len(rows)), width)
            rows += [[] for _ in range(i - len(rows))]
        rows[i - 1] += [""] * (j - len(rows[i - 1]))
        rows[i - 1][j - 1] = text
    return [row + [""] * (width - len(row)) for row in rows]


def _text(value: Any, number_format: str | None = None) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value % 1 == 0 and abs(value) < 1e18:
            return f"{int(value):0{len(number_format or '') if re.fullmatch('0+', number_format or '') else 1}d}"
        return repr(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return _CONTROL.sub(lambda code: chr(int(code[1], 16)), str(value))
