"""A PyMC model described apart from its numbers, so that one compilation serves data of any size."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bayessae.bayes.caches import find_room
from bayessae.numerics.arrays import Array

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class Additions:
    """What one part of a model adds to its `Blueprint`. Users see the variables in ``shown``, with those dimensions."""

    data: dict[str, Any] = field(default_factory=dict)
    keep: tuple[str, ...] = ()
    shown: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    start: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Blueprint:
    """``define(tensors, structure)`` adds the variables to the current PyMC model.

    It must be a module-level function that takes every number from ``tensors``, the ``data`` wrapped in ``pm.Data``.
    Two blueprints with equal `key` then differ in data alone. ``keep`` names the variables that a fit needs, and
    ``start`` gives unconstrained starting values that are not zero. One that runs the user's code is not ``reusable``,
    and also keeps the variables that are tagged as the user's.
    """

    define: Callable[[Mapping[str, Any], Any], None]
    structure: Hashable
    data: Mapping[str, Any]
    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Any]
    keep: tuple[str, ...]
    start: Mapping[str, Array] = field(default_factory=dict)
    reusable: bool = True

    @property
    def key(self) -> Hashable:
        arrays = tuple((name, np.ndim(value), np.asarray(value).dtype.str) for name, value in self.data.items())
        return self.define, self.structure, self.keep, arrays

    def model(self) -> "pm.Model":
        find_room()
        import pymc as pm

        with pm.Model(coords=dict(self.coords)) as model:
            tensors = {name: pm.Data(name, np.array(v), dims=self.dims.get(name)) for name, v in self.data.items()}
            self.define(tensors, self.structure)
        return model
