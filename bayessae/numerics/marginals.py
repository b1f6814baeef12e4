"""Estimates with their uncertainty, in the several forms that estimators give it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from bayessae.numerics.arrays import TINY, Array, blocks, interpolate

_ROUNDING = 1e-12  # A weight, or an SD beside its quantity's scale, counts as zero below this.
_MOST_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-5  # in SDs, of the last step. The error that is left is about its square.
_BISECTION_TOLERANCE = 1e-10  # in SDs, of the bracket's width


class Marginals(Protocol):
    """Point estimates of several quantities, their standard errors, and equal-tailed intervals at any level.

    Each array is shaped (quantities,).
    """

    @property
    def estimate(self) -> Array: ...

    @property
    def se(self) -> Array: ...

    def interval(self, level: float) -> tuple[Array, Array]: ...


def tails(level: float) -> Array:
    """Return the two probabilities that bound an equal-tailed interval."""
    return np.array([0.5 - level / 2, 0.5 + level / 2])


@dataclass(frozen=True)
class Normal:
    """Intervals of estimate ± z × se."""

    estimate: Array
    se: Array

    def interval(self, level: float) -> tuple[Array, Array]:
        half = special.ndtri(0.5 + level / 2) * self.se
        return self.estimate - half, self.estimate + half


@dataclass(frozen=True)
class Custom:
    """Intervals from a function of the level."""

    estimate: Array
    se: Array
    bounds: Callable[[float], tuple[Array, Array]]

    def interval(self, level: float) -> tuple[Array, Array]:
        return self.bounds(level)


def mapped(values: Marginals, function: Callable[[Array], Array], se: Array) -> Marginals:
    """Pass estimates and interval ends through an increasing function. The caller gives the new ``se``."""

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = values.interval(level)
        return function(lower), function(upper)

    return Custom(function(values.estimate), se, bounds)


def taken(values: Marginals, places: Array) -> Marginals:
    """Pick the quantities at some ``places``."""

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = values.interval(level)
        return lower[places], upper[places]

    return Custom(values.estimate[places], values.se[places], bounds)


def either(marked: Array, first: Marginals, second: Marginals) -> Marginals:
    """Take the ``marked`` quantities from the ``first``, and the rest from the ``second``."""

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = np.where(marked, first.interval(level), second.interval(level))
        return lower, upper

    estimate = np.where(marked, first.estimate, second.estimate)
    return Custom(estimate, np.where(marked, first.se, second.se), bounds)


def rescaled(values: Marginals, centre: Array | float, scale: Array | float) -> Marginals:
    """Return those of centre + scale × value, for a positive ``scale``."""
    return mapped(values, lambda value: centre + scale * value, scale * values.se)


def clipped(values: Marginals, lower: Array | float, upper: Array | float) -> Marginals:
    """Keep estimates and interval ends within bounds. The SEs stay as they are."""
    return mapped(values, lambda value: np.clip(value, lower, upper), values.se)


class Empirical:
    """Summaries of ``draws``, shaped (draws, quantities). A function makes them when they are first needed."""

    def __init__(self, draws: Array | Callable[[], Array]) -> None:
        self._draws = draws

    @cached_property
    def draws(self) -> Array:
        return self._draws() if callable(self._draws) else self._draws

    @cached_property
    def estimate(self) -> Array:
        return self.draws.mean(axis=0)

    @cached_property
    def se(self) -> Array:
        return np.concatenate([self.draws[:, rows].std(axis=0, ddof=1) for rows in self._blocks])

    @property
    def _blocks(self) -> list[slice]:
        return list(blocks(self.draws.shape[1], len(self.draws))) or [slice(0)]

    def interval(self, level: float) -> tuple[Array, Array]:
        """Interpolate between the order statistics, as `np.quantile` does. Sorting first is faster."""
        probabilities = np.linspace(0, 1, len(self.draws))
        ends = []
        for rows in self._blocks:
            ordered = np.sort(self.draws[:, rows].T.copy()).T
            ends.append(interpolate(probabilities, ordered, tails(level)))
        lower, upper = np.hstack(ends)
        return lower, upper


def around(estimate: Array, truths: Array) -> Marginals:
    """Give estimates the errors and intervals of draws that lie around them as the true values would.

    ``truths`` is shaped (draws, quantities). The SE is their root mean squared distance from the ``estimate``, and the
    interval is theirs, widened if need be to hold it.
    """
    drawn = Empirical(truths)

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = drawn.interval(level)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    se = np.hypot(drawn.se, drawn.estimate - estimate)
    return Custom(estimate, se * (se > _ROUNDING * np.abs(estimate)), bounds)


class NormalMixture:
    """Each of ``size`` quantities is a mixture of normals with the same ``weights``.

    ``components(rows)`` returns the means and variances for a slice of the quantities, each shaped (weights, rows).
    They are made a block at a time and not kept, so memory does not grow with weights × size.
    """

    def __init__(self, weights: Array, components: Callable[[slice], tuple[Array, Array]], size: int) -> None:
        self.weights = weights
        self.components = components
        self.estimate: Array = np.empty(size)
        self.se: Array = np.empty(size)
        for rows in blocks(size, len(weights)):
            mean, variance = components(rows)
            self.estimate[rows] = mean[0] + weights @ (mean - mean[0])  # exact if all the means are equal
            self.se[rows] = np.sqrt(weights @ (variance + (mean - self.estimate[rows]) ** 2))

    def interval(self, level: float) -> tuple[Array, Array]:
        """Return the mixtures' own quantiles. An upper one is minus the lower one of the mirrored mixture."""
        lower, upper = np.tile(self.estimate, (2, 1))
        heavy = self.weights > _ROUNDING
        weights = self.weights[heavy]
        probability = 0.5 - level / 2
        for rows in blocks(len(self.estimate), len(self.weights)):
            uncertain = self.se[rows] > 0
            centre = self.estimate[rows][uncertain]
            scale = self.se[rows][uncertain]
            mean, variance = self.components(rows)
            mean = (mean[heavy][:, uncertain] - centre) / scale
            sd = np.maximum(np.sqrt(variance[heavy][:, uncertain]) / scale, _ROUNDING)
            lower[rows][uncertain] += scale * _lower_quantile(weights, mean, sd, probability)
            upper[rows][uncertain] -= scale * _lower_quantile(weights, -mean, sd, probability)
        return lower, upper


def _lower_quantile(weights: Array, mean: Array, sd: Array, probability: float) -> Array:
    """Solve Σ_k w_k Φ((q − mean_k) / sd_k) = p for q, where ``mean`` and ``sd`` are shaped (weights, mixtures).

    Each mixture has the mean 0 and the variance 1, so by Cantelli's inequality −√((1 − p) / p) ≤ q ≤ √(p / (1 − p)).
    Newton's method gives way to bisection wherever it leaves that bracket, which shrinks at each step.
    """
    low = np.full(mean.shape[1], -np.sqrt((1 - probability) / probability))
    high = np.full(mean.shape[1], np.sqrt(probability / (1 - probability)))
    value = np.full(mean.shape[1], special.ndtri(probability))
    for _ in range(_MOST_NEWTON_STEPS):
        z = (value - mean) / sd
        excess = weights @ special.ndtr(z) - probability
        density = weights @ (np.exp(-0.5 * z * z) / sd) / np.sqrt(2 * np.pi)
        low = np.where(excess < 0, value, low)
        high = np.where(excess < 0, high, value)
        step = excess / np.maximum(density, TINY)
        inside = (value - step >= low) & (value - step <= high)
        value = np.where(inside, value - step, (low + high) / 2)
        converged = (inside & (np.abs(step) < _NEWTON_TOLERANCE)) | (high - low < _BISECTION_TOLERANCE)
        if converged.all():
            break
    return value


def pooled_score(log_weights: Array, scores: Array) -> Array:
    """Return Φ⁻¹(Σ_s w_s Φ(z_s)), for normal ``scores`` z and weights w that are normalised down the first axis."""
    side = np.where(scores.mean(axis=0) > 0, -1.0, 1.0)  # Work in the nearer tail, for precision.
    tail = (special.softmax(log_weights, axis=0) * special.ndtr(side * scores)).sum(axis=0)
    return side * special.ndtri(np.clip(tail, TINY, 1 - 1e-16))
