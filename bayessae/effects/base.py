"""What an effect offers the engines, and the layout of the estimates on which it acts.

The linear predictor is Xβ plus a sum of effects. Each is normal with mean zero, and independent of the others. An
effect has one or both of two parts:

- A local part is independent between areas. Over the slots of one area it has the covariance σ² M, which
  `Effect.local` returns. `Shock` in time.py is the shortest example.
- A shared part is σ Z u, where several areas load on the same entries of u. Z is a sparse design, and u has a sparse
  precision. `Shared` holds both. `common_level` in time.py is the shortest example.

To add an effect:

1. Subclass `Effect` as a frozen dataclass, in a file of its own. If it is a function of a table's columns, subclass
   `RowEffect`. By default it has one parameter, the variance σ², which users see as "<name>_variance".
2. Override `local`, or pass a `Shared` to the constructor. For any further parameter, override `parameters`.
3. Have it read. For a term of the formula, subclass `Term` (terms.py) and list it in `TERMS` (from_formula.py). For a
   keyword, append the effect in `read_linking` there.

Priors, every engine, the checks and saving then need no further code.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.data.table import Table
from bayessae.effects.structures import Structure
from bayessae.numerics.arrays import Array

type Values = Mapping[str, Any]
"""Parameters or matrices by name, as NumPy arrays or as PyTensor's tensors. Arithmetic alone serves both.

A parameter is a scalar in PyTensor. In NumPy it is shaped (cases, 1, 1), a case being one value of all the parameters,
so that it broadcasts against a matrix. Variances are on the scale of the scaled outcome.
"""


MOST_CORRELATION = 0.999  # of a frequentist estimate. A judgement: at ±1 the covariances are singular or infinite.


def zero_like(value: Any) -> Any:
    """Return zeros in the shape of an array or of a tensor. The two have no common function for that."""
    return 0 * value


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each cell lies on a grid of areas by slots.

    A cell is one outcome in one row of the ``table``, whose rows are sorted by area and period. The cells run over the
    rows, and within each over the outcomes. An area's slots run over the periods, and within each over the outcomes.
    A slot has no cell if the table lacks that area's row for that period.
    """

    table: Table
    area: Array  # (rows,): codes from 0
    period: Array  # (rows,): codes from 0. A model without time has one period.
    steps: Array  # (periods,): the time since the first period, in whole steps
    outcomes: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of areas and of slots."""
        return int(self.area[-1]) + 1, len(self.steps) * self.outcomes

    @cached_property
    def places(self) -> Array:
        """Each cell's position in the flattened grid, shaped (cells,)."""
        rows = self.area * len(self.steps) + self.period
        return (rows[:, None] * self.outcomes + np.arange(self.outcomes)).ravel()

    def grid(self, values: Array, axis: int = 0) -> Array:
        """Turn the ``axis`` over the cells into two, over areas and slots. Slots without a cell hold zero."""
        before = values.shape[:axis]
        after = values.shape[axis + 1 :]
        size = self.shape[0] * self.shape[1]
        if len(self.places) < size:
            padded = np.zeros((*before, size, *after), values.dtype)
            padded[(slice(None),) * axis + (self.places,)] = values
            values = padded
        return values.reshape(*before, *self.shape, *after)

    def cells(self, values: Array) -> Array:
        """Take values shaped (cases, areas, slots, ...) to (cases, cells, ...)."""
        values = values.reshape(len(values), -1, *values.shape[3:])
        return values if values.shape[1] == len(self.places) else values[:, self.places]

    @cached_property
    def slots(self) -> dict[str, Array]:
        """The matrices from which local covariances are made. They have names since PyMC gets them as data.

        For two slots at the steps s and t, these are shaped (slots, slots):

        - "lags" is |s − t|;
        - "same_period" is 1 if s = t, and otherwise 0;
        - "elapsed" is 1 + min(s, t), the covariance of a random walk that is zero one step before the first period;
        - "same_outcome" is 1 if they are of one outcome, and otherwise 0.

        "is_outcome" is shaped (outcomes, slots), and is 1 in each outcome's own slots.
        """
        steps = np.repeat(self.steps, self.outcomes)
        lags = np.abs(steps[:, None] - steps)
        is_outcome = np.tile(np.eye(self.outcomes), len(self.steps))
        return {
            "lags": lags,
            "same_period": (lags == 0).astype(np.int64),
            "elapsed": 1 + np.minimum.outer(steps, steps),
            "same_outcome": is_outcome.T @ is_outcome,
            "is_outcome": is_outcome,
        }


class LocalCovariance(NamedTuple):
    """The covariance σ² M of an effect over the slots of one area."""

    variance: Any  # σ², shaped as a parameter
    matrix: Any  # M, which broadcasts to (cases, slots, slots). The number 1 gives all slots one effect.


class SharedParameters(NamedTuple):
    """The two numbers on which a shared part σ Z u depends, each shaped as a parameter."""

    variance: Any  # σ²
    dependence: Any  # ρ in the precision Q(ρ) of u; zero if the structure has none


@dataclass(frozen=True)
class Shared:
    """The part σ Z u of an effect, where u ~ N(0, Q⁻¹). An entry of u is a level: a group, an area or a curve."""

    design: sparse.csr_array = field(compare=False)  # Z, shaped (rows of the table, levels)
    structure: Structure  # Q. `Independent(levels)` is the identity.


def indicator_design(codes: Array, weights: Array | float = 1.0, columns: int | None = None) -> sparse.csr_array:
    """Return the design in which row r has ``weights[r]`` in the column ``codes[r]``, and zeros elsewhere.

    By default there are as many ``columns`` as the codes need.
    """
    rows = len(codes)
    if columns is None:
        columns = int(codes.max()) + 1
    return sparse.csr_array((weights * np.ones(rows), codes, np.arange(rows + 1)), (rows, columns))


@dataclass(frozen=True)
class Effect:
    """A normal term of the linear predictor, written for one outcome. `Linking` copies it for several.

    Equal effects share one compiled PyMC graph. So a field that differs between data sets needs ``compare=False``, and
    `local` and `shared_parameters` must not read it: they may read only their arguments and the fields that are
    compared.
    """

    name: str  # unique in the model
    shared: Shared | None = None
    scale: float = field(default=1.0, compare=False)  # c, if Z was multiplied by c. The reported SD is then c σ.
    only: int | None = None  # the one outcome in whose formula it stands; None if all have it

    @property
    def parameters(self) -> list[Parameter]:
        """Its variances, shares and correlations. Their names are the keys of ``values`` in the methods below."""
        return [Parameter(self.name, scale=self.scale)]

    def local(self, values: Values, slots: Values) -> tuple[Any, Any] | None:
        """Return the `LocalCovariance`, or None if the effect has no local part.

        ``slots`` is `Layout.slots`, or in PyMC the number 1 for each matrix if an area has one slot. Use arithmetic
        alone, since this runs on tensors too. Ignore the outcomes: `Linking` multiplies by their correlations. Those
        whose variances differ still share the matrix, so any parameter in it needs ``outcome=None``.
        """
        return None

    def shared_parameters(self, values: Values) -> tuple[Any, Any]:
        """Return the `SharedParameters`. Override this unless σ² is the parameter of its name and Q has no ρ."""
        variance = values[self.name]
        return SharedParameters(variance=variance, dependence=zero_like(variance))

    def for_method(self, by_likelihood: bool) -> Self:
        """Return the effect with any choice made that was left to the method of fitting, as `Neighbours` has."""
        return self

    @property
    def details(self) -> dict[str, str]:
        """Lines for the summary, by their headings."""
        return {}


@dataclass(frozen=True)
class RowEffect(Effect):
    """A shared effect whose design is a function of a table's columns, so that it serves a streamed census too.

    Its knots, centres and levels were fixed when it was read.
    """

    def design(self, table: Table) -> sparse.csr_array:
        """Return Z for any table, shaped (rows, levels). For the table that was read, it is ``shared.design``."""
        raise NotImplementedError

    def without_rows(self) -> Self:
        """Return what `design` needs, which is small enough to send to other machines."""
        return replace(self, shared=None)
