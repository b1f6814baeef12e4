"""From draws of the coefficients and effects, by any method, to the population's means and to new samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.components.base import Adjustment, Unseen
from bayessae.effects.grouped import Grouped
from bayessae.engines.unit.draws import Draws, PartDraws, some
from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.log_likelihood import log_likelihood
from bayessae.engines.unit.new_effects import effect_changes, kind_probabilities, new_area_term
from bayessae.engines.unit.owners import relinked
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.summaries import information, own_variance
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_solution import cluster_means
from bayessae.numerics.population_sums import Pieces, Predictor

SHIFTS = "scaled_unseen_shifts"  # the draws of what the components add to the predictor of each area's unseen units
_CEILING = 20  # times an area's upper bound. With a log link and few areas, the mean of the draws would not settle.
_FEW_GROUPS = 8  # with amounts, to estimate their variance from


class Prediction:
    """``central`` has each part's fit at typical parameters, whose readings give the clusters' effects for any draw."""

    def __init__(
        self, hierarchy: Hierarchy, central: Sequence[ConditionalFit], precisions: Sequence[Array] | None = None
    ) -> None:
        """``precisions`` are those of each part's rows, where components make them differ from the central fit's."""
        self.hierarchy = hierarchy
        self.central = central
        self.precisions = precisions or [fitted.precision for fitted in central]
        self.typical = [o.scale * f.solution.dense[0, :, 0] for o, f in zip(hierarchy.outcomes, central, strict=True)]

    @cached_property
    def pieces(self) -> Pieces:
        return self.hierarchy.pieces(self.typical)

    @cached_property
    def _effective_n(self) -> Array:
        sample = self.hierarchy.census.sample
        return np.bincount(sample.cells, sample.weights, len(self.hierarchy.areas.labels))

    def adjustment(self, draws: Draws, rng: np.random.Generator | None, new: bool = False) -> Adjustment:
        """Return what the components change for the population's unseen units, or for those of a ``new`` sample."""
        census = self.hierarchy.census
        rest = census.rest * census.size if census.finite else np.full(len(census.size), np.inf)
        unseen = Unseen(
            counts=self._effective_n if new else rest,
            replicate=new,
            coefficients=[own.coefficients for own in draws.parts],
            rng=rng,
            share=census.rest if census.finite else 1.0,
        )
        adjustment = Adjustment(shifts=[0.0] * len(draws.parts))
        for component in self.hierarchy.components:
            adjustment = component.adjust(adjustment, draws.values, unseen)
        return adjustment

    def predictors(
        self, sample: Sample, rng: np.random.Generator | None, new: bool = False, errors: bool = True
    ) -> list[Predictor]:
        """Without ``rng`` the clusters' effects are their means. A ``new`` sample has new local effects.

        A caller that gives the ``errors`` their own distribution has their mean and scale left out.
        """
        hierarchy = self.hierarchy
        draws = Draws.read(hierarchy, sample)
        adjustment = self.adjustment(draws, rng, new)
        if not errors:
            adjustment = replace(adjustment, error_mean=0.0, error_scale=1.0)
        if hierarchy.parts[0].family.name == "gamma":
            amounts = replace(
                draws.parts[0], random_effects=_with_usual_amounts(hierarchy, draws.parts[0].random_effects)
            )
            draws = replace(draws, parts=[amounts, *draws.parts[1:]])
        changes = effect_changes(hierarchy, draws, rng) if new else []
        result = []
        for k, (part, own) in enumerate(zip(hierarchy.parts, draws.parts, strict=True)):
            shift = adjustment.shifts[k] + adjustment.error_mean
            clusters = np.zeros((len(draws), 0))
            if new:
                shift = shift + changes[k]
                if hierarchy.links is not None:
                    shift = shift + relinked(hierarchy, draws, k, rng)
            else:
                if hierarchy.components:
                    shift = shift + sample[SHIFTS][:, k]
                if hierarchy.clusters is not None:
                    clusters = self._clusters(k, own, rng)
                    shift = shift + (hierarchy.census.own @ clusters.T).T
            unit = part.outcome.scale
            cluster_variance = unit**2 * part.column(own.parameters, "cluster", 0.0)[:, None]
            predictor = Predictor(
                dense=unit * own.dense,
                random_effects=unit * own.random_effects,
                shift=part.outcome.centre + unit * shift + draws.users_term,
                clusters=unit * clusters[:, : hierarchy.census.named],
                cluster_variance=cluster_variance * adjustment.cluster_scale,
                dispersion=part.dispersion(own.parameters)[:, None] * adjustment.error_scale,
            )
            result.append(predictor)
        return result

    def _clusters(self, k: int, draws: PartDraws, rng: np.random.Generator | None) -> Array:
        """Return the sampled clusters' effects. If the engine integrated them out, draw them given the rest."""
        if draws.clusters is not None:
            return draws.clusters
        part, sums = self.hierarchy.parts[k], self.central[k].solution.sums
        variance = part.column(draws.parameters, "cluster", 0.0)
        noise = part.noise(draws.parameters)
        gain = variance / (noise + variance * sums.size)
        mean = cluster_means(sums, gain, draws.dense[..., None], draws.random_effects[..., None])[..., 0].T
        return mean if rng is None else mean + np.sqrt(gain * noise).T * rng.standard_normal(mean.shape)

    def blocks(self, sample: Sample, seed: int) -> Iterator[list[Predictor]]:
        """Yield the predictors of a few draws at a time: the same ones on every call."""
        rng, design = np.random.default_rng([seed, 6]), self.hierarchy.parts[0].design
        for rows in blocks(len(sample["coefficients"]), len(design.link_unit) + design.pattern.size):
            yield self.predictors(some(sample, rows), rng)

    def means(self, sample: Sample, seed: int, rng: np.random.Generator) -> Array:
        """Draw the areas' means."""
        draws = np.concatenate([_means(self.pieces, own, rng) for own in self.blocks(sample, seed)])
        if self.pieces.family in ("poisson", "zero_inflated"):
            upper = np.maximum(np.quantile(draws, 0.975, axis=0), np.median(draws, axis=0).mean())
            np.minimum(draws, _CEILING * upper, out=draws)
        return draws

    def expected(self, sample: Sample) -> Array:
        return _means(self.pieces, self.predictors(sample, None), None)

    def shrinkage(self, sample: Sample) -> Array:
        """Return the unsampled share of each area over 1 + the prior variance of its effect × the data's precision.

        That is averaged over the kinds of effect, and over two parts.
        """
        hierarchy = self.hierarchy
        draws = Draws.read(hierarchy, sample)
        kinds = kind_probabilities(hierarchy, draws)
        total = np.zeros(draws.users_term.shape)
        for k, (part, own) in enumerate(zip(hierarchy.parts, draws.parts, strict=True)):
            precision = information(hierarchy, part, self.precisions[k], own.parameters)
            variance = own_variance(part, own.parameters)
            added = new_area_term(hierarchy, draws, k).variance
            for kind, probability in kinds:
                total += probability / (1 + (np.reshape(kind.ratio, (-1, 1)) * variance + added) * precision)
        return hierarchy.census.rest * total / len(hierarchy.parts)

    @cached_property
    def _sample_pieces(self) -> Pieces:
        population = self.hierarchy.census.of_sample(self.hierarchy.designs)
        codes = (np.cumsum(self.hierarchy.areas.sampled) - 1)[self.hierarchy.cells]
        return Pieces(population, codes, None, self.typical)

    def in_new_clusters(self, sample: Sample) -> Array:
        """Return the expected direct estimates of the sampled areas, had their records lain in other clusters."""
        pairs = zip(self.predictors(sample, None), self.hierarchy.outcomes, strict=True)
        users_term = Draws.read(self.hierarchy, sample).users_term
        predictors = [replace(predictor, shift=outcome.centre + users_term) for predictor, outcome in pairs]
        return _means(self._sample_pieces, predictors, None)

    @property
    def _replicate_cost(self) -> int:
        part = self.hierarchy.parts[-1]
        return part.design.pattern.size + (0 if self.hierarchy.links is None else len(part.row))

    def replicated(self, sample: Sample, rng: np.random.Generator) -> "Replicated":
        """Draw the sampled areas' direct estimates afresh."""
        drawn, expected, pieces = [], [], self._sample_pieces
        for rows in blocks(len(sample["coefficients"]), self._replicate_cost):
            own = some(sample, rows)
            drawn.append(_means(pieces, self.predictors(own, rng, True), rng))
            expected.append(_means(pieces, self.predictors(own, None, True), None))
        areas, typical = self.hierarchy.areas, {k: np.median(v, axis=0)[None] for k, v in sample.items()}
        share = (self.shrinkage(typical)[0] / np.maximum(self.hierarchy.census.rest, 1e-12))[areas.sampled]
        return Replicated(areas.direct[areas.sampled], np.vstack(drawn), np.vstack(expected), np.clip(share, 0.01, 1))

    def log_likelihood(self, sample: Sample) -> Array:
        return log_likelihood(self.hierarchy, list(self.central), sample)[:, self.hierarchy.areas.sampled]


def _with_usual_amounts(hierarchy: Hierarchy, units: Array) -> Array:
    """Give a group whose sampled units are all zeros the mean effect of the positive amounts, if the groups are few.

    Their variance then has so heavy a tail that a draw from it would swamp the mean, however small the chance of having
    an amount. A fixed effect of such a level is treated alike.
    """
    z, stacked = hierarchy.designs[1], hierarchy.stacked
    sampled = np.bincount(z.indices, minlength=z.shape[1])
    positive = np.bincount(hierarchy.parts[0].design.z.indices, minlength=z.shape[1])
    units = units.copy()
    for piece, start, end in zip(stacked.scattered, stacked.starts[:-1], stacked.starts[1:], strict=True):
        counts, effects = positive[start:end], units[:, start:end]
        if isinstance(piece.effect, Grouped) and np.count_nonzero(counts) < _FEW_GROUPS:
            only_zeros = (counts == 0) & (sampled[start:end] > 0)
            effects[:, only_zeros] = (effects @ counts / counts.sum())[:, None]
    return units


def _means(pieces: Pieces, predictors: Sequence[Predictor], rng: np.random.Generator | None) -> Array:
    parts = blocks(len(predictors[0].dense), pieces.cost)
    return (
        np.concatenate([pieces.totals([one.part(rows) for one in predictors], rng)[0] for rows in parts]) / pieces.size
    )
