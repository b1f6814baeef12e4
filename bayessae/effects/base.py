"""What an effect offers the engines, and the layout of the estimates on which it acts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.data.table import Table
from bayessae.effects.structures import Structure
from bayessae.numerics.arrays import Array

type Values = Mapping[str, Any]
"""Parameters by name, as PyTensor scalars or as arrays shaped (count, 1, 1). Arithmetic alone serves both."""


@dataclass(frozen=True, eq=False)
class Layout:
    """A cell is one outcome in one row of the table. Cells also lie on a grid of areas by slots.

    The slots run over the periods, and within each over the outcomes. A period lies some ``steps`` from the first.
    """

    table: Table
    area: Array  # of each row
    period: Array
    steps: Array
    outcomes: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.area[-1]) + 1, len(self.steps) * self.outcomes

    @cached_property
    def places(self) -> Array:
        """Each cell's position in the flattened grid."""
        rows = self.area * len(self.steps) + self.period
        return (rows[:, None] * self.outcomes + np.arange(self.outcomes)).ravel()

    def grid(self, values: Array, axis: int = 0) -> Array:
        """Turn the axis over the cells into two. Places without a cell hold zero."""
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        if len(self.places) < (size := self.shape[0] * self.shape[1]):
            values, given = np.zeros((*before, size, *after), values.dtype), values
            values[(slice(None),) * axis + (self.places,)] = given
        return values.reshape(*before, *self.shape, *after)

    def cells(self, values: Array) -> Array:
        """Take values shaped (count, areas, slots, ...) back to the cells."""
        values = values.reshape(len(values), -1, *values.shape[3:])
        return values if values.shape[1] == len(self.places) else values[:, self.places]

    @cached_property
    def slots(self) -> dict[str, Array]:
        """Matrices over pairs of an area's slots, and a row for each outcome that marks its slots."""
        steps = np.repeat(self.steps, self.outcomes)
        lags, marks = np.abs(steps[:, None] - steps), np.tile(np.eye(self.outcomes), len(self.steps))
        return {
            "lags": lags,
            "same_period": (lags == 0).astype(np.int64),
            "elapsed": 1 + np.minimum.outer(steps, steps),
            "same_outcome": marks.T @ marks,
            "is_outcome": marks,
        }


@dataclass(frozen=True)
class Shared:
    """Units that areas share: ``design`` (rows × units) times a normal vector with this ``structure``."""

    design: sparse.csr_array = field(compare=False)
    structure: Structure


def members(codes: Array, weights: Array | float = 1.0, units: int | None = None) -> sparse.csr_array:
    """Return the design in which each row has one unit."""
    shape = len(codes), codes.max() + 1 if units is None else units
    return sparse.csr_array((weights * np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape)


@dataclass(frozen=True)
class Effect:
    """A normal term of the linear predictor, written for one outcome. Several outcomes each get a copy.

    It may have a `local` part, which is independent between areas, and a ``shared`` one. Equal effects make the same
    PyMC graph, so numbers that differ between data sets stay out of comparisons.
    """

    name: str
    shared: Shared | None = None
    scale: float = field(default=1.0, compare=False)  # of the reported SD, where the design was scaled
    only: int | None = None  # the one outcome in whose formula it stands

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter(self.name, scale=self.scale)]

    def local(self, values: Values, slots: Values) -> tuple[Any, Any] | None:
        """Return a variance, and the matrix over an area's slots that it multiplies."""
        return None

    def shared_spread(self, values: Values) -> tuple[Any, Any]:
        """Return the variance of the shared units, and the dependence that their structure takes."""
        return values[self.name], 0 * values[self.name]

    def for_method(self, by_likelihood: bool) -> Self:
        """Make any choice that was left to the method."""
        return self

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary."""
        return {}


@dataclass(frozen=True)
class RowEffect(Effect):
    """An effect that is a function of a table's columns. Its knots, centres and levels were fixed when it was read."""

    def design(self, table: Table) -> sparse.csr_array:
        """Return the design of any table's rows, shaped (rows, units)."""
        raise NotImplementedError

    def without_rows(self) -> Self:
        """Return what `design` needs, which is small enough to send to other machines."""
        return replace(self, shared=None)
