"""The population share of a binary covariate that only the sample has, by a beta-binomial model."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Share:
    name: str
    mean: Array
    variance: Array


def estimate_share(name: str, ones: Array, n: Array, size: Array) -> Share:
    """Shrink each area's sample share to the overall one, by the moment estimates of Datta, Torabi, Rao and Liu."""
    overall, pairs = ones.sum() / n.sum(), n @ (n - 1)
    spread = overall * (1 - overall)
    correlation = np.clip((ones @ (ones - 1) - pairs * overall**2) / max(pairs * spread, 1e-300), 1e-12, 1 - 1e-12)
    strength = 1 / correlation - 1
    chance, rest = (ones + strength * overall) / (n + strength), 1 - n / size
    variance = chance * (1 - chance) * rest * (rest + (n + strength) / size) / (n + strength + 1)
    variance += (rest * strength / (n + strength)) ** 2 * spread * (n.sum() + correlation * pairs) / n.sum() ** 2
    return Share(name, ones / size + rest * chance, variance)
