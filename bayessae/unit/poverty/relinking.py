"""False links in the empirical best predictor, and in the populations of its bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from bayessae.engines.unit.likelihood import Maximum, Plugged, new_effects, predictors_at
from bayessae.engines.unit.sources import slot_chances
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.population_sums import Predictor
from bayessae.unit.general.corrections import Linked
from bayessae.unit.inputs.link_quality import Quality

_ROUNDS = 2  # in which a replicate's working model is renewed
_JEFFREYS = 0.5  # is added to an audit's counts of right and of false links


@dataclass(frozen=True)
class Relinking:
    links: Linked
    quality: Quality
    in_census: bool  # whether the sampled households are

    def displacement(self, fit: Plugged) -> Array:
        """Return the expected shift in the scaled predictor of each area's unsampled households.

        The sample has seen the outcomes' owners, so the others' total falls by Σ (E η_owner − η_own).
        """
        slots, _ = self.links.predictors(self.links.sources[0], fit.maxima[0])
        return self._spread_over_rest(slots[0] - (self.links.chances * slots).sum(axis=0))

    def _spread_over_rest(self, by_record: Array) -> Array:
        plain = self.links.plain
        census = plain.census
        unseen = np.where((census.rest > 0) & self.in_census, census.rest * census.size, np.inf)
        return np.bincount(plain.cells, census.counts * by_record, len(unseen)) / unseen

    def _true_chances(self, rng: np.random.Generator) -> Array:
        """Return the slots' chances. After an audit, the true λ differs from the fit's by the audit's error."""
        component = self.links.component
        if self.quality.audit is None:
            return self.links.chances
        checked, correct = self.quality.audit
        component = replace(component, probability=rng.beta(correct + _JEFFREYS, checked - correct + _JEFFREYS))
        return slot_chances(component.own_chance(component.additions.data, {}, ARRAYS), self.links.sources[0].share)

    def again(self, fit: Plugged, rng: np.random.Generator) -> tuple[list[Predictor], Plugged]:
        """Draw a population, its sample and the records' owners. Return the population's predictor, and a refit."""
        hierarchy, (maximum,), (sources,) = fit.hierarchy, fit.maxima, self.links.sources
        unit = maximum.part.outcome.unit
        effects = new_effects(hierarchy, maximum, rng)
        working, truth = predictors_at(hierarchy, maximum, effects)
        own = working + unit * (self.links.plain.x - hierarchy.x) @ effects.dense[0, : len(hierarchy.terms)]

        slots = sources.linear(effects.dense, effects.units[:, : sources.z.shape[1]], effects.clusters)[0][sources.row]
        gaps = slots - slots[0]
        chances = self._true_chances(rng)
        records = np.arange(len(own))
        owner = np.minimum((rng.random(len(own)) > chances.cumsum(axis=0)).sum(axis=0), len(chances) - 1)
        gap = rng.normal(gaps[owner, records], np.sqrt(sources.variance[owner, records]))
        y = rng.normal(own + unit * gap, np.sqrt(truth.dispersion[0]))

        # An owner that is itself in the sample displaces no one, which lessens the variance of the total.
        expected = (chances * gaps).sum(axis=0)
        displaced = expected + np.sqrt(self.links.component.pool.outside) * (gap - expected)
        truth = replace(truth, shift=truth.shift - unit * self._spread_over_rest(displaced))
        return [truth], self._refit(fit, y)

    def _refit(self, fit: Plugged, y: Array) -> Plugged:
        """The variance that false links add depends on the coefficients, so it is estimated afresh too."""
        plain = replace(fit.hierarchy, outcomes=self.links.plain.outcomes).observing([y])
        hierarchy = plain
        for _ in range(_ROUNDS):
            maximum = Maximum(hierarchy.parts[0], fit.restricted, fit.maxima[0].peak.point)
            hierarchy = replace(plain, outcomes=self.links.outcomes(plain.outcomes, [maximum])[0])
        return Plugged(hierarchy, fit.restricted, fit)
