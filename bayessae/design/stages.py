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
    """Return no name, one name or several as a list."""
    if columns is None:
        return []
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return [columns]
    return list(columns)


def read_stages(table: Table, strata: Columns, cluster: Columns, fpc: Columns, lonely_psu: str | None) -> list[Stage]:
    """Return one stage for each column of ``cluster``. Without any, there is one stage, which draws the records.

    A cluster's label counts within its stratum, or within the cluster of the stage before. A stage without a column in
    ``fpc`` counts as drawn with replacement.
    """
    labels_by_stage = [encode(table, column)[0] for column in as_list(cluster)]
    if not labels_by_stage:
        labels_by_stage = [np.arange(len(table))]
    fpc_columns = as_list(fpc)
    if len(fpc_columns) > len(labels_by_stage):
        raise InputError(
            f"fpc names {len(fpc_columns)} columns, but the design has {len(labels_by_stage)} stage(s). "
            "Name each stage's sampling units in cluster=."
        )
    stratum = np.zeros(len(table), dtype=np.intp)
    for column in as_list(strata):
        stratum, _ = group_codes(stratum, encode(table, column)[0])

    stages = []
    for number, labels in enumerate(labels_by_stage):
        sampling_unit, first_record = group_codes(stratum, labels)
        drawn = np.bincount(stratum[first_record])
        if number < len(fpc_columns):
            fraction = _sampling_fraction(table, fpc_columns[number], stratum, drawn)
        else:
            fraction = np.zeros(len(drawn))
        stage = Stage(
            sampling_unit=sampling_unit,
            stratum=stratum,
            drawn=drawn,
            fraction=fraction,
            lonely_psu=lonely_psu or "adjust",
        )
        stages.append(stage)
        stratum = sampling_unit
    if lonely_psu in (None, "fail"):
        _report_lonely(table, stages, refuse=lonely_psu == "fail")
    return stages


def _sampling_fraction(table: Table, column: str, stratum: Array, drawn: Array) -> Array:
    """Return n / N for each stratum, where ``column`` holds the number N of sampling units in its population."""
    by_record = table.positive(column)
    in_population = np.empty(len(drawn))
    in_population[stratum] = by_record
    remedy = "It must hold the number of sampling units in the population of the row's stratum or cluster"
    varies = np.isin(stratum, stratum[by_record != in_population[stratum]])
    table.refuse(varies, column, "varies within a stratum or cluster", f"{remedy}: check strata= and cluster=.")
    too_small = in_population < drawn
    table.refuse(too_small[stratum], column, "is below the number sampled", f"{remedy}, not a fraction.")
    return drawn / in_population


def _report_lonely(table: Table, stages: Sequence[Stage], refuse: bool) -> None:
    """Warn of strata with one sampling unit, or ``refuse`` them. Those after a stage with replacement do not matter."""
    in_lonely_stratum = np.zeros(len(table), dtype=bool)
    stage_matters = np.ones(len(table), dtype=bool)
    for stage in stages:
        in_lonely_stratum |= stage_matters & stage.lonely[stage.stratum]
        stage_matters &= stage.fraction[stage.stratum] > 0
    if not in_lonely_stratum.any():
        return
    problem = f"Only one sampling unit was drawn from the stratum or cluster of {table.rows(in_lonely_stratum)}."
    remedy = "Merge such strata with similar ones, or choose with lonely_psu=."
    if refuse:
        raise InputError(f"{problem} {remedy}")
    warn(f"{problem} It is measured from its area's mean, which tends to overstate the variance. {remedy}")
