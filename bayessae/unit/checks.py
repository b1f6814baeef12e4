"""The table of the units' residuals, and the checks of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayessae.errors import naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed import Covariance
from bayessae.results.parts import Regression
from bayessae.results.verdicts import ALARM, Check, judge
from bayessae.unit.units import Units


@dataclass(frozen=True)
class UnitResiduals:
    """``compute()`` gives each unit's scaled regression value, and its residual as a normal score."""

    data: Units
    compute: Callable[[], tuple[Array, Array]]

    @cached_property
    def _values(self) -> tuple[Array, Array]:
        return self.compute()

    @property
    def _chances(self) -> Array:
        scores = self._values[1]
        return 2 * special.ndtr(-np.abs(scores)) * len(scores)  # Bonferroni

    def table(self, **more: Array) -> pd.DataFrame:
        data, (fitted, scores) = self.data, self._values
        columns = {"fitted": data.centre + data.unit * fitted, "residual": scores, "outlier": self._chances < ALARM}
        return data.records.frame(columns | more)

    def checks(self) -> list[Check]:
        from scipy import stats

        from bayessae.results.diagnostics import residual_checks

        data, (fitted, scores) = self.data, self._values
        regression = Regression(fitted + scores, fitted, np.ones(len(scores)), data.records.matrix, data.terms)
        checks = residual_checks(regression, "unit ")[0][1:]
        if np.ptp(fitted) > 1e-9:
            trend = stats.spearmanr(fitted, np.abs(scores))
            checks.append(judge("unit spread", trend.statistic, trend.pvalue, high=trend.statistic > 0))
        table = self.table()
        rows = naming("row", table["residual"][table["outlier"]].abs().sort_values(ascending=False).index)
        return [*checks, judge("outlying units", np.abs(scores).max(), min(1.0, self._chances.min()), detail=rows)]


def normal_residuals(data: Units, fitted: Array, area: Array | float, unit: Array) -> tuple[Array, Array]:
    """Whiten the residuals, given the variance of each ``area`` effect and of each ``unit``'s error."""
    covariance = Covariance(data.codes, np.broadcast_to(area, data.areas), unit, data.multiplier)
    return fitted, covariance.whitened(data.y - fitted)
