"""A smooth curve in a covariate: s(x)."""

import re

import numpy as np
from scipy import sparse

from bayessae.data.table import Table
from bayessae.data.tokens import quoted
from bayessae.effects.base import Effect, Shared
from bayessae.effects.structures import Independent
from bayessae.effects.terms import Term
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array

_KNOTS, _LEAST = 12, 5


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

    def effects(self, table: Table, sampled: Array) -> list[Effect]:
        x = self.covariate(self.covariates[0], table)
        x = (x - x.min()) / np.ptp(x)
        if len(values := np.unique(x[sampled].round(6))) < _LEAST:
            raise InputError(
                f"{self.text} needs at least {_LEAST} different values in the sample, and has {len(values)}. "
                f"Write {self.covariates[0]} or C({self.covariates[0]})."
            )
        inner = np.quantile(values, np.linspace(0, 1, min(_KNOTS, len(values)))[1:-1])
        bends, line = curves(x, np.concatenate([[0], inner, [1]])), np.column_stack([x**0, x])
        bends -= line @ np.linalg.lstsq(line[sampled], bends[sampled])[0]
        bends = bends @ np.linalg.svd(bends[sampled], full_matrices=False)[2].T
        bends *= np.sign(bends[np.abs(bends).argmax(axis=0), np.arange(bends.shape[1])])
        bends /= np.exp(np.log((bends[sampled] ** 2).sum(axis=1)).mean() / 2)
        return [Effect(f"s({self.covariates[0].strip('`')})", Shared(sparse.csr_array(bends), Independent(len(inner))))]


def curves(x: Array, knots: Array) -> Array:
    """Return curves whose weighted sum has the sum of the squared weights as its penalty."""
    widths = np.diff(knots)
    penalty = np.diag(widths[:-1] + widths[1:]) / 3 + (np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)) / 6
    cubes = np.maximum(x[:, None] - knots, 0) ** 3 / 6
    hats = np.diff(np.diff(cubes, axis=1) / widths, axis=1)  # Each has a hat as its second derivative.
    return np.linalg.solve(np.linalg.cholesky(penalty), hats.T).T
