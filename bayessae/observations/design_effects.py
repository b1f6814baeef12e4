"""Effective sample sizes n / deff, from design effects that are known, or estimated and then smoothed."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from bayessae.data.keys import encode
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.observations.moderation import moderated
from bayessae.observations.survey import Survey

_CLEAR_T = 4.0  # of a trend that chance does not give
_LEAST_DF = 4  # left over, for a trend to be fitted


class DesignEffects(NamedTuple):
    """The arguments that say how much less a sample tells than its size suggests."""

    deff: str | float | None
    df: str | None
    by: str | None


class EffectiveSizes(NamedTuple):
    """n / deff; a line for the summary if the design effects were not taken as given; and any warnings."""

    sizes: Array
    details: dict[str, str]
    warnings: list[str]


class _Trend(NamedTuple):
    """The part of each log design effect that follows its area's own direct estimate, and the slope's t statistic."""

    logs: Array
    t: float


def effective_sizes(survey: Survey, given: DesignEffects, *, shares: bool) -> EffectiveSizes:
    """The direct estimates are ``shares``, or else rates.

    No proportion varies more than one record does, so no size is below one, and that of one record is one.
    """
    n = np.where(survey.sampled, survey.n, np.nan)
    details: dict[str, str] = {}
    warnings: list[str] = []
    if isinstance(given.deff, str):
        effect, words, warnings = _from_column(survey, given.deff, given, shares)
        if words:
            details["Design effect"] = "; ".join(words)
    elif given.by is not None:
        raise InputError("deff_by pools a column of design effects. Name that column with deff=.")
    elif given.df is not None:
        raise InputError("df gives the degrees of freedom of a column of design effects. Name that column with deff=.")
    elif given.deff is None or (isinstance(given.deff, Real) and 0 < float(given.deff) < np.inf):
        effect = np.array(given.deff or 1.0)
    else:
        raise InputError(f"deff must be a column name or a positive number, not {given.deff!r}.")
    return EffectiveSizes(np.where(n <= 1, 1, np.maximum(n / effect, 1)), details, warnings)


def _from_column(survey: Survey, name: str, given: DesignEffects, shares: bool) -> tuple[Array, list[str], list[str]]:
    """Return each area's design effect, words on how it was found, and warnings."""
    table = survey.table
    effect = table.numbers(name)
    table.refuse(effect < 0, name, "is negative", "Correct the design effects.")
    known = survey.sampled & (effect > 1e-10)
    table.refuse(survey.sampled & ~known.any(), name, "is zero or missing", "Give one number for all areas.")
    weight = np.where(known, survey.n, 0)
    trend = _trend(survey, effect, known, shares)
    words, warnings, df = [], [], None
    if given.df is not None:
        df = np.where(known, table.numbers(given.df), 0)
        table.refuse(~(df >= 0), given.df, "is negative or missing", "Give 0 where there are none.")
        table.refuse(known & ~df.any(), given.df, "is zero", "Give deff one number for all areas, and no df.")
        effect = _detrended(survey, effect, trend, known, shares)

    pooled = float(np.average(effect[known], weights=weight[known]))
    if given.by is None:
        centre, mean = np.full(len(effect), pooled), f"mean, {pooled:.3g}"
    else:
        centre, mean = _by_group(survey, given.by, effect, weight, pooled, df), f"mean by {given.by!r}"

    if df is not None:
        effect = moderated(effect, df, centre)
        words.append(
            f"freed of any trend with the estimates, and moved towards their {mean}, as far as their degrees of "
            "freedom call for"
        )
    else:
        if given.by is not None:
            effect = centre
            words.append(f"replaced by their {mean}")
        warnings = _noisy(name, effect[known], pooled)
        if not warnings and given.by is None and abs(trend.t) > _CLEAR_T:
            warnings = [_follows_estimates(name, rising=trend.t > 0)]
    if unknown := int((survey.sampled & ~known).sum()):
        words.append(f"zero or missing in {unknown:,} areas, which take the others' {mean}")
    return np.where(known, effect, centre), words, warnings


def _trend(survey: Survey, effect: Array, known: Array, shares: bool) -> _Trend:
    """Regress log deff on the logit or log of the direct estimate, given the covariates and log n.

    A case with a large weight raises both the estimate and its estimated design effect. Low estimates would then get
    too much weight, and pull all the areas down.
    """
    y = survey.direct
    rows = known & (y > 0) & ((y < 1) | (not shares))
    covariates = np.empty((len(y), 0)) if survey.shortage else survey.basis(survey.design.matrix)
    controls = np.column_stack([np.ones(rows.sum()), np.log(survey.n[rows]), covariates[rows]])
    logs = np.zeros(len(y))
    df = len(controls) - controls.shape[1] - 1
    if df < _LEAST_DF:
        return _Trend(logs, 0.0)
    level = np.log(y[rows]) - np.log1p(-y[rows]) if shares else np.log(y[rows])
    both = np.column_stack([level, np.log(effect[rows])])
    level, log_effect = (both - controls @ np.linalg.lstsq(controls, both)[0]).T
    if min(level @ level, log_effect @ log_effect) < 1e-12:
        return _Trend(logs, 0.0)
    slope = level @ log_effect / (level @ level)
    residual_variance = np.sum((log_effect - slope * level) ** 2) / df
    logs[rows] = slope * level
    return _Trend(logs, float(slope * np.sqrt(level @ level / max(residual_variance, 1e-12))))


def _detrended(survey: Survey, effect: Array, trend: _Trend, known: Array, shares: bool) -> Array:
    """Divide out the ``trend``, and keep the areas' total variance: Σ n v(y) deff, with v(y) = y (1 − y) or y."""
    y = survey.direct[known]
    weight = survey.n[known] * y * (1 - y if shares else 1)
    freed = effect * np.exp(-trend.logs)
    if not weight.any():
        return freed
    return freed * (weight @ effect[known]) / (weight @ freed[known])


def _follows_estimates(name: str, rising: bool) -> str:
    moves, bias = ("rise", "low") if rising else ("fall", "high")
    return (
        f"The design effects in {name!r} {moves} with the direct estimates, as estimated ones do, and are taken as "
        f"known. All the results are then too {bias}. Name the column of their degrees of freedom with df=, or give "
        "Kish's design effects, n Σw² / (Σw)²."
    )


def _by_group(survey: Survey, by: str, effect: Array, weight: Array, pooled: float, df: Array | None) -> Array:
    """Return the weighted mean in each row's group, or the ``pooled`` one where the group has none.

    With ``df``, the means move towards that too, by Satterthwaite's degrees of freedom.
    """
    codes, weight = encode(survey.table, by)[0], np.nan_to_num(weight)
    total = np.bincount(codes, weight)
    share = weight / np.where(total > 0, total, 1)[codes]
    means = np.where(total > 0, np.bincount(codes, share * np.nan_to_num(effect)), pooled)
    if df is not None:
        noise = np.bincount(codes, share**2 / np.maximum(df, 1))
        freedom = np.divide(1, noise, out=np.zeros(len(noise)), where=np.bincount(codes, df) > 0)
        means = moderated(means, freedom, np.full(len(means), pooled))
    return means[codes]


def _noisy(name: str, effect: Array, pooled: float) -> list[str]:
    """True design effects are rarely far below both 1 and their mean, and estimates from a few clusters often are."""
    low, tiny = effect < min(1, pooled / 2.5), effect < min(0.5, pooled / 5)
    doubt = (
        f"The design effects in {name!r} go as low as {effect.min():.2g}, against a mean of {pooled:.3g}, and are "
        f"taken as known. If they are estimates, as those of sae.direct are, the intervals are too narrow where they "
        f"are low. Name the column of their degrees of freedom with df=, or give deff={pooled:.3g}."
    )
    return [doubt] * bool(tiny.any() or low.sum() > max(1, 0.08 * len(effect)))
