"""Estimates of many shares or counts without draws, from their densities averaged over a few points.

That leaves out how the cells push one another, so the caller must have found those pushes slight.
"""

import numpy as np
from scipy import special

from bayessae.engines.area.expectation_propagation import Tilted
from bayessae.engines.area.points import Space, picked
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.importance_sampling import Weighted
from bayessae.numerics.marginals import Custom, Marginals, tails
from bayessae.numerics.unimodal_densities import Densities
from bayessae.observations.base import LeftOutCells
from bayessae.observations.counted import Counted


def summarise(space: Space, few: Weighted, readings: Array) -> tuple[Marginals, Array]:
    """Return the cells' values and their mean shrinkage."""
    cells, counted, sample = space.spec.cells, space.spec.observation, space.at(few.points)[0]
    assert isinstance(counted, Counted)
    mixed, precisions = _mixed(space, counted, few, readings)

    def unscaled(scores: Array) -> Array:
        return cells.centre + cells.scale * mixed.quantiles(scores).T

    def bounds(level: float) -> tuple[Array, Array]:
        lower, upper = counted.theta(unscaled(special.ndtri(tails(level))), ARRAYS)
        return lower, upper

    mean, sd = mixed.moments
    linear = cells.centre + cells.scale * np.minimum(mixed.nodes, mean + 6 * sd)
    theta = counted.theta(np.minimum(linear, counted.ceiling(lambda: unscaled(np.array([1.96])))), ARRAYS)
    estimate = (mixed.weights * theta).sum(axis=0)
    se = np.sqrt((mixed.weights * (theta - estimate) ** 2).sum(axis=0))

    typical = {name: np.tensordot(few.weights[None], value, 1) for name, value in sample.items()}
    noise = counted.noise(cells, typical, LeftOutCells(mean, mean, sd, sd), cells.seen(linear))
    kept = [(cells.seen(mixed.weights) / (1 + noise * one)).sum(axis=0) for one in cells.seen(precisions)]
    return Custom(estimate, se, bounds), 1 - space.spec.everywhere(few.weights @ kept)


def _mixed(space: Space, counted: Counted, few: Weighted, readings: Array) -> tuple[Densities, Array]:
    """Return the scaled linear predictors, and by point the precision of each given the others' true values."""
    cells, sample = space.spec.cells, space.at(few.points)[0]
    mean, variance, centre, spread, precisions, totals = np.zeros((6, len(readings), len(cells.y)))
    for rows in blocks(len(readings), space.cost):
        tilted = Tilted(space, picked(sample, rows), readings[rows], 15)
        mean[rows], variance[rows] = centre[rows], spread[rows] = tilted.given.moments()
        mean[rows, cells.sampled], variance[rows, cells.sampled] = tilted.given.cavity
        totals[rows, cells.sampled] = tilted.densities.log_total
        exact = space.spec.joint(sample["scaled_parameters"][rows], 0 * readings[rows, 1], tilted.given.more)
        precisions[rows] = exact.precision
    given = [np.nan_to_num(counted.size, nan=1), *counted.given(cells, sample)[1:]]
    own = counted.log_likelihood(np.nan_to_num(cells.direct), given)
    totals += np.log(variance) / 2 - np.log(few.weights)[:, None]

    def log_density(at: Array) -> Array:
        terms = cells.sampled * own(counted.from_place(cells.centre + cells.scale * at[:, None])) - totals
        return np.log(np.exp(terms - (at[:, None] - mean) ** 2 / (2 * variance)).sum(axis=1) + 1e-300)

    middle = few.weights @ centre
    sd = np.sqrt(few.weights @ (spread + (centre - middle) ** 2))
    return Densities.of(log_density, middle, sd, int(25 * np.clip((cells.scale * sd).max() / 0.8, 1, 4))), precisions
