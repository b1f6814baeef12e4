"""The step for areas whose own effects are a mixture of normals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayessae.components import scalars
from bayessae.components.base import Component, effect_kinds
from bayessae.components.local_prior import LocalPrior
from bayessae.components.steps import Effects, FreeVariance, Setting, Step
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import Metropolis, random_walk_step

# These are judgements. They change the sampler's speed, and not its target.
_CHEAP_TERMS = 6_000  # chains × tries × areas, which cost about as much as NumPy's overhead
_LEAST_TRIES = 2
_MOST_TRIES = 12
_VARIANCE_STEPS = 2  # of a random walk in log A: one short, and one long
_SHORT_STEP = 4  # over √m, for m areas. Given the effects, log A has an SD of about √(2 / m).
_LONG_STEP = 2


class _QuadraticForms(NamedTuple):
    """All that the kinds' densities need of each area's effects v, whose ordinary covariance over its periods is C.

    Attributes:
        squares, products, ones: v'C⁻¹v, √A 1'C⁻¹v and A 1'C⁻¹1, each shaped (chains, 1, areas).
        periods: The length of v.
    """

    squares: Array
    products: Array
    ones: Array
    periods: int


class EffectKinds(Step):
    """Moves the `effect_parameters` and the area variance with the kinds summed out, and then draws the kinds.

    With the probability ``share``, an area's effects are N(shift √A 1, ratio × C).

    Attributes:
        metropolis: Holds each chain's `effect_parameters`, as a point on the real line.
        shift, ratio: Those of each area's current kind, shaped (chains, areas).
    """

    def __init__(self, components: Sequence[Component], setting: Setting) -> None:
        self.components = components
        self.rng = setting.rng
        self.scalars = [scalar for component in components for scalar in component.effect_parameters]
        areas = setting.layout.shape[0]
        tries = int(np.clip(_CHEAP_TERMS // (setting.chains * areas), _LEAST_TRIES, _MOST_TRIES))
        start = np.array([scalar.start for scalar in self.scalars])
        self.metropolis = Metropolis(start, setting.chains, tries, self.rng)
        self.shift = np.zeros((setting.chains, areas))
        self.ratio = np.ones((setting.chains, areas))

    def values(self) -> dict[str, Array]:
        values, _ = scalars.values_and_log_prior(self.scalars, self.metropolis.points)
        return values

    def local_prior(self, prior: LocalPrior, point: Array, chain: Array) -> LocalPrior:
        return prior.stretched(self.ratio[chain], self.shift[chain] * prior.area_sd[:, None])

    def update_given_effects(self, effects: Effects, prior: LocalPrior, point: Array) -> Effects:
        """Update the mixture's parameters, then the area variance if it is free, and then the kinds."""
        area_sd = prior.area_sd[:, None]
        gaps = effects.local - prior.mean
        weighted_gaps = prior.solve(gaps)
        forms = _QuadraticForms(
            squares=(gaps * weighted_gaps).sum(axis=2)[:, None],
            products=(area_sd * weighted_gaps.sum(axis=2))[:, None],
            ones=(area_sd**2 * prior.precision.sum(axis=(2, 3)))[:, None],
            periods=prior.periods,
        )
        sd_factor = np.ones((1, 1, 1))

        def log_density(points: Array) -> Array:
            _, log_prior = scalars.values_and_log_prior(self.scalars, points)
            return log_prior + self._log_likelihood(forms, points, sd_factor)

        self.metropolis.step(log_density)
        points = self.metropolis.points[:, None]
        if effects.free_variance is not None:
            sd_factor = self._move_variance(effects.free_variance, area_sd, forms, points)
        self._draw_kinds(self._log_terms(forms, points, sd_factor)[:, :, 0])
        return effects

    def _log_terms(self, forms: _QuadraticForms, points: Array, sd_factor: Array) -> Array:
        """Return log share + log N(v; shift s √A 1, ratio s² C), up to a constant, where s is the ``sd_factor``.

        ``points`` is shaped (chains, tries, parameters), and the result (kinds, chains, tries, areas).
        """
        values, _ = scalars.values_and_log_prior(self.scalars, points)
        terms = []
        for kind in effect_kinds(self.components, values):
            share = np.asarray(kind.share)[..., None]
            shift = np.asarray(kind.shift)[..., None]
            ratio = np.asarray(kind.ratio)[..., None]
            distance = forms.squares / sd_factor**2 - 2 * shift * forms.products / sd_factor + shift**2 * forms.ones
            log_det = forms.periods * np.log(ratio * sd_factor**2)
            terms.append(np.log(share) - (distance / ratio + log_det) / 2)
        return np.array(terms)

    def _log_likelihood(self, forms: _QuadraticForms, points: Array, sd_factor: Array) -> Array:
        """Return the log density of all areas' effects with their kinds summed out, shaped (chains, tries)."""
        return np.logaddexp.reduce(self._log_terms(forms, points, sd_factor), axis=0).sum(axis=2)

    def _move_variance(self, free: FreeVariance, area_sd: Array, forms: _QuadraticForms, points: Array) -> Array:
        """Move the area variance in place, and return the new area SD over the old, shaped (chains, 1, 1).

        The normal block moves it only given the kinds, and so cannot trade outliers for a wider spread.
        """

        def sd_factor(variance: Array) -> Array:
            return (np.sqrt(variance)[:, None] / area_sd)[..., None]

        def log_density(point: Array) -> Array:
            variance, log_prior = free.prior.from_log_scale(point)
            return log_prior + self._log_likelihood(forms, points, sd_factor(variance))[:, 0]

        areas = self.ratio.shape[1]
        for width in np.geomspace(_SHORT_STEP / np.sqrt(areas), _LONG_STEP, _VARIANCE_STEPS):
            free.point[:] = random_walk_step(log_density, free.point, width, self.rng)
        variance, _ = free.prior.from_log_scale(free.point)
        return sd_factor(variance)

    def _draw_kinds(self, log_terms: Array) -> None:
        """Draw each area's kind by the Gumbel-max trick, from ``log_terms`` shaped (kinds, chains, areas)."""
        drawn = (log_terms + self.rng.gumbel(size=log_terms.shape)).argmax(axis=0)
        for number, kind in enumerate(effect_kinds(self.components, self.values())):
            self.shift = np.where(drawn == number, np.reshape(kind.shift, (-1, 1)), self.shift)
            self.ratio = np.where(drawn == number, np.reshape(kind.ratio, (-1, 1)), self.ratio)
