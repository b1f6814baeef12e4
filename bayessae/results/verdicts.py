"""What each check means, in plain words."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

ALARM = 0.004
"""A check fails where a right model would give so extreme a result less often than this.

A fit has up to a dozen checks, and a right model should fail any of them less than once in 20 times.
"""


class Check(NamedTuple):
    check: str
    statistic: float
    p_value: float
    passed: bool
    verdict: str
    needs: str = ""  # the kind of remedy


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

_NEEDS = {
    "chi-square": ("noisier", "calmer"),
    "spread": ("noisier", "calmer"),
    "skew": ("shape",),
    "normality": ("shape",),
    "curve": ("curve",),
    "unit curve": ("curve",),
    "unit normality": ("units",),
    "outlying units": ("units",),
    "unit spread": ("unit spread",),
    "spatial correlation": ("spatial",),
    "calibration": ("curve",),
    "zeros": ("clumped", ""),
    "dispersion": ("clumped", ""),
}

# The verdicts for a pass, for a statistic that is too high and, where it can be, for one that is too low.
_WORDS = {
    "chi-square": (
        "The residuals are as large as the model expects.",
        "The residuals are larger than the model expects.",
        "The residuals are smaller than the model expects.",
    ),
    "spread": (
        "The direct estimates vary as much as simulated ones do.",
        "The direct estimates vary more than simulated ones.",
        "The direct estimates vary less than simulated ones.",
    ),
    "skew": (
        "The residuals show no clear skew.",
        "The residuals have a long upper tail.",
        "The residuals have a long lower tail.",
    ),
    "extremes": (
        "The largest residual is no larger than simulated ones.",
        "The largest residual is too large for the model. Find its area with residuals() and check its data.",
    ),
    "normality": (
        "The residuals are consistent with a normal distribution.",
        "The residuals are not normal, so the intervals may be wrong.",
    ),
    "curve": (
        "The residuals show no curve against the covariates.",
        "The residuals curve against {detail}.",
    ),
    "leave-one-out PIT": (
        "Predictions for left-out areas are well calibrated.",
        "Predictions for left-out areas are not calibrated, so the intervals may be wrong. See plot('residuals').",
    ),
    "unit normality": (
        "The units' residuals are consistent with a normal distribution.",
        "The units' residuals are not normal. See plot('units').",
    ),
    "unit curve": (
        "The units' residuals show no curve against the covariates.",
        "The units' residuals curve against {detail}.",
    ),
    "unit spread": (
        "The units' residuals are as wide at high fitted values as at low ones.",
        "The units' residuals widen as the fitted values grow, so some intervals are too narrow.",
        "The units' residuals narrow as the fitted values grow, so some intervals are too narrow.",
    ),
    "outlying units": (
        "No unit stands apart from the others.",
        "The model does not predict {detail} of the sample.",
    ),
    "calibration": (
        "Units with low and with high predictions have the outcomes that the model expects.",
        "The outcomes depart from the predictions in some range of those. See plot('calibration').",
    ),
    "zeros": (
        "The sample has as many zeros as the model expects ({detail}).",
        "The sample has more zeros than the model expects ({detail}).",
        "The sample has fewer zeros than the model expects ({detail}).",
    ),
    "dispersion": (
        "The units vary as much as the family allows.",
        "The units vary more than the family allows, so the intervals are too narrow.",
        "The units vary less than the family implies, so the intervals may be too wide.",
    ),
    "Brown bias": (
        "The slope of the direct estimates on the model's is as a right model gives ({detail}).",
        "The slope of the direct estimates on the model's is outside what a right model gives ({detail}). The model "
        "may shrink too much or too little.",
    ),
    "Brown Wald": (
        "The model's estimates are as close to the direct ones as a right model gives ({detail}).",
        "The model's estimates are further from the direct ones than a right model gives ({detail}). Look for "
        "outliers.",
    ),
    "Brown coverage": (
        "The model's and the direct intervals overlap as often as a right model gives ({detail}).",
        "The model's and the direct intervals overlap less often than a right model gives ({detail}). Some may be too "
        "narrow.",
    ),
    "Brown calibration": (
        "The direct estimates and the model's have much the same mean.",
        "The mean of the direct estimates differs from the model's by more than a right model gives ({detail}). Check "
        "the scale, and any benchmark.",
    ),
    "spatial correlation": (
        "The residuals of neighbours are no more alike than others.",
        "The residuals of neighbours are alike.",
    ),
    "census covariates": (
        "The covariates are distributed alike in the survey and in the census.",
        "The survey and the census differ in {detail}. See table('distributions'), and check that both define them "
        "alike.",
    ),
    "outlying areas": (
        "No area stands apart from the others.",
        "The other areas do not predict {detail}, where the model may shrink too far. Check the data there, or add a "
        "covariate that explains the gap.",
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

    Large samples detect departures that are too ``slight`` to matter. Those pass.
    """
    passed = bool((p_value if alarm is None else alarm) >= ALARM)
    if slight and not passed:
        return Check(name, float(statistic), float(p_value), True, "The departure is clear, but too slight to matter.")
    words = _WORDS[name][0 if passed else 1 if high else -1]
    needs = "" if passed else _NEEDS.get(name, ("",))[0 if high else -1]
    return Check(name, float(statistic), float(p_value), passed, words.format(detail=detail), needs)


def tabled(checks: Iterable[Check], remedies: Mapping[str, str]) -> pd.DataFrame:
    """Return the table of checks, in which each failure ends in a remedy that the model has."""
    advice = REMEDIES | dict(remedies)
    rows = [(*check[:4], f"{check.verdict} {advice.get(check.needs, '')}".strip()) for check in checks]
    return pd.DataFrame(rows, columns=Check._fields[:5]).set_index("check")
