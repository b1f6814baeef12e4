"""Excel and CSV output, in which no name can turn into a number, a date or a formula."""

import csv
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessae.interrupts import signals_deferred
from bayessae.report.contents import Contents
from bayessae.report.validation import verdict

_FORMULA_SIGNS = ("=", "+", "-", "@")
_UNSEEN = ("Zs", "Zl", "Zp", "Cc", "Cf")  # Unicode's categories of spaces, and of control and format characters


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """Turn the index into leading columns of text."""
    keys = table.index.to_frame(index=False).astype(str)
    return pd.concat([keys, table.reset_index(drop=True)], axis=1)


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet might run: it may skip spaces, and read full-width signs."""
    if not isinstance(value, str):
        return value
    first = next((letter for letter in value if unicodedata.category(letter) not in _UNSEEN), "")
    runs = unicodedata.normalize("NFKC", first) in _FORMULA_SIGNS or value.startswith(("\t", "\r", "\n"))
    return f"'{value}" if runs else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Quote all text. A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    flat = _flat(table).map(_as_text).rename(columns=_as_text)
    flat.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)


def write_workbook(contents: Contents, path: Path) -> None:
    """Write a sheet for each table, and the words of the report on the sheet "About"."""
    about = [("Title", contents.title), *(("Summary", line) for line in contents.story)]
    about += [*(("Warning", line) for line in contents.warnings), *contents.facts.items()]
    fit = contents.fit
    sheets = {
        "Estimates": fit.areas.naming.named(contents.estimates),
        "Parameters": pd.concat({name: record.parameters() for name, record in contents.fits.items()}, names=["fit"]),
        "Checks": pd.concat(contents.checks, names=["fit"]),
    }
    for name in fit.estimation.combinations:
        sheets[name.capitalize()] = fit.areas.naming.named(fit.table(name))
    if contents.validation is not None:
        sheets["Validation"] = contents.validation
        about.append(("Validation", verdict(contents.validation)))
    sheets["About"] = pd.DataFrame(about, columns=["item", "text"]).set_index("item")
    with _workbook() as book:
        for name, table in sheets.items():
            _fill(book.create_sheet(name), _flat(table))
        book.save(path)


@contextmanager
def _workbook() -> Iterator[Any]:
    """openpyxl streams each sheet to a temporary file, which it leaves behind if the book is not saved."""
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    try:
        yield book
    except BaseException:
        with signals_deferred():
            for sheet in book.worksheets:
                with suppress(Exception):  # It may be half written, or closed already.
                    sheet.close()
                if sheet._writer is not None:
                    Path(sheet._writer.out).unlink(missing_ok=True)
        raise


def _fill(sheet: Any, table: pd.DataFrame) -> None:
    """Write a table under a frozen row of headings."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(value: Any, bold: bool = False) -> Any:
        """Mark text as text, so that it is never read as a formula. Leave a number that is not finite blank."""
        if not isinstance(value, str):
            return None if isinstance(value, float) and not np.isfinite(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"
        text.number_format = "@" if len(value) < 256 else "General"
        if bold:
            text.font = Font(bold=True)
        return text

    sheet.freeze_panes = "A2"
    for place, (label, column) in enumerate(table.items(), 1):
        longest = 10 if column.dtype.kind in "biuf" else column.astype(str).str.len().max()
        sheet.column_dimensions[get_column_letter(place)].width = min(max(longest, len(str(label))) + 2, 110)
    with signals_deferred():  # The first row makes the temporary file.
        sheet.append([cell(str(label), bold=True) for label in table.columns])
    for row in table.itertuples(index=False, name=None):
        sheet.append([cell(value) for value in row])
