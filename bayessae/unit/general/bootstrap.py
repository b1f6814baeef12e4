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
from bayessae.unit.general.links import LinkedModel

_ROUNDS = 2  # in which a replicate's working model is renewed, starting from the sample's: a judgement
_JEFFREYS = 0.5  # Jeffreys's prior adds this to an audit's counts of right and of false links.


class Replicate(NamedTuple):
    """Each part's predictor of the population's unseen units, and the fit of the sample that was drawn with it."""

    truths: list[Predictor]
    refit: PlugInFit


class _DrawnOwners(NamedTuple):
    """The slots' true ``chances`` (slots, records), and the ``slot`` (records,) whose outcome each record carries."""

    chances: Array
    slot: Array

    def of(self, by_slot: Array) -> Array:
        """Pick each record's owner's value from values shaped (slots, records)."""
        return by_slot[self.slot, np.arange(len(self.slot))]


@dataclass(frozen=True)
class Bootstrap:
    """Draws replicates of the sample and its population, at the estimated parameters.

    Attributes:
        fit: of the sample. Under false links it is that of their working model.
        links: the model of any false links.
        audit: the numbers of links checked and correct, shaped (2, blocks). With it, each replicate has its own true λ.
        in_census: whether the sampled units are among the population's.
    """

    fit: PlugInFit
    links: LinkedModel | None = None
    audit: Array | None = None
    in_census: bool = True

    def draw(self, rng: np.random.Generator) -> Replicate:
        """Draw a population and its sample from the fit, and fit the sample."""
        observed = self._observed
        owners = None if self.links is None else self._draw_owners(self.links, rng)
        by_part = [_new_effects(observed, maximum, rng) for maximum in self.fit.maxima]
        coupled = self.fit.coupled([effects.random_effects for effects in by_part], from_prior=True)

        outcomes = []
        truths = []
        for k, (outcome, maximum) in enumerate(zip(observed.outcomes, self.fit.maxima, strict=True)):
            effects = by_part[k]._replace(random_effects=coupled[k])
            linear = _record_predictors(observed, maximum.part.outcome, effects)
            truth = _population_predictor(observed, maximum, effects)
            if self.links is not None and owners is not None:
                gap, displaced = _owner_gaps(self.links, k, effects, owners, rng)
                linear = linear + outcome.scale * gap
                truth = replace(truth, shift=truth.shift - outcome.scale * self._spread_over_rest(displaced))
            dispersion = maximum.part.dispersion(maximum.values)
            outcomes.append(self._draw_outcomes(outcome, linear, dispersion, owners, rng))
            truths.append(truth)
        return Replicate(truths=truths, refit=self._refit(outcomes))

    def errors_of_means(self, rng: np.random.Generator) -> Array:
        """Return a replicate's true area means less their estimates, shaped (areas,)."""
        truths, refit = self.draw(rng)
        known_totals = np.bincount(refit.hierarchy.cells, refit.hierarchy.census.y, len(self.fit.estimate))
        true_totals = self._true_pieces.with_known(known_totals).totals(truths, rng)[0]
        pieces = self.fit.prediction.pieces.with_known(known_totals)
        estimated_totals = pieces.totals(refit.prediction.predictors(refit.sample, None), None)[0]
        return (true_totals - estimated_totals)[0] / pieces.size

    def displacement(self, fit: PlugInFit) -> Array | float:
        """Return the expected shift in the scaled predictor of each area's unsampled units, under a ``fit``.

        The sample has seen the outcomes' owners, so the others' total falls by Σ (E η_owner − η_own).
        """
        if self.links is None:
            return 0.0
        slots = self.links.slot_predictors(0, fit.maxima[0].effects)
        return self._spread_over_rest(slots[0] - (self.links.chances * slots).sum(axis=0))

    @cached_property
    def _observed(self) -> Hierarchy:
        """The model with each record's own covariates and outcome, in place of the working ones."""
        if self.links is None:
            return self.fit.hierarchy
        return replace(self.fit.hierarchy, x=self.links.plain.x, outcomes=self.links.plain.outcomes, displaced=None)

    @cached_property
    def _true_pieces(self) -> Pieces:
        """The unseen population, without the expected displacement that the estimates allow for."""
        prediction = self.fit.prediction
        return prediction.pieces if self.links is None else self._observed.pieces(prediction.typical)

    def _spread_over_rest(self, by_record: Array) -> Array:
        """Return each area's total of these values over its number of unseen units, or zero where it has none."""
        hierarchy = self.fit.hierarchy
        census = hierarchy.census
        unseen = np.where((census.unsampled_share > 0) & self.in_census, census.unsampled_share * census.size, np.inf)
        return np.bincount(hierarchy.cells, census.counts * by_record, len(unseen)) / unseen

    def _draw_owners(self, links: LinkedModel, rng: np.random.Generator) -> _DrawnOwners:
        """Draw λ from any audit's beta posterior, and then each record's slot by inversion."""
        chances = links.chances
        if self.audit is not None:
            checked, correct = self.audit
            probability = rng.beta(correct + _JEFFREYS, checked - correct + _JEFFREYS)
            chances = links.chances_under(replace(links.component, probability=probability), {})
        slots, records = chances.shape
        passed = rng.random(records) > chances.cumsum(axis=0)
        return _DrawnOwners(chances=chances, slot=np.minimum(passed.sum(axis=0), slots - 1))

    def _draw_outcomes(
        self, outcome: Outcome, linear: Array, dispersion: Array, owners: _DrawnOwners | None, rng: np.random.Generator
    ) -> Array:
        """Draw every record's outcome. A normal one has its owner's variance, and is kept times its own size."""
        if outcome.normal and self.links is not None and owners is not None:
            return outcome.size * rng.normal(linear, np.sqrt(dispersion * owners.of(self.links.multipliers)))
        has_every_record = isinstance(outcome.records, slice)  # Only the amounts of a zero-inflated outcome do not.
        size = outcome.size if has_every_record else np.ones(len(linear))
        return outcome.family.simulate(size, linear, dispersion, rng)

    def _refit(self, outcomes: Sequence[Array]) -> PlugInFit:
        """Fit drawn ``outcomes``. The working model of false links depends on the fit, so it is renewed too."""
        fit = self.fit
        sample = replace(fit.hierarchy, outcomes=self._observed.outcomes).with_outcomes(outcomes)
        if self.links is None:
            return PlugInFit(sample, fit.restricted, fit)
        for _ in range(_ROUNDS):
            working = self.links.renewed(sample.outcomes, fit.maxima)
            fit = PlugInFit(replace(sample, outcomes=working.outcomes), fit.restricted, self.fit)
        return fit


def _owner_gaps(
    links: LinkedModel, part: int, effects: ScaledEffects, owners: _DrawnOwners, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each record's scaled gap g = η_owner − η_own, and what that takes from the unseen units' total.

    An owner that is itself in the sample displaces no one, which lessens the variance of that total. So the second
    result is E g + √(1 − f) (g − E g), for the sampled share f of the record's cell. Both are shaped (records,).
    """
    slots = links.slot_predictors(part, effects)
    slot_gaps = slots - slots[0]
    gap = owners.of(slot_gaps)
    if links.plain.outcomes[part].normal:  # Other families have candidates enough to leave their spread out.
        gap = rng.normal(gap, np.sqrt(owners.of(links.sources[part].variance)))
    expected = (owners.chances * slot_gaps).sum(axis=0)
    return gap, expected + np.sqrt(links.component.candidate_rows.outside) * (gap - expected)


def _new_effects(hierarchy: Hierarchy, maximum: LikelihoodMaximum, rng: np.random.Generator) -> ScaledEffects:
    """Draw one part's effects from their prior at the estimated variances, and keep the estimated coefficients."""
    part = maximum.part
    solution = maximum.fitted.solution
    mixed_prior = solution.prior
    dense = mixed_prior.dense_sd * rng.standard_normal(mixed_prior.dense_sd.shape)
    dense[:, : part.term_count] = solution.dense[:, : part.term_count, 0]
    prior = factors_of(part.design, mixed_prior.precision, mixed_prior.constraints)
    random_effects = mixed_prior.sd * prior.solve(np.zeros((*mixed_prior.sd.shape, 1)), rng)[..., 0]
    clusters = np.sqrt(mixed_prior.cluster_variance) * rng.standard_normal((1, len(hierarchy.cluster_powers)))
    return ScaledEffects(dense=dense, random_effects=random_effects, clusters=clusters)


def _record_predictors(hierarchy: Hierarchy, outcome: Outcome, effects: ScaledEffects) -> Array:
    """Return each record's own linear predictor on the link's scale, shaped (records,)."""
    x, z = hierarchy.designs
    linear = x @ effects.dense[0] + z @ effects.random_effects[0]
    if hierarchy.clusters is not None:
        linear = linear + effects.clusters[0, hierarchy.clusters]
    return outcome.centre + outcome.scale * linear


def _population_predictor(hierarchy: Hierarchy, maximum: LikelihoodMaximum, effects: ScaledEffects) -> Predictor:
    """Return the unseen units' predictor on the link's scale. Some of them share the sampled clusters' effects."""
    part = maximum.part
    scale = part.outcome.scale
    census = hierarchy.census
    return Predictor(
        dense=scale * effects.dense,
        random_effects=scale * effects.random_effects,
        shift=part.outcome.centre + scale * (census.cluster_shares @ effects.clusters.T).T,
        clusters=scale * effects.clusters[:, : census.named_clusters],
        cluster_variance=scale**2 * maximum.fitted.solution.prior.cluster_variance[:, None],
        dispersion=part.dispersion(maximum.values)[:, None],
    )
