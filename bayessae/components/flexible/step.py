"""Flexible errors' part of the Gibbs sampler: the stretches of the effects' variances, and then the errors' shape."""

from dataclasses import replace

import numpy as np

from bayessae.components.flexible.likelihood import SortedRecords
from bayessae.components.flexible.priors import STRETCH_DF
from bayessae.components.flexible.shape import Shape
from bayessae.components.local_prior import LocalPrior
from bayessae.components.steps import Effects, ErrorMoments, FreeVariance, Setting, Step
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import random_walk_step
from bayessae.numerics.mixed_sums import summing_matrix

# Of the area variance's random walk, on the log scale. Both are judgements.
_WALK_STEPS = 3  # in each sweep
_WALK_WIDTH = 4  # over √areas


class FlexibleStep(Step):
    """The Gibbs step of flexible errors. In a ``flat`` model each area has one period, and so one effect.

    Attributes:
        shape: the sampler of the errors' parameters.
        area_stretch, cluster_stretch: each area's factors on the variance of its effect, and of its clusters'. Both are
            shaped (chains, areas).
    """

    has_unit_variance = True

    def __init__(self, records: SortedRecords, flat: bool, cluster_area: Array, setting: Setting) -> None:
        self.shape = Shape(records, setting)
        self.flat = flat
        self.rng = setting.rng
        areas = len(records.sizes)
        self.cluster_sums = summing_matrix(cluster_area, areas, setting.cluster_power)
        self.area_stretch = np.ones((setting.chains, areas))
        self.cluster_stretch = np.ones((setting.chains, areas))
        self.effect_variance = np.zeros((setting.chains, areas))  # with the stretch; zero if areas have periods

    def values(self) -> dict[str, Array]:
        stretches = {"scaled_area_stretch": self.area_stretch, "scaled_cluster_stretch": self.cluster_stretch}
        return self.shape.values() | stretches

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        """Condition each area's effect v ~ N(0, V), with V stretched, on its log scale s ~ N(link v, τ²).

        With T = τ² + link² V, that gives v ~ N(link V s / T, V τ² / T), and s ~ N(0, T) enters the log density. This
        component comes first, so the ``prior`` has a mean of zero.
        """
        if not self.flat:
            return prior
        variance = prior.covariance[..., 0, 0] * self.area_stretch[chain]
        log_scale = self.shape.log_scale[chain]
        link = self.shape.common.link[chain]
        noise = self.shape.common.spread[chain] ** 2
        total = noise + link**2 * variance
        return replace(
            prior,
            mean=(link * variance * log_scale / total)[..., None],
            covariance=(variance * noise / total)[..., None, None],
            log_density=prior.log_density - (log_scale**2 / total + np.log(total)).sum(axis=1) / 2,
        )

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        """Move the area variance with the stretches integrated out, and then draw all the stretches."""
        if self.flat:
            squares = effects.local[..., 0] ** 2
            variance = prior.covariance[:, 0, 0, 0]
            if effects.free_variance is not None:
                variance = self._move_variance(effects.free_variance, squares)
            self.area_stretch = self._stretch(squares / variance[:, None], 1)
            self.effect_variance = variance[:, None] * self.area_stretch
        if effects.clusters.size:
            squares = (self.cluster_sums @ (effects.clusters.T**2 / effects.cluster_variance)).T
            self.cluster_stretch = self._stretch(squares, self.cluster_sums.sum(axis=1))
        return effects

    def _stretch(self, squares: Array, count: Array | int) -> Array:
        """Draw a stretch, (ν − 2 + S) / χ²(ν + count), given standardised effects with the sum of ``squares`` S."""
        return (STRETCH_DF - 2 + squares) / self.rng.chisquare(STRETCH_DF + count, squares.shape)

    def _move_variance(self, free: FreeVariance, squares: Array) -> Array:
        """Move the area variance A under Student's density, Π_i A^(−1/2) (ν − 2 + v_i² / A)^(−(ν + 1) / 2).

        Given the stretches, it would be held back. ``squares`` are the v_i², shaped (chains, areas).
        """
        areas = squares.shape[1]

        def log_density(point: Array) -> Array:
            variance, log_prior = free.prior.from_log_scale(point)
            kernel = (STRETCH_DF + 1) * np.log(STRETCH_DF - 2 + squares / variance[:, None]).sum(axis=1)
            return log_prior - (kernel + areas * np.log(variance)) / 2

        for _ in range(_WALK_STEPS):
            free.point[:] = random_walk_step(log_density, free.point, _WALK_WIDTH / np.sqrt(areas), self.rng)
        variance, _ = free.prior.from_log_scale(free.point)
        return variance

    def update_given_errors(self, errors: Array, effects: Array) -> ErrorMoments:
        linked = effects[..., 0] if self.flat else np.zeros(self.effect_variance.shape)
        return self.shape.update(errors, linked, self.effect_variance)

    def adapt(self) -> None:
        self.shape.adapt()
