"""Whether a list of cluster columns is one key, as [stratum, psu], or the stages of a sample, as [village, household].

Both are nested groups, so the keys cannot say. They differ in whether the leading columns' groups have effects.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import special

from bayessae.data.keys import encode
from bayessae.data.table import key_of, parts_of
from bayessae.errors import note, warn
from bayessae.numerics.arrays import Array, group_codes
from bayessae.unit.inputs.records import Records

_LEVEL = 0.01  # of the test for the leading columns' effects
_HOUSEHOLD = 6  # records: groups that are no larger on average are taken for a later stage
_SWEEPS = 20  # of backfitting two sets of means


def sampling_cluster(records: Records, modelled: Collection[str], each_may_be_alone: bool) -> str | None:
    """Return the key of the groups that get the cluster effect: the whole list, or its first stage.

    The columns ``modelled`` have effects in the formula already.
    """
    if records.cluster is None or records.clusters is None or len(parts_of(records.cluster)) == 1:
        return records.cluster
    names, count = _outermost_first(records, parts_of(records.cluster)), records.clusters.max() + 1
    first = np.unique(records.clusters, return_index=True)[1]
    means = _mean_residuals(records)
    parents, last_stage = records.population.places[records.codes[first]], None
    for place, name in enumerate(names[:-1]):
        labels = encode(records.table, name)[0][records.rows][first]
        groups = group_codes(parents, labels)[0]
        divides = len(np.unique(parents)) < groups.max() + 1 < count
        if divides and name not in modelled and name not in records.population.labels.names:
            last_stage = names[: place + 1]
            if _p_value(means, parents, groups, labels) < _LEVEL:
                if len(records.y) <= _HOUSEHOLD * count:
                    return _first_stage(names, last_stage)
                warn(_lost_stage(names, last_stage))
                return records.cluster
        parents = groups
    if last_stage is not None and count == len(records.y) and not each_may_be_alone:
        return _first_stage(names, last_stage)
    return records.cluster


def _outermost_first(records: Records, names: Sequence[str]) -> list[str]:
    """Put each column after those whose groups contain its own, as in [household, village]. Keep any other order."""
    labels = [encode(records.table, name)[0][records.rows] for name in names]
    counts = [len(np.unique(codes)) for codes in labels]

    def contains(outer: int, inner: int) -> bool:
        return counts[outer] < counts[inner] == len(group_codes(labels[inner], labels[outer])[1])

    waiting, ordered = list(range(len(names))), []
    while waiting:
        place = next(inner for inner in waiting if not any(contains(outer, inner) for outer in waiting))
        waiting.remove(place)
        ordered.append(names[place])
    return ordered


def _first_stage(names: list[str], stage: list[str]) -> str:
    note(f"cluster={names} is read as stages of sampling, so the clusters are those of {_written(stage)}")
    return key_of(stage, "cluster")


def _lost_stage(names: list[str], stage: list[str]) -> str:
    return (
        f"cluster={names} is read as one key, but its clusters are alike within {_written(stage)}, so the intervals "
        f"may be too narrow. If the list gives stages of sampling, give the first alone: cluster={_written(stage)}. If "
        f"every {stage[-1]!r} was sampled, as strata are, add (1 | {stage[-1]}) to the formula, or join the columns "
        "into one."
    )


def _written(names: list[str]) -> str:
    return repr(names[0] if len(names) == 1 else names)


def _mean_residuals(records: Records) -> Array:
    """Return each cluster's mean residual from its area and period. The outcome is ranked, since it may be skewed."""
    assert records.clusters is not None
    codes, ties = np.unique(records.y / records.amounts.sample, return_inverse=True, return_counts=True)[1:]
    ranks = (np.cumsum(ties) - ties / 2)[codes]
    x = records.basis(records.matrix)
    residuals = ranks - x @ np.linalg.lstsq(x, ranks)[0]
    residuals = residuals - _group_means(residuals, records.codes)
    return np.bincount(records.clusters, residuals) / np.bincount(records.clusters)


def _group_means(values: Array, codes: Array) -> Array:
    return np.bincount(codes, values)[codes] / np.bincount(codes)[codes]


def _p_value(means: Array, parents: Array, groups: Array, labels: Array) -> float:
    """Test the ``groups`` of clusters within their ``parents``, by the F ratio of a nested analysis of variance.

    ``labels`` that recur between parents, such as urban and rural, may differ by a common amount.
    """
    group_count, label_count = groups.max() + 1, len(np.unique(labels))
    between_df, within_df = group_count - len(np.unique(parents)), len(means) - group_count
    residuals = means - _group_means(means, parents)
    if 2 * label_count <= group_count:
        between_df -= label_count - 1
        for _ in range(_SWEEPS):
            residuals = residuals - _group_means(residuals, labels)
            residuals = residuals - _group_means(residuals, parents)
    between = _group_means(residuals, groups)
    within_squares = ((residuals - between) ** 2).sum()
    if between_df < 1 or within_squares == 0:
        return 1.0
    ratio = (between @ between / between_df) / (within_squares / within_df)
    return float(special.fdtrc(between_df, within_df, ratio))
