"""The dimensions over which ArviZ sees the estimates: the area, then any period, outcome or indicator."""

from collections.abc import Collection
from copy import copy
from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array

_PERIOD = "period"  # the dimension of the periods, where the name of their column is taken
_RESERVED = ("chain", "draw", "area", "theta", "shrinkage", "y", ".", "..", "")  # by every DataTree, or by netCDF


def storable_name(name: str) -> str:
    """In a DataTree, a slash parts the groups of a path. The division sign that looks like it does not."""
    return name.replace("/", "\u2215")


class Axes:
    """Lays out estimates that are in the working order. ``rows`` picks some, in the caller's order.

    Cells of the grid that have no estimate hold NaN.
    """

    def __init__(self, labels: Any, rows: Array) -> None:
        self.rows, self.count, shown = rows, len(labels), labels[rows]
        codes, areas = shown.get_level_values(0).factorize()
        self.coords, self.cells = {"area": np.asarray(areas)}, codes
        for k in range(1, labels.nlevels):
            name, taken = storable_name(labels.names[k]), {*_RESERVED, *labels.names[k + 1 :]}
            self.coords[_PERIOD if name in taken else name] = np.asarray(labels.levels[k])
            self.cells = self.cells * len(labels.levels[k]) + shown.codes[k]
        self.dims, self.shape = tuple(self.coords), tuple(map(len, self.coords.values()))

    def avoiding(self, taken: Collection[str]) -> "Axes":
        """Return the same layout, in which the periods have none of these names."""
        if len(self.dims) < 2 or self.dims[1] not in taken:
            return self
        name = _PERIOD
        while name in taken:
            name += "_"
        other = copy(self)
        other.dims = (self.dims[0], name, *self.dims[2:])
        other.coords = dict(zip(other.dims, self.coords.values(), strict=True))
        return other

    def shaped(self, values: Array) -> Array:
        """Take values whose last axis runs over every estimate."""
        size = int(np.prod(self.shape))
        if size == self.count == len(self.rows) and (self.rows == self.cells).all():
            return values.reshape(*values.shape[:-1], *self.shape)
        grid = np.full((*values.shape[:-1], size), np.nan)
        grid[..., self.cells] = values[..., self.rows]
        return grid.reshape(*values.shape[:-1], *self.shape)

    def flattened(self, grid: Array) -> Array:
        """Undo `shaped`, for draws. The chains follow one another."""
        return grid.reshape(-1, int(np.prod(self.shape))).take(self.cells[np.argsort(self.rows)], axis=1)
