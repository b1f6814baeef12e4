"""Flexible errors' part of the Gibbs sampler: the stretches of the effects' variances, and then the errors' shape."""

from dataclasses import replace

import numpy as np

from bayessae.components.flexible.shape import Shape
from bayessae.components.local_prior import LocalPrior
from bayessae.components.steps import Effects, Errors, FreeVariance, Setting, Step
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import walked
from bayessae.numerics.mixed_sums import gathering

STRETCH_DF = 5  # A stretch is (ν − 2) / χ²(ν), which has the mean 1 and makes the effect Student's t on ν degrees.
_FREE_SWEEPS = 15  # of the warm-up, in which the scale's trend takes every step that is proposed
_EM_SWEEPS = (6, 12, 18)


class FlexibleStep(Step):
    has_unit_variance = True

    def __init__(self, shape: Shape, flat: bool, cluster_area: Array, setting: Setting) -> None:
        self.shape = shape
        self.flat = flat
        self.rng = setting.rng
        areas = len(shape.areas)
        self.by_area = gathering(cluster_area, areas, setting.cluster_power)
        self.area_stretch = np.ones((setting.chains, areas))
        self.cluster_stretch = np.ones((setting.chains, areas))

    def values(self) -> dict[str, Array]:
        stretches = {"scaled_area_stretch": self.area_stretch, "scaled_cluster_stretch": self.cluster_stretch}
        return self.shape.state() | stretches

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        """An area's log scale is N(link × effect, spread²), and so is one more observation of its effect."""
        if not self.flat:
            return prior
        variance = prior.covariance[..., 0, 0] * self.area_stretch[chain]
        log_scale = self.shape.areas.T[chain]
        link = self.shape.link[chain, None]
        noise = self.shape.spread[chain, None] ** 2
        total = noise + link**2 * variance
        return replace(
            prior,
            mean=(link * variance * log_scale / total)[..., None],
            covariance=(variance * noise / total)[..., None, None],
            log_density=prior.log_density - (log_scale**2 / total + np.log(total)).sum(axis=1) / 2,
        )

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        if self.flat:
            squares = effects.local[..., 0] ** 2
            variance = prior.covariance[:, 0, 0, 0]
            if effects.free_variance is not None:
                variance = self._move_variance(effects.free_variance, squares)
            self.area_stretch = self._stretch(squares / variance[:, None], 1)
        if effects.clusters.size:
            squares = (self.by_area @ (effects.clusters.T**2 / effects.cluster_variance)).T
            self.cluster_stretch = self._stretch(squares, self.by_area.sum(axis=1))
        return effects

    def _stretch(self, squares: Array, count: Array | int) -> Array:
        """Draw a stretch given so many standardised effects, with this sum of ``squares``."""
        return (STRETCH_DF - 2 + squares) / self.rng.chisquare(STRETCH_DF + count, squares.shape)

    def _move_variance(self, free: FreeVariance, squares: Array) -> Array:
        """Move the area variance under Student's density. Given the stretches, it would be held back."""
        areas = squares.shape[1]

        def log_density(point: Array) -> Array:
            variance, log_prior = free.prior.from_log_scale(point)
            kernel = (STRETCH_DF + 1) * np.log(STRETCH_DF - 2 + squares / variance[:, None]).sum(axis=1)
            return log_prior - (kernel + areas * np.log(variance)) / 2

        for _ in range(3):
            free.point[:] = walked(log_density, free.point, 4 / np.sqrt(areas), self.rng)
        return free.prior.from_log_scale(free.point)[0]

    def update_given_errors(self, errors: Errors, sweep: int) -> None:
        effects = errors.effects[..., 0].T if self.flat else np.zeros(self.shape.areas.shape)
        self.shape.update(errors.values, errors.kind, effects, self.rng, warming=sweep < _FREE_SWEEPS)
        if sweep in _EM_SWEEPS:
            self.shape.settle(errors.values.T)
