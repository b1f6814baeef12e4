"""One sweep of all the chains."""

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.bayes.priors import VariancePrior
from bayessae.components.base import stretches
from bayessae.components.steps import Setting
from bayessae.engines.priors import FLAT_RATIO_POWER, Priors
from bayessae.engines.unit.gibbs.block import NormalBlock
from bayessae.engines.unit.gibbs.effect_kinds import EffectKinds
from bayessae.engines.unit.gibbs.records import BinomialRecords, NormalRecords
from bayessae.engines.unit.gibbs.separate import SeparateEffects
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array


class Chains:
    """Given the records' latent variables the model is normal, and given the effects the records are independent."""

    def __init__(self, hierarchy: Hierarchy, priors: Priors, chains: int, rng: np.random.Generator) -> None:
        (part,) = hierarchy.parts

        def unit_prior(point: Array) -> tuple[Array, Array]:
            prior = priors.each[-1]
            assert isinstance(prior, VariancePrior)
            variance, log_density = prior.from_log_scale(np.clip(point, -40, 40))
            power = np.sum(part.outcome.freed) / 2 + FLAT_RATIO_POWER * priors.flat_ratio
            return variance, log_density - power * np.log(variance)

        setting = Setting(
            chains=chains,
            rng=rng,
            layout=hierarchy.linking.layout,
            record_size=part.outcome.size,
            record_power=part.record_power,
            cluster_power=hierarchy.powers,
            unit_prior=unit_prior,
        )
        steps = [component.step(setting) for component in hierarchy.components]
        self.mixture_of_effects = None
        if any(component.effect_parameters for component in hierarchy.components):
            self.mixture_of_effects = EffectKinds(hierarchy.components, setting)
            steps.insert(0, self.mixture_of_effects)

        self.hierarchy = hierarchy
        self.sources = part.sources
        self.normal = part.outcome.normal
        self.separate = SeparateEffects(hierarchy, priors, chains, rng)
        self.block = NormalBlock(hierarchy, priors, steps, setting, self.separate.columns)
        self.records = (NormalRecords if self.normal else BinomialRecords)(
            hierarchy, steps, setting, self.block.design.row_power
        )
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
        """Return ``draws`` of the coefficients and effects, and the rest as it stood, each shaped (chains, draws, ...).

        To ``aim`` is to centre the proposals on their modes, which is for warming up only.
        """
        block, separate = self.block, self.separate
        values = self.records.values()
        stretch = stretches(self.hierarchy.components, self.hierarchy.data, values).clusters
        stretch = np.broadcast_to(stretch, (len(block.values), block.sampled_clusters))
        offset = self.sources.offset[:, None]
        if separate.effects:
            offset = offset + separate.centred
        drawn = block.update(self.working.around(offset), separate.mean_sd, stretch, draws, aim)

        parameters = np.hstack(
            [block.values, separate.variances, *([values.pop("unit")[:, None]] if self.normal else [])]
        )
        units = np.concatenate([drawn.random_effects, separate.with_means(drawn.means)], axis=2)
        own_units = np.pad(drawn.random_effects[:, 0], ((0, 0), (0, units.shape[2] - drawn.random_effects.shape[2])))
        linear = self.sources.linear(drawn.dense[:, 0], own_units, drawn.clusters[:, 0])
        if separate.effects:
            separate.update(drawn.means[:, 0], self.working.around(linear.T), block.design.row_power)
            linear += separate.total.T
        effects = block.update_steps(drawn.random_effects[:, 0], drawn.clusters[:, 0])
        values |= {name: value for step in block.steps if len(step.start) for name, value in step.values().items()}
        self.working = self.records.update(linear, effects, aim)

        once = values | {"scaled_parameters_0": parameters}
        several = {"scaled_dense_0": drawn.dense, "scaled_units_0": units, "scaled_clusters_0": drawn.clusters}
        return several | {name: value[:, None] for name, value in once.items()}
