"""The array type, grouping, and slicing that keeps temporary arrays small."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

TINY = 1e-300  # keeps a divisor, or the argument of a logarithm, above zero

_BLOCK_CELLS = 500_000
_ORDER_FREE_BITS = 30  # of a mean, beside its SD. Its rounding error is in about the 50th.


def blocks(length: int, width: int) -> Iterator[slice]:
    """Split ``range(length)`` so that a block of rows, each of ``width`` numbers, takes a few megabytes."""
    step = max(1, _BLOCK_CELLS // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def repeats(codes: Array, each: int, per_repeat: int) -> list[Array]:
    """Return the positions of equal ``codes`` in blocks shaped (codes, repeats), given the numbers that each needs."""
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)[np.sort(codes)]
    groups = [order[counts == count].reshape(-1, count) for count in np.unique(counts)]
    return [group[k] for group in groups for k in blocks(len(group), (each + group.shape[1] * per_repeat) // 2)]


def group_codes(outer: Array, inner: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of two arrays of codes, in sorted order. Also return each pair's first position."""
    _, first, codes = np.unique(outer * (np.int64(inner.max()) + 1) + inner, return_index=True, return_inverse=True)
    return codes, first


def group_sums(codes: Array, values: Array, groups: int) -> Array:
    """Add up the rows of ``values`` that share a code."""
    if values.ndim == 1:
        return np.bincount(codes, values, groups)
    return np.array([np.bincount(codes, column, groups) for column in values.T]).reshape(-1, groups).T


def interpolate(knots: Array, values: Array, points: Array) -> Array:
    """Interpolate linearly along the first axis of ``values``."""
    place = np.interp(points, knots, np.arange(len(knots)))
    below = place.astype(int)
    share = (place - below).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[below] + share * values[np.minimum(below + 1, len(knots) - 1)]


def distinct_rows(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of some columns of numbers, by a 64-bit hash. Also return a position of each."""
    key: Any = np.uint64(0)
    for column in columns:
        key = (key ^ (np.asarray(column, dtype=float) + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ (key >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        key ^= key >> np.uint64(29)
    _, first, codes = np.unique(key, return_index=True, return_inverse=True)
    return codes, first


def order_free(means: Array, sd: Array | float = 1.0) -> Array:
    """Round off what depends on the order of the census's rows and batches, which a Markov chain would magnify."""
    step = np.exp2(np.floor(np.log2(np.where(np.asarray(sd) > 0, sd, 1))) - _ORDER_FREE_BITS)
    return np.round(means / step) * step
