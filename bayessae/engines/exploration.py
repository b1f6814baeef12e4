"""Importance sampling of a model's parameters, for the area and the unit engines alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayessae.bayes.parameters import Parameter
from bayessae.numerics.arrays import Array
from bayessae.numerics.importance_sampling import RootTransform, Shortfall, WeightedSample, importance_sample

_MOST_DIMENSIONS = 30  # A judgement: importance weights grow more uneven with every dimension.


@dataclass(frozen=True)
class EngineFailure:
    """Why an engine gave up. The ``reason`` is a clause for the summary, which names the test and its limit."""

    reason: str


def warp_of(parameters: Sequence[Parameter], dimensions: int) -> RootTransform:
    """Mark the logs and the logits in points whose first coordinates are the ``parameters``."""
    is_variance = np.array([parameter.kind == "variance" for parameter in parameters])
    padding = (0, dimensions - len(parameters))
    return RootTransform(logs=np.pad(is_variance, padding), logits=np.pad(~is_variance, padding))


def sample_parameters(
    log_density: Callable[[Array], Array],
    start: Array,
    parameters: Sequence[Parameter],
    wanted: float,
    rng: np.random.Generator,
) -> WeightedSample | EngineFailure:
    """Sample unbounded points until ``wanted`` are effective. Their first coordinates are the ``parameters``.

    ``log_density`` takes points shaped (count, dimensions), and the search for its modes begins at ``start``.
    """
    if len(start) > _MOST_DIMENSIONS:
        return EngineFailure(f"there are {len(start)} parameters to sample, and the limit is {_MOST_DIMENSIONS}")
    with np.errstate(all="ignore"):
        try:
            weighted = importance_sample(log_density, start, warp_of(parameters, len(start)), wanted, rng)
        except np.linalg.LinAlgError:
            return EngineFailure("a covariance matrix was not positive definite during importance sampling")
    if isinstance(weighted, Shortfall):
        return EngineFailure(
            f"importance sampling reached {weighted.effective:,.0f} effective points and a Hill tail index of "
            f"{weighted.tail_index:.2f}, where it needs {wanted:,.0f} and an index under {weighted.most_tail_index}"
        )
    return weighted
