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

_SLIGHT_TREND = 0.05  # a rank correlation too small to matter, however large the sample: a judgement
_SURE_QUANTILE = 0.95  # of the survey weights. A unit above it is always kept, so that a few cannot empty the sample.
_LEAST_SPARE_ROWS = 5  # beyond the number of terms, for the checks to use a subsample
_SUBSAMPLE_STREAM = 0


@dataclass(frozen=True)
class UnitResiduals:
    """``compute()`` gives each unit's scaled regression value, and its residual as a standard normal score."""

    data: Units
    compute: Callable[[], tuple[Array, Array]]
    heavy_tails: bool = False  # from false links, which frequentist fits allow for without describing them

    @cached_property
    def _computed(self) -> tuple[Array, Array]:
        return self.compute()

    @property
    def _fitted(self) -> Array:
        fitted, _ = self._computed
        return fitted

    @property
    def _scores(self) -> Array:
        _, scores = self._computed
        return scores

    @property
    def _p_values(self) -> Array:
        """Each score's two-sided p-value, times the number of units (Bonferroni)."""
        return 2 * special.ndtr(-np.abs(self._scores)) * len(self._scores)

    @property
    def kurtosis(self) -> float:
        """The scores' excess kurtosis, m₄ / m₂² − 3."""
        squares = (self._scores - self._scores.mean()) ** 2
        return float((squares**2).mean() / squares.mean() ** 2 - 3)

    def table(self, **further_columns: Array) -> pd.DataFrame:
        columns = {
            "fitted": self.data.centre + self.data.scale * self._fitted,
            "residual": self._scores,
            "outlier": self._p_values < ALARM,
        }
        return self.data.records.frame(columns | further_columns)

    def checks(self) -> list[Check]:
        """Test the scores' shape, their trend in the covariates, their spread, and the largest of them."""
        from bayessae.results.diagnostics import residual_checks

        data = self.data
        rows = self._typical_rows()
        fitted = self._fitted[rows]
        scores = self._scores[rows]
        if data.informative:
            scores = scores - scores.mean()
        ones = np.ones(len(scores))
        regression = Regression(
            observed=fitted + scores,
            fitted=fitted,
            sd=ones,
            design=data.records.matrix[rows],
            terms=data.terms,
            sampling_variance=ones,
        )
        checks = residual_checks(regression, "unit ")[0][1:]
        if self.heavy_tails:
            return [check for check in checks if check.check == "unit curve"]
        if np.ptp(fitted) > 1e-9:
            checks.append(_spread_check(fitted, scores))
        return [*checks, self._outlier_check()]

    def _outlier_check(self) -> Check:
        table = self.table()
        outliers = table["residual"][table["outlier"]].abs().sort_values(ascending=False)
        p_value = min(1.0, self._p_values.min())
        return judge("outlying units", np.abs(self._scores).max(), p_value, detail=naming("row", outliers.index))

    def _typical_rows(self) -> Array | slice:
        """Under informative sampling, keep each unit with a chance in proportion to its weight, which undoes it."""
        data = self.data
        if not data.informative:
            return slice(None)
        weights = np.asarray(data.records.weights)
        uniform = np.random.default_rng(_SUBSAMPLE_STREAM).random(len(weights))
        kept = uniform * np.quantile(weights, _SURE_QUANTILE) < weights
        terms = len(data.terms)
        is_enough = np.linalg.matrix_rank(data.x[kept]) == terms and kept.sum() > terms + _LEAST_SPARE_ROWS
        return kept if is_enough else slice(None)


def _spread_check(fitted: Array, scores: Array) -> Check:
    """Test Spearman's correlation between the regression values and the scores' sizes."""
    from scipy import stats

    trend = stats.spearmanr(fitted, np.abs(scores))
    slight = abs(trend.statistic) < _SLIGHT_TREND
    return judge("unit spread", trend.statistic, trend.pvalue, high=trend.statistic > 0, slight=slight)


def normal_residuals(
    data: Units, fitted: Array, area_variance: Array | float, unit_variance: Array
) -> tuple[Array, Array]:
    """Return the regression values ``fitted``, and the whitened residuals V^(−1/2) (y − fitted), each by unit."""
    covariance = Covariance(data.codes, np.broadcast_to(area_variance, data.areas), unit_variance, data.multiplier)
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
