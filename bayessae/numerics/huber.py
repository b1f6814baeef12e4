"""Huber's influence function, and the scales that go with it."""

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array

HUBER = 1.345  # 95% efficient for normal errors
NORMAL_MEDIAN = 0.6745  # of an absolute value


def weight(z: Array, constant: float) -> Array:
    """Return ψ(z) / z."""
    return np.ones_like(z) if constant == np.inf else constant / np.maximum(np.abs(z), constant)


def consistency(constant: float) -> float:
    """Return the mean of ψ² for a standard normal."""
    if constant == np.inf:
        return 1.0
    tail = special.ndtr(-constant)
    return float(1 - 2 * tail - constant * np.sqrt(2 / np.pi) * np.exp(-(constant**2) / 2) + 2 * constant**2 * tail)


def median_deviation(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / NORMAL_MEDIAN
