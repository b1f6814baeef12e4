"""The result of fitting any model by any method."""

import warnings
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessae.errors import FitWarning, InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.benchmarking import benchmark
from bayessae.results.parts import Areas, Estimation
from bayessae.results.targets import Column, Figures

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bayessae.results.diagnostics import Diagnostics


class Fit:
    """Estimates for every area, with the means to check, compare and plot them. A model's ``fit`` makes one.

    Attributes
    ----------
    method
        The method's name, as given to ``fit``.
    formula
        The model's formula.
    """

    def __init__(self, model_name: str, formula: str, method: str, areas: Areas, estimation: Estimation) -> None:
        self.method, self.formula = method, formula
        self._model_name, self._areas, self._estimation = model_name, areas, estimation

    def __repr__(self) -> str:
        return f"<Fit of {self._model_name}({self.formula!r}): {self._estimation.title}, {self._areas}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each `FitWarning` that fitting raised."""
        return tuple(self._estimation.warnings)

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Return one row per area, in the order of the input.

        ``se`` is the posterior SD or the root MSE, ``lower`` and ``upper`` bound an interval at ``level``, ``cv`` is
        se / abs(estimate), and ``shrinkage`` is the weight on the regression. ``direct``, ``direct_se`` and ``n``
        describe the area's own sample, and ``sampled`` says whether it has one.
        """
        areas, columns = self._areas, _columns(self._estimation.theta, level)
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = columns["se"] / np.abs(columns["estimate"])
        survey = {"direct": areas.direct, "direct_se": areas.direct_se}
        rest = {"shrinkage": self._estimation.shrinkage, "n": areas.n, "sampled": areas.sampled}
        return areas.frame(columns | {"cv": cv} | survey | rest)

    def totals(self, level: float = 0.95, *, size: Column = None) -> pd.DataFrame:
        """Return each area's total, which is its mean times its ``size``, with ``se``, ``lower`` and ``upper``.

        ``size`` is a column name or a Series indexed by area. A unit-level model knows the sizes already.
        """
        sizes = self._areas.sizes(size, "size")
        columns = _columns(self._estimation.theta, level)
        return self._areas.frame({name: values * sizes for name, values in columns.items()} | {"size": sizes})

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients and variances: ``estimate``, ``se``, ``lower`` and ``upper``."""
        parts = [pd.DataFrame(_columns(values, level), list(names)) for names, values in self._estimation.parameters]
        return pd.concat(parts).rename_axis("parameter")

    def shrinkage(self, level: float = 0.95) -> pd.DataFrame:
        """Return each area's weight on the regression.

        ``estimate``, ``se``, ``lower`` and ``upper`` describe its posterior, and ``plug_in`` is the value that the
        EBLUP by REML takes as known. A frequentist fit gives its own value as both, and NaN for the rest.
        """
        estimation = self._estimation
        if estimation.shrinkage_posterior is None:
            unknown = np.full(len(estimation.shrinkage), np.nan)
            columns = {"estimate": estimation.shrinkage, "se": unknown, "lower": unknown, "upper": unknown}
        else:
            columns = _columns(estimation.shrinkage_posterior(), level)
        plug_in = estimation.shrinkage if estimation.plug_in_shrinkage is None else estimation.plug_in_shrinkage()
        return self._areas.frame(columns | {"plug_in": plug_in})

    def table(self, name: str) -> pd.DataFrame:
        """Return a table that only some models have, such as "variances". The model's class lists them."""
        if not self._estimation.tables:
            raise InputError(f"This fit has no table {name!r}, nor any other beyond estimates() and parameters().")
        return self._estimation.tables[choose("name", name, self._estimation.tables)]()

    def benchmark(
        self,
        *,
        mean: Figures | None = None,
        total: Figures | None = None,
        weights: Column = None,
        by: Column = None,
        method: str = "difference",
        spread: bool = False,
    ) -> "Fit":
        """Return a new fit whose estimates add up to a published figure, which is taken as exact.

        Parameters
        ----------
        mean, total
            The weighted mean of the estimates, or their weighted sum. With ``by``, a mapping from group to figure.
        weights, by
            Column names, or Series indexed by area. The weights default to the population sizes, or else to 1.
        method
            "difference", "ratio", "uncertainty" (in proportion to weight × se²), or "constrained" (M-quantile fits).
        spread
            Whether to give the estimates the variance between areas that the true values have.
        """
        estimation, doubts = benchmark(self._areas, self._estimation, mean, total, weights, by, method, spread)
        for message in doubts:
            warnings.warn(message, FitWarning, stacklevel=2)
        return Fit(self._model_name, self.formula, self.method, self._areas, estimation)

    def criteria(self) -> pd.Series:
        """Return figures for choosing between models of the same data.

        A frequentist fit gives ``log_likelihood``, ``aic`` and ``bic``, from the full likelihood at the method's own
        estimates, also under REML. A Bayesian fit gives ArviZ's ``elpd_loo``, its ``se``, and ``p_loo``.
        """
        estimation = self._estimation
        if estimation.posterior is not None:
            from arviz_stats import loo

            result = loo(self.idata)
            return pd.Series({"elpd_loo": result.elpd, "se": result.se, "p_loo": result.p}, dtype=float)
        if estimation.log_likelihood is None:
            raise InputError(f"Method {self.method!r} has no likelihood, so it has no AIC or BIC.")
        count = sum(len(names) for names, _ in estimation.parameters)
        deviance = -2 * estimation.log_likelihood
        bic = deviance + count * np.log(self._areas.sampled.sum())
        return pd.Series({"log_likelihood": estimation.log_likelihood, "aic": deviance + 2 * count, "bic": bic})

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws of a Bayesian fit, as ArviZ's DataTree."""
        posterior, areas = self._estimation.posterior, self._areas
        if posterior is None:
            raise NoDrawsError(f"A fit by {self.method!r} has no posterior draws. Use fit('hb').")
        return posterior.tree(areas.labels, areas.direct, areas.sampled, areas.order)

    @cached_property
    def _diagnostics(self) -> "Diagnostics":
        from bayessae.results.diagnostics import diagnose

        return diagnose(self._areas, self._estimation)

    def check(self) -> pd.DataFrame:
        """Test the model against its data. Each row has ``statistic``, ``p_value``, ``passed``, ``verdict``."""
        from bayessae.report.text import CheckTable

        return CheckTable(self._diagnostics.checks, copy=True)

    def residuals(self) -> pd.DataFrame:
        """Return, for each sampled area, how far it lies from what the other areas predict.

        ``fitted`` is the regression's value, ``pit`` the probability of a lower direct estimate, ``residual`` that
        probability as a normal score, and ``outlier`` whether `check` flags the area.
        """
        return self._diagnostics.residuals.copy()

    def summary(self) -> str:
        """Describe the fit, as text that a notebook shows as HTML."""
        from bayessae.report.text import summarise

        return summarise(self)

    def plot(self, kind: str = "direct") -> "Figure":
        """Draw "direct", "shrinkage", "intervals", "precision", "residuals" or (Bayesian fits) "predictive".

        The name of a `table` draws that table.
        """
        from bayessae.report.plots import plot_fit

        return plot_fit(self, kind)


class NoDrawsError(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr(fit, "idata")`` and tab completion work on frequentist fits."""


def checked_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return level


def _columns(values: Marginals, level: float) -> dict[str, Array]:
    lower, upper = values.interval(checked_level(level))
    return {"estimate": values.estimate, "se": values.se, "lower": lower, "upper": upper}
