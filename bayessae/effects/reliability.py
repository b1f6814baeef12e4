"""The warnings for a covariate with error whose true value lasts over periods, or is shared by other areas."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayessae.data.readings import Readings
from bayessae.effects.base import Effect, Layout
from bayessae.effects.grouped import Grouped, Parent
from bayessae.effects.neighbours import Neighbours
from bayessae.numerics.arrays import Array

#: The z-score at which a test of an assumption is clear. On two sides, sound data pass it once in 16,000 tables.
CLEAR_Z = 4.0
_LEAST_RELIABILITY_RATIO = 0.9  # A judgement: a slope that is a tenth too flat is worth a warning.
_UNKNOWN_GROUP = -1
_NO_PARENT = "Leave out parent=, and get the parents' means from fit.aggregate."
_NO_MAP = "Leave out neighbours=, or that covariate."


class _Grouping(NamedTuple):
    """Rows that share an effect, and so may share a covariate's true value too.

    ``local_variance`` takes the standardised readings and which were seen, each shaped (rows,), and estimates
    Var(X | group). It gives 1, the overall variance, unless the readings are clearly alike.
    """

    members: str  # for the message
    local_variance: Callable[[Array, Array], float]
    remedy: str


def lasting_covariates(
    layout: Layout,
    effects: Sequence[Effect],
    readings: Readings,
    errors: Array,
    remedy_for_periods: str,
    area_of_rows: Array | None = None,
) -> list[str]:
    """Test whether a covariate with error is less reliable within the groups that share an effect than overall.

    The model takes the true values to be independent, with the reliability λ = 1 − C / Var(X). But a group's effect
    leaves the slope to the differences within groups, whose reliability is λ_w = 1 − C / Var(X | group). The slope
    then tends to λ_w / λ of the true one. ``errors`` are the variances C of the standardised readings, shaped
    (covariates, rows).

    In a model of units, a term of the formula has a row for each unit, which lies in ``area_of_rows``.
    """
    groupings = _groupings(layout, effects, remedy_for_periods, area_of_rows)
    found = []
    for name, values, seen, variances in zip(readings.names, readings.values, readings.seen, errors, strict=True):
        for members, local_variance, remedy in groupings:
            if _less_reliable(local_variance(values, seen), float(variances[seen].mean())):
                found.append(
                    f"The readings of {name!r} are much alike among {members}, but the model takes each one's true "
                    "value and error to be independent. So its slope is too flat, and the intervals are too narrow. "
                    + remedy
                )
                break
    return found


def clustered_with_gaps(layout: Layout, effects: Sequence[Effect], readings: Readings, source: Array) -> list[str]:
    """Test whether a covariate that lacks some readings is alike within the groups that share an effect.

    The model takes the missing values to be independent, so their errors cancel in a group's mean. If the group shares
    them they do not. ``source`` says which reading each row has. One that several rows repeat is counted once.
    """
    is_first = np.zeros(len(source), dtype=bool)
    is_first[np.unique(source, return_index=True)[1]] = True
    groupings = _groupings(layout, effects)
    found = []
    for name, values, seen in zip(readings.names, readings.values, readings.seen, strict=True):
        if seen.all():
            continue
        for members, local_variance, _ in groupings:
            if local_variance(values[source], seen[source] & is_first) < 1:
                found.append(
                    f"The readings of {name!r} are much alike among {members}, but the model takes the missing ones "
                    "to be independent. So the intervals are too narrow for means over rows without a reading. For "
                    "those means, fit the model without that covariate."
                )
                break
    return found


def _groupings(
    layout: Layout, effects: Sequence[Effect], remedy_for_periods: str = "", area_of_rows: Array | None = None
) -> list[_Grouping]:
    """Return an area's periods, and then the rows that share each of the ``effects``."""
    periods = _Grouping("an area's periods", partial(_within_groups, layout.area), remedy_for_periods)
    of_effects = [_grouping_of(effect, layout, area_of_rows) for effect in effects]
    return [periods, *(grouping for grouping in of_effects if grouping is not None)]


def _grouping_of(effect: Effect, layout: Layout, area_of_rows: Array | None) -> _Grouping | None:
    """Return the rows that share this effect, or None if it is a slope, a curve, or not shared by whole areas."""
    if isinstance(effect, Parent):
        return _Grouping("a parent's areas", partial(_within_groups, effect.codes), _NO_PARENT)
    if isinstance(effect, Neighbours):
        return _Grouping("neighbours", partial(_between_neighbours, effect.weights, layout.area), _NO_MAP)
    if not isinstance(effect, Grouped) or not effect.intercept:
        return None
    groups = effect.codes
    if area_of_rows is not None:
        area = area_of_rows[: len(effect.codes)]  # A poverty map has codes for its sample alone.
        groups = np.full(len(layout.area), _UNKNOWN_GROUP)
        groups[area] = effect.codes
        if (groups[area] != effect.codes).any():  # It cuts across the areas.
            return None
    remedy = f"Leave out (1 | {effect.name}), or that covariate."
    return _Grouping(f"the areas of each {effect.name!r}", partial(_within_groups, groups), remedy)


def _within_groups(groups: Array, values: Array, seen: Array) -> float:
    """Return the variance within groups, if a one-way analysis of variance shows that they differ. Otherwise 1.

    The ``values`` are centred. The F test is of the mean square between groups over that within, at the level of
    `CLEAR_Z` on one side.
    """
    seen = seen & (groups > _UNKNOWN_GROUP)
    values = values[seen]
    _, groups, counts = np.unique(groups[seen], return_inverse=True, return_counts=True)
    between_df = len(counts) - 1
    within_df = len(values) - len(counts)
    if between_df == 0 or within_df == 0:
        return 1.0
    means = np.bincount(groups, values) / counts
    within = np.sum((values - means[groups]) ** 2) / within_df
    between = counts @ means**2 / between_df
    if within > 0 and special.fdtrc(between_df, within_df, between / within) > special.ndtr(-CLEAR_Z):
        return 1.0
    return float(within)


def _between_neighbours(weights: sparse.csr_array, area: Array, values: Array, seen: Array) -> float:
    """Return 1 − r, for the correlation r of P pairs of neighbours' mean readings, if r √P is clearly above zero.

    Otherwise return 1. As in Geary's ratio, 1 − r is half the neighbours' mean squared difference over the variance.
    """
    counts = np.bincount(area, seen)
    means = np.bincount(area, np.where(seen, values, 0)) / np.maximum(counts, 1)
    first, second = sparse.triu(weights).nonzero()
    both_seen = (counts[first] > 0) & (counts[second] > 0)
    if not both_seen.any() or not means.any():
        return 1.0
    semivariance = np.mean((means[first] - means[second])[both_seen] ** 2) / 2
    correlation = 1 - semivariance / means[counts > 0].var()
    return float(1 - correlation) if correlation * np.sqrt(both_seen.sum()) > CLEAR_Z else 1.0


def _less_reliable(local_variance: float, error_variance: float) -> bool:
    """Compare the reliability 1 − C / Var(X | group) with 1 − C, that of the standardised readings as a whole."""
    if error_variance == 0 or local_variance >= 1:
        return False
    if local_variance <= error_variance:
        return True
    return bool(1 - error_variance / local_variance < _LEAST_RELIABILITY_RATIO * (1 - error_variance))
