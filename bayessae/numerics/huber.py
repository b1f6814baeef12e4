"""Huber's influence function ψ(z) = clip(z, −c, c), and the scales that go with it."""

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array

HUBER = 1.345  # the constant c at which a location estimate is 95% efficient for normal errors
NORMAL_MEDIAN = 0.6745  # Φ⁻¹(3/4), the median of |Z| for a standard normal Z


def weight(z: Array, constant: float) -> Array:
    """Return ψ(z) / z = min(1, c / |z|), in the shape of ``z``."""
    return np.ones_like(z) if constant == np.inf else constant / np.maximum(np.abs(z), constant)


def consistency(constant: float) -> float:
    """Return E ψ(Z)² = 1 − 2 Φ(−c) − 2c φ(c) + 2c² Φ(−c), for a standard normal Z."""
    if constant == np.inf:
        return 1.0
    tail = special.ndtr(-constant)
    unclipped = 1 - 2 * tail - constant * np.sqrt(2 / np.pi) * np.exp(-(constant**2) / 2)
    clipped = 2 * constant**2 * tail
    return float(unclipped + clipped)


def median_deviation(values: Array) -> float:
    """Return the median absolute deviation from the median, scaled to estimate the SD of a normal sample."""
    return float(np.median(np.abs(values - np.median(values)))) / NORMAL_MEDIAN
