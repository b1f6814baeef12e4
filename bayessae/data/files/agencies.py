"""The layouts and codes of particular agencies: the US Census Bureau, Eurostat and CDC WONDER."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.codes import OPEN_MEDIAN, without_census_codes
from bayessae.data.files.cells import Column, TextTable, column_of
from bayessae.data.files.decoding import read_text
from bayessae.data.files.marks import bound_warning
from bayessae.data.remarks import Remarks, add_note
from bayessae.errors import InputError, listing, naming

# The name of an estimate of the American Community Survey (ACS), such as B19013_001E. Its margin of error ends in M.
ACS_ESTIMATE = re.compile(r"([A-Z]+\d+[A-Z]*(?:_C\d+)?_\d+P?)E")
# The ACS's medians of income, earnings and house value, and the numbers that stand for "250,000+" and the like in them.
_ACS_MEDIANS = re.compile(r"B19013|B19049|B19113|B19202|B20002|B25077|B25119|DP03_0062|DP04_0089|S190[13]")
_ACS_TOP_CODES = (250_001, 1_000_001, 2_000_001)

_WONDER_START = re.compile(rb'(\xef\xbb\xbf)?"?Notes"?\t')
_EUROSTAT_DIMENSIONS = re.compile(r"(\w+(?:,\w+)*)\\\w+")  # as in freq,unit,geo\TIME_PERIOD


def api_rows(path: Path) -> list[list[str]]:
    """Read what the US Census Bureau's API returns: a list of rows, the first of which has the names."""
    rows = json.loads(read_text(path))
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise InputError(
            f"{path.name} is not a list of rows, as the Census API gives. Read it yourself and pass the frame."
        )
    return [["" if cell is None else str(cell) for cell in row] for row in rows]


def split_dimensions(columns: dict[str, Column]) -> dict[str, Column] | None:
    r"""Split the first column of Eurostat's TSV files, which holds every dimension but time.

    Under the name "freq,unit,geo\TIME_PERIOD", the cell "A,PC,BE10" becomes three columns: freq, unit and geo. Return
    None unless the name has that form and every cell has as many parts.
    """
    first_name, first_column = next(iter(columns.items()))
    match = _EUROSTAT_DIMENSIONS.fullmatch(first_name)
    if not match:
        return None
    names = match[1].split(",")
    parts = first_column.distinct.str.split(",")
    if (parts.str.len() != len(names)).any():
        return None

    dimensions = {}
    for position, name in enumerate(names):
        distinct = pa.array(parts.str[position].tolist())
        dimensions[name] = column_of(distinct.take(first_column.codes))
    return dimensions | {name: column for name, column in columns.items() if name != first_name}


def is_wonder_text(path: Path) -> bool:
    """Say whether a file is the text that CDC WONDER exports under the ending .xls."""
    with path.open("rb") as file:
        return bool(_WONDER_START.match(file.read(20)))


def without_wonder_totals(table: TextTable) -> tuple[TextTable, list[str]]:
    """Leave out the rows that CDC WONDER calls "Total". Also return a note on them, if there are any.

    Its tables are known by their first column, which is named "Notes" and is empty but for that word.
    """
    first_name, first_column = next(iter(table.columns.items()))
    if first_name != "Notes" or set(first_column.distinct) != {"", "Total"} or len(table.columns) == 1:
        return table, []
    kept = (first_column.distinct == "").to_numpy()[first_column.codes]
    note = f"totals in {naming('row', table.lines[~kept])} skipped"
    columns = {name: column.of_rows(kept) for name, column in table.columns.items()}
    return TextTable(columns=columns, lines=table.lines[kept]), [note]


def clear_census_codes(frame: pd.DataFrame, remarks: dict[str, Remarks]) -> None:
    """Empty the cells with the Census Bureau's codes for no figure, and its medians that are only bounds."""
    numeric = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, np.dtype) and dtype.kind in "if"]
    # The bounds come first, because a code in the margin's column is one sign of them.
    for name in map(str, numeric):
        if ACS_ESTIMATE.fullmatch(name):
            _clear_open_medians(frame, name, remarks)
    for name in numeric:
        values, codes = without_census_codes(frame[name].to_numpy())
        if codes:
            frame[name] = values
            add_note(remarks.setdefault(str(name), {}), f"{listing(codes)} in {name!r} read as missing")


def _clear_open_medians(frame: pd.DataFrame, name: str, remarks: dict[str, Remarks]) -> None:
    """Empty the cells of the ACS estimate ``name`` that say only that a median lies beyond a bound.

    Such a cell holds a top code in one of `_ACS_MEDIANS`, or has `OPEN_MEDIAN` as its margin of error.
    """
    is_median = bool(_ACS_MEDIANS.match(name))
    is_bound = frame[name].isin(_ACS_TOP_CODES) & is_median
    margin_name = f"{name[:-1]}M"
    is_bound |= frame.get(margin_name, 0) == OPEN_MEDIAN
    if not is_bound.any():
        return
    bounds = [f"{value:.0f}" for value in frame[name][is_bound].unique()]
    column_remarks = remarks.setdefault(name, {})
    add_note(column_remarks, f"the bounds {listing(bounds)} in {name!r} read as missing")
    column_remarks["warning"] = bound_warning(bounds)
    frame[name] = frame[name].mask(is_bound)
