"""The diagnostics of Brown, Chambers, Heady and Heasman (2001), which set the estimates against the direct ones.

Their classic reference distributions take the two as independent, but a shrinkage estimate is made from the direct one.
So the data, and data simulated from the fitted model, are shrunk by one linear rule, and the results are compared.

There are m sampled areas, with direct estimates y_i, sampling variances D_i, and estimates θ̂_i.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayessae.numerics.arrays import TINY, Array, blocks
from bayessae.results.parts import Areas, Estimation, Regression, Shrunk
from bayessae.results.verdicts import Check, check_table, judge

_SIMULATION_STREAM = 0
_SIMULATIONS = 2000  # so that the least two-sided p-value, 2 / 2001, can still fail a check
_ALARM_FACTOR = 2  # Each p-value counts double, so these four share the false alarms of two checks.
_Z_95 = 1.96  # Φ⁻¹(0.975)
_TIE = 1e-9  # Statistics that differ by less are equal but for rounding.

# Judgements.
_LEAST_AREAS = 5
_LEAST_MSE_SHARE = 0.01  # of the sampling variance, for an area that is shrunk all the way
# A statistic that is this near to its median in the simulations departs too slightly to matter:
_SLIGHT_SLOPE = 0.03
_SLIGHT_WALD = 0.1  # as a share of itself
_SLIGHT_COVERAGE = 0.005
_SLIGHT_GAP = 0.05  # in the estimates' mean standard error


class _BrownStatistics(NamedTuple):
    """The four statistics, each with a value for every set of data. Below, z_i = (y_i − θ̂_i) / √(D_i + MSE_i)."""

    slope: Array  # of the least-squares line of y on θ̂
    wald: Array  # Σ z_i²
    coverage: Array  # the share of areas with |z_i| < 1.96, which is when Brown's narrowed intervals overlap
    mean_gap: Array  # the mean of y_i − θ̂_i


def brown_checks(areas: Areas, estimation: Estimation, scores: Array) -> list[Check]:
    """Return the four checks, or none with too few areas. ``scores`` are the sampled areas' residuals, (m,).

    The MSEs are the leading term D_i (1 − B_i), for the shrinkage B_i = D_i / sd_i².
    """
    regression = estimation.checking.regression()
    if len(scores) < _LEAST_AREAS:
        return []
    shrunk = estimation.checking.shrunk or _shrunk_independently(regression, scores)
    direct_se = np.sqrt(regression.sampling_variance)
    shrinkage = regression.sampling_variance / regression.sd**2
    se = direct_se * np.sqrt(np.maximum(1 - shrinkage, _LEAST_MSE_SHARE))

    observed = _statistics(*shrunk(None, 1), direct_se, se)
    simulated = _simulated_statistics(shrunk, direct_se, se)
    shown = _statistics_of_estimates(areas, estimation, regression) or observed
    return [
        _bias_check(simulated.slope - observed.slope, shown.slope[0]),
        _wald_check(simulated.wald - observed.wald, shown.wald[0], observed.wald[0]),
        _coverage_check(simulated.coverage - observed.coverage, shown.coverage[0]),
        _calibration_check(simulated.mean_gap - observed.mean_gap, shown.mean_gap[0], observed.mean_gap[0], se),
    ]


def _statistics(direct: Array, estimate: Array, direct_se: Array, se: Array) -> _BrownStatistics:
    """``direct`` and ``estimate`` are (sets, m), and their standard errors (m,)."""
    gaps = direct - estimate
    centred = estimate - estimate.mean(axis=1, keepdims=True)
    z = gaps / np.hypot(direct_se, se)
    return _BrownStatistics(
        slope=1 + (gaps * centred).sum(axis=1) / np.maximum((centred**2).sum(axis=1), TINY),
        wald=(z**2).sum(axis=1),
        coverage=(np.abs(z) < _Z_95).mean(axis=1),
        mean_gap=gaps.mean(axis=1),
    )


def _simulated_statistics(shrunk: Shrunk, direct_se: Array, se: Array) -> _BrownStatistics:
    """Return the statistics of data from the fitted model, each (simulations,)."""
    rng = np.random.default_rng(_SIMULATION_STREAM)
    by_block = []
    for rows in blocks(_SIMULATIONS, len(se)):
        direct, estimate = shrunk(rng, rows.stop - rows.start)
        by_block.append(_statistics(direct, estimate, direct_se, se))
    return _BrownStatistics._make(np.hstack(by_block))


def _shrunk_independently(regression: Regression, scores: Array) -> Shrunk:
    """Return the rule for independent areas: θ̂_i = y_i − B_i r_i, where r is the residual from the regression.

    A set of data is y = fitted + r, with r = sd × (I − H) z for the whitened hat matrix H. The vector z has the real
    data's ``scores``, or standard normal draws.
    """
    basis = regression.whitened_basis
    shrinkage = regression.sampling_variance / regression.sd**2

    def shrunk(rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
        z = scores[None] if rng is None else rng.standard_normal((count, len(scores)))
        residuals = regression.sd * (z - z @ basis @ basis.T)
        direct = regression.fitted + residuals
        return direct, direct - shrinkage * residuals

    return shrunk


def _statistics_of_estimates(areas: Areas, estimation: Estimation, regression: Regression) -> _BrownStatistics | None:
    """Return the statistics of the model's own estimates, to show, where those are on the scale of the checks."""
    if len(regression.observed) != areas.sampled.sum():
        return None
    if not np.allclose(regression.observed, areas.direct[areas.sampled]):
        return None
    theta = estimation.before_benchmarks
    rows = areas.sampled & (areas.direct_se > 0) & (theta.se > 0)
    if rows.sum() < _LEAST_AREAS:
        return None
    return _statistics(areas.direct[None, rows], theta.estimate[None, rows], areas.direct_se[rows], theta.se[rows])


# In the rest, ``excess`` is a statistic's simulated values less its observed one, (simulations,), and ``shown`` is the
# value that the table gives.


def _bias_check(excess: Array, shown: float) -> Check:
    """Test the slope on both sides."""
    slight = abs(np.median(excess)) < _SLIGHT_SLOPE
    return _judged("Brown bias", shown, _two_sided_p(excess, _TIE), _usual_range(shown, excess), slight)


def _wald_check(excess: Array, shown: float, observed: float) -> Check:
    """Test whether the gaps are too large."""
    slight = abs(np.median(excess)) < _SLIGHT_WALD * observed
    return _judged("Brown Wald", shown, _upper_tail(excess, _TIE), _usual_range(shown, excess), slight)


def _coverage_check(excess: Array, shown: float) -> Check:
    """Test whether the intervals overlap too seldom."""
    slight = abs(np.median(excess)) < _SLIGHT_COVERAGE
    usual_range = np.clip(_usual_range(shown, excess), 0, 1)
    return _judged("Brown coverage", shown, _upper_tail(-excess, _TIE), usual_range, slight)


def _calibration_check(excess: Array, shown: float, observed: float, se: Array) -> Check:
    """Test the mean gap on both sides.

    The fit can all but fix that gap, so one that is small beside the errors, under mean(se) / √m, passes anyway.
    """
    p_value = _two_sided_p(excess, _TIE * se.mean())
    slight = abs(np.median(excess)) < _SLIGHT_GAP * se.mean()
    is_small = abs(observed) < se.mean() / np.sqrt(len(se))
    return _judged("Brown calibration", shown, p_value, _usual_range(shown, excess), slight, passes_anyway=is_small)


def _upper_tail(excess: Array, tie: float) -> float:
    """Return the Monte Carlo p-value (k + 1) / (n + 1), where k of n simulated values reach the observed one."""
    return ((excess >= -tie).sum() + 1) / (len(excess) + 1)


def _two_sided_p(excess: Array, tie: float) -> float:
    return min(2 * min(_upper_tail(excess, tie), _upper_tail(-excess, tie)), 1)


def _usual_range(shown: float, excess: Array) -> Array:
    """Return the central 95% of the simulated values, moved by as much as ``shown`` is from the observed value."""
    return np.quantile(shown + excess, [0.025, 0.975])


def _judged(
    name: str, shown: float, p_value: float, usual_range: Array, slight: bool, passes_anyway: bool = False
) -> Check:
    lower, upper = usual_range
    alarm = 1.0 if passes_anyway else _ALARM_FACTOR * p_value
    return judge(name, shown, p_value, alarm=alarm, slight=slight, detail=f"{lower:.3g} to {upper:.3g}")


def with_benchmark_check(checks: pd.DataFrame, areas: Areas, estimation: Estimation) -> pd.DataFrame:
    """Fail the last of the model's four ``checks`` if the direct estimates' mean is at odds with a benchmark.

    That mean has the standard error √(Σ D_i) / m. The z-test takes the smaller of two: the mean gap that is left, and
    the estimates' mean move. So a benchmark is not blamed for a gap that the model had, or for closing one.
    """
    rows = areas.sampled & (areas.direct_se > 0) & areas.are_means
    if estimation.adjusting.benchmarked is None or checks.empty or not rows.any():
        return checks
    estimate = estimation.theta.estimate
    mean_move = (estimate - estimation.before_benchmarks.estimate)[rows].mean()
    mean_gap = (areas.direct - estimate)[rows].mean()
    se = np.linalg.norm(areas.direct_se[rows]) / rows.sum()
    p_value = 2 * special.ndtr(-min(abs(mean_move), abs(mean_gap)) / se)
    check = judge("Brown calibration", mean_gap, p_value, alarm=_ALARM_FACTOR * p_value, detail=f"±{_Z_95 * se:.3g}")
    if check.passed:
        return checks
    return pd.concat([checks[:-1], check_table([check], remedies={})])
