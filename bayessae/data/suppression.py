"""Figures that their source has withheld.

A model takes their areas for unsampled, which is right only if the suppression has nothing to do with the value. Most
rules hide the small ones.
"""

import numpy as np
from scipy import special

from bayessae.data.files.marks import are_nil, are_withheld
from bayessae.data.remarks import remarks_on
from bayessae.data.table import Table
from bayessae.errors import listing, warn
from bayessae.numerics.arrays import Array

_USUAL_THRESHOLDS = (5, 6, 10, 11, 20)  # the least counts that health agencies show

# These are judgements.
_LEAST_THRESHOLD = 3  # A lack of ones alone is no evidence.
_LEAST_EXPECTED = 5  # Counts that are expected this often are all absent with a chance of about exp(-5), or 0.7%.
_FEWEST_EMPTY = 3  # cells, for their exposures to be evidence
_EMPTY_CHANCE_RATIO = 1.5  # times the others' chance of a small count, which the empty cells must have
_FEWEST_AT_THRESHOLD = 5  # counts at it or one above, which show that the distribution is cut and does not taper

_REMEDY = "Get the figures from their source, or merge areas or pool periods until none is suppressed."


def _marks(table: Table, name: str) -> list[str]:
    return remarks_on(table.frame, name).get("marks", [])


def warn_of_suppression(table: Table, name: str, values: Array) -> None:
    """Warn if the file marked cells of the outcome ``name`` as withheld, and its ``values`` still have gaps."""
    withheld = are_withheld(_marks(table, name))
    absent = np.isnan(values)
    if withheld and absent.any():
        warn(
            f"Column {name!r} of {table.name} has suppressed figures, marked {listing(map(repr, withheld), 4)}. The "
            f"rows without a figure ({table.rows(absent)}) are predicted as if unsampled. If small values were "
            f"suppressed, as counts and their rates are, the predictions and all aggregates are too high. {_REMEDY} "
            f"If the suppression has nothing to do with the value, read the file with missing={withheld!r}."
        )


def warn_of_hidden_counts(table: Table, name: str, counts: Array, exposure: Array) -> None:
    """Warn if small ``counts`` seem to have been emptied or left out, with no mark that says so."""
    absent = np.isnan(counts) & (exposure > 0)
    marks = _marks(table, name)
    has_bounds = "warning" in remarks_on(table.frame, name)  # such as "<5"
    if absent.any() and (are_withheld(marks) or has_bounds):
        return  # These have warnings of their own.
    nil = are_nil(marks) if absent.any() else []
    if nil:
        warn(
            f"Column {name!r} of {table.name} has {listing(map(repr, nil))}, which among counts often means zero, or "
            f"a suppressed small count. The rows without a count ({table.rows(absent)}) are predicted as if unsampled, "
            f"which is then too high. Write 0 where it means zero. If it means not known, read the file with "
            f"missing={nil!r}."
        )
        return
    threshold = _threshold(counts, exposure, absent)
    if threshold is not None:
        fate = f"are empty ({table.rows(absent)})" if absent.any() else "were left out of the table"
        warn(
            f"Column {name!r} of {table.name} has no count between 0 and {threshold}, though the exposures suggest "
            f"many. It seems that such counts are suppressed, and {fate}. The model sees only the larger counts, so "
            f"the rates of small areas and all aggregates are too high. {_REMEDY}"
        )


def _threshold(counts: Array, exposure: Array, absent: Array) -> int | None:
    """Return the least positive count m, if smaller ones are implausibly lacking.

    At the overall rate r, an area with the exposure E has the chance p = P(0 < Poisson(r E) < m) of such a count. So
    the areas that have counts should show Σ p of them. Where counts are rounded to multiples of b, p is the chance
    of a count from b / 2 to below m − b / 2.

    Rates that vary can also explain such a lack, so it needs one more sign. Either the ``absent`` cells are those
    where a small count is likely, or m is a usual threshold and several counts lie right at it. Arrays are (cells,).
    """
    seen = ~np.isnan(counts)
    positive = counts[counts > 0].astype(np.int64)
    least = int(positive.min())  # m
    base = int(np.gcd.reduce(positive))  # b
    if least < _LEAST_THRESHOLD or least == base:  # Rounding alone leaves nothing between 0 and b.
        return None

    expected = np.nan_to_num(exposure) * counts[seen].sum() / exposure[seen].sum()  # r E
    largest_shown_as_zero = (base - 1) // 2
    largest_hidden = least - base // 2 - 1
    chance = special.pdtr(largest_hidden, expected) - special.pdtr(largest_shown_as_zero, expected)  # p
    if chance[seen].sum() < _LEAST_EXPECTED:
        return None

    emptied = absent.sum() >= _FEWEST_EMPTY and chance[absent].mean() > _EMPTY_CHANCE_RATIO * chance[seen].mean()
    cut = least in _USUAL_THRESHOLDS and (positive <= least + 1).sum() >= _FEWEST_AT_THRESHOLD
    return least if emptied or cut else None
