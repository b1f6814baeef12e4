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

# nutpie hands the adapter one pointer. It leads to a table of whole numbers, with these entries.
_FUNCTION_ADDRESS = 0
_REALS_ADDRESS = 1
_REALS_LENGTH = 2
_WHOLES_ADDRESS = 3
_WHOLES_LENGTH = 4
_TABLE_LENGTH = 5

# The adapter's codes. At any above zero, nutpie rejects the point and goes on.
_SUCCESS = 0
_RAISED = 1
_NOT_FINITE = 3


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    """Turn an address into a pointer, in compiled code."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def _call(_: Any, address: Any, point: Any, reals: Any, wholes: Any) -> Any:
    """Call the Numba function at an ``address``, in compiled code, and pass on any exception that it raises."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address, *arguments = args
        function = builder.inttoptr(address, context.call_conv.get_function_type(_RESULT, ARGUMENTS).as_pointer())
        status, result = context.call_conv.call_function(builder, function, _RESULT, ARGUMENTS, arguments)
        with builder.if_then(status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return _RESULT(types.int64, *ARGUMENTS), generate


@numba.njit
def _evaluate(table: Any, point: Any) -> Any:
    """Return the log density at the ``point`` and then its gradient, in one vector."""
    reals = numba.carray(_pointer(table[_REALS_ADDRESS]), table[_REALS_LENGTH], np.float64)
    wholes = numba.carray(_pointer(table[_WHOLES_ADDRESS]), table[_WHOLES_LENGTH], np.int64)
    return _call(table[_FUNCTION_ADDRESS], point, reals, wholes)[0]


def _density(size: Any, point: Any, gradient: Any, value: Any, table: Any) -> int:
    """Write the log density into ``value``, and its ``gradient``, as nutpie asks. Return one of the adapter's codes."""
    try:
        result = _evaluate(numba.carray(table, _TABLE_LENGTH, np.int64), numba.carray(point, size))
    except Exception:
        return _RAISED
    value[0] = result[0]
    total = result[0]  # finite only if every term is
    for k in range(size):
        gradient[k] = result[k + 1]
        total += result[k + 1]
    return _SUCCESS if np.isfinite(total) else _NOT_FINITE


def _copy(size: Any, _: Any, point: Any, copy: Any, table: Any) -> int:
    """Have nutpie store each draw as the unconstrained point itself."""
    for k in range(size):
        copy[k] = point[k]
    return _SUCCESS


@cache
def _adapters() -> tuple[Any, Any]:
    """Compile `_density` and `_copy` as C functions, which are kept on disk if they can be."""
    density = types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    copy = types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, types.voidptr)

    def compiled(kept: bool) -> tuple[Any, Any]:
        return numba.cfunc(density, cache=kept)(_density), numba.cfunc(copy, cache=kept)(_copy)

    try:
        return despite_damage(lambda: compiled(kept=True))
    except (RuntimeError, OSError):  # There is nowhere to keep them.
        return compiled(kept=False)


@dataclass(frozen=True)
class NativeModel(CompiledModel):
    """A posterior over one vector, "point", in the form that nutpie samples."""

    function: Any = None  # a compiled Numba function of the `ARGUMENTS`
    data: tuple[Array, ...] = ()  # the real and the whole data
    size: int = 0  # of the point
    start: Callable[[int], Array] | None = None  # maps a seed to a chain's first point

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

    def _address(self) -> int:
        """Return the address of the compiled function. Its signature is checked, since a call by address is not."""
        (compiled,) = self.function.overloads.values()
        arguments = compiled.signature.args
        if len(arguments) == 1:  # A function of *args is called in the same way.
            arguments = tuple(arguments[0])
        results = compiled.signature.return_type
        if arguments != ARGUMENTS or [(result.dtype, result.ndim) for result in results] != [(types.float64, 1)]:
            raise TypeError(f"The compiled log density has the signature {compiled.signature}.")
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    def _table(self) -> Array:
        """Return the table through which the adapter finds the function and the data."""
        reals, wholes = self.data
        table = np.empty(_TABLE_LENGTH, dtype=np.int64)
        table[_FUNCTION_ADDRESS] = self._address()
        table[_REALS_ADDRESS] = reals.ctypes.data
        table[_REALS_LENGTH] = len(reals)
        table[_WHOLES_ADDRESS] = wholes.ctypes.data
        table[_WHOLES_LENGTH] = len(wholes)
        return table

    def _make_model(self, init_mean: Any) -> Any:
        """Build nutpie's own object for a compiled PyMC model, from the adapters."""
        density, copy = _adapters()
        table = self._table()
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
