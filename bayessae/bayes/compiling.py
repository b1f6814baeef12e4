"""Compile a blueprint's log density as a function of its data. Importing this imports PyMC.

The data are packed into two vectors of unfixed length, so one compilation serves every data set, and PyTensor's cache
on disk keeps it between runs. ``reals`` has the arrays of floats, end to end. ``wholes`` has the other arrays, after a
table that places everything: a row for each array of data, and then one for each free variable in the ``point``.
"""

import threading
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import clone_replace, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import graph_inputs

from bayessae.bayes.blueprint import Blueprint
from bayessae.numerics.arrays import Array, blocks

if TYPE_CHECKING:
    import xarray as xr

UNCOMPILED = Mode(linker="py", optimizer="fast_compile").excluding("BlasOpt")
"""For functions that run only a few times."""

_ROW = 5  # A row of the table has an array's start and stop in its vector, and up to three lengths.
_START_JITTER = 1  # Each chain starts within this of the centre, in every unconstrained coordinate, as in PyMC.
_compiled: dict[Hashable, "_Compiled"] = {}
_COMPILING = threading.Lock()  # PyTensor's settings are shared by all threads.


@contextmanager
def compiler_settings() -> Iterator[None]:
    """Compile in double precision, which nutpie needs, and without fast math, whatever the user's PyTensor is set to.

    With fast math, code from the cache rounds otherwise than fresh code, and a seed would not fix the draws.
    """
    with _COMPILING, pytensor.config.change_flags(numba__fastmath=False, floatX="float64", warn_float64="ignore"):
        yield


def users_dims(model: Any) -> dict[str, tuple[str, ...]]:
    """Return the dimensions of each variable that the user's own code made."""
    users = [variable for variable in model.unobserved_RVs if getattr(variable.tag, "users", False)]
    return {variable.name: _dims(model, variable) for variable in users}


def users_coords(model: Any, dims: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
    """Return the labels of those dimensions that have some."""
    return {dim: model.coords[dim] for names in dims.values() for dim in names if model.coords.get(dim)}


def _dims(model: Any, variable: Any) -> tuple[str, ...]:
    """Return a variable's dimensions. One that has no name gets ArviZ's default."""
    given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return tuple(dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(given))


def _data_of(outputs: Sequence[Any]) -> list[Any]:
    """Return the data, and the lengths of dimensions, on which the ``outputs`` depend."""
    return [node for node in graph_inputs(outputs) if isinstance(node, SharedVariable) and node.name is not None]


def _is_real(variable: Any) -> bool:
    return bool(variable.dtype.startswith("float"))


def _view(variable: Any, vector: Any, wholes: Any, row: int) -> Any:
    """Return the part of a ``vector`` that stands for the ``variable``, as that ``row`` of the table places it."""
    start, stop, *shape = [wholes[_ROW * row + k] for k in range(2 + variable.ndim)]
    part = vector[start:stop] if variable.ndim else vector[start]
    if variable.ndim > 1:
        part = part.reshape(shape)
    if any(variable.type.shape):  # The graph may rely on a length that it knows.
        part = pt.specify_shape(part, variable.type.shape)
    return part.astype(variable.dtype)


def _initial_point(model: Any, names: Collection[str]) -> dict[str, Array]:
    """Return PyMC's unconstrained starting values for those free variables that have these ``names``."""
    from pymc.initial_point import make_initial_point_expression

    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    chosen = {
        variable.name: expression
        for variable, expression in zip(model.free_RVs, expressions, strict=True)
        if variable.name in names
    }
    values = pytensor.function([], list(chosen.values()), mode=UNCOMPILED)()
    return dict(zip(chosen, values, strict=True))


def _density_and_gradient(model: Any) -> Any:
    """Return one vector: the log density of the unconstrained variables, and then its gradient in each."""
    density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize", "local_remove_check_parameter"])
    gradients = pt.grad(density, model.value_vars)
    return pt.concatenate([density[None], *(gradient.ravel() for gradient in gradients)])


class _DataInput(NamedTuple):
    """An array of data that the graph reads."""

    name: str
    is_real: bool


class _PackedData(NamedTuple):
    """One data set, as the compiled functions take it."""

    reals: Array
    wholes: Array
    places: list[slice]  # of each free variable in the point


class _Compiled:
    """The functions of a blueprint's graph. Each takes an unconstrained point, the ``reals`` and the ``wholes``.

    Attributes
    ----------
    density
        The log density and its gradient, compiled by Numba.
    shapes
        The shape of each free variable. It does not read the point.
    kept
        The variables that ``keep`` names, for a matrix of points.
    free_names, data_inputs
        The free variables and the arrays of data, each in the order of the table.
    dims, coords, start
        Of the variables that the user's own code made.
    fixed_values
        The data of a blueprint that is not reusable, since the user's code may have added some.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        model = blueprint.model()
        density = _density_and_gradient(model)
        self.dims = users_dims(model)
        self.coords = users_coords(model, self.dims)
        self.keep = (*blueprint.keep, *self.dims)
        self.start = {} if blueprint.reusable else _initial_point(model, self.dims)
        kept = model.replace_rvs_by_values([model[name] for name in self.keep])
        shapes = [self._shape_of(variable) for variable in model.free_RVs]

        data = _data_of([density, *kept, *shapes])
        self.fixed_values = {} if blueprint.reusable else {variable.name: variable.get_value() for variable in data}
        self.free_names = [variable.name for variable in model.free_RVs]
        self.data_inputs = [_DataInput(variable.name, _is_real(variable)) for variable in data]

        point = pt.dvector("point")
        reals = pt.dvector("reals")
        wholes = pt.lvector("wholes")
        views = {}
        for row, variable in enumerate(data):
            views[variable] = _view(variable, reals if _is_real(variable) else wholes, wholes, row)
        for row, variable in enumerate(model.value_vars, start=len(data)):
            views[variable] = _view(variable, point, wholes, row)

        def function(first: Any, outputs: Any, mode: Any) -> Any:
            return pytensor.function([first, reals, wholes], outputs, mode=mode, on_unused_input="ignore")

        points = pt.dmatrix("points")
        self.shapes = function(point, clone_replace(shapes, views), UNCOMPILED)
        self.kept = function(points, vectorize_graph(clone_replace(kept, views), {point: points}), UNCOMPILED)
        self.density = function(point, clone_replace([density], views), "NUMBA").vm.jit_fn

    def _shape_of(self, variable: Any) -> Any:
        """Return a free variable's unconstrained shape. The transform of a user's own may change it, as a simplex's."""
        if variable.name in self.dims:
            return pt.constant(self.start[variable.name].shape, dtype="int64")
        return variable.shape

    def pack(self, values: Mapping[str, Any]) -> _PackedData:
        """Pack the arrays of data, and then place the free variables, whose shapes follow from those."""
        table = np.zeros((len(self.data_inputs) + len(self.free_names), _ROW), dtype=np.int64)
        real_parts: list[Array] = [np.zeros(0)]
        whole_parts: list[Array] = [table.ravel()]  # a view, which follows the table as it is filled
        for row, data_input in zip(table, self.data_inputs, strict=False):
            value = np.asarray(values[data_input.name], float if data_input.is_real else np.int64)
            parts = real_parts if data_input.is_real else whole_parts
            start = sum(map(len, parts))
            row[: 2 + value.ndim] = [start, start + value.size, *value.shape]
            parts.append(value.ravel())
        reals = np.concatenate(real_parts)

        shapes = self.shapes(np.zeros(0), reals, np.concatenate(whole_parts))
        places = []
        start = 0
        for row, shape in zip(table[len(self.data_inputs) :], shapes, strict=True):
            stop = start + int(np.prod(shape))
            row[: 2 + len(shape)] = [start, stop, *shape]
            places.append(slice(start, stop))
            start = stop
        return _PackedData(reals=reals, wholes=np.concatenate(whole_parts), places=places)


class CompiledTarget:
    """A blueprint's posterior over one unconstrained vector, whose starting value is ``centre``.

    ``dims`` and ``coords`` are those of the variables that the user's own code made.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        lengths = {name: len(labels) for name, labels in blueprint.coords.items()}
        with compiler_settings():
            compiled = _compiled.get(blueprint.key) if blueprint.reusable else None
            if compiled is None:
                compiled = _Compiled(blueprint)
            packed = compiled.pack(lengths | dict(blueprint.data) | compiled.fixed_values)
            self.centre = np.zeros(packed.places[-1].stop)
            compiled.density(self.centre, packed.reals, packed.wholes)  # Numba compiles on the first call.
        if blueprint.reusable:
            _compiled[blueprint.key] = compiled

        self._compiled = compiled
        self._data = (packed.reals, packed.wholes)
        self.dims = compiled.dims
        self.coords = compiled.coords
        for name, place in zip(compiled.free_names, packed.places, strict=True):
            self.centre[place] = np.ravel(blueprint.start.get(name, compiled.start.get(name, 0)))

    def for_nutpie(self) -> Any:
        """Return the model that `nutpie.sample` takes."""
        from bayessae.bayes.native import NativeModel  # Only here, so that `run_nuts` can catch a failure.

        def start(seed: int) -> Array:
            return self.centre + np.random.default_rng(seed).uniform(-_START_JITTER, _START_JITTER, len(self.centre))

        return NativeModel(
            dims={}, function=self._compiled.density, data=self._data, size=len(self.centre), start=start
        )

    def variables(self, posterior: "xr.Dataset") -> dict[str, Array]:
        """Return the blueprint's kept variables at each of nutpie's draws, one chain after another."""
        points = posterior["point"].to_numpy().reshape(-1, len(self.centre))
        by_block = [self._compiled.kept(points[rows], *self._data) for rows in blocks(*points.shape)]
        by_variable = zip(*by_block, strict=True)
        return {name: np.concatenate(parts) for name, parts in zip(self._compiled.keep, by_variable, strict=True)}
