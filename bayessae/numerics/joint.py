"""Direct estimates whose effects are correlated within groups, and across groups through a field.

The covariance is V = blockdiag(block + sampling) + Z G Z', where Z gives each group its upper unit and G is the
field's. Every array has a leading axis over values of the parameters, then (groups, slots). No areas × areas matrix is
formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.numerics.fields import Field
from bayessae.numerics.gls import Gls, NormalPrior, from_cross_products


@dataclass(frozen=True)
class Panel:
    """Arrays over (groups, slots), which are zero where nothing is ``seen``. ``x`` is kept wherever there is a cell."""

    x: Array
    y: Array
    seen: Array
    sampling: Array  # (groups, slots, slots)
    upper: Array  # each group's unit of the field
    field: Field

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.upper)), (self.upper, np.arange(len(self.upper)))))

    def by_upper(self, values: Array) -> Array:
        """Add up the second axis, which runs over the groups."""
        moved = np.moveaxis(values, 1, 0)
        return np.moveaxis((self._members @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, 1)

    @cached_property
    def pairs(self) -> Array:
        return self.seen[:, :, None] & self.seen[:, None, :]

    @cached_property
    def padded(self) -> Array:
        """The sampling covariances, with ones on the diagonal where nothing is seen."""
        return self.sampling + np.eye(self.seen.shape[1]) * ~self.pairs

    @cached_property
    def sampling_root(self) -> Array:
        return np.linalg.cholesky(self.padded) * self.pairs

    @cached_property
    def blind(self) -> "Panel":
        """The same cells without any data, from which draws are the prior's."""
        return replace(self, seen=np.zeros_like(self.seen), sampling=0 * self.sampling)

    @property
    def cost(self) -> int:
        """The numbers that one value of the parameters needs."""
        return self.x.size + self.sampling.size + len(self.upper) * self.field.width


@dataclass(frozen=True)
class Spread:
    """The effects' covariance within a group, and the field's ``variance`` and ``dependence``."""

    block: Array
    variance: Array
    dependence: Array


def _times(matrix: Array, values: Array) -> Array:
    return matrix * values if matrix.shape[-1] == 1 else matrix @ values


class Joint:
    def __init__(self, panel: Panel, spread: Spread) -> None:
        self.panel, self.block = panel, spread.block[:, None]
        self.own = self.block * panel.pairs + panel.padded
        self.inverse = (1 / self.own if self.own.shape[-1] == 1 else np.linalg.inv(self.own)) * panel.pairs
        self.ones = self.inverse.sum(axis=-1)
        self.field = panel.field.given(spread.variance, spread.dependence, panel.by_upper(self.ones.sum(axis=-1)))

    @cached_property
    def log_dets(self) -> Array:
        """Of each group's own block."""
        return np.log(self.own[..., 0, 0]) if self.own.shape[-1] == 1 else np.linalg.slogdet(self.own)[1]

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return V⁻¹ ``values``, which have a last axis of columns, and the field that they predict, by group."""
        own = _times(self.inverse, values)
        field = self.field.times(self.panel.by_upper(own.sum(axis=2)))[:, self.panel.upper, None]
        return own - self.ones[..., None] * field, field

    def effects(self, values: Array) -> Array:
        """Return the best linear predictor of every cell's effect from these residuals."""
        solved, field = self.solve(values)
        return _times(self.block, solved) + field

    def gls(self, prior: NormalPrior | None = None) -> Gls:
        """Fit the regression. With a ``prior``, the result is the coefficients' conditional posterior."""
        columns = np.concatenate([self.panel.x, self.panel.y[..., None]], axis=-1)
        width = columns.shape[-1]
        cross = columns.reshape(-1, width).T @ self.solve(columns)[0].reshape(len(self.block), -1, width)
        return from_cross_products(cross, self.log_dets.sum(axis=1) + self.field.log_det, prior)

    def residuals(self, coefficients: Array) -> Array:
        return (self.panel.y - np.inner(coefficients, self.panel.x))[..., None]

    def draw(self, coefficients: Array, rng: np.random.Generator) -> Array:
        """Draw every cell's true value given the data: first the field, then the rest by Matheron's rule."""
        panel, residuals = self.panel, self.residuals(coefficients)
        field = self.solve(residuals)[1] + self.field.draw(rng)[:, panel.upper, None, None]
        values, vectors = np.linalg.eigh(self.block)
        root = (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ np.swapaxes(vectors, -1, -2)
        effects, errors = (_times(m, rng.standard_normal(residuals.shape)) for m in (root, panel.sampling_root))
        effects += _times(self.block, _times(self.inverse, residuals - field - effects - errors))
        return np.inner(coefficients, panel.x) + (field + effects)[..., 0]

    def variances(self) -> Array:
        """Return the variance of every cell's effect given the data, were the parameters known."""
        gain = _times(self.block, self.inverse)
        own = np.diagonal(self.block, axis1=-2, axis2=-1) - (gain * self.block).sum(axis=-1)
        return np.maximum(own, 0) + (1 - gain.sum(axis=-1)) ** 2 * self.field.diagonal()[:, self.panel.upper, None]

    def precision(self, field_variance: Array) -> Array:
        """Return the diagonal of V⁻¹, given that of the field's covariance."""
        own = np.diagonal(self.inverse, axis1=-2, axis2=-1)
        return np.maximum(own - self.ones**2 * field_variance[:, self.panel.upper, None], 1e-9 * own)

    def group_log_densities(self, solved: Array, field_variance: Array) -> Array:
        """Return the log density of each group's data given all other groups', from V⁻¹ times the residuals."""
        variance = field_variance[:, self.panel.upper]
        left = np.maximum(1 - variance * self.ones.sum(axis=-1), 1e-12)
        quadratic = (solved * _times(self.own, solved)).sum(axis=(2, 3)) + variance * solved.sum(
            axis=(2, 3)
        ) ** 2 / left
        return -0.5 * (quadratic + self.log_dets - np.log(left) + np.log(2 * np.pi) * self.panel.seen.sum(axis=1))
