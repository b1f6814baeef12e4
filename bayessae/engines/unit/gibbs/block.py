"""The normal block of a sweep: the variances with the coefficients and effects integrated out, and then those."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayessae.bayes.priors import VariancePrior
from bayessae.components.base import sweep_overhead
from bayessae.components.local_prior import LocalPrior
from bayessae.components.steps import Effects, FreeVariance, Setting, Step
from bayessae.effects.stacked import RandomEffectsPrior, Stacked
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import fitter
from bayessae.engines.unit.gibbs.working import WorkingData
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.numerics.metropolis import Metropolis
from bayessae.numerics.mixed_solution import MixedPrior, MixedSolution
from bayessae.numerics.mixed_sums import CrossProducts, MixedDesign

_CHEAP_NUMBERS = 12_000  # A solution with so many costs about as much again as its overhead.
_MOST_TRIES = 12
_FEW_PARAMETERS = 3  # for which one try is accepted often enough
_START = -1.5  # of each log variance, in units of the residual variance


class BlockDraws(NamedTuple):
    """Each is shaped (chains, draws, ...). ``means`` are those of the separate effects over their groups."""

    dense: Array
    means: Array
    random_effects: Array
    clusters: Array


class _Solved(NamedTuple):
    solution: MixedSolution
    log_density: Array
    pinned: Array | None


class NormalBlock:
    """It has every effect but the hierarchy's ``separate`` ones. Of those it draws the means, as dense ``columns``."""

    def __init__(
        self, hierarchy: Hierarchy, priors: Priors, steps: Sequence[Step], setting: Setting, columns: Array
    ) -> None:
        (part,) = hierarchy.parts
        effects = hierarchy.linking.effects
        self.linking = replace(hierarchy.linking, effects=effects[: len(effects) - hierarchy.separate])
        self.stacked = Stacked(self.linking, hierarchy.by_row)
        self.count = len(self.linking.parameters)
        self.priors = replace(priors, each=priors.each[: self.count], parameters=priors.parameters[: self.count])
        self.keys = [parameter.key for parameter in self.linking.parameters]
        self.steps = steps
        self.rng = setting.rng
        self.terms = part.terms
        self.sampled_clusters = len(hierarchy.powers)

        sources = part.sources
        cluster, power = sources.cluster, hierarchy.powers
        if cluster is not None and (cluster < 0).any():  # Each area gets a cluster without an effect, for such rows.
            cluster = np.where(cluster < 0, len(power) + sources.area, cluster)
            power = np.append(power, np.ones(len(hierarchy.areas.labels)))
        z = sources.z[:, : self.stacked.starts[-1]] if hierarchy.separate else sources.z
        self.design = MixedDesign(np.hstack([sources.x, columns]), z, self.stacked.entries[:2], cluster, power)
        self.unit_prior = RandomEffectsPrior(self.stacked, self.design.pattern)

        regression = fitter(part, (priors.coefficients, 0))
        self.width = len(regression.mean)
        self.dense_mean = np.pad(regression.mean, (0, columns.shape[1]))
        self.dense_precision = linalg.block_diag(regression.precision, np.eye(columns.shape[1]))
        pins = next((step.pins for step in steps if step.pins is not None), None)
        self.pins = None if pins is None else np.pad(pins, ((0, 0), (0, len(self.dense_mean) - self.terms)))

        is_variance = np.array([one.kind == "variance" for one in self.linking.parameters])
        starts = [np.where(is_variance, _START, 0.3), *(step.start for step in steps)]
        self.ends = np.cumsum([len(start) for start in starts])
        logs = np.pad(is_variance, (0, self.ends[-1] - self.count))
        overhead = sweep_overhead(hierarchy.components)
        tries = self._tries(setting.chains, overhead)
        self.metropolis = Metropolis(np.concatenate(starts), setting.chains, tries, self.rng, logs, wary=overhead > 1)

    def _tries(self, chains: int, overhead: int) -> int:
        design = self.design
        cost = design.cost(by_row=False) + len(design.power) * design.x.shape[1]
        if not design.independent:
            cost += min(design.pattern.size, 100) ** 2 // 4
        cheap = _CHEAP_NUMBERS * (1 + overhead) // 2
        return int(np.clip(cheap // (chains * cost), 2 if self.ends[-1] > _FEW_PARAMETERS else 1, _MOST_TRIES))

    @property
    def values(self) -> Array:
        """Each chain's scaled variances, and any other parameters of the effects."""
        return self.priors.from_real_line(self.metropolis.points[:, : self.count])[0]

    def _named(self, values: Array) -> dict[str, Array]:
        return {key: column[:, None, None] for key, column in zip(self.keys, values.T, strict=True)}

    def _local_priors(self, values: Array, points: Array, chain: Array) -> list[LocalPrior]:
        """Return the prior of the areas' own effects before each step, and after the last."""
        layout = self.linking.layout
        covariance = self.linking.block(self._named(values), layout.slots)
        priors = [LocalPrior.alike(covariance, layout.shape[0], np.sqrt(values[:, self.keys.index("area")]))]
        for step, start, end in zip(self.steps, self.ends[:-1], self.ends[1:], strict=True):
            priors.append(step.local_prior(priors[-1], points[:, start:end], chain))
        return priors

    def _spreads(self, values: Array, mean_sd: Array) -> MixedPrior:
        named = self._named(values)
        sd, precision, log_det = self.unit_prior.at(named)
        return MixedPrior(
            dense_sd=np.hstack([self.stacked.dense_sd(named, self.terms), mean_sd]),
            dense_mean=self.dense_mean,
            dense_precision=self.dense_precision,
            sd=sd,
            precision=precision,
            log_det=log_det,
            constraints=self.stacked.constraints,
            cluster=values[:, self.keys.index("cluster")] if "cluster" in self.keys else np.zeros(len(values)),
            noise=np.ones(len(values)),
        )

    def _with_local_prior(self, spreads: MixedPrior, prior: LocalPrior, values: Array) -> tuple[MixedPrior, Array]:
        """Put the ``prior`` in place. Its mean m becomes the linear term m'C⁻¹v, and the constant −m'C⁻¹m / 2."""
        cases, areas, periods = prior.mean.shape
        local = slice(areas * periods)
        sd, precision, log_det = spreads.sd.copy(), spreads.precision, spreads.log_det
        if periods == 1:
            sd[:, local] = np.sqrt(prior.covariance[..., 0, 0])
        else:
            first, second = np.triu_indices(periods)
            rows, columns = (own[: areas * len(first)] for own in self.stacked.entries[:2])
            precision = precision.copy()
            precision[:, self.design.pattern.places(rows, columns)] = prior.precision[..., first, second].reshape(
                cases, -1
            )
            sd[:, local] = 1
            replaced = areas * np.linalg.slogdet(self.stacked.local(self._named(values))[1])[1]
            log_det = log_det - replaced - prior.log_det.sum(axis=1)
        solved = prior.solve(prior.mean)
        pull = np.zeros(sd.shape)
        pull[:, local] = solved.reshape(cases, -1)
        changed = replace(spreads, sd=sd, precision=precision, log_det=log_det, prior_weighted_mean=pull)
        return changed, prior.log_density - (solved * prior.mean).sum(axis=(1, 2)) / 2

    def _solve(self, sums: CrossProducts, mean_sd: Array, points: Array) -> _Solved:
        """Solve at ``points`` shaped (chains, count, parameters). The cases run over the first two axes."""
        chain = np.repeat(np.arange(len(points)), points.shape[1])
        points = points.reshape(len(chain), -1)
        values, log_density = self.priors.from_real_line(points[:, : self.count])
        spreads = self._spreads(values, mean_sd[chain])
        priors = self._local_priors(values, points, chain)
        prior = priors[-1]
        if prior is not priors[0]:
            spreads, term = self._with_local_prior(spreads, prior, values)
            log_density = log_density + term
        solution = MixedSolution(sums.of_cases(chain), spreads)
        log_density = log_density + solution.log_evidence
        if self.pins is None or prior.pinned is None:
            return _Solved(solution, log_density, None)

        # Holding combinations of the coefficients fixed multiplies the evidence by their normal posterior density.
        covariance = self.pins @ solution.covariance @ self.pins.T
        gap = prior.pinned[..., None] - self.pins @ solution.dense
        distance = (gap * np.linalg.solve(covariance, gap)).sum(axis=(1, 2))
        return _Solved(solution, log_density - (distance + np.linalg.slogdet(covariance)[1]) / 2, prior.pinned)

    def update(self, working: WorkingData, mean_sd: Array, cluster_stretch: Array, draws: int, aim: bool) -> BlockDraws:
        """``mean_sd`` is the prior SD of the separate effects' means. ``cluster_stretch`` is by chain and cluster."""
        sums = CrossProducts(self.design, working.precision, working.weighted_response)
        loadings = np.zeros((len(self.design.power), len(mean_sd)))
        loadings[: self.sampled_clusters] = np.sqrt(cluster_stretch).T
        if (loadings != 1).any():
            sums = sums.with_cluster_loadings(loadings)

        def log_density(points: Array) -> Array:
            return self._solve(sums, mean_sd, points).log_density.reshape(points.shape[:2])

        if aim:
            self.metropolis.aim(log_density)
        tries = self.metropolis.propose()
        solved = self._solve(sums, mean_sd, tries.points)
        chosen = self.metropolis.choose(tries, solved.log_density.reshape(tries.points.shape[:2]))
        cases = np.arange(len(chosen)) * tries.points.shape[1] + chosen
        dense, units, clusters = (values[cases].mT for values in self._draw(solved, draws))
        clusters = (clusters * loadings.T[:, None])[..., : self.sampled_clusters]
        return BlockDraws(dense[..., : self.width], dense[..., self.width :], units, clusters)

    def _draw(self, solved: _Solved, draws: int) -> tuple[Array, Array, Array]:
        """Draw for every case, each shaped (cases, those, draws)."""
        solution = solved.solution
        dense, units = solution.deviations(draws, self.rng)
        dense, units = dense + solution.dense, units + solution.random_effects
        if self.pins is not None and solved.pinned is not None:  # Condition each draw, by its regression on the pins.
            links = solution.covariance @ self.pins.T
            move = links @ np.linalg.solve(self.pins @ links, solved.pinned[..., None] - self.pins @ dense)
            dense, units = dense + move, units - solution.slopes @ move
        if self.design.cluster is None:
            return dense, units, np.zeros((len(dense), 0, draws))
        clusters = solution.clusters(dense, units)
        clusters += np.sqrt(solution.gain)[..., None] * self.rng.standard_normal(clusters.shape)
        return dense, units, clusters.swapaxes(0, 1)

    def update_steps(self, units: Array, clusters: Array) -> Array:
        """Let the steps update themselves, last first, given each chain's effects. Return the areas' own effects."""
        points, values = self.metropolis.points, self.values
        priors = self._local_priors(values, points, np.arange(len(points)))
        shape = priors[0].mean.shape
        variance = values[:, self.keys.index("cluster")] if "cluster" in self.keys else np.zeros(len(values))
        effects = Effects(units[:, : shape[1] * shape[2]].reshape(shape), clusters, variance, self._free_variance())
        for k in reversed(range(len(self.steps))):
            effects = self.steps[k].update_given_effects(effects, priors[k], points[:, self.ends[k] : self.ends[k + 1]])
        return effects.local

    def _free_variance(self) -> FreeVariance | None:
        place = self.keys.index("area")
        prior = self.priors.each[place]
        if not self.linking.flat or "spatial_share" in self.keys or not isinstance(prior, VariancePrior):
            return None
        return FreeVariance(prior, self.metropolis.points[:, place])
