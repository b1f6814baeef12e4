"""Numbers in types that NumPy lacks: the DECIMAL of Parquet and of databases, and Python's own objects."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

_FLOAT_LIMIT = 2**53  # Floats hold every whole number below this,
_INTEGER_LIMIT = 2**63  # and integers those below this.


def with_plain_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its decimal columns as floats or integers. A formula would take them for categories."""
    places = [
        place
        for place, dtype in enumerate(frame.dtypes)
        if _may_be_decimal(dtype) and _is_decimal(frame.iloc[:, place])
    ]
    if places:
        frame = frame.copy(deep=False)
    for place in places:
        frame.isetitem(place, _converted(frame.iloc[:, place].astype(object)))
    return frame


def _may_be_decimal(dtype: object) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return pa.types.is_decimal(dtype.pyarrow_dtype)
    return dtype == np.dtype(object)


def _is_decimal(column: pd.Series) -> bool:
    """Say whether a column holds decimals, perhaps mixed with other numbers, as after ``fillna(0)``."""
    inferred = pd.api.types.infer_dtype(column)
    if not inferred.startswith("mixed"):
        return inferred == "decimal"
    types = set(map(type, column.dropna()))
    return Decimal in types and all(issubclass(kind, Decimal | int | float | np.number) for kind in types)


def _converted(column: pd.Series) -> pd.Series:
    """Return decimals as integers if all are whole and present, and otherwise as floats.

    Whole numbers that are too long for a float are codes, and keep every digit: as text, if integers cannot hold them.
    """
    present = column.notna()
    values = column.where(present, np.nan).astype(float)
    all_whole = (values[present] % 1 == 0).all()
    largest = values.abs().max()
    if all_whole and present.all() and largest < _INTEGER_LIMIT:
        exact = values if largest < _FLOAT_LIMIT else column
        return exact.astype(np.int64)
    if all_whole and largest >= _FLOAT_LIMIT:
        return column.map(lambda code: str(int(code)), na_action="ignore")
    return values
