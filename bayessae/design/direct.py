"""Direct estimates of area means and proportions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessae.data.keys import encode
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Table
from bayessae.design.replicates import read_replicates
from bayessae.design.stages import Columns, as_list, read_stages
from bayessae.errors import InputError, naming, warn
from bayessae.numerics import linearisation
from bayessae.numerics.arrays import Array
from bayessae.numerics.linearisation import Stage


def direct(
    data: TableLike,
    y: str,
    *,
    area: str,
    weights: str | None = None,
    strata: str | None = None,
    cluster: Columns = None,
    fpc: Columns = None,
    replicate_weights: Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    small_sample: bool = False,
) -> pd.DataFrame:
    """Estimate each area's mean of ``y`` from its own records, as Σ w y / Σ w.

    Parameters
    ----------
    data
        One row per record of the whole sample: a pandas frame, a Polars frame or a path.
    y
        The outcome's column. A column of 0 and 1, or of booleans, gives proportions.
    area, weights, strata
        Column names. Without ``weights``, they follow from ``fpc``, or are equal.
    cluster, fpc
        One column per stage: the sampling units, and the number of them in the population. Without ``fpc``, the first
        stage counts as drawn with replacement.
    replicate_weights, replicate_scale
        Columns of whole replicate weights, in place of ``strata``, ``cluster`` and ``fpc``, and the multiplier of their
        squared deviations. The multiplier may be left out where the weights determine it.
    small_sample
        Remove the bias of a variance that rests on few sampling units. Use it before modelling.

    Returns
    -------
    A frame indexed by area: ``estimate``, ``se``, ``variance``, ``n``, ``df`` and ``deff``, the variance over that of a
    simple random sample drawn with replacement. An area whose variance cannot be estimated has ``df`` 0.

    Examples
    --------
    >>> import bayessae as sae
    >>> schools = sae.datasets.load("schools_stratified")
    >>> sae.direct(schools, "api00", area="sch.wide", weights="pw", strata="stype", fpc="fpc")["se"].round(1).tolist()
    [18.6, 10.5]
    """
    table = Table(as_frame(data))
    codes, labels = encode(table, area)
    values = table.complete(y)
    if replicate_weights is None and replicate_scale is not None:
        raise InputError("replicate_scale applies only with replicate_weights.")
    if replicate_weights is not None and (strata or cluster or fpc or weights is None):
        raise InputError("replicate_weights needs weights=, and takes the place of strata, cluster and fpc.")
    stages = read_stages(table, strata, cluster, fpc)
    weight = _implied_weights(stages) if weights is None else table.positive(weights)

    n, share = np.bincount(codes), weight / np.bincount(codes, weight)[codes]
    anchor = np.empty(len(labels))
    anchor[codes] = values  # Measuring from one of its values leaves a constant area exactly constant.
    estimate = anchor + np.bincount(codes, share * (values - anchor[codes]))
    residuals = values - estimate[codes]
    enumerated = np.zeros(len(labels), dtype=bool)
    if replicate_weights is not None:
        replicates = read_replicates(table, as_list(replicate_weights), replicate_scale, weight)
        variance, df = replicates.variance(codes, residuals, small_sample)
    else:
        _warn_of_lone_units(table, stages)
        variance = linearisation.variance(share * residuals, codes, stages)
        df = linearisation.degrees_of_freedom(codes, stages)
        enumerated = np.bincount(codes, _fractions(stages).prod(axis=0) < 1) == 0
        if small_sample:
            variance *= linearisation.small_sample_factor(share, codes, stages[0])

    simple = np.bincount(codes, share * residuals**2) / np.maximum(n - 1, 1)
    variance[variance <= 1e-20 * simple] = 0
    unknown = (df == 0) & ~enumerated
    variance[unknown & (variance == 0)] = np.nan
    if unknown.any():
        warn(
            f"The variance cannot be estimated in {naming('area', labels[unknown])}, for want of a second sampling "
            "unit. They have df 0. SmoothedFayHerriot and AreaProportion can use such areas."
        )
    deff = np.divide(variance, simple, out=np.full(len(n), np.nan), where=(simple > 0) & ~unknown)
    columns = {"estimate": estimate, "se": np.sqrt(variance), "variance": variance, "n": n, "df": df, "deff": deff}
    return pd.DataFrame(columns, labels)


def _fractions(stages: list[Stage]) -> Array:
    return np.array([stage.fraction[stage.stratum] for stage in stages])


def _implied_weights(stages: list[Stage]) -> Array:
    fractions = _fractions(stages)
    if fractions.any() and not fractions.all():
        raise InputError("The weights follow from fpc only if it has a column for every stage. Give weights=.")
    return 1 / fractions.prod(axis=0) if fractions.all() else np.ones(fractions.shape[1])


def _warn_of_lone_units(table: Table, stages: list[Stage]) -> None:
    lone, counted = np.zeros(len(table), dtype=bool), np.ones(len(table), dtype=bool)
    for stage in stages:
        lone |= counted & ((stage.drawn == 1) & (stage.fraction < 1))[stage.stratum]
        counted &= stage.fraction[stage.stratum] > 0
    if lone.any():
        warn(
            f"Only one sampling unit was drawn from the stratum or cluster of {table.rows(lone)}. It is measured from "
            "its area's mean, which tends to overstate the variance. Try merging such strata with similar ones."
        )
