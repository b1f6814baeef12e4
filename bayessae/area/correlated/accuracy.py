"""The second-order MSE of a correlated model's EBLUP, from dense blocks over the parts that are independent."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.area.correlated.cells import Cells
from bayessae.numerics.arrays import Array

MOST_CELLS = 12_000_000  # in the blocks


def _turned(matrix: Array) -> Array:
    return np.swapaxes(matrix, -1, -2)


class Parts:
    """Lays the cells out as (parts, places). A field on a map joins them all into one part."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.upper = cells, cells.panel.upper[cells.group]
        self.part = 0 * self.upper if cells.neighbours is not None else self.upper
        order, counts = np.argsort(self.part, kind="stable"), np.bincount(self.part)
        self.place = np.empty(len(order), dtype=int)
        self.place[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        self.shape = len(counts), int(counts.max())

    @property
    def affordable(self) -> bool:
        return self.shape[0] * self.shape[1] ** 2 <= MOST_CELLS

    def grid(self, values: Array) -> Array:
        result = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        result[self.part, self.place] = values
        return result

    def _pairs(self, values: Array) -> tuple[Array, Array]:
        grid = self.grid(values)
        return grid[:, :, None], grid[:, None, :]

    @cached_property
    def _together(self) -> Array:
        return np.equal(*self._pairs(self.cells.group))

    def effects(self, values: Array) -> Array:
        """Return the covariance of the effects at one value of the parameters."""
        cells, spread = self.cells, self.cells.spread(values[None])
        across = spread.variance[0]
        if cells.neighbours is not None:
            size = len(cells.panel.upper)
            field = cells.panel.field.given(np.ones(1), spread.dependence, np.zeros((1, size))).times(
                np.eye(size)[None]
            )[0]
            across = across * field[self._pairs(self.upper)]
        return spread.block[0][self._pairs(cells.slot)] * self._together + across

    def inverse(self, effects: Array) -> Array:
        """Return V⁻¹, with zeros where there is no direct estimate."""
        cells, (group, _) = self.cells, self._pairs(self.cells.group)
        seen = np.logical_and(*self._pairs(cells.sampled))
        total = effects + cells.panel.sampling[(group, *self._pairs(cells.slot))] * self._together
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

    def __init__(self, parts: Parts, values: Array, restricted: bool, held: Array) -> None:
        self.parts, self.values, cells = parts, values, parts.cells
        effects = parts.effects(values)
        inverse, x = parts.inverse(effects), parts.grid(cells.x)
        solved, slopes = inverse @ x, [self._slope(k) for k in range(len(values))]
        self.coefficient_covariance = q = np.linalg.inv(np.einsum("gti,gtj->ij", x, solved))
        products, moved = [inverse @ slope for slope in slopes], [slope @ solved for slope in slopes]
        shifts = np.array([q @ np.einsum("gti,gtj->ij", solved, m) for m in moved])
        information = np.array([[np.vdot(a, _turned(b)) for b in products] for a in products]) / 2
        if restricted or cells.effects.across == "sar":
            cross = np.array([[np.vdot(a @ q, inverse @ b) for b in moved] for a in moved])
            information += np.einsum("kij,lji->kl", shifts, shifts) / 2 - cross
        self.covariance = _pseudo_inverse(information * np.outer(~held, ~held))

        kept = np.eye(parts.shape[1]) - effects @ inverse
        self.contrast = (kept @ x)[parts.part, parts.place]
        g3 = sum(slope @ np.tensordot(row, products, 1) for slope, row in zip(slopes, self.covariance, strict=True))
        drift = 0 if restricted else np.tensordot(self.covariance @ np.einsum("kii->k", shifts) / -2, slopes, 1)
        if cells.effects.across == "sar":
            drift = drift + self._curvature(effects) / 2
        self.g3 = kept @ g3 @ _turned(kept)
        self.g1 = kept @ effects
        self.leading = self.g1 + self.g3 - (kept @ drift @ _turned(kept) if np.ndim(drift) else 0)

    def _step(self, k: int) -> Array:
        """Return a small step in one parameter, which stays inside its range."""
        kind, value = self.parts.cells.effects.parameters[k].kind, self.values[k]
        room = {"variance": max(value, 1e-6), "share": 1.0, "correlation": 1 - abs(value)}[kind]
        return 1e-3 * room * np.eye(len(self.values))[k]

    def _slope(self, k: int) -> Array:
        step, at = self._step(k), self.parts.effects
        if self.parts.cells.effects.parameters[k].kind == "variance" and self.values[k] < 1e-6:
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
