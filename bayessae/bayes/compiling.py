"""Compile a blueprint's log density as a function of its data. Importing this imports PyMC.

The data are packed into two vectors of unfixed length, so one compilation serves every data set, and PyTensor's cache
on disk keeps it between runs.
"""

import threading
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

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

_ROW = 5  # whole numbers that place one array in its vector: its start, its stop, and up to three lengths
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
    return {v.name: _dims(model, v) for v in model.unobserved_RVs if getattr(v.tag, "users", False)}


def users_coords(model: Any, dims: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
    """Return the labels of those dimensions that have some."""
    return {dim: model.coords[dim] for names in dims.values() for dim in names if model.coords.get(dim)}


def _data_of(outputs: Sequence[Any]) -> list[Any]:
    return [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable) and v.name is not None]


def _view(variable: Any, vector: Any, wholes: Any, row: int) -> Any:
    start, stop, *shape = (wholes[_ROW * row + k] for k in range(2 + variable.ndim))
    part = vector[start:stop] if variable.ndim else vector[start]
    part = part.reshape(shape) if variable.ndim > 1 else part
    return (pt.specify_shape(part, variable.type.shape) if any(variable.type.shape) else part).astype(variable.dtype)


def _initial_point(model: Any, names: Collection[str]) -> dict[str, Array]:
    from pymc.initial_point import make_initial_point_expression

    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    chosen = {v.name: value for v, value in zip(model.free_RVs, expressions, strict=True) if v.name in names}
    return dict(zip(chosen, pytensor.function([], list(chosen.values()), mode=UNCOMPILED)(), strict=True))


def _dims(model: Any, variable: Any) -> tuple[str, ...]:
    given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return tuple(dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(given))


class _Compiled:
    """Functions of one unconstrained point, the real data and the whole data, which start with the places of all."""

    def __init__(self, blueprint: Blueprint) -> None:
        model = blueprint.model()
        density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize", "local_remove_check_parameter"])
        both = pt.concatenate([density[None], *(slope.ravel() for slope in pt.grad(density, model.value_vars))])
        self.dims = users_dims(model)
        self.coords = users_coords(model, self.dims)
        self.keep = (*blueprint.keep, *self.dims)
        self.start = {} if blueprint.reusable else _initial_point(model, self.dims)
        kept = model.replace_rvs_by_values([model[name] for name in self.keep])
        shapes = [
            pt.constant(self.start[v.name].shape, dtype="int64") if v.name in self.dims else v.shape
            for v in model.free_RVs
        ]
        data = _data_of([both, *kept, *shapes])
        self.values = {} if blueprint.reusable else {variable.name: variable.get_value() for variable in data}
        self.names, self.data = [v.name for v in model.free_RVs], [(v.name, v.dtype.startswith("float")) for v in data]

        inputs = point, reals, wholes = pt.dvector("point"), pt.dvector("reals"), pt.lvector("wholes")
        views = {v: _view(v, reals if v.dtype.startswith("float") else wholes, wholes, k) for k, v in enumerate(data)}
        views |= {v: _view(v, point, wholes, len(data) + k) for k, v in enumerate(model.value_vars)}

        points, options = pt.dmatrix("points"), {"on_unused_input": "ignore"}
        self.shapes = pytensor.function(list(inputs), clone_replace(shapes, views), mode=UNCOMPILED, **options)
        kept = vectorize_graph(clone_replace(kept, views), {point: points})
        self.kept = pytensor.function([points, reals, wholes], kept, mode=UNCOMPILED, **options)
        self.density = pytensor.function(list(inputs), clone_replace([both], views), mode="NUMBA", **options).vm.jit_fn

    def pack(self, values: Mapping[str, Any]) -> tuple[Array, Array, list[slice]]:
        """Return the two vectors of data, and the place of each free variable in the point."""
        table = np.zeros((len(self.data) + len(self.names), _ROW), dtype=np.int64)
        vectors: list[list[Array]] = [[table.ravel()], [np.zeros(0)]]
        for row, (name, real) in zip(table, self.data, strict=False):
            value, start = np.asarray(values[name], float if real else np.int64), sum(map(len, vectors[real]))
            row[: 2 + value.ndim] = start, start + value.size, *value.shape
            vectors[real].append(value.ravel())
        reals, start, places = np.concatenate(vectors[1]), 0, []
        shapes = self.shapes(np.zeros(0), reals, np.concatenate(vectors[0]))
        for row, shape in zip(table[len(self.data) :], shapes, strict=True):
            places.append(slice(start, start := start + int(np.prod(shape))))
            row[: 2 + len(shape)] = places[-1].start, start, *shape
        return reals, np.concatenate(vectors[0]), places


class CompiledTarget:
    """A blueprint's posterior over one unconstrained vector, whose starting value is ``centre``."""

    def __init__(self, blueprint: Blueprint) -> None:
        values = {name: len(labels) for name, labels in blueprint.coords.items()} | dict(blueprint.data)
        with compiler_settings():
            compiled = (blueprint.reusable and _compiled.get(blueprint.key)) or _Compiled(blueprint)
            reals, wholes, places = compiled.pack(values | compiled.values)
            self._data, self.centre = (reals, wholes), np.zeros(places[-1].stop)
            compiled.density(self.centre, reals, wholes)  # Numba compiles on the first call.
        self._compiled, self.dims, self.coords = compiled, compiled.dims, compiled.coords
        _compiled.update({blueprint.key: compiled} if blueprint.reusable else {})
        for name, place in zip(self._compiled.names, places, strict=True):
            self.centre[place] = np.ravel(blueprint.start.get(name, compiled.start.get(name, 0)))

    def for_nutpie(self) -> Any:
        from bayessae.bayes.native import NativeModel  # Only here, so that `run_nuts` can catch a failure.

        def start(seed: int) -> Array:
            return self.centre + np.random.default_rng(seed).uniform(-1, 1, len(self.centre))

        return NativeModel(
            dims={}, function=self._compiled.density, data=self._data, size=len(self.centre), start=start
        )

    def variables(self, posterior: "xr.Dataset") -> dict[str, Array]:
        """Return the blueprint's kept variables at each of nutpie's draws, one chain after another."""
        points = posterior["point"].to_numpy().reshape(-1, len(self.centre))
        parts = (self._compiled.kept(points[rows], *self._data) for rows in blocks(*points.shape))
        columns = zip(*parts, strict=True)
        return {name: np.concatenate(column) for name, column in zip(self._compiled.keep, columns, strict=True)}
