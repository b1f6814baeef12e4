"""What a report says, in whichever format."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.errors import InputError
from bayessae.results.comparison import SideBySide
from bayessae.results.record import Record

FLAGS = ("publish", "caution", "suppress")
_USUAL_CV_LIMITS = (0.2, 0.3)

_MODELS = {
    "FayHerriot": (
        "Each area's survey estimate is combined with a regression on the covariates. The less precise the survey "
        "estimate, the more weight the regression gets."
    ),
    "SmoothedFayHerriot": (
        "Each area's survey estimate is combined with a regression on the covariates. The survey's own variances are "
        "noisy, so they are smoothed across areas too."
    ),
    "AreaProportion": (
        "Each area's surveyed proportion is combined with a regression on the covariates. Its precision follows from "
        "the sample size and the proportion itself."
    ),
    "AreaCount": (
        "Each area's count of events is combined with a regression on the covariates. The fewer events an area can "
        "expect, the more weight the regression gets. The estimates are rates per unit of exposure."
    ),
    "MeasurementErrorFayHerriot": (
        "Each area's survey estimate is combined with a regression on covariates that are estimates themselves. The "
        "noisier an area's covariates, the less weight they get."
    ),
    "SpatialFayHerriot": (
        "Each area's survey estimate is combined with a regression on the covariates and with what its neighbours show."
    ),
    "TemporalFayHerriot": (
        "Each survey estimate is combined with a regression on the covariates and with the same area's other periods."
    ),
    "MultivariateFayHerriot": (
        "Each survey estimate is combined with a regression on the covariates and with the same area's other outcomes."
    ),
    "SubAreaFayHerriot": (
        "Each sub-area's survey estimate is combined with a regression on the covariates and with the other sub-areas"
        " of its area."
    ),
    "NestedError": (
        "A regression on the sampled units, with an effect for each area, predicts the units that were not sampled."
    ),
    "MeasurementErrorNestedError": (
        "A regression on the sampled units, with an effect for each area, predicts the units that were not sampled. "
        "It allows for the error of covariates that come from other surveys."
    ),
    "LinkedNestedError": (
        "A regression on the sampled units, with an effect for each area, predicts the units that were not sampled. "
        "It allows for records that were linked to the wrong unit."
    ),
    "PovertyMap": (
        "A regression on the sampled households, with an effect for each area, predicts the welfare of every "
        "household in the census. The indicators are computed from those predictions."
    ),
}


@dataclass(frozen=True)
class Limits:
    """The CVs and standard errors above which an estimate needs caution, and is suppressed."""

    cv: Sequence[float] | None
    se: Sequence[float] | None

    @classmethod
    def read(cls, cv: Sequence[float] | None, se: Sequence[float] | None) -> "Limits":
        """Check the caller's limits. With none, the usual ones apply to the CV."""
        for name, pair in (("cv_limits", cv), ("se_limits", se)):
            values = np.asarray([1, 1] if pair is None else pair)
            if values.shape != (2,) or values.dtype.kind not in "iuf" or not 0 < values[0] <= values[1]:
                raise InputError(f"{name} must be two rising numbers above zero, such as [0.2, 0.3], not {pair!r}.")
        return cls(_USUAL_CV_LIMITS if cv is None and se is None else cv, se)

    def flags(self, table: pd.DataFrame) -> pd.Series:
        """An estimate whose error is unknown is suppressed."""
        worst = np.zeros(len(table), dtype=int)
        for column, pair in (("cv", self.cv), ("se", self.se)):
            if pair is not None:
                values = table[column].mask(table["se"] == 0, 0).fillna(np.inf)
                worst = np.maximum(worst, np.searchsorted(pair, values))
        return pd.Series(np.array(FLAGS)[worst], table.index)

    def __str__(self) -> str:
        named = {name: pair for name, pair in (("a CV", self.cv), ("a standard error", self.se)) if pair is not None}
        caution = " or ".join(f"{name} above {limit:g}" for name, (limit, _) in named.items())
        suppress = " or ".join(f"{name} above {limit:g}" for name, (_, limit) in named.items())
        return f"caution with {caution}; suppress with {suppress}"


@dataclass(frozen=True)
class Contents:
    """The ``fit`` that is reported, with any ``comparison`` of it with others, and any table of `validate`."""

    fit: Record
    comparison: SideBySide | None
    title: str
    limits: Limits
    validation: pd.DataFrame | None = None

    @property
    def fits(self) -> dict[str, Record]:
        return {self.fit.method: self.fit} if self.comparison is None else self.comparison.fits

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The fit's estimates with their release flags, and the other fits' beside them."""
        table = self.fit.estimates()
        table.insert(5, "release", self.limits.flags(table))
        if self.comparison is not None:
            both = self.comparison.estimates()
            for name in list(self.fits)[1:]:
                table[f"{name}_estimate"] = both["estimate", name]
                table[f"{name}_se"] = both["se", name]
        return table

    @cached_property
    def checks(self) -> dict[str, pd.DataFrame]:
        return {name: fit.checks(brown=True) for name, fit in self.fits.items()}

    @property
    def warnings(self) -> list[str]:
        return [f"{name}: {message}" for name, fit in self.fits.items() for message in fit.estimation.warnings]

    @property
    def story(self) -> list[str]:
        """What was fitted and how it went, in plain words."""
        fit = self.fit
        table = self.estimates
        precision = "Intervals are at the 95% level, and hold on average over areas if the model is right."
        ratio = (table["se"] / table["direct_se"].where(table["direct_se"] > 0)).median()
        if not np.isnan(ratio):
            precision = f"The typical standard error is {ratio:.0%} of the survey's own. {precision}"
        counts = table["release"].value_counts()
        return [
            f"These are estimates of {fit.areas.outcome} for {fit.areas}. {_MODELS.get(fit.model_name, '')} "
            f"The method is {fit.estimation.title}.",
            precision,
            f"{counts.get('publish', 0):,} estimates can be published, {counts.get('caution', 0):,} need caution and "
            f"{counts.get('suppress', 0):,} should be suppressed ({self.limits}).",
            self._checks_in_words(),
        ]

    def _checks_in_words(self) -> str:
        checks = next(iter(self.checks.values()))  # of the fit that is reported
        failed = checks.index[~checks["passed"]]
        if failed.empty:
            return f"All {len(checks)} checks passed."
        names = ", ".join(failed)
        return f"{len(failed)} of {len(checks)} checks failed: {names}. Read their verdicts before you publish."

    @property
    def facts(self) -> dict[str, str]:
        fit = self.fit
        return {"Model": fit.model_name, "Formula": fit.formula, **fit.estimation.details, **fit.provenance}
