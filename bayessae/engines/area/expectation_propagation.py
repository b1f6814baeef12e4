"""Shares and counts as normal pseudo-observations, by expectation propagation (EP; Minka, 2001).

Each sampled cell's likelihood is replaced by a site: a normal pseudo-observation ỹ of its linear predictor η, with a
variance ṽ. The cavity N(m, v) is the distribution of η given the other cells' sites. The tilted distribution is the
cavity times the true likelihood. EP chooses the site so that the cavity times the site has the tilted mean and
variance. That is a Laplace approximation with the mean and spread corrected. All the sites are updated together.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.area.points import ConditionalEffects, Space, picked
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.counted import Counted

# All of these are judgements of accuracy against time.
EP_NODES = 15  # for the moments of a tilted distribution
_MOST_SWEEPS = 40
_UNDAMPED_SWEEPS = 3
_TOLERANCE = 0.15  # It can be wide, since the likelihood's error is of the second order in that of the sites.
_NEGLIGIBLE = 20  # in log density below the best point. Such a point has no weight, and is not refined
_LEAST_SWEEPS = 3  # beyond so many sweeps.

# Of v / ṽ. The lower limit keeps ṽ positive, so a site cannot widen a distribution.
_LEAST_INFORMATION = 1e-8
_MOST_INFORMATION = 1e12


class CellSites(NamedTuple):
    """The sites on the scaled linear predictor, each array shaped (points, sampled cells), or without the points."""

    y: Array  # ỹ
    variance: Array  # ṽ

    def take(self, rows: Array | slice) -> "CellSites":
        return CellSites(y=self.y[rows], variance=self.variance[rows])

    def halfway_to(self, other: "CellSites") -> "CellSites":
        """Average the natural parameters 1 / ṽ and ỹ / ṽ. This damping calms updates that swing."""
        precision_sum = 1 / self.variance + 1 / other.variance
        weighted_sum = self.y / self.variance + other.y / other.variance
        return CellSites(y=weighted_sum / precision_sum, variance=2 / precision_sum)


class Tilted:
    """Each sampled cell's tilted distribution at some points, by quadrature on about so many ``nodes``.

    ``given`` is the normal model under the ``sites``. ``densities`` are the tilted distributions, on the observation's
    own scale for them. Other arrays are on the scaled linear predictor, and shaped (points, sampled cells).
    """

    def __init__(self, space: Space, sample: Sample, sites: CellSites, nodes: int) -> None:
        cells = space.spec.cells
        counted = space.spec.observation
        assert isinstance(counted, Counted)
        self._cells = cells
        self._counted = counted
        self._scale = cells.of_sampled(cells.scale)
        self._sites = sites
        self.given = ConditionalEffects(space, sample, sites.y, sites.variance)
        self._cavity_mean, self._cavity_variance = self.given.cavity
        self.densities: Densities = counted.posterior(
            cells.of_sampled(cells.direct),
            counted.likelihood_arguments(cells, sample),
            cells.unscaled(self._cavity_mean),
            self._scale * np.sqrt(self._cavity_variance),
            nodes,
        )

    @property
    def log_likelihood(self) -> Array:
        """EP's approximation at each point: the sites' log-likelihood plus Σ_i [log Z_i − log N(ỹ_i; m_i, v_i + ṽ_i)].

        Z_i is the mean of the true likelihood over the cavity. The error is of the second order in that of the sites.
        """
        precision = self.given.precision  # 1 / (v + ṽ)
        of_sites = (np.log(precision) - (self._sites.y - self._cavity_mean) ** 2 * precision) / 2
        return self.given.log_likelihood + (self.densities.log_total - of_sites).sum(axis=1)

    @cached_property
    def _site_weight(self) -> Array:
        return self._cavity_variance / (self._cavity_variance + self._sites.variance)

    @cached_property
    def normal_mean(self) -> Array:
        """The mean of η given all the sites."""
        return self._cavity_mean + self._site_weight * (self._sites.y - self._cavity_mean)

    @cached_property
    def normal_variance(self) -> Array:
        """The variance v ṽ / (v + ṽ) of η given all the sites."""
        return self._site_weight * self._sites.variance

    def _to_scaled(self, placed: Array) -> Array:
        """Take values on the scale of the ``densities``, with a last axis of columns, to the scaled predictor."""
        return (
            (self._counted.from_working_scale(placed).mT - self._cells.of_sampled(self._cells.centre)) / self._scale
        ).mT

    def skewed(self, linear: Array) -> Array:
        """Take draws of η given the sites to the same quantiles of the tilted distributions. They have columns."""
        scores = (linear - self.normal_mean[..., None]) / np.sqrt(self.normal_variance[..., None])
        return self._to_scaled(self.densities.quantiles(scores))

    def induced(self, moves: Array) -> tuple[Array, Array]:
        """Return the shifts that each cell's move induces in the coefficients and in the other cells, added up.

        Everything follows a cell by its regression on that cell in the normal model. That is as if the cell's ỹ moved
        by ṽ / Var(η) times as much. ``moves`` is shaped (points, sampled cells, columns).
        """
        site_changes = moves * (self._sites.variance / self.normal_variance)[..., None]
        of_coefficients, with_own_move = self.given.response_to(site_changes)
        return of_coefficients, with_own_move - moves

    def updated(self) -> tuple[CellSites, Array]:
        """Return the sites that match the tilted moments, and by point whether the present ones had converged.

        With the tilted mean μ and variance s², 1 / ṽ = 1 / s² − 1 / v, and ỹ = m + (μ − m) (1 + ṽ / v).

        Convergence has two tests. Moving every cell to its μ must induce a shift below the tolerance, in posterior SDs,
        in each cell. And the sites' weights Var(η) / ṽ must change by less than that share of their sum.
        """
        placed_mean, sd = self.densities.moments
        mean = self._to_scaled(placed_mean[..., None])[..., 0]
        variance = (sd / self._scale) ** 2
        information = np.clip(self._cavity_variance / variance - 1, _LEAST_INFORMATION, _MOST_INFORMATION)
        sites = CellSites(
            y=self._cavity_mean + (mean - self._cavity_mean) * (1 + 1 / information),
            variance=self._cavity_variance / information,
        )

        _, shifts = self.induced((mean - self.normal_mean)[..., None])
        largest_shift = (np.abs(shifts)[..., 0] / np.sqrt(self.normal_variance)).max(axis=1)
        old_weights = self.normal_variance / self._sites.variance
        new_weights = self.normal_variance / sites.variance
        weight_change = np.abs(new_weights - old_weights).sum(axis=1) / old_weights.sum(axis=1)
        return sites, (largest_shift < _TOLERANCE) & (weight_change < _TOLERANCE)


class Propagation:
    """The log posterior density of points under EP. Each point starts from the sites of the best one so far."""

    def __init__(self, space: Space) -> None:
        cells = space.spec.cells
        self._space = space
        self._start = CellSites(y=cells.of_sampled(cells.y), variance=cells.of_sampled(cells.variance))
        self._best_log_density = -np.inf
        self._last_sites: dict[bytes, CellSites] = {}  # by point
        self._unconverged: set[bytes] = set()

    def sites(self, points: Array) -> CellSites:
        """Return the last sites of points at which the density has been evaluated."""
        found = [self._last_sites[bytes(point)] for point in points]
        return CellSites(
            y=np.array([sites.y for sites in found]), variance=np.array([sites.variance for sites in found])
        )

    def unconverged(self, points: Array) -> list[bool]:
        """Say for each point whether its sweeps ran out."""
        return [bytes(point) in self._unconverged for point in points]

    def log_density(self, points: Array) -> Array:
        """Return log p(ψ) + log p(y | ψ), but for a constant, at ``points`` shaped (count, dimensions)."""
        if not self._last_sites:  # One point is run alone first, to give the others a good start.
            self._evaluate(points[:1])
            self._best_log_density = -np.inf
        return self._evaluate(points)

    def _evaluate(self, points: Array) -> Array:
        """Run EP at each point, and keep the best one's sites as the next start."""
        by_block = [self._iterate(points[rows]) for rows in blocks(len(points), self._space.cost)]
        log_density = np.nan_to_num(np.concatenate(by_block), nan=-np.inf, neginf=-np.inf)
        if log_density.max() > self._best_log_density:
            self._start = self._last_sites[bytes(points[log_density.argmax()])]
            self._best_log_density = log_density.max()
        return log_density

    def _iterate(self, points: Array) -> Array:
        """Update the sites until each point has converged or is negligible, and return the log densities."""
        sample, log_prior = self._space.at(points)
        count = len(points)
        sites = CellSites(y=np.tile(self._start.y, (count, 1)), variance=np.tile(self._start.variance, (count, 1)))
        log_density = np.empty(count)
        active = np.arange(count)
        for sweep in range(_MOST_SWEEPS):
            tilted = Tilted(self._space, picked(sample, active), sites.take(active), EP_NODES)
            log_density[active] = log_prior[active] + tilted.log_likelihood
            if self._space.separable:  # The cavities are the priors, whatever the sites are.
                break
            proposed, converged = tilted.updated()
            accepted = proposed if sweep < _UNDAMPED_SWEEPS else sites.take(active).halfway_to(proposed)
            sites.y[active] = accepted.y
            sites.variance[active] = accepted.variance

            hopeless = ~(np.isfinite(proposed.y) & np.isfinite(proposed.variance)).all(axis=1)
            if sweep + 1 >= _LEAST_SWEEPS:
                hopeless |= log_density[active] < self._best_log_density - _NEGLIGIBLE
            active = active[~(converged | hopeless)]
            if not len(active):
                break
        else:
            self._unconverged.update(map(bytes, points[active]))
        by_point = map(CellSites, sites.y, sites.variance)
        self._last_sites.update(zip(map(bytes, points), by_point, strict=True))
        return log_density
