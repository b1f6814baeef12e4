"""Compile a blueprint's log density as a function of its data. Importing this imports PyMC.

The data are arguments of unfixed length, so one compilation serves every data set, and PyTensor's cache on disk keeps
it between runs. nutpie's own compiler takes ten seconds or more in every process.
"""

from collections.abc import Callable, Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import graph_inputs

from bayessae.bayes.blueprint import Blueprint
from bayessae.numerics.arrays import Array

UNCOMPILED = Mode(linker="py", optimizer="fast_compile").excluding("BlasOpt")
"""For functions that run only a few times."""

_compiled: dict[Hashable, "_Compiled"] = {}


class _Function:
    """Outputs of the ``leading`` inputs and of the data, which `bind` supplies by name."""

    def __init__(self, leading: Sequence[Any], outputs: Sequence[Any], mode: Any) -> None:
        shared = [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable) and v.name is not None]
        inputs = [v.type(name=v.name) for v in shared]
        outputs = clone_replace(list(outputs), dict(zip(shared, inputs, strict=True)))
        function = pytensor.function([*leading, *inputs], outputs, mode=mode, on_unused_input="ignore")
        self.inputs = [(v.name, v.dtype) for v in shared]
        self.call = function.vm.jit_fn if mode == "NUMBA" else function

    def bind(self, values: dict[str, Any], *fixed: Array) -> Callable[..., Any]:
        call, data = self.call, (*fixed, *(np.array(values[name], dtype, order="C") for name, dtype in self.inputs))
        return lambda *point: call(*point, *data)


class _Compiled:
    """Functions of one unconstrained vector, which ``layout`` (start, stop and shape per variable) takes apart."""

    def __init__(self, blueprint: Blueprint) -> None:
        model = blueprint.model()
        self.names = [variable.name for variable in model.free_RVs]
        point, layout, parts = pt.dvector("point"), pt.lmatrix("layout"), {}
        for k, value in enumerate(model.value_vars):
            part = point[layout[k, 0] : layout[k, 1]] if value.ndim else point[layout[k, 0]]
            part = part.reshape([layout[k, 2 + axis] for axis in range(value.ndim)]) if value.ndim > 1 else part
            parts[value] = pt.specify_shape(part, value.type.shape) if any(value.type.shape) else part
        density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize", "local_remove_check_parameter"])
        gradient = pt.concatenate([slope.ravel() for slope in pt.grad(density, model.value_vars)])
        kept = model.replace_rvs_by_values([model[name] for name in blueprint.keep])
        self.shapes = _Function([], [variable.shape for variable in model.free_RVs], UNCOMPILED)
        self.density = _Function([point, layout], clone_replace([density, gradient], parts), "NUMBA")
        self.density.call.targetoptions["nogil"] = True  # so that chains run side by side
        self.kept = _Function([point, layout], clone_replace(kept, parts), "NUMBA")


class Target:
    """A blueprint's posterior over one unconstrained vector, whose starting value is ``centre``."""

    def __init__(self, blueprint: Blueprint) -> None:
        if blueprint.key not in _compiled:
            _compiled[blueprint.key] = _Compiled(blueprint)
        compiled, self._keep = _compiled[blueprint.key], blueprint.keep
        values = {name: len(labels) for name, labels in blueprint.coords.items()} | dict(blueprint.data)
        shapes = compiled.shapes.bind(values)()
        ends = np.cumsum([0, *map(prod, shapes)])
        layout = np.array([[ends[k], ends[k + 1], *shape, 0, 0][:4] for k, shape in enumerate(shapes)], dtype=np.int64)
        self.density, self._kept = compiled.density.bind(values, layout), compiled.kept.bind(values, layout)
        self.centre = np.zeros(ends[-1])
        for k, name in enumerate(compiled.names):
            self.centre[ends[k] : ends[k + 1]] = np.ravel(blueprint.start.get(name, 0))
        self.density(self.centre)  # Numba compiles here, not in the sampler's threads.

    def variables(self, points: Array) -> dict[str, Array]:
        """Return the blueprint's kept variables at each point."""
        columns = zip(*map(self._kept, points), strict=True)
        return {name: np.array(column) for name, column in zip(self._keep, columns, strict=True)}
