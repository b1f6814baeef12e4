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

_VERSION = 2  # Raise it whenever a function here changes: it keys the cache on disk.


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
    """Return the log density of N(0, V) at r for each block, and its gradients in V and in r.

    Those are −(log |2π V| + r'V⁻¹r) / 2, then (V⁻¹r r'V⁻¹ − V⁻¹) / 2, and −V⁻¹r. Gauss-Jordan elimination inverts V in
    place, and the product of its pivots is |V|. The results are NaN where V is not positive definite.
    """
    count, size = residuals.shape
    log_density = np.zeros(count)
    covariance_gradient = covariance.copy()
    residual_gradient = np.zeros((count, size))
    for block in range(count):
        matrix = covariance_gradient[block]  # V, then V⁻¹, and at last the gradient
        for k in range(size):
            pivot = matrix[k, k]
            log_density[block] -= 0.5 * np.log(2 * np.pi * pivot)
            inverse_pivot = 1 / pivot if pivot > 0 else np.nan
            matrix[k, k] = 1.0
            for j in range(size):
                matrix[k, j] *= inverse_pivot
            for i in range(size):
                if i != k:
                    factor = matrix[i, k]
                    matrix[i, k] = 0.0
                    for j in range(size):
                        matrix[i, j] -= factor * matrix[k, j]
        for i in range(size):
            for j in range(size):
                residual_gradient[block, i] -= matrix[i, j] * residuals[block, j]
            log_density[block] += 0.5 * residual_gradient[block, i] * residuals[block, i]
        for i in range(size):
            for j in range(size):
                matrix[i, j] = 0.5 * (residual_gradient[block, i] * residual_gradient[block, j] - matrix[i, j])
    return log_density, covariance_gradient, residual_gradient


class BlockNormal(Op):
    """Maps covariances (blocks, size, size) and residuals (blocks, size) to log densities and their two gradients.

    Only the first output may be differentiated.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), [pt.dvector(), pt.dtensor3(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, _log_density(*inputs), strict=True):
            output[0] = value

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        _, covariance_gradient, residual_gradient = outputs
        of_log_density = cotangents[0]
        return [of_log_density[:, None, None] * covariance_gradient, of_log_density[:, None] * residual_gradient]


_register(BlockNormal, lambda op: _log_density)


def _inverse_root(matrices: Array) -> Array:
    """Return R = L⁻¹ for each matrix A = L L', shaped (blocks, size, size), with L lower triangular.

    Row i follows from the earlier rows. For j < i, L_ij = Σ_k R_jk A_ik. Then R_ii = (A_ii − Σ_j L_ij²)^(−½), and
    R_ik = −R_ii Σ_j L_ij R_jk. It is NaN where A is not positive definite.
    """
    size = matrices.shape[1]
    result = np.zeros(matrices.shape)
    factor_row = np.empty(size)  # row i of L
    for block in range(len(matrices)):
        root = result[block]
        for i in range(size):
            pivot = matrices[block, i, i]
            for j in range(i):
                factor_row[j] = 0.0
                for k in range(j + 1):
                    factor_row[j] += root[j, k] * matrices[block, i, k]
                pivot -= factor_row[j] ** 2
            root[i, i] = 1 / np.sqrt(pivot) if pivot > 0 else np.nan
            for j in range(i):
                for k in range(j + 1):
                    root[i, k] -= root[i, i] * factor_row[j] * root[j, k]
    return result


def _inverse_root_gradient(roots: Array, root_gradients: Array) -> Array:
    """Turn a gradient G in R = `_inverse_root`(A) into that in A. All are shaped (blocks, size, size).

    It is the symmetric part of −R' Φ(G R') R, where Φ keeps a matrix's lower triangle and halves its diagonal.
    """
    size = roots.shape[1]
    result = np.zeros(roots.shape)
    half_row = np.empty(size)  # row i of Φ(G R') R / 2
    for block in range(len(roots)):
        root = roots[block]
        for i in range(size):
            half_row[:] = 0.0
            for j in range(i + 1):
                entry = 0.0  # (G R')_ij
                for k in range(j + 1):
                    entry += root_gradients[block, i, k] * root[j, k]
                for k in range(j + 1):
                    half_row[k] += entry * root[j, k] * (0.25 if i == j else 0.5)
            for j in range(i + 1):
                for k in range(i + 1):
                    result[block, j, k] -= root[i, j] * half_row[k]
                    result[block, k, j] -= root[i, j] * half_row[k]
    return result


class _InverseRoot(Op):
    """Maps matrices to the inverses of their lower Cholesky factors. With ``backward``, it is that map's pullback."""

    __props__ = ("backward",)

    def __init__(self, backward: bool) -> None:
        self.backward = backward

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = _inverse_root_gradient(*inputs) if self.backward else _inverse_root(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        input_shapes = arguments[-1]
        return [input_shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        gradient = _InverseRoot(backward=True)(outputs[0], cotangents[0])
        return [pt.specify_shape(gradient, inputs[0].type.shape)]


_register(_InverseRoot, lambda op: _inverse_root_gradient if op.backward else _inverse_root)


inverse_root = _InverseRoot(backward=False)
