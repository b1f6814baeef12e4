"""Estimates of many shares or counts without draws, from their tilted densities averaged over a few points.

That leaves out the shifts that the cells induce in one another (see approximate.py), so the caller must have found
those slight.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.bayes.nuts import Sample
from bayessae.engines.area.expectation_propagation import EP_NODES, CellSites, Tilted
from bayessae.engines.area.points import Space, picked
from bayessae.numerics.arrays import TINY, Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.importance_sampling import WeightedSample
from bayessae.numerics.marginals import Custom, Marginals, tails
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.base import LeftOutCells
from bayessae.observations.counted import Counted

_MOST_SDS = 6  # above the mean of the linear predictor. Uncapped, a rate with very few events has no finite mean.
_UPPER_SCORE = 1.96  # the upper end of a 95% interval

# A wide density without cases ends abruptly, and needs a finer grid. These are judgements.
_NODES = 25
_WIDE_SD = 0.8  # on the link's scale. Beyond it the nodes grow in proportion to the largest SD,
_MOST_NODE_FACTOR = 4  # up to so many times.


class _CellsAtPoints(NamedTuple):
    """What is known of each cell's scaled linear predictor η at each point. All are shaped (points, cells)."""

    cavity_mean: Array  # This and the next are given the other cells' sites. An unsampled cell has none of its own.
    cavity_variance: Array
    log_total: Array  # log Z, the mean of the cell's likelihood over its cavity. Zero without a sample.
    normal_mean: Array  # This and the next are given all the sites.
    normal_variance: Array
    prior_precision: Array  # of η, given the coefficients and the other sampled cells' true values


def summarise(space: Space, few: WeightedSample, sites: CellSites) -> tuple[Marginals, Array]:
    """Return the posterior of the cells' true values, and their mean shrinkage. ``sites`` are at the ``few`` points.

    The shrinkage is the posterior mean of D / (A + D). Here D is the sampling variance at the true value, and 1 / A the
    prior precision, both on the linear predictor.
    """
    cells = space.spec.cells
    counted = space.spec.observation
    assert isinstance(counted, Counted)
    sample = space.sample_at(few.points)
    at_points = _cells_at_points(space, sample, sites)
    mixture = _mixture(space, counted, sample, few.weights, at_points)

    def linear_quantiles(scores: Array) -> Array:
        return cells.centre + cells.scale * mixture.quantiles(scores).T

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = counted.theta(linear_quantiles(special.ndtri(tails(level))), ARRAYS)
        return lower, upper

    mean, sd = mixture.moments
    linear = cells.centre + cells.scale * np.minimum(mixture.nodes, mean + _MOST_SDS * sd)  # (nodes, cells)
    ceiling = counted.ceiling(lambda: linear_quantiles(np.array([_UPPER_SCORE])))
    theta = counted.theta(np.minimum(linear, ceiling), ARRAYS)
    estimate = (mixture.weights * theta).sum(axis=0)
    se = np.sqrt((mixture.weights * (theta - estimate) ** 2).sum(axis=0))

    typical = {name: np.tensordot(few.weights[None], value, 1) for name, value in sample.items()}
    unread = LeftOutCells(mean, mean, sd, sd)  # `noise` reads this only if it gets no linear predictor.
    noise = counted.noise(cells, typical, unread, cells.of_sampled(linear))
    direct_weights = [
        (cells.of_sampled(mixture.weights) / (1 + noise * precision)).sum(axis=0)
        for precision in cells.of_sampled(at_points.prior_precision)
    ]
    return Custom(estimate, se, bounds), 1 - space.spec.on_all_cells(few.weights @ direct_weights)


def _cells_at_points(space: Space, sample: Sample, sites: CellSites) -> _CellsAtPoints:
    """Work out the normal model and the tilted distributions at each point, in blocks."""
    sampled = space.spec.cells.sampled
    count = len(sites.y)
    result = _CellsAtPoints(*np.zeros((len(_CellsAtPoints._fields), count, len(sampled))))
    for rows in blocks(count, space.cost):
        tilted = Tilted(space, picked(sample, rows), sites.take(rows), EP_NODES)
        result.normal_mean[rows], result.normal_variance[rows] = tilted.given.moments()
        result.cavity_mean[rows] = result.normal_mean[rows]
        result.cavity_variance[rows] = result.normal_variance[rows]
        result.cavity_mean[rows, sampled], result.cavity_variance[rows, sampled] = tilted.given.cavity
        result.log_total[rows, sampled] = tilted.densities.log_total
        no_noise = np.zeros_like(sites.variance[rows])
        noiseless = space.spec.joint(sample["scaled_parameters"][rows], no_noise, tilted.given.added)
        result.prior_precision[rows] = noiseless.precision
    return result


def _mixture(space: Space, counted: Counted, sample: Sample, weights: Array, at_points: _CellsAtPoints) -> Densities:
    """Return each cell's posterior Σ_k w_k L(η) N(η; m_k, v_k) / Z_k, over the points k and their cavities.

    L is the cell's likelihood, or 1 without a sample. The grid is placed by the moments of the normal model's mixture.
    """
    cells = space.spec.cells
    _, *dispersions = counted.likelihood_arguments(cells, sample)
    log_likelihood = counted.log_likelihood(
        np.nan_to_num(cells.direct), [np.nan_to_num(counted.size, nan=1), *dispersions]
    )
    log_divisor = at_points.log_total + (np.log(at_points.cavity_variance) / 2 - np.log(weights)[:, None])

    def log_density(nodes: Array) -> Array:
        scaled = nodes[:, None]  # (nodes, 1, cells), against the points
        log_terms = (
            cells.sampled * log_likelihood(counted.from_working_scale(cells.centre + cells.scale * scaled))
            - log_divisor
        )
        log_terms = log_terms - (scaled - at_points.cavity_mean) ** 2 / (2 * at_points.cavity_variance)
        return np.log(np.exp(log_terms).sum(axis=1) + TINY)

    mean = weights @ at_points.normal_mean
    sd = np.sqrt(weights @ (at_points.normal_variance + (at_points.normal_mean - mean) ** 2))
    node_factor = np.clip((cells.scale * sd).max() / _WIDE_SD, 1, _MOST_NODE_FACTOR)
    return Densities.of(log_density, mean, sd, int(_NODES * node_factor))
