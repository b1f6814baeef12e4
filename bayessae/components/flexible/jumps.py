"""A jump in each area's share of the wide normal, which its scale and its effect make up for.

An area with many records may be fitted as well by the wide normal at a small scale as by the narrow ones at a large
scale. Trajectories seldom cross from one to the other, and the errors' common shape waits for them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.components.flexible import common
from bayessae.components.flexible.conditional import Conditional, Coordinates, FixedQuantities, Shares, scale_sharpening
from bayessae.components.flexible.likelihood import FlexibleLikelihood, Local
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import accepted


class _Moments(NamedTuple):
    """The mean and the spread of the standardised error u, shaped (chains, areas)."""

    mean: Array
    log_spread: Array  # about log E |u|, which follows the best scale more closely than the SD does


class Jumps:
    """Metropolis-Hastings jumps from a ``point``, each accepted or rejected area by area.

    Given the common parameters the areas are independent, so one pass over the records serves them all.
    """

    def __init__(self, given: FixedQuantities, point: Array) -> None:
        self._given = given
        self._coordinates = Coordinates.of(point)
        conditional = Conditional(given, point)
        self._common = conditional.common
        self._local = conditional.local
        self._log_density = conditional.likelihood.by_area() + self._log_prior(self._local)

    def _log_prior(self, local: Local) -> Array:
        """Return the log prior of each area's effect and log scale. The share's cancels against its proposal."""
        effects = self._given.effect_precision * self._effect_coordinate(local) ** 2
        return -(effects + self._standard_scale(local) ** 2) / 2

    def _effect_coordinate(self, local: Local) -> Array:
        sd = self._given.effect_sd
        return np.divide(local.effect, sd, out=self._coordinates.effect.copy(), where=sd > 0)

    def _standard_scale(self, local: Local) -> Array:
        return (local.log_scale - self._common.link * local.effect) / self._common.spread

    def _moments(self, wide_logit: Array) -> _Moments:
        """Return E u = Σ share × mean, and log Σ share × √(mean² + sd²), at these logits of the wide shares."""
        first = common.first_share(self._coordinates.common)
        narrow = np.hstack([first, 1 - first])
        wide = special.expit(wide_logit)

        def mixed(values: Array) -> Array:
            return (1 - wide) * np.vecdot(narrow, values[:, :2])[:, None] + wide * values[:, 2:]

        means = self._common.means
        sds = self._common.sds
        return _Moments(mean=mixed(means), log_spread=np.log(mixed(np.hypot(means, sds))))

    def jump(self, rng: np.random.Generator) -> None:
        """Propose each share from its prior, and keep the mean and spread of the area's errors. The Jacobian is 1.

        So the log scale s makes up for the change in u's spread, and the effect for that in σ exp(s) E u.
        """
        given = self._given
        values = self._common
        old = self._local
        shares = Shares.drawn(values, old.effect.shape, rng)
        before = self._moments(old.wide_logit)
        after = self._moments(shares.logit)
        log_scale = old.log_scale + before.log_spread - after.log_spread
        shift = np.exp(values.log_scale) * (np.exp(old.log_scale) * before.mean - np.exp(log_scale) * after.mean)
        new = Local(effect=old.effect + shift * (given.effect_sd > 0), log_scale=log_scale, wide_logit=shares.logit)

        log_density = FlexibleLikelihood(given.records, given.errors, values, new).by_area() + self._log_prior(new)
        moved = accepted(log_density - self._log_density, rng)
        self._log_density = np.where(moved, log_density, self._log_density)
        self._local = Local(*np.where(moved, new, old))
        self._coordinates = self._coordinates._replace(
            share=np.where(moved, shares.coordinate, self._coordinates.share),
            share_tail=np.where(moved, shares.tail, self._coordinates.share_tail),
        )

    @property
    def point(self) -> Array:
        """The point after the jumps so far."""
        sharpening = scale_sharpening(self._common.spread, self._given.records.sizes)
        scale = self._standard_scale(self._local) * sharpening
        return self._coordinates._replace(effect=self._effect_coordinate(self._local), scale=scale).point
