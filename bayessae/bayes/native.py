"""Let nutpie call a compiled log density without going through Python, which would cost more than the density.

nutpie's own route compiles the whole model again in every process and for every size of data, which makes a second fit
4 to 40 times as slow. Here one small adapter, compiled once, calls any function of the `ARGUMENTS` by its address. This
leans on private parts of nutpie, whose version is therefore pinned. If it fails, `public_route.py` takes over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic
from nutpie import _lib
from nutpie.sample import CompiledModel

from bayessae.bayes.caches import despite_damage
from bayessae.numerics.arrays import Array

ARGUMENTS = (types.float64[::1], types.float64[::1], types.int64[::1])  # the point, and the real and whole data
_RESULT = types.UniTuple(types.float64[::1], 1)  # the log density, then its gradient
_DOUBLES = types.CPointer(types.float64)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    return types.voidptr(types.int64), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(types.voidptr)
    )


@intrinsic
def _call(_: Any, address: Any, point: Any, reals: Any, wholes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        function = builder.inttoptr(args[0], context.call_conv.get_function_type(_RESULT, ARGUMENTS).as_pointer())
        status, result = context.call_conv.call_function(builder, function, _RESULT, ARGUMENTS, args[1:])
        with builder.if_then(status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return _RESULT(types.int64, *ARGUMENTS), generate


@numba.njit
def _evaluate(table: Any, point: Any) -> Any:
    reals = numba.carray(_pointer(table[1]), table[2], np.float64)
    return _call(table[0], point, reals, numba.carray(_pointer(table[3]), table[4], np.int64))[0]


def _density(size: Any, point: Any, gradient: Any, value: Any, table: Any) -> int:
    """Return 0, or a code above zero for a point that the sampler should reject."""
    try:
        result = _evaluate(numba.carray(table, 5, np.int64), numba.carray(point, size))
    except Exception:
        return 1
    value[0], total = result[0], result[0]
    for k in range(size):
        gradient[k] = result[k + 1]
        total += result[k + 1]
    return 0 if np.isfinite(total) else 3


def _copy(size: Any, _: Any, point: Any, copy: Any, table: Any) -> int:
    for k in range(size):
        copy[k] = point[k]
    return 0


@cache
def _adapters() -> tuple[Any, Any]:
    density = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    copy = types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.voidptr)

    def compiled(kept: bool) -> tuple[Any, Any]:
        return numba.cfunc(density, cache=kept)(_density), numba.cfunc(copy, cache=kept)(_copy)

    try:
        return despite_damage(lambda: compiled(True))
    except (RuntimeError, OSError):  # There is nowhere to keep them.
        return compiled(False)


@dataclass(frozen=True)
class NativeModel(CompiledModel):
    """A posterior over one vector, "point". ``function`` is a compiled Numba function of the `ARGUMENTS`."""

    function: Any = None
    data: tuple[Array, ...] = ()
    size: int = 0
    start: Callable[[int], Array] | None = None

    @property
    def n_dim(self) -> int:
        return self.size

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"point": (self.size,)}

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    def _make_sampler(self, settings: Any, init_mean: Any, cores: int, *rest: Any) -> Any:
        return _lib.PySampler.from_pymc(settings, cores, self._make_model(init_mean), *rest)

    def _make_model(self, init_mean: Any) -> Any:
        (density, copy), (reals, wholes) = _adapters(), self.data
        (compiled,) = self.function.overloads.values()
        given, result = compiled.signature.args, compiled.signature.return_type
        given = tuple(given[0]) if len(given) == 1 else given  # A function of *args is called in the same way.
        if given != ARGUMENTS or [(part.dtype, part.ndim) for part in result] != [(types.float64, 1)]:
            raise TypeError(f"The compiled log density has the signature {compiled.signature}.")
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        table = np.array([address, reals.ctypes.data, len(reals), wholes.ctypes.data, len(wholes)], dtype=np.int64)
        sizes: dict[str, int] = {}
        alive = self, table  # nutpie holds these for as long as it samples.
        variables = _lib.PyVariable.new_variables(["point"], ["float64"], [[self.size]], sizes, {})
        return _lib.PyMcModel(
            _lib.LogpFunc(density.address, table.ctypes.data, alive),
            _lib.ExpandFunc(self.size, self.size, copy.address, table.ctypes.data, alive),
            variables,
            self.size,
            sizes,
            {},
            self.start,
            None,
        )
