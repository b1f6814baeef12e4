"""Rows of totals, which published tables list among the rows that they add up.

They are known by a label such as "Total", or by an amount that is the sum of other rows' amounts.
"""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.table import JOIN, Table
from bayessae.errors import naming, warn
from bayessae.numerics.arrays import Array

_SUM = r"(?:grand |sub.?)?(?:totals?|totale|totaal|totalt)|insgesamt|gesamt|zusammen|ogółem|celkem|yhteensä"
_WHOLE = (
    r"all|overall|sum|summe|ensemble|tous|toutes|todos|todas|_t|both(?: sexes| genders)?|all persons|all people"
    r"|(?:the )?nation(?:al|wide)?|nacional|statewide|countrywide|(?:whole|entire) (?:country|state|nation)"
)
_DIVISIONS = (
    r"ages?|sexes|genders|races|groups|categories|classes|levels|types|years|periods|areas|regions|states|provinces"
    r"|counties|districts|municipalities|(?:local )?authorities|households|industries"
)
_TOTAL = re.compile(
    rf"{_WHOLE}|all (?:\w+ )?(?:{_DIVISIONS})(?: combined)?|national average|(?:{_SUM})(?:\W.*)?|.*\W(?:{_SUM})\)?",
    re.IGNORECASE,
)
_SEXES = ("f", "m", "female", "male", "females", "males", "women", "men")
_BOTH_SEXES = ("t", "p", "persons", "people")  # which mean a total only beside those
_REMAINDER = re.compile(r"all (?:other|remaining)\b", re.IGNORECASE)

# The thresholds from here on are judgements.
_ROUNDING = 1e-3  # relative: a published total and the sum of its rounded parts differ by less
_FEWEST_PARTS = 5  # Among fewer rows, one is too often the sum of the others by chance.
_LEAST_EXACT = 1000  # A smaller whole number is too often the exact sum of the others by chance.

# The variance of a nation's estimate is Σ W² v ≥ 1 / Σ (1 / v), with equality if the sample is proportional.
_LEAST_PRECISION_RATIO = 0.4  # of 1 / v to the others' sum, with room for unequal sampling
_MOST_PRECISION_RATIO = 1.25  # with room for rounding
_PRECISION_LEAD = 5  # times the precision of the next area
_CENTRAL = 0.25  # standard deviations of the others' estimates, between their mean and the nation's
_FEWEST_AREAS = 10  # besides the nation


class _Finding(NamedTuple):
    """The rows that one test takes for totals."""

    evidence: str  # in words, for the warning
    marked: Array  # (rows,), true for a total


def is_total(label: Any) -> bool:
    """Say whether a label, or any column of a joined key, reads as "Total", "All ages", "Kent total" and the like."""
    if not isinstance(label, str):
        return False
    parts = [part.strip(" *:.") for part in label.split(JOIN)]
    return any(_TOTAL.fullmatch(part) and not _REMAINDER.match(part) for part in parts)


def total_labels(labels: Iterable[Any]) -> list[Any]:
    """Return those of a column's distinct ``labels`` that name a total of the others. If all do, none does."""
    labels = list(labels)
    words = pd.Series([label if isinstance(label, str) else "" for label in labels], dtype=str).str.lower()
    candidates = np.flatnonzero(words.str.contains(rf"{_SUM}|\b(?:{_WHOLE})\b"))  # a screen, which is far faster
    found = [labels[place] for place in candidates if is_total(labels[place])]
    if len(labels) == 3 and not found and words.isin(_SEXES).sum() == 2:  # such as "F", "M" and "T"
        found = [label for label, word in zip(labels, words, strict=True) if word in _BOTH_SEXES]
    return found if len(found) < len(labels) else []


def summing_rows(amounts: Array, rounding: float = _ROUNDING) -> Array:
    """Mark a grand total, and subtotals above or below their parts. The ``amounts`` are in the table's order.

    A grand total is the largest amount, and equals the sum of the others within the relative error ``rounding``. Beside
    a full set of subtotals the others add up to twice as much. Only positive amounts count.
    """
    marked = np.zeros(len(amounts), dtype=bool)
    rows = np.flatnonzero(amounts > 0)
    if len(rows) <= _FEWEST_PARTS:
        return marked
    if amounts[rows].max() < 2 * (1 - rounding) * amounts[rows].min():  # No row can be the sum of even two.
        return marked

    largest = rows[np.argmax(amounts[rows])]
    others = rows[rows != largest]
    sum_of_others = amounts[others].sum()
    if np.isclose(sum_of_others, amounts[largest], rtol=rounding, atol=0):
        marked[largest] = True
        return marked

    has_grand_total = np.isclose(sum_of_others, 2 * amounts[largest], rtol=rounding, atol=0)
    in_runs = others if has_grand_total else rows
    for ordered in (in_runs, in_runs[::-1]):  # with the subtotals above their parts, and then below
        subtotals = _leading_subtotals(amounts[ordered], rounding)
        if subtotals:
            marked[ordered[subtotals]] = True
            marked[largest] = True  # the grand total, or one of the subtotals
            break
    return marked


def _leading_subtotals(amounts: Array, rounding: float) -> list[int]:
    """Return the places of the subtotals, if the whole table is runs of a subtotal followed by its parts.

    So 9, 2, 3, 4, 11, 5, 6 gives 0 and 4. The runs must average two parts or more, or pairs of equal rows would pass.
    """
    cumulative = np.cumsum(amounts)
    subtotals = []
    start = 0
    while start < len(amounts):
        # The run ends where the cumulative sum has grown by the subtotal once more.
        target = cumulative[start] + amounts[start]
        slack = rounding * amounts[start]
        first_end = np.searchsorted(cumulative, target - slack)
        beyond_ends = np.searchsorted(cumulative, target + slack, "right")
        if first_end == beyond_ends:
            return []
        subtotals.append(start)
        best_end = first_end + np.argmin(np.abs(cumulative[first_end:beyond_ends] - target))
        start = int(best_end) + 1
    parts = len(amounts) - len(subtotals)
    return subtotals if parts >= max(2 * len(subtotals), _FEWEST_PARTS) else []


def warn_of_totals(table: Table, order: Array, amounts: Iterable[str | None] = (), known: Iterable[Any] = ()) -> None:
    """Warn of the rows of a table of areas, or of areas and periods, that add up others.

    ``order`` restores the caller's order. ``amounts`` name columns that add up over areas, such as sample sizes, and
    ``known`` are keys that the caller has warned of already.
    """
    keys = table.frame.index.get_level_values(0)
    columns = {name: table.numbers(name) for name in amounts if name is not None}
    reported = keys.isin(list(known))
    for finding in [*_labelled(table.frame), *_summed(table.frame, columns, order)]:
        new = finding.marked & ~reported
        if new.any():
            new_rows = order[new[order]]  # in the caller's order
            _warn(table, keys[new_rows].unique(), finding.evidence)
            reported |= finding.marked


def _labelled(frame: pd.DataFrame) -> Iterable[_Finding]:
    """Find labels of totals among the keys, and in the columns of text that may hold the areas' names.

    Those have over half as many distinct values as there are areas. "All" in a column with few is just a category.
    """
    keys = frame.index.get_level_values(0)
    if keys.dtype.kind == "O":
        yield _Finding(evidence="the key says so", marked=keys.isin(total_labels(keys.unique())))
    for name, dtype in frame.dtypes.items():
        if dtype.kind == "O" and pd.api.types.infer_dtype(frame[name]) in ("string", "categorical"):
            names = frame[name].unique()
            if len(names) > keys.nunique() / 2:
                yield _Finding(evidence=f"{name!r} says so", marked=frame[name].isin(total_labels(names)).to_numpy())


def _summed(frame: pd.DataFrame, amounts: dict[str, Array], order: Array) -> Iterable[_Finding]:
    """Find sums in the ``amounts``, and in other columns of large whole numbers, where only an exact sum is evidence.

    Each period is searched apart, in the caller's ``order``. An area must be a sum in most of its periods.
    """
    numeric = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    numbers = {name: frame[name].to_numpy(float, na_value=np.nan) for name in numeric}
    counts = {name: values for name, values in numbers.items() if _are_large_counts(values)}
    if not counts and not amounts:
        return
    if frame.index.nlevels > 1:
        areas = frame.index.codes[0]
        periods = frame.index.codes[1][order]
        rows_by_period = [order[periods == period] for period in np.unique(periods)]
    else:
        areas = np.arange(len(frame))
        rows_by_period = [order]
    for name, values in (counts | amounts).items():
        rounding = _ROUNDING if name in amounts else 0
        is_sum = np.zeros(len(frame))
        for rows in rows_by_period:
            is_sum[rows] = summing_rows(values[rows], rounding)
        mostly_sum = np.bincount(areas, is_sum) > np.bincount(areas) / 2  # by area
        yield _Finding(evidence=f"{name!r} is the sum of other rows' values", marked=mostly_sum[areas])


def _are_large_counts(values: Array) -> bool:
    """Say whether the finite values are all whole, and some reach `_LEAST_EXACT`."""
    if not (values >= _LEAST_EXACT).any():  # Most columns end here, uncopied.
        return False
    present = values[np.isfinite(values)]
    return bool((present >= _LEAST_EXACT).any() and (present == np.round(present)).all())


def warn_of_a_pooled_estimate(table: Table, order: Array, direct: Array, variance: Array) -> None:
    """Warn if the first or last row has the mean of the other ``direct`` estimates, and the precision of them all.

    That is a nation among its areas, which no label or sum need show. With estimates y and variances v, both (areas,),
    row i is taken for one if, over the other rows j:

    - its precision 1 / v_i is about Σ 1 / v_j, and several times the largest 1 / v_j;
    - y_i is near the weighted mean Σ (y_j / v_j) / Σ (1 / v_j), by the standard deviation of the y_j.
    """
    rows = order[variance[order] > 0]
    if table.frame.index.nlevels > 1 or len(rows) <= _FEWEST_AREAS:
        return
    for row in (rows[0], rows[-1]):
        others = rows[rows != row]
        relative_precision = variance[row] / variance[others]  # each other area's, as a share of this row's
        as_precise_as_all = _LEAST_PRECISION_RATIO < 1 / relative_precision.sum() < _MOST_PRECISION_RATIO
        distance = abs(direct[row] - np.average(direct[others], weights=relative_precision))
        central = distance < _CENTRAL * direct[others].std()
        if not (as_precise_as_all and central):
            continue
        leads_by_far = relative_precision.max() < 1 / _PRECISION_LEAD
        if leads_by_far and not is_total(table.frame.index[row]):  # Such a label has a warning of its own.
            _warn(table, table.frame.index[[row]], "its estimate is the others' mean, and as precise as that")


def _warn(table: Table, keys: pd.Index, evidence: str) -> None:
    warn(
        f"{table.name} seems to have totals among its areas, in {naming('area', keys)}: {evidence}. The same units "
        "then count twice, in the model and in aggregates. Remove those rows, or in an analysis file list them in "
        "the table's omit."
    )
