"""Each area's own effect as it might have been, given its other periods and none of its outcomes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayessae.components.base import ORDINARY, AreaTerm, EffectKind, effect_kinds
from bayessae.components.local_prior import LocalPrior
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.summaries import own_effects
from bayessae.numerics.arrays import Array


class Branch(NamedTuple):
    """One normal of a mixture. Each broadcasts to (draws, areas)."""

    share: Array
    mean: Array
    variance: Array


def new_area_term(hierarchy: Hierarchy, draws: Draws, part: int) -> AreaTerm:
    """Return the sum of the components' terms, or what stands for them in a working model."""
    mean = variance = np.broadcast_to(0.0, draws.users_term.shape)
    if hierarchy.unread is not None:
        variance = variance + hierarchy.unread.sd**2
    for component in hierarchy.components:
        term = component.new_area_term(draws.values, draws.parts[part].coefficients, part)
        if term is not None:
            mean, variance = mean + term.mean, variance + term.variance
    return AreaTerm(mean, variance)


@dataclass(frozen=True)
class NewEffects:
    """``drawn`` is how far each area's effect lies from what the rest predicts. Anew, that has the ``branches``."""

    drawn: Array
    branches: list[Branch]

    @classmethod
    def of(cls, hierarchy: Hierarchy, draws: Draws, part: int) -> Self:
        own, model = draws.parts[part], hierarchy.parts[part]
        term, units = new_area_term(hierarchy, draws, part), own.random_effects
        if term.variance.any():
            units = units.copy()
            units[:, hierarchy.linking.layout.places] -= term.mean
        if hierarchy.unread is not None:
            units[:, hierarchy.linking.layout.places] += hierarchy.unread.of_areas(own.random_effects)
        drawn, variance = own_effects(model, own.parameters, units)
        kinds = [ORDINARY]
        for component in hierarchy.components:
            kinds = component.new_effect_kinds(kinds, draws.values)
        area_sd = np.sqrt(model.column(own.parameters, "area", 0.0))[:, None]
        branches = [
            Branch(_column(kind.share), _column(kind.shift) * area_sd, _column(kind.ratio) * variance + term.variance)
            for kind in kinds
        ]
        return cls(drawn, branches)

    def change(self, rng: np.random.Generator | None) -> Array:
        """Return a new effect less the drawn one. Without ``rng``, the new one is its mean."""
        if rng is None:
            return sum((branch.share * branch.mean for branch in self.branches), -self.drawn)
        _, mean, variance = self.branches[0]
        if len(self.branches) > 1:
            left = rng.random(self.drawn.shape) - self.branches[0].share
            for branch in self.branches[1:]:
                mean, variance = np.where(left > 0, branch.mean, mean), np.where(left > 0, branch.variance, variance)
                left = left - branch.share
        return mean + np.sqrt(variance) * rng.standard_normal(self.drawn.shape) - self.drawn

    def log_integral(self, pull: Array, precision: Array) -> Array:
        """Return log E exp(pull v − precision v² / 2), over a new effect v."""
        logs = []
        for share, mean, variance in self.branches:
            inflation = 1 + variance * precision
            at_mean = mean * (pull - precision * mean / 2)
            around = ((pull - precision * mean) ** 2 * variance / inflation - np.log(inflation)) / 2
            logs.append(np.log(share) + at_mean + around)
        return logs[0] if len(logs) == 1 else special.logsumexp(logs, axis=0)


def effect_changes(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator | None) -> list[Array]:
    """Return each part's `NewEffects.change`. Covariates that were not read move two parts together."""
    parts = [NewEffects.of(hierarchy, draws, k) for k in range(len(draws.parts))]
    changes = [part.change(rng) for part in parts]
    if hierarchy.unread is not None and len(parts) > 1:
        effects = [change + part.drawn for change, part in zip(changes, parts, strict=True)]
        variances = [part.branches[0].variance for part in parts]
        changes[1] += hierarchy.unread.coupling(effects, variances, variances)
    return changes


def _column(values: Array | float) -> Array:
    return np.reshape(values, (-1, 1))


def kind_probabilities(hierarchy: Hierarchy, draws: Draws) -> list[tuple[EffectKind, Array]]:
    """Return each kind of effect, with the probability that each area's is of it, shaped (draws, areas)."""
    kinds = effect_kinds(hierarchy.components, draws.values)
    if len(kinds) == 1:
        return [(kinds[0], np.ones((1, 1)))]
    layout, totals = hierarchy.linking.layout, _totals(hierarchy, draws)
    logs = [
        np.log(_column(kind.share)) + of_total.log_density_of(totals)
        for kind, (_, of_total) in zip(kinds, _priors(hierarchy, draws, kinds), strict=True)
    ]
    return list(zip(kinds, special.softmax(logs, axis=0)[..., layout.area], strict=True))


def effects_without_terms(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator) -> Array:
    """Draw each area's own effect v, given its total t = v + u with the components' term u. Shaped (draws, areas).

    The Gibbs sampler may keep several totals beside one u, so t less that u would vary too much. Given the kind of
    effect, v and t are jointly normal: with v₀ and u₀ from their priors, v is v₀ + Var(v) Var(t)⁻¹ (t − v₀ − u₀).
    """
    layout, totals = hierarchy.linking.layout, _totals(hierarchy, draws)
    term = new_area_term(hierarchy, draws, 0)
    if not term.variance.any():
        return layout.cells(totals) - term.mean
    kinds, probabilities = zip(*kind_probabilities(hierarchy, draws), strict=True)
    new_term = layout.grid(rng.normal(term.mean, np.sqrt(term.variance)), 1)
    left = rng.random(totals.shape[:2])[:, layout.area]
    effects = np.zeros(left.shape)
    for probability, (of_effect, of_total) in zip(probabilities, _priors(hierarchy, draws, kinds), strict=True):
        new_effect = of_effect.draw(rng)
        pull = of_total.solve(totals - new_effect - new_term)
        given_kind = new_effect + (of_effect.covariance * pull[..., None, :]).sum(axis=-1)
        effects = np.where(left >= 0, layout.cells(given_kind), effects)
        left = left - probability
    return effects


def _totals(hierarchy: Hierarchy, draws: Draws) -> Array:
    """Return the areas' own effects with the components' terms, shaped (draws, areas, periods)."""
    areas, periods = hierarchy.linking.layout.shape
    return draws.parts[0].random_effects[:, : areas * periods].reshape(len(draws), areas, periods)


def _priors(hierarchy: Hierarchy, draws: Draws, kinds: Sequence[EffectKind]) -> Iterator[tuple[LocalPrior, LocalPrior]]:
    """Yield each kind's prior of the areas' own effects, and of their `_totals`."""
    layout = hierarchy.linking.layout
    covariance = hierarchy.linking.block(hierarchy.parts[0].named(draws.parts[0].parameters), layout.slots)
    prior = LocalPrior.alike(covariance, layout.shape[0], np.sqrt(draws.values["area"]))
    term = new_area_term(hierarchy, draws, 0)
    for kind in kinds:
        of_effect = prior.stretched(_column(kind.ratio), _column(kind.shift * prior.area_sd))
        yield of_effect, of_effect.plus(layout.grid(term.mean, 1), layout.grid(term.variance, 1))
