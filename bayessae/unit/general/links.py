"""The working model of false links: each outcome gets the mean, and the variance, that its unknown owner gives it.

A record's outcome comes from slot k with the chance p_k. Slot 0 is its own unit, and the others are the candidates of
its cell. This extends the moments (11) and (12) of Chambers, Fabrizi and Salvati to any effects and family.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayessae.components.base import Values
from bayessae.components.false_links import FalseLinks
from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.engines.unit.likelihood import LikelihoodMaximum, ScaledEffects
from bayessae.engines.unit.sources import Sources, slot_chances
from bayessae.engines.unit.working import LinkDisplacement
from bayessae.numerics.arrays import TINY, Array, group_sums
from bayessae.numerics.backends import ARRAYS

# All three are judgements.
_DIFFERENCE_STEP = 1e-4  # on the scale of the link, for the derivative of the mean
_MOST_FALL = 4  # the factor by which the unit variance may fall in one round
_LEAST_UNIT_VARIANCE = 0.01  # beside the mean variance that false links add


class PossibleOwners(NamedTuple):
    """Each slot's chance, and its predictor less the working one on the link's scale. Both are (slots, records)."""

    chances: Array
    offsets: Array


class WorkingOutcomes(NamedTuple):
    """Each part's working outcome and possible owners.

    ``link_variance``, shaped (records,), is what false links add to a normal outcome's scaled variance.
    """

    outcomes: list[Outcome]
    owners: list[PossibleOwners]
    link_variance: Array | None = None


class LinkedModel:
    """A model whose outcomes have the mean Σ_k p_k μ(η_k). Its working model has that mean's gradient as the design.

    Attributes:
        plain: the model with each record's own covariates.
        component: the false links. If their λ is a parameter, the constructor's ``values`` holds it.
        sources: each part's rows of the design, with the candidates'.
        chances: p_k, shaped (slots, records).
        expected_x: Σ_k p_k x_k, shaped (records, terms).
    """

    def __init__(self, plain: Hierarchy, links: FalseLinks, values: Values | None = None) -> None:
        self.plain = plain
        self.component = links
        with_all_records = plain.parts[-1]
        own_rows = Sources.without_candidates(with_all_records.design, with_all_records.cells, with_all_records.row)
        self.sources = [own_rows.with_candidates(links.candidate_rows, slice(None), k) for k in range(len(plain.parts))]
        self.chances = self.chances_under(links, values or {})
        self.expected_x = self._weighted_x(self.chances)

    def chances_under(self, links: FalseLinks, values: Values) -> Array:
        """Return p_k for the same records and candidates under other ``links``, shaped (slots, records)."""
        return slot_chances(links.own_chance(links.additions.data, values, ARRAYS), self.sources[0].share)

    @property
    def multipliers(self) -> Array:
        """Each slot's variance of a normal error over the unit variance, shaped (slots, records)."""
        pool = self.component.candidate_rows
        return np.vstack([1 / self.plain.outcomes[0].size, pool.multiplier[pool.members]])

    @property
    def displaced(self) -> LinkDisplacement:
        """The move Σ (x_own − E x_owner) / U in the mean x of each area's U unseen units."""
        plain = self.plain
        census = plain.census
        unseen = np.where((census.unsampled_share > 0) & census.finite, census.unsampled_share * census.size, np.inf)
        gaps = np.reshape(census.counts, (-1, 1)) * (plain.x - self.expected_x)
        return LinkDisplacement(own_x=plain.x, by_area=group_sums(plain.cells, gaps, len(unseen)) / unseen[:, None])

    def with_working(self, hierarchy: Hierarchy, working: WorkingOutcomes) -> Hierarchy:
        """Return a model with these outcomes, in which the direct estimates have their right mean and variance.

        Through a link function, a record's own x is nearer to that mean than its expected x is.
        """
        if not working.outcomes[0].normal:
            return replace(hierarchy, x=self.plain.x, outcomes=working.outcomes)
        sample = hierarchy.census.sample

        def variance_of_totals(outcome: Outcome) -> Array:
            return np.bincount(sample.cells, sample.weights**2 / outcome.size, len(hierarchy.census.size))

        with_false_links = variance_of_totals(working.outcomes[0])
        with_right_links = variance_of_totals(self.plain.outcomes[0])
        noise = sample.noise * with_false_links / np.maximum(with_right_links, TINY)
        census = replace(hierarchy.census, sample=replace(sample, noise=noise))
        return replace(hierarchy, x=self.expected_x, outcomes=working.outcomes, census=census)

    def _weighted_x(self, weights: Array) -> Array:
        """Return Σ_k weight_k x_k over each record's slots, shaped (records, terms)."""
        sources = self.sources[0]
        x = sources.x[:, : len(self.plain.terms)]
        return np.sum([weight[:, None] * x[row] for weight, row in zip(weights, sources.row, strict=True)], axis=0)

    def slot_predictors(self, part: int, effects: ScaledEffects) -> Array:
        """Return the scaled predictor η_k of each slot, shaped (slots, records).

        Effects that the plain model lacks come last, and are left out. They belong to areas, so all of a record's slots
        share them.
        """
        sources = self.sources[part]
        plain_effects = effects.random_effects[:, : sources.z.shape[1]]
        (by_row,) = sources.linear(effects.dense, plain_effects, effects.clusters)
        return by_row[sources.row]

    def renewed(self, observed: Sequence[Outcome], maxima: Sequence[LikelihoodMaximum]) -> WorkingOutcomes:
        """Return the working model of the ``observed`` outcomes, at these fits of an earlier one.

        A normal outcome has the variance σ² m + d. Here m = Σ_k p_k m_k is its owner's expected multiplier, and d the
        variance of the owner's predictor, between the slots and within them. So its size becomes 1 / (m + d / σ²).
        """
        working = self.at(observed, [maximum.effects for maximum in maxima])
        outcome = working.outcomes[0]
        if not outcome.normal:
            return working
        (owners,) = working.owners
        squared_offsets = (owners.offsets / outcome.scale) ** 2
        link_variance = (owners.chances * (squared_offsets + self.sources[0].variance)).sum(axis=0)
        multiplier = (owners.chances * self.multipliers).sum(axis=0)
        unit_variance = _unit_variance(maxima[0], 1 / multiplier, link_variance)
        size = 1 / (multiplier + link_variance / unit_variance)
        outcome = replace(outcome, y=outcome.y / outcome.size * size, size=size)  # A normal y is kept times its size.
        return WorkingOutcomes(outcomes=[outcome], owners=working.owners, link_variance=link_variance)

    def at(self, observed: Sequence[Outcome], effects: Sequence[ScaledEffects]) -> WorkingOutcomes:
        """Linearise the link of each outcome's mean in β, at these coefficients and effects.

        The gradient becomes the outcome's design, and a known shift makes up the rest. The parts are taken from the
        last, because a zero-inflated outcome's amount is seen only above zero. That multiplies the chance of each owner
        by its chance of being above zero.
        """
        outcomes: list[Outcome] = []
        owners: list[PossibleOwners] = []
        chances = self.chances
        for k in reversed(range(len(observed))):
            outcome = observed[k]
            family = outcome.family
            scaled = self.slot_predictors(k, effects[k])
            linear = outcome.centre + outcome.scale * scaled
            slot_means = family.mean(linear)
            mean = (chances * slot_means).sum(axis=0)
            link_of_mean = family.link(mean)

            x = self.expected_x if outcome.normal else self._gradient(outcome, chances, linear, link_of_mean)
            coefficients = effects[k].dense[0, : len(self.plain.terms)]
            unshifted = scaled[0] + (x - self.plain.x) @ coefficients
            outcome = replace(outcome, x=x, shifts=link_of_mean - outcome.centre - outcome.scale * unshifted)
            if family.name == "poisson":  # a quasi-likelihood with the variance μ + that between the owners
                between = (chances * (slot_means - mean) ** 2).sum(axis=0)
                outcome = replace(outcome, weight=outcome.weight * mean / (mean + between))
            outcomes.insert(0, outcome)
            owners.insert(0, PossibleOwners(chances=chances, offsets=linear - link_of_mean))
            if k > 0:
                chances = chances * slot_means / mean
        return WorkingOutcomes(outcomes=outcomes, owners=owners)

    def _gradient(self, outcome: Outcome, chances: Array, linear: Array, link_of_mean: Array) -> Array:
        """Return the gradient in β of the link of each outcome's mean: Σ_k p_k μ′(η_k) x_k / μ′(link(mean)).

        As the design, it makes each round a Gauss-Newton step, and gives the coefficients their right information.
        """

        def central_difference(linear: Array) -> Array:
            return outcome.family.mean(linear + _DIFFERENCE_STEP) - outcome.family.mean(linear - _DIFFERENCE_STEP)

        at_mean = np.maximum(central_difference(link_of_mean), TINY)
        return self._weighted_x(chances * central_difference(linear) / at_mean)


def _unit_variance(maximum: LikelihoodMaximum, size: Array, link_variance: Array) -> float:
    """Return the σ² at which σ² / size + the link variance d is the fit's variance, on a precision-weighted average.

    The fit has the variances s² / w for its sizes w, so σ² = Σ (s² − w d) / Σ (w / size). Its own s² has the same
    limit, but nears it slowly where false links add much.
    """
    fitted_size = maximum.part.outcome.size
    fitted_variance = maximum.part.site_variance(maximum.values)[0]
    estimate = np.sum(fitted_variance - fitted_size * link_variance) / np.sum(fitted_size / size)
    return float(max(estimate, fitted_variance / _MOST_FALL, _LEAST_UNIT_VARIANCE * link_variance.mean()))
