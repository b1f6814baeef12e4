"""The log density of many small normal vectors, with its gradient, in one compiled pass. Importing this imports PyMC.

PyTensor's own batched Cholesky calls LAPACK once per matrix, which costs far more than the arithmetic.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayessae.numerics.arrays import Array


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


@register_funcify_default_op_cache_key(BlockNormal)
def _compiled(op: BlockNormal, **_: Any) -> tuple[Any, int]:
    return numba_njit(_log_density), 1  # Raise the number whenever the function changes: it keys the cache on disk.
