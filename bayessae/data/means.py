"""The population means of a design's terms, from a table that has only the means of the covariates."""

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array


def term_means(terms: Any, design: formulas.Design, sample: Table, population: Table, constant: set[str]) -> Array:
    """Return the mean of each design column in each row of ``population``.

    The covariates in ``constant`` do not vary within a row. Of any other, the row holds the mean, or a category's
    shares. That settles a term that is linear in at most one of those; any other needs a column under its own name.
    """
    if design.spec is None:
        ones = np.ones(len(population))
        return np.column_stack([ones if name == "Intercept" else population.complete(name) for name in design.names])
    categories = formulas.categories(design)
    given: dict[int, Array] = {}
    needed = set()
    for term, columns in design.columns.items():
        varying = [(f, name) for f in term.factors for name in formulas.factor_columns(f) if name not in constant]
        names = [design.names[column] for column in columns]
        linear = len(varying) < 2 and all(f.expr == name or name in categories for f, name in varying)
        bare = linear and not any(name in categories for _, name in varying)
        if not bare and all(name in population.frame for name in names):
            given |= {column: population.complete(name) for column, name in zip(columns, names, strict=True)}
        elif linear:
            needed |= set(formulas.columns_of([term]))
        else:
            raise InputError(
                f"The term {str(term)!r} is not linear in {listing(dict.fromkeys(repr(n) for _, n in varying))}, so "
                f"its area mean does not follow from the means in {population.name}. Add the term's own mean to "
                f"{population.name} under the name {listing(map(repr, names))}, or give census=."
            )

    frame = sample.frame[formulas.columns_of(terms)].take(np.zeros(len(population), dtype=int))
    frame = frame.set_axis(population.frame.index)
    shares = {}
    for name in sorted(needed):
        if name not in categories:
            numeric = name not in constant or pd.api.types.is_numeric_dtype(frame[name])
            frame[name] = population.complete(name) if numeric else population.column(name)
        elif name in constant:
            formulas.refuse_levels_outside(population, name, sample.column(name).unique(), "sampled unit")
            frame[name] = population.column(name)
        else:
            shares[name] = _shares(name, list(sample.column(name).unique()), population)

    def evaluate(**changes: Any) -> Array:
        return formulas.design(terms, Table(frame.assign(**changes), population.name, population.noun), design).matrix

    base = evaluate()
    means = base.copy()
    for name, by_level in shares.items():
        means += sum(share[:, None] * (evaluate(**{name: level}) - base) for level, share in by_level.items())
    for column, values in given.items():
        means[:, column] = values
    return means


def _shares(name: str, levels: list[Any], population: Table) -> dict[Any, Array]:
    """Read the share of each level. One level may be left out."""
    spellings = {level: (f"{name}_{level}", f"{name}[{level}]", f"{name}[T.{level}]") for level in levels}
    columns = {level: next((c for c in forms if c in population.frame), None) for level, forms in spellings.items()}
    absent = [level for level, column in columns.items() if column is None]
    if len(absent) > 1:
        raise InputError(
            f"The category {name!r} varies within areas, so {population.name} needs the share of each level. Add the "
            f"columns {listing(repr(spellings[level][0]) for level in absent)}, or give census=."
        )
    shares = {level: population.complete(column) for level, column in columns.items() if column is not None}
    total = sum(shares.values(), np.zeros(len(population)))
    wrong = (total > 1.011) | (np.min([total, *shares.values()], axis=0) < 0) | ((total < 0.989) & (not absent))
    if wrong.any():
        raise InputError(
            f"The shares of {name!r} in {population.name} do not add up to 1 in {population.rows(wrong)}. Give shares, "
            f"not counts or percentages, and merge any level other than the sample's: {listing(map(repr, levels))}."
        )
    return shares | {absent[0]: 1 - total} if absent else {level: share / total for level, share in shares.items()}
