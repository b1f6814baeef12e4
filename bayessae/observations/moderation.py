"""Estimated variances, moved towards a common function as far as their degrees of freedom call for.

A raw variance is d = D χ²(df) / df. The true ones are D = f T, for a function f and lognormal factors T of mean 1.
"""

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array

# These are judgements.
_ITERATIONS = 20
_CAUTION = 2  # standard errors, by which var(log T) is lowered
_MOST_LOG_VARIANCE = 10  # The weights of the raw variances hardly change beyond it.


def unbiased_logs(raw: Array, df: Array) -> Array:
    """Return log d − ψ(df / 2) + log(df / 2), which has the mean log D and the variance ψ'(df / 2)."""
    half_df = df / 2
    return np.log(raw) - special.digamma(half_df) + np.log(half_df)


def moderated(raw: Array, df: Array, function: Array) -> Array:
    """Return the best linear estimate of each true variance, f + w (d − f). All the arrays are shaped (areas,).

    With s = var(T), d / f scatters around T with the variance 2 (1 + s) / df. So w = s df / (s df + 2 (1 + s)).
    ``df`` is zero where the ``raw`` variance says nothing.

    s is exp(var(log T)) − 1, with var(log T) lowered by two standard errors: with few degrees of freedom, wrongly
    trusting a raw variance costs more than wrongly ignoring it.
    """
    known = df > 0
    log_variance, se = _variance_of_true_logs(raw[known] / function[known], df[known])
    variance = np.expm1(np.clip(log_variance - _CAUTION * se, 0, _MOST_LOG_VARIANCE))
    weight = variance * df / (variance * df + 2 * (1 + variance))
    return function + weight * np.where(known, raw - function, 0)


def _variance_of_true_logs(ratios: Array, df: Array) -> tuple[float, float]:
    """Estimate τ² = var(log T) by moments, from the ``ratios`` d / f. Also return its standard error.

    The `unbiased_logs` have the variances τ² + v, with v = ψ'(df / 2). So τ² is the mean of their squared deviations
    less v, under the weights 1 / (τ² + v)². Given the T, such a square has about the variance
    2 v² + ψ'''(df / 2) + 4 v τ², whose middle term is the fourth cumulant of log χ².
    """
    logs = unbiased_logs(ratios, df)
    count = len(logs)
    noise = special.polygamma(1, df / 2)
    estimate = 0.0
    for _ in range(_ITERATIONS):
        precision = 1 / (noise + estimate)
        squares = (logs - np.average(logs, weights=precision)) ** 2 * count / max(count - 1, 1)
        estimate = max(float(np.average(squares - noise, weights=precision**2)), 0)
    variance_of_squares = 2 * noise**2 + special.polygamma(3, df / 2) + 4 * noise * estimate
    se = np.sqrt(precision**4 @ variance_of_squares) / (precision @ precision)
    return estimate, se
