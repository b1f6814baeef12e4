"""The records' mixtures, each in one compiled pass. Importing this imports PyMC.

`build` states the same density in plain PyTensor, which any backend can sample but is three times as slow.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayessae.bayes.caches import despite_damage
from bayessae.numerics.arrays import Array


@register_jitable(forceinline=True)
def _decay(x: float) -> float:
    """Return exp(−x) to 13 digits, for x up to 128. Unlike the library's, it runs on several numbers at once."""
    y, value = min(x, 128.0) * (-1 / 512), 1.0
    for k in range(11, 0, -1):
        value = 1 + value * (y * (1 / k))
    for _ in range(9):
        value *= value
    return value


@register_jitable(error_model="numpy")
def _mixtures(
    left: Array, variance: Array, correct: Array, kinds: Array, between: float, share: Array, spread: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the components' precisions and densities, shaped (kinds, groups, records), and by record their weighted
    sum and the exponent by which they were raised.

    ``left`` is the outcome less each group's mean, ``kinds`` has the errors' weights, shifts and variance ratios, and
    ``between`` multiplies ``spread``. The rest is as in `Owners`.
    """
    (groups, count), sorts = left.shape, kinds.shape[1]
    precision, density = np.empty((sorts, groups, count)), np.empty((sorts, groups, count))
    mass, least = np.full(count, 1e-300), np.full(count, np.inf)
    for e in range(sorts):
        for g in range(groups):
            shift, ratio, p, d, r, s = kinds[1, e], kinds[2, e], precision[e, g], density[e, g], left[g], spread[g]
            for i in range(count):
                p[i] = 1 / (ratio * variance[i] + s[i] * between)
                d[i] = (r[i] - shift) ** 2 * p[i] / 2
            for i in range(count):
                least[i] = min(least[i], d[i])
    for e in range(sorts):
        for g in range(groups):
            weight, own, p, d, s = kinds[0, e], 1.0 * (g == 0), precision[e, g], density[e, g], share[g]
            for i in range(count):
                d[i] = _decay(d[i] - least[i]) * np.sqrt(p[i])
            for i in range(count):
                mass[i] += d[i] * weight * (s[i] + correct[i] * (own - s[i]))
    return precision, density, mass, least


def _log_density(
    left: Array,
    variance: Array,
    correct: Array,
    kinds: Array,
    between: Array,
    share: Array,
    spread: Array,
    weights: Array,
) -> tuple[Array, ...]:
    """Return the total, less a constant, and its slopes in the first five arguments."""
    of_left, of_variance, of_correct = np.empty(left.shape), np.empty(len(weights)), np.empty(len(weights))
    total, of_kinds, of_between = np.zeros(1), np.zeros(kinds.shape), np.zeros(1)
    for start in range(0, len(weights), 512):  # So many records stay in the processor's cache.
        k = slice(start, start + 512)
        by_group = left[:, k].copy(), share[:, k].copy(), spread[:, k].copy()
        part = _some(by_group, variance[k].copy(), correct[k].copy(), kinds, between, weights[k], of_kinds, of_between)
        total[0] += part[0]
        for g in range(len(left)):
            _copy(part[1][g], of_left[g, k])
        _copy(part[2], of_variance[k])
        _copy(part[3], of_correct[k])
    return total, of_left, of_variance, of_correct, of_kinds, of_between


@register_jitable
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@register_jitable(error_model="numpy")
def _some(
    by_group: tuple[Array, Array, Array],
    variance: Array,
    correct: Array,
    kinds: Array,
    between: Array,
    weights: Array,
    of_kinds: Array,
    of_between: Array,
) -> tuple[float, Array, Array, Array]:
    """Return some records' total and their own slopes, and add to the last two."""
    (left, share, spread), count = by_group, len(weights)
    precision, density, mass, least = _mixtures(left, variance, correct, kinds, between[0], share, spread)
    of_left, of_variance, of_correct = np.zeros(left.shape), np.zeros(count), np.zeros(count)
    scale = weights / mass
    chance, of_mean, of_spread = np.empty(count), np.empty(count), np.empty(count)
    for e in range(kinds.shape[1]):
        for g in range(len(left)):
            weight, shift, ratio, own = kinds[0, e], kinds[1, e], kinds[2, e], 1.0 * (g == 0)
            p, d, r, s, total = precision[e, g], density[e, g], left[g], share[g], of_left[g]
            for i in range(count):
                chance[i] = d[i] * scale[i] * weight * (s[i] + correct[i] * (own - s[i]))
            for i in range(count):
                of_correct[i] += d[i] * scale[i] * weight * (own - s[i])
            for i in range(count):
                pull = (r[i] - shift) * p[i]
                of_mean[i], of_spread[i] = chance[i] * pull, chance[i] * (pull * pull - p[i]) / 2
            for i in range(count):
                total[i] -= of_mean[i]
                of_variance[i] += of_spread[i] * ratio
            of_between[0] += of_spread @ spread[g]
            if kinds.shape[1] > 1:
                of_kinds[0, e] += chance.sum() / weight
                of_kinds[1, e] += of_mean.sum()
                of_kinds[2, e] += of_spread @ variance
    return (weights * (np.log(mass) - least)).sum(), of_left, of_variance, of_correct


class RecordDensity(Op):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        given = [pt.as_tensor_variable(one).astype(float) for one in inputs]
        return Apply(self, given, [pt.dvector(), *(pt.tensor(dtype=float, shape=(None,) * v.ndim) for v in given[:5])])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for output, value in zip(outputs, _log_density(*inputs), strict=True):
            output[0] = value

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        slopes = (
            pt.specify_shape(cotangents[0][0] * s, v.type.shape) for s, v in zip(outputs[1:], inputs, strict=False)
        )
        return [*slopes, *(one.zeros_like() for one in inputs[5:])]


@register_funcify_default_op_cache_key(RecordDensity)
def _compiled(op: RecordDensity, **_: Any) -> tuple[Any, int]:
    return numba_njit(_log_density, error_model="numpy"), 1  # Raise the number with any change: it keys the cache.


def _swaps(
    left: Array,
    variance: Array,
    correct: Array,
    kinds: Array,
    between: Array,
    share: Array,
    spread: Array,
    rng: np.random.Generator,
) -> Array:
    result, (groups, count) = np.zeros(variance.shape), share.shape
    for k in range(len(left)):
        precision, density, mass, _ = _mixtures(left[k], variance[k], correct[k], kinds[k], between[k], share, spread)
        rest, passed = rng.random(count) * mass, np.zeros(count, np.int64)
        for c in range(kinds.shape[2] * groups - 1):
            e, g = divmod(c, groups)
            weight, own, d, s, right = kinds[k, 0, e], 1.0 * (g == 0), density[e, g], share[g], correct[k]
            for i in range(count):
                rest[i] -= d[i] * weight * (s[i] + right[i] * (own - s[i]))
                passed[i] += rest[i] >= 0
        for i in range(count):
            if not passed[i]:
                continue
            e, g = divmod(int(passed[i]), groups)
            within = spread[g, i] * between[k]
            kept, noise = within * precision[e, g, i], rng.standard_normal()
            own = kept * (left[k, g, i] - kinds[k, 1, e]) + np.sqrt(within * max(1 - kept, 0.0)) * noise
            result[k, i] = own + left[k, 0, i] - left[k, g, i]
    return result


@cache
def _swapper() -> Any:
    try:
        return numba.njit(cache=True, error_model="numpy")(_swaps)
    except RuntimeError:  # There is nowhere to keep it.
        return numba.njit(error_model="numpy")(_swaps)


def swaps(*arrays: Array, rng: np.random.Generator) -> Array:
    """Draw by how much the regression value of each outcome's owner exceeds that of its record.

    The arguments are those of `_mixtures`. The first five have a leading axis over the draws.
    """
    return despite_damage(lambda: _swapper()(*(np.require(one, float, ["C", "W"]) for one in arrays), rng))
