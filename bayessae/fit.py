"""The result of fitting any model by any method."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.data.table import Key
from bayessae.errors import InputError, warn
from bayessae.results import questions
from bayessae.results.aggregation import aggregate
from bayessae.results.benchmarking import benchmark
from bayessae.results.groups import By, Column, Figures
from bayessae.results.record import Record, checked_level, summarised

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

    def __init__(self, record: Record) -> None:
        self.method = record.method
        self.formula = record.formula
        self._record = record
        self._areas = record.areas
        self._estimation = record.estimation

    def __repr__(self) -> str:
        return f"<Fit of {self._record.model_name}({self.formula!r}): {self._estimation.title}, {self._areas}>"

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
        return self._areas.naming.named(self._record.estimates(level))

    def totals(self, level: float = 0.95, *, size: Column = None) -> pd.DataFrame:
        """Return each area's total, which is its mean times its ``size``, with ``se``, ``lower`` and ``upper``.

        ``size`` is a column name or a Series indexed by area. A unit-level model knows the sizes already. A quantile
        or a Gini coefficient has no total.
        """
        sizes = self._areas.sizes(size, "size")
        means = summarised(self._estimation.theta, level)
        factor = np.where(self._areas.rows_of_means("totals()"), sizes, np.nan)
        table = self._areas.frame({name: values * factor for name, values in means.items()} | {"size": sizes})
        return self._areas.naming.public(table)

    def parameters(self, level: float = 0.95, *, tests: bool = False) -> pd.DataFrame:
        """Return the coefficients and variances: ``estimate``, ``se``, ``lower`` and ``upper``.

        ``tests`` adds ``z`` and the two-sided ``p_value`` for each coefficient of a frequentist fit being zero.
        """
        return self._record.parameters(level, tests)

    def shrinkage(self, level: float = 0.95) -> pd.DataFrame:
        """Return each area's weight on the regression.

        ``estimate``, ``se``, ``lower`` and ``upper`` describe its posterior, and ``plug_in`` is the value that the
        EBLUP by REML takes as known. A frequentist fit gives its own value as both, and NaN for the rest.
        """
        return self._areas.naming.public(self._record.shrinkage(level))

    def table(self, name: str) -> pd.DataFrame:
        """Return a table that only some models have, such as "variances". The model's class lists them."""
        return self._areas.naming.public(self._record.table(name))

    def exceedance(self, threshold: float | str | pd.Series) -> pd.Series:
        """Return each area's posterior probability of lying above ``threshold``: a number, a column or a Series."""
        return self._areas.naming.public(questions.exceedance(self._areas, self._record.draws, threshold).to_frame())[
            "probability"
        ]

    def ranks(self, level: float = 0.95, *, ascending: bool = False) -> pd.DataFrame:
        """Return the ``rank`` of each area's expected rank, and a posterior interval. Rank 1 is the highest value."""
        return self._areas.naming.public(
            questions.ranks(self._areas, self._record.draws, checked_level(level), ascending)
        )

    def aggregate(
        self, by: By = None, *, weights: Column = None, total: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each group's mean or ``total``, with its uncertainty. ``by`` and ``weights`` are as in `benchmark`.

        ``by`` may be a list. With a census it may name any of its columns, as in ``by=["state", "age"]``.
        """
        labels, values = aggregate(self._record, by, weights, total)
        return pd.DataFrame(summarised(values, level), labels)

    def benchmark(
        self,
        *,
        mean: Figures | None = None,
        total: Figures | None = None,
        weights: Column = None,
        by: Column = None,
        method: str = "difference",
        spread: bool = False,
        se: Figures | None = None,
    ) -> "Fit":
        """Return a new fit whose estimates add up to a published figure.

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
        se
            The figure's standard error, in its units and form. The estimates then go part of the way to it: the
            further, the more precise it is beside their own sum. By default it is exact.
        """
        estimation, warnings = benchmark(self._areas, self._estimation, mean, total, weights, by, method, spread, se)
        warn(*warnings)
        return Fit(replace(self._record, estimation=estimation))

    def criteria(self) -> pd.Series:
        """Return figures for choosing between models of the same data.

        A frequentist fit gives ``log_likelihood``, ``aic`` and ``bic``, from the full likelihood at the method's own
        estimates, also under REML. A Bayesian fit gives ArviZ's ``elpd_loo``, its ``se``, and ``p_loo``.
        """
        return self._record.criteria()

    @property
    def idata(self) -> "xr.DataTree":
        """The draws of a Bayesian fit, as ArviZ's DataTree."""
        return self._record.idata

    def check(self, *, brown: bool = False, neighbours: Any = None) -> pd.DataFrame:
        """Test the model against its data. Each row has ``statistic``, ``p_value``, ``passed``, ``verdict``.

        ``brown`` adds Brown's four comparisons of the estimates with the direct ones. ``neighbours``, as in
        `SpatialFayHerriot`, adds Moran's test of the residuals.
        """
        from bayessae.report.text import CheckTable

        return CheckTable(self._record.checks(brown, neighbours), copy=True)

    def residuals(self) -> pd.DataFrame:
        """Return, for each sampled area, how far it lies from what the other areas predict.

        ``fitted`` is the regression's value, ``pit`` the probability of a lower direct estimate, ``residual`` that
        probability as a normal score, and ``outlier`` whether `check` flags the area.
        """
        return self._areas.naming.public(self._record.diagnostics.residuals.copy())

    def summary(self) -> str:
        """Describe the fit, as text that a notebook shows as HTML."""
        from bayessae.report.text import summarise

        return summarise(self._record)

    def plot(self, kind: str = "direct", *, at: Any = None) -> "Figure":
        """Draw "direct", "shrinkage", "intervals", "precision", "residuals" or (Bayesian fits) "predictive".

        The name of a `table` draws that table. ``at`` picks the period (by default the last), or the outcome or
        indicator (the first), for the first four kinds.
        """
        from bayessae.report.plots import plot_fit

        return plot_fit(self._record, kind, at)

    def map(self, boundaries: Any, *, key: Key | None = None, at: Any = None) -> "Figure":
        """Map the estimates and their standard errors. Areas without an estimate are grey.

        ``boundaries`` is a GeoJSON file, a shapefile, a GeoPackage or a GeoDataFrame, and ``key`` its property that
        holds the area keys, if that is not plain. ``at`` is as in `plot`.
        """
        from bayessae.report.maps import map_fit

        return map_fit(self._record, boundaries, key, at)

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
        validation: pd.DataFrame | None = None,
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
        validation
            What `bayessae.validate` returned, to show in a page or a workbook.
        """
        from bayessae.report.output import write_report

        write_report(
            self._record,
            path,
            records_of([compare] if isinstance(compare, Fit) else list(compare)),
            title,
            cv_limits,
            se_limits,
            boundaries,
            key,
            validation,
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, which `bayessae.load` reads back, and which ArviZ can open."""
        from bayessae.results.storage.saving import save

        save(self._record, path)


def load(path: str | PathLike[str]) -> Fit:
    """Read a file that `Fit.save` wrote. Reading runs no code from the file."""
    from bayessae.results.storage.loading import read_record

    return Fit(read_record(path))


def records_of(fits: Sequence[Fit]) -> list[Record]:
    if not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("compare takes one or more fits, as in compare(model.fit(), model.fit('reml')).")
    return [fit._record for fit in fits]
