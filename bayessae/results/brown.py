"""The diagnostics of Brown, Chambers, Heady and Heasman (2001), which set the estimates against the direct ones.

Their classic reference distributions take the two as independent, but a shrinkage estimate is made from the direct one.
So the data, and data simulated from the fitted model, are shrunk by one linear rule, and the results are compared.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayessae.numerics.arrays import Array, blocks
from bayessae.results.parts import Areas, Estimation, Regression, Shrunk
from bayessae.results.verdicts import Check, judge, tabled

_SIMULATIONS = 2000
_NAMES = ("bias", "Wald", "coverage", "calibration")


def brown_checks(areas: Areas, estimation: Estimation, scores: Array) -> list[Check]:
    """Return the four checks, or none with too few areas. ``scores`` are the sampled areas' residuals."""
    regression = estimation.checking.regression()
    if len(scores) < 5:
        return []
    shrunk, direct_se = estimation.checking.shrunk or _independent(regression, scores), np.sqrt(regression.noise)
    se = direct_se * np.sqrt(np.maximum(1 - regression.noise / regression.sd**2, 0.01))
    rng, observed = np.random.default_rng(0), _statistics(*shrunk(None, 1), direct_se, se)
    counts = (block.stop - block.start for block in blocks(_SIMULATIONS, len(scores)))
    excess = np.hstack([_statistics(*shrunk(rng, count), direct_se, se) for count in counts]) - observed
    slack = 1e-9 * np.array([[1], [1], [1], [se.mean()]])
    above, below = (((sign * excess >= -slack).sum(axis=1) + 1) / (_SIMULATIONS + 1) for sign in (1, -1))
    chances = np.minimum([2 * min(above[0], below[0]), above[1], below[2], 2 * min(above[3], below[3])], 1)
    # These four share the false alarms of two checks. The mean gap can be all but fixed by the fit, so a gap that is
    # small beside the errors passes.
    alarms = 2 * np.array([*chances[:3], max(chances[3], float(abs(observed[3, 0]) < se.mean() / np.sqrt(len(se))))])
    shown = _of_the_estimates(areas, estimation, regression)
    shown = observed if shown is None else shown
    ranges = np.quantile(shown + excess, [0.025, 0.975], axis=1).T
    ranges[2] = np.clip(ranges[2], 0, 1)
    slight = np.abs(np.median(excess, axis=1)) < [0.03, 0.1 * observed[1, 0], 0.005, 0.05 * se.mean()]
    return [
        judge(
            f"Brown {name}",
            shown[k, 0],
            chances[k],
            alarm=alarms[k],
            slight=slight[k],
            detail="{:.3g} to {:.3g}".format(*ranges[k]),
        )
        for k, name in enumerate(_NAMES)
    ]


def _statistics(direct: Array, estimate: Array, direct_se: Array, se: Array) -> Array:
    gaps, centred = direct - estimate, estimate - estimate.mean(axis=1, keepdims=True)
    slope = 1 + (gaps * centred).sum(axis=1) / np.maximum((centred**2).sum(axis=1), 1e-300)
    scores = gaps / np.hypot(direct_se, se)
    return np.array([slope, (scores**2).sum(axis=1), (np.abs(scores) < 1.96).mean(axis=1), gaps.mean(axis=1)])


def _independent(regression: Regression, scores: Array) -> Shrunk:
    """Shrink each area on its own, given its covariates."""
    basis = regression.whitened_basis

    def shrunk(rng: np.random.Generator | None, count: int) -> tuple[Array, Array]:
        z = scores[None] if rng is None else rng.standard_normal((count, len(scores)))
        residuals = regression.sd * (z - z @ basis @ basis.T)
        direct = regression.fitted + residuals
        return direct, direct - regression.noise / regression.sd**2 * residuals

    return shrunk


def _of_the_estimates(areas: Areas, estimation: Estimation, regression: Regression) -> Array | None:
    """Return the statistics of the model's own estimates, where those are on the scale of the checks."""
    theta, rows = (
        estimation.adjusting.benchmarked.original if estimation.adjusting.benchmarked else estimation.theta,
        areas.sampled,
    )
    if len(regression.observed) != rows.sum() or not np.allclose(regression.observed, areas.direct[rows]):
        return None
    rows = rows & (areas.direct_se > 0) & (theta.se > 0)
    if rows.sum() < 5:
        return None
    return _statistics(areas.direct[None, rows], theta.estimate[None, rows], areas.direct_se[rows], theta.se[rows])


def after_benchmark(checks: pd.DataFrame, areas: Areas, estimation: Estimation) -> pd.DataFrame:
    """The checks are of the model. A benchmark fails the last if the direct estimates' mean is at odds with it."""
    rows = areas.sampled & (areas.direct_se > 0) & areas.are_means
    if estimation.adjusting.benchmarked is None or checks.empty or not rows.any():
        return checks
    moved = (estimation.theta.estimate - estimation.adjusting.benchmarked.original.estimate)[rows]
    se, gap = (
        np.linalg.norm(areas.direct_se[rows]) / rows.sum(),
        (areas.direct - estimation.theta.estimate)[rows].mean(),
    )
    chance = 2 * special.ndtr(-min(abs(moved.mean()), abs(gap)) / se)
    own = tabled([judge("Brown calibration", gap, chance, alarm=2 * chance, detail=f"±{1.96 * se:.3g}")], {})
    return checks if own["passed"].all() else pd.concat([checks[:-1], own])
