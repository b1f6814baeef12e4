"""Sampling distributions of an estimated proportion y, with mean θ and variance about θ (1 − θ) / size.

Each gives an estimate of exactly 0 or 1 a probability, where a density would be zero or unbounded.
"""

from typing import Any

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS, Operations
from bayessae.observations.counted import CountLikelihood


def _by_place(y: Any, zero: Any, inside: Any, one: Any, ops: Operations) -> Any:
    return ops.where(y <= 0, zero, ops.where(y >= 1, one, inside))


def _binomial_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    """Between the ends, each count's probability is spread over its step of 1 / size, to give a density."""
    hits, misses = size * y, size * (1 - y)
    ways = ops.gammaln(size + 1) - ops.gammaln(hits + 1) - ops.gammaln(misses + 1)
    return ways + hits * ops.log(theta) + misses * ops.log1p(-theta) + _by_place(y, 0, ops.log(size), 0, ops)


def _binomial_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    hits, misses = np.maximum(size * y, 1e-300), np.maximum(size * (1 - y), 1e-300)
    return special.betainc(misses + 1, hits, 1 - theta), special.betainc(misses, hits + 1, 1 - theta)


def _binomial_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    trials = np.floor(size + rng.random(np.shape(theta))).astype(int)  # rounded at random
    return rng.binomial(trials, theta) / trials


def _softplus(linear: Array) -> Array:
    return np.log1p(np.exp(linear))


def _normal_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    """The normal, censored at 0 and 1."""
    sd = ops.sqrt(theta * (1 - theta) / size)
    z = (y - theta) / sd
    edge = ops.log_ndtr(ops.where(y >= 1, -z, z))
    return _by_place(y, edge, -0.5 * z**2 - ops.log(np.sqrt(2 * np.pi) * sd), edge, ops)


def _normal_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    below = special.ndtr((y - theta) / np.sqrt(theta * (1 - theta) / size))
    return np.where(y <= 0, 0, below), np.where(y >= 1, 1, below)


def _normal_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    return np.clip(rng.normal(theta, np.sqrt(theta * (1 - theta) / size)), 0, 1)


def _beta_parts(theta: Any, size: Any, ops: Operations) -> tuple[Any, Any, Any, Any, Any]:
    """Return log P(0) and log P(1), as under the binomial; P(inside); and the beta there that keeps the mean at θ."""
    extra, log_hit, log_miss = ops.maximum(size - 1, 1e-3), ops.log(theta), ops.log1p(-theta)
    hits, misses = -theta * ops.expm1(extra * log_hit), -(1 - theta) * ops.expm1(extra * log_miss)
    inside, precision = hits + misses, ops.maximum(size - 1, 1)
    return (extra + 1) * log_miss, (extra + 1) * log_hit, inside, precision * hits / inside, precision * misses / inside


def _beta_density(y: Any, theta: Any, size: Any, ops: Operations) -> Any:
    zero, one, inside, a, b = _beta_parts(theta, size, ops)
    safe = _by_place(y, 0.5, y, 0.5, ops)
    constant = ops.gammaln(ops.maximum(size - 1, 1)) - ops.gammaln(a) - ops.gammaln(b)
    density = ops.log(inside) + constant + (a - 1) * ops.log(safe) + (b - 1) * ops.log1p(-safe)
    return _by_place(y, zero, density, one, ops)


def _beta_below(y: Array, theta: Array, size: Array) -> tuple[Array, Array]:
    zero, _, inside, a, b = _beta_parts(theta, size, ARRAYS)
    below = np.exp(zero) + inside * special.betainc(a, b, y)
    return np.where(y <= 0, 0, below), np.where(y >= 1, 1, below)


def _beta_draw(theta: Array, size: Array, rng: np.random.Generator) -> Array:
    zero, one, _, a, b = _beta_parts(theta, size, ARRAYS)
    chance = rng.random(np.shape(a))
    return np.where(chance < np.exp(zero), 0, np.where(chance > -np.expm1(one), 1, rng.beta(a, b)))


LIKELIHOODS = {
    "binomial": CountLikelihood(_binomial_density, _binomial_below, _binomial_draw, _softplus),
    "normal": CountLikelihood(_normal_density, _normal_below, _normal_draw),
    "beta": CountLikelihood(_beta_density, _beta_below, _beta_draw),
}
