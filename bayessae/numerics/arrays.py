"""The array type, and slicing that keeps temporary arrays small."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]

_BLOCK_CELLS = 500_000


def blocks(length: int, width: int) -> Iterator[slice]:
    """Split ``range(length)`` so that a block of rows, each of ``width`` numbers, takes a few megabytes."""
    step = max(1, _BLOCK_CELLS // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
