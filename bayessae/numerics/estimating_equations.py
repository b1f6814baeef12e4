"""Estimating equations for a nested error regression with any variances, robust or not.

Unit j of area i has y_ij = x_ij'β + u_i + e_ij. The variance of u_i is A_i = σ²_u + a known extra, and that of e_ij is
d_ij = k_ij σ² + a known extra. Let V be the covariance of y, U its diagonal, and r = U^(−½) (y − Xβ). With Huber's ψ,
the equations are those of Sinha and Rao (2009):

    X'V⁻¹ U^½ ψ(r) = 0,
    ψ(r)'U^½ V⁻¹ (∂V) V⁻¹ U^½ ψ(r) = E(ψ²) tr(V⁻¹ ∂V),    for ∂V = ∂V/∂σ²_u and ∂V/∂σ².

With an infinite Huber constant they are those of maximum likelihood, or with one more term of REML. The extra variances
may depend on β, and are held fixed at each step. Wherever an axis runs over "the two variances", σ²_u comes first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessae.numerics import huber
from bayessae.numerics.arrays import Array, group_sums

type Extra = Callable[[Array], tuple[Array | float, Array | float]]
"""Maps the coefficients to known variances that add to each area's and to each unit's."""

# These are all judgements.
_MOST_SCORING_STEPS = 1000
_DAMPING = 0.7  # the factor on the step length, after a step that undoes more than half of the last
_RECOVERY = 1.05  # the factor after any other step, up to a full step
_VARIANCE_TOLERANCE = 1e-10  # of a step, relative to a typical unit's whole variance
_COEFFICIENT_TOLERANCE = 1e-20  # of a step's squared length, relative to a typical unit variance
_ZERO_VARIANCE = 1e-9  # A variance this small, relative to a typical unit variance, is taken as zero.
_TYPICAL_UNITS = 1000  # The typical unit variance is the median over the first so many units.
_MOST_NEWTON_STEPS = 200
_EFFECT_TOLERANCE = 1e-12  # of Fellner's equation, relative to its derivative when no term is clipped
_LEAST_UNCLIPPED_SHARE = 0.1  # of the residuals, whose square divides the coefficients' covariance


class Covariance:
    """The covariance V of a nested error model. Area i has the block V_i = diag(d_ij) + A_i 11'.

    With w_ij = 1 / d_ij, its inverse is V_i⁻¹ = diag(w_i) − g1_i w_i w_i'. No block is ever formed.

    Attributes
    ----------
    codes
        Each unit's area, (units,).
    area
        A_i, (areas,).
    unit_variance, weight, multiplier
        d_ij, which is given as ``unit``; w_ij; and k_ij = ∂d_ij / ∂σ². Each is (units,).
    precision
        W_i = Σ_j w_ij, (areas,). It is zero in unsampled areas.
    shrinkage
        B_i = 1 / (1 + A_i W_i), (areas,).
    g1
        A_i B_i, the variance of u_i given the data and β, (areas,).
    """

    def __init__(self, codes: Array, area: Array, unit: Array, multiplier: Array) -> None:
        self.codes = codes
        self.area = area
        self.unit_variance = unit
        self.multiplier = multiplier
        self.weight = 1 / unit
        self.precision = self.sums(self.weight)
        self.shrinkage = 1 / (1 + area * self.precision)
        self.g1 = area * self.shrinkage

    def sums(self, values: Array) -> Array:
        """Add up ``values`` (units,) or (units, columns) within each area."""
        return group_sums(self.codes, values, len(self.area))

    @cached_property
    def total(self) -> Array:
        """The diagonal of V, (units,)."""
        return self.area[self.codes] + self.unit_variance

    def effects(self, values: Array) -> Array:
        """Return the effects' best linear predictor, g1_i Σ_j w_ij e_ij, from residuals e or from each column."""
        return (self.sums((values.T * self.weight).T).T * self.g1).T

    def solve(self, values: Array) -> Array:
        """Return V⁻¹ times ``values``, which are shaped (units,) or (units, columns)."""
        return ((values - self.effects(values)[self.codes]).T * self.weight).T

    def quadratics(self, solved: Array) -> Array:
        """Return z'(∂V)z for the two variances: (2,) for a vector z, and (2, columns, columns) for a matrix."""
        sums = self.sums(solved)
        return np.array([sums.T @ sums, (solved.T * self.multiplier) @ solved])

    @cached_property
    def _precision_loss(self) -> Array:
        """c_i = −∂W_i / ∂σ² = Σ_j k_ij w_ij², (areas,)."""
        return self.sums(self.multiplier * self.weight**2)

    @cached_property
    def traces(self) -> Array:
        """tr(V⁻¹ ∂V) for the two variances: Σ W_i B_i, and Σ k_ij w_ij − Σ g1_i c_i."""
        for_area = self.precision @ self.shrinkage
        for_unit = self.multiplier @ self.weight - self.g1 @ self._precision_loss
        return np.array([for_area, for_unit])

    @cached_property
    def information(self) -> Array:
        """tr(V⁻¹ ∂V V⁻¹ ∂V) for each pair of the two variances, (2, 2). It is twice Fisher's information."""
        for_area = ((self.precision * self.shrinkage) ** 2).sum()
        cross = self.shrinkage**2 @ self._precision_loss
        squares = (self.multiplier * self.weight) ** 2
        for_unit = (
            squares.sum()
            - 2 * self.g1 @ self.sums(squares * self.weight)
            + ((self.g1 * self._precision_loss) ** 2).sum()
        )
        return np.array([[for_area, cross], [cross, for_unit]])

    def weight_derivatives(self) -> Array:
        """Differentiate g1_i w_ij, each unit's weight in its area's predicted effect, in the two variances: (2, units).

        The derivatives are B_i² w_ij and g1_i w_ij (g1_i c_i − k_ij w_ij).
        """
        g1 = self.g1[self.codes]
        for_area = self.shrinkage[self.codes] ** 2 * self.weight
        for_unit = g1 * self.weight * (g1 * self._precision_loss[self.codes] - self.multiplier * self.weight)
        return np.array([for_area, for_unit])

    def variance_of(self, weights: Array) -> Array:
        """Return the variance of Σ_j a_ij (u_i + e_ij) in each area, for ``weights`` a shaped (units,)."""
        return self.area * self.sums(weights) ** 2 + self.sums(weights**2 * self.unit_variance)

    def whitened(self, residuals: Array) -> Array:
        """Return √w_ij (e_ij − (1 − √B_i) ē_i), where ē_i is the area's weighted mean of the ``residuals`` e.

        These are independent and standard normal if the model is right (Fuller and Battese, 1973).
        """
        means = self.sums(residuals * self.weight) / np.where(self.precision > 0, self.precision, 1)
        return (residuals - ((1 - np.sqrt(self.shrinkage)) * means)[self.codes]) * np.sqrt(self.weight)

    def log_likelihood(self, residuals: Array) -> float:
        """Return the log density of N(0, V) at the ``residuals``. Here log |V| = Σ log d_ij − Σ log B_i."""
        log_det = np.log(2 * np.pi * self.unit_variance).sum() - np.log(self.shrinkage).sum()
        return -0.5 * float(log_det + residuals @ self.solve(residuals))


@dataclass(frozen=True)
class Estimate:
    """A value of a nested error model's parameters."""

    coefficients: Array  # β, (terms,)
    variances: Array  # σ²_u and σ², (2,)
    converged: bool = True


@dataclass(frozen=True)
class NestedRegression:
    """The data of a nested error regression. Where every ``multiplier`` is zero, there is no σ² to estimate."""

    codes: Array  # each unit's area, (units,)
    areas: int
    x: Array  # (units, terms)
    y: Array  # (units,)
    multiplier: Array  # k_ij, (units,)
    extra: Extra | None = None

    def covariance(self, estimate: Estimate) -> Covariance:
        """Return V at the ``estimate``, with any extra variances."""
        area_extra, unit_extra = (0.0, 0.0) if self.extra is None else self.extra(estimate.coefficients)
        area_variance, unit_variance = estimate.variances
        of_areas = np.broadcast_to(area_variance + area_extra, self.areas)
        of_units = unit_variance * self.multiplier + unit_extra
        return Covariance(self.codes, of_areas, of_units, self.multiplier)

    def solve(self, start: Estimate, constant: float = np.inf, restricted: bool = False) -> Estimate:
        """Solve the module's equations, with Huber's ``constant``. They are REML's if ``restricted``.

        Reweighted least squares for the coefficients alternates with a scoring step for the variances. That step is
        damped while it swings to and fro.
        """
        estimate = start
        free = 2 if self.multiplier.any() else 1
        damping = 1.0
        last_step = np.zeros(2)
        for _ in range(_MOST_SCORING_STEPS):
            v = self.covariance(estimate)
            move, score = self._move_and_score(v, estimate.coefficients, constant, restricted)
            step = bounded_step(estimate.variances, score, v.information, free)
            swings_back = step @ last_step < -0.5 * last_step @ last_step
            damping = damping * _DAMPING if swings_back else min(1.0, damping * _RECOVERY)
            estimate = Estimate(estimate.coefficients + move, estimate.variances + damping * step)
            last_step = step

            typical = np.median(v.unit_variance[:_TYPICAL_UNITS])
            variances_converged = np.abs(step).max() < _VARIANCE_TOLERANCE * (typical + estimate.variances[0])
            if variances_converged and move @ move < _COEFFICIENT_TOLERANCE * typical:
                positive = estimate.variances > _ZERO_VARIANCE * typical
                return Estimate(estimate.coefficients, estimate.variances * positive)
        return Estimate(estimate.coefficients, estimate.variances, converged=False)

    def _move_and_score(
        self, v: Covariance, coefficients: Array, constant: float, restricted: bool
    ) -> tuple[Array, Array]:
        """Return the coefficients' move (terms,), and then twice the score of the two variances (2,).

        With Ω = diag(ψ(r) / r), the move is (X'V⁻¹ΩX)⁻¹ X'V⁻¹Ω (y − Xβ). With e = U^½ ψ(r) after that move, twice the
        score is e'V⁻¹(∂V)V⁻¹e / E(ψ²) − tr(V⁻¹ ∂V). REML adds tr[(X'V⁻¹ΩX)⁻¹ X'V⁻¹(∂V)V⁻¹X].
        """
        sd = np.sqrt(v.total)
        solved_x = v.solve(self.x)
        residuals = self.y - self.x @ coefficients
        weighted = solved_x.T * huber.weight(residuals / sd, constant)
        inverse = np.linalg.inv(weighted @ self.x)
        move = inverse @ (weighted @ residuals)

        clipped = np.clip(residuals - self.x @ move, -constant * sd, constant * sd)
        score = v.quadratics(v.solve(clipped)) / huber.consistency(constant) - v.traces
        if restricted:
            score += (v.quadratics(solved_x) * inverse).sum(axis=(1, 2))
        return move, score


def bounded_step(variances: Array, score: Array, information: Array, free: int) -> Array:
    """Return the scoring step I⁻¹s for the two variances, within bounds. With ``free`` = 1, only σ²_u moves.

    σ²_u stops at zero, and σ² may fall by at most a half. Where one meets its bound, the other's step is the best
    given that.
    """
    area_variance = variances[0]
    if free == 1:
        return np.array([max(score[0] / information[0, 0], -area_variance), 0])
    unit_variance = variances[1]
    area_step, unit_step = np.linalg.solve(information, score)
    if area_step < -area_variance:
        area_step = -area_variance
        unit_step = (score[1] + information[0, 1] * area_variance) / information[1, 1]
    if unit_step < -unit_variance / 2:
        unit_step = -unit_variance / 2
        area_step = (score[0] + information[0, 1] * unit_variance / 2) / information[0, 0]
        area_step = max(area_step, -area_variance)
    return np.array([area_step, unit_step])


@dataclass(frozen=True)
class RobustEffects:
    """The solution of Fellner's equation: see `robust_effects`."""

    effects: Array  # u_i, (areas,)
    weights: Array  # a_ij such that u_i = Σ_j a_ij e_ij for the residuals e, (units,)
    steepness: Array  # −F_i' at the root, (areas,). It is held to at least half of that with ψ(z) / z for ψ'(z).


def robust_effects(v: Covariance, residuals: Array, constant: float) -> RobustEffects:
    """Predict the area effects from ``residuals`` e = y − Xβ (units,), by Fellner's (1986) equation.

    Times A_i, so that it holds at A_i = 0 too, the equation of area i is

        F_i(u) = A_i Σ_j ψ((e_ij − u) / √d_ij) / √d_ij − √A_i ψ(u / √A_i) = 0.

    F_i is decreasing. Its root is found by Newton's method, or by bisection where that leaves a shrinking bracket.
    """
    unit_sd = np.sqrt(v.unit_variance)
    area_sd = np.sqrt(v.area)
    bound = np.minimum(constant, 1e100) * area_sd  # An infinite constant times a zero SD would be NaN.
    high = np.full(len(v.area), np.abs(residuals).max() + 1.0)
    low = -high
    effects = v.effects(residuals)
    for _ in range(_MOST_NEWTON_STEPS):
        z = (residuals - effects[v.codes]) / unit_sd
        excess = v.area * v.sums(np.clip(z, -constant, constant) / unit_sd) - np.clip(effects, -bound, bound)  # F
        steepness = v.area * v.sums((np.abs(z) <= constant) * v.weight) + (np.abs(effects) <= bound)  # −F'
        converged = np.abs(excess) <= _EFFECT_TOLERANCE * (1 + v.area * v.precision)
        if converged.all():
            break
        low = np.where(excess > 0, effects, low)
        high = np.where(excess > 0, high, effects)
        newton = effects + excess / np.maximum(steepness, 1e-12)
        in_bracket = (low < newton) & (newton < high)
        effects = np.where(converged, effects, np.where(in_bracket, newton, (low + high) / 2))

    # Written with the weights ψ(z) / z, the equation is linear in u.
    unit_weights = huber.weight(z, constant) * v.weight
    effect_weights = huber.weight(effects / np.maximum(area_sd, 1e-150), constant)
    total = v.area * v.sums(unit_weights) + effect_weights
    return RobustEffects(
        effects=effects,
        weights=(v.area / total)[v.codes] * unit_weights,
        steepness=np.maximum(steepness, total / 2),
    )


def robust_solver(model: NestedRegression, v: Covariance, coefficients: Array, constant: float) -> tuple[Array, Array]:
    """Return the matrix (terms, units) that takes y to the coefficients, and their covariance (terms, terms).

    With Ω = diag(ψ(r) / r) at the ``coefficients``, the matrix is (X'V⁻¹ΩX)⁻¹ X'V⁻¹Ω. The covariance is the sandwich
    (X'V⁻¹X)⁻¹ × Σ ψ(r)² / (units − terms) / mean(ψ'(r))², whose factor is 1 for an infinite ``constant``.
    That is approximate: it gives ψ(r) the correlations of the standardised residuals r. The mean of ψ' has a floor.
    """
    units, terms = model.x.shape
    r = (model.y - model.x @ coefficients) / np.sqrt(v.total)
    solved = v.solve(model.x).T
    weighted = solved * huber.weight(r, constant)
    inflation = 1.0
    if constant != np.inf:
        influence = np.clip(r, -constant, constant)
        unclipped_share = max(np.mean(np.abs(r) <= constant), _LEAST_UNCLIPPED_SHARE)
        inflation = influence @ influence / (units - terms) / unclipped_share**2
    return np.linalg.solve(weighted @ model.x, weighted), inflation * np.linalg.inv(solved @ model.x)
