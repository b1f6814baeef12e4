"""Split each direct estimate into independent parts (Neufeld, Dharamshi, Gao and Witten, 2024)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayessae.area.assembly import AreaModel
from bayessae.data.remarks import remarks_on
from bayessae.data.table import Table
from bayessae.model import Model
from bayessae.numerics.arrays import Array
from bayessae.validation.sampling_errors import ErrorModel, Pilot, read_errors
from bayessae.validation.splits import FOLDS, Split, Splitting

_SD_POWERS = {"variance": 2, "se": 1, "moe": 1}  # Each is proportional to this power of the standard error.
_MOST_TRIALS = 500_000_000  # NumPy's hypergeometric takes under a billion.
_LEAST_DISPERSION = 1e-9  # below which counts are Poisson
_MARGIN = 1e-6  # The least part of its distance from 0 or 1 that a fraction keeps.


class _Parts(NamedTuple):
    """Both are shaped (folds, cells)."""

    gaps: Array  # each part's estimate, less the whole's
    shares: Array  # of the data


class _Rest(NamedTuple):
    """What is left of each cell without one part."""

    direct: Array
    kept: Array  # the share of the data
    sd_ratio: Array  # of its standard error to the whole's


def thinning(models: Sequence[AreaModel], pilot: Pilot) -> Splitting:
    """Counts are split as counts, shares as trials, what must stay positive as gammas, and the rest as normals."""
    errors, areas = read_errors(models, pilot), models[0]._areas
    scored = np.isfinite(errors.direct + errors.variance)

    def one_round(rng: np.random.Generator) -> Iterator[Split]:
        gaps, shares = np.zeros((2, FOLDS, len(scored)))
        gaps[:, scored], shares[:, scored] = _parts(errors, scored, rng)
        for gap, share in zip(gaps, shares, strict=True):
            yield Split(partial(_thinned, _rest(errors, gap, share)), np.where(share > 0, gap, np.nan))

    first_outcome = np.arange(len(scored)) % errors.layout.outcomes == 0
    described = f"each direct estimate of {areas.outcome.split(', ')[0]} was split into {FOLDS} independent parts"
    if errors.assumed:
        described += f", given {errors.assumed}"
    variance = np.where(scored & first_outcome, errors.variance, np.nan)
    return Splitting(areas.labels, errors.direct, variance, one_round, described)


def _parts(errors: ErrorModel, scored: Array, rng: np.random.Generator) -> _Parts:
    y, variance, size = errors.direct[scored], errors.variance[scored], errors.size[scored]
    equal = np.full((FOLDS, len(y)), 1 / FOLDS)
    if errors.kind == "count":
        return _Parts(_count_gaps(y, size, errors.dispersion, rng), equal)
    if errors.kind == "share" and errors.correlation is None:
        return _parts_of_trials(y, size, rng)
    scores = _normal_scores(errors, rng)[:, scored]
    gaps = {"normal": _normal_gaps, "positive": _gamma_gaps}.get(errors.kind, _beta_gaps)
    return _Parts(gaps(y, variance, scores), equal)


def _normal_scores(errors: ErrorModel, rng: np.random.Generator) -> Array:
    """Standard normals by fold and cell. Within a fold, they are correlated as the sampling errors are."""
    if errors.correlation is None:
        return rng.standard_normal((FOLDS, len(errors.direct)))
    grid = rng.standard_normal((FOLDS, *errors.layout.shape))
    return errors.layout.cells(grid @ np.linalg.cholesky(errors.correlation).T)


def _normal_gaps(y: Array, variance: Array, scores: Array) -> Array:
    """Each of K parts has K times the whole's variance, and their mean is the whole."""
    return np.sqrt(FOLDS * variance) * (scores - scores.mean(axis=0))


def _gamma_gaps(y: Array, variance: Array, scores: Array) -> Array:
    """A gamma of the shape a = y² / variance is the sum of K gammas of the shape a / K."""
    parts = special.gammaincinv(y**2 / variance / FOLDS, special.ndtr(scores)) + np.finfo(float).tiny
    return y * (FOLDS * parts / parts.sum(axis=0) - 1)


def _beta_gaps(y: Array, variance: Array, scores: Array) -> Array:
    """What is left without a part is beta, with the mean y and the variance that a normal's would have, V / (K − 1)."""
    inside = (y > 0) & (y < 1)
    mean, rest_variance = y[inside], variance[inside] / (FOLDS - 1)
    concentration = np.maximum(mean * (1 - mean) / rest_variance - 1, 1)
    centred = (scores - scores.mean(axis=0)) * np.sqrt(FOLDS / (FOLDS - 1))
    rest = special.betaincinv(mean * concentration, (1 - mean) * concentration, special.ndtr(centred[:, inside]))
    gaps = np.zeros_like(scores)
    gaps[:, inside] = (FOLDS - 1) * (mean - np.clip(rest, _MARGIN * mean, 1 - _MARGIN * (1 - mean)))
    return gaps


def _count_gaps(rate: Array, exposure: Array, dispersion: float, rng: np.random.Generator) -> Array:
    """A Poisson count falls into K parts as a multinomial.

    A negative binomial one of the shape 1 / φ does so as a Dirichlet-multinomial with the weights 1 / (K φ). Its parts
    are then independent negative binomials.
    """
    chances = np.full(FOLDS, 1 / FOLDS)
    if dispersion > _LEAST_DISPERSION:
        chances = rng.dirichlet(chances / dispersion, len(rate))
    events = rng.multinomial(np.round(rate * exposure).astype(np.int64), chances)
    return FOLDS * events.T / exposure - rate


def _parts_of_trials(share: Array, size: Array, rng: np.random.Generator) -> _Parts:
    """Deal the effective trials evenly. Successes that are not whole are rounded at random."""
    trials = np.minimum(np.round(size), _MOST_TRIALS).astype(np.int64)
    successes = np.floor(share * trials + rng.uniform(1e-6, 1 - 1e-6, len(share))).astype(np.int64)
    turns = rng.permuted(np.tile(np.arange(FOLDS), (len(share), 1)), axis=1).T
    dealt = (trials + turns) // FOLDS
    successes_left, failures_left, gaps = successes, trials - successes, []
    for taken in dealt:
        drawn = rng.hypergeometric(successes_left, np.maximum(failures_left, successes_left == 0), taken)
        successes_left, failures_left = successes_left - drawn, failures_left - (taken - drawn)
        gaps.append(drawn / np.maximum(taken, 1) - successes / trials)
    return _Parts(np.array(gaps), dealt / trials)


def _rest(errors: ErrorModel, gap: Array, share: Array) -> _Rest:
    """Under a log or a logit, the standard error moves with the estimate, so that it stays known on that scale."""
    y, kept = errors.direct, 1 - share
    rest, sd_ratio = y - gap * share / kept, kept**-0.5
    if errors.kind == "positive":
        rest = np.maximum(rest, _MARGIN * y)
        sd_ratio = sd_ratio * np.nan_to_num(rest / y, nan=1)
    elif errors.kind == "fraction":
        sd_ratio = sd_ratio * np.nan_to_num(rest * (1 - rest) / (y * (1 - y)), nan=1)
    elif errors.kind != "normal":
        rest = np.clip(rest, 0, 1 if errors.kind == "share" else np.inf)
    return _Rest(rest, kept, sd_ratio)


def _columns(model: Model, argument: str) -> list[Any]:
    """Return the argument's column for each outcome."""
    value, names = model._arguments[argument], list(model._data.terms)
    if isinstance(value, str):
        return [value] * len(names)
    return [value[name] for name in names] if hasattr(value, "keys") else list(value)


def _thinned(rest: _Rest, model: Model) -> Model:
    """The changed errors and sizes get new columns, since the formula may use the old."""
    given, names = model._arguments, list(model._data.terms)
    direct, kept, sd_ratio = (values[model._areas.order].reshape(-1, len(names)).T for values in rest)
    factors = {argument: sd_ratio**power for argument, power in _SD_POWERS.items()} | {"n": kept, "exposure": kept}
    source, columns, changes = Table(given["data"]).named(names), dict[str, Array](), dict[str, Any]()
    for argument, by_outcome in factors.items():
        if given.get(argument) is None:
            continue
        new_names = [f"thinned {argument} {k}" for k in range(len(names))]
        for name, old_name, factor in zip(new_names, _columns(model, argument), by_outcome, strict=True):
            old = source.numbers(old_name)
            columns[name] = np.maximum(old * factor, np.minimum(old, 1)) if argument == "n" else old * factor
        changes[argument] = new_names if len(names) > 1 else new_names[0]
    for k, name in enumerate(names):
        columns[name] = np.round(direct[k] * columns[f"thinned exposure {k}"]) if "exposure" in given else direct[k]
    data = source.frame.assign(**columns)
    _forget_percent_signs(data, names)
    formula = model.formula.split("; ") if len(names) > 1 else model.formula
    return model._restate(formula, data=data, **changes)


def _forget_percent_signs(data: pd.DataFrame, outcomes: list[str]) -> None:
    """The thinned outcomes are in the model's units already, and must not be divided by 100 again."""
    for name in outcomes:
        remarks_on(data, name).pop("percent", None)
