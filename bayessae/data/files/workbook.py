"""A workbook's sheet as rows of text, so that it is read as a text file would be."""

import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import datetime, time
from pathlib import Path
from typing import Any

from bayessae.errors import InputError, listing, optional, suggestion

MOST_UNPACKED = 300_000_000  # bytes
MOST_CELLS = 10_000_000


def workbook_rows(path: Path, sheet: str | None) -> list[list[str]]:
    if path.suffix.lower() not in (".xlsx", ".xlsm"):
        book = optional("python_calamine", "formats").CalamineWorkbook.from_path(path)
        used = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
        cells = book.get_sheet_by_name(_chosen(path, book.sheet_names, used, sheet)).to_python(skip_empty_area=False)
        return _padded(path, ([_text(value) for value in row] for row in cells))

    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED:
            raise InputError(f"{path.name} unpacks to over {MOST_UNPACKED // 10**6} MB. Save the table as Parquet.")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and other things that are not read
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        used = [
            k
            for k, page in pages.items()
            if page.sheet_state == "visible" and any(map(any, page.iter_rows(values_only=True)))
        ]
        rows = pages[_chosen(path, list(pages), used, sheet)].iter_rows()
        return _padded(path, ([_text(cell.value, cell.number_format) for cell in row] for row in rows))


def _chosen(path: Path, names: Sequence[str], used: Sequence[str], sheet: str | None) -> str:
    if sheet is None and len(used) > 1:
        raise InputError(f"{path.name} has several sheets: {listing(map(repr, used))}. Name one with sheet=.")
    if sheet is not None and sheet not in names:
        raise InputError(
            f"{path.name} has no sheet {sheet!r}.{suggestion(sheet, names)} It has {listing(map(repr, names))}."
        )
    return sheet or (used or names)[0]


def _padded(path: Path, source: Iterable[list[str]]) -> list[list[str]]:
    rows, width = [], 1
    for row in source:
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        width = max(width, len(row))
        if len(rows) * width > MOST_CELLS:
            raise InputError(f"{path.name} has over {MOST_CELLS:,} cells. Save the table as Parquet.")
    return [row + [""] * (width - len(row)) for row in rows]


def _text(value: Any, number_format: str | None = None) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value % 1 == 0 and abs(value) < 1e18:
            return f"{int(value):0{len(number_format or '') if re.fullmatch('0+', number_format or '') else 1}d}"
        return repr(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else str(value)
