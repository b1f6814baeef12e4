"""The effects given normal readings of the linear predictor, for many values of the parameters at once.

The readings' covariance is V = blockdiag(local + noise) + Z G Z', where Z is the design of the shared units and G has a
sparse inverse. No areas × areas matrix is formed. Every array has a leading axis over the values of the parameters.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.effects.base import Values
from bayessae.effects.linking import Linking
from bayessae.numerics.arrays import Array
from bayessae.numerics.gls import Gls, NormalPrior, from_cross_products
from bayessae.numerics.sparse_cholesky import Pattern, factorise


def _times(matrices: Array, values: Array) -> Array:
    return matrices * values if matrices.shape[-1] == 1 else matrices @ values


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _log_det(matrices: Array) -> Array:
    return np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]


def _root(matrices: Array) -> Array:
    """Return Cholesky factors, also of singular matrices."""
    if matrices.shape[-1] == 1:
        return np.sqrt(np.maximum(matrices, 0))
    return np.linalg.cholesky(matrices + np.eye(matrices.shape[-1]) * (1e-11 * np.abs(matrices) + 1e-30))


def _apply(matrix: sparse.sparray, values: Array) -> Array:
    """Multiply ``values``, shaped (count, rows, columns), by a sparse matrix."""
    moved = np.moveaxis(values, 0, 1)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, 1)


class SharedEffects:
    """The units of all shared effects in one vector, and the pattern of its precision given any readings.

    An area touches only the units in its row of ``touched``, with ``loadings`` shaped (areas, slots, those units).
    """

    def __init__(self, linking: Linking) -> None:
        self.linking, layout, structures = linking, linking.layout, [p.shared.structure for p in linking.pieces]
        designs = [linking.design(piece) for piece in linking.pieces]
        self.design, sizes = sparse.csr_array(sparse.hstack(designs)), [design.shape[1] for design in designs]
        self.owner, size, listed = np.repeat(np.arange(len(sizes)), sizes), sum(sizes), self.design.tocoo()
        self.constraints = sparse.csr_array(sparse.block_diag([one.constraints for one in structures]))

        area, slot = np.divmod(layout.places[listed.row], layout.shape[1])
        pairs, pair = np.unique(area.astype(np.int64) * size + listed.col, return_inverse=True)
        rank = np.arange(len(pairs)) - np.searchsorted(pairs // size, pairs // size)
        self.touched = np.zeros((layout.shape[0], rank.max() + 1), dtype=np.int64)
        self.touched[pairs // size] = (pairs % size)[:, None]  # What is left over repeats a unit, without a loading.
        self.touched[pairs // size, rank] = pairs % size
        self.loadings = np.zeros((*layout.shape, rank.max() + 1))
        self.loadings[area, slot, rank[pair]] = listed.data

        starts, self.powers = (
            np.cumsum([0, *sizes]),
            [(k, j) for k, s in enumerate(structures) for j in range(len(s.matrices))],
        )
        parts = [(starts[k], sparse.triu(m, format="coo")) for k, one in enumerate(structures) for m in one.matrices]
        rows, columns = np.hstack([start + np.array(part.coords) for start, part in parts])
        first, second = np.broadcast_arrays(self.touched[:, :, None], self.touched[:, None, :])
        self.pattern = Pattern(np.append(rows, first), np.append(columns, second), size)
        self.squares, upper = self.pattern.places(first, second), np.flatnonzero(first <= second)
        count, power = len(self.pattern.keys), np.repeat(np.arange(len(parts)), [part.nnz for _, part in parts])
        self.from_areas = sparse.csr_array(
            (np.ones(len(upper)), (self.squares.ravel()[upper], upper)), (count, first.size)
        )
        entries = np.concatenate([part.data for _, part in parts])
        self.from_powers = sparse.csr_array((entries, (self.pattern.places(rows, columns), power)), (count, len(parts)))

    def prior(self, values: Values) -> tuple[Array, Array]:
        """Return each unit's SD, and the precision of the units once they are divided by that."""
        variance, dependence = np.array([self.linking.spread(piece, values) for piece in self.linking.pieces]).swapaxes(
            0, 1
        )[..., 0, 0]
        weights = np.array([(-dependence[k]) ** power for k, power in self.powers])
        return np.sqrt(variance).T[:, self.owner], (self.from_powers @ weights).T

    def prior_log_det(self, precision: Array) -> Array:
        if len(self.powers) > len(self.linking.pieces):
            return factorise(self.pattern, precision, self.constraints).log_det
        return self._fixed_log_det

    @cached_property
    def _fixed_log_det(self) -> Array:
        return factorise(self.pattern, self.from_powers.sum(axis=1)[None], self.constraints).log_det


class Panel:
    """What stays the same over the parameters' values."""

    def __init__(self, linking: Linking, sampled: Array) -> None:
        self.layout, self.seen = linking.layout, linking.layout.grid(sampled)
        self.pairs = self.seen[:, :, None] & self.seen[:, None, :]
        self.padding = np.eye(self.seen.shape[1]) * ~self.pairs
        self.shared = SharedEffects(linking) if linking.pieces else None

    @property
    def cost(self) -> int:
        """About the numbers that one value of the parameters needs."""
        shared = 0 if self.shared is None else self.shared.loadings.size + len(self.shared.pattern.keys)
        return (self.pairs.size + shared) // self.batching

    @property
    def batching(self) -> int:
        """The sparse inverse costs much per call, so large maps take more values of the parameters at once."""
        return 4 if self.shared is not None and self.shared.pattern.size > 300 else 1


class Joint:
    """``block`` and ``noise`` broadcast to (count, areas, slots, slots). Without ``noise`` there are no readings.

    The methods take and return arrays over the cells, shaped (count or 1, cells, columns).
    """

    def __init__(self, panel: Panel, values: Values, block: Array, noise: Array | None) -> None:
        self.panel, self.block, self.noise = panel, block, 0 * block if noise is None else noise
        self.own = (block + self.noise) * panel.pairs + panel.padding
        self.inverse = 0 * self.own if noise is None else _inverse(self.own) * panel.pairs
        if (shared := panel.shared) is not None:
            (self.sd, self.prior), self.gain = shared.prior(values), _times(self.inverse, shared.loadings)
            self.shown = _times(np.swapaxes(shared.loadings, 1, 2), self.gain)  # what each area shows of its units
            self.scaling = self.sd[:, shared.pattern.rows] * self.sd[:, shared.pattern.columns]
            precision = self.prior + self.scaling * (shared.from_areas @ self.shown.reshape(len(block), -1).T).T
            self.factors = factorise(shared.pattern, precision, shared.constraints)

    @cached_property
    def _log_dets(self) -> Array:
        return _log_det(self.own)

    @property
    def log_det(self) -> Array:
        """Of V."""
        own, shared = self._log_dets.sum(axis=1), self.panel.shared
        return own if shared is None else own + self.factors.log_det - shared.prior_log_det(self.prior)

    def _split(self, values: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array | float]:
        """Return what is left of ``values`` on the grid, and the shared effects that they predict, or a draw."""
        layout, shared = self.panel.layout, self.panel.shared
        if shared is None:
            return layout.grid(values, 1), 0.0
        right = _apply(shared.design.T, layout.cells(_times(self.inverse, layout.grid(values, 1))))
        effects = _apply(shared.design, self.sd[..., None] * self.factors.solve(self.sd[..., None] * right, rng))
        return layout.grid(values - effects, 1), effects

    def solve(self, values: Array) -> Array:
        """Return V⁻¹ ``values``."""
        return self.panel.layout.cells(_times(self.inverse, self._split(values)[0]))

    def effects(self, residuals: Array) -> Array:
        """Return the best linear predictor of every cell's effects."""
        left, shared = self._split(residuals)
        return shared + self.panel.layout.cells(_times(self.block, _times(self.inverse, left)))

    def gls(self, x: Array, y: Array, prior: NormalPrior | None = None) -> Gls:
        """Fit ``y``, shaped (count or 1, cells). With a ``prior``, the result is the coefficients' posterior."""
        columns = np.concatenate([np.broadcast_to(x, (len(y), *x.shape)), y[..., None]], axis=-1)
        return from_cross_products(np.swapaxes(columns, 1, 2) @ self.solve(columns), self.log_det, prior)

    def errors(self, columns: int, rng: np.random.Generator) -> Array:
        """Draw the readings' noise."""
        noise = rng.standard_normal((*self.own.shape[:3], columns))
        return self.panel.layout.cells(_times(_root(self.noise * self.panel.pairs), noise))

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """Draw every cell's effects given the readings: first the shared ones, then the rest by Matheron's rule."""
        layout, (left, shared) = self.panel.layout, self._split(residuals, rng)
        noise, kept = rng.standard_normal((*self.own.shape[:3], left.shape[3])), _times(self.block, self.inverse)
        if layout.shape[1] == 1:
            return shared + layout.cells(kept * left + _root(self.block * (1 - kept)) * noise)
        effects = _root(self.block) @ noise
        return shared + layout.cells(
            effects + kept @ (left - effects - layout.grid(self.errors(left.shape[3], rng), 1))
        )

    @cached_property
    def _unit_covariance(self) -> Array:
        """Of the units that each area touches."""
        assert self.panel.shared is not None
        return (self.factors.inverse() * self.scaling)[:, self.panel.shared.squares]

    def _through(self, loadings: Array) -> Array:
        return (_times(loadings, self._unit_covariance) * loadings).sum(axis=-1)

    def variances(self) -> Array:
        """Return the variance of every cell's effects given the readings, were the parameters known."""
        own = np.diagonal(self.block, axis1=-2, axis2=-1) - (_times(self.block, self.inverse) * self.block).sum(axis=-1)
        if self.panel.shared is not None:
            own = own + self._through(self.panel.shared.loadings - _times(self.block, self.gain))
        return self.panel.layout.cells(np.maximum(own, 0))

    @cached_property
    def precision(self) -> Array:
        """The diagonal of V⁻¹."""
        own = np.diagonal(self.inverse, axis1=-2, axis2=-1)
        return self.panel.layout.cells(
            own if self.panel.shared is None else np.maximum(own - self._through(self.gain), 1e-9 * own)
        )

    @property
    def precision_blocks(self) -> Array:
        """Each area's own block of V⁻¹."""
        return self.inverse - (0 if self.panel.shared is None else self.gain @ self._unit_covariance @ self.gain.mT)

    def area_log_densities(self, solved: Array) -> Array:
        """Return the log density of each area's readings given all other areas', from V⁻¹ times the residuals."""
        solved, shared = self.panel.layout.grid(solved, 1), self.panel.shared
        quadratic, log_det = (solved * _times(self.own, solved)).sum(axis=2), self._log_dets
        if shared is not None:
            left = np.eye(self.shown.shape[-1]) - _times(self.shown, self._unit_covariance)
            pull = _times(np.swapaxes(shared.loadings, 1, 2), solved)
            quadratic = quadratic + (pull * _times(_times(self._unit_covariance, _inverse(left)), pull)).sum(axis=2)
            log_det = log_det - _log_det(left)
        return -0.5 * (quadratic + (log_det + np.log(2 * np.pi) * self.panel.seen.sum(axis=1))[..., None])
