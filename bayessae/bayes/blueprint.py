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
    """What one part of a model adds to the fields of the same names in its `Blueprint`.

    Users see the variables in ``shown``, with those dimensions.
    """

    data: dict[str, Any] = field(default_factory=dict)
    keep: tuple[str, ...] = ()
    shown: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    start: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Blueprint:
    """The recipe for a PyMC model, and the numbers to build it with.

    Attributes
    ----------
    define
        ``define(tensors, structure)`` adds the variables to the current PyMC model. It must be a module-level function
        that takes every number from ``tensors``, which are the ``data`` wrapped in ``pm.Data``.
    structure
        Whatever decides the form of the graph.
    data, dims, coords
        The arrays by name, the dimensions of any of them, and the labels of the dimensions.
    keep
        The variables whose draws a fit needs.
    start
        Unconstrained starting values, for the variables that do not start at zero.
    reusable
        False if ``define`` runs the user's code. The variables that are tagged as the user's are then kept too.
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
        """Two blueprints with equal keys differ in data alone, and can share compiled code."""
        arrays = tuple((name, np.ndim(value), np.asarray(value).dtype.str) for name, value in self.data.items())
        return self.define, self.structure, self.keep, arrays

    def model(self) -> "pm.Model":
        """Build a new PyMC model, with its own copy of the data."""
        find_room()
        import pymc as pm

        with pm.Model(coords=dict(self.coords)) as model:
            tensors = {
                name: pm.Data(name, np.array(value), dims=self.dims.get(name)) for name, value in self.data.items()
            }
            self.define(tensors, self.structure)
        return model
