"""The array type, grouping, and slicing that keeps temporary arrays small."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

TINY = 1e-300  # keeps a divisor, or the argument of a logarithm, above zero

_BLOCK_NUMBERS = 500_000  # 4 MB of doubles: a judgement
_ORDER_FREE_BITS = 30  # of a mean, beside its SD. Its rounding error is in about the 50th.
_HASH_MULTIPLIERS = (np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD6E8FEB86659FD93))  # odd, so each loses no bits


def blocks(length: int, width: int) -> Iterator[slice]:
    """Split ``range(length)`` so that a block of rows, each of ``width`` numbers, takes a few megabytes."""
    step = max(1, _BLOCK_NUMBERS // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def repeats(codes: Array, per_code: int, per_repeat: int) -> list[Array]:
    """Return the positions of equal ``codes``, in blocks shaped (codes, repeats).

    The codes of one block occur equally often. Its size is set by the numbers that the caller's work needs:
    ``per_code`` for each distinct code, and ``per_repeat`` for each time that it occurs.
    """
    order = np.argsort(codes, kind="stable")
    occurrences = np.bincount(codes)[np.sort(codes)]
    result = []
    for count in np.unique(occurrences):
        positions = order[occurrences == count].reshape(-1, count)
        cost = per_code + positions.shape[1] * per_repeat
        result += [positions[block] for block in blocks(len(positions), cost // 2)]  # twice the usual size
    return result


def group_codes(outer: Array, inner: Array) -> tuple[Array, Array]:
    """Number the distinct pairs of two arrays of codes, in sorted order. Also return each pair's first position."""
    keys = outer * (np.int64(inner.max()) + 1) + inner
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    return codes, first


def group_sums(codes: Array, values: Array, groups: int) -> Array:
    """Add up the rows that share a code: (rows,) gives (groups,), and (rows, columns) gives (groups, columns)."""
    if values.ndim == 1:
        return np.bincount(codes, values, groups)
    return np.array([np.bincount(codes, column, groups) for column in values.T]).reshape(-1, groups).T


def interpolate(knots: Array, values: Array, points: Array) -> Array:
    """Interpolate ``values`` (knots, ...) linearly at the ``points``, which gives (points, ...)."""
    place = np.interp(points, knots, np.arange(len(knots)))
    below = place.astype(int)
    above = np.minimum(below + 1, len(knots) - 1)
    share = (place - below).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[below] + share * values[above]


def distinct_rows(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of some columns of numbers, by a 64-bit hash. Also return a position of each."""
    key: Any = np.uint64(0)
    for column in columns:
        bits = (np.asarray(column, dtype=float) + 0.0).view(np.uint64)  # Adding zero turns −0.0 into 0.0.
        key = (key ^ bits) * _HASH_MULTIPLIERS[0]
        key = (key ^ (key >> np.uint64(32))) * _HASH_MULTIPLIERS[1]
        key ^= key >> np.uint64(29)
    _, first, codes = np.unique(key, return_index=True, return_inverse=True)
    return codes, first


def order_free(means: Array, sd: Array | float = 1.0) -> Array:
    """Round off what depends on the order of the census's rows and batches, which a Markov chain would magnify.

    Each mean goes to the nearest multiple of a power of two that is about 1e-9 of its ``sd``.
    """
    scale = np.where(np.asarray(sd) > 0, sd, 1)
    step = np.exp2(np.floor(np.log2(scale)) - _ORDER_FREE_BITS)
    return np.round(means / step) * step
