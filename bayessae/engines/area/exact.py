"""The posterior of normal data and effects: the parameters by importance sampling, and the rest in closed form."""

from collections.abc import Iterator

import numpy as np

from bayessae.bayes.nuts import Sample, Sampling
from bayessae.bayes.posterior import IndependentDraws
from bayessae.engines.area.points import ConditionalEffects, Space, picked
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.importance_sampling import Weighted
from bayessae.numerics.marginals import Marginals, NormalMixture
from bayessae.numerics.mixed_solution import roots


class GaussianFit:
    """Direct estimates whose sampling variances are known. Subclasses first draw those."""

    engine = "exact"

    def __init__(self, space: Space) -> None:
        self.space, self.spec, self.cells = space, space.spec, space.spec.cells
        self._fits: dict[bytes, tuple[Array, Array]] = {}

    def _given(self, sample: Sample) -> ConditionalEffects:
        return ConditionalEffects(self.space, sample, *self.spec.observation.pseudo_observations(self.cells, sample))

    def _log_likelihood(self, points: Array, sample: Sample) -> Array:
        given = self._given(sample)
        fits = zip(given.gls.coefficients, given.gls.covariance, strict=True)
        self._fits.update(zip(map(bytes, points), fits, strict=True))
        return given.log_likelihood

    def log_density(self, points: Array) -> Array:
        result = np.empty(len(points))
        for rows in blocks(len(points), self.space.cost):
            sample, log_prior = self.space.at(points[rows])
            result[rows] = log_prior + self._log_likelihood(points[rows], sample)
        return result

    def _filled(self, points: Array, rng: np.random.Generator) -> Sample:
        """Return all that the effects depend on."""
        return self.space.at(points)[0]

    def _each(self, sample: Sample) -> Iterator[ConditionalEffects]:
        return (self._given(picked(sample, rows)) for rows in blocks(len(sample["scaled_parameters"]), self.space.cost))

    def _coefficients(self, points: Array, sample: Sample) -> list[tuple[Array, Array]]:
        return [self._fits[bytes(point)] for point in points]

    def _holds(self, weighted: Weighted, rng: np.random.Generator) -> bool:
        return True

    def source(self, sampling: Sampling) -> IndependentDraws | None:
        """Return None where this engine cannot be trusted."""
        weighted, rng = self.space.explore(self.log_density, sampling), np.random.default_rng([sampling.seed, 9])
        if weighted is None or not self._holds(weighted, rng):
            return None

        def draw(count: int, rng: np.random.Generator) -> Sample:
            chosen, picks = np.unique(weighted.resample(count, rng), return_inverse=True)
            sample = self._filled(weighted.points[chosen], rng)
            mean, covariance = map(np.array, zip(*self._coefficients(weighted.points[chosen], sample), strict=True))
            noise = np.einsum("kij,kj->ki", roots(covariance)[picks], rng.standard_normal(mean[picks].shape))
            return self.space.completed(sample, mean[picks] + noise, picks)

        few = self.space.summarising(weighted)
        return IndependentDraws(draw, f"{self.engine} ({weighted})", None if few is None else self._summary(few, rng))

    def _summary(self, few: Weighted, rng: np.random.Generator) -> tuple[Marginals, Array]:
        cells, sample = self.cells, self._filled(few.points, rng)
        parts = [
            (*one.moments(), np.minimum(one.noise * cells.seen(one.joint.precision), 1)) for one in self._each(sample)
        ]
        mean, variance, kept = map(np.concatenate, zip(*parts, strict=True))
        mean, variance = cells.centre + cells.scale * mean, cells.scale**2 * variance
        linear = NormalMixture(few.weights, lambda rows: (mean[:, rows], variance[:, rows]), len(cells.y))
        return cells.link.posterior(linear), 1 - self.spec.everywhere(1 - few.weights @ kept)
