"""Estimating equations for a nested error regression with any variances, robust or not.

With a finite Huber constant they are those of Sinha and Rao (2009). With an infinite one they are the equations of
maximum likelihood or REML, in which the extra variances are held fixed at each step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array, group_sums

type Extra = Callable[[Array], tuple[Array | float, Array | float]]
"""Maps the coefficients to known variances that add to each area's and to each unit's."""


class Covariance:
    """V = diag(``unit``) plus a block of ``area`` in each area. ``multiplier`` is ∂ unit / ∂ (unit variance)."""

    def __init__(self, codes: Array, area: Array, unit: Array, multiplier: Array) -> None:
        self.codes, self.area, self.unit_variance, self.multiplier = codes, area, unit, multiplier
        self.weight = 1 / unit
        self.precision = self.sums(self.weight)
        self.shrinkage = 1 / (1 + area * self.precision)
        self.g1 = area * self.shrinkage

    def sums(self, values: Array) -> Array:
        return group_sums(self.codes, values, len(self.area))

    @cached_property
    def total(self) -> Array:
        """The diagonal of V."""
        return self.area[self.codes] + self.unit_variance

    def effects(self, values: Array) -> Array:
        """Return the best linear predictor of the area effects from these residuals, or from each column."""
        return (self.sums((values.T * self.weight).T).T * self.g1).T

    def solve(self, values: Array) -> Array:
        return ((values - self.effects(values)[self.codes]).T * self.weight).T

    def quadratics(self, solved: Array) -> Array:
        """Return z'(∂V)z for the two variances, where z is a vector or a matrix."""
        sums = self.sums(solved)
        return np.array([sums.T @ sums, (solved.T * self.multiplier) @ solved])

    @cached_property
    def _bend(self) -> Array:
        return self.sums(self.multiplier * self.weight**2)

    @cached_property
    def traces(self) -> Array:
        """tr(V⁻¹ ∂V) for the two variances."""
        return np.array([self.precision @ self.shrinkage, self.multiplier @ self.weight - self.g1 @ self._bend])

    @cached_property
    def information(self) -> Array:
        """tr(V⁻¹ ∂V V⁻¹ ∂V), which is twice Fisher's."""
        squares, cross = (self.multiplier * self.weight) ** 2, self.shrinkage**2 @ self._bend
        last = squares.sum() - 2 * self.g1 @ self.sums(squares * self.weight) + ((self.g1 * self._bend) ** 2).sum()
        return np.array([[((self.precision * self.shrinkage) ** 2).sum(), cross], [cross, last]])

    def weight_slopes(self) -> Array:
        """Return the derivatives, in the two variances, of each unit's weight in its area's predicted effect."""
        g1 = self.g1[self.codes]
        bend = g1 * self._bend[self.codes] - self.multiplier * self.weight
        return np.array([self.shrinkage[self.codes] ** 2 * self.weight, g1 * self.weight * bend])

    def variance_of(self, weights: Array) -> Array:
        """Return the variance of each area's sum of residuals under these ``weights``."""
        return self.area * self.sums(weights) ** 2 + self.sums(weights**2 * self.unit_variance)

    def whitened(self, residuals: Array) -> Array:
        """Return residuals that are independent and standard normal if the model is right."""
        means = self.sums(residuals * self.weight) / np.where(self.precision > 0, self.precision, 1)
        return (residuals - ((1 - np.sqrt(self.shrinkage)) * means)[self.codes]) * np.sqrt(self.weight)

    def log_likelihood(self, residuals: Array) -> float:
        log_det = np.log(2 * np.pi * self.unit_variance).sum() - np.log(self.shrinkage).sum()
        return -0.5 * float(log_det + residuals @ self.solve(residuals))


@dataclass(frozen=True)
class Estimate:
    coefficients: Array
    variances: Array  # of the areas and of the units
    converged: bool = True


@dataclass(frozen=True)
class Mixed:
    """The regression of ``y`` on ``x``. Where every ``multiplier`` is zero, there is no unit variance to estimate."""

    codes: Array
    areas: int
    x: Array
    y: Array
    multiplier: Array
    extra: Extra | None = None

    def covariance(self, estimate: Estimate) -> Covariance:
        area, unit = (0.0, 0.0) if self.extra is None else self.extra(estimate.coefficients)
        variances = estimate.variances
        area = np.broadcast_to(variances[0] + area, self.areas)
        return Covariance(self.codes, area, variances[1] * self.multiplier + unit, self.multiplier)

    def solve(self, start: Estimate, constant: float = np.inf, restricted: bool = False) -> Estimate:
        """Alternate reweighted least squares for the coefficients with a scoring step for the variances."""
        estimate, consistency, free = start, huber.consistency(constant), 1 + int(self.multiplier.any())
        damping, last = 1.0, np.zeros(2)
        for _ in range(1000):
            v = self.covariance(estimate)
            sd, solved = np.sqrt(v.total), v.solve(self.x)
            residuals = self.y - self.x @ estimate.coefficients
            weighted = solved.T * huber.weight(residuals / sd, constant)
            inverse = np.linalg.inv(weighted @ self.x)
            move = inverse @ (weighted @ residuals)
            residuals = np.clip(residuals - self.x @ move, -constant * sd, constant * sd)
            score = v.quadratics(v.solve(residuals)) / consistency - v.traces
            if restricted:
                score += (v.quadratics(solved) * inverse).sum(axis=(1, 2))
            step = bounded_step(estimate.variances, score, v.information, free)
            damping = damping * 0.7 if step @ last < -0.5 * last @ last else min(1.0, damping * 1.05)
            estimate, last = Estimate(estimate.coefficients + move, estimate.variances + damping * step), step
            scale = np.median(v.unit_variance[:1000])
            if np.abs(step).max() < 1e-10 * (scale + estimate.variances[0]) and move @ move < 1e-20 * scale:
                return Estimate(estimate.coefficients, estimate.variances * (estimate.variances > 1e-9 * scale))
        return Estimate(estimate.coefficients, estimate.variances, converged=False)


def bounded_step(variances: Array, score: Array, information: Array, free: int) -> Array:
    """Return Fisher's step, but stop the area variance at zero and let the unit variance fall by at most a half."""
    if free == 1:
        return np.array([max(score[0] / information[0, 0], -variances[0]), 0])
    step = np.linalg.solve(information, score)
    if step[0] < -variances[0]:
        step = np.array([-variances[0], (score[1] + information[0, 1] * variances[0]) / information[1, 1]])
    if step[1] < -variances[1] / 2:
        area = (score[0] + information[0, 1] * variances[1] / 2) / information[0, 0]
        step = np.array([max(area, -variances[0]), -variances[1] / 2])
    return step


@dataclass(frozen=True)
class RobustEffects:
    """Area effects that solve Fellner's equation, and the ``weights`` that make each a sum of its area's residuals."""

    effects: Array
    weights: Array
    steepness: Array  # of the equation at its root, times the area variance


def robust_effects(v: Covariance, residuals: Array, constant: float) -> RobustEffects:
    """Solve each area's monotone equation by Newton's method, inside a shrinking bracket."""
    sd, area_sd = np.sqrt(v.unit_variance), np.sqrt(v.area)
    high = np.full(len(v.area), np.abs(residuals).max() + 1.0)
    low, effects = -high, v.effects(residuals)
    for _ in range(200):
        z, bound = (residuals - effects[v.codes]) / sd, np.minimum(constant, 1e100) * area_sd
        excess = v.area * v.sums(np.clip(z, -constant, constant) / sd) - np.clip(effects, -bound, bound)
        steepness = v.area * v.sums((np.abs(z) <= constant) * v.weight) + (np.abs(effects) <= bound)
        settled = np.abs(excess) <= 1e-12 * (1 + v.area * v.precision)
        if settled.all():
            break
        low, high = np.where(excess > 0, effects, low), np.where(excess > 0, high, effects)
        newton = effects + excess / np.maximum(steepness, 1e-12)
        effects = np.where(settled, effects, np.where((low < newton) & (newton < high), newton, (low + high) / 2))
    weights = huber.weight(z, constant) * v.weight
    total = v.area * v.sums(weights) + huber.weight(effects / np.maximum(area_sd, 1e-150), constant)
    return RobustEffects(effects, (v.area / total)[v.codes] * weights, np.maximum(steepness, total / 2))


def robust_solver(model: Mixed, v: Covariance, coefficients: Array, constant: float) -> tuple[Array, Array]:
    """Return the matrix that takes y to the coefficients at the final weights, and their sandwich covariance."""
    z, solved = (model.y - model.x @ coefficients) / np.sqrt(v.total), v.solve(model.x).T
    weighted, (count, terms) = solved * huber.weight(z, constant), model.x.shape
    influence, inside = np.clip(z, -constant, constant), max(np.mean(np.abs(z) <= constant), 0.1)
    inflation = 1.0 if constant == np.inf else influence @ influence / (count - terms) / inside**2
    return np.linalg.solve(weighted @ model.x, weighted), inflation * np.linalg.inv(solved @ model.x)
