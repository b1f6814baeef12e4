"""The dimensions over which ArviZ sees the estimates: the area, then any period, outcome or indicator."""

from collections.abc import Collection
from copy import copy
from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array

_PERIOD = "period"  # the dimension of the periods, where the name of their column is taken
_RESERVED = ("chain", "draw", "area", "theta", "shrinkage", "y", ".", "..", "")  # by every DataTree, or by netCDF


def storable_name(name: str) -> str:
    """Replace each slash, which in a DataTree parts the groups of a path, by the division sign that looks like it."""
    return name.replace("/", "\u2215")


class Axes:
    """Lays out estimates on a grid, with a dimension for each level of their ``labels``.

    The labels are in the working order. ``rows`` picks some estimates, in the caller's order. Cells of the grid that
    have no estimate hold NaN.

    Attributes
    ----------
    dims, coords, shape
        The grid's dimensions, their labels, and their lengths.
    cells
        The position of each of the ``rows`` in the flattened grid.
    count
        The number of estimates, picked or not.
    """

    def __init__(self, labels: Any, rows: Array) -> None:
        self.rows = rows
        self.count = len(labels)
        shown = labels[rows]
        self.cells, areas = shown.get_level_values(0).factorize()
        self.coords = {"area": np.asarray(areas)}
        for level in range(1, labels.nlevels):
            name = storable_name(labels.names[level])
            taken = {*_RESERVED, *labels.names[level + 1 :]}
            self.coords[_PERIOD if name in taken else name] = np.asarray(labels.levels[level])
            self.cells = self.cells * len(labels.levels[level]) + shown.codes[level]
        self.dims = tuple(self.coords)
        self.shape = tuple(map(len, self.coords.values()))

    def avoiding(self, taken: Collection[str]) -> "Axes":
        """Return the same layout, in which the periods have none of these names."""
        if len(self.dims) < 2 or self.dims[1] not in taken:
            return self
        name = _PERIOD
        while name in taken:
            name += "_"
        renamed = copy(self)
        renamed.dims = (self.dims[0], name, *self.dims[2:])
        renamed.coords = dict(zip(renamed.dims, self.coords.values(), strict=True))
        return renamed

    def shaped(self, values: Array) -> Array:
        """Put ``values`` shaped (..., estimates) on the grid, which gives (..., *shape)."""
        size = int(np.prod(self.shape))
        leading = values.shape[:-1]
        if size == self.count == len(self.rows) and (self.rows == self.cells).all():  # They fill it, in its order.
            return values.reshape(*leading, *self.shape)
        grid = np.full((*leading, size), np.nan)
        grid[..., self.cells] = values[..., self.rows]
        return grid.reshape(*leading, *self.shape)

    def flattened(self, grid: Array) -> Array:
        """Undo `shaped` for draws, which gives (draws, estimates). The chains follow one another."""
        cells_in_working_order = self.cells[np.argsort(self.rows)]
        return grid.reshape(-1, int(np.prod(self.shape))).take(cells_in_working_order, axis=1)
