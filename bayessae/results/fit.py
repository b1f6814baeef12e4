"""The result of fitting any model by any method."""

from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data.table import Key
from bayessae.errors import InputError, choose, warn
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results import questions
from bayessae.results.benchmarking import benchmark
from bayessae.results.brown import after_benchmark, brown_checks
from bayessae.results.combinations import combined
from bayessae.results.moran import moran_check
from bayessae.results.parts import Areas, Diagnostics, Estimation
from bayessae.results.targets import Column, Figures
from bayessae.results.verdicts import tabled

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Fit:
    """Estimates for every area, with the means to check, compare and plot them. A model's ``fit`` makes one.

    Attributes
    ----------
    method
        The method's name, as given to ``fit``.
    formula
        The model's formula.
    """

    def __init__(
        self,
        model_name: str,
        formula: str,
        method: str,
        areas: Areas,
        estimation: Estimation,
        provenance: Callable[[], dict[str, str]],
        inputs: Sequence[Path] = (),
    ) -> None:
        self.method, self.formula, self._trace, self._inputs = method, formula, provenance, inputs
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
        describe the area's own sample, and ``sampled`` says whether it has one. Where the data name the
        areas beside their keys, the last column is ``name``.
        """
        return self._areas.naming.named(self._estimates(level))

    def _estimates(self, level: float = 0.95) -> pd.DataFrame:
        """This and its like have the area in one level of the index, however many columns its key has."""
        areas, columns = self._areas, _columns(self._estimation.theta, level)
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = columns["se"] / np.abs(columns["estimate"])
        survey = {"direct": areas.direct, "direct_se": areas.direct_se}
        rest = {"shrinkage": self._estimation.shrinkage, "n": areas.n, "sampled": areas.sampled}
        return areas.frame(columns | {"cv": cv} | survey | rest)

    def totals(self, level: float = 0.95, *, size: Column = None) -> pd.DataFrame:
        """Return each area's total, which is its mean times its ``size``, with ``se``, ``lower`` and ``upper``.

        ``size`` is a column name or a Series indexed by area. A unit-level model knows the sizes already. A quantile
        or a Gini coefficient has no total.
        """
        sizes = self._areas.sizes(size, "size")
        columns, scale = _columns(self._estimation.theta, level), np.where(self._areas.means("totals()"), sizes, np.nan)
        table = self._areas.frame({name: values * scale for name, values in columns.items()} | {"size": sizes})
        return self._areas.naming.public(table)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients and variances: ``estimate``, ``se``, ``lower`` and ``upper``."""
        parts = [pd.DataFrame(_columns(values, level), list(names)) for names, values in self._estimation.parameters]
        return pd.concat(parts).rename_axis("parameter")

    def shrinkage(self, level: float = 0.95) -> pd.DataFrame:
        """Return each area's weight on the regression.

        ``estimate``, ``se``, ``lower`` and ``upper`` describe its posterior, and ``plug_in`` is the value that the
        EBLUP by REML takes as known. A frequentist fit gives its own value as both, and NaN for the rest.
        """
        return self._areas.naming.public(self._shrinkage(level))

    def _shrinkage(self, level: float = 0.95) -> pd.DataFrame:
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
        return self._areas.naming.public(self._table(name))

    def _table(self, name: str) -> pd.DataFrame:
        estimation = self._estimation
        if not self._table_names:
            raise InputError(f"This fit has no table {name!r}, nor any other beyond estimates() and parameters().")
        if choose("name", name, self._table_names) in estimation.tables:
            return estimation.tables[name]()
        part = estimation.combinations[name]
        return pd.DataFrame(_columns(combined(part, estimation, self._areas), 0.95), part.index)

    @property
    def _table_names(self) -> list[str]:
        return [*self._estimation.tables, *self._estimation.combinations]

    @property
    def _draws(self) -> Array:
        if self._estimation.posterior is None:
            raise NoDrawsError(f"A fit by {self.method!r} has no posterior draws. Use fit('hb').")
        return self._estimation.posterior.areas["theta"]

    def exceedance(self, threshold: float | str | pd.Series) -> pd.Series:
        """Return each area's posterior probability of lying above ``threshold``: a number, a column or a Series."""
        return self._areas.naming.public(questions.exceedance(self._areas, self._draws, threshold).to_frame())[
            "probability"
        ]

    def ranks(self, level: float = 0.95, *, ascending: bool = False) -> pd.DataFrame:
        """Return the ``rank`` of each area's expected rank, and a posterior interval. Rank 1 is the highest value."""
        return self._areas.naming.public(questions.ranks(self._areas, self._draws, checked_level(level), ascending))

    def aggregate(
        self, by: Column = None, *, weights: Column = None, total: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each group's posterior mean or ``total``. ``by`` and ``weights`` are as in `benchmark`."""
        labels, values = questions.aggregate(
            self._areas, self._estimation.theta.estimate, self._draws, by, weights, total
        )
        return pd.DataFrame(_columns(values, level), labels)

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
        warn(*doubts)
        return Fit(self._model_name, self.formula, self.method, self._areas, estimation, self._trace, self._inputs)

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
    def _diagnostics(self) -> Diagnostics:
        from bayessae.results.diagnostics import diagnose

        return self._estimation.diagnostics or diagnose(self._areas, self._estimation)

    @cached_property
    def _brown(self) -> pd.DataFrame:
        if self._diagnostics.brown is not None:
            return self._diagnostics.brown
        return tabled(brown_checks(self._areas, self._estimation, self._diagnostics.scores), {})

    @cached_property
    def _provenance(self) -> dict[str, str]:
        return self._trace()

    def check(self, *, brown: bool = False, neighbours: Any = None) -> pd.DataFrame:
        """Test the model against its data. Each row has ``statistic``, ``p_value``, ``passed``, ``verdict``.

        ``brown`` adds Brown's four comparisons of the estimates with the direct ones. ``neighbours``, as in
        `SpatialFayHerriot`, adds Moran's test of the residuals.
        """
        from bayessae.report.text import CheckTable

        parts = [self._diagnostics.checks]
        if brown:
            parts.append(after_benchmark(self._brown, self._areas, self._estimation))
        if neighbours is not None:
            moran = moran_check(self._areas, self._diagnostics.residuals, neighbours)
            parts.append(tabled([moran], self._estimation.remedies))
        return CheckTable(pd.concat([part for part in parts if len(part)]), copy=True)

    def residuals(self) -> pd.DataFrame:
        """Return, for each sampled area, how far it lies from what the other areas predict.

        ``fitted`` is the regression's value, ``pit`` the probability of a lower direct estimate, ``residual`` that
        probability as a normal score, and ``outlier`` whether `check` flags the area.
        """
        return self._areas.naming.public(self._diagnostics.residuals.copy())

    def summary(self) -> str:
        """Describe the fit, as text that a notebook shows as HTML."""
        from bayessae.report.text import summarise

        return summarise(self)

    def plot(self, kind: str = "direct", *, at: Any = None) -> "Figure":
        """Draw "direct", "shrinkage", "intervals", "precision", "residuals" or (Bayesian fits) "predictive".

        The name of a `table` draws that table. ``at`` picks the period (by default the last), or the outcome or
        indicator (the first), for the first four kinds.
        """
        from bayessae.report.plots import plot_fit

        return plot_fit(self, kind, at)

    def map(self, boundaries: Any, *, key: Key | None = None, at: Any = None) -> "Figure":
        """Map the estimates and their standard errors. Areas without an estimate are grey.

        ``boundaries`` is a GeoJSON file, a shapefile, a GeoPackage or a GeoDataFrame, and ``key`` its property that
        holds the area keys, if that is not plain. ``at`` is as in `plot`.
        """
        from bayessae.report.maps import map_fit

        return map_fit(self, boundaries, key, at)

    def report(
        self,
        path: str | PathLike[str],
        *,
        compare: "Fit | Sequence[Fit]" = (),
        title: str | None = None,
        cv_limits: Sequence[float] | None = None,
        se_limits: Sequence[float] | None = None,
        boundaries: Any = None,
        key: Key | None = None,
    ) -> None:
        """Write one self-contained ".html" page, an ".xlsx" workbook, or the estimates as ".csv".

        Parameters
        ----------
        compare
            Other fits of the same areas, to show beside this one.
        cv_limits, se_limits
            The values above which an estimate is flagged "caution", and "suppress". By default, CVs of 0.2 and 0.3.
        boundaries, key
            As in `map`.
        """
        from bayessae.report.output import write_report

        write_report(
            self,
            path,
            [compare] if isinstance(compare, Fit) else list(compare),
            title,
            cv_limits,
            se_limits,
            boundaries,
            key,
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `bayessae.load` reads back, and which ArviZ can open."""
        from bayessae.results.storage.saving import save

        save(self, path)


class NoDrawsError(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr(fit, "idata")`` and tab completion work on frequentist fits."""


def checked_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return level


def _columns(values: Marginals, level: float) -> dict[str, Array]:
    lower, upper = values.interval(checked_level(level))
    return {"estimate": values.estimate, "se": values.se, "lower": lower, "upper": upper}
