"""Estimated variances, moved towards a common function as far as their degrees of freedom call for."""

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array


def moderated(raw: Array, df: Array, function: Array) -> Array:
    """Return the best linear estimate of each true variance. ``df`` is zero where the ``raw`` one says nothing.

    The raw ones are the true ones times χ²(df) / df. How far the true ones scatter round the function is estimated from
    the logarithms, by moments, and lowered by two standard errors: with few degrees of freedom, wrongly trusting a raw
    variance costs more than wrongly ignoring it.
    """
    known, half = df > 0, df[df > 0] / 2
    logs = np.log(raw[known] / function[known]) - special.digamma(half) + np.log(half)
    noise, scatter = special.polygamma(1, half), 0.0
    for _ in range(20):
        precision = 1 / (noise + scatter)
        squares = (logs - np.average(logs, weights=precision)) ** 2 * len(logs) / max(len(logs) - 1, 1)
        scatter = max(float(np.average(squares - noise, weights=precision**2)), 0)
    error = np.sqrt(precision**4 @ (2 * noise**2 + special.polygamma(3, half) + 4 * noise * scatter)) / (
        precision @ precision
    )
    spread = np.expm1(np.clip(scatter - 2 * error, 0, 10))
    weight = spread * df / (spread * df + 2 * (1 + spread))
    return function + weight * np.where(known, raw - function, 0)
