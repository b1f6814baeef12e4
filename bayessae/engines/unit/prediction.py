"""From draws of the coefficients and effects, by any method, to the population's means and to new samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.components.base import Adjustment, Unseen
from bayessae.effects.grouped import Grouped
from bayessae.engines.unit.draws import Draws, PartDraws, select_draws
from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.log_likelihood import log_likelihood
from bayessae.engines.unit.new_effects import effect_changes, kind_probabilities, new_area_term
from bayessae.engines.unit.owners import shift_from_new_links
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.summaries import information, own_variance
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_solution import cluster_means
from bayessae.numerics.population_sums import Pieces, Predictor

#: The key of the draws that components add to η for each area's unseen units, shaped (draws, parts, areas).
SHIFTS = "scaled_unseen_shifts"
LEAST_UNSAMPLED_SHARE = 1e-12  # of an area. It guards the divisions by that share.

_CLUSTERS_STREAM = 6
# With a log link and few areas, the posterior mean may not exist. So draws are capped at this multiple of the area's
# upper quantile, or of the typical area's median if that is higher. A judgement.
_CAP_MULTIPLE = 20
_CAP_QUANTILE = 0.975
_FEW_GROUPS = 8  # with positive amounts, to estimate the groups' variance from. A judgement.
_LEAST_SAMPLING_SHARE = 0.01  # of a direct estimate's variance around the regression. A judgement.


class Prediction:
    """Predicts the population, or a new sample, from any ``sample`` of draws of a model.

    Attributes:
        central: Each part's fit at typical parameters. Its sites give the clusters' effects for any draw.
        precisions: Those of each part's rows, shaped (rows, 1). They are the central fit's, unless components differ.
        typical: Each part's typical β on the link's scale, by which like rows of a large census are merged.
    """

    def __init__(
        self, hierarchy: Hierarchy, central: Sequence[ConditionalFit], precisions: Sequence[Array] | None = None
    ) -> None:
        self.hierarchy = hierarchy
        self.central = central
        self.precisions = precisions or [fitted.precision for fitted in central]
        self.typical = [
            outcome.scale * fitted.solution.dense[0, :, 0]
            for outcome, fitted in zip(hierarchy.outcomes, central, strict=True)
        ]

    @cached_property
    def pieces(self) -> Pieces:
        return self.hierarchy.pieces(self.typical)

    @cached_property
    def _effective_sample_sizes(self) -> Array:
        sample = self.hierarchy.census.sample
        return np.bincount(sample.cells, sample.weights, len(self.hierarchy.areas.labels))

    def adjustment(self, draws: Draws, rng: np.random.Generator | None, new: bool = False) -> Adjustment:
        """Return what the components change for the population's unseen units, or for those of a ``new`` sample."""
        census = self.hierarchy.census
        unsampled = census.unsampled_share * census.size if census.finite else np.full(len(census.size), np.inf)
        unseen = Unseen(
            counts=self._effective_sample_sizes if new else unsampled,
            replicate=new,
            coefficients=[part.coefficients for part in draws.parts],
            rng=rng,
            share=census.unsampled_share if census.finite else 1.0,
        )
        adjustment = Adjustment(shifts=[0.0] * len(draws.parts))
        for component in self.hierarchy.components:
            adjustment = component.adjust(adjustment, draws.values, unseen)
        return adjustment

    def predictors(
        self, sample: Sample, rng: np.random.Generator | None, new: bool = False, errors: bool = True
    ) -> list[Predictor]:
        """Return each part's draws on the link's scale, for the unseen units or for a ``new`` sample.

        Each area gets a shift, which gathers what the components add to its predictor. For the unseen units it also
        holds their share of the sampled clusters' effects. For a new sample it swaps the area's own effect for a new
        one, and holds the effect of new false links.

        Without ``rng``, whatever would be drawn here is at its mean. A caller that gives the errors their own
        distribution passes ``errors=False``, which leaves out the components' mean and scale of the errors.
        """
        hierarchy = self.hierarchy
        draws = Draws.read(hierarchy, sample)
        adjustment = self.adjustment(draws, rng, new)
        if not errors:
            adjustment = replace(adjustment, error_mean=0.0, error_scale=1.0)
        if hierarchy.parts[0].family.name == "gamma":
            draws = _with_usual_amounts(hierarchy, draws)
        changes = effect_changes(hierarchy, draws, rng) if new else []

        predictors = []
        for k, (part, part_draws) in enumerate(zip(hierarchy.parts, draws.parts, strict=True)):
            shift = adjustment.shifts[k] + adjustment.error_mean
            clusters = np.zeros((len(draws), 0))
            if new:
                shift = shift + changes[k]
                if hierarchy.links is not None:
                    shift = shift + shift_from_new_links(hierarchy, draws, k, rng)
            else:
                if hierarchy.components:
                    shift = shift + sample[SHIFTS][:, k]
                if hierarchy.clusters is not None:
                    clusters = self._cluster_effects(k, part_draws, rng)
                    shift = shift + (hierarchy.census.cluster_shares @ clusters.T).T

            scale = part.outcome.scale
            cluster_variance = scale**2 * part.parameter(part_draws.parameters, "cluster", 0.0)[:, None]
            predictor = Predictor(
                dense=scale * part_draws.dense,
                random_effects=scale * part_draws.random_effects,
                shift=part.outcome.centre + scale * shift + draws.users_term,
                clusters=scale * clusters[:, : hierarchy.census.named_clusters],
                cluster_variance=cluster_variance * adjustment.cluster_scale,
                dispersion=part.dispersion(part_draws.parameters)[:, None] * adjustment.error_scale,
            )
            predictors.append(predictor)
        return predictors

    def _cluster_effects(self, k: int, draws: PartDraws, rng: np.random.Generator | None) -> Array:
        """Return the sampled clusters' effects in part ``k``, shaped (draws, clusters).

        If the engine integrated them out, draw them given the rest. For a cluster whose rows have the total precision
        n, let G = σ_c² / (σ² + n σ_c²). Its effect is N(G Σ (h − W (x'β + z'u)), G σ²), with the central fit's sites.
        """
        if draws.clusters is not None:
            return draws.clusters
        part = self.hierarchy.parts[k]
        sums = self.central[k].solution.sums
        cluster_variance = part.parameter(draws.parameters, "cluster", 0.0)
        unit_variance = part.site_variance(draws.parameters)
        gain = cluster_variance / (unit_variance + cluster_variance * sums.size)
        mean = cluster_means(sums, gain, draws.dense[..., None], draws.random_effects[..., None])[..., 0].T
        if rng is None:
            return mean
        return mean + np.sqrt(gain * unit_variance).T * rng.standard_normal(mean.shape)

    def blocks(self, sample: Sample, seed: int) -> Iterator[list[Predictor]]:
        """Yield the unseen units' `predictors` for a block of draws at a time: the same ones on every call."""
        rng = np.random.default_rng([seed, _CLUSTERS_STREAM])
        design = self.hierarchy.parts[0].design
        for block in blocks(len(sample["coefficients"]), len(design.link_effect) + design.pattern.size):
            yield self.predictors(select_draws(sample, block), rng)

    def means(self, sample: Sample, seed: int, rng: np.random.Generator) -> Array:
        """Draw the areas' means, shaped (draws, areas). ``seed`` is for the `blocks`, and ``rng`` for the outcomes."""
        means = np.concatenate([_area_means(self.pieces, predictors, rng) for predictors in self.blocks(sample, seed)])
        if self.pieces.family in ("poisson", "zero_inflated"):
            upper = np.maximum(np.quantile(means, _CAP_QUANTILE, axis=0), np.median(means, axis=0).mean())
            np.minimum(means, _CAP_MULTIPLE * upper, out=means)
        return means

    def expected(self, sample: Sample) -> Array:
        """Return the areas' expected means given each draw, shaped (draws, areas)."""
        return _area_means(self.pieces, self.predictors(sample, None), None)

    def shrinkage(self, sample: Sample) -> Array:
        """Return each area's weight on the regression, (1 − f) / (1 + (ratio × A + V) P), shaped (draws, areas).

        f is the area's sampled share, A the variance of its own effect, V that of the components' term, and P its
        records' `information`. The weight is averaged over the kinds of effect, each with its ratio, and over parts.
        """
        hierarchy = self.hierarchy
        draws = Draws.read(hierarchy, sample)
        kinds = kind_probabilities(hierarchy, draws)
        total = np.zeros(draws.users_term.shape)
        for k, (part, part_draws) in enumerate(zip(hierarchy.parts, draws.parts, strict=True)):
            precision = information(hierarchy, part, self.precisions[k], part_draws.parameters)
            effect_variance = own_variance(part, part_draws.parameters)
            term_variance = new_area_term(hierarchy, draws, k).variance
            for kind, probability in kinds:
                prior_variance = np.reshape(kind.ratio, (-1, 1)) * effect_variance + term_variance
                total += probability / (1 + prior_variance * precision)
        return hierarchy.census.unsampled_share * total / len(hierarchy.parts)

    @cached_property
    def _sample_pieces(self) -> Pieces:
        """The sample as a population that is wholly unseen, by sampled area. Its means are direct estimates."""
        population = self.hierarchy.census.of_sample(self.hierarchy.designs)
        place_among_sampled = np.cumsum(self.hierarchy.areas.sampled) - 1
        return Pieces(population, place_among_sampled[self.hierarchy.cells], None, self.typical)

    def in_new_clusters(self, sample: Sample) -> Array:
        """Return the expected direct estimates had the records lain in other clusters: (draws, sampled areas)."""
        users_term = Draws.read(self.hierarchy, sample).users_term
        predictors = [
            replace(predictor, shift=outcome.centre + users_term)
            for predictor, outcome in zip(self.predictors(sample, None), self.hierarchy.outcomes, strict=True)
        ]
        return _area_means(self._sample_pieces, predictors, None)

    @property
    def _replicate_cost(self) -> int:
        part = self.hierarchy.parts[-1]
        return part.design.pattern.size + (0 if self.hierarchy.links is None else len(part.row))

    def replicated(self, sample: Sample, rng: np.random.Generator) -> Replicated:
        """Draw the sampled areas' direct estimates anew, with new own effects, clusters, errors and links."""
        pieces = self._sample_pieces
        drawn = []
        expected = []
        for block in blocks(len(sample["coefficients"]), self._replicate_cost):
            draws = select_draws(sample, block)
            drawn.append(_area_means(pieces, self.predictors(draws, rng, new=True), rng))
            expected.append(_area_means(pieces, self.predictors(draws, None, new=True), None))

        # 1 / (1 + A P) is both the shrinkage of the effect, and the sampling variance 1 / P over A + 1 / P.
        medians = {name: np.median(values, axis=0)[None] for name, values in sample.items()}
        sampling_share = self.shrinkage(medians)[0] / np.maximum(
            self.hierarchy.census.unsampled_share, LEAST_UNSAMPLED_SHARE
        )
        areas = self.hierarchy.areas
        return Replicated(
            direct=areas.direct[areas.sampled],
            drawn=np.vstack(drawn),
            expected=np.vstack(expected),
            share=np.clip(sampling_share[areas.sampled], _LEAST_SAMPLING_SHARE, 1),
        )

    def log_likelihood(self, sample: Sample) -> Array:
        """Return the log density of each area's records for LOO, shaped (draws, sampled areas)."""
        return log_likelihood(self.hierarchy, list(self.central), sample)[:, self.hierarchy.areas.sampled]


def _with_usual_amounts(hierarchy: Hierarchy, draws: Draws) -> Draws:
    """Give a group whose sampled units are all zeros the mean effect of the positive amounts, if the groups are few.

    Their variance then has so heavy a tail that a draw from it would swamp the mean, however small the chance of having
    an amount. A fixed effect of such a level is treated alike, by its prior.
    """
    _, z = hierarchy.designs
    stacked = hierarchy.stacked
    amounts, *other_parts = draws.parts
    records_by_level = np.bincount(z.indices, minlength=z.shape[1])
    amounts_by_level = np.bincount(hierarchy.parts[0].design.z.indices, minlength=z.shape[1])
    random_effects = amounts.random_effects.copy()
    for piece, start, end in zip(stacked.sparse_pieces, stacked.starts[:-1], stacked.starts[1:], strict=True):
        counts = amounts_by_level[start:end]
        if isinstance(piece.effect, Grouped) and np.count_nonzero(counts) < _FEW_GROUPS:
            effects = random_effects[:, start:end]  # a view
            only_zeros = (counts == 0) & (records_by_level[start:end] > 0)
            effects[:, only_zeros] = (effects @ counts / counts.sum())[:, None]
    return replace(draws, parts=[replace(amounts, random_effects=random_effects), *other_parts])


def _area_means(pieces: Pieces, predictors: Sequence[Predictor], rng: np.random.Generator | None) -> Array:
    """Draw the mean outcome of each of the ``pieces``, shaped (draws, pieces). Without ``rng``, its expectation."""
    totals = []
    for block in blocks(len(predictors[0].dense), pieces.cost):
        totals.append(pieces.totals([predictor.part(block) for predictor in predictors], rng)[0])
    return np.concatenate(totals) / pieces.size
