"""Hierarchical Bayes for a model of units, by the fastest engine that is right."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.posterior import Independent, Posterior, Predictive
from bayessae.engines.priors import Priors
from bayessae.engines.unit import graph, sampling
from bayessae.engines.unit.fitting import fitter
from bayessae.engines.unit.prediction import Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.engines.unit.statement import Hierarchy
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_sums import gathering


class UnitPosterior(Posterior):
    def __init__(
        self, hierarchy: Hierarchy, priors: Sequence[Priors], source: Run | Independent, sampling: Sampling
    ) -> None:
        run = source if isinstance(source, Run) else None
        super().__init__(source, sampling, {"term": hierarchy.all_terms, **(run.coords if run else {})})
        self.hierarchy, self.priors, self.bounded = hierarchy, priors, not hierarchy.outcomes[0].normal
        users, labels = run.dims if run else {}, [label for part in hierarchy.parts for label in part.labels]
        self.dims = {"coefficients": ("term",), **dict.fromkeys([*labels, *(k for k in users if not users[k])], ())}
        self.unsummarised = {name: dims for name, dims in users.items() if dims and name != "extra"}

    @cached_property
    def typical(self) -> list[Array]:
        """Each part's scaled parameters, in one row."""
        return [np.median(self.sample[f"scaled_parameters_{k}"], axis=0)[None] for k in range(len(self.priors))]

    @cached_property
    def prediction(self) -> Prediction:
        pairs = enumerate(zip(self.hierarchy.parts, self.priors, strict=True))
        central = [fitter(part, (own.coefficients, k)).at(self.typical[k]) for k, (part, own) in pairs]
        return Prediction(self.hierarchy, central)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        prediction = self.prediction
        return {"theta": prediction.means(sample, self.sampling.seed, rng), "shrinkage": prediction.shrinkage(sample)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        return self._predictive(sample, self.replicate(sample, rng))

    def replicate(self, sample: Sample, rng: np.random.Generator) -> Replicated:
        return self.prediction.replicated(sample, rng)

    def log_likelihood(self, sample: Sample) -> Array:
        return self.prediction.log_likelihood(sample)

    def _predictive(self, sample: Sample, replicated: Replicated) -> Predictive:
        return Predictive(replicated.drawn, lambda: self.log_likelihood(sample), lambda: replicated.by_draw)

    @cached_property
    def _checked(self) -> Sample:
        return self.thinned(max(len(self.hierarchy.areas.labels), len(self.hierarchy.parts[0].design.x) // 2))

    @cached_property
    def replicated(self) -> Replicated:
        return self.replicate(self._checked, self.rng(3))

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self._predictive(self._checked, self.replicated)


def sampled(
    hierarchy: Hierarchy, priors: Sequence[Priors], plan: Sampling, quick: bool, extra: graph.Extra | None
) -> UnitPosterior:
    source = sampling.source(hierarchy, priors, plan) if quick else None
    return UnitPosterior(hierarchy, priors, source or run_nuts(graph.blueprint(hierarchy, priors, extra), plan), plan)


class NonNormalPosterior(UnitPosterior):
    """Errors of another shape. Sums over many units are still close to normal, with the moments that the draws give."""

    @abstractmethod
    def log_densities(self, sample: Sample, linear: Array) -> Array:
        """Return those of the scaled outcomes given the records' ``linear`` predictors, shaped (draws, records)."""

    @abstractmethod
    def below_and_above(self, sample: Sample, linear: Array) -> Array:
        """Return the probabilities of a lower and of a higher outcome, shaped (draws, 2, records)."""

    def each(self, sample: Sample, function: Callable[[Sample, Array], Array]) -> Iterator[Array]:
        for rows in blocks(len(sample["coefficients"]), 8 * len(self.hierarchy.x)):
            own = {name: values[rows] for name, values in sample.items()}
            yield function(own, self.prediction.records(own))

    def average(self, function: Callable[[Sample, Array], Array]) -> Array:
        some = {name: values[:: max(1, len(values) // 200)] for name, values in self.sample.items()}
        return np.sum([own.sum(axis=0) for own in self.each(some, function)], axis=0) / len(some["coefficients"])

    def unit_residuals(self) -> tuple[Array, Array]:
        below, above = np.maximum(self.average(self.below_and_above), 1e-300)
        fitted = self.hierarchy.designs[0] @ self.sample["scaled_dense_0"].mean(axis=0)
        return fitted, np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def log_likelihood(self, sample: Sample) -> Array:
        """Integrate the effects out as if the errors were normal, and add what their own shape gains at each draw."""
        hierarchy, (part,) = self.hierarchy, self.hierarchy.parts
        outcome, sums = part.outcome, gathering(hierarchy.cells, len(hierarchy.areas.labels), part.record_power)
        y = (outcome.y / outcome.size - outcome.centre) / outcome.unit

        def gain(own: Sample, linear: Array) -> Array:
            variance = part.noise(own["scaled_parameters_0"])[:, None] / outcome.size
            means = np.broadcast_to(own.get("error_mean", 0), (len(linear), len(hierarchy.areas.labels)))
            gaps = y - linear - means[:, hierarchy.cells] / outcome.unit
            normal = -(gaps**2 / variance + np.log(2 * np.pi * variance)) / 2
            return (sums @ (self.log_densities(own, linear) - normal).T).T

        return super().log_likelihood(sample) + np.vstack(list(self.each(sample, gain)))[:, hierarchy.areas.sampled]
