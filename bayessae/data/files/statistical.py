"""Files that store their own types: Parquet, Stata, SPSS and SAS.

``metadata`` is always pyreadstat's account of a file's columns: their stored types and the labels of their values.
"""

import codecs
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayessae.data.codes import NO_ANSWER
from bayessae.data.number_types import with_plain_numbers
from bayessae.data.remarks import Remarks, add_note
from bayessae.data.table import plain_keys
from bayessae.errors import InputError, listing, optional

READERS = {  # pyreadstat's function for each ending
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
TAKE_ENCODING = tuple(ending for ending in READERS if ending != ".por")  # whose readers have that option
MOST_CELLS = 500_000_000  # which take 4 GB as doubles
_EXACT_IN_SINGLE = 2**24  # Single precision holds every whole number up to this.
_EXACT_IN_DOUBLE = 2**53

_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}
_NUMERIC_TYPES = ("integer", "integer-na", "floating", "mixed-integer-float", "empty")  # as pandas infers them
_MISREAD_UTF8 = re.compile("[ÃÅÄÐÑ][\x80-\xbf‚ƒ„…†‡ˆ‰Š‹ŒŽ‘’“”•–—˜™š›œžŸ]|á[º»]")  # such as "Ã©" for "é"
_TOP_CODE_LABEL = re.compile(r"\d ?\+|or (more|over|older|above)|and (over|above|older)|top.?code", re.IGNORECASE)


class StatisticalFile(NamedTuple):
    """What a Stata, SPSS or SAS file holds."""

    frame: pd.DataFrame  # the bare values, without their labels
    metadata: Any
    notes: list[str]  # on its encoding


def read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    footer = parquet.read_metadata(path)
    _refuse_large(path, footer.num_rows, footer.num_columns)
    return with_plain_numbers(pd.read_parquet(path))


def read_statistical(path: Path, encoding: str | None) -> StatisticalFile:
    """Read a file of one of the `READERS`. Text is stripped, and is missing where it is empty."""
    file = _read_in_fitting_encoding(path, encoding)
    frame = file.frame
    for name, column in frame.items():
        if file.metadata.readstat_variable_types.get(name) == "string":
            frame[name] = column.str.strip().replace("", None)
        elif column.dtype == object and pd.api.types.infer_dtype(column) in _NUMERIC_TYPES:
            frame[name] = column.astype(float)
    return file


def _read_in_fitting_encoding(path: Path, encoding: str | None) -> StatisticalFile:
    """Read a file in the caller's ``encoding``, or else in its own.

    Old formats do not say what theirs is. So if none was given, and the text fails or looks garbled, UTF-8 is tried.
    """
    pyreadstat = optional("pyreadstat", "formats")
    reader = getattr(pyreadstat, READERS[path.suffix.lower()])
    try:
        file = _read_within_limit(reader, path, encoding)
    except (pyreadstat.ReadstatError, UnicodeError) as error:
        if encoding and "unsupported character set" in str(error):
            raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'latin1'.") from None
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        file = None

    may_try_utf8 = encoding is None and path.suffix.lower() in TAKE_ENCODING
    if may_try_utf8 and (file is None or _is_garbled(file)):
        with suppress(pyreadstat.ReadstatError, UnicodeError):
            file = _read_within_limit(reader, path, "utf-8")
            file.notes.append("read as UTF-8")
    if file is None:
        raise InputError(f"The text of {path.name} cannot be decoded. Give encoding=, such as 'cp1252' or 'latin1'.")
    return file


def _read_within_limit(reader: Any, path: Path, encoding: str | None) -> StatisticalFile:
    """Check the size that a file states, and only then read its values."""
    options = {"encoding": _iconv_name(encoding)} if encoding else {}
    _, metadata = reader(str(path), metadataonly=True, **options)
    _refuse_large(path, metadata.number_rows, metadata.number_columns)
    frame, metadata = reader(str(path), **options)
    return StatisticalFile(frame=frame, metadata=metadata, notes=[])


def _refuse_large(path: Path, rows: int | None, columns: int) -> None:
    if (rows or 0) * columns > MOST_CELLS:  # Some formats do not state their number of rows.
        raise InputError(
            f"{path.name} has over {MOST_CELLS:,} cells. Read the columns that you need, and pass the frame."
        )


def _iconv_name(encoding: str) -> str:
    """Spell an encoding as pyreadstat's iconv does, which knows "latin1" but not Python's "latin-1"."""
    try:
        name = codecs.lookup(encoding).name
    except (LookupError, TypeError):
        return str(encoding)
    return _ICONV_NAMES.get(name, name.replace("iso8859", "iso-8859").replace("euc_", "euc-"))


def _is_garbled(file: StatisticalFile) -> bool:
    """Say whether a column of text, or a set of labels, looks like UTF-8 that was read as Western."""
    types = file.metadata.readstat_variable_types
    texts = [file.frame[name].dropna().unique() for name, stored in types.items() if stored == "string"]
    texts += [labels.values() for labels in file.metadata.value_labels.values()]
    return any(_MISREAD_UTF8.search(" ".join(map(str, words))) for words in texts)


def in_single_precision(metadata: Any) -> list[str]:
    """Name the columns of Stata's type float, which pyreadstat returns as doubles."""
    return [name for name, stored in metadata.readstat_variable_types.items() if stored == "float"]


def apply_labels(frame: pd.DataFrame, metadata: Any, remarks: dict[str, Remarks]) -> None:
    """Use the labels of the values to give each column its type.

    A column whose values all have labels becomes a category. It keeps its codes, so that it still joins to other
    tables, and the labels go into its remarks. Any other column of numbers holds amounts: see `_without_no_answer`.
    If those are all whole, they become integers.
    """
    for name, column in frame.items():
        labels = metadata.variable_value_labels.get(name, {})
        column_remarks = remarks.setdefault(name, {})
        if metadata.readstat_variable_types.get(name) == "float" and column.abs().max() > _EXACT_IN_SINGLE:
            column_remarks["key_warning"] = f"is stored as a float, which is exact only up to {_EXACT_IN_SINGLE:,}"

        values = column.dropna().unique().tolist() if labels else []
        if values and all(code in labels for code in values):
            category = column.astype("category")
            category = category.cat.rename_categories(plain_keys(category.cat.categories))
            frame[name] = category
            column_remarks["labels"] = {str(code): str(labels[code]) for code in category.cat.categories.tolist()}
            continue
        if values and column.dtype.kind in "if":
            used_labels = {code: str(labels[code]) for code in sorted(values) if code in labels}
            column = _without_no_answer(column, used_labels, column_remarks)
            frame[name] = column
        if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < _EXACT_IN_DOUBLE:
            frame[name] = column.astype("int64")


def _without_no_answer(column: pd.Series, labels: dict[float, str], remarks: Remarks) -> pd.Series:
    """Return a column of amounts without the codes whose ``labels`` say that there is no answer, as 98 "Don't know".

    Other labelled codes stay. One that may be no amount gets a warning, unless it is 0: a top code, as 95 "95 or more",
    or one that lies beyond the unlabelled amounts by over half of their range, and by over 1.
    """

    def with_labels(codes: list[float]) -> str:
        return listing(f"{code:.10g} ({labels[code]!r})" for code in codes)

    amounts = column[~column.isin(labels)]
    lowest = amounts.min()
    highest = amounts.max()
    margin = max((highest - lowest) / 2, 1)

    no_answer = []
    suspect = []
    for code, label in labels.items():
        if NO_ANSWER.search(label):
            no_answer.append(code)
        elif code and (_TOP_CODE_LABEL.search(label) or not lowest - margin <= code <= highest + margin):
            suspect.append(code)
    if no_answer:
        add_note(remarks, f"{with_labels(no_answer)} in {column.name!r} read as missing")
    if suspect:
        remarks["warning"] = (
            f"has {with_labels(suspect)}, taken as an exact amount. If it is none, recode it, or list it in missing=."
        )
    return column.mask(column.isin(no_answer)) if no_answer else column
