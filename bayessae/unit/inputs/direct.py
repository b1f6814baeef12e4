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

_SWEEPS = 30  # of iterative proportional fitting, which converges in a few for a two-way table
_STRATA_PER_RECORD = 2  # There are at most so many strata for each record of the best sampled area. A judgement.
_SMALLEST_FLOAT = np.finfo(float).tiny


def read_areas(records: Records, family: str, amount: str | None) -> Areas:
    """Return the areas with their direct estimates, Σ w y / Σ w t, where t is the ``amount`` of trials or exposure.

    Clusters are independent draws. Without them the draws are the trials of a share, the events of a rate whose records
    are strata, and otherwise the records. Each variance is then multiplied by the unsampled share of the area's total
    T, which is 1 − ((Σ w t)² / Σ w² t) / T.
    """
    quantity = SHARE if family == "binomial" else Quantity(lower=0.0)
    areas = replace(records.areas, quantities=(quantity,))
    if amount is None:
        return areas
    codes = records.codes
    count = len(records.n)
    sizes = records.amounts.sample
    unlimited = replace(records, population=replace(records.population, size=np.full(count, np.inf)))
    direct, se = unlimited.direct(records.y / sizes, sizes)

    shares = records.shares / np.bincount(codes, records.shares * sizes)[codes]  # w / Σ w t
    sampled = np.bincount(codes, sizes, count)
    unclustered = records.clusters is None or len(records.groups.first) == len(codes)
    if family == "binomial" and records.clusters is None:
        se = _se_from_trials(records, shares, direct, sampled)
    elif family == "poisson" and unclustered:
        strata = _strata(records, amount)
        if strata is not None:
            se = _se_from_events(records, shares, strata, sampled)

    effective_size = np.bincount(codes, effective_weights(records.shares, sizes, codes) * sizes, count)
    unsampled = np.maximum(1 - effective_size / records.total_amount, 0)
    return replace(
        areas,
        size=records.total_amount,
        direct=direct,
        direct_se=np.where(records.whole, 0, se * np.sqrt(unsampled)),
        n=sampled if family == "binomial" else areas.n,
    )


def _se_from_trials(records: Records, shares: Array, direct: Array, trials: Array) -> Array:
    """Return the standard error of each ``direct`` share p, whose k ``trials`` are independent draws: (areas,).

    Each trial of a record has the weight a of ``shares``. So the variance is
    k / (k − 1) × Σ a² (y (1 − p)² + (t − y) p²), over records with y successes in t trials.
    """
    share = direct[records.codes]
    failures = records.amounts.sample - records.y
    record_squares = records.y * (1 - share) ** 2 + failures * share**2
    squares = np.bincount(records.codes, shares**2 * record_squares, len(direct))
    return np.where(trials > 1, np.sqrt(squares * trials / np.maximum(trials - 1, 1)), np.nan)


def _se_from_events(records: Records, shares: Array, strata: Array, exposure: Array) -> Array:
    """Return √(φ Σ a² y), the Poisson error of each rate Σ a y, widened by the `_dispersion` φ: (areas,)."""
    dispersion = _dispersion(records.y, records.amounts.sample, records.codes, strata)
    variance = dispersion * np.bincount(records.codes, shares**2 * records.y, len(exposure))
    return np.where(exposure > 0, np.sqrt(variance), np.nan)


def _strata(records: Records, amount: str) -> Array | None:
    """Return each record's stratum, such as its age group, or None if the records are not one to an area and stratum.

    Strata are told apart by the covariates and by the columns that the census has too, and they recur between areas.
    """
    sample = records.table.frame.iloc[records.rows]
    census = records.population.table.frame
    covariates = [name for name in formulas.columns_of(records.terms) if name in sample]
    shared = [name for name in sample if name in census and name not in (amount, records.outcome)]
    most_strata = _STRATA_PER_RECORD * records.n.max()  # A column with more levels, such as a measurement, names none.
    strata = np.zeros(len(sample), dtype=np.int64)
    for name in dict.fromkeys([*covariates, *shared]):
        try:
            levels = pd.factorize(sample[name], use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # such as a column of lists
            continue
        if levels.max() < most_strata and not is_constant(sample[name], records.codes):
            strata = group_codes(strata, levels)[0]
    _, distinct_pairs = group_codes(records.codes, strata)
    one_record_each = len(distinct_pairs) == len(strata)
    return strata if one_record_each and strata.max() < most_strata else None


def _dispersion(events: Array, exposure: Array, areas: Array, strata: Array) -> float:
    """Return the events' variance over the Poisson one, and at least 1. The arguments are shaped (records,).

    It is Σ (y − μ)² / Σ μ (1 − h), where μ = exposure × area's factor × stratum's factor has the table's margins, and
    the leverage h has 1 − h = (1 − μ / area's total) (1 − μ / stratum's total). With a denominator of 1 or less, the
    table says too little, and it is 1.
    """
    area_totals = np.bincount(areas, events)[areas]
    stratum_totals = np.bincount(strata, events)[strata]
    fitted = exposure
    for _ in range(_SWEEPS):
        fitted = _with_margin(fitted, areas, area_totals)
        fitted = _with_margin(fitted, strata, stratum_totals)
    share_of_area = fitted / np.maximum(area_totals, _SMALLEST_FLOAT)
    share_of_stratum = fitted / np.maximum(stratum_totals, _SMALLEST_FLOAT)
    expected_squares = fitted @ ((1 - share_of_area) * (1 - share_of_stratum))
    if not expected_squares > 1:
        return 1.0
    return max(float(((events - fitted) ** 2).sum() / expected_squares), 1.0)


def _with_margin(fitted: Array, codes: Array, totals: Array) -> Array:
    """Rescale the values that share a code, so that they add up to their ``totals``."""
    return totals * (fitted / np.maximum(np.bincount(codes, fitted)[codes], _SMALLEST_FLOAT))
