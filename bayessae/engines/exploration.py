"""Importance sampling of a model's parameters, for the area and the unit engines alike."""

from collections.abc import Callable, Sequence

import numpy as np

from bayessae.bayes.parameters import Parameter
from bayessae.numerics.arrays import Array
from bayessae.numerics.importance_sampling import Warp, Weighted, importance_sample

_MOST_DIMENSIONS = 30


def warp_of(parameters: Sequence[Parameter], dimensions: int) -> Warp:
    """Mark the logs and the logits in points whose first coordinates are the ``parameters``."""
    is_variance = np.array([parameter.kind == "variance" for parameter in parameters])
    rest = (0, dimensions - len(parameters))
    return Warp(logs=np.pad(is_variance, rest), logits=np.pad(~is_variance, rest))


def explored(
    log_density: Callable[[Array], Array],
    start: Array,
    parameters: Sequence[Parameter],
    wanted: float,
    rng: np.random.Generator,
) -> Weighted | None:
    """Sample points whose first coordinates are the ``parameters``. Return None if that goes badly."""
    if len(start) > _MOST_DIMENSIONS:
        return None
    with np.errstate(all="ignore"):
        try:
            return importance_sample(log_density, start, warp_of(parameters, len(start)), wanted, rng)
        except np.linalg.LinAlgError:
            return None
