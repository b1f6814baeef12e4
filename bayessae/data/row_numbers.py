"""Running numbers, which programs write where an object has no keys, and which match small keys by accident."""

import numpy as np
import pandas as pd

from bayessae.data.keys import matches
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array


def as_numbers(values: pd.Index | pd.Series) -> Array:
    """Return the values as floats, with NaN for any that is no number."""
    numbers = pd.to_numeric(pd.Series(values).astype(str), errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan)


def are_running(values: pd.Index | pd.Series, in_order: bool = True) -> bool:
    """Say whether the values are 0, 1, 2, … or 1, 2, 3, …. Unless ``in_order``, they may be shuffled."""
    numbers = as_numbers(values)
    if not in_order:
        numbers = np.sort(numbers)
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def vet_running_numbers(numbers: pd.Index, labels: pd.Index, area: str, source: str) -> None:
    """Check that the running ``numbers`` of a ``source``, such as a graph, can stand for the areas' keys.

    ``labels`` are those keys, in the caller's order. The numbers are always joined to them as keys, although they may
    only count rows. For a source numbered 1 to 3:

    ==========  =======================================================
    1, 2, 3     a note: a join by key and a join by row agree
    3, 1, 2     a warning: the two joins differ
    1, 2        a warning: the source has more areas than the data
    1, 2, 7     refused: both sides are left with an unmatched area
    ==========  =======================================================
    """
    numbered = f"The areas of {source} are numbered {numbers[0]} to {numbers[-1]}"
    remedy = f"Give {source} the areas' keys, or give the data a column of those numbers and name it with area=."
    positions = matches(labels, numbers)
    matched = positions[positions >= 0]
    if len(matched) < min(len(labels), len(numbers)):  # Areas that a graph merely lacks are islands.
        unmatched = labels[positions < 0]
        raise InputError(f"{numbered}, and {area!r} has other keys, such as {listing(unmatched, 3)}. {remedy}")

    taken = f"{numbered}, which are taken as keys of {area!r}"
    if len(numbers) > len(labels):
        warn(f"{taken}, though the data have only {len(labels):,} of them. They may be mere row numbers. {remedy}")
    elif (np.diff(matched) < 0).any():
        warn(f"{taken}. If that is right, sort the data by {area!r} to say so. They may be mere row numbers. {remedy}")
    else:
        note(f"the numbers {numbers[0]} to {numbers[-1]} in {source} taken as keys")
