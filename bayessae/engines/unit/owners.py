"""What false links change in prediction: which units the sample has really seen, and how a new sample would vary."""

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.draws import Draws, some
from bayessae.engines.unit.mixture import mixtures
from bayessae.engines.unit.statement import Hierarchy
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.mixed_sums import gathering

_MOST_TERMS = 1e7  # of the mixtures of all draws. Past that, neighbouring draws share their owners.
_LEAST_DRAWS = 100


def displacements(hierarchy: Hierarchy, sample: Sample, rng: np.random.Generator) -> Array:
    """Draw the shift in the mean predictor of each area's unseen units, shaped (draws, parts, areas).

    The sample has seen the outcomes' owners, and not the records' own units. So the unseen units lack each owner, and
    gain the record's unit: their total falls by η_owner − η_own. Links are one to one, so an owner that is itself
    among the records changes nothing, which leaves the share of the cell that lies outside the sample.
    """
    census, candidates = hierarchy.census, hierarchy.candidates
    assert candidates is not None
    count = len(sample["coefficients"])
    areas = len(census.size)
    if not census.finite:
        return np.zeros((count, len(hierarchy.parts), areas))
    unseen = np.where(census.rest > 0, census.rest * census.size, np.inf)
    weights = census.counts * candidates.outside / unseen[hierarchy.cells]
    step = int(np.clip(count * candidates.members.size / _MOST_TERMS, 1, max(1, count // _LEAST_DRAWS)))
    shifts = []
    for draws, mixture in mixtures(hierarchy, some(sample, slice(None, None, step))):
        slot = mixture.indicators(mixture.own_chance(draws.values), rng).slot
        by_part = []
        for outcome, predictors in zip(hierarchy.outcomes, mixture.predictors, strict=True):
            records = outcome.records
            owner = np.take_along_axis(predictors, slot[:, None, records], axis=1)[:, 0]
            by_area = gathering(hierarchy.cells[records], areas, weights[records])
            by_part.append((by_area @ (predictors[:, 0] - owner).T).T)
        shifts.append(np.stack(by_part, axis=1))
    return np.repeat(np.concatenate(shifts), step, axis=0)[:count]


def relinked(hierarchy: Hierarchy, draws: Draws, part: int, rng: np.random.Generator | None) -> Array:
    """Return how new false links move the mean predictor of each area's records, shaped (draws, areas).

    They pull it towards the cells' means, and add to its variance. Without ``rng``, return the pull alone.
    """
    links, own, sources = hierarchy.links, draws.parts[part], hierarchy.parts[part].sources
    assert links is not None
    records = hierarchy.outcomes[part].records
    cells, weights = hierarchy.cells[records], hierarchy.census.sample.weights[records]
    by_area = gathering(cells, len(hierarchy.census.size), weights / np.bincount(cells, weights)[cells])
    pooled = 1 - links.own_chance(hierarchy.data, draws.values, ARRAYS)[..., records]

    # A slot at a time keeps the arrays small. The clusters' effects are new in a new sample, and are left out.
    linear = sources.linear(own.dense, own.units, None)
    first, second = np.zeros((2, len(draws), len(cells)))
    for row, share, variance in zip(sources.row[1:], sources.share[1:], sources.variance[1:], strict=True):
        gap = linear[:, row] - linear[:, sources.row[0]]
        first += pooled * share * gap
        second += pooled * share * (gap**2 + variance)
    mean = (by_area @ first.T).T
    if rng is None:
        return mean
    return rng.normal(mean, np.sqrt(by_area.power(2) @ np.maximum(second - first**2, 0).T).T)
