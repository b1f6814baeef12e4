"""The size of a design matrix, counted and limited before any memory goes on it."""

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from bayessae.data.table import Table
from bayessae.errors import InputError

MOST_COEFFICIENTS = 5000
MOST_CELLS = 500_000_000  # rows × coefficients: 4 GB, and as many cells as a Parquet file may have
WIDE = 200  # More coefficients than this nearly always come of a key or an amount that is taken for a category.
MOST_WIDE_CELLS = 250_000_000  # 1,000 coefficients on one batch of a streamed census
MOST_WIDE_SAMPLE_CELLS = 50_000_000  # 400 MB, of which a fit holds several copies

_MOST_CATEGORIES = int(math.log2(MOST_COEFFICIENTS))  # in one term: each at least doubles its columns


class Width(NamedTuple):
    """The ``columns`` of a factor in full. If they add up to 1, as a category's do, it ``spans_intercept``."""

    columns: int
    spans_intercept: bool = False


def width_of(values: Any) -> Width:
    """Measure a column, or the values of a computed factor."""
    marks = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    spans_intercept = marks is not None and marks.spans_intercept
    if isinstance(values, dict):
        return Width(len(values), spans_intercept)
    if np.ndim(values) != 1:
        return Width(math.prod(np.shape(values)[1:]))
    if marks is not None and marks.kind is Factor.Kind.CATEGORICAL:
        return Width(pd.Series(values).nunique(), spans_intercept)
    if getattr(values, "dtype", np.dtype(float)).kind == "O":
        return Width(pd.Series(values).nunique(), True)
    return Width(1)


def count_columns(terms: Any, widths: Mapping[str, Width]) -> dict[str, int]:
    """Return the number of columns that each term adds, stopping once there are too many.

    A category of k levels spans the intercept and k − 1 contrasts. So a term spans a block for each subset of its
    categories, and adds those blocks that no earlier term has.
    """
    counts: dict[str, int] = {}
    spanned: set[frozenset[str]] = set()
    total = 0
    for term in terms:
        factors = {factor.expr: widths[factor.expr] for factor in term.factors if factor.expr in widths}
        contrasts = {name: max(width.columns - 1, 1) for name, width in factors.items() if width.spans_intercept}
        amounts = {name: width.columns for name, width in factors.items() if not width.spans_intercept}
        if len(contrasts) > _MOST_CATEGORIES:
            return {str(term): math.prod(size + 1 for size in contrasts.values())}
        added = 0
        for subset in (own for size in range(len(contrasts) + 1) for own in combinations(contrasts, size)):
            block = frozenset([*amounts, *subset])
            if block not in spanned:
                spanned.add(block)
                added += math.prod(amounts.values()) * math.prod(contrasts[name] for name in subset)
        counts[str(term)] = added
        total += added
        if total > MOST_COEFFICIENTS:
            break
    return counts


def refuse_large(counts: Mapping[str, int], table: Table, estimated: bool = False) -> None:
    """Refuse a design on ``table`` whose terms have these ``counts`` of columns, if it is over a limit.

    Where the coefficients are ``estimated`` from that table, a wide design also needs more rows than columns.
    """
    total, rows = sum(counts.values()), len(table)
    most_cells = MOST_CELLS
    if total > WIDE:
        most_cells = MOST_WIDE_SAMPLE_CELLS if estimated else MOST_WIDE_CELLS
    opening = "The"
    if estimated and total > WIDE and total >= rows:
        opening, limit = "Too few areas or units: the", f"{table.name} has {rows:,} rows"
    elif total > MOST_COEFFICIENTS:
        limit = f"the limit is {MOST_COEFFICIENTS:,}"
    elif total * rows > most_cells:
        limit = (
            f"on the {rows:,} rows of {table.name} its design matrix would have {total * rows:,} cells, where the "
            f"limit is {most_cells:,}"
        )
    else:
        return
    widest = max(counts, key=counts.__getitem__)
    raise InputError(
        f"{opening} formula has at least {total:,} coefficients, {counts[widest]:,} of them for {widest!r}, and "
        f"{limit}. Use fewer covariates, merge levels, or write (1 | g) for a category with many. Names and keys are "
        "not covariates, and an amount needs no C()."
    )
