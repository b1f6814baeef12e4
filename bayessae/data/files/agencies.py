"""The layouts and codes of particular agencies."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from bayessae.data.codes import OPEN_MEDIAN, without_census_codes
from bayessae.data.files.cells import Column, column_of
from bayessae.data.files.decoding import read_text
from bayessae.data.files.marks import bound_doubt
from bayessae.data.remarks import Remarks, add_note
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array

ACS_ESTIMATE = re.compile(r"([A-Z]+\d+[A-Z]*(?:_C\d+)?_\d+P?)E")
_ACS_TOP_CODES = (250_001, 1_000_001, 2_000_001)
_MEDIANS = re.compile(r"B19013|B19049|B19113|B19202|B20002|B25077|B25119|DP03_0062|DP04_0089|S190[13]")
_WONDER_START = re.compile(rb'(\xef\xbb\xbf)?"?Notes"?\t')
_PACKED = re.compile(r"(\w+(?:,\w+)*)\\\w+")


def api_rows(path: Path) -> list[list[str]]:
    """Read what the US Census Bureau's API returns: a list of rows, the first of which has the names."""
    rows = json.loads(read_text(path))
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise InputError(
            f"{path.name} is not a list of rows, as the Census API gives. Read it yourself and pass the frame."
        )
    return [["" if cell is None else str(cell) for cell in row] for row in rows]


def split_dimensions(columns: dict[str, Column]) -> dict[str, Column] | None:
    """Part the first column of Eurostat's TSV files, which holds every dimension but time."""
    label, first = next(iter(columns.items()))
    if not (packed := _PACKED.fullmatch(label)):
        return None
    names, parts = packed[1].split(","), first.distinct.str.split(",")
    if (parts.str.len() != len(names)).any():
        return None
    own = {name: column_of(pa.array(parts.str[k].tolist()).take(first.codes)) for k, name in enumerate(names)}
    return own | {name: column for name, column in columns.items() if name != label}


def is_wonder_text(path: Path) -> bool:
    """Say whether a file is the text that CDC WONDER exports under the ending .xls."""
    with path.open("rb") as file:
        return bool(_WONDER_START.match(file.read(20)))


def without_wonder_totals(columns: dict[str, Column], lines: Array) -> tuple[dict[str, Column], Array, list[str]]:
    """Leave out the rows that CDC WONDER calls "Total" in its first column. Also return their numbers, and a note."""
    (label, first), *others = columns.items()
    if label != "Notes" or set(first.distinct) != {"", "Total"} or not others:
        return columns, lines, []
    kept = (first.distinct == "").to_numpy()[first.codes]
    note = f"totals in {naming('row', lines[~kept])} skipped"
    return {name: column.of_rows(kept) for name, column in columns.items()}, lines[kept], [note]


def clear_census_codes(frame: pd.DataFrame, remarks: dict[str, Remarks]) -> None:
    """Empty the cells with the Census Bureau's codes for no figure, and its medians that are only bounds."""
    numeric = [name for name, kind in frame.dtypes.items() if isinstance(kind, np.dtype) and kind.kind in "if"]
    for name in filter(ACS_ESTIMATE.fullmatch, map(str, numeric)):
        bounded = frame[name].isin(_ACS_TOP_CODES) & bool(_MEDIANS.match(name))
        bounded |= frame.get(f"{name[:-1]}M", 0) == OPEN_MEDIAN
        if bounded.any():
            bounds, own = [f"{value:.0f}" for value in frame[name][bounded].unique()], remarks.setdefault(name, {})
            add_note(own, f"the bounds {listing(bounds)} in {name!r} read as missing")
            frame[name], own["doubt"] = frame[name].mask(bounded), bound_doubt(bounds)
    for name in numeric:
        values, codes = without_census_codes(frame[name].to_numpy())
        if codes:
            frame[name] = values
            add_note(remarks.setdefault(str(name), {}), f"{listing(codes)} in {name!r} read as missing")
