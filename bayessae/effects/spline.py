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

_KNOTS, _LEAST = 12, 5


@dataclass(frozen=True)
class Bends:
    """A spline's curves less their regression on a line, turned to be orthogonal. They are linear past the knots."""

    origin: float
    width: float
    knots: Array  # of (x − origin) / width
    lines: Array  # (2, curves): each curve's intercept and slope
    rotation: Array  # (curves, curves)
    scale: float

    def at(self, values: Array) -> Array:
        x = (values - self.origin) / self.width
        residuals = curves(x, self.knots) - np.column_stack([np.ones(len(x)), x]) @ self.lines
        return residuals @ self.rotation / self.scale


@dataclass(frozen=True, kw_only=True)
class Curve(RowEffect):
    covariate: Covariate = field(compare=False)
    bends: Bends = field(compare=False)

    def design(self, table: Table) -> sparse.csr_array:
        return sparse.csr_array(self.bends.at(self.covariate.values(table)))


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
        return [Curve(name, Shared(design, Independent(design.shape[1])), covariate=covariate, bends=bends)]

    def _bends(self, values: Array, sampled: Array) -> Bends:
        """The outer knots span all the ``values``, and the inner ones are quantiles of the sample's."""
        origin, width = float(values.min()), float(np.ptp(values))
        x = (values - origin) / width
        if len(distinct := np.unique(x[sampled].round(6))) < _LEAST:
            raise InputError(
                f"{self.text} needs at least {_LEAST} different values in the sample, and has {len(distinct)}. "
                f"Write {self.covariates[0]} or C({self.covariates[0]})."
            )
        inner = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct)))[1:-1])
        knots = np.concatenate([[0], inner, [1]])
        bends, line = curves(x, knots), np.column_stack([np.ones(len(x)), x])
        lines = np.linalg.lstsq(line[sampled], bends[sampled])[0]
        bends -= line @ lines
        rotation = np.linalg.svd(bends[sampled], full_matrices=False)[2].T
        bends = bends @ rotation
        signs = np.sign(bends[np.abs(bends).argmax(axis=0), np.arange(bends.shape[1])])
        scale = float(np.exp(np.log((bends[sampled] ** 2).sum(axis=1)).mean() / 2))
        return Bends(origin=origin, width=width, knots=knots, lines=lines, rotation=rotation * signs, scale=scale)


def curves(x: Array, knots: Array) -> Array:
    """Return curves whose weighted sum has the sum of the squared weights as its penalty."""
    widths = np.diff(knots)
    penalty = np.diag(widths[:-1] + widths[1:]) / 3 + (np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)) / 6
    cubes = np.maximum(x[:, None] - knots, 0) ** 3 / 6
    hats = np.diff(np.diff(cubes, axis=1) / widths, axis=1)  # Each has a hat as its second derivative.
    return np.linalg.solve(np.linalg.cholesky(penalty), hats.T).T
