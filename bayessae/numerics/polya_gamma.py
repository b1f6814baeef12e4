"""Pólya-Gamma weights, given which a logistic likelihood is a normal one (Polson, Scott and Windle, 2013)."""

import numpy as np

from bayessae.numerics.arrays import Array

_TERMS = 2  # drawn one by one. With the tail matched, the third cumulant is within 1% up to a tilt of 5.
_LEAST_TILT = 1e-2  # Below it, the variance's formula loses its digits, and the distribution hardly changes.
_MOST_TILT = 200  # a logit beyond any that matters


def polya_gamma(shape: Array, tilt: Array, rng: np.random.Generator) -> Array:
    """Draw PG(b, c) = Σ_k g_k / (2π² (k − ½)² + c² / 2), where each g_k is Gamma(b, 1).

    The ``shape`` b need not be whole, as under survey weights, and may be zero. The tail of the series is one gamma
    variable, which gives the sum its exact mean b tanh(c/2) / 2c and variance b (sinh c − c) / (4c³ cosh²(c/2)).
    The result is shaped as the ``tilt`` c, to which b must broadcast.
    """
    tilt = np.clip(np.abs(tilt), _LEAST_TILT, _MOST_TILT)
    tanh = np.tanh(tilt / 2)
    # These start as the moments of PG(1, c), and lose those of each term that is drawn.
    tail_mean = tanh / (2 * tilt)
    tail_variance = (2 * tanh - tilt * (1 - tanh**2)) / (4 * tilt**3)
    total = np.zeros(tilt.shape)
    for k in range(1, _TERMS + 1):
        weight = 1 / (2 * np.pi**2 * (k - 0.5) ** 2 + tilt**2 / 2)
        total += weight * rng.standard_gamma(shape, tilt.shape)
        tail_mean = tail_mean - weight
        tail_variance = tail_variance - weight**2
    tail_scale = tail_variance / tail_mean
    return total + tail_scale * rng.standard_gamma(shape * tail_mean / tail_scale)
