"""Covariates that are read with error, standardised apart from the error-free ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayessae.data.formula import factor_columns
from bayessae.errors import InputError, listing, suggestion
from bayessae.numerics.arrays import Array


def refuse_unless_linear(terms: Any, names: Iterable[str], argument: str) -> None:
    """Require each of the columns ``names`` to be a term of its own, and part of no other."""
    uses = {str(term): {name for factor in term.factors for name in factor_columns(factor)} for term in terms}
    for name in names:
        using = [term for term, columns in uses.items() if name in columns]
        if not using:
            raise InputError(f"{argument} names {name!r}, which is not in the formula.{suggestion(name, uses)}")
        if [term.strip("`") for term in using] != [name]:
            raise InputError(
                f"{name!r} is measured with error, so it may enter the formula only as itself, not in "
                f"{listing(repr(term) for term in using if term != name)}. The error of such a term is not normal "
                "with a known variance."
            )


@dataclass(frozen=True)
class Readings:
    """Readings shaped (covariates, areas). Each is ``trend`` + ``unit`` × ``values``, and zero where not ``seen``.

    The trend is the least-squares fit on ``basis``: orthonormal columns that span the error-free covariates and a
    constant. The true covariates are regressed on the same columns, so they may correlate with the error-free ones.
    """

    names: tuple[str, ...]
    values: Array
    seen: Array
    trend: Array
    unit: Array
    basis: Array


def standardise(names: Sequence[str], readings: Array, free: Array) -> Readings:
    """``readings`` is (covariates, areas), with NaN where there is none. ``free`` is (areas, error-free terms)."""
    centred = free - free.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-12 * np.linalg.norm(free, axis=0)
    left, singular, _ = np.linalg.svd(centred[:, varies] / lengths[varies], full_matrices=False)
    basis = np.column_stack([np.ones(len(free)), np.sqrt(len(free)) * left[:, singular > 1e-7]])
    seen, trend, unit = ~np.isnan(readings), np.empty(readings.shape), np.empty(len(names))
    for k, name in enumerate(names):
        rows, needed = basis[seen[k]], basis.shape[1] + len(names) + 1
        if len(rows) < needed or np.linalg.matrix_rank(rows) < basis.shape[1]:
            raise InputError(
                f"Too few areas: the distribution of {name!r} needs readings in at least {needed} areas, among them "
                f"every category of the other covariates. There are {len(rows)}."
            )
        centre = readings[k, seen[k]].mean()
        trend[k] = centre + basis @ np.linalg.lstsq(rows, readings[k, seen[k]] - centre)[0]
        unit[k] = np.sqrt(np.nansum((readings[k] - trend[k]) ** 2) / (len(rows) - basis.shape[1]))
        if not unit[k] > 1e-9 * np.nanstd(readings[k]) + 1e-13 * abs(centre):
            raise InputError(
                f"The covariates are collinear: {name!r} follows from the others. Drop one from the formula."
            )
    return Readings(tuple(names), np.nan_to_num((readings - trend) / unit[:, None]), seen, trend, unit, basis)
