"""Numbers in types that NumPy lacks: the DECIMAL of Parquet and of databases, and Python's own objects."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

_EXACT = 2**53  # Floats hold every whole number below this.
_LARGEST = 2**63  # and integers those below this


def with_plain_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its decimal columns as floats or integers. A formula would take them for categories."""
    places = [place for place, kind in enumerate(frame.dtypes) if _may_be_decimal(kind)]
    places = [place for place in places if _is_decimal(frame.iloc[:, place])]
    if places:
        frame = frame.copy(deep=False)
    for place in places:
        frame.isetitem(place, _converted(frame.iloc[:, place].astype(object)))
    return frame


def _may_be_decimal(kind: object) -> bool:
    return pa.types.is_decimal(kind.pyarrow_dtype) if isinstance(kind, pd.ArrowDtype) else kind == np.dtype(object)


def _is_decimal(column: pd.Series) -> bool:
    """Decimals may be mixed with other numbers, as after ``fillna(0)``."""
    kind = pd.api.types.infer_dtype(column)
    if not kind.startswith("mixed"):
        return kind == "decimal"
    types = set(map(type, column.dropna()))
    return Decimal in types and all(issubclass(one, Decimal | int | float | np.number) for one in types)


def _converted(column: pd.Series) -> pd.Series:
    """Whole numbers that are too long for a float are codes, and keep every digit."""
    present = column.notna()
    values = column.where(present, np.nan).astype(float)
    whole, largest = (values[present] % 1 == 0).all(), values.abs().max()
    if whole and present.all() and largest < _LARGEST:
        return (values if largest < _EXACT else column).astype(np.int64)
    if whole and largest >= _EXACT:
        return column.map(lambda code: str(int(code)), na_action="ignore")
    return values
