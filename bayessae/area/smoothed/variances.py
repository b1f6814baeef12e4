"""Estimated sampling variances, and the log-linear function that they scatter around."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.area.moderation import moderated
from bayessae.area.scaled import Scaled, scale
from bayessae.area.survey import Survey
from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals


@dataclass(frozen=True)
class Smoothed:
    """``scaled`` holds the variances that REML uses. The other arrays run over the sampled areas.

    The log of the function, in the user's units, is ``offset`` + z @ g for some g. Its coefficients on the ``terms``
    are ``term_offset`` + to_terms @ g.
    """

    scaled: Scaled
    raw: Array
    df: Array  # zero where the raw variance says nothing
    z: Array
    offset: float
    fitted: Array  # g
    terms: tuple[str, ...]
    term_offset: Array
    to_terms: Array

    def table(self, function: Array, smoothed: Marginals) -> pd.DataFrame:
        lower, upper = smoothed.interval(0.95)
        columns = {"raw": self.raw, "df": self.df, "function": function, "smoothed": smoothed.estimate}
        return self.scaled.survey.bare.frame(columns | {"lower": lower, "upper": upper}, only_sampled=True)


def smooth(survey: Survey, variance: Array, df: Array, formula: str) -> Smoothed:
    """Fit the function by gamma regression, which unlike least squares on logarithms is unbiased for any ``df``."""
    sampled = survey.sampled
    raw = variance[sampled]
    df = np.where(raw > 0, df[sampled], 0)
    table, informative = Table(survey.table.frame[sampled], survey.table.name, "area"), df > 0
    design = formulas.design(formulas.right_side(formula, "variance_formula"), table)
    needed = len(design.names) + 2
    if informative.sum() < needed:
        raise InputError(
            f"Too few areas: the variance function needs at least {needed} areas with a positive variance and degrees "
            f"of freedom, and there are {informative.sum()}. Use a shorter variance_formula, or more areas."
        )
    formulas.refuse_unseen_levels(design, table, informative, "area with an estimated variance")
    basis = formulas.full_rank_basis(design.matrix[informative], design.names)
    if basis.constant is None:
        raise InputError("variance_formula needs an intercept, since the variances would otherwise depend on units.")
    z, offset = basis(design.matrix), float(np.log(np.average(raw[informative], weights=df[informative])))
    fitted = _gamma_regression(z[informative], raw[informative] / np.exp(offset), df[informative])
    function = np.full(len(sampled), np.nan)
    function[sampled] = moderated(raw, df, np.exp(offset + z @ fitted))
    scaled = scale(survey, survey.direct, function)
    return Smoothed(scaled, raw, df, z, offset, fitted, design.names, offset * basis.constant, basis.to_terms)


def _gamma_regression(z: Array, y: Array, weight: Array) -> Array:
    """Minimise the convex Σ weight (y exp(−z'g) + z'g) by Newton steps of bounded length."""
    g = np.linalg.lstsq(z, np.log(y))[0]
    for _ in range(500):
        ratio = y * np.exp(-z @ g)
        step = np.linalg.solve(z.T * (weight * ratio) @ z, z.T @ (weight * (ratio - 1)))
        length = np.abs(z @ step).max()
        g += step / max(1, length)
        if length < 1e-10:
            return g
    raise InputError("The variance function cannot be fitted. Use a shorter variance_formula.")
