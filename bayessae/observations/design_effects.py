"""Effective sample sizes n / deff, from design effects that are known, or estimated and then smoothed.

Arrays are shaped (rows of the table,), unless they say otherwise.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np

from bayessae.data.keys import encode
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.observations.moderation import moderated
from bayessae.observations.survey import Survey

# These are all judgements.
_LEAST_DEFF = 1e-10  # A smaller one is a zero with rounding error.
_CLEAR_T = 4.0  # of a trend that chance does not give
_LEAST_DF = 4  # left over, for a trend to be fitted
_LEAST_VARIATION = 1e-12  # A smaller sum of squares is rounding error.
_LOW_RATIO = 2.5  # A design effect is low if it is below 1, and this many times below the mean.
_MOST_LOW = 0.08  # the share of the design effects that may be low
_TINY_DEFF = 0.5  # None may be below this, and also...
_TINY_RATIO = 5  # ...this many times below the mean.


class DesignEffects(NamedTuple):
    """The arguments that say how much less a sample tells than its size suggests."""

    deff: str | float | None  # a column, or one number for all areas
    df: str | None  # the column of their degrees of freedom
    by: str | None  # the column of the groups within which they are pooled


class EffectiveSizes(NamedTuple):
    """The effective sample sizes, with what the user should be told of them."""

    sizes: Array  # n / deff, and NaN without a sample
    details: dict[str, str]  # a line for the summary, if the design effects were not taken as given
    warnings: list[str]


class _UsedDesignEffects(NamedTuple):
    """The design effects after any smoothing."""

    deff: Array
    treatment: list[str]  # phrases for the summary, on how they were changed
    warnings: list[str]


class _Trend(NamedTuple):
    """How the log design effects follow their areas' own direct estimates."""

    logs: Array  # the part of each log deff that does so
    t: float  # the slope's t statistic


def effective_sizes(survey: Survey, given: DesignEffects, *, shares: bool) -> EffectiveSizes:
    """Return n / deff. The direct estimates are ``shares``, or else rates.

    No proportion varies more than one record does, so no size is below one, and that of one record is one.
    """
    if isinstance(given.deff, str):
        used = _from_column(survey, given.deff, given, shares)
    else:
        used = _UsedDesignEffects(deff=_from_number(given), treatment=[], warnings=[])
    n = np.where(survey.sampled, survey.n, np.nan)
    sizes = np.where(n <= 1, 1, np.maximum(n / used.deff, 1))
    details = {"Design effect": "; ".join(used.treatment)} if used.treatment else {}
    return EffectiveSizes(sizes=sizes, details=details, warnings=used.warnings)


def _from_number(given: DesignEffects) -> Array:
    """Return the one design effect of all areas, which is 1 by default."""
    if given.by is not None:
        raise InputError("deff_by pools a column of design effects. Name that column with deff=.")
    if given.df is not None:
        raise InputError("df gives the degrees of freedom of a column of design effects. Name that column with deff=.")
    if given.deff is None:
        return np.array(1.0)
    if isinstance(given.deff, Real) and 0 < float(given.deff) < np.inf:
        return np.array(given.deff)
    raise InputError(f"deff must be a column name or a positive number, not {given.deff!r}.")


def _from_column(survey: Survey, column: str, given: DesignEffects, shares: bool) -> _UsedDesignEffects:
    """Read a column of design effects. One that is zero or missing becomes the others' mean, weighted by n.

    With degrees of freedom, they lose their trend and are `moderated` towards that mean. Without, they are taken as
    known, or replaced by their groups' means.
    """
    table = survey.table
    deff = table.numbers(column)
    table.refuse(deff < 0, column, "is negative", "Correct the design effects.")
    known = survey.sampled & (deff > _LEAST_DEFF)
    if not known.any():
        table.refuse(survey.sampled, column, "is zero or missing", "Give one number for all areas.")
    trend = _trend(survey, deff, known, shares)
    df = None
    if given.df is not None:
        df = _read_df(survey, given.df, known)
        deff = _detrended(survey, deff, trend, known, shares)

    weight = np.where(known, survey.n, 0)
    overall_mean = float(np.average(deff[known], weights=weight[known]))
    if given.by is None:
        centre = np.full(len(deff), overall_mean)
        centre_name = f"mean, {overall_mean:.3g}"
    else:
        centre = _group_means(survey, given.by, deff, weight, overall_mean, df)
        centre_name = f"mean by {given.by!r}"

    treatment = []
    warnings = []
    if df is not None:
        deff = moderated(deff, df, centre)
        treatment.append(
            f"freed of any trend with the estimates, and moved towards their {centre_name}, as far as their degrees of "
            "freedom call for"
        )
    else:
        if given.by is not None:
            deff = centre
            treatment.append(f"replaced by their {centre_name}")
        if _look_noisy(deff[known], overall_mean):
            warnings.append(_noisy_warning(column, deff[known].min(), overall_mean))
        elif given.by is None and abs(trend.t) > _CLEAR_T:
            warnings.append(_trend_warning(column, rising=trend.t > 0))
    unknown = int((survey.sampled & ~known).sum())
    if unknown:
        treatment.append(f"zero or missing in {unknown:,} areas, which take the others' {centre_name}")
    return _UsedDesignEffects(deff=np.where(known, deff, centre), treatment=treatment, warnings=warnings)


def _read_df(survey: Survey, column: str, known: Array) -> Array:
    """Return the degrees of freedom of the ``known`` design effects, and zero for the others."""
    df = np.where(known, survey.table.numbers(column), 0)
    survey.table.refuse(~(df >= 0), column, "is negative or missing", "Give 0 where there are none.")
    if not df.any():
        survey.table.refuse(known, column, "is zero", "Give deff one number for all areas, and no df.")
    return df


def _trend(survey: Survey, deff: Array, known: Array, shares: bool) -> _Trend:
    """Regress log deff on the logit or log of the direct estimate, given the covariates and log n.

    A case with a large weight raises both the estimate and its estimated design effect. Low estimates would then get
    too much weight, and lower all the areas. The slope is that between the two variables' residuals from the controls.
    """
    y = survey.direct
    no_trend = _Trend(logs=np.zeros(len(y)), t=0.0)
    rows = known & (y > 0)
    if shares:
        rows &= y < 1
    covariates = np.empty((len(y), 0)) if survey.shortage else survey.basis(survey.design.matrix)
    controls = np.column_stack([np.ones(rows.sum()), np.log(survey.n[rows]), covariates[rows]])
    residual_df = len(controls) - controls.shape[1] - 1
    if residual_df < _LEAST_DF:
        return no_trend

    linked = np.log(y[rows]) - np.log1p(-y[rows]) if shares else np.log(y[rows])
    both = np.column_stack([linked, np.log(deff[rows])])
    residuals = both - controls @ np.linalg.lstsq(controls, both)[0]
    predictor, response = residuals.T
    sum_of_squares = predictor @ predictor
    if min(sum_of_squares, response @ response) < _LEAST_VARIATION:
        return no_trend

    slope = predictor @ response / sum_of_squares
    residual_variance = np.sum((response - slope * predictor) ** 2) / residual_df
    logs = np.zeros(len(y))
    logs[rows] = slope * predictor
    return _Trend(logs=logs, t=float(slope * np.sqrt(sum_of_squares / max(residual_variance, _LEAST_VARIATION))))


def _detrended(survey: Survey, deff: Array, trend: _Trend, known: Array, shares: bool) -> Array:
    """Divide out the ``trend``, and keep the areas' total variance: Σ n v(y) deff, with v(y) = y (1 − y) or y."""
    y = survey.direct[known]
    weight = survey.n[known] * y
    if shares:
        weight = weight * (1 - y)
    detrended = deff * np.exp(-trend.logs)
    if not weight.any():
        return detrended
    return detrended * (weight @ deff[known]) / (weight @ detrended[known])


def _group_means(survey: Survey, by: str, deff: Array, weight: Array, overall_mean: float, df: Array | None) -> Array:
    """Return the weighted mean in each row's group, or the ``overall_mean`` where the group has none.

    With ``df``, the means are `moderated` towards that too. A mean Σ a_i deff_i has Satterthwaite's degrees of freedom,
    1 / Σ (a_i² / df_i), if its group's true design effects are equal.
    """
    group = encode(survey.table, by)[0]
    weight = np.nan_to_num(weight)
    total_weight = np.bincount(group, weight)
    share = weight / np.where(total_weight > 0, total_weight, 1)[group]
    means = np.where(total_weight > 0, np.bincount(group, share * np.nan_to_num(deff)), overall_mean)
    if df is not None:
        inverse_df = np.bincount(group, share**2 / np.maximum(df, 1))
        group_df = np.divide(1, inverse_df, out=np.zeros(len(means)), where=np.bincount(group, df) > 0)
        means = moderated(means, group_df, np.full(len(means), overall_mean))
    return means[group]


def _look_noisy(deff: Array, mean: float) -> bool:
    """True design effects are rarely far below both 1 and their mean, and estimates from a few clusters often are."""
    low = deff < min(1, mean / _LOW_RATIO)
    tiny = deff < min(_TINY_DEFF, mean / _TINY_RATIO)
    return bool(tiny.any() or low.sum() > max(1, _MOST_LOW * len(deff)))


def _noisy_warning(column: str, lowest: float, mean: float) -> str:
    return (
        f"The design effects in {column!r} go as low as {lowest:.2g}, against a mean of {mean:.3g}, and are "
        f"taken as known. If they are estimates, as those of sae.direct are, the intervals are too narrow where they "
        f"are low. Name the column of their degrees of freedom with df=, or give deff={mean:.3g}."
    )


def _trend_warning(column: str, rising: bool) -> str:
    """Say that design effects with a trend were taken as known, and which way that biases the results."""
    moves = "rise" if rising else "fall"
    bias = "low" if rising else "high"
    return (
        f"The design effects in {column!r} {moves} with the direct estimates, as estimated ones do, and are taken as "
        f"known. All the results are then too {bias}. Name the column of their degrees of freedom with df=, or give "
        "Kish's design effects, n Σw² / (Σw)²."
    )
