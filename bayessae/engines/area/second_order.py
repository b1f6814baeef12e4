"""The second-order MSE of the EBLUP, from dense blocks over the parts of the data that are independent."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from bayessae.effects.structures import Autoregressive, Independent
from bayessae.engines.area.area_spec import AreaSpec
from bayessae.numerics.arrays import Array
from bayessae.numerics.sparse_cholesky import Factors

MOST_CELLS = 12_000_000  # in the blocks


def _turned(matrix: Array) -> Array:
    return np.swapaxes(matrix, -1, -2)


class CovarianceBlocks:
    """Lays the cells out as (parts, places). A field on a map joins them all into one part."""

    @classmethod
    def of(cls, statement: AreaSpec) -> Self | None:
        """Return None unless the errors are normal and known, each area has at most one shared unit, and all fits."""
        shared, observation = statement.panel.shared, statement.observation
        if not observation.normal or observation.parameters or statement.linking.noisy:
            return None
        if shared is not None and (shared.touched.shape[1] > 1 or (shared.design.sum(axis=1) != 1).any()):
            return None
        parts = cls(statement)
        return parts if parts.shape[0] * parts.shape[1] ** 2 <= MOST_CELLS else None

    def __init__(self, statement: AreaSpec) -> None:
        self.spec, self.cells, shared = statement, statement.cells, statement.panel.shared
        self.group, self.slot = np.divmod(statement.linking.layout.places, statement.linking.layout.shape[1])
        self.upper = self.group if shared is None else shared.touched[self.group, 0]
        kinds = {type(piece.shared.structure) for piece in statement.linking.pieces}
        self.on_map, self.sar = bool(kinds - {Independent}), Autoregressive in kinds
        self.part = 0 * self.upper if self.on_map else self.upper
        order, counts = np.argsort(self.part, kind="stable"), np.bincount(self.part)
        self.place = np.empty(len(order), dtype=int)
        self.place[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        self.shape = len(counts), int(counts.max())

    def grid(self, values: Array) -> Array:
        result = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        result[self.part, self.place] = values
        return result

    def _pairs(self, values: Array) -> tuple[Array, Array]:
        grid = self.grid(values)
        return grid[:, :, None], grid[:, None, :]

    @cached_property
    def _together(self) -> Array:
        return np.equal(*self._pairs(self.group))

    def effects(self, values: Array) -> Array:
        """Return the covariance of the effects at one value of the parameters."""
        linking, named, shared = self.spec.linking, self.spec.named(values[None]), self.spec.panel.shared
        local = linking.block(named, linking.layout.slots)[0][self._pairs(self.slot)] * self._together
        if shared is None:
            return local
        variance = linking.spread(linking.pieces[0], named)[0].item()
        if not self.on_map:
            return local + variance
        with np.errstate(invalid="ignore"):  # A step may take the variance below zero.
            factors = Factors(shared.pattern, shared.prior(named)[1], shared.constraints)
        return local + variance * factors.solve(np.eye(shared.pattern.size)[None])[0][self._pairs(self.upper)]

    def inverse(self, values: Array, effects: Array) -> Array:
        """Return V⁻¹, with zeros where there is no direct estimate."""
        cells, (group, _) = self.cells, self._pairs(self.group)
        seen, noise = (
            np.logical_and(*self._pairs(cells.sampled)),
            self.spec.joint(values[None], cells.seen(cells.variance)[None]).noise[0],
        )
        total = effects + noise[(group, *self._pairs(self.slot))] * self._together
        return np.linalg.inv(np.where(seen, total, np.eye(self.shape[1]))) * seen

    def forms(self, matrix: sparse.csr_array, blocks: Array) -> Array:
        """Return the quadratic form in the ``blocks`` of each row of ``matrix``, which must lie in one part."""
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        same = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        first, second = (same.T @ same).tocoo().coords
        one, other = matrix.indices[first], matrix.indices[second]
        terms = matrix.data[first] * matrix.data[second] * blocks[self.part[one], self.place[one], self.place[other]]
        return np.bincount(rows[first], terms, matrix.shape[0])


class Accuracy:
    """g1 + g2 + 2 g3, less the effect on g1 of the bias of ML. A SAR field subtracts the g4 of Singh et al. (2005)."""

    def __init__(self, parts: CovarianceBlocks, values: Array, restricted: bool, held: Array) -> None:
        self.parts, self.values, cells = parts, values, parts.cells
        effects = parts.effects(values)
        inverse, x = parts.inverse(values, effects), parts.grid(cells.x)
        solved, slopes = inverse @ x, [self._slope(k) for k in range(len(values))]
        self.coefficient_covariance = q = np.linalg.inv(np.einsum("gti,gtj->ij", x, solved))
        products, moved = [inverse @ slope for slope in slopes], [slope @ solved for slope in slopes]
        shifts = np.array([q @ np.einsum("gti,gtj->ij", solved, m) for m in moved])
        information = np.array([[np.vdot(a, _turned(b)) for b in products] for a in products]) / 2
        if restricted or parts.sar:
            cross = np.array([[np.vdot(a @ q, inverse @ b) for b in moved] for a in moved])
            information += np.einsum("kij,lji->kl", shifts, shifts) / 2 - cross
        self.covariance = _pseudo_inverse(information * np.outer(~held, ~held))

        kept = np.eye(parts.shape[1]) - effects @ inverse
        self.contrast = (kept @ x)[parts.part, parts.place]
        g3 = sum(slope @ np.tensordot(row, products, 1) for slope, row in zip(slopes, self.covariance, strict=True))
        drift = 0 if restricted else np.tensordot(self.covariance @ np.einsum("kii->k", shifts) / -2, slopes, 1)
        if parts.sar:
            drift = drift + self._curvature(effects) / 2
        self.g3 = kept @ g3 @ _turned(kept)
        self.g1 = kept @ effects
        self.leading = self.g1 + self.g3 - (kept @ drift @ _turned(kept) if np.ndim(drift) else 0)

    def _step(self, k: int) -> Array:
        """Return a small step in one parameter, which stays inside its range."""
        kind, value = self.parts.spec.form.parameters[k].kind, self.values[k]
        room = {"variance": max(value, 1e-6), "share": 1.0, "correlation": 1 - abs(value)}[kind]
        return 1e-3 * room * np.eye(len(self.values))[k]

    def _slope(self, k: int) -> Array:
        step, at = self._step(k), self.parts.effects
        if self.parts.spec.form.parameters[k].kind == "variance" and self.values[k] < 1e-6:
            return (at(self.values + 1e3 * step) - at(self.values)) / (1e3 * step[k])
        near, far = (at(self.values + m * step) - at(self.values - m * step) for m in (1, 2))
        return (8 * near - far) / (12 * step[k])

    def _curvature(self, effects: Array) -> Array:
        """Return the second derivatives of the effects' covariance in A and ρ, weighted by their own covariance."""
        step, at, (variance, _) = self._step(1), self.parts.effects, self.values[:2]
        if variance == 0:
            return 0 * effects
        near, far = (at(self.values + m * step) + at(self.values - m * step) - 2 * effects for m in (5, 10))
        second = (16 * near - far) / (12 * (5 * step[1]) ** 2)
        return self.covariance[1, 1] * second + 2 * self.covariance[0, 1] * self._slope(1) / variance

    def mse(self, matrix: sparse.csr_array) -> Array:
        """Return the MSE of ``matrix`` @ the scaled estimates. The part that estimates g1 may not be negative.

        Near a correlation's bound the expansion fails. It may then double g1 + g2, or reach the direct estimates'
        error.
        """
        contrast = matrix @ self.contrast
        g2 = ((contrast @ self.coefficient_covariance) * contrast).sum(axis=1)
        expansion = np.maximum(self.parts.forms(matrix, self.leading), 0) + g2 + self.parts.forms(matrix, self.g3)
        first, direct = (
            self.parts.forms(matrix, self.g1) + g2,
            matrix.power(2) @ np.nan_to_num(self.parts.cells.variance),
        )
        return np.clip(expansion, first / 2, np.maximum(2 * first, direct))


def _pseudo_inverse(information: Array) -> Array:
    """Invert, leaving out what the data do not determine, such as a correlation of effects that are zero."""
    scale = np.sqrt(np.maximum(np.diag(information), 0))
    scale = np.where(scale > 1e-6, 1 / np.maximum(scale, 1e-6), 0)
    return np.linalg.pinv(information * np.outer(scale, scale), 1e-10, hermitian=True) * np.outer(scale, scale)
