"""The warning for a covariate with error whose true value lasts over periods, or is shared by a parent's areas."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayessae.data.readings import Readings
from bayessae.effects.base import Effect, Layout
from bayessae.effects.grouped import Parent
from bayessae.numerics.arrays import Array

_CLEAR_Z = 4.0
_LEAST_RELIABILITY_RATIO = 0.9
_NO_PARENT = "Leave out parent=, and get the parents' means from fit.aggregate."


def lasting_covariates(
    layout: Layout, effects: Sequence[Effect], readings: Readings, errors: Array, remedy_for_periods: str
) -> list[str]:
    """Test whether a covariate with error is less reliable within the groups that share an effect than overall.

    The model takes the true values to be independent, with the reliability λ = 1 − C / Var(X). But a group's effect
    leaves the slope to the differences within groups, whose reliability is λ_w = 1 − C / Var(X | group). The slope
    then tends to λ_w / λ of the true one. ``errors`` are the variances C of the standardised readings.
    """
    groupings = [("an area's periods", layout.area, remedy_for_periods)]
    groupings += [("a parent's areas", effect.codes, _NO_PARENT) for effect in effects if isinstance(effect, Parent)]
    found = []
    for name, values, seen, variances in zip(readings.names, readings.values, readings.seen, errors, strict=True):
        for members, groups, remedy in groupings:
            if _less_reliable_within(values[seen], float(variances[seen].mean()), groups[seen]):
                found.append(
                    f"The readings of {name!r} are much alike among {members}, but the model takes each one's true "
                    "value and error to be independent. So its slope is too flat, and the intervals are too narrow. "
                    + remedy
                )
                break
    return found


def _less_reliable_within(values: Array, error_variance: float, groups: Array) -> bool:
    """``values`` are standardised readings. A one-way analysis of variance must also show that the groups differ."""
    _, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    between_df, within_df = len(counts) - 1, len(values) - len(counts)
    if between_df == 0 or within_df == 0 or error_variance == 0:
        return False
    means = np.bincount(groups, values) / counts
    within = np.sum((values - means[groups]) ** 2) / within_df
    between = counts @ means**2 / between_df
    if within > 0 and special.fdtrc(between_df, within_df, between / within) > special.ndtr(-_CLEAR_Z):
        return False
    if within <= error_variance:
        return True
    return bool(1 - error_variance / within < _LEAST_RELIABILITY_RATIO * (1 - error_variance))
