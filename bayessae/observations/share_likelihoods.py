"""Sampling distributions of an estimated proportion y, with mean θ and variance about θ (1 − θ) / n.

Here n is the effective ``size``, which need not be whole. Each gives an estimate of exactly 0 or 1 a probability, where
a density would be zero or unbounded. The arguments broadcast against each other.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.backends import ARRAYS, Operations
from bayessae.observations.counted import CountLikelihood

_LEAST_EXTRA_TRIALS = 1e-3  # of n − 1, which leaves a sample of one record some chance of a y inside (0, 1)


def _piecewise(y: Any, at_zero: Any, between: Any, at_one: Any, ops: Operations) -> Any:
    return ops.where(y <= 0, at_zero, ops.where(y >= 1, at_one, between))


def _binomial_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    """Return log C(n, n y) + n y log θ + n (1 − y) log(1 − θ).

    Between the ends, each count's probability is spread over its step of 1 / n to give a density, which adds log n.
    """
    hits = size * y
    misses = size * (1 - y)
    log_coefficient = ops.gammaln(size + 1) - ops.gammaln(hits + 1) - ops.gammaln(misses + 1)
    log_probability = log_coefficient + hits * ops.log(theta) + misses * ops.log1p(-theta)
    return log_probability + _piecewise(y, 0, ops.log(size), 0, ops)


def _binomial_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    """Return P(Y < y) and P(Y ≤ y). For k = n y, the latter is the incomplete beta function I_1−θ(n − k, k + 1)."""
    hits = np.maximum(size * y, TINY)
    misses = np.maximum(size * (1 - y), TINY)
    return special.betainc(misses + 1, hits, 1 - theta), special.betainc(misses, hits + 1, 1 - theta)


def _binomial_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    """The number of trials is n rounded at random, so that its mean is n."""
    trials = np.floor(size + rng.random(np.shape(theta))).astype(int)
    return rng.binomial(trials, theta) / trials


def _binomial_cumulant(linear: Array) -> Array:
    return np.log1p(np.exp(linear))


def _normal_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    """Return the log density of N(θ, θ (1 − θ) / n), censored: each end has the probability of the tail beyond it."""
    sd = ops.sqrt(theta * (1 - theta) / size)
    z = (y - theta) / sd
    log_tail = ops.log_ndtr(ops.where(y >= 1, -z, z))
    log_density = -0.5 * z**2 - ops.log(np.sqrt(2 * np.pi) * sd)
    return _piecewise(y, log_tail, log_density, log_tail, ops)


def _with_masses_at_ends(y: Array, distribution: Array) -> tuple[Array, Array]:
    """Return P(Y < y) and P(Y ≤ y), from a ``distribution`` function that is right between 0 and 1."""
    return np.where(y <= 0, 0, distribution), np.where(y >= 1, 1, distribution)


def _normal_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    z = (y - theta) / np.sqrt(theta * (1 - theta) / size)
    return _with_masses_at_ends(y, special.ndtr(z))


def _normal_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    return np.clip(rng.normal(theta, np.sqrt(theta * (1 - theta) / size)), 0, 1)


class _InflatedBeta(NamedTuple):
    """A distribution with masses at 0 and 1, and Beta(a, b) between them."""

    log_zero: Any  # log P(y = 0)
    log_one: Any  # log P(y = 1)
    between: Any  # P(0 < y < 1)
    a: Any
    b: Any
    concentration: Any  # a + b


def _inflated_beta(theta: Any, size: Any, ops: Operations) -> _InflatedBeta:
    """Give the ends their binomial probabilities, (1 − θ)ⁿ and θⁿ, and the beta the mean that keeps E y = θ.

    Over the values between the ends, y must then add θ − θⁿ to its mean, and 1 − y must add (1 − θ) − (1 − θ)ⁿ. The
    concentration is n − 1, at which a plain beta has the variance θ (1 − θ) / n, but at least 1.
    """
    extra_trials = ops.maximum(size - 1, _LEAST_EXTRA_TRIALS)
    log_hit = ops.log(theta)
    log_miss = ops.log1p(-theta)
    hits = -theta * ops.expm1(extra_trials * log_hit)
    misses = -(1 - theta) * ops.expm1(extra_trials * log_miss)
    between = hits + misses
    concentration = ops.maximum(size - 1, 1)
    return _InflatedBeta(
        log_zero=(extra_trials + 1) * log_miss,
        log_one=(extra_trials + 1) * log_hit,
        between=between,
        a=concentration * hits / between,
        b=concentration * misses / between,
        concentration=concentration,
    )


def _beta_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    """Return the log probability of an end, or else log P(0 < y < 1) plus the beta's log density."""
    beta = _inflated_beta(theta, size, ops)
    safe_y = _piecewise(y, 0.5, y, 0.5, ops)  # keeps the branch that is not used, and its gradient, finite
    constant = ops.gammaln(beta.concentration) - ops.gammaln(beta.a) - ops.gammaln(beta.b)
    log_density = ops.log(beta.between) + constant + (beta.a - 1) * ops.log(safe_y) + (beta.b - 1) * ops.log1p(-safe_y)
    return _piecewise(y, beta.log_zero, log_density, beta.log_one, ops)


def _beta_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    beta = _inflated_beta(theta, size, ARRAYS)
    return _with_masses_at_ends(y, np.exp(beta.log_zero) + beta.between * special.betainc(beta.a, beta.b, y))


def _beta_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    """One uniform number chooses between 0, 1 and a draw from the beta."""
    beta = _inflated_beta(theta, size, ARRAYS)
    uniform = rng.random(np.shape(beta.a))
    is_zero = uniform < np.exp(beta.log_zero)
    is_one = uniform > -np.expm1(beta.log_one)
    return np.where(is_zero, 0, np.where(is_one, 1, rng.beta(beta.a, beta.b)))


LIKELIHOODS = {
    "binomial": CountLikelihood(
        log_density=_binomial_density,
        distribution_function=_binomial_below,
        simulate=_binomial_draw,
        cumulant=_binomial_cumulant,
    ),
    "normal": CountLikelihood(log_density=_normal_density, distribution_function=_normal_below, simulate=_normal_draw),
    "beta": CountLikelihood(log_density=_beta_density, distribution_function=_beta_below, simulate=_beta_draw),
}
