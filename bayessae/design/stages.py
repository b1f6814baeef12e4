"""Read strata, clusters and population counts into the stages of a sample design."""

from collections.abc import Iterable, Sequence

import numpy as np

from bayessae.data.keys import encode
from bayessae.data.table import Table
from bayessae.design.linearisation import Stage
from bayessae.errors import InputError, warn
from bayessae.numerics.arrays import Array, group_codes

type Columns = str | Sequence[str] | None


def as_list(columns: Columns) -> list[str]:
    return (
        []
        if columns is None
        else [columns]
        if isinstance(columns, str) or not isinstance(columns, Iterable)
        else list(columns)
    )


def read_stages(table: Table, strata: Columns, cluster: Columns, fpc: Columns, lonely: str | None) -> list[Stage]:
    """A cluster's label counts within its stratum, or within the cluster of the stage before."""
    labels = [encode(table, name)[0] for name in as_list(cluster)] or [np.arange(len(table))]
    counts = as_list(fpc)
    if len(counts) > len(labels):
        raise InputError(
            f"fpc names {len(counts)} columns, but the design has {len(labels)} stage(s). "
            "Name each stage's sampling units in cluster=."
        )
    stratum = np.zeros(len(table), dtype=np.intp)
    for name in as_list(strata):
        stratum = group_codes(stratum, encode(table, name)[0])[0]
    stages = []
    for number, label in enumerate(labels):
        unit, first = group_codes(stratum, label)
        drawn = np.bincount(stratum[first])
        fraction = _fraction(table, counts[number], stratum, drawn) if number < len(counts) else np.zeros(len(drawn))
        stages.append(Stage(unit, stratum, drawn, fraction, lonely or "adjust"))
        stratum = unit
    lone, counted = np.zeros(len(table), dtype=bool), np.ones(len(table), dtype=bool)
    for stage in stages:
        lone |= counted & stage.lone[stage.stratum]
        counted &= stage.fraction[stage.stratum] > 0
    if lone.any() and lonely in (None, "fail"):
        problem = f"Only one sampling unit was drawn from the stratum or cluster of {table.rows(lone)}."
        remedy = "Merge such strata with similar ones, or choose with lonely_psu=."
        if lonely == "fail":
            raise InputError(f"{problem} {remedy}")
        warn(f"{problem} It is measured from its area's mean, which tends to overstate the variance. {remedy}")
    return stages


def _fraction(table: Table, name: str, stratum: Array, drawn: Array) -> Array:
    values, count = table.positive(name), np.empty(len(drawn))
    count[stratum] = values
    remedy = "It must hold the number of sampling units in the population of the row's stratum or cluster"
    varies = np.isin(stratum, stratum[values != count[stratum]])
    table.refuse(varies, name, "varies within a stratum or cluster", f"{remedy}: check strata= and cluster=.")
    table.refuse((count < drawn)[stratum], name, "is below the number sampled", f"{remedy}, not a fraction.")
    return drawn / count
