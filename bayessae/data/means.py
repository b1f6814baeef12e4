"""The population means of a design's terms, from a table that has only the means of the covariates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array

# Rounded shares may miss 1 by a percentage point, with a little room for floating-point error. A judgement.
_LEAST_TOTAL_SHARE = 0.989
_MOST_TOTAL_SHARE = 1.011


class _MeanSources(NamedTuple):
    """Where the means of a design's columns come from."""

    given: dict[int, Array]  # by column of the design: the means (areas,) that the table holds under its name
    covariates: set[str]  # from whose means, or shares, the other columns follow


def term_means(terms: Any, design: formulas.Design, sample: Table, population: Table, constant: set[str]) -> Array:
    """Return the mean of each design column in each row of ``population``, shaped (areas, columns).

    The covariates in ``constant`` do not vary within a row. Of any other, the row holds the mean, or a category's
    shares. That determines a term that is linear in at most one of those; any other needs a column under its own name.

    Let x₀ be the design's row at an area's means, with each varying category at any one level, and x(g = l) the same
    with category g at level l, whose share is p_gl. No such term has two varying covariates, so the mean is exactly

        x̄ = x₀ + Σ_g Σ_l p_gl (x(g = l) − x₀).
    """
    if design.spec is None:  # The terms are the covariates themselves.
        ones = np.ones(len(population))
        return np.column_stack([ones if name == "Intercept" else population.complete(name) for name in design.names])
    categories = formulas.categories(design)
    sources = _mean_sources(design, categories, population, constant)

    # Each area starts as the sample's first row, so that a covariate that is not needed has a valid value.
    frame = sample.frame[formulas.columns_of(terms)].take(np.zeros(len(population), dtype=int))
    frame = frame.set_axis(population.frame.index)
    shares = {}
    for name in sorted(sources.covariates):
        if name not in categories:
            numeric = name not in constant or pd.api.types.is_numeric_dtype(frame[name])
            frame[name] = population.complete(name) if numeric else population.column(name)
        elif name in constant:
            formulas.refuse_levels_outside(population, name, sample.column(name).unique(), "sampled unit")
            frame[name] = population.column(name)
        else:
            shares[name] = _shares(name, list(sample.column(name).unique()), population)

    def design_at(**levels: Any) -> Array:
        table = Table(frame.assign(**levels), population.name, population.noun)
        return formulas.design(terms, table, like=design).matrix

    base = design_at()  # x₀
    means = base.copy()
    for name, by_level in shares.items():
        means += sum(share[:, None] * (design_at(**{name: level}) - base) for level, share in by_level.items())
    for column, values in sources.given.items():
        means[:, column] = values
    return means


def _mean_sources(
    design: formulas.Design, categories: list[str], population: Table, constant: set[str]
) -> _MeanSources:
    """Decide for each term whether its mean is read under its own name, or follows from those of its covariates.

    It follows if the term has at most one varying covariate, which enters as itself or is a category: so for x:z with
    z constant, and for C(g), but not for log(x). A column under the term's own name is preferred, unless the term is
    linear in amounts alone.
    """
    given: dict[int, Array] = {}
    covariates: set[str] = set()
    for term, columns in design.columns.items():
        varying = [
            (factor, name)
            for factor in term.factors
            for name in formulas.factor_columns(factor)
            if name not in constant
        ]
        is_linear = len(varying) <= 1 and all(factor.expr == name or name in categories for factor, name in varying)
        is_linear_in_amounts = is_linear and not any(name in categories for _, name in varying)
        column_names = [design.names[column] for column in columns]

        if not is_linear_in_amounts and all(name in population.frame for name in column_names):
            for column, name in zip(columns, column_names, strict=True):
                given[column] = population.complete(name)
        elif is_linear:
            covariates.update(formulas.columns_of([term]))
        else:
            varying_names = dict.fromkeys(repr(name) for _, name in varying)
            raise InputError(
                f"The term {str(term)!r} is not linear in {listing(varying_names)}, so its area mean does not follow "
                f"from the means in {population.name}. Add the term's own mean to {population.name} under the name "
                f"{listing(map(repr, column_names))}, or give census=."
            )
    return _MeanSources(given=given, covariates=covariates)


def _shares(name: str, levels: list[Any], population: Table) -> dict[Any, Array]:
    """Read each level's share of every area, shaped (areas,), from a column such as g_a, g[a] or g[T.a].

    One level may be left out, and takes the remainder. If none is, the shares are scaled to add up to exactly 1.
    """
    columns = {level: _share_column(name, level, population) for level in levels}
    absent = [level for level, column in columns.items() if column is None]
    if len(absent) > 1:
        wanted = [f"{name}_{level}" for level in absent]
        raise InputError(
            f"The category {name!r} varies within areas, so {population.name} needs the share of each level. Add the "
            f"columns {listing(map(repr, wanted))}, or give census=."
        )

    shares = {level: population.complete(column) for level, column in columns.items() if column is not None}
    total = sum(shares.values(), np.zeros(len(population)))
    negative = np.min([total, *shares.values()], axis=0) < 0
    wrong = negative | (total > _MOST_TOTAL_SHARE)
    if not absent:
        wrong |= total < _LEAST_TOTAL_SHARE
    if wrong.any():
        raise InputError(
            f"The shares of {name!r} in {population.name} do not add up to 1 in {population.rows(wrong)}. Give shares, "
            f"not counts or percentages, and merge any level other than the sample's: {listing(map(repr, levels))}."
        )
    if absent:
        return shares | {absent[0]: 1 - total}
    return {level: share / total for level, share in shares.items()}


def _share_column(name: str, level: Any, population: Table) -> str | None:
    spellings = (f"{name}_{level}", f"{name}[{level}]", f"{name}[T.{level}]")
    return next((column for column in spellings if column in population.frame), None)
