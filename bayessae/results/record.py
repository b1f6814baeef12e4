"""All that a fit holds. `Fit` is a front to this, and reports and saved files are made from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayessae.bayes.posterior import Posterior
from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.brown import brown_checks, with_benchmark_check
from bayessae.results.combinations import combination_values
from bayessae.results.moran import moran_check
from bayessae.results.parts import Areas, Diagnostics, Estimation
from bayessae.results.verdicts import check_table

if TYPE_CHECKING:
    import xarray as xr

_TABLE_LEVEL = 0.95  # of the intervals in `Record.table`, which takes no level
_LEAST_LOO_DRAWS = 25  # ArviZ fits a Pareto tail to the largest fifth of the weights, and needs five of them.


@dataclass(frozen=True, eq=False)
class Record:
    """A model's areas and one method's estimation of them, with the tables that follow from the two.

    The tables have the area in one level of the index, however many columns the key has.
    """

    model_name: str
    formula: str
    method: str
    areas: Areas
    estimation: Estimation
    make_provenance: Callable[[], dict[str, str]]  # makes the `provenance`, which is slow for large tables
    inputs: Sequence[Path] = ()  # the files that the data came from, which no output may replace

    def __post_init__(self) -> None:
        if self.estimation.adjusting.benchmarked is not None and self.areas.quantities[0].scale == "simplex":
            raise InputError(
                "A benchmark moves each category on its own, so these shares would no longer add up to one. Compare "
                "aggregate() with the published figures, or fit the category without rest= and benchmark that."
            )

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Return each estimate with its interval and its cv = se / |estimate|, beside the direct estimate."""
        areas = self.areas
        columns = summarised(self.estimation.theta, level)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["cv"] = columns["se"] / np.abs(columns["estimate"])
        columns["direct"] = areas.direct
        columns["direct_se"] = areas.direct_se
        columns["shrinkage"] = self.estimation.shrinkage.estimate
        columns["n"] = areas.n
        columns["sampled"] = areas.sampled
        return areas.frame(columns)

    def parameters(self, level: float = 0.95, tests: bool = False) -> pd.DataFrame:
        """Return the parameters with their intervals, and with ``tests`` the coefficients' Wald tests."""
        tables = [pd.DataFrame(summarised(values, level), list(names)) for names, values in self.estimation.parameters]
        if tests:  # The coefficients come first. Zero is a variance's bound, where such a test does not hold.
            tables[0] = self._with_wald_tests(tables[0])
        return pd.concat(tables).rename_axis("parameter")

    def _with_wald_tests(self, coefficients: pd.DataFrame) -> pd.DataFrame:
        """Add z = estimate / se, and the two-sided p-value 2 Φ(−|z|)."""
        if self.estimation.posterior is not None:
            raise InputError("A Bayesian fit has no z or p values. Read its intervals, or use a frequentist method.")
        if coefficients["se"].isna().all():
            raise InputError(
                f"This fit by {self.method!r} has no standard errors of its coefficients to test them with. Fit again "
                "with an mse, or by another method."
            )
        z = coefficients["estimate"] / coefficients["se"]
        return coefficients.assign(z=z, p_value=2 * special.ndtr(-z.abs()))

    def shrinkage(self, level: float = 0.95) -> pd.DataFrame:
        """Return each area's weight on the regression. Only a posterior gives it a standard error and an interval."""
        shrinkage = self.estimation.shrinkage
        if shrinkage.posterior is None:
            unknown = np.full(len(shrinkage.estimate), np.nan)
            columns = {"estimate": shrinkage.estimate, "se": unknown, "lower": unknown, "upper": unknown}
        else:
            columns = summarised(shrinkage.posterior(), level)
        columns["plug_in"] = shrinkage.estimate if shrinkage.plug_in is None else shrinkage.plug_in()
        return self.areas.frame(columns)

    @property
    def table_names(self) -> list[str]:
        return [*self.estimation.tables, *self.estimation.combinations]

    def table(self, name: str) -> pd.DataFrame:
        """Return a table that only this model has, or one of sums or differences of its estimates."""
        estimation = self.estimation
        if not self.table_names:
            raise InputError(f"This fit has no table {name!r}, nor any other beyond estimates() and parameters().")
        choose("name", name, self.table_names)
        if name in estimation.tables:
            return estimation.tables[name]()
        combination = estimation.combinations[name]
        values = combination_values(combination, estimation, self.areas)
        return pd.DataFrame(summarised(values, _TABLE_LEVEL), combination.index)

    @property
    def posterior(self) -> Posterior:
        if self.estimation.posterior is None:
            raise NoDrawsError(f"A fit by {self.method!r} has no posterior draws. Use fit('hb').")
        return self.estimation.posterior

    @property
    def draws(self) -> Array:
        """Posterior draws of the true values θ, shaped (draws, estimates), in the working order."""
        return self.posterior.areas["theta"]

    @cached_property
    def idata(self) -> "xr.DataTree":
        return self.posterior.tree(self.areas.labels, self.areas.direct, self.areas.sampled, self.areas.order)

    def criteria(self) -> pd.Series:
        """Return figures for choosing between models: PSIS-LOO for a Bayesian fit, and AIC and BIC for the others.

        With the log-likelihood ℓ, k parameters and m sampled estimates, AIC = −2ℓ + 2k and BIC = −2ℓ + k log m.
        """
        estimation = self.estimation
        if estimation.posterior is not None:
            return self._leave_one_out_criteria()
        if estimation.log_likelihood is None:
            raise InputError(f"Method {self.method!r} has no likelihood, so it has no AIC or BIC.")
        parameter_count = sum(len(names) for names, _ in estimation.parameters)
        deviance = -2 * estimation.log_likelihood
        aic = deviance + 2 * parameter_count
        bic = deviance + parameter_count * np.log(self.areas.sampled.sum())
        return pd.Series({"log_likelihood": estimation.log_likelihood, "aic": aic, "bic": bic})

    def _leave_one_out_criteria(self) -> pd.Series:
        """Estimate Σ log p(y_i | y_−i) by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
        draws = len(self.draws)
        if draws < _LEAST_LOO_DRAWS:
            raise InputError(
                f"Leave-one-out criteria need at least {_LEAST_LOO_DRAWS} draws over all chains, and this fit has "
                f"{draws}. Fit again with more, such as draws=1000."
            )
        from arviz_stats import loo

        result = loo(_without_unsampled_cells(self.idata))
        return pd.Series({"elpd_loo": result.elpd, "se": result.se, "p_loo": result.p}, dtype=float)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        from bayessae.results.diagnostics import diagnose

        return self.estimation.checking.done or diagnose(self.areas, self.estimation)

    @cached_property
    def brown(self) -> pd.DataFrame:
        """Brown's four checks of the model, before any benchmark."""
        if self.diagnostics.brown is not None:
            return self.diagnostics.brown
        checks = brown_checks(self.areas, self.estimation, self.diagnostics.scores)
        return check_table(checks, remedies={})

    def checks(self, brown: bool = False, neighbours: Any = None) -> pd.DataFrame:
        """Return the usual checks, and if asked, Brown's, and Moran's test over the ``neighbours``."""
        tables = [self.diagnostics.checks]
        if brown:
            tables.append(with_benchmark_check(self.brown, self.areas, self.estimation))
        if neighbours is not None:
            moran = moran_check(self.areas, self.diagnostics.residuals, neighbours)
            tables.append(check_table([moran], self.estimation.checking.remedies))
        return pd.concat([table for table in tables if len(table)])

    @cached_property
    def provenance(self) -> dict[str, str]:
        return self.make_provenance()


class NoDrawsError(InputError, AttributeError):
    """The fit has no posterior draws.

    It is also an AttributeError, so that ``hasattr(fit, "idata")`` and tab completion work on frequentist fits.
    """


def _without_unsampled_cells(tree: "xr.DataTree") -> "xr.DataTree":
    """Leave out of the log-likelihood the cells of its grid (areas by periods or outcomes) that have no sample."""
    import xarray as xr

    on_grid = tree["log_likelihood"]["y"].to_numpy()
    by_cell = on_grid.reshape(*on_grid.shape[:2], -1)  # (chains, draws, cells)
    unsampled = np.isnan(by_cell).all(axis=(0, 1))
    if not unsampled.any():
        return tree
    log_likelihood = xr.Dataset({"y": (("chain", "draw", "cell"), by_cell[..., ~unsampled])})
    return xr.DataTree.from_dict({"posterior": tree["posterior"].to_dataset(), "log_likelihood": log_likelihood})


def checked_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return level


def summarised(values: Marginals, level: float) -> dict[str, Array]:
    """Return the four columns that every table of estimates starts with."""
    lower, upper = values.interval(checked_level(level))
    return {"estimate": values.estimate, "se": values.se, "lower": lower, "upper": upper}
