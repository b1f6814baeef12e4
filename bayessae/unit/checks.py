"""The table of the units' residuals, and the checks of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayessae.engines.routes import SHAPES, Option, Options, refusal
from bayessae.errors import naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Covariance
from bayessae.results.parts import Regression
from bayessae.results.verdicts import ALARM, Check, judge
from bayessae.unit.inputs.units import Units


@dataclass(frozen=True)
class UnitResiduals:
    """``compute()`` gives each unit's scaled regression value, and its residual as a normal score."""

    data: Units
    compute: Callable[[], tuple[Array, Array]]
    heavy_tails: bool = False  # from false links, which frequentist fits allow for without describing them

    @cached_property
    def _values(self) -> tuple[Array, Array]:
        return self.compute()

    @property
    def _chances(self) -> Array:
        scores = self._values[1]
        return 2 * special.ndtr(-np.abs(scores)) * len(scores)  # Bonferroni

    @property
    def kurtosis(self) -> float:
        """The residuals' excess over the normal's."""
        squares = (self._values[1] - self._values[1].mean()) ** 2
        return float((squares**2).mean() / squares.mean() ** 2 - 3)

    def table(self, **more: Array) -> pd.DataFrame:
        data, (fitted, scores) = self.data, self._values
        columns = {"fitted": data.centre + data.scale * fitted, "residual": scores, "outlier": self._chances < ALARM}
        return data.records.frame(columns | more)

    def checks(self) -> list[Check]:
        from scipy import stats

        from bayessae.results.diagnostics import residual_checks

        data, rows = self.data, self._typical_rows()
        fitted, scores = (values[rows] for values in self._values)
        scores, ones = scores - scores.mean() * data.informative, np.ones(len(scores))
        regression = Regression(fitted + scores, fitted, ones, data.records.matrix[rows], data.terms, ones)
        checks = residual_checks(regression, "unit ")[0][1:]
        if self.heavy_tails:
            return [check for check in checks if check.check == "unit curve"]
        if np.ptp(fitted) > 1e-9:
            trend = stats.spearmanr(fitted, np.abs(scores))
            checks.append(
                judge(
                    "unit spread",
                    trend.statistic,
                    trend.pvalue,
                    high=trend.statistic > 0,
                    slight=abs(trend.statistic) < 0.05,
                )
            )
        table = self.table()
        named = naming("row", table["residual"][table["outlier"]].abs().sort_values(ascending=False).index)
        return [
            *checks,
            judge("outlying units", np.abs(self._values[1]).max(), min(1.0, self._chances.min()), detail=named),
        ]

    def _typical_rows(self) -> Array | slice:
        """Under informative sampling, keep each unit with a chance in proportion to its weight, which undoes it."""
        records = self.data.records
        if not self.data.informative:
            return slice(None)
        weights = np.asarray(records.weights)
        rows = np.random.default_rng(0).random(len(weights)) * np.quantile(weights, 0.95) < weights
        return (
            rows if np.linalg.matrix_rank(self.data.x[rows]) == len(self.data.terms) < rows.sum() - 5 else slice(None)
        )


def normal_residuals(data: Units, fitted: Array, area: Array | float, unit: Array) -> tuple[Array, Array]:
    """Whiten the residuals, given the variance of each ``area`` effect and of each ``unit``'s error."""
    covariance = Covariance(data.codes, np.broadcast_to(area, data.areas), unit, data.multiplier)
    return fitted, covariance.whitened(data.y - fitted)


def unit_remedies(data: Units, options: Options) -> dict[str, str]:
    """Return the remedies for failed checks. They name only what combines with the model's ``options``."""
    records = data.records
    remedies = {"range": "Try sae.direct, and then AreaProportion."}
    if records.population.members is None:
        remedies["curve"] = "Add a squared term or an interaction, and its area means to population."
    if records.heap:
        model = "AreaProportion" if records.binary else "SmoothedFayHerriot"
        advice = f"{records.heap}, which no error distribution here has. Compare with sae.direct followed by {model}."
        return remedies | dict.fromkeys(("units", "shape", "unit spread"), advice)
    if not options & SHAPES:
        remedies |= dict.fromkeys(("units", "shape"), "Check the data, or try errors='mixture' with fit('hb').")
    if Option.POWER not in options and refusal(options | {Option.VARIANCE_BY, Option.POWER}) is None:
        if Option.VARIANCE_BY in options:
            remedies["unit spread"] = "Try variance_power='estimate'."
        else:
            remedies["unit spread"] = "Try variance_by=, a column of sizes, with variance_power='estimate'."
    return remedies
