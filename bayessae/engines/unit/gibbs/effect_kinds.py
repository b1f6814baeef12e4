"""The step for areas whose own effects are a mixture of normals."""

from collections.abc import Callable, Sequence

import numpy as np

from bayessae.components import scalars
from bayessae.components.base import Component, effect_kinds
from bayessae.components.local_prior import LocalPrior
from bayessae.components.steps import Effects, FreeVariance, Setting, Step
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import Metropolis, walked

_CHEAP_TERMS = 6_000
_MOST_TRIES = 12
_VARIANCE_STEPS = 2


class EffectKinds(Step):
    """Move the `effect_parameters` and the area variance with the kinds summed out, and then draw the kinds."""

    def __init__(self, components: Sequence[Component], setting: Setting) -> None:
        self.components = components
        self.rng = setting.rng
        self.scalars = [one for component in components for one in component.effect_parameters]
        areas = setting.layout.shape[0]
        tries = int(np.clip(_CHEAP_TERMS // (setting.chains * areas), 2, _MOST_TRIES))
        self.metropolis = Metropolis(np.array([one.start for one in self.scalars]), setting.chains, tries, self.rng)
        self.shift = np.zeros((setting.chains, areas))  # in SDs of the area effect
        self.ratio = np.ones((setting.chains, areas))

    def values(self) -> dict[str, Array]:
        return scalars.named(self.scalars, self.metropolis.points)[0]

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        return prior.stretched(self.ratio[chain], self.shift[chain] * prior.area_sd[:, None])

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        # With C the covariance and v the effects, a kind needs only v'C⁻¹v, 1'C⁻¹v and 1'C⁻¹1. Those are in area SDs.
        gaps, sd = effects.local - prior.mean, prior.area_sd[:, None]
        solved = prior.solve(gaps)
        squares = (gaps * solved).sum(axis=2)[:, None]
        products = (sd * solved.sum(axis=2))[:, None]
        ones = (sd**2 * prior.precision.sum(axis=(2, 3)))[:, None]

        def log_terms(points: Array, stretch: Array) -> Array:
            """Return each kind's, shaped (kinds, chains, points, areas), with the area SD multiplied by ``stretch``."""
            terms = []
            for kind in effect_kinds(self.components, scalars.named(self.scalars, points)[0]):
                share, shift, ratio = (np.asarray(value)[..., None] for value in kind)
                distance = squares / stretch**2 - 2 * shift * products / stretch + shift**2 * ones
                terms.append(np.log(share) - (distance / ratio + prior.periods * np.log(ratio * stretch**2)) / 2)
            return np.array(terms)

        def log_likelihood(points: Array, stretch: Array) -> Array:
            return np.logaddexp.reduce(log_terms(points, stretch), axis=0).sum(axis=2)

        stretch = np.ones((1, 1, 1))
        self.metropolis.step(lambda points: scalars.named(self.scalars, points)[1] + log_likelihood(points, stretch))
        points = self.metropolis.points[:, None]
        if effects.free_variance is not None:
            stretch = self._move_variance(effects.free_variance, sd, lambda own: log_likelihood(points, own)[:, 0])
        self._draw_kinds(log_terms(points, stretch)[:, :, 0])
        return effects

    def _move_variance(self, free: FreeVariance, sd: Array, log_likelihood: Callable[[Array], Array]) -> Array:
        """Return the new area SD over the old. Given the kinds, it could not trade outliers for a wider spread."""

        def stretch_at(point: Array) -> Array:
            return (np.sqrt(free.prior.from_log_scale(point)[0])[:, None] / sd)[..., None]

        def log_density(point: Array) -> Array:
            return free.prior.from_log_scale(point)[1] + log_likelihood(stretch_at(point))

        for width in np.geomspace(4 / np.sqrt(self.ratio.shape[1]), 2, _VARIANCE_STEPS):
            free.point[:] = walked(log_density, free.point, width, self.rng)
        return stretch_at(free.point)

    def _draw_kinds(self, log_terms: Array) -> None:
        kind = (log_terms + self.rng.gumbel(size=log_terms.shape)).argmax(axis=0)
        for number, one in enumerate(effect_kinds(self.components, self.values())):
            self.shift = np.where(kind == number, np.reshape(one.shift, (-1, 1)), self.shift)
            self.ratio = np.where(kind == number, np.reshape(one.ratio, (-1, 1)), self.ratio)
