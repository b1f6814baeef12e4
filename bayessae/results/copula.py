"""Skewed intervals for sums of a frequentist fit's estimates, from the areas' own intervals and correlations."""

import numpy as np
from scipy import sparse, special

from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Marginals

_DRAWS = 2000  # in antithetic pairs; a judgement
_COPULA_STREAM = 0
_LEVELS = np.array([0.01, 0.4, 0.68, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999])  # A saved fit has these exactly.


def copula_deviations(theta: Marginals, error_root: Array, sums: sparse.csr_array) -> Array:
    """Draw the sums Aθ of the true values, less their means, by a Gaussian copula. The result is (draws, sums).

    ``sums`` is A, (sums, estimates), and ``error_root`` is E of `Adjusting.error_root`. For independent standard normal
    u and v, the scores z = E'u + √(1 − diag E'E) v are standard normal, with the errors' correlations. A draw is θ_i =
    F_i⁻¹(Φ(z_i)). Area i's quantile function F_i⁻¹ is known at the ends of its intervals. It is taken as linear in z
    between those, and as constant beyond them.
    """
    knots, quantiles = _quantile_functions(theta)
    independent_sd = np.sqrt(np.maximum(1 - (error_root**2).sum(axis=0), 0))
    rng = np.random.default_rng(_COPULA_STREAM)
    areas = np.arange(error_root.shape[1])
    drawn_sums = []
    for rows in blocks(_DRAWS // 2, len(areas)):
        count = rows.stop - rows.start
        scores = rng.standard_normal((count, len(error_root))) @ error_root
        scores += independent_sd * rng.standard_normal(scores.shape)
        place = np.interp(np.vstack([scores, -scores]), knots, np.arange(len(knots)))
        knot_below = np.minimum(place.astype(int), len(knots) - 2)
        below = quantiles[knot_below, areas]
        above = quantiles[knot_below + 1, areas]
        truths = below + (place - knot_below) * (above - below)
        drawn_sums.append(truths @ sums.T)
    draws = np.concatenate(drawn_sums)
    return draws - draws.mean(axis=0)


def _quantile_functions(theta: Marginals) -> tuple[Array, Array]:
    """Return increasing normal scores z, (knots,), and each estimate's quantiles at Φ(z), (knots, estimates)."""
    intervals = [theta.interval(level) for level in _LEVELS]
    lower_ends = [lower for lower, _ in intervals]
    upper_ends = [upper for _, upper in intervals]
    upper_scores = special.ndtri(0.5 + _LEVELS / 2)
    knots = np.concatenate([-upper_scores[::-1], upper_scores])
    return knots, np.array([*lower_ends[::-1], *upper_ends])
