"""Files that store their own types: Parquet, Stata, SPSS and SAS."""

import codecs
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from bayessae.data.codes import NO_ANSWER
from bayessae.data.number_types import with_plain_numbers
from bayessae.data.remarks import Remarks, add_note
from bayessae.data.table import plain
from bayessae.errors import InputError, listing, optional

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
MOST_CELLS = 500_000_000
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}
_NUMBERS = ("integer", "integer-na", "floating", "mixed-integer-float", "empty")
_MISREAD = re.compile("[ÃÅÄÐÑ][\x80-\xbf‚ƒ„…†‡ˆ‰Š‹ŒŽ‘’“”•–—˜™š›œžŸ]|á[º»]")
_OPEN = re.compile(r"\d ?\+|or (more|over|older|above)|and (over|above|older)|top.?code", re.IGNORECASE)


def _refuse_large(path: Path, rows: int | None, columns: int) -> None:
    if (rows or 0) * columns > MOST_CELLS:
        raise InputError(
            f"{path.name} has over {MOST_CELLS:,} cells. Read the columns that you need, and pass the frame."
        )


def read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    _refuse_large(path, metadata.num_rows, metadata.num_columns)
    return with_plain_numbers(pd.read_parquet(path))


def read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Any, list[str]]:
    """Return the bare values, pyreadstat's account of the columns, and notes."""
    library = optional("pyreadstat", "formats")
    reader = getattr(library, READERS[path.suffix.lower()])

    def read(encoding: str | None) -> tuple[pd.DataFrame, Any]:
        options = {"encoding": _iconv_name(encoding)} if encoding else {}
        metadata = reader(str(path), metadataonly=True, **options)[1]
        _refuse_large(path, metadata.number_rows, metadata.number_columns)
        return reader(str(path), **options)

    try:
        found = read(encoding)
    except (library.ReadstatError, UnicodeError) as error:
        if encoding and "unsupported character set" in str(error):
            raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'latin1'.") from None
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        found = None
    notes = []
    if encoding is None and path.suffix.lower() != ".por" and (found is None or _garbled(*found)):
        with suppress(library.ReadstatError, UnicodeError):  # Old formats do not say what their encoding is.
            found, notes = read("utf-8"), ["read as UTF-8"]
    if found is None:
        raise InputError(f"The text of {path.name} cannot be decoded. Give encoding=, such as 'cp1252' or 'latin1'.")
    frame, metadata = found
    for name, column in frame.items():
        if metadata.readstat_variable_types.get(name) == "string":
            frame[name] = column.str.strip().replace("", None)
        elif column.dtype == object and pd.api.types.infer_dtype(column) in _NUMBERS:
            frame[name] = column.astype(float)
    return frame, metadata, notes


def _iconv_name(encoding: str) -> str:
    """Spell an encoding as pyreadstat's iconv does, which knows "latin1" but not Python's "latin-1"."""
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, TypeError):
        return str(encoding)
    return _ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("euc_", "euc-"))


def in_single_precision(metadata: Any) -> list[str]:
    """Name the columns of Stata's type float, which pyreadstat returns as doubles."""
    return [name for name, kind in metadata.readstat_variable_types.items() if kind == "float"]


def _garbled(frame: pd.DataFrame, metadata: Any) -> bool:
    """Say whether the text looks like UTF-8 that was read as Western."""
    texts = [
        frame[name].dropna().unique() for name, kind in metadata.readstat_variable_types.items() if kind == "string"
    ]
    texts += [labels.values() for labels in metadata.value_labels.values()]
    return any(_MISREAD.search(" ".join(map(str, words))) for words in texts)


def apply_labels(frame: pd.DataFrame, metadata: Any, remarks: dict[str, Remarks]) -> None:
    """A column whose values all have labels becomes a category of its codes, so that it still joins to other tables.

    Among amounts, a code whose label says that there is no answer becomes missing.
    """
    for name, column in frame.items():
        labels, own = metadata.variable_value_labels.get(name, {}), remarks.setdefault(name, {})
        if metadata.readstat_variable_types.get(name) == "float" and column.abs().max() > 2**24:
            own["key_doubt"] = "is stored as a float, which is exact only up to 16,777,216"
        present = column.dropna().unique().tolist() if labels else []
        if present and all(code in labels for code in present):
            category = column.astype("category")
            frame[name] = category = category.cat.rename_categories(plain(category.cat.categories))
            own["labels"] = {str(code): str(labels[code]) for code in category.cat.categories.tolist()}
            continue
        if present and column.dtype.kind in "if":
            frame[name] = column = _without_labelled(
                column, {code: str(labels[code]) for code in sorted(present) if code in labels}, own
            )
        if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 2**53:
            frame[name] = column.astype("int64")


def _without_labelled(column: pd.Series, labels: dict[float, str], remarks: Remarks) -> pd.Series:
    def shown(codes: list[float]) -> str:
        return listing(f"{code:.10g} ({labels[code]!r})" for code in codes)

    amounts, absent = column[~column.isin(labels)], [code for code, label in labels.items() if NO_ANSWER.search(label)]
    low, high = amounts.min(), amounts.max()
    reach = max((high - low) / 2, 1)
    odd = [
        code
        for code, label in labels.items()
        if code not in absent and code and (_OPEN.search(label) or not low - reach <= code <= high + reach)
    ]
    if absent:
        add_note(remarks, f"{shown(absent)} in {column.name!r} read as missing")
    if odd:
        remarks["doubt"] = (
            f"has {shown(odd)}, taken as an exact amount. If it is none, recode it, or list it in missing=."
        )
    return column.mask(column.isin(absent)) if absent else column
