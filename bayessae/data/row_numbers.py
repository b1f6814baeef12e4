"""Running numbers, which programs write where an object has no keys, and which match small keys by accident."""

import numpy as np
import pandas as pd

from bayessae.data.keys import matches
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array


def as_numbers(values: pd.Index | pd.Series) -> Array:
    """Return the values as floats, with NaN for any that is no number."""
    return pd.to_numeric(pd.Series(values).astype(str), errors="coerce").to_numpy(float, na_value=np.nan)


def are_running(values: pd.Index | pd.Series, in_order: bool = True) -> bool:
    """Say whether the values count up from 0 or from 1."""
    numbers = as_numbers(values) if in_order else np.sort(as_numbers(values))
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def vet_running_numbers(numbers: pd.Index, labels: pd.Index, area: str, source: str) -> None:
    """Check that the running ``numbers`` of a ``source`` can stand for the keys. ``labels`` are in the caller's order.

    They are joined as keys. That is doubtful if they are more than the keys, or if a join by row would differ.
    """
    counted = f"The areas of {source} are numbered {numbers[0]} to {numbers[-1]}"
    remedy = f"Give {source} the areas' keys, or give the data a column of those numbers and name it with area=."
    places = matches(labels, numbers)
    joined = places[places >= 0]
    if len(joined) < min(len(labels), len(numbers)):  # Areas that a graph merely lacks are islands.
        raise InputError(f"{counted}, and {area!r} has other keys, such as {listing(labels[places < 0], 3)}. {remedy}")
    taken = f"{counted}, which are taken as keys of {area!r}"
    if len(numbers) > len(labels):
        warn(f"{taken}, though the data have only {len(labels):,} of them. They may be mere row numbers. {remedy}")
    elif (np.diff(joined) < 0).any():
        warn(f"{taken}. If that is right, sort the data by {area!r} to say so. They may be mere row numbers. {remedy}")
    else:
        note(f"the numbers {numbers[0]} to {numbers[-1]} in {source} taken as keys")
