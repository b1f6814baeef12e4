"""Whether scores are off by enough to matter, and by more than Monte Carlo error.

The errors of one replicate's areas share its coefficients and variances. So every test takes replicates, or whole sets,
as its independent observations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

LEVEL = 0.95
LEAST_COVERAGE = 0.90
MOST_BIAS = 0.65  # in standard errors. It takes a normal interval's coverage from 95% to 90%.
LEAST_MSE = 0.25  # over the squared standard error: intervals twice as wide as they need be
MOST_MSE = 1.42  # over the squared standard error. It too takes the coverage to 90%.
SUSPECT_P_VALUE = 0.005


@dataclass(frozen=True)
class Finding:
    """A target's ``symptom``, which is "coverage", "bias" or "width", with its scores over the observations."""

    target: str
    symptom: str
    p_value: float
    observations: int
    coverage: float
    bias: float
    rmse_over_se: float


def suspects_in(scores):
    """Return the targets and symptoms that a screen's few replicates make worth a closer look.

    A few intervals say little about coverage. So squared errors well above the stated variances count against it too,
    by their χ² test.
    """
    found = {(one.target, one.symptom) for one in findings(scores, lenient=True) if one.p_value < SUSPECT_P_VALUE}
    for target, rows in scores.groupby("target", sort=False):
        mse, intervals = rows["mse"].mean(), rows["rows"].sum()
        if mse > MOST_MSE and stats.chi2.sf(intervals * mse, intervals) < SUSPECT_P_VALUE:
            found.add((target, "coverage"))
    return found


def findings(scores, lenient=False):
    """Return each symptom that is large enough to matter. ``scores`` has a row for each observation and target.

    A ``lenient`` test takes the variance between observations as known. It suits a screen, which has few of them.
    """
    found = []
    for target, rows in scores.groupby("target", sort=False):
        if len(rows) < 2:
            continue
        coverage, bias, mse = (rows[column].to_numpy() for column in ("coverage", "bias", "mse"))
        df = np.inf if lenient else len(rows) - 1
        p_values = {}
        if coverage.mean() < LEAST_COVERAGE:
            p_values["coverage"] = _coverage_p_value(coverage, rows["rows"].sum(), df)
        if abs(bias.mean()) > MOST_BIAS:
            p_values["bias"] = _bias_p_value(bias, rows["rows"].mean(), df)
        if mse.mean() < LEAST_MSE:
            p_values["width"] = _width_p_value(mse, rows["rows"].sum(), df)
        figures = {"coverage": coverage.mean(), "bias": bias.mean(), "rmse_over_se": np.sqrt(mse.mean())}
        found += [Finding(target, symptom, p, len(rows), **figures) for symptom, p in p_values.items()]
    return found


def _bias_p_value(biases, rows, df):
    """Test that the mean is zero, by Student's t. Its variance is at least that of independent rows."""
    variance = max(biases.var(ddof=1), 1 / rows) / len(biases)
    return 2 * stats.t.sf(abs(biases.mean()) / np.sqrt(variance), df)


def _width_p_value(mses, intervals, df):
    """Test that the mean is 1: as a χ² of independent intervals, and by Student's t on a log scale. Both must fail."""
    independent = stats.chi2.cdf(intervals * mses.mean(), intervals)
    log_error = stats.sem(mses) / mses.mean()  # by the delta method
    return max(independent, stats.t.cdf(np.log(mses.mean()) / log_error, df))


def _coverage_p_value(shares, intervals, df):
    """Return the binomial chance of so little coverage, in the effective number of independent intervals.

    That number is p (1 - p) / var(p), as in Korn and Graubard's interval for a survey's share. It is shortened by
    (z / t)² for the error of the variance, and lies between the number of observations and that of the intervals.
    """
    count, share = len(shares), shares.mean()
    variance = max(shares.var(ddof=1) / count, np.finfo(float).eps)
    shortening = (stats.norm.ppf(0.99) / stats.t.ppf(0.99, df)) ** 2
    effective = np.clip(shortening * share * (1 - share) / variance, count, intervals)
    return stats.beta.cdf(1 - LEVEL, effective * (1 - share), effective * share + 1)
