"""A record's outcome as a mixture of normals, over who owns it and over whether it is an outlier."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Owners:
    """The units whose outcome a linked record may carry, in groups. Group 0 is the record's own unit.

    Arrays are shaped (groups, records). Within a group, x has the mean ``x`` and the covariance ``spread`` times
    ``covariance``. A false link falls in each group with the probability ``share``.
    """

    x: Array  # with a last axis over the terms
    share: Array
    spread: Array
    covariance: Array
    block: Array  # of each record
    outside: Array  # the unsampled share of each record's cell
    blocks: list[str]
    probability: Array  # of a correct link, by block
    audit: Array | None  # the links checked and the links correct, (2, blocks)


def owner_weights(share: Any, correct: Any, own: Any) -> Any:
    """Return each group's probability. ``own`` is 1 for group 0, and 0 for the others."""
    return correct * own + (1 - correct) * share


class Components(NamedTuple):
    """The last axes are (kinds of error) for the first three, (groups, records) for the next three, then (records).

    Any leading axes run over draws. Only arithmetic is used, so NumPy and PyTensor share this.
    """

    kind_weight: Any
    shift: Any
    ratio: Any
    owner_weight: Any
    owner_mean: Any
    owner_variance: Any
    variance: Any

    def parts(self) -> tuple[Any, Any, Any]:
        """Return weights, means and variances that broadcast to (..., kinds, groups, records)."""
        kind, owner = (..., slice(None), None, None), (..., None, slice(None), slice(None))
        variance = self.ratio[kind] * self.variance[..., None, None, :] + self.owner_variance[owner]
        return self.kind_weight[kind] * self.owner_weight[owner], self.shift[kind] + self.owner_mean[owner], variance

    def flat(self) -> tuple[Array, Array, Array]:
        """Return the parts as arrays shaped (..., components, records)."""
        weight, mean, variance = np.broadcast_arrays(*self.parts())
        shape = (*mean.shape[:-3], -1, mean.shape[-1])
        return weight.reshape(shape), mean.reshape(shape), variance.reshape(shape)


def densities(y: Array, weight: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return each component's probability given ``y``, and the log density of y. Components run along axis −2."""
    exponent = (y - mean) ** 2 / (2 * variance)
    least = exponent.min(axis=-2, keepdims=True)
    terms = weight * np.exp(least - exponent) / np.sqrt(variance)
    total = terms.sum(axis=-2, keepdims=True) + 1e-300
    return terms / total, (np.log(total) - least - np.log(2 * np.pi) / 2)[..., 0, :]


def pick(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw a component for each record, as positions for ``take_along_axis``."""
    cumulative = probabilities.cumsum(axis=-2)
    return (cumulative[..., :-1, :] < rng.random(cumulative[..., -1:, :].shape)).sum(axis=-2, keepdims=True)


def chosen(values: Array, positions: Array) -> Array:
    return np.take_along_axis(values, positions, axis=-2)[..., 0, :]
