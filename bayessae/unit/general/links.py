"""The working model of false links: each outcome gets the mean, and the variance, that its unknown owner gives it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayessae.components.base import Values
from bayessae.components.false_links import FalseLinks
from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.engines.unit.likelihood import LikelihoodMaximum, ScaledEffects
from bayessae.engines.unit.sources import Sources, slot_chances
from bayessae.engines.unit.working import Displaced
from bayessae.numerics.arrays import Array, group_sums
from bayessae.numerics.backends import ARRAYS

_STEP = 1e-4  # on the scale of the link, for the slope of the mean
_MOST_FALL = 4  # the factor by which the unit variance may fall in one round


class PossibleOwners(NamedTuple):
    """Each slot's chance, and its predictor less the working one on the link's scale. Both are (slots, records)."""

    chances: Array
    offsets: Array


class Working(NamedTuple):
    """By part. ``link_variance`` is what false links add to each normal outcome's scaled variance."""

    outcomes: list[Outcome]
    owners: list[PossibleOwners]
    link_variance: Array | None = None


class Linked:
    """An outcome's mean is Σ_k chance_k μ(η_k). The working model has that mean's gradient in β as its design."""

    def __init__(self, plain: Hierarchy, links: FalseLinks, values: Values | None = None) -> None:
        """``values`` holds λ, if that is a parameter."""
        self.plain = plain
        self.component = links
        last = plain.parts[-1]
        own = Sources.own(last.design, last.cells, last.row)
        self.sources = [own.with_candidates(links.pool, slice(None), k) for k in range(len(plain.parts))]
        self.chances = self.chances_under(links, values or {})
        self.expected_x = self._weighted_x(self.chances)

    def chances_under(self, links: FalseLinks, values: Values) -> Array:
        return slot_chances(links.own_chance(links.additions.data, values, ARRAYS), self.sources[0].share)

    @property
    def multipliers(self) -> Array:
        """Each slot's variance of a normal error over the unit variance, shaped (slots, records)."""
        pool = self.component.pool
        return np.vstack([1 / self.plain.outcomes[0].size, pool.multiplier[pool.members]])

    @property
    def displaced(self) -> Displaced:
        plain, census = self.plain, self.plain.census
        unseen = np.where((census.rest > 0) & census.finite, census.rest * census.size, np.inf)
        gaps = np.reshape(census.counts, (-1, 1)) * (plain.x - self.expected_x)
        return Displaced(plain.x, group_sums(plain.cells, gaps, len(unseen)) / unseen[:, None])

    def with_working(self, hierarchy: Hierarchy, working: Working) -> Hierarchy:
        """Return a model with these outcomes, in which the direct estimates have their right mean and variance.

        Through a link function, a record's own x is nearer to that mean than its expected x is.
        """
        (observed, *_), (outcome, *_) = self.plain.outcomes, working.outcomes
        if not outcome.normal:
            return replace(hierarchy, x=self.plain.x, outcomes=working.outcomes)
        sample, areas = hierarchy.census.sample, len(hierarchy.census.size)
        linked, right = (np.bincount(sample.cells, sample.weights**2 / own.size, areas) for own in (outcome, observed))
        sample = replace(sample, noise=sample.noise * linked / np.maximum(right, 1e-300))
        census = replace(hierarchy.census, sample=sample)
        return replace(hierarchy, x=self.expected_x, outcomes=working.outcomes, census=census)

    def _weighted_x(self, weights: Array) -> Array:
        """Return Σ_k weight_k x_k over each record's slots."""
        sources = self.sources[0]
        x = sources.x[:, : len(self.plain.terms)]
        return np.sum([weight[:, None] * x[row] for weight, row in zip(weights, sources.row, strict=True)], axis=0)

    def slots(self, part: int, effects: ScaledEffects) -> Array:
        """Return the scaled predictor of each slot, shaped (slots, records).

        Effects that the plain model lacks come last. They belong to areas, so all of a record's slots share them.
        """
        sources = self.sources[part]
        return sources.linear(effects.dense, effects.random_effects[:, : sources.z.shape[1]], effects.clusters)[0][
            sources.row
        ]

    def renewed(self, observed: Sequence[Outcome], maxima: Sequence[LikelihoodMaximum]) -> Working:
        """Return the working model of the ``observed`` outcomes, at these fits of an earlier one."""
        working = self.at(observed, [maximum.effects for maximum in maxima])
        outcome = working.outcomes[0]
        if not outcome.normal:
            return working
        ((chances, offsets),) = working.owners
        link_variance = (chances * ((offsets / outcome.scale) ** 2 + self.sources[0].variance)).sum(axis=0)
        multiplier = (chances * self.multipliers).sum(axis=0)
        unit_variance = _unit_variance(maxima[0], 1 / multiplier, link_variance)
        size = 1 / (multiplier + link_variance / unit_variance)
        outcome = replace(outcome, y=outcome.y / outcome.size * size, size=size)
        return Working([outcome], working.owners, link_variance)

    def at(self, observed: Sequence[Outcome], effects: Sequence[ScaledEffects]) -> Working:
        """Give each outcome the design and the known term that have its mean, at these coefficients and effects."""
        outcomes: list[Outcome] = []
        owners: list[PossibleOwners] = []
        chances = self.chances
        for k in reversed(range(len(observed))):
            outcome, family = observed[k], observed[k].family
            slots = self.slots(k, effects[k])
            linear = outcome.centre + outcome.scale * slots
            means = family.mean(linear)
            mean = (chances * means).sum(axis=0)
            on_link = family.link(mean)

            x = self.expected_x if outcome.normal else self._gradient(outcome, chances, linear, on_link)
            fitted = slots[0] + (x - self.plain.x) @ effects[k].dense[0, : len(self.plain.terms)]
            outcome = replace(outcome, x=x, shifts=on_link - outcome.centre - outcome.scale * fitted)
            if family.name == "poisson":  # a quasi-likelihood with the variance μ + that between the owners
                between = (chances * (means - mean) ** 2).sum(axis=0)
                outcome = replace(outcome, weight=outcome.weight * mean / (mean + between))
            outcomes.insert(0, outcome)
            owners.insert(0, PossibleOwners(chances, linear - on_link))
            if k > 0:  # An amount is seen only above zero, which tilts its owners' chances.
                chances = chances * means / mean
        return Working(outcomes, owners)

    def _gradient(self, outcome: Outcome, chances: Array, linear: Array, on_link: Array) -> Array:
        """Return the gradient in β of the link of each outcome's mean: Σ_k chance_k μ′(η_k) x_k / μ′(link(mean)).

        As the design, it makes each round a Gauss-Newton step, and gives the coefficients their right information.
        """

        def rise(linear: Array) -> Array:
            return outcome.family.mean(linear + _STEP) - outcome.family.mean(linear - _STEP)

        return self._weighted_x(chances * rise(linear) / np.maximum(rise(on_link), 1e-300))


def _unit_variance(maximum: LikelihoodMaximum, size: Array, link_variance: Array) -> float:
    """Return the σ² at which σ² / size + the link variance is the fit's variance, on a precision-weighted average.

    The fit's own σ² has the same limit, but nears it slowly where false links add much.
    """
    precision = maximum.part.outcome.size
    fitted = maximum.part.noise(maximum.values)[0]
    estimate = np.sum(fitted - precision * link_variance) / np.sum(precision / size)
    return float(max(estimate, fitted / _MOST_FALL, 0.01 * link_variance.mean()))
