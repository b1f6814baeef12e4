"""The posterior where the sampling variances are unknown too.

The normal algebra runs at a typical value of each variance. Each is then integrated out with the others held there,
which is exact for independent areas given the coefficients, and otherwise right to the first order.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.engines.area.exact import GaussianFit
from bayessae.engines.area.points import ConditionalEffects, picked
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.importance_sampling import Weighted
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.smoothed import Smoothed

_NODES = 9
_MOST_INTERACTION = 0.07  # the SD, per cell, of the log-likelihood that is left out


class NoisyVariances(GaussianFit):
    engine = "approximate"

    def _ratio(self, given: ConditionalEffects) -> Callable[[Array], Array]:
        """Return the change in the log-likelihood, as a function of any one cell's log variance.

        Scaling one error's SD by 1 + d changes V in the span of its unit vector e and its column n of the noise.
        """
        layout, cells, joint = self.spec.linking.layout, self.cells, given.joint
        t1, own, g11 = cells.seen(given.solved), given.noise, given.precision
        typical = np.log(own * cells.seen(cells.scale) ** 2)
        if not getattr(self.spec.observation, "persist", False):

            def alone(logs: Array) -> Array:
                added = own * np.expm1(logs - typical)
                return (added * t1**2 / (1 + added * g11) - np.log1p(added * g11)) / 2

            return alone
        solved_x, noise = layout.grid(given.solved_x, 1), joint.noise * joint.panel.pairs
        product = (joint.precision_blocks - solved_x @ given.gls.covariance[:, None] @ solved_x.mT) @ noise
        parts = np.diagonal(product, axis1=2, axis2=3), (noise * product).sum(axis=2)
        g12, g22, t2 = (
            cells.seen(layout.cells(p))
            for p in (*parts, (noise * layout.grid(given.solved, 1)[:, :, None]).sum(axis=3))
        )

        def correlated(logs: Array) -> Array:
            d = np.expm1((logs - typical) / 2)
            determinant = (1 + d * g12) ** 2 + d**2 * (g11 * np.maximum(own - g22, 0))
            gain = d**2 * ((own - g22) * t1**2 - g11 * t2**2) + 2 * d * (1 + d * g12) * (t1 * t2)
            return (gain / determinant - np.log(determinant)) / 2

        return correlated

    def _variances(self, sample: Sample) -> tuple[ConditionalEffects, Densities]:
        """Return the algebra at typical variances, and the distribution of each one's logarithm."""
        assert isinstance(self.spec.observation, Smoothed)
        log_density, centre, scale = self.spec.observation.before_estimates(self.cells, sample)
        for _ in range(4):
            given = self._given(sample | {"log_sampling_variance": centre})
            logs = Densities.of(partial(_both, log_density, self._ratio(given)), centre, scale, _NODES)
            if not (np.abs(logs.moments[0] - centre) > np.maximum(2 * scale, 0.5)).any():
                break
            centre, scale = logs.moments
        return given, logs

    def _log_likelihood(self, points: Array, sample: Sample) -> Array:
        given, logs = self._variances(sample)
        return given.log_likelihood + logs.log_total.sum(axis=1)

    def _filled(self, points: Array, rng: np.random.Generator) -> Sample:
        """Each cell's draws are spread evenly over the points."""
        sample, size = self.space.at(points)[0], int(self.cells.sampled.sum())
        strata = rng.permuted(np.tile(np.arange(len(points)), (size, 1)), axis=1).T
        logs = special.ndtri((strata + rng.random(strata.shape)) / len(points))
        for rows in blocks(len(points), self.space.cost):
            logs[rows] = self._variances(picked(sample, rows))[1].quantiles(logs[rows, :, None])[..., 0]
        return sample | {"log_sampling_variance": logs}

    def _coefficients(self, points: Array, sample: Sample) -> list[tuple[Array, Array]]:
        return [fit for one in self._each(sample) for fit in zip(one.gls.coefficients, one.gls.covariance, strict=True)]

    def _holds(self, weighted: Weighted, rng: np.random.Generator) -> bool:
        """Set the exact likelihood of drawn variances beside the product of their own."""
        errors, size = [], int(self.cells.sampled.sum())
        for point in weighted.points[weighted.resample(16 if size < 1000 else 3, rng)]:
            sample = self.space.at(point[None])[0]
            given, logs = self._variances(sample)
            drawn = logs.quantiles(rng.standard_normal((1, size, 8)))[0].T
            each = self._each(picked(sample, np.zeros(8, int)) | {"log_sampling_variance": drawn})
            exact = np.concatenate([one.log_likelihood for one in each])
            errors.append(np.var(exact - self._ratio(given)(drawn).sum(axis=1), ddof=1))
        return bool(np.sqrt(np.mean(errors) / size) < _MOST_INTERACTION)


def _both(one: Callable[[Array], Array], other: Callable[[Array], Array], logs: Array) -> Array:
    return one(logs) + other(logs)
