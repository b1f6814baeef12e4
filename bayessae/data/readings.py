"""Covariates that are read with error, standardised apart from the error-free ones."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayessae.data.formula import factor_columns
from bayessae.errors import InputError, listing, suggestion
from bayessae.numerics.arrays import Array

# What is taken for rounding error. Each is a judgement.
_CONSTANT_COLUMN = 1e-12  # a column's length after centring, relative to that before
_LEAST_SINGULAR_VALUE = 1e-7  # of centred columns of length 1
_RESIDUAL_TO_SPREAD = 1e-9  # a residual standard deviation, relative to the readings' standard deviation
_RESIDUAL_TO_MEAN = 1e-13  # and relative to their mean


def refuse_unless_linear(terms: Any, names: Iterable[str], argument: str) -> None:
    """Require each of the columns ``names`` to be a term of its own, and part of no other."""
    columns_by_term = {
        str(term): {name for factor in term.factors for name in factor_columns(factor)} for term in terms
    }
    for name in names:
        using = [term for term, columns in columns_by_term.items() if name in columns]
        if not using:
            raise InputError(
                f"{argument} names {name!r}, which is not in the formula.{suggestion(name, columns_by_term)}"
            )
        if [term.strip("`") for term in using] != [name]:
            raise InputError(
                f"{name!r} is measured with error, so it may enter the formula only as itself, not in "
                f"{listing(repr(term) for term in using if term != name)}. The error of such a term is not normal "
                "with a known variance."
            )


@dataclass(frozen=True)
class Readings:
    """Measurements of covariates, standardised: the reading of covariate k in area i is X_ki = t_ki + s_k z_ki.

    The trend t_k is the least-squares fit of the readings on B, whose orthogonal columns span a constant and the
    error-free covariates. The true covariates are regressed on B too, so they may correlate with the error-free ones.
    """

    names: tuple[str, ...]
    values: Array  # z, (covariates, areas); zero where there is no reading
    seen: Array  # (covariates, areas): whether there is one
    trend: Array  # t, (covariates, areas)
    scale: Array  # s, (covariates,): the readings' residual standard deviation about the trend
    basis: Array  # B, (areas, q), with B'B = areas × I and ones in its first column


def standardise(names: Sequence[str], readings: Array, free: Array) -> Readings:
    """Regress each covariate's readings on the error-free terms, and scale the residuals to variance 1.

    ``readings`` is (covariates, areas), with NaN where there is none. ``free`` is (areas, error-free terms). Over the
    m_k areas that have a reading, s_k² = Σ_i (X_ki − t_ki)² / (m_k − q). The trend extends to all areas.
    """
    basis = _error_free_basis(free)
    rank = basis.shape[1]  # q
    needed = rank + len(names) + 1  # which leaves more degrees of freedom than there are covariates
    seen = ~np.isnan(readings)
    trend = np.empty(readings.shape)
    residual_sd = np.empty(len(names))
    for k, name in enumerate(names):
        seen_basis = basis[seen[k]]
        seen_readings = readings[k, seen[k]]
        if len(seen_basis) < needed or np.linalg.matrix_rank(seen_basis) < rank:
            raise InputError(
                f"Too few areas: the distribution of {name!r} needs readings in at least {needed} areas, among them "
                f"every category of the other covariates. There are {len(seen_basis)}."
            )
        centre = seen_readings.mean()
        coefficients = np.linalg.lstsq(seen_basis, seen_readings - centre)[0]
        trend[k] = centre + basis @ coefficients
        residual_squares = np.nansum((readings[k] - trend[k]) ** 2)
        residual_sd[k] = np.sqrt(residual_squares / (len(seen_basis) - rank))

        rounding_error = _RESIDUAL_TO_SPREAD * np.nanstd(readings[k]) + _RESIDUAL_TO_MEAN * abs(centre)
        if not residual_sd[k] > rounding_error:
            raise InputError(
                f"The covariates are collinear: {name!r} follows from the others. Drop one from the formula."
            )
    values = np.nan_to_num((readings - trend) / residual_sd[:, None])
    return Readings(names=tuple(names), values=values, seen=seen, trend=trend, scale=residual_sd, basis=basis)


def _error_free_basis(free: Array) -> Array:
    """Return B = [1, √m U], (m areas, q), where U has the left singular vectors of the centred columns of ``free``.

    Constant and collinear columns add nothing to it.
    """
    areas = len(free)
    centred = free - free.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > _CONSTANT_COLUMN * np.linalg.norm(free, axis=0)
    svd = np.linalg.svd(centred[:, varies] / lengths[varies], full_matrices=False)
    return np.column_stack([np.ones(areas), np.sqrt(areas) * svd.U[:, svd.S > _LEAST_SINGULAR_VALUE]])
