"""`Fit.report`: check its options, and hand the contents to the writer of the format."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from bayessae.data.table import Key
from bayessae.errors import InputError
from bayessae.interrupts import interruptible
from bayessae.report import spreadsheets
from bayessae.report.contents import Contents, Limits
from bayessae.report.validation import checked
from bayessae.results.comparison import SideBySide
from bayessae.results.record import Record
from bayessae.writing import refuse_inputs, replacing


@interruptible()
def write_report(
    fit: Record,
    path: str | PathLike[str],
    others: list[Record],
    title: str | None,
    cv_limits: Sequence[float] | None,
    se_limits: Sequence[float] | None,
    boundaries: Any,
    key: Key | None,
    validation: Any,
) -> None:
    """Write a page, a workbook or a CSV file, as the ``path`` ends. An old file stays until the new one is whole."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".html", ".htm", ".xlsx", ".csv"):
        raise InputError(f"A report's name must end in .html, .xlsx or .csv, unlike {Path(path).name!r}.")
    if (boundaries is not None and suffix in (".xlsx", ".csv")) or (key is not None and boundaries is None):
        raise InputError("boundaries= applies only to an HTML report, and key= only with boundaries.")
    inputs = [source for record in (fit, *others) for source in record.inputs]
    if isinstance(boundaries, str | PathLike):
        inputs.append(Path(boundaries))
    refuse_inputs([path], inputs)
    title = str(title or "") or f"Small area estimates of {fit.areas.outcome}"
    contents = Contents(
        fit=fit,
        comparison=SideBySide([fit, *others]) if others else None,
        title=title,
        limits=Limits.read(cv_limits, se_limits),
        validation=None if validation is None else checked(validation),
    )
    with replacing(path) as (scratch,):
        if suffix == ".csv":
            spreadsheets.write_csv(fit.areas.naming.named(contents.estimates), scratch)
        elif suffix == ".xlsx":
            spreadsheets.write_workbook(contents, scratch)
        else:
            from bayessae.report.page import render

            scratch.write_text(render(contents, boundaries, key), encoding="utf-8")
