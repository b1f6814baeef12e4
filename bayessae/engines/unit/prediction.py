"""From draws of the coefficients and effects, by any method, to the population's means and to new samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.effects.grouped import Grouped
from bayessae.engines.unit.fitting import Fitted
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.statement import Hierarchy
from bayessae.engines.unit.summaries import log_densities, own_effects, shrinkage
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_solution import cluster_means
from bayessae.numerics.population_sums import Pieces, Predictor

_CEILING = 20  # times an area's upper bound. With a log link and few areas, the mean of the draws would not settle.
_FEW_GROUPS = 8  # with amounts, to estimate their variance from


class Prediction:
    """``central`` has each part's fit at typical parameters, whose readings give the clusters' effects for any draw."""

    def __init__(self, hierarchy: Hierarchy, central: Sequence[Fitted]) -> None:
        self.hierarchy, self.central = hierarchy, central
        self.typical = [o.unit * f.solution.dense[0, :, 0] for o, f in zip(hierarchy.outcomes, central, strict=True)]

    @cached_property
    def pieces(self) -> Pieces:
        return self.hierarchy.pieces(self.typical)

    def predictors(self, sample: Sample, rng: np.random.Generator | None, new: bool = False) -> list[Predictor]:
        """Without ``rng`` the clusters' effects are their means. A ``new`` sample has new local effects."""
        hierarchy, result = self.hierarchy, []
        for k, (part, fitted) in enumerate(zip(hierarchy.parts, self.central, strict=True)):
            values, dense, units = (sample[f"scaled_{name}_{k}"] for name in ("parameters", "dense", "units"))
            if part.family.name == "gamma":
                units = _with_usual_amounts(hierarchy, units)
            variance, noise, unit = part.column(values, "cluster", 0.0), part.noise(values), part.outcome.unit
            shift, clusters = np.zeros((len(values), len(hierarchy.areas.labels))), np.zeros((len(values), 0))
            if new:
                gaps, spread = own_effects(part, values, units)
                if "area_df" in sample and rng is not None:
                    spread = spread * (sample["area_df"] - 2) / rng.chisquare(sample["area_df"], gaps.shape)
                shift = (0 if rng is None else np.sqrt(spread) * rng.standard_normal(gaps.shape)) - gaps
            elif hierarchy.clusters is not None:
                clusters = sample.get(f"scaled_clusters_{k}", clusters)
                if not clusters.size:
                    gain = variance / (noise + variance * fitted.solution.sums.size)
                    clusters = cluster_means(fitted.solution.sums, gain, dense[..., None], units[..., None])[..., 0].T
                    clusters += 0 if rng is None else np.sqrt(gain * noise).T * rng.standard_normal(clusters.shape)
                shift = (hierarchy.census.own @ clusters.T).T
                clusters = clusters[:, : hierarchy.census.named]
            shift = part.outcome.centre + unit * shift + _added(sample) + (0 if new else sample.get("allowance", 0))
            spreads = (
                unit**2 * variance[:, None] * sample.get("cluster_scale", 1),
                part.dispersion(values)[:, None] * sample.get("error_scale", 1),
            )
            result.append(Predictor(unit * dense, unit * units, shift, unit * clusters, *spreads))
        return result

    def blocks(self, sample: Sample, seed: int) -> Iterator[list[Predictor]]:
        """Yield the predictors of a few draws at a time: the same ones on every call."""
        rng, design = np.random.default_rng([seed, 6]), self.hierarchy.parts[0].design
        for rows in blocks(len(sample["coefficients"]), len(design.link_unit) + design.pattern.size):
            yield self.predictors({name: values[rows] for name, values in sample.items()}, rng)

    def means(self, sample: Sample, seed: int, rng: np.random.Generator) -> Array:
        """Draw the areas' means."""
        draws = np.concatenate([_means(self.pieces, own, rng) for own in self.blocks(sample, seed)])
        if self.pieces.family in ("poisson", "zero_inflated"):
            upper = np.maximum(np.quantile(draws, 0.975, axis=0), np.median(draws, axis=0).mean())
            np.minimum(draws, _CEILING * upper, out=draws)
        return draws

    def expected(self, sample: Sample) -> Array:
        return _means(self.pieces, self.predictors(sample, None), None)

    def records(self, sample: Sample) -> Array:
        """Return the scaled predictors of a normal outcome's records, shaped (draws, records)."""
        hierarchy, (x, z), unit = self.hierarchy, self.hierarchy.designs, self.hierarchy.outcomes[0].unit
        linear = sample["scaled_dense_0"] @ x.T + (z @ sample["scaled_units_0"].T).T
        linear += sample["extra"][:, hierarchy.cells] / unit if "extra" in sample else 0
        return linear + (0 if hierarchy.clusters is None else sample["scaled_clusters_0"][:, hierarchy.clusters])

    def shrinkage(self, sample: Sample) -> Array:
        """With two parts, it is the mean of theirs."""
        hierarchy, pairs = self.hierarchy, enumerate(zip(self.hierarchy.parts, self.central, strict=True))
        each = [shrinkage(hierarchy, part, own.precision, sample[f"scaled_parameters_{k}"]) for k, (part, own) in pairs]
        return sum(each[1:], each[0]) / len(each)

    @cached_property
    def _sample_pieces(self) -> Pieces:
        population = self.hierarchy.census.of_sample(self.hierarchy.designs)
        codes = (np.cumsum(self.hierarchy.areas.sampled) - 1)[self.hierarchy.cells]
        return Pieces(population, codes, None, self.typical)

    def in_new_clusters(self, sample: Sample) -> Array:
        """Return the expected direct estimates of the sampled areas, had their records lain in other clusters."""
        pairs = zip(self.predictors(sample, None), self.hierarchy.outcomes, strict=True)
        predictors = [
            replace(predictor, shift=np.full_like(predictor.shift, outcome.centre) + _added(sample))
            for predictor, outcome in pairs
        ]
        return _means(self._sample_pieces, predictors, None)

    def replicated(self, sample: Sample, rng: np.random.Generator) -> "Replicated":
        """Draw the sampled areas' direct estimates afresh."""
        drawn, expected, pieces = [], [], self._sample_pieces
        for rows in blocks(len(sample["coefficients"]), self.hierarchy.parts[0].design.pattern.size):
            own = {name: values[rows] for name, values in sample.items()}
            drawn.append(_means(pieces, self.predictors(own, rng, True), rng))
            expected.append(_means(pieces, self.predictors(own, None, True), None))
        areas, typical = self.hierarchy.areas, {k: np.median(v, axis=0)[None] for k, v in sample.items()}
        share = (self.shrinkage(typical)[0] / np.maximum(self.hierarchy.census.rest, 1e-12))[areas.sampled]
        return Replicated(areas.direct[areas.sampled], np.vstack(drawn), np.vstack(expected), np.clip(share, 0.01, 1))

    def log_likelihood(self, sample: Sample) -> Array:
        hierarchy, total = self.hierarchy, np.zeros(())
        for k, (part, fitted) in enumerate(zip(hierarchy.parts, self.central, strict=True)):
            values, dense, units = (sample[f"scaled_{name}_{k}"] for name in ("parameters", "dense", "units"))
            shift = np.broadcast_to(_added(sample) / part.outcome.unit, (len(values), len(hierarchy.areas.labels)))
            total = total + log_densities(part, fitted, values, dense, units, shift)
        return total[:, hierarchy.areas.sampled]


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


def _added(sample: Sample) -> Array:
    """Return what the user's term, the model's own and the errors' mean add to each area."""
    return sum((sample[name] for name in ("extra", "own_term", "error_mean") if name in sample), np.zeros(()))


def _means(pieces: Pieces, predictors: Sequence[Predictor], rng: np.random.Generator | None) -> Array:
    parts = blocks(len(predictors[0].dense), pieces.cost)
    return (
        np.concatenate([pieces.totals([one.part(rows) for one in predictors], rng)[0] for rows in parts]) / pieces.size
    )
