"""Direct estimates of area means and proportions."""

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import pandas as pd

from bayessae.data import attributes
from bayessae.data.naming import read_naming
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Key, Table, key_of, parts_of
from bayessae.design import linearisation, several
from bayessae.design.domain import Domain, Estimates, read_domain
from bayessae.design.linearisation import Stage
from bayessae.design.replicates import Replicates, read_replicates
from bayessae.design.stages import Columns, as_list, read_stages
from bayessae.errors import InputError, choose, collected, naming, noted, warn
from bayessae.numerics.arrays import Array

_LEAST_DEFF = 1e-20  # A smaller design effect is a zero with rounding error.


def direct(
    data: TableLike,
    y: str | Sequence[str],
    *,
    area: Key,
    weights: str | None = None,
    strata: Columns = None,
    cluster: Columns = None,
    fpc: Columns = None,
    replicate_weights: Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    small_sample: bool = False,
    subpopulation: str | None = None,
    lonely_psu: str | None = None,
) -> pd.DataFrame:
    """Estimate each area's mean of ``y`` from its own records, as Σ w y / Σ w.

    Parameters
    ----------
    data
        One row per record of the whole sample: a pandas frame, a Polars frame or a path.
    y
        The outcome's column. A column of 0 and 1, of booleans, or of yes and no gives proportions. Records without
        a value are left out of the estimates, with a warning, and stay in the design. A list of columns estimates
        each of them, and the covariances of their sampling errors.
    area, weights, strata
        Column names; for ``area`` and ``strata``, also a list of columns that make up the key together. Without
        ``weights``, they follow from ``fpc``, or are equal. A record of weight zero counts only in the design.
    cluster, fpc
        One column per stage: the sampling units, and the number of them in the population. Without ``fpc``, the first
        stage counts as drawn with replacement.
    replicate_weights, replicate_scale
        Columns of whole replicate weights, in place of ``strata``, ``cluster`` and ``fpc``, and the multiplier of their
        squared deviations. The multiplier may be left out where the weights determine it.
    small_sample
        Remove the bias of a variance that rests on few sampling units. Use it before modelling.
    subpopulation
        A column that is true, 1 or yes for the records to estimate from. The others stay in the design.
    lonely_psu
        What a stratum with one sampling unit adds to the variance. "adjust": its distance from the area's mean, which
        is also the default, with a warning. "average": as much as the area's other strata. "certainty" or "remove":
        nothing. "fail": it is an error.

    Returns
    -------
    A frame indexed by area: ``estimate``, ``se``, ``variance``, ``n``, ``df`` and ``deff``, the variance over that of a
    simple random sample drawn with replacement. An area whose variance cannot be estimated has ``df`` 0, and one
    with no record to estimate from has ``n`` 0. Where the data name the areas, the last column is ``name``.

    For a list such as ``["y", "x"]``, the estimates are ``y`` and ``x``, each followed by its other columns, as in
    ``y_se`` and ``y_n``. Then comes each pair's covariance, as in ``y_x_cov``.

    Examples
    --------
    >>> import bayessae as sae
    >>> schools = sae.datasets.load("schools_stratified")
    >>> sae.direct(schools, "api00", area="sch.wide", weights="pw", strata="stype", fpc="fpc")["se"].round(1).tolist()
    [18.6, 10.5]
    """
    area = key_of(area)
    is_list = isinstance(y, Iterable) and not isinstance(y, str)
    outcomes = as_list(y) if is_list else [cast(str, y)]
    if not outcomes:
        raise InputError("y must name the outcome's column, or be a list of one or more columns.")
    choose("lonely_psu", lonely_psu, ("adjust", "average", "certainty", "remove", "fail", None))
    if replicate_weights is None and replicate_scale is not None:
        raise InputError("replicate_scale applies only with replicate_weights.")
    if replicate_weights is not None and (strata or cluster or fpc or lonely_psu or weights is None):
        raise InputError(
            "replicate_weights needs weights=, and takes the place of strata, cluster, fpc and lonely_psu."
        )
    with noted() as notes:
        table = Table(as_frame(data))
        stages = read_stages(table, strata, cluster, fpc, lonely_psu)
        weights_or_column = _implied_weights(stages) if weights is None else weights
        with collected() as warnings:
            domains = [read_domain(table, outcome, area, weights_or_column, subpopulation) for outcome in outcomes]
        warn(*warnings)  # once each, though every outcome repeats those about the weights
        labels = domains[0].labels  # The outcomes share their areas and weights.
        area_names = read_naming(area, labels, [domains[0].table])
    replicates = None
    if replicate_weights is not None:
        replicates = read_replicates(table, as_list(replicate_weights), replicate_scale, domains[0].weights)
    estimates = [_estimate(domain, stages, replicates, small_sample) for domain in domains]
    result = estimates[0].table
    if is_list:
        reserved = [*parts_of(area), *([] if area_names.names is None else ["name"])]
        result = several.side_by_side(outcomes, estimates, stages, replicates, reserved)
    without_variance = labels[np.any([estimate.lacks_variance for estimate in estimates], axis=0)]
    if len(without_variance):
        warn(
            f"The variance cannot be estimated in {naming('area', without_variance)}, for want of a second "
            "sampling unit. They have df 0. SmoothedFayHerriot and AreaProportion can use such areas."
        )
    result = area_names.named(result)
    attributes.clear(result)
    if notes:
        attributes.set_notes(result, notes)
    return result


def _estimate(domain: Domain, stages: list[Stage], replicates: Replicates | None, small_sample: bool) -> Estimates:
    """Estimate one outcome in every area.

    With a = w / Σ w, an area's mean is ȳ = Σ a y. Its design effect compares its variance with that of a simple random
    sample, Σ a (y − ȳ)² / (n − 1). The records outside the domain form an area of their own, which keeps their clusters
    in the design.
    """
    with_records, area = np.unique(domain.codes, return_inverse=True)
    inside = domain.codes < len(domain.labels)
    values = np.where(inside, domain.values, 0)
    weight = np.where(inside, domain.weights, 1)
    n = np.bincount(area)
    share = weight / np.bincount(area, weight)[area]
    anchor = np.empty(len(n))
    anchor[area] = values  # Measuring from one of its values leaves a constant area exactly constant.
    estimate = anchor + np.bincount(area, share * (values - anchor[area]))
    residuals = values - estimate[area]

    if replicates is not None:
        variance, df = replicates.variance(area, residuals, small_sample, inside)
        enumerated = np.zeros(len(n), dtype=bool)
    else:
        variance = linearisation.variance(share * residuals, area, stages)
        if small_sample:
            variance *= linearisation.small_sample_factor(share, area, stages[0])
        df = linearisation.degrees_of_freedom(area, stages)
        drawn_by_chance = _sampling_fractions(stages).prod(axis=0) < 1
        enumerated = np.bincount(area, drawn_by_chance) == 0  # Such an area's variance of zero is known.

    simple_variance = np.bincount(area, share * residuals**2) / np.maximum(n - 1, 1)
    variance[variance <= _LEAST_DEFF * simple_variance] = 0
    unknown = (df == 0) & ~enumerated
    variance[unknown & (variance == 0)] = np.nan
    deff = np.divide(variance, simple_variance, out=np.full(len(n), np.nan), where=(simple_variance > 0) & ~unknown)

    # Reindexing drops the area of the records outside the domain, and adds the areas that have none inside.
    columns = {"estimate": estimate, "se": np.sqrt(variance), "variance": variance, "n": n, "df": df, "deff": deff}
    table = pd.DataFrame(columns, index=with_records).reindex(range(len(domain.labels)))
    table = table.fillna({"n": 0, "df": 0}).astype({"n": int, "df": int}).set_axis(domain.labels)
    return Estimates(
        table=table,
        lacks_variance=np.isin(np.arange(len(table)), with_records[unknown]),
        codes=domain.codes,
        shares=np.where(inside, share, 0),
        residuals=residuals,
    )


def _sampling_fractions(stages: list[Stage]) -> Array:
    """Return each record's chance of being drawn at each stage, (stages, records). It is zero where fpc is lacking."""
    return np.array([stage.fraction[stage.stratum] for stage in stages])


def _implied_weights(stages: list[Stage]) -> Array:
    """Return the inverse of each record's inclusion probability, or without any fpc equal weights."""
    fractions = _sampling_fractions(stages)
    if fractions.all():
        return 1 / fractions.prod(axis=0)
    if fractions.any():
        raise InputError("The weights follow from fpc only if it has a column for every stage. Give weights=.")
    return np.ones(fractions.shape[1])
