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
from bayessae.unit.inputs.records import Records

CLUSTER = re.compile(r"(psu|cluster)([ _.]?id)?|upm|conglomerado|grappe|varunit")  # the usual names
_OTHERWISE = "If the census has other clusters than the survey, rename its column or leave it out."


def refuse_unseen(records: Records, each_may_be_alone: bool) -> None:
    """Refuse clusters whose effects cannot be told from the areas', or from the units' own errors."""
    if (clusters := records.clusters) is None:
        return
    count = clusters.max() + 1
    if count == len(np.unique(records.population.places[records.codes[records.groups[1]]])):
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
    frame = census.named(parts_of(cluster)).frame
    return cluster in frame or all(name in frame or name in frame.index.names for name in parts_of(cluster))


def census_clusters(records: Records, sampled: Array, sizes: Array | None) -> Array | None:
    """Number the clusters of the census's rows as the sample's are, and then on. Return None if it names none.

    The records have ``sampled`` units or trials each, and the rows their ``sizes``.
    """
    population, name, clusters = records.population, records.cluster, records.clusters
    if name is None or clusters is None or population.members is None or not names_clusters(population.table, name):
        return None
    table, first = population.table, records.groups[1]
    try:
        (theirs, keys), (ours, own_keys) = encode(table, name), encode(records.table, name)
        ours = locate(own_keys, keys, "sample", table.name, "clusters")[ours[records.rows][first]]
    except InputError as error:
        raise InputError(f"{error} {_OTHERWISE}") from None
    cells = population.area[population.members]
    groups, rows = group_codes(cells, theirs)
    found = pd.Index(cells[rows] * len(keys) + theirs[rows]).get_indexer(records.codes[first] * len(keys) + ours)
    taken = np.bincount(records.groups[0], sampled)
    over = (found < 0) | (False if sizes is None else taken > np.bincount(groups, sizes)[found] * (1 + 1e-9))
    if over.any():
        refuse_larger_clusters(records, keys[ours[over]], records.codes[first][over])
    lasting = group_codes(population.places[cells[rows]], theirs[rows])[0]
    numbers = np.arange(lasting.max() + 1) + clusters.max() + 1
    numbers[lasting[found]] = clusters[first]
    return numbers[lasting[groups]]


def sampled_cluster_sizes(records: Records, named: Array) -> Array:
    """Return the census's units, trials or exposure in each of `Records.groups`, given its rows' ``named`` clusters."""
    assert records.clusters is not None
    population, first = records.population, records.groups[1]
    areas = np.append(records.codes[first], population.area[population.row_cells])
    groups = group_codes(areas, np.append(records.clusters[first], named))[0]
    return np.bincount(groups[len(first) :], records.amounts.population)[groups[: len(first)]]


def refuse_larger_clusters(records: Records, keys: Iterable[Any], areas: Array) -> None:
    pairs = zip(keys, records.population.labels[areas], strict=True)
    raise InputError(
        f"The sample has more units than census in these clusters and areas: {listing(pairs)}. Correct column "
        f"{records.cluster!r}, or remove repeated records. {_OTHERWISE}"
    )


def described(records: Records, named: bool, finite: bool) -> dict[str, str]:
    """Return the summary's line on the clusters."""
    if records.clusters is None:
        return {}
    rest = "the target is the model's mean over countless clusters"
    if named:
        rest = "the census says which units are theirs"
    elif finite:
        rest = (
            "the population does not name them, so an area's clusters are taken to be of one unknown size: from that "
            "of the sample's, to that at which the sampled ones would be all that it has"
        )
    return {"Clusters": f"{records.clusters.max() + 1:,} sampled; {rest}"}
