"""A saved poverty map has no households, so it keeps the Gini coefficients and quantiles of its likely groups."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.marginals import Marginals, taken
from bayessae.results.aggregation import sets_of
from bayessae.results.parts import Sets
from bayessae.results.record import Record
from bayessae.results.storage.archive import Archive
from bayessae.results.targets import read_groups

_MOST_COLUMNS = 4


def put_pools(archive: Archive, fit: Record) -> None:
    """Those are all areas together, and the groups of the columns that have the fewest."""
    pool, areas, found = fit.estimation.adjusting.pooled, len(fit.areas.labels) // len(fit.areas.quantities), []
    for name in [None, *fit.areas.columns()] if pool is not None else ():
        with suppress(InputError, TypeError):
            found.append(sets_of(fit, read_groups(fit.areas, name, None))[0])
    chosen = sorted((sets for sets in found if len(sets) < areas), key=len)[: _MOST_COLUMNS + 1]
    sets = list({tuple(own): own for sets in chosen for own in sets}.values())
    if pool is not None and sets and (values := pool(sets)) is not None:
        archive.put("pools", areas=np.concatenate(sets), ends=np.cumsum(list(map(len, sets))))
        archive.put_marginals("pooled", values)


def read_pools(archive: Archive) -> Callable[[Sets], Marginals | None] | None:
    if "pools" not in archive:
        return None
    arrays, values = archive.arrays("pools"), archive.marginals("pooled")
    places = {tuple(own): k for k, own in enumerate(np.split(arrays["areas"], arrays["ends"][:-1]))}

    def pool(sets: Sets) -> Marginals | None:
        if not all(tuple(own) in places for own in sets):
            return None
        return taken(
            values,
            np.arange(len(values.estimate)).reshape(len(places), -1)[[places[tuple(own)] for own in sets]].ravel(),
        )

    return pool
