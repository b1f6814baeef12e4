"""The size of a design matrix, counted and limited before any memory goes on it."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from bayessae.data.table import Table
from bayessae.errors import InputError

# The limits are judgements. A cell here is one entry of the matrix, of 8 bytes.
MOST_COEFFICIENTS = 5000
MOST_CELLS = 500_000_000  # rows × coefficients: 4 GB, and as many cells as a Parquet file may have
WIDE = 200  # More coefficients than this nearly always come of a key or an amount that is taken for a category.
MOST_WIDE_CELLS = 250_000_000  # 1,000 coefficients on one batch of a streamed census
MOST_WIDE_SAMPLE_CELLS = 50_000_000  # 400 MB, of which a fit holds several copies

_MOST_CATEGORIES = int(math.log2(MOST_COEFFICIENTS))  # in one term: each at least doubles its columns


class Width(NamedTuple):
    """The size of one factor of a term."""

    columns: int  # in full, before any is left out beside an intercept
    spans_intercept: bool = False  # whether they add up to 1 in every row, as a category's do


def width_of(values: Any) -> Width:
    """Measure a column, or the values of a computed factor, which formulaic may have wrapped with its metadata."""
    metadata = getattr(values, "__formulaic_metadata__", None)
    values = getattr(values, "__wrapped__", values)
    spans_intercept = metadata is not None and metadata.spans_intercept
    if isinstance(values, dict):  # a spline's columns
        return Width(columns=len(values), spans_intercept=spans_intercept)
    if np.ndim(values) != 1:  # a matrix, such as a polynomial's, or a constant
        return Width(columns=math.prod(np.shape(values)[1:]))
    if metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL:  # C(g)
        return Width(columns=pd.Series(values).nunique(), spans_intercept=spans_intercept)
    if getattr(values, "dtype", np.dtype(float)).kind == "O":  # text, or a pandas category
        return Width(columns=pd.Series(values).nunique(), spans_intercept=True)
    return Width(columns=1)


def count_columns(terms: Any, widths: Mapping[str, Width]) -> dict[str, int]:
    """Return the number of columns that each term adds, stopping once there are too many.

    A category of k levels spans the intercept and k − 1 contrasts. So a term spans a block for each subset of its
    categories, and adds those blocks that no earlier term has. With 3 levels in g and 4 in h, g:h spans blocks of 1,
    2, 3 and 2 × 3 columns. After the intercept and g, it adds the last two: 9 columns.
    """
    counts: dict[str, int] = {}
    spanned: set[frozenset[str]] = set()  # each block, as the factors in it
    total = 0
    for term in terms:
        factors = {factor.expr: widths[factor.expr] for factor in term.factors if factor.expr in widths}
        contrasts = {name: max(width.columns - 1, 1) for name, width in factors.items() if width.spans_intercept}
        amounts = {name: width.columns for name, width in factors.items() if not width.spans_intercept}
        if len(contrasts) > _MOST_CATEGORIES:  # Its subsets would be too many to list.
            return {str(term): math.prod(size + 1 for size in contrasts.values())}
        added = 0
        for subset in _subsets(contrasts):
            block = frozenset([*amounts, *subset])
            if block not in spanned:
                spanned.add(block)
                added += math.prod(amounts.values()) * math.prod(contrasts[name] for name in subset)
        counts[str(term)] = added
        total += added
        if total > MOST_COEFFICIENTS:
            break
    return counts


def _subsets(names: Collection[str]) -> Iterator[tuple[str, ...]]:
    for size in range(len(names) + 1):
        yield from combinations(names, size)


def refuse_large(counts: Mapping[str, int], table: Table, estimated: bool = False) -> None:
    """Refuse a design on ``table`` whose terms have these ``counts`` of columns, if it is over a limit.

    Where the coefficients are ``estimated`` from that table, a wide design also needs more rows than columns.
    """
    total = sum(counts.values())
    rows = len(table)
    most_cells = MOST_CELLS
    if total > WIDE:
        most_cells = MOST_WIDE_SAMPLE_CELLS if estimated else MOST_WIDE_CELLS
    opening = "The"
    if estimated and total > WIDE and total >= rows:
        opening = "Too few areas or units: the"
        limit = f"{table.name} has {rows:,} rows"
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
