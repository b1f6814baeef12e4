"""Transforms that make welfare normal, their estimation, and the moments of welfare on its own scale."""

from dataclasses import dataclass, replace
from math import comb
from numbers import Real

import numpy as np
from scipy import optimize, special

from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import Array
from bayessae.numerics.links import capped_moments, normal_nodes
from bayessae.unit.inputs.records import Records
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout


@dataclass(frozen=True)
class Transform:
    """Box and Cox's transform of (welfare + ``shift``) / ``scale``. A ``power`` of None leaves welfare as it is."""

    power: float | None
    shift: float = 0.0
    scale: float = 1.0
    unknown: str | None = None  # the field to estimate

    def __str__(self) -> str:
        inner = f"(y + {self.shift:.6g})" if self.shift else "y"
        if not self.power and self.unknown != "power":
            return "none" if self.power is None else f"log {inner}"
        return f"Box-Cox of {inner} / {self.scale:.6g}, with power {self.power:.4g}"

    @property
    def least(self) -> float:
        """The welfare that the model never goes below."""
        return -np.inf if self.power is None else -self.shift

    def forward(self, y: Array | float) -> Array:
        return (
            np.asarray(y)
            if self.power is None
            else special.boxcox(np.maximum(y + self.shift, 1e-300) / self.scale, self.power)
        )

    def inverse(self, t: Array) -> Array:
        if self.power is None:
            return t
        plain = np.exp(t) if self.power < 1e-8 else np.maximum(1 + self.power * t, 0) ** (1 / self.power)
        return self.scale * plain - self.shift

    def log_jacobian(self, y: Array) -> Array:
        if self.power is None:
            return 0 * y
        return (self.power - 1) * np.log((y + self.shift) / self.scale) - np.log(self.scale)

    def moments(self, mean: Array, variance: Array, cap: Array | None = None) -> tuple[Array, Array]:
        """Return the mean and variance of welfare whose transform is normal, but held at a ``cap``."""
        if self.power is None:
            return mean, variance
        if self.power == 0:
            first = np.exp(mean + variance / 2)
            spread = first**2 * np.expm1(variance)
            if cap is not None:
                near = cap - mean < 2 * variance + 4 * np.sqrt(variance)
                first[near], spread[near] = capped_moments(
                    mean[near], variance[near], np.broadcast_to(cap, near.shape)[near]
                )
            return self.scale * first - self.shift, self.scale**2 * spread
        first = second = np.zeros_like(mean)
        for node, weight in zip(*normal_nodes(14), strict=True):
            value = self.inverse(np.minimum(mean + node * np.sqrt(variance), np.inf if cap is None else cap))
            first, second = first + weight * value, second + weight * value**2
        return first, second - first**2

    def shortfalls(self, mean: Array, variance: Array, line: Array | float, highest: int) -> list[Array]:
        """Return the means of (1 − welfare / line)^k among the poor, times their share, for k up to ``highest``."""
        sd = np.sqrt(variance)
        z = (self.forward(line) - mean) / sd
        if np.all(line <= self.least):
            return [np.zeros_like(z)] * (highest + 1)
        results = [special.ndtr(z)]
        if self.power is None:
            step, gap = sd / line, z * sd / line
            for k in range(1, highest + 1):
                lower = step * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) if k == 1 else (k - 1) * step**2 * results[k - 2]
                results.append(gap * results[k - 1] + lower)
        elif self.power == 0:
            partial = [
                results[0],
                *(np.exp(k * sd * (k * sd / 2 - z)) * special.ndtr(z - k * sd) for k in range(1, highest + 1)),
            ]
            for k in range(1, highest + 1):
                results.append(
                    sum(comb(k, j) * (-1) ** j * partial[j] for j in range(k + 1)) * (1 + self.shift / line) ** k
                )
        elif highest:
            results += [np.zeros_like(z) for _ in range(highest)]
            top, bottom = np.minimum(z, 5.5), np.minimum(z, 0) - 5.5
            for node, weight in zip(*special.roots_sh_legendre(20), strict=True):
                point = bottom + (top - bottom) * node
                term = weight * (top - bottom) * np.exp(-point * point / 2) / np.sqrt(2 * np.pi)
                gap = 1 - self.inverse(mean + sd * point) / line
                for k in range(1, highest + 1):
                    results[k] += (term := term * gap)
        return [np.maximum(result, 0) for result in results]


def read_transform(records: Records, name: str | None, shift: float | None, zeros_apart: bool) -> Transform:
    choose("transform", name, ("none", None, "log", "shifted_log", "box_cox"))
    if shift is not None and (name in ("none", None) or not isinstance(shift, Real) or not np.isfinite(float(shift))):
        raise InputError("shift must be a number, which is added to welfare before a log or Box-Cox transform.")
    if name in ("none", None):
        return Transform(None)
    if name == "shifted_log" and shift is None:
        return Transform(0.0, unknown="shift")
    table, shift = records.table, float(shift or 0)
    remedy = (
        "Use transform='shifted_log' without shift=, which is then estimated. A small one would make these outliers. "
        "Many zeros also suit errors='flexible'."
    )
    y = table.numbers(records.outcome)
    table.refuse((y + shift <= 0) & ~((y == 0) & zeros_apart), records.outcome, f"is not above {0 - shift:g}", remedy)
    if name == "box_cox":
        return Transform(0.0, shift, float(np.exp(np.log(records.y[records.y + shift > 0] + shift).mean())), "power")
    return Transform(0.0, shift)


def estimated(transform: Transform, layout: OneWayLayout, y: Array) -> Transform:
    """Maximise the restricted likelihood over the unknown: a power from 0 to 2, or a shift of up to 50 SDs."""
    if transform.unknown is None:
        return transform

    def at(value: float) -> Transform:
        if transform.unknown == "power":
            return replace(transform, power=value)
        return replace(transform, shift=float(y.std() * np.exp(value) - y.min()))

    def deviance(value: float) -> float:
        trial = at(value)
        z = trial.forward(y) / np.exp(np.average(trial.log_jacobian(y), weights=layout.weights)) / y.std()
        summary = layout.summarise(z - z.mean() * has_constant(layout))
        area, unit = summary.variances(restricted=True)
        return -float(summary.profile(np.array([area / unit]), restricted=True)[0])

    bounds = (0, 2) if transform.unknown == "power" else (-7, 4)
    best = float(optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-6}).x)
    return at(0.0 if transform.unknown == "power" and best < 1e-4 else best)


def has_constant(layout: OneWayLayout) -> bool:
    """Say whether the orthonormal columns span a constant, so that centring changes nothing but the rounding."""
    return bool(np.isclose((layout.x.mean(axis=0) ** 2).sum(), 1))
