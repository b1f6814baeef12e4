"""The sample's clusters: whether they can show a variance, and which units of a census are theirs."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, locate
from bayessae.data.table import Table, parts_of
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, group_codes
from bayessae.unit.inputs.population import ROUNDING
from bayessae.unit.inputs.records import Records

CLUSTER_NAMES = re.compile(r"(psu|cluster)([ _.]?id)?|upm|conglomerado|grappe|varunit")  # the column's usual names
_OTHERWISE = "If the census has other clusters than the survey, rename its column or leave it out."


def refuse_unidentified(records: Records, each_may_be_alone: bool) -> None:
    """Refuse clusters whose effects cannot be told from the areas', or from the units' own errors.

    Where the family fixes a record's variance, as for counts, ``each_may_be_alone`` in its cluster.
    """
    clusters = records.clusters
    if clusters is None:
        return
    count = clusters.max() + 1
    sampled_places = np.unique(records.population.places[records.codes[records.groups.first]])
    if count == len(sampled_places):
        raise InputError(
            f"No area has more than one cluster in column {records.cluster!r}, so the data cannot tell the clusters' "
            "effects from the areas'. Name a column of smaller groups, or use larger areas."
        )
    if count == len(clusters) and not each_may_be_alone:
        raise InputError(
            f"Every cluster in column {records.cluster!r} has one unit, so the data cannot tell the clusters' effects "
            "from the units' own errors. Leave out cluster=."
        )


def names_clusters(census: Table, cluster: str) -> bool:
    """Say whether the census has the key ``cluster``, whole or in its parts."""
    frame = census.named(parts_of(cluster)).frame
    return cluster in frame or all(name in frame or name in frame.index.names for name in parts_of(cluster))


def census_clusters(records: Records, sampled: Array, sizes: Array | None) -> Array | None:
    """Return the cluster of each row of the census, or None if it names none.

    The sampled clusters keep their numbers, and the others get higher ones. The records have ``sampled`` units or
    trials each, and the rows their ``sizes``. As in `Records.groups`, a group is one cluster in one period.
    """
    population = records.population
    name = records.cluster
    clusters = records.clusters
    if name is None or clusters is None or population.members is None or not names_clusters(population.table, name):
        return None
    first_records = records.groups.first
    try:
        row_keys, keys = encode(population.table, name)
        record_keys, sample_keys = encode(records.table, name)
        in_census = locate(sample_keys, keys, "sample", population.table.name, "clusters")
    except InputError as error:
        raise InputError(f"{error} {_OTHERWISE}") from None
    sampled_keys = in_census[record_keys[records.rows][first_records]]
    sampled_areas = records.codes[first_records]

    # Find the sample's groups among the census's.
    row_areas = population.row_areas
    row_groups, first_rows = group_codes(row_areas, row_keys)
    group_areas = row_areas[first_rows]
    group_keys = row_keys[first_rows]
    found = pd.Index(group_areas * len(keys) + group_keys).get_indexer(sampled_areas * len(keys) + sampled_keys)
    too_large = found < 0
    if sizes is not None:
        in_sample = np.bincount(records.groups.of_record, sampled)
        too_large |= in_sample > np.bincount(row_groups, sizes)[found] * (1 + ROUNDING)
    if too_large.any():
        refuse_larger_clusters(records, keys[sampled_keys[too_large]], sampled_areas[too_large])

    # A cluster has one number in all its periods.
    cluster_of_group = group_codes(population.places[group_areas], group_keys)[0]
    numbers = np.arange(cluster_of_group.max() + 1) + clusters.max() + 1
    numbers[cluster_of_group[found]] = clusters[first_records]
    return numbers[cluster_of_group[row_groups]]


def sampled_cluster_sizes(records: Records, named: Array) -> Array:
    """Return the census's units, trials or exposure in each of `Records.groups`, given its rows' ``named`` clusters."""
    assert records.clusters is not None
    first = records.groups.first
    areas = np.append(records.codes[first], records.population.row_areas)
    groups = group_codes(areas, np.append(records.clusters[first], named))[0]
    sampled_groups = groups[: len(first)]
    row_groups = groups[len(first) :]
    return np.bincount(row_groups, records.amounts.population)[sampled_groups]


def refuse_larger_clusters(records: Records, keys: Iterable[Any], areas: Array) -> None:
    """Raise the error for the clusters ``keys`` of these ``areas``, which are larger in the sample than the census."""
    pairs = zip(keys, records.population.labels[areas], strict=True)
    raise InputError(
        f"The sample has more units than census in these clusters and areas: {listing(pairs)}. Correct column "
        f"{records.cluster!r}, or remove repeated records. {_OTHERWISE}"
    )


def summary_line(records: Records, named: bool, finite: bool) -> dict[str, str]:
    """Return the summary's line on the clusters, which a census may have ``named``."""
    if records.clusters is None:
        return {}
    if named:
        in_population = "the census says which units are theirs"
    elif finite:
        in_population = (
            "the population does not name them, so an area's clusters are taken to be of one unknown size: from that "
            "of the sample's, to that at which the sampled ones would be all that it has"
        )
    else:
        in_population = "the target is the model's mean over countless clusters"
    return {"Clusters": f"{records.clusters.max() + 1:,} sampled; {in_population}"}
