"""Direct estimates of shares and rates, from records that hold several trials or an exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.numerics.arrays import Array, group_codes
from bayessae.results.parts import Areas
from bayessae.results.quantity import SHARE, Quantity
from bayessae.unit.inputs.population import is_constant
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.weighting import effective_weights

_SWEEPS = 30  # of iterative proportional fitting, which settles in a few for a two-way table


def read_areas(records: Records, family: str, amount: str | None) -> Areas:
    """Return the areas with their direct estimates, Σ w y / Σ w t, where t is the ``amount`` of trials or exposure.

    Clusters are independent draws. Without them the draws are the trials of a share, the events of a rate whose records
    are strata, and otherwise the records.
    """
    areas = replace(records.areas, quantities=(SHARE if family == "binomial" else Quantity(lower=0.0),))
    if amount is None:
        return areas
    codes, count, sizes = records.codes, len(records.n), records.amounts.sample
    unlimited = replace(records, population=replace(records.population, size=np.full(count, np.inf)))
    direct, se = unlimited.direct(records.y / sizes, sizes)
    shares = records.shares / np.bincount(codes, records.shares * sizes)[codes]  # of one trial, or one unit of exposure
    taken = np.bincount(codes, sizes, count)
    unclustered = records.clusters is None or len(records.groups[1]) == len(codes)
    if family == "binomial" and records.clusters is None:
        mean = direct[codes]
        squares = np.bincount(codes, shares**2 * (records.y * (1 - mean) ** 2 + (sizes - records.y) * mean**2), count)
        se = np.where(taken > 1, np.sqrt(squares * taken / np.maximum(taken - 1, 1)), np.nan)
    elif family == "poisson" and unclustered and (strata := _strata(records, amount)) is not None:
        variance = _dispersion(records.y, sizes, codes, strata) * np.bincount(codes, shares**2 * records.y, count)
        se = np.where(taken > 0, np.sqrt(variance), np.nan)
    effective = np.bincount(codes, effective_weights(records.shares, sizes, codes) * sizes, count)
    unsampled = np.maximum(1 - effective / records.total_amount, 0)
    return replace(
        areas,
        size=records.total_amount,
        direct=direct,
        direct_se=np.where(records.whole, 0, se * np.sqrt(unsampled)),
        n=taken if family == "binomial" else areas.n,
    )


def _strata(records: Records, amount: str) -> Array | None:
    """Return each record's stratum, such as its age group, or None if the records are not one to an area and stratum.

    Strata are told apart by the covariates and by the columns that the census has too, and they recur between areas.
    """
    sample, census = records.table.frame.iloc[records.rows], records.population.table.frame
    covariates = [name for name in formulas.columns_of(records.terms) if name in sample]
    shared = [name for name in sample if name in census and name not in (amount, records.outcome)]
    most = 2 * records.n.max()  # A column with more levels than this, such as a measurement, names no strata.
    strata = np.zeros(len(sample), dtype=np.int64)
    for name in dict.fromkeys([*covariates, *shared]):
        try:
            levels = pd.factorize(sample[name], use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # such as a column of lists
            continue
        if levels.max() < most and not is_constant(sample[name], records.codes):
            strata = group_codes(strata, levels)[0]
    one_each = len(group_codes(records.codes, strata)[1]) == len(strata)
    return strata if one_each and strata.max() < most else None


def _dispersion(events: Array, exposure: Array, areas: Array, strata: Array) -> float:
    """Return the events' variance over the Poisson one, and at least 1.

    It is Σ (y − μ)² / Σ μ (1 − h), where μ = exposure × area's factor × stratum's factor has the table's margins, and
    the leverage h has 1 − h = (1 − μ / area's total) (1 − μ / stratum's total).
    """
    tiny = np.finfo(float).tiny
    margins = [(codes, np.bincount(codes, events)[codes]) for codes in (areas, strata)]
    fitted = exposure.copy()
    for _ in range(_SWEEPS):
        for codes, total in margins:
            fitted = total * (fitted / np.maximum(np.bincount(codes, fitted)[codes], tiny))
    free = np.prod([1 - fitted / np.maximum(total, tiny) for _, total in margins], axis=0)
    expected = fitted @ free
    return max(float(((events - fitted) ** 2).sum() / expected), 1.0) if expected > 1 else 1.0
