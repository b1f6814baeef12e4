"""Skewed intervals for sums of a frequentist fit's estimates, from the areas' own intervals and correlations."""

import numpy as np
from scipy import sparse, special

from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Marginals

_DRAWS = 2000  # in antithetic pairs
_LEVELS = np.array([0.01, 0.4, 0.68, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999])  # A saved fit has these exactly.


def deviations(theta: Marginals, errors: Array, sums: sparse.csr_array) -> Array:
    """Draw the ``sums`` of the true values, less their means, by a Gaussian copula.

    Normal scores with the correlations E'E of the ``errors`` pass through each area's quantile function, which is
    interpolated between the ends of its intervals.
    """
    lower, upper = zip(*map(theta.interval, _LEVELS), strict=True)
    quantiles = np.array([*lower[::-1], *upper])
    positive = special.ndtri(0.5 + _LEVELS / 2)
    knots = np.concatenate([-positive[::-1], positive])
    independent_sd = np.sqrt(np.maximum(1 - (errors**2).sum(axis=0), 0))
    rng, areas = np.random.default_rng(0), np.arange(errors.shape[1])
    parts = []
    for rows in blocks(_DRAWS // 2, len(areas)):
        count = rows.stop - rows.start
        scores = rng.standard_normal((count, len(errors))) @ errors
        scores += independent_sd * rng.standard_normal(scores.shape)
        place = np.interp(np.vstack([scores, -scores]), knots, np.arange(len(knots)))
        below = np.minimum(place.astype(int), len(knots) - 2)
        start, end = quantiles[below, areas], quantiles[below + 1, areas]
        parts.append((start + (place - below) * (end - start)) @ sums.T)
    draws = np.concatenate(parts)
    return draws - draws.mean(axis=0)
