"""Labels of the types that netCDF lacks, such as dates, decimals and bands, as JSON that gives them back."""

import datetime as dt
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# By the name on disk: what makes a label of that type from its stored arguments.
_MAKERS: dict[str, Callable[..., Any]] = {
    "timestamp": pd.Timestamp,
    "duration": pd.Timedelta,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "tuple": lambda *parts: parts,
}


def to_json(label: Any) -> str:
    """Return a label as JSON. One of a type that is not known here is kept as its text."""
    return json.dumps(_described(label))


def from_json(text: str) -> Any:
    return _made(json.loads(text))


def _described(label: Any) -> Any:
    """Return a value that JSON has, or else a list of a maker's name and its arguments."""
    match label:
        case np.bool_() | np.integer() | np.floating():
            return label.item()
        case str() | int() | float():
            return label
        case dt.datetime():
            return ["timestamp", label.isoformat()]
        case dt.timedelta():
            return ["duration", pd.Timedelta(label).isoformat()]
        case dt.date():
            return ["date", label.isoformat()]
        case dt.time():
            return ["time", label.isoformat()]
        case Decimal():
            return ["decimal", str(label)]
        case bytes():
            return ["bytes", label.hex()]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return ["interval", _described(label.left), _described(label.right), label.closed]
        case tuple():
            return ["tuple", *map(_described, label)]
    return str(label)


def _made(described: Any) -> Any:
    """Undo `_described`."""
    if not isinstance(described, list):
        return described
    name, *arguments = described
    return _MAKERS[name](*map(_made, arguments))
