"""What each check means, in plain words."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

ALARM = 0.004
"""A check fails where a right model would give so extreme a result less often than this.

A fit has up to a dozen checks, and a right model should fail any of them less than once in 20 times.
"""


class Check(NamedTuple):
    """One row of `Fit.check`."""

    check: str  # its name
    statistic: float
    p_value: float
    passed: bool
    verdict: str
    needs: str = ""  # the kind of remedy for a failure: a key of `REMEDIES`, or of the model's own


REMEDIES = {
    "noisier": "Look for outliers, or a prior that holds the area variance down.",
    "calmer": "Look for a prior that holds a variance up.",
    "narrower": "The sampling variances are too small to explain that. Try another transform, or look for outliers or "
    "a prior that holds a variance up.",
    "shape": "Look for outliers, or add a covariate that explains them.",
    "curve": "Add a squared term or an interaction, or transform a covariate.",
    "units": "Check the data there, or add a covariate that explains them.",
    "unit spread": "Look for a covariate or an interaction that is missing.",
    "spatial": "Try a covariate that follows the map.",
}
"""What any model can do. Each model replaces those for which it has options of its own."""


class _Verdicts(NamedTuple):
    """What one check can say, and the kind of remedy that each failure needs. The texts may have a ``{detail}``."""

    passed: str
    high: str  # for a statistic that is too high, and for any failure of a check that has no ``low``
    low: str | None = None
    high_needs: str = ""
    low_needs: str = ""


_VERDICTS = {
    "chi-square": _Verdicts(
        passed="The residuals are as large as the model expects.",
        high="The residuals are larger than the model expects.",
        low="The residuals are smaller than the model expects.",
        high_needs="noisier",
        low_needs="calmer",
    ),
    "spread": _Verdicts(
        passed="The direct estimates vary as much as simulated ones do.",
        high="The direct estimates vary more than simulated ones.",
        low="The direct estimates vary less than simulated ones.",
        high_needs="noisier",
        low_needs="calmer",
    ),
    "skew": _Verdicts(
        passed="The residuals show no clear skew.",
        high="The residuals have a long upper tail.",
        low="The residuals have a long lower tail.",
        high_needs="shape",
        low_needs="shape",
    ),
    "extremes": _Verdicts(
        passed="The largest residual is no larger than simulated ones.",
        high="The largest residual is too large for the model. Find its area with residuals() and check its data.",
    ),
    "normality": _Verdicts(
        passed="The residuals are consistent with a normal distribution.",
        high="The residuals are not normal, so the intervals may be wrong.",
        high_needs="shape",
    ),
    "curve": _Verdicts(
        passed="The residuals show no curve against the covariates.",
        high="The residuals curve against {detail}.",
        high_needs="curve",
    ),
    "leave-one-out PIT": _Verdicts(
        passed="Predictions for left-out areas are well calibrated.",
        high="Predictions for left-out areas are not calibrated, so the intervals may be wrong. See plot('residuals').",
    ),
    "unit normality": _Verdicts(
        passed="The units' residuals are consistent with a normal distribution.",
        high="The units' residuals are not normal. See plot('units').",
        high_needs="units",
    ),
    "unit curve": _Verdicts(
        passed="The units' residuals show no curve against the covariates.",
        high="The units' residuals curve against {detail}.",
        high_needs="curve",
    ),
    "unit spread": _Verdicts(
        passed="The units' residuals are as wide at high fitted values as at low ones.",
        high="The units' residuals widen as the fitted values grow, so some intervals are too narrow.",
        low="The units' residuals narrow as the fitted values grow, so some intervals are too narrow.",
        high_needs="unit spread",
        low_needs="unit spread",
    ),
    "outlying units": _Verdicts(
        passed="No unit stands apart from the others.",
        high="The model does not predict {detail} of the sample.",
        high_needs="units",
    ),
    "calibration": _Verdicts(
        passed="Units with low and with high predictions have the outcomes that the model expects.",
        high="The outcomes depart from the predictions in some range of those. See plot('calibration').",
        high_needs="curve",
    ),
    "zeros": _Verdicts(
        passed="The sample has as many zeros as the model expects ({detail}).",
        high="The sample has more zeros than the model expects ({detail}).",
        low="The sample has fewer zeros than the model expects ({detail}).",
        high_needs="clumped",
    ),
    "dispersion": _Verdicts(
        passed="The units vary as much as the family allows.",
        high="The units vary more than the family allows, so the intervals are too narrow.",
        low="The units vary less than the family implies, so the intervals may be too wide.",
        high_needs="clumped",
    ),
    "Brown bias": _Verdicts(
        passed="The slope of the direct estimates on the model's is as a right model gives ({detail}).",
        high="The slope of the direct estimates on the model's is outside what a right model gives ({detail}). The "
        "model may shrink too much or too little.",
    ),
    "Brown Wald": _Verdicts(
        passed="The model's estimates are as close to the direct ones as a right model gives ({detail}).",
        high="The model's estimates are further from the direct ones than a right model gives ({detail}). Look for "
        "outliers.",
    ),
    "Brown coverage": _Verdicts(
        passed="The model's and the direct intervals overlap as often as a right model gives ({detail}).",
        high="The model's and the direct intervals overlap less often than a right model gives ({detail}). Some may be"
        " too narrow.",
    ),
    "Brown calibration": _Verdicts(
        passed="The direct estimates and the model's have much the same mean.",
        high="The mean of the direct estimates differs from the model's by more than a right model gives ({detail}). "
        "Check the scale, and any benchmark.",
    ),
    "spatial correlation": _Verdicts(
        passed="The residuals of neighbours are no more alike than others.",
        high="The residuals of neighbours are alike.",
        high_needs="spatial",
    ),
    "census covariates": _Verdicts(
        passed="The covariates are distributed alike in the survey and in the census.",
        high="The survey and the census differ in {detail}. See table('distributions'), and check that both define "
        "them alike.",
    ),
    "outlying areas": _Verdicts(
        passed="No area stands apart from the others.",
        high="The other areas do not predict {detail}, where the model may shrink too far. Check the data there, or "
        "add a covariate that explains the gap.",
    ),
}


def judge(
    name: str,
    statistic: float,
    p_value: float,
    *,
    alarm: float | None = None,
    high: bool = True,
    detail: str = "",
    slight: bool = False,
) -> Check:
    """Give a check its verdict. ``alarm`` is the probability held against `ALARM`, where that is not ``p_value``.

    ``high`` says on which side the statistic departs. Large samples detect departures that are too ``slight`` to
    matter. Those pass.
    """
    verdicts = _VERDICTS[name]
    probability = p_value if alarm is None else alarm
    needs = ""
    if probability >= ALARM:
        verdict = verdicts.passed
    elif slight:
        verdict = "The departure is clear, but too slight to matter."
    elif high or verdicts.low is None:
        verdict = verdicts.high
        needs = verdicts.high_needs
    else:
        verdict = verdicts.low
        needs = verdicts.low_needs
    return Check(
        check=name,
        statistic=float(statistic),
        p_value=float(p_value),
        passed=bool(probability >= ALARM or slight),
        verdict=verdict.format(detail=detail),
        needs=needs,
    )


def check_table(checks: Iterable[Check], remedies: Mapping[str, str]) -> pd.DataFrame:
    """Return the table of checks, in which each failure ends in a remedy that the model has."""
    advice = REMEDIES | dict(remedies)
    rows = []
    for check in checks:
        verdict = f"{check.verdict} {advice.get(check.needs, '')}".strip()
        rows.append((check.check, check.statistic, check.p_value, check.passed, verdict))
    return pd.DataFrame(rows, columns=["check", "statistic", "p_value", "passed", "verdict"]).set_index("check")
