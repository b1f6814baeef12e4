"""The posterior where the sampling variances D are unknown too.

The normal algebra runs at a typical value D° of each. The likelihood is then taken to be L(D°) Π_i L_i(D_i), where L_i
is the ratio by which it changes if D_i alone moves. So each D_i is integrated out by a quadrature of its own. That is
exact for independent areas given the coefficients, and otherwise right to the first order.

Below, P = V⁻¹ − V⁻¹X Σ X'V⁻¹ is the precision of the direct estimates with the coefficients integrated out, and t is
V⁻¹ times their residuals.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.engines.area.exact import CoefficientsAtPoint, GaussianFit, coefficients_by_point
from bayessae.engines.area.points import ConditionalEffects, picked
from bayessae.engines.exploration import EngineFailure
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.importance_sampling import WeightedSample
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.smoothed import SmoothedGaussian

type _OfLogVariances = Callable[[Array], Array]  # acts cell by cell, on arrays shaped (..., points, sampled cells)

# All of these are judgements of accuracy against time.
_NODES = 9
_MOST_RECENTRINGS = 4
_FAR_SDS = 2  # log D° is moved to the posterior mean if that is so many SDs away,
_FAR_LOG = 0.5  # and also this far.
_MOST_INTERACTION = 0.07  # the SD, per cell, of the log-likelihood that the product leaves out
_TEST_POINTS = 16
_TEST_POINTS_IF_MANY = 3
_MANY_CELLS = 1000
_TEST_DRAWS = 8  # of all the variances, at each point


class NoisyVariances(GaussianFit):
    """The engine for direct estimates whose sampling variances are estimates too, as in `SmoothedFayHerriot`."""

    engine = "approximate"

    def _log_ratio(self, given: ConditionalEffects) -> _OfLogVariances:
        """Return log L_i as a function of log D_i on the link's own scale. ``given`` is the algebra at D°."""
        assert isinstance(self.spec.observation, SmoothedGaussian)
        typical = np.log(given.noise * self.cells.of_sampled(self.cells.scale) ** 2)
        if self.spec.observation.persist:
            return self._correlated_log_ratio(given, typical)
        return self._independent_log_ratio(given, typical)

    def _independent_log_ratio(self, given: ConditionalEffects, typical: Array) -> _OfLogVariances:
        """V_ii gains δ = D_i − D°_i. By Sherman and Morrison, 2 log L_i = δ t_i² / (1 + δ P_ii) − log(1 + δ P_ii)."""
        t = self.cells.of_sampled(given.solved)
        variance = given.noise
        precision = given.precision

        def log_ratio(log_variance: Array) -> Array:
            added = variance * np.expm1(log_variance - typical)
            return (added * t**2 / (1 + added * precision) - np.log1p(added * precision)) / 2

        return log_ratio

    def _correlated_log_ratio(self, given: ConditionalEffects, typical: Array) -> _OfLogVariances:
        """Return log L_i where an area's sampling errors are correlated, and their correlations stay as they are.

        Let e be cell i's column of the identity, and n its column of the errors' covariance. If its error's SD is
        multiplied by 1 + d, V gains d (e n' + n e') + d² D° e e'. That has rank two, and 2 log L_i = q / Δ − log Δ:

            Δ = (1 + d e'Pn)² + d² e'Pe (D° − n'Pn)
            q = d² [(D° − n'Pn) (e't)² − e'Pe (n't)²] + 2 d (1 + d e'Pn) (e't) (n't)
        """
        layout = self.spec.linking.layout
        cells = self.cells
        joint = given.joint
        variance = given.noise
        solved_x = layout.grid(given.solved_x, 1)
        noise = joint.noise * joint.panel.pairs
        p_noise = (joint.precision_blocks - solved_x @ given.gls.covariance[:, None] @ solved_x.mT) @ noise

        def of_sampled(by_slot: Array) -> Array:
            return np.asarray(cells.of_sampled(layout.cells(by_slot)))

        epe = given.precision
        epn = of_sampled(np.diagonal(p_noise, axis1=2, axis2=3))
        npn = of_sampled((noise * p_noise).sum(axis=2))
        et = cells.of_sampled(given.solved)
        nt = of_sampled((noise * layout.grid(given.solved, 1)[:, :, None]).sum(axis=3))

        def log_ratio(log_variance: Array) -> Array:
            d = np.expm1((log_variance - typical) / 2)
            determinant = (1 + d * epn) ** 2 + d**2 * (epe * np.maximum(variance - npn, 0))
            q = d**2 * ((variance - npn) * et**2 - epe * nt**2) + 2 * d * (1 + d * epn) * (et * nt)
            return (q / determinant - np.log(determinant)) / 2

        return log_ratio

    def _variances(self, sample: Sample) -> tuple[ConditionalEffects, Densities]:
        """Return the algebra at D°, and the posterior of each log D_i, at each point.

        That posterior is the joint density of log D_i and its raw estimate, times L_i. D° starts at the mode of the
        first factor, and moves to the posterior means while any is far from it.
        """
        assert isinstance(self.spec.observation, SmoothedGaussian)
        log_prior, centre, sd = self.spec.observation.log_variance_posterior(self.cells, sample)
        for _ in range(_MOST_RECENTRINGS):
            given = self._given(sample | {"log_sampling_variance": centre})
            posterior = Densities.of(partial(_sum_of, log_prior, self._log_ratio(given)), centre, sd, _NODES)
            posterior_mean, posterior_sd = posterior.moments
            if not (np.abs(posterior_mean - centre) > np.maximum(_FAR_SDS * sd, _FAR_LOG)).any():
                break
            centre = posterior_mean
            sd = posterior_sd
        return given, posterior

    def _log_likelihood(self, points: Array, sample: Sample) -> Array:
        given, posterior = self._variances(sample)
        return given.log_likelihood + posterior.log_total.sum(axis=1)

    def _filled(self, points: Array, rng: np.random.Generator) -> Sample:
        """Draw the variances at each point. A cell's quantiles are stratified over the points, as a Latin hypercube."""
        sample = self.space.sample_at(points)
        sampled_cells = int(self.cells.sampled.sum())
        strata = rng.permuted(np.tile(np.arange(len(points)), (sampled_cells, 1)), axis=1).T
        draws = special.ndtri((strata + rng.random(strata.shape)) / len(points))  # normal scores, replaced below
        for rows in blocks(len(points), self.space.cost):
            _, posterior = self._variances(picked(sample, rows))
            draws[rows] = posterior.quantiles(draws[rows, :, None])[..., 0]
        return sample | {"log_sampling_variance": draws}

    def _coefficients(self, points: Array, sample: Sample) -> list[CoefficientsAtPoint]:
        return [posterior for given in self._given_in_blocks(sample) for posterior in coefficients_by_point(given)]

    def _inaccuracy(self, weighted: WeightedSample, rng: np.random.Generator) -> EngineFailure | None:
        """Test the product against the exact likelihood, at draws of all the variances together.

        The statistic is the SD of log L(D) − Σ_i log L_i(D_i) over draws at one point, divided by √cells.
        """
        sampled_cells = int(self.cells.sampled.sum())
        test_points = _TEST_POINTS if sampled_cells < _MANY_CELLS else _TEST_POINTS_IF_MANY
        error_variances = []
        for point in weighted.points[weighted.resample(test_points, rng)]:
            sample = self.space.sample_at(point[None])
            at_typical, posterior = self._variances(sample)
            drawn = posterior.quantiles(rng.standard_normal((1, sampled_cells, _TEST_DRAWS)))[0].T
            repeated = picked(sample, np.zeros(_TEST_DRAWS, int)) | {"log_sampling_variance": drawn}
            exact = np.concatenate([given.log_likelihood for given in self._given_in_blocks(repeated)])
            approximate = self._log_ratio(at_typical)(drawn).sum(axis=1)
            error_variances.append(np.var(exact - approximate, ddof=1))
        interaction = np.sqrt(np.mean(error_variances) / sampled_cells)
        if interaction < _MOST_INTERACTION:
            return None
        return EngineFailure(
            f"integrating out the sampling variances one at a time leaves an error in the log-likelihood with an SD of "
            f"{interaction:.3f} per estimate, and the limit is {_MOST_INTERACTION}"
        )


def _sum_of(first: _OfLogVariances, second: _OfLogVariances, log_variance: Array) -> Array:
    return first(log_variance) + second(log_variance)
