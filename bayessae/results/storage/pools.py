"""A saved poverty map has no households, so it keeps the Gini coefficients and quantiles of its likely groups."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.marginals import Marginals, taken
from bayessae.results.aggregation import area_sets
from bayessae.results.groups import read_groups
from bayessae.results.parts import AreaSets
from bayessae.results.record import Record
from bayessae.results.storage.archive import Archive

_MOST_COLUMNS = 4  # a judgement: each takes a pass over all the draws of the households


def put_pools(archive: Archive, fit: Record) -> None:
    """Store the likely sets of areas, end to end, and their indicators."""
    pool = fit.estimation.adjusting.pooled
    if pool is None:
        return
    sets = _likely_sets(fit)
    values = pool(sets) if sets else None
    if values is not None:
        archive.put("pools", areas=np.concatenate(sets), ends=np.cumsum(list(map(len, sets))))
        archive.put_marginals("pooled", values)


def _likely_sets(fit: Record) -> AreaSets:
    """Return all areas together, and the groups of the columns that have the fewest, with no set twice."""
    area_count = len(fit.areas.labels) // len(fit.areas.quantities)
    partitions = []
    for column in [None, *fit.areas.columns()]:
        with suppress(InputError, TypeError):  # Not every column can group the areas.
            sets, _ = area_sets(fit, read_groups(fit.areas, by=column, weights=None))
            if len(sets) < area_count:
                partitions.append(sets)
    coarsest = sorted(partitions, key=len)[: _MOST_COLUMNS + 1]
    distinct = {tuple(members): members for partition in coarsest for members in partition}
    return list(distinct.values())


def read_pools(archive: Archive) -> Callable[[AreaSets], Marginals | None] | None:
    """Return a function for `Adjusting.pooled`, which gives None unless every set that it is asked for was stored."""
    if "pools" not in archive:
        return None
    arrays = archive.arrays("pools")
    values = archive.marginals("pooled")
    stored_sets = np.split(arrays["areas"], arrays["ends"][:-1])
    set_numbers = {tuple(members): k for k, members in enumerate(stored_sets)}

    def pool(sets: AreaSets) -> Marginals | None:
        if not all(tuple(members) in set_numbers for members in sets):
            return None
        places = np.arange(len(values.estimate)).reshape(len(set_numbers), -1)  # (stored sets, indicators)
        wanted = [set_numbers[tuple(members)] for members in sets]
        return taken(values, places[wanted].ravel())

    return pool
