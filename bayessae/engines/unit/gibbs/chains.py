"""One sweep of all the chains."""

from functools import partial

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.bayes.priors import VariancePrior
from bayessae.components.base import stretches
from bayessae.components.steps import Setting
from bayessae.engines.priors import FLAT_RATIO_POWER, Priors
from bayessae.engines.unit.gibbs.block import BlockDraws, NormalBlock
from bayessae.engines.unit.gibbs.effect_kinds import EffectKinds
from bayessae.engines.unit.gibbs.records import BinomialRecords, NormalRecords
from bayessae.engines.unit.gibbs.separate import SeparateEffects
from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.numerics.arrays import Array

_MOST_LOG_VARIANCE = 40  # of a point, in size. It guards against overflow.


def _unit_variance_prior(priors: Priors, outcome: Outcome, point: Array) -> tuple[Array, Array]:
    """Map a ``point`` on the real line to the scaled unit variance σ², and return its log prior density.

    That includes two powers of σ²: σ^(−freed) for `Outcome.restored_df`, and σ⁻⁴ if the prior is flat on the variance
    ratio.
    """
    prior = priors.each[-1]
    assert isinstance(prior, VariancePrior)
    variance, log_density = prior.from_log_scale(np.clip(point, -_MOST_LOG_VARIANCE, _MOST_LOG_VARIANCE))
    power = np.sum(outcome.restored_df) / 2
    if priors.flat_ratio:
        power += FLAT_RATIO_POWER
    return variance, log_density - power * np.log(variance)


class Chains:
    """The state of several independent chains, which NumPy advances together.

    Given the records' latent variables the model is normal, and given the effects the records are independent.

    Attributes:
        block: Has the effects' parameters, and the components' steps.
        separate: Has the effects that are updated one at a time.
        mixture_of_effects: Has each area's kind of effect, or is None if there is one kind.
        records: Has the errors' parameters, and the records' latent variables.
        working: The normal pseudo-data that those give.
    """

    def __init__(self, hierarchy: Hierarchy, priors: Priors, chains: int, rng: np.random.Generator) -> None:
        (part,) = hierarchy.parts
        setting = Setting(
            chains=chains,
            rng=rng,
            layout=hierarchy.linking.layout,
            record_size=part.outcome.size,
            record_power=part.record_power,
            cluster_power=hierarchy.cluster_powers,
            unit_prior=partial(_unit_variance_prior, priors, part.outcome),
        )
        steps = [component.step(setting) for component in hierarchy.components]
        self.mixture_of_effects = None
        if any(component.effect_parameters for component in hierarchy.components):
            self.mixture_of_effects = EffectKinds(hierarchy.components, setting)
            steps.insert(0, self.mixture_of_effects)

        self.hierarchy = hierarchy
        self.chains = chains
        self.sources = part.sources
        self.normal = part.outcome.normal
        self.separate = SeparateEffects(hierarchy, priors, chains, rng)
        self.block = NormalBlock(hierarchy, priors, steps, setting, self.separate.columns)
        record_sampler = NormalRecords if self.normal else BinomialRecords
        self.records = record_sampler(hierarchy, steps, setting, self.block.design.row_power)
        self.working = self.records.start()

    def adapt(self) -> None:
        """Fit every proposal to the points visited so far."""
        self.block.metropolis.adapt()
        self.records.adapt()
        for step in self.block.steps:
            step.adapt()
        if self.mixture_of_effects is not None:
            self.mixture_of_effects.metropolis.adapt()

    def sweep(self, draws: int = 1, aim: bool = False) -> Sample:
        """Update the normal block, the separate effects, the areas' latent variables, and the records', in that order.

        Return the state as it stood after the block: ``draws`` of the coefficients and effects, shaped
        (chains, draws, ...), and all else shaped (chains, 1, ...). The chains go on from the first of those draws. To
        ``aim`` is to centre the proposals on their modes, which is for warming up only.
        """
        values = self.records.values()
        drawn = self._update_block(values, draws, aim)
        parameters = [self.block.values, self.separate.variances]
        if self.normal:
            parameters.append(values.pop("unit")[:, None])
        scaled_parameters = np.hstack(parameters)
        random_effects = np.concatenate([drawn.random_effects, self.separate.with_means(drawn.separate_means)], axis=2)

        linear = self._update_separate(drawn)
        own_effects = self.block.update_steps(drawn.random_effects[:, 0], drawn.clusters[:, 0])
        for step in self.block.steps:
            if len(step.start):  # Its parameters moved with the block, and it has only now taken them up.
                values |= step.values()
        self.working = self.records.update(linear, own_effects, aim)

        state = {"scaled_dense_0": drawn.dense, "scaled_units_0": random_effects, "scaled_clusters_0": drawn.clusters}
        values["scaled_parameters_0"] = scaled_parameters
        return state | {name: value[:, None] for name, value in values.items()}

    def _update_block(self, values: dict[str, Array], draws: int, aim: bool) -> BlockDraws:
        """Update the normal block, given the components' ``values``, and the separate effects around their means."""
        cluster_factor = stretches(self.hierarchy.components, self.hierarchy.data, values).clusters
        cluster_factor = np.broadcast_to(cluster_factor, (self.chains, self.block.sampled_clusters))
        offset = self.sources.offset[:, None]
        if self.separate.effects:
            offset = offset + self.separate.centred
        return self.block.update(self.working.around(offset), self.separate.mean_sd, cluster_factor, draws, aim)

    def _update_separate(self, drawn: BlockDraws) -> Array:
        """Update any separate effects given the block's first draw. Return the whole predictors: (chains, rows)."""
        of_block = drawn.random_effects[:, 0]
        separate_levels = self.sources.z.shape[1] - of_block.shape[1]
        padded = np.pad(of_block, ((0, 0), (0, separate_levels)))
        linear = self.sources.linear(drawn.dense[:, 0], padded, drawn.clusters[:, 0])
        if self.separate.effects:
            self.separate.update(drawn.separate_means[:, 0], self.working.around(linear.T), self.block.design.row_power)
            linear += self.separate.total.T
        return linear
