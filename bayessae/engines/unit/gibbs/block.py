"""The normal block of a sweep: the variances with the coefficients and effects integrated out, and then those.

A *point* holds, on the real line, the block's variances and other parameters of the effects, and then the parameters
that the components' steps ask to have moved with them. ``values`` are the first kind, shaped (cases, parameters).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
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

# These are judgements. They change the sampler's speed, and not its target.
_CHEAP_NUMBERS = 12_000  # A solution with so many costs about as much again as NumPy's overhead.
_MOST_DENSE_EFFECTS = 100  # in the cost of factorising effects that are not independent
_MOST_TRIES = 12
_FEW_PARAMETERS = 3  # for which one try is accepted often enough
_START_VARIANCE = -1.5  # These two are points. The data are scaled to a residual variance of 1.
_START_SHARE = 0.3


class BlockDraws(NamedTuple):
    """Draws of the scaled coefficients and effects, each shaped (chains, draws, ...).

    Attributes:
        dense: β.
        separate_means: The mean of each separate effect over its groups.
        random_effects: u, without the separate effects.
        clusters: The sampled clusters' effects.
    """

    dense: Array
    separate_means: Array
    random_effects: Array
    clusters: Array


class _Solved(NamedTuple):
    """The normal model at several points, one in each case.

    Attributes:
        solution: The distribution of the coefficients and effects.
        log_density: The point's log posterior given the latent variables, shaped (cases,).
        pinned: The values at which the point holds some combinations of the coefficients, shaped (cases, pins).
    """

    solution: MixedSolution
    log_density: Array
    pinned: Array | None


class NormalBlock:
    """Updates all effects but the hierarchy's ``separate`` ones, with their parameters and the coefficients.

    Of each separate effect it draws the mean, as the coefficient of one of the ``separate_columns``, which are shaped
    (rows, separate effects).

    Attributes:
        keys: Those of the parameters of the block's effects, with which a point starts.
        step_slices: Each step's coordinates in a point.
        pins: The matrix L, shaped (pins, dense), whose product Lβ with the coefficients a step keeps in the point.
        metropolis: Holds each chain's point.
    """

    def __init__(
        self, hierarchy: Hierarchy, priors: Priors, steps: Sequence[Step], setting: Setting, separate_columns: Array
    ) -> None:
        (part,) = hierarchy.parts
        effects = hierarchy.linking.effects
        self.linking = replace(hierarchy.linking, effects=effects[: len(effects) - hierarchy.separate])
        self.stacked = Stacked(self.linking, hierarchy.by_row)
        self.keys = [parameter.key for parameter in self.linking.parameters]
        count = len(self.keys)
        self.priors = replace(priors, each=priors.each[:count], parameters=priors.parameters[:count])
        self.steps = steps
        self.rng = setting.rng
        self.terms = part.term_count
        self.sampled_clusters = len(hierarchy.cluster_powers)
        self.design = _block_design(hierarchy, self.stacked, separate_columns)
        self.effects_prior = RandomEffectsPrior(self.stacked, self.design.pattern)

        regression = fitter(part, (priors.coefficients, 0))
        separate = separate_columns.shape[1]
        self.dense_count = len(regression.prior_mean)
        self.dense_mean = np.pad(regression.prior_mean, (0, separate))
        self.dense_precision = linalg.block_diag(regression.prior_precision, np.eye(separate))
        pins = next((step.pins for step in steps if step.pins is not None), None)
        self.pins = None if pins is None else np.pad(pins, ((0, 0), (0, len(self.dense_mean) - self.terms)))

        is_variance = np.array([parameter.kind == "variance" for parameter in self.linking.parameters])
        starts = [np.where(is_variance, _START_VARIANCE, _START_SHARE), *(step.start for step in steps)]
        ends = np.cumsum([len(start) for start in starts])
        self.step_slices = [slice(first, last) for first, last in pairwise(ends)]
        start = np.concatenate(starts)
        is_log_variance = np.pad(is_variance, (0, len(start) - count))
        overhead = sweep_overhead(hierarchy.components)
        tries = self._tries(len(start), setting.chains, overhead)
        self.metropolis = Metropolis(start, setting.chains, tries, self.rng, is_log_variance, wary=overhead > 1)

    def _tries(self, dimensions: int, chains: int, overhead: int) -> int:
        """Return how many Metropolis tries each chain can make at little cost beyond a sweep's overhead."""
        design = self.design
        cost = design.cost(by_row=False) + len(design.power) * design.x.shape[1]
        if not design.independent:
            cost += min(design.pattern.size, _MOST_DENSE_EFFECTS) ** 2 // 4
        cheap = _CHEAP_NUMBERS * (1 + overhead) // 2
        least = 2 if dimensions > _FEW_PARAMETERS else 1
        return int(np.clip(cheap // (chains * cost), least, _MOST_TRIES))

    @property
    def values(self) -> Array:
        """Each chain's scaled variances, and any other parameters of the effects. Shaped (chains, parameters)."""
        values, _ = self.priors.from_real_line(self.metropolis.points[:, : len(self.keys)])
        return values

    def _named(self, values: Array) -> dict[str, Array]:
        return {key: column[:, None, None] for key, column in zip(self.keys, values.T, strict=True)}

    def _cluster_variance(self, values: Array) -> Array:
        return values[:, self.keys.index("cluster")] if "cluster" in self.keys else np.zeros(len(values))

    def _local_priors(self, values: Array, points: Array, chain: Array) -> list[LocalPrior]:
        """Return the prior of the areas' own effects before each step, and after the last. ``chain`` is each case's."""
        layout = self.linking.layout
        covariance = self.linking.local_covariance(self._named(values), layout.slots)
        area_sd = np.sqrt(values[:, self.keys.index("area")])
        priors = [LocalPrior.alike(covariance, layout.shape[0], area_sd)]
        for step, coordinates in zip(self.steps, self.step_slices, strict=True):
            priors.append(step.local_prior(priors[-1], points[:, coordinates], chain))
        return priors

    def _plain_prior(self, values: Array, separate_mean_sd: Array) -> MixedPrior:
        """Return each case's normal prior of the coefficients and effects, before any step changes it."""
        named = self._named(values)
        sd, precision, log_det = self.effects_prior.at(named)
        return MixedPrior(
            dense_sd=np.hstack([self.stacked.dense_sd(named, self.terms), separate_mean_sd]),
            dense_mean=self.dense_mean,
            dense_precision=self.dense_precision,
            sd=sd,
            precision=precision,
            log_det=log_det,
            constraints=self.stacked.constraints,
            cluster_variance=self._cluster_variance(values),
            row_variance=np.ones(len(values)),  # The working precisions include the unit variance.
        )

    def _with_local_prior(self, plain: MixedPrior, local: LocalPrior, values: Array) -> tuple[MixedPrior, Array]:
        """Give the areas' own effects v the ``local`` prior N(m, C), in place of that in the ``plain`` one.

        The mean becomes the linear term m'C⁻¹v. Also return what the point's log density gains: the constant
        −m'C⁻¹m / 2, and the steps' own terms.
        """
        cases, areas, periods = local.mean.shape
        own_effects = slice(areas * periods)
        sd = plain.sd.copy()
        precision = plain.precision
        log_det = plain.log_det
        if periods == 1:
            sd[:, own_effects] = np.sqrt(local.covariance[..., 0, 0])
        else:  # The precision's entries start with the upper triangle of each area's block.
            first, second = np.triu_indices(periods)
            rows, columns = self.stacked.entries[:2]
            count = areas * len(first)
            places = self.design.pattern.places(rows[:count], columns[:count])
            precision = precision.copy()
            precision[:, places] = local.precision[..., first, second].reshape(cases, -1)
            sd[:, own_effects] = 1
            _, plain_block = self.stacked.local(self._named(values))
            log_det = log_det - areas * np.linalg.slogdet(plain_block).logabsdet - local.log_det.sum(axis=1)

        weighted_mean = local.solve(local.mean)
        linear_term = np.zeros(sd.shape)
        linear_term[:, own_effects] = weighted_mean.reshape(cases, -1)
        prior = replace(plain, sd=sd, precision=precision, log_det=log_det, prior_weighted_mean=linear_term)
        return prior, local.log_density - (weighted_mean * local.mean).sum(axis=(1, 2)) / 2

    def _solve(self, sums: CrossProducts, separate_mean_sd: Array, points: Array) -> _Solved:
        """Solve at ``points`` shaped (chains, tries, coordinates). The cases run over the first two axes."""
        chain = np.repeat(np.arange(len(points)), points.shape[1])
        points = points.reshape(len(chain), -1)
        values, log_density = self.priors.from_real_line(points[:, : len(self.keys)])
        prior = self._plain_prior(values, separate_mean_sd[chain])
        local_priors = self._local_priors(values, points, chain)
        local = local_priors[-1]
        if local is not local_priors[0]:
            prior, added = self._with_local_prior(prior, local, values)
            log_density = log_density + added
        solution = MixedSolution(sums.of_cases(chain), prior)
        log_density = log_density + solution.log_evidence
        if self.pins is None or local.pinned is None:
            return _Solved(solution=solution, log_density=log_density, pinned=None)

        # Holding Lβ at a value multiplies the evidence by the normal posterior density of Lβ there.
        covariance = self.pins @ solution.covariance @ self.pins.T
        gap = local.pinned[..., None] - self.pins @ solution.dense
        squared_distance = (gap * np.linalg.solve(covariance, gap)).sum(axis=(1, 2))
        log_density = log_density - (squared_distance + np.linalg.slogdet(covariance).logabsdet) / 2
        return _Solved(solution=solution, log_density=log_density, pinned=local.pinned)

    def update(
        self, working: WorkingData, separate_mean_sd: Array, cluster_factor: Array, draws: int, aim: bool
    ) -> BlockDraws:
        """Move each chain's point by a multiple-try Metropolis step, and make ``draws`` of the effects there.

        ``separate_mean_sd`` is the prior SD of the separate effects' means, shaped (chains, separate effects).
        ``cluster_factor`` multiplies each cluster's variance, and is shaped (chains, sampled clusters).
        """
        chains = len(separate_mean_sd)
        sums = CrossProducts(self.design, working.precision, working.weighted_response)
        loadings = np.zeros((len(self.design.power), chains))  # The clusters that `_block_design` adds keep a zero.
        loadings[: self.sampled_clusters] = np.sqrt(cluster_factor).T
        if (loadings != 1).any():
            sums = sums.with_cluster_loadings(loadings)

        def log_density(points: Array) -> Array:
            return self._solve(sums, separate_mean_sd, points).log_density.reshape(points.shape[:2])

        if aim:
            self.metropolis.centre_on_mode(log_density)
        tries = self.metropolis.propose()
        solved = self._solve(sums, separate_mean_sd, tries.points)
        chosen = self.metropolis.choose(tries, solved.log_density.reshape(tries.points.shape[:2]))
        chosen_cases = np.arange(chains) * tries.points.shape[1] + chosen

        dense, random_effects = self._draw_effects(solved, draws)
        clusters = self._draw_clusters(solved.solution, dense, random_effects)
        chosen_dense = dense[chosen_cases].mT
        chosen_clusters = clusters[chosen_cases].mT * loadings.T[:, None]
        return BlockDraws(
            dense=chosen_dense[..., : self.dense_count],
            separate_means=chosen_dense[..., self.dense_count :],
            random_effects=random_effects[chosen_cases].mT,
            clusters=chosen_clusters[..., : self.sampled_clusters],
        )

    def _draw_effects(self, solved: _Solved, draws: int) -> tuple[Array, Array]:
        """Draw β and u in every case, each shaped (cases, those, draws).

        A draw is conditioned on Lβ = pinned by adding Σ L' (L Σ L')⁻¹ (pinned − Lβ), for the covariance Σ of β. The
        random effects follow, by their regression on β.
        """
        solution = solved.solution
        dense, random_effects = solution.deviations(draws, self.rng)
        dense = dense + solution.dense
        random_effects = random_effects + solution.random_effects
        if self.pins is None or solved.pinned is None:
            return dense, random_effects
        cross_covariance = solution.covariance @ self.pins.T
        gap = solved.pinned[..., None] - self.pins @ dense
        move = cross_covariance @ np.linalg.solve(self.pins @ cross_covariance, gap)
        return dense + move, random_effects - solution.slopes @ move

    def _draw_clusters(self, solution: MixedSolution, dense: Array, random_effects: Array) -> Array:
        """Draw the clusters' effects given β and u, before their loadings. Shaped (cases, clusters, draws)."""
        if self.design.cluster is None:
            return np.zeros((len(dense), 0, dense.shape[2]))
        clusters = solution.clusters(dense, random_effects)
        clusters += np.sqrt(solution.gain)[..., None] * self.rng.standard_normal(clusters.shape)
        return clusters.swapaxes(0, 1)

    def update_steps(self, random_effects: Array, clusters: Array) -> Array:
        """Let each step update its latent variables given the effects, which are shaped (chains, ...).

        The last step goes first, and each takes out of the effects what it added to them. Return the areas' own effects
        that are left, shaped (chains, areas, periods).
        """
        points = self.metropolis.points
        values = self.values
        local_priors = self._local_priors(values, points, np.arange(len(points)))
        chains, areas, periods = local_priors[0].mean.shape
        effects = Effects(
            local=random_effects[:, : areas * periods].reshape(chains, areas, periods),
            clusters=clusters,
            cluster_variance=self._cluster_variance(values),
            free_variance=self._free_variance(),
        )
        for k in reversed(range(len(self.steps))):
            effects = self.steps[k].update_given_effects(effects, local_priors[k], points[:, self.step_slices[k]])
        return effects.local

    def _free_variance(self) -> FreeVariance | None:
        """Offer the steps a view of the area variance's point, if nothing but the areas' own effects depends on it."""
        place = self.keys.index("area")
        prior = self.priors.each[place]
        if not self.linking.one_slot or "spatial_share" in self.keys or not isinstance(prior, VariancePrior):
            return None
        return FreeVariance(prior=prior, point=self.metropolis.points[:, place])


def _block_design(hierarchy: Hierarchy, stacked: Stacked, separate_columns: Array) -> MixedDesign:
    """Return the design of the sample's and the candidates' rows, for the ``stacked`` effects of the block."""
    sources = hierarchy.parts[0].sources
    cluster = sources.cluster
    power = hierarchy.cluster_powers
    if cluster is not None and (cluster < 0).any():  # Each area gets a cluster without an effect, for such rows.
        cluster = np.where(cluster < 0, len(power) + sources.area, cluster)
        power = np.append(power, np.ones(len(hierarchy.areas.labels)))
    z = sources.z[:, : stacked.starts[-1]] if hierarchy.separate else sources.z
    return MixedDesign(np.hstack([sources.x, separate_columns]), z, stacked.entries[:2], cluster, power)
