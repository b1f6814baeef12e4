"""What false links change in prediction: which units the sample has really seen, and how a new sample would vary."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.draws import Draws, some
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.mixture import mixtures
from bayessae.engines.unit.sources import Sources
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.mixed_sums import gathering

_MOST_TERMS = 1e7  # of the mixtures of all draws. Past that, neighbouring draws share their owners.
_LEAST_DRAWS = 100


class _Totals(NamedTuple):
    """Of η_own − η_owner over each cell's records, shaped (draws, cells): a draw, and the moments before seeing y."""

    drawn: Array
    mean: Array
    variance: Array


def displacements(hierarchy: Hierarchy, sample: Sample, rng: np.random.Generator) -> Array:
    """Draw the shift in the mean predictor of each area's unseen units, shaped (draws, parts, areas).

    The sample has seen the outcomes' owners, and not the records' own units. So the unseen units lack each owner, and
    gain the record's unit: their total rises by η_own − η_owner.
    """
    census, candidates = hierarchy.census, hierarchy.candidates
    assert candidates is not None
    count, areas = len(sample["coefficients"]), len(census.size)
    if not census.finite:
        return np.zeros((count, len(hierarchy.parts), areas))
    _, first, cell = np.unique(candidates.members[0], return_index=True, return_inverse=True)
    outside, area = candidates.outside[first], hierarchy.cells[first]
    unseen = np.where(census.rest > 0, census.rest * census.size, np.inf)
    by_area = gathering(area, areas, (outside > 0) / unseen[area])

    step = int(np.clip(count * candidates.members.size / _MOST_TERMS, 1, max(1, count // _LEAST_DRAWS)))
    blocks = _cell_totals(hierarchy, some(sample, slice(None, None, step)), cell, rng)
    shifts = []
    for of_part in zip(*blocks, strict=True):
        totals = _Totals(*(np.concatenate(field) for field in zip(*of_part, strict=True)))
        shifts.append((by_area @ _one_to_one(totals, outside, rng).T).T)
    return np.repeat(np.stack(shifts, axis=1), step, axis=0)[:count]


def _cell_totals(
    hierarchy: Hierarchy, sample: Sample, cell: Array, rng: np.random.Generator
) -> Iterator[list[_Totals]]:
    """Yield each part's totals, for one block of draws at a time. Each record's owner is drawn on its own."""
    counts = np.broadcast_to(hierarchy.census.counts, cell.shape)
    for draws, mixture in mixtures(hierarchy, sample):
        own_chance = mixture.own_chance(draws.values)
        slot = mixture.indicators(own_chance, rng).slot
        false = 1 - np.broadcast_to(own_chance, slot.shape)
        totals = []
        for part, predictors in zip(hierarchy.parts, mixture.predictors, strict=True):
            records, sources = part.outcome.records, part.sources
            gaps = predictors[:, :1] - predictors
            drawn = np.take_along_axis(gaps, slot[:, None, records], axis=1)[:, 0]
            drawn = rng.normal(drawn, np.sqrt(np.take_along_axis(sources.variance, slot[:, records], axis=0)))
            mean, variance = _link_moments(sources, gaps.swapaxes(0, 1)[1:], false[:, records])
            by_cell = gathering(cell[records], cell.max() + 1, counts[records])
            variance = by_cell.power(2) @ variance.T
            totals.append(_Totals((by_cell @ drawn.T).T, (by_cell @ mean.T).T, variance.T))
        yield totals


def _link_moments(sources: Sources, gaps: Iterable[Array], pooled: Array) -> tuple[Array, Array]:
    """Return the mean and variance of the gap between a record's predictor and its owner's, shaped (draws, records).

    With the chance ``pooled`` the owner is a candidate k, whose units have the mean gap d_k and the variance v_k.
    So the mean is pooled Σ share_k d_k, and the mean square is pooled Σ share_k (d_k² + v_k).
    ``gaps`` yields one candidate at a time, which keeps the arrays small.
    """
    mean = square = np.zeros(())
    for gap, share, variance in zip(gaps, sources.share[1:], sources.variance[1:], strict=True):
        mean = mean + pooled * share * gap
        square = square + pooled * share * (gap**2 + variance)
    return mean, np.maximum(square - mean**2, 0)


def _one_to_one(totals: _Totals, outside: Array, rng: np.random.Generator) -> Array:
    """Allow for links being one to one, so that an owner who is among the records changes nothing.

    With a share f of the cell sampled, the total D has the prior variance (1 − f) V, where separate owners give it V.
    That is as if its prior mean M were a reading of D with the variance R = (1 − f) V / f. So a draw of D, with the
    posterior variance W, becomes D + κ (M + ε − D), where κ = W / (W + R) and ε ~ N(0, R).
    """
    reading_variance = totals.variance * outside / np.maximum(1 - outside, 1e-12)
    posterior_variance = (totals.drawn - totals.mean).var(axis=0)
    gain = posterior_variance / np.maximum(posterior_variance + reading_variance, 1e-300)
    reading = rng.normal(totals.mean, np.sqrt(reading_variance))
    return totals.drawn + gain * (reading - totals.drawn)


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

    # The clusters' effects are new in a new sample, and are left out.
    linear = sources.linear(own.dense, own.random_effects, None)
    own_linear = linear[:, sources.row[0]]
    mean, variance = _link_moments(sources, (linear[:, row] - own_linear for row in sources.row[1:]), pooled)
    pull = (by_area @ mean.T).T
    if rng is None:
        return pull
    return rng.normal(pull, np.sqrt(by_area.power(2) @ variance.T).T)
