"""Each area's own effect as it might have been, given its other periods and none of its outcomes."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayessae.components.base import ORDINARY, AreaTerm, EffectKind, effect_kinds
from bayessae.components.local_prior import LocalPrior
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.statement import Hierarchy
from bayessae.engines.unit.summaries import own_effects
from bayessae.numerics.arrays import Array


class Branch(NamedTuple):
    """One normal of a mixture. Each broadcasts to (draws, areas)."""

    share: Array
    mean: Array
    variance: Array


def new_area_term(hierarchy: Hierarchy, draws: Draws, part: int) -> AreaTerm:
    """Return the sum of the components' terms."""
    mean = variance = np.broadcast_to(0.0, draws.users_term.shape)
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
        term, units = new_area_term(hierarchy, draws, part), own.units
        if term.variance.any():
            units = units.copy()
            units[:, hierarchy.linking.layout.places] -= term.mean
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


def _column(values: Array | float) -> Array:
    return np.reshape(values, (-1, 1))


def kind_probabilities(hierarchy: Hierarchy, draws: Draws) -> list[tuple[EffectKind, Array]]:
    """Return each kind of effect, with the probability that each area's is of it, shaped (draws, areas)."""
    kinds = effect_kinds(hierarchy.components, draws.values)
    if len(kinds) == 1:
        return [(kinds[0], np.ones((1, 1)))]
    layout, own = hierarchy.linking.layout, draws.parts[0]
    covariance = hierarchy.linking.block(hierarchy.parts[0].named(own.parameters), layout.slots)
    prior = LocalPrior.alike(covariance, layout.shape[0], np.sqrt(draws.values["area"]))
    effects = own.units[:, : prior.mean[0].size].reshape(prior.mean.shape)
    term = new_area_term(hierarchy, draws, 0)
    logs = []
    for kind in kinds:
        stretched = prior.stretched(_column(kind.ratio), _column(kind.shift * prior.area_sd))
        whole = stretched.plus(layout.grid(term.mean, 1), layout.grid(term.variance, 1))
        logs.append(np.log(_column(kind.share)) + whole.log_density_of(effects))
    return list(zip(kinds, special.softmax(logs, axis=0)[..., layout.area], strict=True))
