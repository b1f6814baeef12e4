"""Split records that stand for many units, as those units would be split one by one.

To hold out a whole cell, such as an area's oldest people, would take the differences between cells for sampling error.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayessae.data.table import Table
from bayessae.model import Model
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records
from bayessae.unit.models import NestedError
from bayessae.validation.splits import FOLDS, Split, Splitting

_MOST_DEALT = 10**9  # NumPy's multivariate hypergeometric takes fewer.


class _Dealt(NamedTuple):
    """Both are shaped (folds, records)."""

    outcomes: Array
    amounts: Array  # trials or exposure


def are_cells(every: Sequence[Records]) -> bool:
    """Whether records with an exposure are the cells of a table, and not a sample of units.

    They are if most rows of the population have a record and none has two; or if the areas repeat a few patterns of
    covariates, once each.
    """
    for records in every:
        sampled, population = records.n > 0, records.population
        rows = np.bincount(population.area[population.row_cells])[sampled]
        if (records.n[sampled] <= rows).all() and 2 * records.n.sum() > rows.sum():
            return True
        varying = ~np.isin(records.design.names, records.area_design[1])
        patterns = np.unique(np.column_stack([records.matrix[:, varying], np.ones(len(records.y))]), axis=0)
        in_areas = np.unique(np.column_stack([records.matrix[:, varying], records.codes]), axis=0)
        if len(in_areas) == len(records.y) and len(patterns) <= 2 * records.n.max():
            return True
    return False


def split_cells(records: Records, rows: Array, amounts: Array, totals: Array, binomial: bool) -> Splitting:
    """``rows`` places the records in the caller's table. ``totals`` has each area's trials or exposure, or infinity.

    With weights w that give Σ w m = 1 in each area, for a record's m units, the direct estimate is p = Σ w y. Its
    variance is Σ w² S M / (M − 1) times the unsampled share, for M units in all. S is the sum of squares of a record's
    units around p: (y − m p)² / m, plus y (1 − y / m) for trials or y (1 − 1 / m) for events.

    An exposure that is no whole number of a finite population's units is taken as fixed. The variance is then Σ w² y.
    """
    codes, y = records.codes, records.y

    def by_area(values: Array) -> Array:
        return np.bincount(codes, values, len(totals))

    weights = records.shares / by_area(records.shares * amounts)[codes]
    taken = np.where(records.n > 0, by_area(amounts), np.nan)
    direct = np.where(records.n > 0, by_area(weights * y), np.nan)
    unsampled = 1 - 1 / (np.where(records.n > 0, by_area(weights**2 * amounts), np.nan) * totals)
    counted = binomial or bool(np.isfinite(totals).all() and (amounts == np.round(amounts)).all())
    if counted:
        within = y * (1 - (y if binomial else 1) / amounts)
        squares = within + (y - amounts * direct[codes]) ** 2 / amounts
        variance = by_area(weights**2 * squares) * taken / np.where(taken > 1, taken - 1, np.nan)
    else:
        variance = by_area(weights**2 * y)

    def one_round(rng: np.random.Generator) -> Iterator[Split]:
        if binomial:
            dealt = _deal_trials(y, amounts, codes, rng)
        elif counted:
            dealt = _deal_events(y, _deal_trials(np.zeros_like(y), amounts, codes, rng).amounts, rng)
        else:
            dealt = _deal_events(y, np.tile(amounts / FOLDS, (FOLDS, 1)), rng)
        for outcomes, held in zip(*dealt, strict=True):
            share = by_area(held) / taken
            gaps = unsampled * by_area(weights * (outcomes - held * direct[codes])) / np.where(share > 0, share, np.nan)
            yield Split(partial(_with_rest, rows, y - outcomes, amounts - held), gaps)

    described = (
        f"the {'trials' if binomial else 'events'} were dealt into {FOLDS} folds, and scored on {records.outcome}"
    )
    variance = np.where(np.isclose(taken, totals), np.nan, unsampled * variance)
    return Splitting(records.population.labels, direct, variance, one_round, described)


def _deal_trials(successes: Array, trials: Array, areas: Array, rng: np.random.Generator) -> _Dealt:
    """Shuffle each area's trials, and give each fold as many."""
    left = np.column_stack([successes, trials - successes]).astype(np.int64)
    dealt = np.zeros((FOLDS, *left.shape), np.int64)
    for members in np.split(np.argsort(areas, kind="stable"), np.cumsum(np.bincount(areas))[:-1]):
        urn = left[members].ravel()
        if not 0 < urn.sum() < _MOST_DEALT:
            dealt[:, members] = np.moveaxis(rng.multinomial(left[members], np.full(FOLDS, 1 / FOLDS)), -1, 0)
            continue
        for fold, count in enumerate((urn.sum() + rng.permutation(FOLDS)) // FOLDS):
            drawn = rng.multivariate_hypergeometric(urn, count)
            dealt[fold, members] = drawn.reshape(-1, 2)
            urn = urn - drawn
    return _Dealt(dealt[..., 0], dealt.sum(axis=-1))


def _deal_events(events: Array, exposures: Array, rng: np.random.Generator) -> _Dealt:
    """Each event falls into a fold at random, in proportion to the folds' ``exposures``."""
    chances = exposures / exposures.sum(axis=0)
    return _Dealt(rng.multinomial(events.astype(np.int64), chances.T).T, exposures)


def _with_rest(rows: Array, outcomes: Array, amounts: Array, model: Model) -> Model:
    """The remaining trials or exposure get a new column in every table, since the formula may use the old."""
    given, left = model._arguments, amounts > 0
    assert isinstance(model, NestedError)
    outcome = model._data.records.outcome
    sample = Table(given["sample"]).named([outcome]).frame.take(rows[left])
    argument = next((name for name in ("trials", "exposure") if given.get(name) is not None), None)
    if argument is None:  # Such a model takes each record's share or rate as its outcome.
        return model._restate(model.formula, sample=sample.assign(**{outcome: outcomes[left] / amounts[left]}))
    old, new = given[argument], f"thinned {argument}"
    changes: dict[str, Any] = {argument: new, "sample": sample.assign(**{outcome: outcomes[left], new: amounts[left]})}
    for name in ("population", "census"):
        if given.get(name) is not None and old in (frame := Table(given[name]).named([old]).frame):
            changes[name] = given[name].assign(**{new: frame[old]})
    if given.get("count") == old:
        changes["count"] = new
    return model._restate(model.formula, **changes)
