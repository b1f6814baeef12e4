"""Transforms that make welfare normal, their estimation, and the moments of welfare on its own scale."""

from dataclasses import dataclass, replace
from math import comb
from numbers import Real

import numpy as np
from scipy import optimize, special

from bayessae.errors import InputError, choose
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.links import capped_moments, normal_nodes
from bayessae.unit.inputs.records import Records
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout

_LOG_POWER = 1e-8  # below which the inverse is taken as exp: 1 + λt would lose half its digits
_CAP_SDS = 4  # a cap so far above the mass of the second moment cuts off under Φ(−4) = 3e-5 of it
# Quadrature under a Box-Cox power. The numbers of nodes are judgements, which a test holds to adaptive quadrature.
_MOMENT_NODES = 14
_SHORTFALL_NODES = 20
_NORMAL_RANGE = 5.5  # SDs, beyond which a normal has 2e-8 of its mass

# The search for a transform's parameter. All are judgements.
_POWER_BOUNDS = (0, 2)
_LOG_SHIFT_BOUNDS = (-7, 4)  # of log[(least welfare + shift) / SD of welfare]: from 0.001 to 55 SDs
_SEARCH_TOLERANCE = 1e-6
_LEAST_POWER = 1e-4  # A smaller estimate is taken as 0, which has closed forms.


@dataclass(frozen=True)
class Transform:
    """Box and Cox's transform T of welfare y, with the power λ, the shift a and the scale s.

    With u = (y + a) / s, T(y) = (u^λ − 1) / λ, which is log u at λ = 0. A ``power`` of None means T(y) = y.
    """

    power: float | None
    shift: float = 0.0
    scale: float = 1.0
    unknown: str | None = None  # the parameter to estimate: "power" or "shift"

    def __str__(self) -> str:
        if self.power is None:
            return "none"
        shifted = f"(y + {self.shift:.6g})" if self.shift else "y"
        if self.power == 0 and self.unknown != "power":
            return f"log {shifted}"
        return f"Box-Cox of {shifted} / {self.scale:.6g}, with power {self.power:.4g}"

    @property
    def least(self) -> float:
        """The welfare that the model never goes below."""
        return -np.inf if self.power is None else -self.shift

    def forward(self, y: Array | float) -> Array:
        """Return T(y). Welfare at or below `least` is taken to be just above it."""
        if self.power is None:
            return np.asarray(y)
        return special.boxcox(np.maximum(y + self.shift, TINY) / self.scale, self.power)

    def inverse(self, t: Array) -> Array:
        """Return y = s (1 + λt)^(1/λ) − a, or s eᵗ − a at λ = 0. Any t below −1/λ gives the `least` welfare."""
        if self.power is None:
            return t
        u = np.exp(t) if self.power < _LOG_POWER else np.maximum(1 + self.power * t, 0) ** (1 / self.power)
        return self.scale * u - self.shift

    def log_jacobian(self, y: Array) -> Array:
        """Return log T'(y) = (λ − 1) log u − log s."""
        if self.power is None:
            return np.zeros_like(y)
        return (self.power - 1) * np.log((y + self.shift) / self.scale) - np.log(self.scale)

    def moments(self, mean: Array, variance: Array, cap: Array | None = None) -> tuple[Array, Array]:
        """Return the mean and variance of y = T⁻¹(min(t, cap)), where t ~ N(mean, variance).

        ``mean``, ``variance`` and the results have one shape, to which ``cap`` broadcasts. Without a transform, the
        cap is not used.
        """
        if self.power is None:
            return mean, variance
        if self.power == 0:
            return self._lognormal_moments(mean, variance, cap)
        return self._box_cox_moments(mean, variance, cap)

    def _lognormal_moments(self, mean: Array, variance: Array, cap: Array | None) -> tuple[Array, Array]:
        """For t ~ N(m, v), u = eᵗ has E u = exp(m + v/2) and Var u = (E u)² (eᵛ − 1). Then y = s u − a.

        E u² has its mass around t = m + 2v, so only a cap that is not far above that needs the slower capped form.
        """
        u_mean = np.exp(mean + variance / 2)
        u_variance = u_mean**2 * np.expm1(variance)
        if cap is not None:
            near = cap - mean < 2 * variance + _CAP_SDS * np.sqrt(variance)
            near_caps = np.broadcast_to(cap, near.shape)[near]
            u_mean[near], u_variance[near] = capped_moments(mean[near], variance[near], near_caps)
        return self.scale * u_mean - self.shift, self.scale**2 * u_variance

    def _box_cox_moments(self, mean: Array, variance: Array, cap: Array | None) -> tuple[Array, Array]:
        """Find E y and E y² by Gauss-Hermite quadrature over t."""
        ceiling = np.inf if cap is None else cap
        first_moment = np.zeros_like(mean)
        second_moment = np.zeros_like(mean)
        for node, weight in zip(*normal_nodes(_MOMENT_NODES), strict=True):
            welfare = self.inverse(np.minimum(mean + node * np.sqrt(variance), ceiling))
            first_moment = first_moment + weight * welfare
            second_moment = second_moment + weight * welfare**2
        return first_moment, second_moment - first_moment**2

    def shortfalls(self, mean: Array, variance: Array, line: Array | float, highest: int) -> list[Array]:
        """Return a household's expected poverty measures of Foster, Greer and Thorbecke, F_0 to F_highest.

        F_k = E[(1 − y/L)^k 1(y < L)] for the poverty ``line`` L, where T(y) ~ N(mean, variance). Write
        T(y) = mean + σZ and z = (T(L) − mean) / σ. The household is poor when Z < z, so F_0 = Φ(z).

        Each F_k has the shape of ``mean`` and ``variance``, to which ``line`` broadcasts.
        """
        sd = np.sqrt(variance)
        z = (self.forward(line) - mean) / sd
        if np.all(line <= self.least):
            return [np.zeros_like(z)] * (highest + 1)
        if self.power is None:
            measures = _normal_shortfalls(z, sd, line, highest)
        elif self.power == 0:
            measures = self._lognormal_shortfalls(z, sd, line, highest)
        else:
            measures = self._box_cox_shortfalls(z, mean, sd, line, highest)
        return [np.maximum(measure, 0) for measure in measures]

    def _lognormal_shortfalls(self, z: Array, sd: Array, line: Array | float, highest: int) -> list[Array]:
        """Expand the shortfall 1 − y/L = (1 + a/L)(1 − R), where R = exp(σ(Z − z)), by the binomial theorem.

        F_k = (1 + a/L)^k Σ_j C(k, j) (−1)^j M_j, with the partial moments
        M_j = E[R^j 1(Z < z)] = exp(j²σ²/2 − jσz) Φ(z − jσ).
        """
        headcount = special.ndtr(z)
        partial_moments = [headcount]
        for j in range(1, highest + 1):
            partial_moments.append(np.exp(j * sd * (j * sd / 2 - z)) * special.ndtr(z - j * sd))
        measures = [headcount]
        for k in range(1, highest + 1):
            expansion = sum(comb(k, j) * (-1) ** j * partial_moments[j] for j in range(k + 1))
            measures.append(expansion * (1 + self.shift / line) ** k)
        return measures

    def _box_cox_shortfalls(self, z: Array, mean: Array, sd: Array, line: Array | float, highest: int) -> list[Array]:
        """Find F_k = ∫ (1 − T⁻¹(mean + σw) / L)^k φ(w) dw, over w < z, by Gauss-Legendre quadrature."""
        measures = [special.ndtr(z)]
        if highest == 0:
            return measures
        measures += [np.zeros_like(z) for _ in range(highest)]
        lower = np.minimum(z, 0) - _NORMAL_RANGE
        width = np.minimum(z, _NORMAL_RANGE) - lower
        for node, weight in zip(*special.roots_sh_legendre(_SHORTFALL_NODES), strict=True):
            point = lower + width * node
            shortfall = 1 - self.inverse(mean + sd * point) / line
            term = weight * width * np.exp(-point * point / 2) / np.sqrt(2 * np.pi)
            for k in range(1, highest + 1):
                term = term * shortfall
                measures[k] += term
        return measures


def _normal_shortfalls(z: Array, sd: Array, line: Array | float, highest: int) -> list[Array]:
    """Return the F_k of `Transform.shortfalls` for welfare that is itself normal.

    The shortfall is 1 − y/L = r (z − Z), with r = σ/L. Integration by parts gives F_1 = r z F_0 + r φ(z), and from
    there on F_k = r z F_(k−1) + (k − 1) r² F_(k−2).
    """
    relative_sd = sd / line
    mean_shortfall = z * sd / line
    measures = [special.ndtr(z)]
    for k in range(1, highest + 1):
        if k == 1:
            from_spread = relative_sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        else:
            from_spread = (k - 1) * relative_sd**2 * measures[k - 2]
        measures.append(mean_shortfall * measures[k - 1] + from_spread)
    return measures


def read_transform(records: Records, name: str | None, shift: float | None, zeros_apart: bool) -> Transform:
    """Check the user's transform against the sample. Zeros pass if they are ``zeros_apart``, in a model of their own.

    The Box-Cox scale is the geometric mean of the shifted welfare.
    """
    choose("transform", name, ("none", None, "log", "shifted_log", "box_cox"))
    if shift is not None and (name in ("none", None) or not isinstance(shift, Real) or not np.isfinite(float(shift))):
        raise InputError("shift must be a number, which is added to welfare before a log or Box-Cox transform.")
    if name in ("none", None):
        return Transform(power=None)
    if name == "shifted_log" and shift is None:
        return Transform(power=0.0, unknown="shift")

    shift = float(shift or 0)
    remedy = (
        "Use transform='shifted_log' without shift=, which is then estimated. A small one would make these outliers. "
        "Many zeros also suit errors='flexible'."
    )
    y = records.table.numbers(records.outcome)
    too_low = y + shift <= 0
    if zeros_apart:
        too_low &= y != 0
    least = 0 - shift  # not -shift, which would print as "-0"
    records.table.refuse(too_low, records.outcome, f"is not above {least:g}", remedy)
    if name != "box_cox":
        return Transform(power=0.0, shift=shift)
    shifted = records.y[records.y + shift > 0] + shift
    return Transform(power=0.0, shift=shift, scale=float(np.exp(np.log(shifted).mean())), unknown="power")


def estimate_transform(transform: Transform, layout: OneWayLayout, y: Array) -> Transform:
    """Estimate the transform's unknown by REML, in the nested error model of T(y). ``y`` is shaped (records,).

    T(y) is divided by the geometric mean of T'(y), as Box and Cox do. The Jacobian is then the same for every
    transform, so their likelihoods can be compared. The coefficients and both variances are profiled out.
    """
    if transform.unknown is None:
        return transform

    def candidate(value: float) -> Transform:
        if transform.unknown == "power":
            return replace(transform, power=value)
        return replace(transform, shift=float(y.std() * np.exp(value) - y.min()))

    def negative_log_likelihood(value: float) -> float:
        """Return minus the restricted log-likelihood of the normalised T(y), at its best variances."""
        trial = candidate(value)
        mean_derivative = np.exp(np.average(trial.log_jacobian(y), weights=layout.weights))
        normalised = trial.forward(y) / mean_derivative / y.std()
        if has_constant(layout):
            normalised = normalised - normalised.mean()
        statistics = layout.summarise(normalised)
        area_variance, unit_variance = statistics.variances(restricted=True)
        return -float(statistics.profile(np.array([area_variance / unit_variance]), restricted=True)[0])

    bounds = _POWER_BOUNDS if transform.unknown == "power" else _LOG_SHIFT_BOUNDS
    search = optimize.minimize_scalar(negative_log_likelihood, bounds=bounds, options={"xatol": _SEARCH_TOLERANCE})
    estimate = float(search.x)
    if transform.unknown == "power" and estimate < _LEAST_POWER:
        estimate = 0.0
    return candidate(estimate)


def has_constant(layout: OneWayLayout) -> bool:
    """Say whether the design spans a constant, so that centring the outcome changes nothing but the rounding.

    Since X'X = n I, a column of ones keeps the share ‖x̄‖² of its squared length when it is projected on X.
    """
    return bool(np.isclose((layout.x.mean(axis=0) ** 2).sum(), 1))
