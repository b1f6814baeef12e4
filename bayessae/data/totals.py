"""Rows of totals, which published tables list among the rows that they add up.

They are known by a label such as "Total", or by an amount that is the sum of other rows' amounts.
"""

import re
from collections.abc import Iterable
from typing import Any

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

_ROUNDING = 1e-3  # relative: a published total and the sum of its rounded parts differ by less
_FEWEST_PARTS = 5  # Among fewer rows, one is too often the sum of the others by chance.
_LEAST_EXACT = 1000  # A smaller whole number is too often the exact sum of the others by chance.

# The variance of a nation's estimate is Σ W² v ≥ 1 / Σ (1 / v), with equality if the sample is proportional.
_PRECISION_RATIOS = (0.4, 1.25)  # of 1 / v to the others' sum, with room for unequal sampling and for rounding
_PRECISION_LEAD = 5  # times the precision of the next area
_CENTRAL = 0.25  # standard deviations of the others' estimates, between their mean and the nation's
_FEWEST_AREAS = 10


def is_total(label: Any) -> bool:
    """Say whether a label, or any column of a joined key, reads as "Total", "All ages", "Kent total" and the like."""
    parts = [part.strip(" *:.") for part in label.split(JOIN)] if isinstance(label, str) else []
    return any(_TOTAL.fullmatch(part) and not _REMAINDER.match(part) for part in parts)


def total_labels(labels: Iterable[Any]) -> list[Any]:
    """Return those of a column's distinct ``labels`` that name a total of the others. If all do, none does."""
    labels = list(labels)
    words = pd.Series([label if isinstance(label, str) else "" for label in labels], dtype=str).str.lower()
    candidates = np.flatnonzero(words.str.contains(rf"{_SUM}|\b(?:{_WHOLE})\b"))  # a screen, which is far faster
    found = [labels[place] for place in candidates if is_total(labels[place])]
    if len(labels) == 3 and not found and words.isin(_SEXES).sum() == 2:
        found = [label for label, word in zip(labels, words, strict=True) if word in _BOTH_SEXES]
    return found if len(found) < len(labels) else []


def summing_rows(amounts: Array, rounding: float = _ROUNDING) -> Array:
    """Mark a grand total, and subtotals above or below their parts. The ``amounts`` are in the table's order."""
    marked = np.zeros(len(amounts), dtype=bool)
    rows = np.flatnonzero(amounts > 0)
    if len(rows) <= _FEWEST_PARTS or amounts[rows].max() < 2 * (1 - rounding) * amounts[rows].min():
        return marked
    largest = rows[np.argmax(amounts[rows])]
    others = rows[rows != largest]
    if np.isclose(amounts[others].sum(), amounts[largest], rtol=rounding, atol=0):
        marked[largest] = True
        return marked
    has_grand_total = np.isclose(amounts[others].sum(), 2 * amounts[largest], rtol=rounding, atol=0)
    parts = others if has_grand_total else rows
    for ordered in (parts, parts[::-1]):
        if heads := _heads_of_runs(amounts[ordered], rounding):
            marked[ordered[heads]] = True
            marked[largest] = True
            break
    return marked


def _heads_of_runs(amounts: Array, rounding: float) -> list[int]:
    """Return the places of the subtotals, if the whole table is runs of a subtotal followed by its parts."""
    cumulative = np.cumsum(amounts)
    heads, head = [], 0
    while head < len(amounts):
        wanted, slack = cumulative[head] + amounts[head], rounding * amounts[head]
        first, beyond = (
            np.searchsorted(cumulative, wanted - slack),
            np.searchsorted(cumulative, wanted + slack, "right"),
        )
        if first == beyond:
            return []
        heads.append(head)
        head = int(first + np.argmin(np.abs(cumulative[first:beyond] - wanted))) + 1
    parts = len(amounts) - len(heads)
    return heads if parts >= max(2 * len(heads), _FEWEST_PARTS) else []


def warn_of_totals(table: Table, order: Array, amounts: Iterable[str | None] = (), known: Iterable[Any] = ()) -> None:
    """Warn of the rows of a table of areas, or of areas and periods, that add up others.

    ``order`` restores the caller's order. ``amounts`` name columns that add up over areas, such as sample sizes, and
    ``known`` are keys that the caller has warned of already.
    """
    keys = table.frame.index.get_level_values(0)
    columns = {name: table.numbers(name) for name in amounts if name is not None}
    reported = keys.isin(list(known))
    for evidence, marked in [*_labelled(table.frame), *_summed(table.frame, columns, order)]:
        new = marked & ~reported
        if new.any():
            _warn(table, keys[order[new[order]]].unique(), evidence)
            reported |= marked


def _labelled(frame: pd.DataFrame) -> Iterable[tuple[str, Array]]:
    """Look among the keys, and in the columns of text that are varied enough to hold the areas' names."""
    keys = frame.index.get_level_values(0)
    if keys.dtype.kind == "O":
        yield "the key says so", keys.isin(total_labels(keys.unique()))
    for name, kind in frame.dtypes.items():
        if kind.kind == "O" and pd.api.types.infer_dtype(frame[name]) in ("string", "categorical"):
            names = frame[name].unique()
            if len(names) > keys.nunique() / 2:
                yield f"{name!r} says so", frame[name].isin(total_labels(names)).to_numpy()


def _summed(frame: pd.DataFrame, amounts: dict[str, Array], order: Array) -> Iterable[tuple[str, Array]]:
    """Try the ``amounts``, and other columns of large whole numbers, in which only an exact sum is evidence.

    An area must be a sum in most of its periods.
    """
    numeric = [name for name, kind in frame.dtypes.items() if kind.kind in "iuf"]
    numbers = {name: frame[name].to_numpy(float, na_value=np.nan) for name in numeric}
    whole = {name: values for name, values in numbers.items() if _are_large_counts(values)}
    if not whole and not amounts:
        return
    areas, in_each_period = np.arange(len(frame)), [order]
    if frame.index.nlevels > 1:
        areas, periods = frame.index.codes[0], frame.index.codes[1][order]
        in_each_period = [order[periods == period] for period in np.unique(periods)]
    for name, values in (whole | amounts).items():
        marked = np.zeros(len(frame))
        for rows in in_each_period:
            marked[rows] = summing_rows(values[rows], _ROUNDING if name in amounts else 0)
        mostly = np.bincount(areas, marked) > np.bincount(areas) / 2
        yield f"{name!r} is the sum of other rows' values", mostly[areas]


def _are_large_counts(values: Array) -> bool:
    if not (values >= _LEAST_EXACT).any():
        return False
    present = values[np.isfinite(values)]
    return bool((present >= _LEAST_EXACT).any() and (present == np.round(present)).all())


def warn_of_a_pooled_estimate(table: Table, order: Array, direct: Array, variance: Array) -> None:
    """Warn if the first or last row has the mean of the other ``direct`` estimates, and the precision of them all."""
    rows = order[variance[order] > 0]
    if table.frame.index.nlevels > 1 or len(rows) <= _FEWEST_AREAS:
        return
    for row in (rows[0], rows[-1]):
        others = rows[rows != row]
        relative = variance[row] / variance[others]  # each other area's precision, as a share of this row's
        as_precise = _PRECISION_RATIOS[0] < 1 / relative.sum() < _PRECISION_RATIOS[1]
        distance = abs(direct[row] - np.average(direct[others], weights=relative))
        central = distance < _CENTRAL * direct[others].std()
        if as_precise and central and relative.max() < 1 / _PRECISION_LEAD and not is_total(table.frame.index[row]):
            _warn(table, table.frame.index[[row]], "its estimate is the others' mean, and as precise as that")


def _warn(table: Table, keys: pd.Index, evidence: str) -> None:
    warn(
        f"{table.name} seems to have totals among its areas, in {naming('area', keys)}: {evidence}. The same units "
        "then count twice, in the model and in aggregates. Remove those rows, or in an analysis file list them in "
        "the table's omit."
    )
