"""Normal effects of the upper units of a model, which may be independent or follow a map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayessae.numerics.arrays import Array
from bayessae.numerics.banded_cholesky import Band, Factor

RIDGE = 1e-7  # makes the intrinsic precision invertible. The direction that it lacks is constrained away.


@dataclass(frozen=True)
class Conditioned:
    """A field given data, for several values of its parameters. Its covariance is ``variance`` × an inverse.

    Where the field sums to zero over each of some parts, ``members`` (parts × units) marks them.
    """

    variance: Array
    factor: Factor
    prior_log_det: Callable[[], Array | float]
    members: sparse.csr_array | None = None

    @cached_property
    def _constraint(self) -> tuple[Array, Array]:
        ones = self.factor.solve(np.ones((*self.factor.factors.shape[:2], 1)))[..., 0]
        return ones, self._sums(ones)

    def _sums(self, values: Array) -> Array:
        members = sparse.csr_array((0, values.shape[1])) if self.members is None else self.members
        return (members @ values.T).T

    def _centred(self, values: Array) -> Array:
        if self.members is None:
            return values
        ones, sums = self._constraint
        return values - ones * ((self._sums(values) / sums) @ self.members)

    @property
    def log_det(self) -> Array:
        """log |I + prior covariance × the data's precision|."""
        constraint = 0 if self.members is None else np.log(self._constraint[1]).sum(axis=1)
        return self.factor.log_det + constraint - self.prior_log_det()

    def times(self, values: Array) -> Array:
        """Multiply ``values``, shaped (parameters, units, columns), by the covariance."""
        solved = self.factor.solve(values)
        if self.members is not None:
            ones, sums = self._constraint
            totals = (self.members @ np.moveaxis(solved, 1, 0).reshape(solved.shape[1], -1)).reshape(
                -1, len(sums), solved.shape[2]
            )
            spread = self.members.T @ (totals / sums.T[..., None]).reshape(len(totals), -1)
            solved = solved - ones[..., None] * np.moveaxis(spread.reshape(-1, len(sums), solved.shape[2]), 0, 1)
        return self.variance[:, None, None] * solved

    def draw(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self.variance)[:, None] * self._centred(self.factor.draw(rng))

    def diagonal(self) -> Array:
        diagonal = self.factor.inverse_diagonal()
        if self.members is not None:
            diagonal -= self._constraint[0] ** 2 * ((1 / self._constraint[1]) @ self.members)
        return self.variance[:, None] * np.maximum(diagonal, 0)


@dataclass(frozen=True)
class Unrelated:
    """The same for independent effects, whose ``variances`` are given the data."""

    variances: Array
    log_det: Array

    def times(self, values: Array) -> Array:
        return self.variances[..., None] * values

    def draw(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self.variances) * rng.standard_normal(self.variances.shape)

    def diagonal(self) -> Array:
        return self.variances


class Independent:
    width = 0

    def given(self, variance: Array, dependence: Array, precision: Array) -> Unrelated:
        """Condition on data that show each unit's effect with this ``precision``, shaped (parameters, units)."""
        inflation = 1 + variance[:, None] * precision
        return Unrelated(variance[:, None] / inflation, np.log(inflation).sum(axis=1))


class Autoregressive:
    """The SAR field: (I − ρW) φ is white noise, where the rows of W add up to one."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.weights = sparse.csr_array(weights / np.maximum(weights.sum(axis=1), 1e-300)[:, None])

    @cached_property
    def band(self) -> Band:
        w = self.weights
        return Band([sparse.eye_array(w.shape[0], format="csr"), sparse.csr_array(w + w.T), sparse.csr_array(w.T @ w)])

    @property
    def width(self) -> int:
        return self.band.width

    def given(self, variance: Array, dependence: Array, precision: Array) -> Conditioned:
        weights = (-dependence[:, None]) ** np.arange(3)
        factor = Factor(self.band, weights, variance[:, None] * precision)
        return Conditioned(variance, factor, lambda: Factor(self.band, weights, 0 * precision).log_det)


class Intrinsic:
    """The field of BYM2. Each connected part sums to zero and has a typical variance of 1. Islands stand alone."""

    def __init__(self, weights: sparse.csr_array) -> None:
        self.weights = sparse.csr_array(weights + weights.T) / 2
        self.parts = csgraph.connected_components(self.weights, directed=False)[1]
        self.islands = np.bincount(self.parts)[self.parts] == 1
        joined = np.flatnonzero(~self.islands)
        codes = np.unique(self.parts[joined], return_inverse=True)[1]
        self.members = sparse.csr_array((np.ones(len(joined)), (codes, joined)), (codes.max() + 1, len(self.parts)))

    def _given(self, band: Band, variance: Array, precision: Array, prior_log_det: float) -> Conditioned:
        factor = Factor(band, np.ones((len(variance), 1)), variance[:, None] * precision + RIDGE)
        return Conditioned(variance, factor, lambda: prior_log_det, self.members)

    @cached_property
    def precision(self) -> sparse.csr_array:
        weights, count = self.weights / self.weights.max(), len(self.parts)
        plain = sparse.csr_array(sparse.diags_array(weights.sum(axis=1) + self.islands) - weights)
        logs = np.log(self._given(Band([plain]), np.ones(1), np.zeros((1, count)), 0).diagonal()[0])
        typical = np.exp(np.bincount(self.parts, logs) / np.bincount(self.parts))
        return sparse.csr_array(plain * typical[self.parts][:, None])

    @cached_property
    def band(self) -> Band:
        return Band([self.precision])

    @property
    def width(self) -> int:
        return self.band.width

    @cached_property
    def _prior_log_det(self) -> float:
        return float(self._given(self.band, np.ones(1), np.zeros((1, len(self.parts))), 0).log_det[0])

    def given(self, variance: Array, dependence: Array, precision: Array) -> Conditioned:
        return self._given(self.band, variance, precision, self._prior_log_det)


type Field = Independent | Autoregressive | Intrinsic
