"""Sampling distributions of a rate y = k / size, whose count k has the mean μ = θ × size.

The arguments broadcast against each other. The probabilities are those of the count.
"""

from typing import Any

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import Operations
from bayessae.observations.counted import CountLikelihood
from bayessae.observations.families import LARGEST_POISSON_MEAN

# These keep the negative binomial's shape, 1 / dispersion, finite. Judgements.
_DENSITY_DISPERSION_OFFSET = 1e-12
_LEAST_DISPERSION = 1e-6
_STIRLING_SHAPE = 1000  # From here on, the series' first omitted term, 1 / (360 s³), is below 3e-12.


def _poisson_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    """Return k log μ − μ − log k!. The count need not be whole."""
    count = y * size
    mean = theta * size
    return count * ops.log(mean) - mean - ops.gammaln(count + 1)


def _poisson_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    """Return P(K < k) = Q(k, μ) and P(K ≤ k) = Q(k + 1, μ), with Q the regularised upper incomplete gamma function."""
    count = np.round(y * size)
    mean = theta * size
    return special.gammaincc(count, mean), special.gammaincc(count + 1, mean)


def _poisson_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(np.minimum(theta * size, LARGEST_POISSON_MEAN)) / size


def _negative_binomial_density(y: Any, theta: Any, size: Any, dispersion: Any, ops: Operations) -> Any:
    """Return log[Γ(k + s) / (Γ(s) s^k)] − log k! + k log μ − (k + s) log(1 + μ / s), with s = 1 / ``dispersion``.

    Near the Poisson limit the first term is a difference of huge numbers, and Stirling's series replaces it.
    """
    count = y * size
    mean = theta * size
    shape = 1 / (dispersion + _DENSITY_DISPERSION_OFFSET)
    exact = ops.gammaln(count + shape) - ops.gammaln(shape) - count * ops.log(shape)
    series = (count + shape - 0.5) * ops.log1p(count / shape) - count - count / (12 * shape * (count + shape))
    log_coefficient = ops.where(shape < _STIRLING_SHAPE, exact, series) - ops.gammaln(count + 1)
    return log_coefficient + count * ops.log(mean) - (count + shape) * ops.log1p(mean / shape)


def _negative_binomial_below(y: Array, theta: Array, size: Array, dispersion: Array) -> tuple[Array, Array]:
    """Return P(K < k) and P(K ≤ k). The latter is the incomplete beta function I_p(s, k + 1), at p = s / (s + μ)."""
    count = np.round(y * size)
    shape = 1 / np.maximum(dispersion, _LEAST_DISPERSION)
    chance = shape / (shape + theta * size)
    below = special.betainc(shape, np.maximum(count, 1), chance) * (count > 0)
    at_most = special.betainc(shape, count + 1, chance)
    return below, at_most


def _negative_binomial_draw(theta: Array, size: Array, dispersion: Array, rng: np.random.Generator) -> Array:
    """Draw from the Poisson, at a rate that is gamma with the mean θ and the shape 1 / ``dispersion``."""
    shape = 1 / np.maximum(dispersion, _LEAST_DISPERSION)
    return _poisson_draw(rng.gamma(shape, theta / shape), size, rng)


POISSON = CountLikelihood(
    log_density=_poisson_density, distribution_function=_poisson_below, simulate=_poisson_draw, cumulant=np.exp
)
NEGATIVE_BINOMIAL = CountLikelihood(
    log_density=_negative_binomial_density,
    distribution_function=_negative_binomial_below,
    simulate=_negative_binomial_draw,
)
