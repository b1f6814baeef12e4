"""From each fit's estimated squared errors by area to its root MSE, its coverage and its gap from the best."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array

Z_95 = 1.96  # the half-width of a 95% interval, in standard errors
_MOST_Z = 25  # Past it the correction for truncation is nil, and erfcx would overflow.
_MSE_RATIOS = np.exp(np.linspace(-4, 6, 2001))[:, None]  # a grid for the real MSE over the claimed one
_LEAST_RELATIVE_SE = 0.01  # of an estimated MSE, so that its likelihood spans several points of that grid


class _Mean(NamedTuple):
    """Each fit's mean over the rows, with its standard error."""

    value: Array
    se: Array


def scores(squared_errors: Array, claimed: Array, area: Array) -> dict[str, Array]:
    """Return the columns of `validate`'s table, each with a value for every fit.

    ``squared_errors`` are unbiased estimates, which may be negative, and ``claimed`` are the fits' own MSEs. Both are
    shaped (fits, rows), and the rows lie in the areas ``area``.
    """
    mse = _mean(squared_errors, area)
    best = int(np.argmin(mse.value))
    difference = _mean(squared_errors - squared_errors[best], area)
    return {
        "rmse": np.sqrt(_mean_above_zero(mse.value[best], mse.se[best]) + difference.value),
        "coverage": _coverage(mse, claimed.mean(axis=1)),
        "difference": difference.value,
        "difference_se": difference.se,
    }


def _mean(values: Array, area: Array) -> _Mean:
    """An area's rows may be correlated. So se² = m / (m − 1) Σ S_i² / n², for the m areas' sums S of n deviations."""
    mean = values.mean(axis=1)
    areas = area.max() + 1
    sums = np.array([np.bincount(area, deviations) for deviations in values - mean[:, None]])
    return _Mean(value=mean, se=np.sqrt((sums**2).sum(axis=1) * areas / max(areas - 1, 1)) / len(area))


def _mean_above_zero(estimate: float, se: float) -> float:
    """Return the mean of N(estimate, se²) truncated at zero, where no MSE lies: estimate + se φ(z) / Φ(z).

    Here z = estimate / se, and φ(z) / Φ(z) = √(2 / π) / erfcx(−z / √2).
    """
    z = min(estimate / max(se, TINY), _MOST_Z)
    return estimate + se * np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))


def _coverage(mse: _Mean, claimed: Array) -> Array:
    """Return the posterior mean of 2 Φ(1.96 / √r) − 1, for the ratio r of a fit's real MSE to its ``claimed`` one.

    The prior is log r ~ N(0, 1), and the estimated MSE is N(r × claimed, se²).
    """
    se = np.maximum(mse.se, _LEAST_RELATIVE_SE * claimed)
    log_posterior = -(((_MSE_RATIOS * claimed - mse.value) / se) ** 2 + np.log(_MSE_RATIOS) ** 2) / 2
    weights = special.softmax(log_posterior, axis=0)
    return (weights * special.erf(Z_95 / np.sqrt(2 * _MSE_RATIOS))).sum(axis=0)
