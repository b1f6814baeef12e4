"""Shares and counts as normal readings, by expectation propagation (Minka, 2001).

Each cell's reading is chosen so that its linear predictor gets the mean and variance that the true likelihood gives it,
with the other cells left normal. That is a Laplace approximation with the mean and spread corrected.
"""

from functools import cached_property

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.area.points import ConditionalEffects, Space, picked
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.counted import Counted

_SWEEPS = 40


class Tilted:
    """Each sampled cell under its true likelihood, and its cavity: what the other readings say of it."""

    def __init__(self, space: Space, sample: Sample, readings: Array, nodes: int) -> None:
        self.cells, counted = space.spec.cells, space.spec.observation
        assert isinstance(counted, Counted)
        self.counted, self.given = counted, ConditionalEffects(space, sample, readings[:, 0], readings[:, 1])
        (self.mean, self.variance), cells = self.given.cavity, self.cells
        self.unit = cells.seen(cells.scale)
        prior = cells.unscaled(self.mean), self.unit * np.sqrt(self.variance)
        self.densities: Densities = counted.posterior(
            cells.seen(cells.direct), counted.given(cells, sample), *prior, nodes
        )

    @property
    def log_likelihood(self) -> Array:
        """Its error is of the second order in that of the readings."""
        given = self.given
        normal = (np.log(given.precision) - (given.y - self.mean) ** 2 * given.precision) / 2
        return given.log_likelihood + (self.densities.log_total - normal).sum(axis=1)

    @cached_property
    def normal(self) -> tuple[Array, Array]:
        """The mean and variance of each cell given all readings."""
        weight = self.variance / (self.variance + self.given.noise)
        return self.mean + weight * (self.given.y - self.mean), weight * self.given.noise

    def scaled(self, placed: Array) -> Array:
        """Take points of the densities, with a last axis of columns, to the scaled linear predictor."""
        return ((self.counted.from_place(placed).mT - self.cells.seen(self.cells.centre)) / self.unit).mT

    def skewed(self, linear: Array) -> Array:
        """Take columns of normal draws to the same quantiles of the cells' true distributions."""
        mean, variance = (part[..., None] for part in self.normal)
        return self.scaled(self.densities.quantiles((linear - mean) / np.sqrt(variance)))

    def spread(self, moves: Array) -> tuple[Array, Array]:
        """Move each cell, and all else by its regression on that cell. Return the total moves."""
        return self.given.response(moves * (self.given.noise / self.normal[1])[..., None])

    def renewed(self) -> tuple[Array, Array]:
        """Return better readings, and by point whether those that were given will do."""
        mean, sd = self.densities.moments
        mean, variance = self.scaled(mean[..., None])[..., 0], (sd / self.unit) ** 2
        information = np.clip(self.variance / variance - 1, 1e-8, 1e12)  # A reading cannot widen a distribution.
        y, noise = self.mean + (mean - self.mean) * (1 + 1 / information), self.variance / information
        own = (mean - self.normal[0])[..., None]
        pushed = np.abs(self.spread(own)[1] - own)[..., 0] / np.sqrt(self.normal[1])
        before, after = self.normal[1] / self.given.noise, self.normal[1] / noise
        changed = np.abs(after - before).sum(axis=1) / before.sum(axis=1)
        return np.stack([y, noise], axis=1), (pushed.max(axis=1) < 0.15) & (changed < 0.15)


class Propagation:
    """Every point starts from the readings of the best one so far. ``readings`` keeps each point's last."""

    def __init__(self, space: Space) -> None:
        self.space, cells = space, space.spec.cells
        self._start, self._best = cells.seen(np.array([cells.y, cells.variance])), -np.inf
        self.readings: dict[bytes, Array] = {}
        self.unsettled: set[bytes] = set()

    def log_density(self, points: Array) -> Array:
        if not self.readings:
            self._climb(points[:1])
            self._best = -np.inf
        return self._climb(points)

    def _climb(self, points: Array) -> Array:
        parts = blocks(len(points), self.space.cost)
        heights = np.nan_to_num(
            np.concatenate([self._sweep(points[rows]) for rows in parts]), nan=-np.inf, neginf=-np.inf
        )
        if heights.max() > self._best:
            self._start, self._best = self.readings[bytes(points[heights.argmax()])], heights.max()
        return heights

    def _sweep(self, points: Array) -> Array:
        (sample, log_prior), active = self.space.at(points), np.arange(len(points))
        readings, heights = np.tile(self._start, (len(points), 1, 1)), np.empty(len(points))
        for sweep in range(_SWEEPS):
            tilted = Tilted(self.space, picked(sample, active), readings[active], 15)
            heights[active] = log_prior[active] + tilted.log_likelihood
            if self.space.separable:
                active = active[:0]
                break
            renewed, settled = tilted.renewed()
            readings[active] = renewed if sweep < 3 else _between(readings[active], renewed)
            hopeless = ~np.isfinite(renewed).all(axis=(1, 2)) | (sweep > 1) & (heights[active] < self._best - 20)
            if not len(active := active[~(settled | hopeless)]):
                break
        self.readings.update(zip(map(bytes, points), readings, strict=True))
        self.unsettled.update(map(bytes, points[active]))
        return heights


def _between(old: Array, new: Array) -> Array:
    """Go half way, which calms a search that swings."""
    precision = 1 / old[:, 1] + 1 / new[:, 1]
    return np.stack([(old[:, 0] / old[:, 1] + new[:, 0] / new[:, 1]) / precision, 2 / precision], axis=1)
