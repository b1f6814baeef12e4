"""The parametric bootstrap of the general model, for means and for poverty indicators alike.

A replicate has new effects, new errors and new false links. Covariates from other surveys are drawn given their
readings, since what the readings miss is one of the working model's effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.engines.unit.likelihood import LikelihoodMaximum, PlugInFit, ScaledEffects
from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed_solution import factors_of
from bayessae.numerics.population_sums import Pieces, Predictor
from bayessae.unit.general.links import Linked

_ROUNDS = 2  # in which a replicate's working model is renewed
_JEFFREYS = 0.5  # is added to an audit's counts of right and of false links


class Replicate(NamedTuple):
    """Each part's predictor of the population's unseen units, and the fit of the sample that was drawn with it."""

    truths: list[Predictor]
    refit: PlugInFit


class _Owners(NamedTuple):
    """The slots' true chances, shaped (slots, records), and the slot whose outcome each record carries."""

    chances: Array
    slot: Array

    def of(self, by_slot: Array) -> Array:
        return by_slot[self.slot, np.arange(len(self.slot))]


@dataclass(frozen=True)
class Bootstrap:
    """``fit`` is that of the working model of any ``links``.

    With an ``audit``'s numbers of links checked and correct, each replicate has its own true λ.
    """

    fit: PlugInFit
    links: Linked | None = None
    audit: Array | None = None
    in_census: bool = True  # whether the sampled units are

    def draw(self, rng: np.random.Generator) -> Replicate:
        """Draw a population and its sample from the fit, and fit the sample."""
        observed, owners = self._observed, None if self.links is None else self._owners(self.links, rng)
        drawn = [_new_effects(observed, maximum, rng) for maximum in self.fit.maxima]
        units = self.fit.coupled([own.random_effects for own in drawn], from_prior=True)
        outcomes, truths = [], []
        for k, (outcome, maximum) in enumerate(zip(observed.outcomes, self.fit.maxima, strict=True)):
            effects = drawn[k]._replace(random_effects=units[k])
            linear, truth = _predictors(observed, maximum, effects)
            if self.links is not None and owners is not None:
                gap, displaced = _gaps(self.links, k, effects, owners, rng)
                linear = linear + outcome.scale * gap
                truth = replace(truth, shift=truth.shift - outcome.scale * self._spread_over_rest(displaced))
            outcomes.append(self._outcomes(outcome, linear, maximum.part.dispersion(maximum.values), owners, rng))
            truths.append(truth)
        return Replicate(truths, self._refit(outcomes))

    def errors_of_means(self, rng: np.random.Generator) -> Array:
        """Return a replicate's area means, less their estimates."""
        truths, refit = self.draw(rng)
        known = np.bincount(refit.hierarchy.cells, refit.hierarchy.census.y, len(self.fit.estimate))
        true = self._true_pieces.with_known(known).totals(truths, rng)[0]
        pieces = self.fit.prediction.pieces.with_known(known)
        estimated = pieces.totals(refit.prediction.predictors(refit.sample, None), None)[0]
        return (true - estimated)[0] / pieces.size

    def displacement(self, fit: PlugInFit) -> Array | float:
        """Return the expected shift in the scaled predictor of each area's unsampled units, under a ``fit``.

        The sample has seen the outcomes' owners, so the others' total falls by Σ (E η_owner − η_own).
        """
        if self.links is None:
            return 0.0
        slots = self.links.slots(0, fit.maxima[0].effects)
        return self._spread_over_rest(slots[0] - (self.links.chances * slots).sum(axis=0))

    @cached_property
    def _observed(self) -> Hierarchy:
        """The model with each record's own covariates and outcome, in place of the working ones."""
        if self.links is None:
            return self.fit.hierarchy
        return replace(self.fit.hierarchy, x=self.links.plain.x, outcomes=self.links.plain.outcomes, displaced=None)

    @cached_property
    def _true_pieces(self) -> Pieces:
        prediction = self.fit.prediction
        return prediction.pieces if self.links is None else self._observed.pieces(prediction.typical)

    def _spread_over_rest(self, by_record: Array) -> Array:
        cells, census = self.fit.hierarchy.cells, self.fit.hierarchy.census
        unseen = np.where((census.rest > 0) & self.in_census, census.rest * census.size, np.inf)
        return np.bincount(cells, census.counts * by_record, len(unseen)) / unseen

    def _owners(self, links: Linked, rng: np.random.Generator) -> _Owners:
        chances = links.chances
        if self.audit is not None:
            checked, correct = self.audit
            probability = rng.beta(correct + _JEFFREYS, checked - correct + _JEFFREYS)
            chances = links.chances_under(replace(links.component, probability=probability), {})
        passed = rng.random(chances.shape[1]) > chances.cumsum(axis=0)
        return _Owners(chances, np.minimum(passed.sum(axis=0), len(chances) - 1))

    def _outcomes(
        self, outcome: Outcome, linear: Array, dispersion: Array, owners: _Owners | None, rng: np.random.Generator
    ) -> Array:
        """Draw every record's outcome. A normal one has its owner's variance, and is kept times its own size."""
        if outcome.normal and self.links is not None and owners is not None:
            return outcome.size * rng.normal(linear, np.sqrt(dispersion * owners.of(self.links.multipliers)))
        size = outcome.size if isinstance(outcome.records, slice) else np.ones(len(linear))
        return outcome.family.simulate(size, linear, dispersion, rng)

    def _refit(self, outcomes: Sequence[Array]) -> PlugInFit:
        """The working model of false links depends on the coefficients, so it is estimated afresh too."""
        fit = self.fit
        sample = replace(fit.hierarchy, outcomes=self._observed.outcomes).observing(outcomes)
        if self.links is None:
            return PlugInFit(sample, fit.restricted, fit)
        for _ in range(_ROUNDS):
            working = self.links.renewed(sample.outcomes, fit.maxima)
            fit = PlugInFit(replace(sample, outcomes=working.outcomes), fit.restricted, self.fit)
        return fit


def _gaps(
    links: Linked, part: int, effects: ScaledEffects, owners: _Owners, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each record's scaled η_owner − η_own, and what that takes from the unseen units' total."""
    slots = links.slots(part, effects)
    gaps = slots - slots[0]
    gap = owners.of(gaps)
    if links.plain.outcomes[part].normal:  # Other families have candidates enough to leave their spread out.
        gap = rng.normal(gap, np.sqrt(owners.of(links.sources[part].variance)))

    # An owner that is itself in the sample displaces no one, which lessens the variance of the total.
    expected = (owners.chances * gaps).sum(axis=0)
    return gap, expected + np.sqrt(links.component.pool.outside) * (gap - expected)


def _new_effects(hierarchy: Hierarchy, maximum: LikelihoodMaximum, rng: np.random.Generator) -> ScaledEffects:
    """Draw the effects afresh, at the estimated variances and coefficients."""
    part, solution = maximum.part, maximum.fitted.solution
    spreads = solution.spreads
    dense = spreads.dense_sd * rng.standard_normal(spreads.dense_sd.shape)
    dense[:, : part.terms] = solution.dense[:, : part.terms, 0]
    prior = factors_of(part.design, spreads.precision, spreads.constraints)
    units = spreads.sd * prior.solve(np.zeros((*spreads.sd.shape, 1)), rng)[..., 0]
    clusters = np.sqrt(spreads.cluster) * rng.standard_normal((1, len(hierarchy.powers)))
    return ScaledEffects(dense, units, clusters)


def _predictors(hierarchy: Hierarchy, maximum: LikelihoodMaximum, scaled: ScaledEffects) -> tuple[Array, Predictor]:
    """Return every record's own predictor, and the population's."""
    part, outcome, spreads = maximum.part, maximum.part.outcome, maximum.fitted.solution.spreads
    dense, units, clusters = scaled
    x, z = hierarchy.designs
    linear = x @ dense[0] + z @ units[0] + (0 if hierarchy.clusters is None else clusters[0, hierarchy.clusters])
    shift = outcome.centre + outcome.scale * (hierarchy.census.own @ clusters.T).T
    effects = outcome.scale * dense, outcome.scale * units
    variances = outcome.scale**2 * spreads.cluster[:, None], part.dispersion(maximum.values)[:, None]
    truth = Predictor(*effects, shift, outcome.scale * clusters[:, : hierarchy.census.named], *variances)
    return outcome.centre + outcome.scale * linear, truth
