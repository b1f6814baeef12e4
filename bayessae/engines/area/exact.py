"""The posterior of normal data and effects: the parameters by importance sampling, and the rest in closed form."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.area.points import CHECK_STREAM, ConditionalEffects, Space, picked
from bayessae.engines.exploration import EngineFailure
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.importance_sampling import WeightedSample
from bayessae.numerics.marginals import Marginals, NormalMixture
from bayessae.numerics.mixed_solution import roots


class CoefficientsAtPoint(NamedTuple):
    """The normal posterior of the scaled coefficients, given one point."""

    mean: Array  # (terms,)
    covariance: Array  # (terms, terms)


def coefficients_by_point(given: ConditionalEffects) -> list[CoefficientsAtPoint]:
    """Split the coefficients' posterior at several points into one for each."""
    return list(map(CoefficientsAtPoint, given.gls.coefficients, given.gls.covariance))


class GaussianFit:
    """The engine for direct estimates with known sampling variances. `NoisyVariances` first draws those.

    A point ψ has the posterior p(ψ) p(y | ψ), with the coefficients and the effects integrated out exactly. A draw
    picks a point, and then its coefficients. `AreaPosterior` draws the effects given those.
    """

    engine = "exact"

    def __init__(self, space: Space) -> None:
        self.space = space
        self.spec = space.spec
        self.cells = space.spec.cells
        self._evaluated: dict[bytes, CoefficientsAtPoint] = {}  # by point, so that draws need not solve again

    def _given(self, sample: Sample) -> ConditionalEffects:
        y, noise = self.spec.observation.pseudo_observations(self.cells, sample)
        return ConditionalEffects(self.space, sample, y, noise)

    def _given_in_blocks(self, sample: Sample) -> Iterator[ConditionalEffects]:
        for rows in blocks(len(sample["scaled_parameters"]), self.space.cost):
            yield self._given(picked(sample, rows))

    def log_density(self, points: Array) -> Array:
        """Return log p(ψ) + log p(y | ψ), but for a constant, at ``points`` shaped (count, dimensions)."""
        result = np.empty(len(points))
        for rows in blocks(len(points), self.space.cost):
            sample, log_prior = self.space.at(points[rows])
            result[rows] = log_prior + self._log_likelihood(points[rows], sample)
        return result

    def _log_likelihood(self, points: Array, sample: Sample) -> Array:
        given = self._given(sample)
        self._evaluated.update(zip(map(bytes, points), coefficients_by_point(given), strict=True))
        return given.log_likelihood

    def _filled(self, points: Array, rng: np.random.Generator) -> Sample:
        """Return all that the coefficients and the effects depend on, at each point."""
        return self.space.sample_at(points)

    def _coefficients(self, points: Array, sample: Sample) -> list[CoefficientsAtPoint]:
        """Return their posterior at each point. ``sample`` is from `_filled`."""
        return [self._evaluated[bytes(point)] for point in points]

    def _inaccuracy(self, weighted: WeightedSample, rng: np.random.Generator) -> EngineFailure | None:
        """Test any approximation that the engine makes. This one makes none."""
        return None

    def source(self, sampling: Sampling) -> IndependentDraws | EngineFailure:
        """Sample the points, and return what makes draws from them, or the reason for giving up."""
        weighted = self.space.explore(self.log_density, sampling)
        if isinstance(weighted, EngineFailure):
            return weighted
        rng = np.random.default_rng([sampling.seed, CHECK_STREAM])
        failure = self._inaccuracy(weighted, rng)
        if failure is not None:
            return failure
        few = self.space.summarising(weighted)
        summary = None if few is None else self._summary(few, rng)
        return IndependentDraws(partial(self._draw, weighted), f"{self.engine} ({weighted})", summary)

    def _draw(self, weighted: WeightedSample, count: int, rng: np.random.Generator) -> Sample:
        """Resample ``count`` points, and draw the coefficients given each."""
        chosen, picks = np.unique(weighted.resample(count, rng), return_inverse=True)
        points = weighted.points[chosen]
        sample = self._filled(points, rng)
        posteriors = self._coefficients(points, sample)
        mean = np.array([posterior.mean for posterior in posteriors])[picks]
        root = roots(np.array([posterior.covariance for posterior in posteriors]))[picks]
        coefficients = mean + np.einsum("kij,kj->ki", root, rng.standard_normal(mean.shape))
        return self.space.completed(sample, coefficients, picks)

    def _summary(self, few: WeightedSample, rng: np.random.Generator) -> tuple[Marginals, Array]:
        """Return each cell's posterior, as a mixture of normals over a ``few`` points, and its mean shrinkage.

        The shrinkage of cell i is D_i / Var(y_i | the others), which is D / (A + D) for independent areas. It is 1
        without a sample.
        """
        cells = self.cells
        means = []
        variances = []
        shrinkages = []
        for given in self._given_in_blocks(self._filled(few.points, rng)):
            block_mean, block_variance = given.moments()
            means.append(block_mean)
            variances.append(block_variance)
            shrinkages.append(cells.of_sampled(given.joint.shrinkage))
        mean = cells.centre + cells.scale * np.concatenate(means)
        variance = cells.scale**2 * np.concatenate(variances)
        linear = NormalMixture(few.weights, lambda rows: (mean[:, rows], variance[:, rows]), len(cells.y))
        direct_weight = 1 - few.weights @ np.concatenate(shrinkages)
        return cells.link.posterior(linear), 1 - self.spec.on_all_cells(direct_weight)
