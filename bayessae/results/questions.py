"""What the joint posterior says beyond each area's own estimate. ``draws`` of θ are shaped (draws, estimates)."""

from numbers import Real

import numpy as np
import pandas as pd

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import tails
from bayessae.results.groups import read_groups
from bayessae.results.parts import Areas


def exceedance(areas: Areas, draws: Array, threshold: float | str | pd.Series) -> pd.Series:
    """Return P(θ_i > threshold_i | data), as the share of the draws above it."""
    if isinstance(threshold, str | pd.Series):
        thresholds = areas.numbers(threshold, "threshold")
    elif isinstance(threshold, Real) and np.isfinite(float(threshold)):
        thresholds = np.array(threshold)
    else:
        raise InputError(f"threshold must be a number, a column name or a Series by area, not {threshold!r}.")
    unknown = np.isnan(draws).any(axis=0)
    probability = np.where(unknown, np.nan, (draws > thresholds).mean(axis=0))
    return areas.frame({"probability": probability})["probability"]


def ranks(areas: Areas, draws: Array, level: float, ascending: bool) -> pd.DataFrame:
    """Rank the areas by their posterior mean ranks, and give equal-tailed intervals of the true ranks.

    Each period, outcome and indicator is ranked apart. Ties share the lowest rank, and intervals are rounded outwards.
    An area with a draw that is NaN has no estimate. It gets no rank, and the others are ranked without it.
    """
    from scipy import stats

    groups = read_groups(areas, by=None, weights=None)
    sign = 1 if ascending else -1
    lower_tail, upper_tail = tails(level)
    known = ~np.isnan(draws).any(axis=0)
    rank = np.full(len(known), np.nan)
    lower = np.full(len(known), np.nan)
    upper = np.full(len(known), np.nan)
    for group in np.unique(groups.codes[known]):
        members = known & (groups.codes == group)
        drawn_ranks = stats.rankdata(draws[:, members] * sign, "min", axis=1)
        rank[members] = stats.rankdata(drawn_ranks.mean(axis=0), "min")
        lower[members] = np.quantile(drawn_ranks, lower_tail, axis=0, method="lower")
        upper[members] = np.quantile(drawn_ranks, upper_tail, axis=0, method="higher")
    table = areas.frame({"rank": rank, "lower": lower, "upper": upper})
    return table.astype(int) if known.all() else table
