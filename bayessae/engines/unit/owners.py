"""What false links change in prediction: which units the sample has really seen, and how a new sample would vary.

A cell is here one block of an area, within which links are made. A record's owner is the unit whose outcome it has.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.draws import Draws, select_draws
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.mixture import mixtures
from bayessae.engines.unit.sources import Sources
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.backends import ARRAYS
from bayessae.numerics.mixed_sums import summing_matrix

_MOST_TERMS = 1e7  # of the mixtures of all draws, for speed. Past that, neighbouring draws share their owners.
_LEAST_DRAWS = 100  # that have owners of their own, so that their variance can be estimated
_LEAST_SAMPLED_SHARE = 1e-12  # of a cell. It guards a division.


class _CellTotals(NamedTuple):
    """D = Σ (η_own − η_owner) over each cell's records. Each field is shaped (draws, cells).

    Attributes:
        drawn: A draw of D given the outcomes.
        prior_mean, prior_variance: Its moments without the outcomes, were the records' owners independent.
    """

    drawn: Array
    prior_mean: Array
    prior_variance: Array


def _joined(blocks: Sequence[_CellTotals]) -> _CellTotals:
    return _CellTotals(
        drawn=np.concatenate([block.drawn for block in blocks]),
        prior_mean=np.concatenate([block.prior_mean for block in blocks]),
        prior_variance=np.concatenate([block.prior_variance for block in blocks]),
    )


def displacements(hierarchy: Hierarchy, sample: Sample, rng: np.random.Generator) -> Array:
    """Draw the shift in the mean predictor of each area's unseen units, shaped (draws, parts, areas).

    The sample has seen the outcomes' owners, and not the records' own units. So the unseen units lack each owner, and
    gain the record's unit: their total rises by η_own − η_owner. A cell that was sampled whole adds nothing.
    """
    census = hierarchy.census
    candidates = hierarchy.candidates
    assert candidates is not None
    count = len(sample["coefficients"])
    areas = len(census.size)
    if not census.finite:
        return np.zeros((count, len(hierarchy.parts), areas))

    # The records of a cell have the same candidates, so the first candidate identifies the cell.
    _, first_record, cell = np.unique(candidates.members[0], return_index=True, return_inverse=True)
    unsampled_share = candidates.outside[first_record]
    cell_area = hierarchy.cells[first_record]
    unseen_units = np.where(census.unsampled_share > 0, census.unsampled_share * census.size, np.inf)
    per_unseen_unit = summing_matrix(cell_area, areas, (unsampled_share > 0) / unseen_units[cell_area])

    step = int(np.clip(count * candidates.members.size / _MOST_TERMS, 1, max(1, count // _LEAST_DRAWS)))
    by_block = _cell_totals(hierarchy, select_draws(sample, slice(None, None, step)), cell, rng)
    shifts = []
    for blocks_of_part in zip(*by_block, strict=True):
        totals = _one_to_one(_joined(blocks_of_part), unsampled_share, rng)
        shifts.append((per_unseen_unit @ totals.T).T)
    return np.repeat(np.stack(shifts, axis=1), step, axis=0)[:count]


def _cell_totals(
    hierarchy: Hierarchy, sample: Sample, cell: Array, rng: np.random.Generator
) -> Iterator[list[_CellTotals]]:
    """Yield each part's totals, for one block of draws at a time. ``cell`` is each record's.

    Each record's slot is drawn independently given its outcome, and then its owner's predictor within that candidate.
    """
    counts = np.broadcast_to(hierarchy.census.counts, cell.shape)
    for draws, mixture in mixtures(hierarchy, sample):
        own_chance = mixture.own_chance(draws.values)
        slot = mixture.indicators(own_chance, rng).slot
        false_chance = 1 - np.broadcast_to(own_chance, slot.shape)
        by_part = []
        for part, predictors in zip(hierarchy.parts, mixture.predictors, strict=True):
            records = part.outcome.records
            sources = part.sources
            gaps = predictors[:, :1] - predictors  # (draws, slots, records)
            gap_to_candidate = np.take_along_axis(gaps, slot[:, None, records], axis=1)[:, 0]
            within_candidate = np.take_along_axis(sources.variance, slot[:, records], axis=0)
            gap_to_owner = rng.normal(gap_to_candidate, np.sqrt(within_candidate))
            mean, variance = _gap_moments(sources, gaps.swapaxes(0, 1)[1:], false_chance[:, records])
            by_cell = summing_matrix(cell[records], cell.max() + 1, counts[records])
            totals = _CellTotals(
                drawn=(by_cell @ gap_to_owner.T).T,
                prior_mean=(by_cell @ mean.T).T,
                prior_variance=(by_cell.power(2) @ variance.T).T,
            )
            by_part.append(totals)
        yield by_part


def _gap_moments(sources: Sources, gaps: Iterable[Array], false_chance: Array) -> tuple[Array, Array]:
    """Return the prior mean and variance of the gap between a record's predictor and its owner's.

    With the ``false_chance`` 1 − λ, the owner is one of the candidates k, whose units have the mean gap d_k and the
    variance v_k. So the mean is (1 − λ) Σ share_k d_k, and the mean square is (1 − λ) Σ share_k (d_k² + v_k).
    ``gaps`` yields one d_k at a time, which keeps the arrays small. It and the results are shaped (draws, records).
    """
    mean = np.zeros(())
    mean_square = np.zeros(())
    for gap, share, variance in zip(gaps, sources.share[1:], sources.variance[1:], strict=True):
        mean = mean + false_chance * share * gap
        mean_square = mean_square + false_chance * share * (gap**2 + variance)
    return mean, np.maximum(mean_square - mean**2, 0)


def _one_to_one(totals: _CellTotals, unsampled_share: Array, rng: np.random.Generator) -> Array:
    """Correct the draws of D for links being one to one, so that an owner who is among the records changes nothing.

    With a share f of the cell sampled, D has the prior variance (1 − f) V, where independent owners give it V. That is
    as if its prior mean M were an observation of D with the variance R = (1 − f) V / f. So a draw of D, with the
    posterior variance W, becomes D + κ (M + ε − D), where κ = W / (W + R) and ε ~ N(0, R). Shaped (draws, cells).
    """
    sampled_share = np.maximum(1 - unsampled_share, _LEAST_SAMPLED_SHARE)
    observation_variance = totals.prior_variance * unsampled_share / sampled_share
    posterior_variance = (totals.drawn - totals.prior_mean).var(axis=0)
    gain = posterior_variance / np.maximum(posterior_variance + observation_variance, TINY)
    pseudo_observation = rng.normal(totals.prior_mean, np.sqrt(observation_variance))
    return totals.drawn + gain * (pseudo_observation - totals.drawn)


def shift_from_new_links(hierarchy: Hierarchy, draws: Draws, part: int, rng: np.random.Generator | None) -> Array:
    """Draw how new false links would move the weighted mean predictor of each area's records, shaped (draws, areas).

    They move it towards the cells' means, and add to its variance. The shift is drawn from a normal with the moments of
    the weighted mean of η_owner − η_own. Without ``rng``, return its mean.
    """
    links = hierarchy.links
    assert links is not None
    part_draws = draws.parts[part]
    sources = hierarchy.parts[part].sources
    records = hierarchy.outcomes[part].records
    area = hierarchy.cells[records]
    weights = hierarchy.census.sample.weights[records]
    area_mean = summing_matrix(area, len(hierarchy.census.size), weights / np.bincount(area, weights)[area])
    false_chance = 1 - links.own_chance(hierarchy.data, draws.values, ARRAYS)[..., records]

    # The clusters' effects are new in a new sample, and are left out.
    linear = sources.linear(part_draws.dense, part_draws.random_effects, None)
    own_linear = linear[:, sources.row[0]]
    gaps = (linear[:, row] - own_linear for row in sources.row[1:])
    mean, variance = _gap_moments(sources, gaps, false_chance)
    mean_shift = (area_mean @ mean.T).T
    if rng is None:
        return mean_shift
    return rng.normal(mean_shift, np.sqrt(area_mean.power(2) @ variance.T).T)
