"""Recognise published figures that are the survey's own direct estimates, and so hold no new information."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from bayessae.numerics.arrays import Array
from bayessae.results.groups import BenchmarkGroups
from bayessae.results.parts import Areas
from bayessae.results.verdicts import ALARM

# The first three are judgements.
_MOST_RMS_GAP = 0.3  # in standard errors of the direct estimates: the survey's own figures are no further from them
_SELDOM = 0.15  # A figure that is mistaken for the survey's own only leaves the intervals wider than they need be.
_MOST_DIGITS = 8  # A figure with more significant digits was not rounded.
_ROUNDING = 1e-12  # of the largest figure


class _DirectWeighting(NamedTuple):
    """One way to a group's direct estimate: Σ ``weights`` × y over its areas, divided by its ``divisor``."""

    weights: Array  # (estimates,)
    divisor: Array  # (groups,)


def are_the_surveys_own(areas: Areas, groups: BenchmarkGroups, targets: Array, scale: Array | float) -> bool:
    """Say whether the ``targets``, (groups,), are the groups' direct estimates, from the same survey as the fit.

    A group's direct estimate is Σ s_i y_i, with the variance Σ s_i² D_i, for the shares s of any of `_weightings`. An
    area without a standard error gets the largest. The figures were given as ``scale`` × ``targets``.
    """
    has_direct = areas.sampled & np.isfinite(areas.direct)
    has_se = has_direct & np.isfinite(areas.direct_se)
    if not has_se.any():
        return False
    direct = np.where(has_direct, areas.direct, 0)
    variance = np.where(has_se, areas.direct_se**2, np.max(areas.direct_se[has_se]) ** 2)
    for weights, divisor in _weightings(areas, groups, has_direct):
        shares = weights / groups.for_members(np.where(divisor > 0, divisor, np.inf))
        se = np.sqrt(groups.sums(shares**2 * variance))
        compared = (se > 0) & ~np.isnan(targets)
        if not compared.any():
            continue
        gaps = (targets - groups.sums(shares * direct))[compared] / se[compared]
        if _too_near_for_chance(gaps):
            return True
        if _equal_to_last_digit(gaps, figures=(scale * targets)[compared], se=(scale * se)[compared]):
            return True
    return False


def _weightings(areas: Areas, groups: BenchmarkGroups, has_direct: Array) -> list[_DirectWeighting]:
    """The direct estimates may have been averaged with the benchmark's weights or the survey's, or added to totals."""
    by_benchmark = has_direct * groups.weights
    by_survey = has_direct * np.nan_to_num(areas.n if areas.survey_weights is None else areas.survey_weights)
    weightings = [
        _DirectWeighting(weights=by_benchmark, divisor=groups.sums(by_benchmark)),
        _DirectWeighting(weights=by_survey, divisor=groups.sums(by_survey)),
    ]
    if areas.survey_weights is not None:  # the Horvitz-Thompson total, over the group's known size
        weightings.append(_DirectWeighting(weights=by_survey, divisor=groups.sizes))
    return weightings


def _too_near_for_chance(gaps: Array) -> bool:
    """Test the lower tail of Σ gap², for k ``gaps`` in standard errors.

    A figure from elsewhere misses the direct estimate by that estimate's error, so the sum is then chi-square with k
    degrees of freedom. The survey's own figures come far nearer.
    """
    limit = min(stats.chi2.ppf(ALARM, len(gaps)), len(gaps) * _MOST_RMS_GAP**2)
    return bool(gaps @ gaps < limit)


def _equal_to_last_digit(gaps: Array, figures: Array, se: Array) -> bool:
    """Say whether the ``figures`` are the direct estimates rounded, where figures from elsewhere would seldom be.

    Rounding alone can take a few figures too far for `_too_near_for_chance`. With h for half the last digit, in
    standard errors, figures from elsewhere all come within h with the probability Π (2 Φ(h) − 1).
    """
    half_digit = _last_digit(figures) / 2 / se
    if not (np.abs(gaps) <= half_digit).all():
        return False
    return bool(np.prod(2 * stats.norm.cdf(half_digit) - 1) < _SELDOM)


def _last_digit(figures: Array) -> float:
    """Return the largest power of ten of which all the ``figures`` are multiples, or zero if they are not rounded."""
    largest = np.abs(figures).max()
    if largest == 0:
        return 0.0
    for power in 10.0 ** (np.floor(np.log10(largest)) - np.arange(_MOST_DIGITS)):
        rounded = power * np.round(figures / power)
        if (np.abs(figures - rounded) < _ROUNDING * largest).all():
            return float(power)
    return 0.0
