"""Algebra on many small matrices, with its gradients, each in one compiled pass. Importing this imports PyMC.

PyTensor's own batched Cholesky calls LAPACK once per matrix, which costs far more than the arithmetic: a fit of a
time model takes 5 to 9 times as long with it.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayessae.numerics.arrays import Array

_VERSION = 1  # Raise it whenever a function here changes: it keys the cache on disk.


def _register(op_type: type, function_of: Callable[[Any], Callable]) -> None:
    """Have Numba compile ``function_of(op)`` for each op of this type.

    Only a private hook of PyTensor keeps the result on disk. The public one compiles it again in every process.
    """
    try:
        from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
    except ImportError:
        numba_funcify.register(op_type)(lambda op, **_: numba.njit(function_of(op)))
    else:
        register_funcify_default_op_cache_key(op_type)(lambda op, **_: (numba_njit(function_of(op)), _VERSION))


def _log_density(covariance: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """Sweep each matrix in place, which inverts it and gives its determinant."""
    count, size = residuals.shape
    density, slope, solved = np.zeros(count), covariance.copy(), np.zeros((count, size))
    for g in range(count):
        a = slope[g]
        for k in range(size):
            density[g] -= 0.5 * np.log(2 * np.pi * a[k, k])
            pivot = 1 / a[k, k] if a[k, k] > 0 else np.nan
            a[k, k] = 1.0
            for j in range(size):
                a[k, j] *= pivot
            for i in range(size):
                if i != k:
                    factor, a[i, k] = a[i, k], 0.0
                    for j in range(size):
                        a[i, j] -= factor * a[k, j]
        for i in range(size):
            for j in range(size):
                solved[g, i] -= a[i, j] * residuals[g, j]
            density[g] += 0.5 * solved[g, i] * residuals[g, i]
        for i in range(size):
            for j in range(size):
                a[i, j] = 0.5 * (solved[g, i] * solved[g, j] - a[i, j])
    return density, slope, solved


class BlockNormal(Op):
    """Maps covariances (blocks, size, size) and residuals (blocks, size) to log densities and their two gradients."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), [pt.dvector(), pt.dtensor3(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, _log_density(*inputs), strict=True):
            output[0] = value

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0][:, None, None] * outputs[1], cotangents[0][:, None] * outputs[2]]


_register(BlockNormal, lambda op: _log_density)


def _inverse_root(matrices: Array) -> Array:
    result, size = np.zeros(matrices.shape), matrices.shape[1]
    row = np.empty(size)  # of the Cholesky factor
    for g in range(len(matrices)):
        root = result[g]
        for i in range(size):
            left = matrices[g, i, i]
            for j in range(i):
                row[j] = 0.0
                for k in range(j + 1):
                    row[j] += root[j, k] * matrices[g, i, k]
                left -= row[j] ** 2
            root[i, i] = 1 / np.sqrt(left) if left > 0 else np.nan
            for j in range(i):
                for k in range(j + 1):
                    root[i, k] -= root[i, i] * row[j] * root[j, k]
    return result


def _inverse_root_slope(roots: Array, slopes: Array) -> Array:
    """With R the root, return the symmetric part of −R' Φ(slopes R') R, where Φ is the lower half of a matrix."""
    result, size = np.zeros(roots.shape), roots.shape[1]
    row = np.empty(size)
    for g in range(len(roots)):
        root = roots[g]
        for i in range(size):
            row[:] = 0.0
            for j in range(i + 1):
                entry = 0.0
                for k in range(j + 1):
                    entry += slopes[g, i, k] * root[j, k]
                for k in range(j + 1):
                    row[k] += entry * root[j, k] * (0.25 if i == j else 0.5)
            for j in range(i + 1):
                for k in range(i + 1):
                    result[g, j, k] -= root[i, j] * row[k]
                    result[g, k, j] -= root[i, j] * row[k]
    return result


class _InverseRoot(Op):
    """Maps matrices to the inverses of their lower Cholesky factors. The ``slope`` form is its gradient."""

    __props__ = ("slope",)

    def __init__(self, slope: bool) -> None:
        self.slope = slope

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _inverse_root_slope(*inputs) if self.slope else _inverse_root(*inputs)

    def infer_shape(self, *given: Any) -> list[Any]:
        return [given[-1][0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [pt.specify_shape(_InverseRoot(True)(outputs[0], cotangents[0]), inputs[0].type.shape)]


_register(_InverseRoot, lambda op: _inverse_root_slope if op.slope else _inverse_root)


inverse_root = _InverseRoot(False)
