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
from bayessae.unit.inputs.records import Records, means_of_groups

# All four are judgements.
_TEST_LEVEL = 0.01  # of the test for the leading columns' effects
_HOUSEHOLD_SIZE = 6  # records: groups that are no larger on average are taken for a later stage
_GROUPS_PER_LABEL = 2  # on average, for labels to count as recurring between areas
_SWEEPS = 20  # of backfitting two sets of means


def sampling_cluster(records: Records, modelled: Collection[str], each_may_be_alone: bool) -> str | None:
    """Return the key of the groups that get the cluster effect: the whole list, or its first stage.

    Each leading column in turn is tested for effects, within the areas and the columns before it. The list is read as
    stages if a test finds some and its clusters are as small as households. Larger ones get a warning. It is also read
    so if every cluster is one record, unless ``each_may_be_alone``.

    The columns ``modelled`` have effects in the formula already.
    """
    if records.cluster is None or records.clusters is None or len(parts_of(records.cluster)) == 1:
        return records.cluster
    names = _outermost_first(records, parts_of(records.cluster))
    clusters = records.clusters.max() + 1
    first_records = np.unique(records.clusters, return_index=True)[1]
    residuals = _mean_residuals(records)
    parents = records.population.places[records.codes[first_records]]  # of each cluster, like `labels` and `groups`
    stage = None
    for position, name in enumerate(names[:-1]):
        labels = encode(records.table, name)[0][records.rows][first_records]
        groups = group_codes(parents, labels)[0]
        lies_between = len(np.unique(parents)) < groups.max() + 1 < clusters
        if lies_between and name not in modelled and name not in records.population.labels.names:
            stage = names[: position + 1]
            if _p_value(residuals, parents, groups, labels) < _TEST_LEVEL:
                if len(records.y) <= _HOUSEHOLD_SIZE * clusters:
                    return _first_stage(names, stage)
                warn(_lost_stage_warning(names, stage))
                return records.cluster
        parents = groups
    if stage is not None and clusters == len(records.y) and not each_may_be_alone:
        return _first_stage(names, stage)
    return records.cluster


def _outermost_first(records: Records, names: Sequence[str]) -> list[str]:
    """Put each column after those whose groups contain its own, as in [household, village]. Keep any other order."""
    labels = [encode(records.table, name)[0][records.rows] for name in names]
    counts = [len(np.unique(codes)) for codes in labels]

    def contains(outer: int, inner: int) -> bool:
        if counts[outer] >= counts[inner]:
            return False
        _, distinct_pairs = group_codes(labels[inner], labels[outer])
        return len(distinct_pairs) == counts[inner]

    waiting = list(range(len(names)))
    ordered = []
    while waiting:
        outermost = next(inner for inner in waiting if not any(contains(outer, inner) for outer in waiting))
        waiting.remove(outermost)
        ordered.append(names[outermost])
    return ordered


def _first_stage(names: list[str], stage: list[str]) -> str:
    note(f"cluster={names} is read as stages of sampling, so the clusters are those of {_written(stage)}")
    return key_of(stage, "cluster")


def _lost_stage_warning(names: list[str], stage: list[str]) -> str:
    """Say that the groups of the leading columns ``stage`` have effects, which the model lacks."""
    return (
        f"cluster={names} is read as one key, but its clusters are alike within {_written(stage)}, so the intervals "
        f"may be too narrow. If the list gives stages of sampling, give the first alone: cluster={_written(stage)}. If "
        f"every {stage[-1]!r} was sampled, as strata are, add (1 | {stage[-1]}) to the formula, or join the columns "
        "into one."
    )


def _written(names: list[str]) -> str:
    return repr(names[0] if len(names) == 1 else names)


def _mean_residuals(records: Records) -> Array:
    """Return each cluster's mean residual from least squares, less the mean in its area and period: (clusters,).

    The outcome, per trial or unit of exposure, is replaced by its mid-ranks, since it may be skewed.
    """
    assert records.clusters is not None
    _, value_codes, ties = np.unique(records.y / records.amounts.sample, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[value_codes]
    x = records.basis(records.matrix)
    residuals = ranks - x @ np.linalg.lstsq(x, ranks)[0]
    residuals = residuals - means_of_groups(residuals, records.codes)
    return np.bincount(records.clusters, residuals) / np.bincount(records.clusters)


def _p_value(means: Array, parents: Array, groups: Array, labels: Array) -> float:
    """Test the ``groups`` of clusters within their ``parents``, by a nested analysis of variance of their ``means``.

    All four are shaped (clusters,). Let r be a mean less its parent's, and r̄ the mean of r in its group. Then

        F = (Σ r̄² / (groups − parents)) / (Σ (r − r̄)² / (clusters − groups)).

    ``labels`` that recur between parents, such as urban and rural, may differ by a common amount. Their effects are
    then taken out of r too, at the cost of labels − 1 degrees of freedom in the numerator.
    """
    group_count = groups.max() + 1
    label_count = len(np.unique(labels))
    between_df = group_count - len(np.unique(parents))
    within_df = len(means) - group_count
    residuals = means - means_of_groups(means, parents)
    if _GROUPS_PER_LABEL * label_count <= group_count:
        between_df -= label_count - 1
        for _ in range(_SWEEPS):
            residuals = residuals - means_of_groups(residuals, labels)
            residuals = residuals - means_of_groups(residuals, parents)
    between = means_of_groups(residuals, groups)
    within_squares = ((residuals - between) ** 2).sum()
    if between_df < 1 or within_squares == 0:
        return 1.0
    f_ratio = (between @ between / between_df) / (within_squares / within_df)
    return float(special.fdtrc(between_df, within_df, f_ratio))
