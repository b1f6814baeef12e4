"""A smooth curve in a covariate: s(x)."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bayessae.data.table import Table
from bayessae.data.tokens import quoted
from bayessae.effects.base import RowEffect, Shared
from bayessae.effects.structures import Independent
from bayessae.effects.terms import Covariate, Term
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_MOST_KNOTS = 12  # A judgement. The prior sets the smoothness, so more knots would change little.
_LEAST_DISTINCT_VALUES = 5
_DISTINCT_DECIMALS = 6  # of the covariate, as a share of its range


@dataclass(frozen=True)
class SplineBasis:
    """The spline's basis Z(x) = (curves(x) − [1, x] lines) rotation / scale, where x = (covariate − origin) / width.

    In the sample its columns are orthogonal to each other and to any straight line. They are linear past the knots.
    """

    origin: float
    width: float
    knots: Array  # (curves + 2,): values of x, from 0 to 1
    lines: Array  # (2, curves): the intercept and slope of each curve's regression on x
    rotation: Array  # (curves, curves): orthogonal, so it leaves the prior as it is
    scale: float  # makes the geometric mean of the sampled rows' variances Σ_k Z_k(x)² equal to 1

    def at(self, values: Array) -> Array:
        """Return the basis at the covariate's ``values``, shaped (rows, curves)."""
        x = (values - self.origin) / self.width
        residuals = penalised_basis(x, self.knots) - np.column_stack([np.ones(len(x)), x]) @ self.lines
        return residuals @ self.rotation / self.scale


@dataclass(frozen=True, kw_only=True)
class Curve(RowEffect):
    """The departure Σ_k u_k Z_k(x) from a straight line in a covariate, with independent u_k ~ N(0, σ²)."""

    covariate: Covariate = field(compare=False)
    basis: SplineBasis = field(compare=False)

    def design(self, table: Table) -> sparse.csr_array:
        return sparse.csr_array(self.basis.at(self.covariate.values(table)))


class Spline(Term):
    """A natural cubic spline. Its straight line joins the regression, and its bends are an effect.

    Their prior penalises the integral of the squared second derivative, and has a typical variance of 1.
    """

    form = re.compile(r"s\s*\((.*)\)", re.S)

    @property
    def covariates(self) -> list[str]:
        return [self.parts[1].strip()]

    @property
    def fixed(self) -> list[str]:
        if not self.covariates[0] or "," in re.sub(r"`[^`]*`|\(.*\)", "", self.parts[1]):
            raise InputError(f"{self.text} must hold one covariate and no options, as in s(income).")
        return self.covariates

    def for_category(self, name: str) -> str:
        return f"Write C({quoted(name)}), or (1 | {quoted(name)}) to shrink its levels together."

    def effects(self, table: Table, sampled: Array) -> list[RowEffect]:
        covariate, values = self.covariate(self.covariates[0], table)
        bends = self._bends(values, sampled)
        design = sparse.csr_array(bends.at(values))
        name = f"s({self.covariates[0].strip('`')})"
        shared = Shared(design, Independent(design.shape[1]))
        return [Curve(name, shared, covariate=covariate, basis=bends)]

    def _knots(self, sampled_x: Array) -> Array:
        """Return 0 and 1, which span all the rows, and between them quantiles of the sample's distinct values."""
        distinct = np.unique(sampled_x.round(_DISTINCT_DECIMALS))
        if len(distinct) < _LEAST_DISTINCT_VALUES:
            raise InputError(
                f"{self.text} needs at least {_LEAST_DISTINCT_VALUES} different values in the sample, and has "
                f"{len(distinct)}. Write {self.covariates[0]} or C({self.covariates[0]})."
            )
        inner = np.quantile(distinct, np.linspace(0, 1, min(_MOST_KNOTS, len(distinct)))[1:-1])
        return np.concatenate([[0], inner, [1]])

    def _bends(self, values: Array, sampled: Array) -> SplineBasis:
        """Fix the basis from the covariate's ``values``, shaped (rows,)."""
        origin = float(values.min())
        width = float(np.ptp(values))
        x = (values - origin) / width
        knots = self._knots(x[sampled])

        basis = penalised_basis(x, knots)
        line = np.column_stack([np.ones(len(x)), x])
        lines = np.linalg.lstsq(line[sampled], basis[sampled])[0]
        basis -= line @ lines

        rotation = np.linalg.svd(basis[sampled], full_matrices=False).Vh.T
        basis = basis @ rotation
        # The signs of singular vectors are arbitrary, so each column's largest entry is made positive.
        signs = np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
        row_variances = (basis[sampled] ** 2).sum(axis=1)
        scale = float(np.exp(np.log(row_variances).mean() / 2))
        return SplineBasis(origin=origin, width=width, knots=knots, lines=lines, rotation=rotation * signs, scale=scale)


def penalised_basis(x: Array, knots: Array) -> Array:
    """Return natural cubic splines f_k at x, shaped (rows, knots − 2), for which ∫ (Σ u_k f_k'')² = Σ u_k².

    The second derivative of a natural spline is a sum of hats, one of size 1 at each inner knot. The splines g_k with
    those hats are second divided differences of (x − knot)₊³ / 6. With the knots' gaps h, the hats' inner products R
    are (h_k + h_k+1) / 3 on the diagonal and h_k+1 / 6 beside it (Green and Silverman, 1994). If R = L L', f = L⁻¹ g.
    """
    gaps = np.diff(knots)
    penalty = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    cubes = np.maximum(x[:, None] - knots, 0) ** 3 / 6
    hat_splines = np.diff(np.diff(cubes, axis=1) / gaps, axis=1)
    return np.linalg.solve(np.linalg.cholesky(penalty), hat_splines.T).T
