"""Whether the covariates mean the same in the survey as in the census."""

import numpy as np
import pandas as pd
from scipy import special

from bayessae.errors import listing
from bayessae.numerics.arrays import TINY, Array, group_sums
from bayessae.results.verdicts import Check, judge
from bayessae.unit.inputs.records import Records

_ROUNDING = 1e-9  # of a moment's size. It is added to the standard error, so that rounding is never a difference.
_LEAST_GAP = 0.05  # in SDs of the covariate. A judgement: a smaller difference matters little, however clear.
_NAMING_LEVEL = 0.01  # the adjusted p-value below which the check names a term


def distributions(records: Records, census_moments: Array) -> pd.DataFrame:
    """Compare each term's mean and SD in the survey with those in the same areas of the census.

    ``census_moments``, shaped (2, areas, terms), are the areas' means of the centred design and of its squares. Each
    area counts by its share of the survey's weights. The p-value is the lesser of those of the two moments, doubled
    (Bonferroni). A term that is constant in the sample has no row.
    """
    weights = np.ones(len(records.y)) if records.weights is None else records.weights
    weights = weights / weights.sum()
    area_shares = np.bincount(records.codes, weights, len(records.n))
    centre = records.basis.centre
    centred = records.matrix - centre
    survey_mean = weights @ centred
    survey_square = weights @ centred**2
    census_mean, census_square = area_shares @ census_moments

    p_values = []
    for power, by_area in enumerate(census_moments, 1):
        differences = weights[:, None] * (centred**power - by_area[records.codes])
        rounding = _ROUNDING * survey_square ** (power / 2)
        p_values.append(_p_values(records, differences, area_shares, rounding))

    columns = {
        "survey_mean": survey_mean + centre,
        "survey_sd": np.sqrt(np.maximum(survey_square - survey_mean**2, 0)),
        "census_mean": census_mean + centre,
        "census_sd": np.sqrt(np.maximum(census_square - census_mean**2, 0)),
        "p_value": np.minimum(2 * np.min(p_values, axis=0), 1),
    }
    table = pd.DataFrame(columns, pd.Index(records.design.names, name="term"))
    return table[np.ptp(records.matrix, axis=0) > 0]


def _p_values(records: Records, differences: Array, area_shares: Array, rounding: Array) -> Array:
    """Test whether each column of the weighted ``differences``, shaped (records, terms), adds up to zero.

    The m sampled areas are taken as independent. With the sum d_i and the share a_i in area i, the total D has the
    variance m / (m − 1) × Σ (d_i − a_i D)². The test is Student's, two-sided, with m − 1 degrees of freedom.
    """
    sampled_areas = np.count_nonzero(records.n)
    by_area = group_sums(records.codes, differences, len(area_shares))
    total = by_area.sum(axis=0)
    squares = ((by_area - np.outer(area_shares, total)) ** 2).sum(axis=0)
    se = np.sqrt(squares * sampled_areas / (sampled_areas - 1))
    return 2 * special.stdtr(sampled_areas - 1, -np.abs(total) / (se + rounding + TINY))


def distribution_checks(table: pd.DataFrame) -> list[Check]:
    """Judge the table of `distributions`. A difference counts where it is both beyond chance and not small.

    The p-values are multiplied by the number of terms (Bonferroni).
    """
    if table.empty:
        return []
    mean_gap = (table["survey_mean"] - table["census_mean"]).abs()
    sd_gap = (table["survey_sd"] - table["census_sd"]).abs()
    gaps = np.maximum(mean_gap, sd_gap) / table["survey_sd"]
    p_values = (len(table) * table["p_value"]).clip(upper=1).where(gaps > _LEAST_GAP, 1)
    differing = listing(map(repr, table.index[p_values < _NAMING_LEVEL]))
    return [judge("census covariates", gaps.max(), p_values.min(), detail=differing)]
