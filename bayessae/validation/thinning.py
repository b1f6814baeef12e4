"""Split each direct estimate into independent parts: data thinning (Neufeld, Dharamshi, Gao and Witten, 2024).

A direct estimate y with the variance V is the mean of K parts, weighted by their shares of the data. The parts are
drawn given y, so that over repeated surveys they are independent estimates of the same true value. A part's *gap* is
its estimate less y. A *cell* is one area, period and outcome.

A covariate that shares the sampling error is split too. Left whole, it would carry the held-out part's error into the
refit.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayessae.area.assembly import AreaModel
from bayessae.data.remarks import remarks_on
from bayessae.data.table import Table
from bayessae.errors import listing
from bayessae.model import Model
from bayessae.numerics.arrays import Array
from bayessae.validation.sampling_errors import ErrorModel, Pilot, SharedReadings, read_errors
from bayessae.validation.splits import FOLDS, Split, Splitting

_MOST_TRIALS = 500_000_000  # NumPy's hypergeometric takes under a billion.
_LEAST_DISPERSION = 1e-9  # below which counts are Poisson
_MARGIN = 1e-6  # The least part of its distance from 0 or 1 that an estimate keeps, where it may not reach those.
_ROUNDING = 1e-6  # Successes that are this near to a whole number are taken as whole.


class _ThinnedParts(NamedTuple):
    """The K parts of some direct estimates. The arrays are (folds, cells)."""

    gaps: Array
    shares: Array  # of the data
    reading_gaps: Mapping[str, Array]  # those of each covariate that shares the sampling error


class _Remainder(NamedTuple):
    """What is left of each cell without one part. The arrays are (cells,)."""

    direct: Array
    share: Array  # of the data
    se_ratio: Array  # of its standard error to the whole's
    reading_changes: Mapping[str, Array]  # what is added to each covariate that was split


def thinning(models: Sequence[AreaModel], pilot: Pilot) -> Splitting:
    """Split the direct estimates that area-level ``models`` share. Of several outcomes, the first is scored."""
    errors = read_errors(models, pilot)
    areas = models[0]._areas
    splittable = np.isfinite(errors.direct + errors.variance)
    cell_count = len(splittable)

    def one_round(rng: np.random.Generator) -> Iterator[Split]:
        """Hold out each part in turn. A cell that cannot be split stays whole in every refit."""
        parts = _parts(errors, splittable, rng)
        for fold in range(FOLDS):
            gap = np.zeros(cell_count)
            share = np.zeros(cell_count)
            gap[splittable] = parts.gaps[fold]
            share[splittable] = parts.shares[fold]
            reading_gaps = {name: np.zeros(cell_count) for name in parts.reading_gaps}
            for name, gaps in parts.reading_gaps.items():
                reading_gaps[name][splittable] = gaps[fold]
            remainder = _remainder(errors, gap, share, reading_gaps)
            yield Split(without=partial(_with_remainder, remainder), held_out=np.where(share > 0, gap, np.nan))

    is_first_outcome = np.arange(cell_count) % errors.layout.outcomes == 0
    first_outcome = areas.outcome.split(", ")[0]
    described = f"each direct estimate of {first_outcome} was split into {FOLDS} independent parts"
    if errors.readings is not None:
        described += f", along with {listing(errors.readings.names)}"
    if errors.assumed:
        described += f", given {errors.assumed}"
    return Splitting(
        labels=areas.labels,
        direct=errors.direct,
        variance=np.where(splittable & is_first_outcome, errors.variance, np.nan),
        round=one_round,
        described=described,
    )


def _parts(errors: ErrorModel, splittable: Array, rng: np.random.Generator) -> _ThinnedParts:
    """Draw the parts of the ``splittable`` cells, in a way that keeps their kind of estimate in its range."""
    y = errors.direct[splittable]
    variance = errors.variance[splittable]
    size = errors.size[splittable]
    if errors.kind == "share" and errors.correlation is None:
        return _parts_of_trials(y, size, rng)
    reading_gaps = {}
    if errors.kind == "count":
        gaps = _count_gaps(y, size, errors.dispersion, rng)
    else:
        scores = _normal_scores(errors, rng)[:, splittable]
        if errors.readings is not None:
            reading_gaps = _reading_gaps(errors.readings, splittable, scores, rng)
        if errors.kind == "normal":
            gaps = _normal_gaps(variance, scores)
        elif errors.kind == "positive":
            gaps = _gamma_gaps(y, variance, scores)
        else:  # fractions, and shares with correlated errors
            gaps = _beta_gaps(y, variance, scores)
    return _ThinnedParts(gaps=gaps, shares=np.full((FOLDS, len(y)), 1 / FOLDS), reading_gaps=reading_gaps)


def _reading_gaps(
    readings: SharedReadings, splittable: Array, scores: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Return each covariate's normal gaps, (folds, cells), given the direct estimates' normal ``scores``.

    An area's scores are L z, for the Cholesky factor L of its errors' correlations. The first of z is the given one.
    """
    independent = np.dstack([scores, rng.standard_normal((*scores.shape, len(readings.names)))])
    correlated = np.einsum("ijk,fik->jfi", np.linalg.cholesky(readings.correlation[splittable]), independent)
    gaps = map(_normal_gaps, readings.variance[:, splittable], correlated[1:])
    return dict(zip(readings.names, gaps, strict=True))


def _normal_scores(errors: ErrorModel, rng: np.random.Generator) -> Array:
    """Draw standard normals z, (folds, cells). Within a fold, they are correlated as the sampling errors are."""
    if errors.correlation is None:
        return rng.standard_normal((FOLDS, len(errors.direct)))
    independent = rng.standard_normal((FOLDS, *errors.layout.shape))  # (folds, areas, slots)
    return errors.layout.cells(independent @ np.linalg.cholesky(errors.correlation).T)


def _normal_gaps(variance: Array, scores: Array) -> Array:
    """Return the gaps √(K V) (z_k − z̄). Each normal part then has the variance K V, and their mean is y."""
    return np.sqrt(FOLDS * variance) * (scores - scores.mean(axis=0))


def _gamma_gaps(y: Array, variance: Array, scores: Array) -> Array:
    """Return the gaps of the parts K y g_k / Σ g, where g_k is the gamma of shape a / K at the quantile Φ(z_k).

    y is taken for a gamma of the shape a = y² / V. That is a sum of K gammas of the shape a / K, whose shares are
    independent of their sum.
    """
    part_shape = y**2 / variance / FOLDS
    gammas = special.gammaincinv(part_shape, special.ndtr(scores)) + np.finfo(float).tiny
    return y * (FOLDS * gammas / gammas.sum(axis=0) - 1)


def _beta_gaps(y: Array, variance: Array, scores: Array) -> Array:
    """Return the gaps (K − 1) (y − r_k), where r_k is what is left without part k.

    r_k is beta, with the mean y, and the variance that it would have given y for normal parts, V / (K − 1). So its
    concentration α + β is y (1 − y) (K − 1) / V − 1, though at least 1. It lies at the quantile of z_k − z̄. These parts
    are only about independent. An estimate of 0 or 1 has no gaps.
    """
    inside = (y > 0) & (y < 1)
    mean = y[inside]
    remainder_variance = variance[inside] / (FOLDS - 1)
    concentration = np.maximum(mean * (1 - mean) / remainder_variance - 1, 1)
    standardised = (scores - scores.mean(axis=0)) * np.sqrt(FOLDS / (FOLDS - 1))
    quantiles = special.ndtr(standardised[:, inside])
    remainders = special.betaincinv(mean * concentration, (1 - mean) * concentration, quantiles)
    remainders = np.clip(remainders, _MARGIN * mean, 1 - _MARGIN * (1 - mean))
    gaps = np.zeros_like(scores)
    gaps[:, inside] = (FOLDS - 1) * (mean - remainders)
    return gaps


def _count_gaps(rate: Array, exposure: Array, dispersion: float, rng: np.random.Generator) -> Array:
    """Return the gaps in the rate, when each part has 1 / K of the exposure.

    A Poisson count falls into K parts as a multinomial. A negative binomial one of the shape 1 / φ does so as a
    Dirichlet-multinomial with the weights 1 / (K φ). Its parts are then independent negative binomials.
    """
    chances = np.full(FOLDS, 1 / FOLDS)
    if dispersion > _LEAST_DISPERSION:
        chances = rng.dirichlet(chances / dispersion, len(rate))
    counts = np.round(rate * exposure).astype(np.int64)
    events = rng.multinomial(counts, chances)  # (cells, folds)
    return FOLDS * events.T / exposure - rate


def _parts_of_trials(share: Array, size: Array, rng: np.random.Generator) -> _ThinnedParts:
    """Deal each cell's effective trials evenly, so that the parts' successes are hypergeometric.

    ``size`` is rounded to whole trials. Successes that are not whole are rounded at random, which keeps their mean.
    """
    trials = np.minimum(np.round(size), _MOST_TRIALS).astype(np.int64)
    successes = np.floor(share * trials + rng.uniform(_ROUNDING, 1 - _ROUNDING, len(share))).astype(np.int64)
    # With the turns 0 to K − 1 in any order, the parts' trials add up to the whole's, and differ by at most one.
    turns = rng.permuted(np.tile(np.arange(FOLDS), (len(share), 1)), axis=1).T
    trials_by_part = (trials + turns) // FOLDS

    successes_left = successes
    failures_left = trials - successes
    gaps = []
    for part_trials in trials_by_part:
        never_empty_failures = np.maximum(failures_left, successes_left == 0)  # The last parts may draw from nothing.
        part_successes = rng.hypergeometric(successes_left, never_empty_failures, part_trials)
        successes_left = successes_left - part_successes
        failures_left = failures_left - (part_trials - part_successes)
        gaps.append(part_successes / np.maximum(part_trials, 1) - successes / trials)
    return _ThinnedParts(gaps=np.array(gaps), shares=trials_by_part / trials, reading_gaps={})


def _remainder(errors: ErrorModel, gap: Array, share: Array, reading_gaps: Mapping[str, Array]) -> _Remainder:
    """Take out a part with this ``gap`` and ``share`` s. That leaves y − gap × s / (1 − s), of variance V / (1 − s).

    Under a log or a logit, the standard error moves with the estimate, so that it stays known on that scale. It is in
    proportion to y, or to y (1 − y).
    """
    y = errors.direct
    kept = 1 - share
    direct = y - gap * share / kept
    se_ratio = kept**-0.5
    if errors.kind == "positive":
        direct = np.maximum(direct, _MARGIN * y)
        se_ratio = se_ratio * np.nan_to_num(direct / y, nan=1)
    elif errors.kind == "fraction":
        se_ratio = se_ratio * np.nan_to_num(direct * (1 - direct) / (y * (1 - y)), nan=1)
    elif errors.kind == "share":
        direct = np.clip(direct, 0, 1)
    elif errors.kind == "count":
        direct = np.clip(direct, 0, np.inf)
    changes = {name: -reading_gap * share / kept for name, reading_gap in reading_gaps.items()}
    return _Remainder(direct=direct, share=kept, se_ratio=se_ratio, reading_changes=changes)


def _with_remainder(remainder: _Remainder, model: Model) -> Model:
    """State the model again on the ``remainder``.

    The changed errors and sizes get new columns, since the formula may use the old.
    """
    given = model._arguments
    outcomes = list(model._data.terms)

    def by_outcome(values: Array) -> Array:
        """Lay out values of the cells as (outcomes, rows of the caller's table)."""
        return values[model._areas.order].reshape(-1, len(outcomes)).T

    direct = by_outcome(remainder.direct)
    share = by_outcome(remainder.share)
    se_ratio = by_outcome(remainder.se_ratio)
    factors_by_argument = {"variance": se_ratio**2, "se": se_ratio, "moe": se_ratio, "n": share, "exposure": share}

    source = Table(given["data"]).named(outcomes)
    columns: dict[str, Array] = {}
    changes: dict[str, Any] = {}
    for argument, factors in factors_by_argument.items():
        if given.get(argument) is None:
            continue
        new_names = [f"thinned {argument} {k}" for k in range(len(outcomes))]
        for new_name, old_name, factor in zip(new_names, _columns_of(model, argument), factors, strict=True):
            old = source.numbers(old_name)
            columns[new_name] = old * factor
            if argument == "n":  # A sample keeps at least one unit.
                columns[new_name] = np.maximum(columns[new_name], np.minimum(old, 1))
        changes[argument] = new_names if len(outcomes) > 1 else new_names[0]
    for k, outcome in enumerate(outcomes):
        if "exposure" in given:  # The outcome is a count, and the direct estimate its rate.
            columns[outcome] = np.round(direct[k] * columns[f"thinned exposure {k}"])
        else:
            columns[outcome] = direct[k]

    if remainder.reading_changes:
        of_readings = _thinned_readings(remainder, model, source)
        columns |= of_readings.columns
        changes |= of_readings.arguments

    data = source.frame.assign(**columns)
    _forget_percent_signs(data, outcomes)
    formula = model.formula.split("; ") if len(outcomes) > 1 else model.formula
    return model._restate(formula, data=data, **changes)


class _Restatement(NamedTuple):
    """New columns of a model's table, and the arguments that name them."""

    columns: dict[str, Array]
    arguments: dict[str, Any]


def _thinned_readings(remainder: _Remainder, model: Model, source: Table) -> _Restatement:
    """Return what is left of the covariates that were split, with their errors and covariances.

    The standard errors grow by 1 / √share. The covariance of two variables that were both split grows as the product
    of their standard errors does. Any other stays as it is, since what was added is independent of the data.
    """
    given = model._arguments
    order = model._areas.order
    (outcome,) = model._data.terms
    reading_ratio = remainder.share[order] ** -0.5
    se_ratios = {outcome: remainder.se_ratio[order], **dict.fromkeys(remainder.reading_changes, reading_ratio)}
    columns = {
        str(source.column(name).name): source.numbers(name) + change[order]
        for name, change in remainder.reading_changes.items()
        if source.has(name)
    }

    def rescaled(column: str, factor: Array, label: str) -> str:
        """Add the ``column`` times the ``factor``, and return its name."""
        name = f"thinned {label}"
        columns[name] = source.numbers(column) * factor
        return name

    arguments = {}
    for argument, power in {"covariate_variance": 2, "covariate_se": 1, "covariate_moe": 1}.items():
        if given.get(argument):
            arguments[argument] = dict(given[argument])
            for name in se_ratios.keys() & given[argument].keys():
                arguments[argument][name] = rescaled(given[argument][name], reading_ratio**power, f"error of {name}")
    if given.get("covariance"):
        arguments["covariance"] = dict(given["covariance"])
        for (first, second), column in given["covariance"].items():
            if first in se_ratios and second in se_ratios:
                factor = se_ratios[first] * se_ratios[second]
                arguments["covariance"][first, second] = rescaled(column, factor, f"covariance of {first}, {second}")
    return _Restatement(columns=columns, arguments=arguments)


def _columns_of(model: Model, argument: str) -> list[Any]:
    """Return the argument's column for each outcome, whether it gives one for all, a mapping, or a list."""
    value = model._arguments[argument]
    outcomes = list(model._data.terms)
    if isinstance(value, str):
        return [value] * len(outcomes)
    if hasattr(value, "keys"):
        return [value[outcome] for outcome in outcomes]
    return list(value)


def _forget_percent_signs(data: pd.DataFrame, outcomes: list[str]) -> None:
    """The thinned outcomes are in the model's units already, and must not be divided by 100 again."""
    for name in outcomes:
        remarks_on(data, name).pop("percent", None)
