"""Split records that stand for many units, as those units would be split one by one.

To hold out a whole cell, such as an area's oldest people, would take the differences between cells for sampling error.
A record's *amount* is its trials or its exposure.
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
    """What each fold gets of each record. Both are shaped (folds, records)."""

    outcomes: Array  # successes or events
    amounts: Array


def amount_argument(model: Model) -> str | None:
    """Return the argument that gives the model's records their amounts: "trials", "exposure", or None."""
    for argument in ("trials", "exposure"):
        if model._arguments.get(argument) is not None:
            return argument
    return None


def are_cells(models_records: Sequence[Records]) -> bool:
    """Say whether records with an exposure are the cells of a table, and not a sample of units, by any model's view."""
    return any(_cover_the_population(records) or _repeat_few_patterns(records) for records in models_records)


def _cover_the_population(records: Records) -> bool:
    """Say whether the sampled areas have over half as many records as rows of the population, and none has more."""
    population = records.population
    sampled = records.n > 0
    population_rows = np.bincount(population.area[population.row_cells])[sampled]
    return bool((records.n[sampled] <= population_rows).all() and 2 * records.n.sum() > population_rows.sum())


def _repeat_few_patterns(records: Records) -> bool:
    """Say whether the areas repeat a few patterns of covariates, once each.

    Few means at most twice as many as the records of the largest area. Covariates of whole areas do not count.
    """
    _, area_terms = records.area_design
    covariates = records.matrix[:, ~np.isin(records.design.names, area_terms)]
    constant = np.ones(len(records.y))  # so that there is a column, even with no such covariates
    patterns = np.unique(np.column_stack([covariates, constant]), axis=0)
    patterns_in_areas = np.unique(np.column_stack([covariates, records.codes]), axis=0)
    return len(patterns_in_areas) == len(records.y) and len(patterns) <= 2 * records.n.max()


def split_cells(records: Records, rows: Array, amounts: Array, totals: Array, binomial: bool) -> Splitting:
    """Deal each record's trials, or its exposure and events, into folds.

    ``rows`` places the records in the caller's table. ``totals`` has each area's whole amount N, or infinity.

    A record has the outcome y and the amount m, and an area's records have M = Σ m. With weights w that give
    Σ w m = 1, the direct estimate is p = Σ w y, and the effective sample size is n = 1 / Σ w² m. A fold with the
    outcomes y', the amounts m' and the share s = Σ m' / M has the estimate p + Σ w (y' − m' p) / s, to first order.
    That gap, and p's variance, are each multiplied by the unsampled share 1 − n / N.

    The variance is Σ w² S M / (M − 1), with S from `_sums_of_squares`. But an exposure that is no whole number of a
    finite population's units is taken as fixed. The variance is then Poisson's, Σ w² y.
    """
    area = records.codes
    y = records.y
    sampled = records.n > 0

    def by_area(values: Array) -> Array:
        return np.bincount(area, values, len(totals))

    weights = records.shares / by_area(records.shares * amounts)[area]
    sampled_amounts = np.where(sampled, by_area(amounts), np.nan)  # M
    direct = np.where(sampled, by_area(weights * y), np.nan)
    inverse_effective_n = np.where(sampled, by_area(weights**2 * amounts), np.nan)
    unsampled_share = 1 - 1 / (inverse_effective_n * totals)
    counts_units = binomial or bool(np.isfinite(totals).all() and (amounts == np.round(amounts)).all())
    if counts_units:
        squares = _sums_of_squares(y, amounts, direct[area], binomial)
        df = np.where(sampled_amounts > 1, sampled_amounts - 1, np.nan)
        variance = by_area(weights**2 * squares) * sampled_amounts / df
    else:
        variance = by_area(weights**2 * y)

    def one_round(rng: np.random.Generator) -> Iterator[Split]:
        """Deal the records' contents, and hold out each fold in turn."""
        if binomial:
            dealt = _deal_trials(y, amounts, area, rng)
        elif counts_units:
            exposures = _deal_trials(np.zeros_like(y), amounts, area, rng).amounts
            dealt = _deal_events(y, exposures, rng)
        else:
            dealt = _deal_events(y, np.tile(amounts / FOLDS, (FOLDS, 1)), rng)
        for held_outcomes, held_amounts in zip(dealt.outcomes, dealt.amounts, strict=True):
            share = by_area(held_amounts) / sampled_amounts
            residuals = by_area(weights * (held_outcomes - held_amounts * direct[area]))
            gaps = unsampled_share * residuals / np.where(share > 0, share, np.nan)
            yield Split(without=partial(_with_rest, rows, y - held_outcomes, amounts - held_amounts), held_out=gaps)

    noun = "trials" if binomial else "events"
    sampled_whole = np.isclose(sampled_amounts, totals)
    return Splitting(
        labels=records.population.labels,
        direct=direct,
        variance=np.where(sampled_whole, np.nan, unsampled_share * variance),
        round=one_round,
        described=f"the {noun} were dealt into {FOLDS} folds, and scored on {records.outcome}",
    )


def _sums_of_squares(y: Array, amounts: Array, area_mean: Array, binomial: bool) -> Array:
    """Return S, the sum of squares of each record's m units around their area's mean p. All arrays are (records,).

    The record's own mean y / m gives (y − m p)² / m. Around that mean, trials add y (1 − y / m). Events that fall on
    the units at random add y (1 − 1 / m), on average.
    """
    between = (y - amounts * area_mean) ** 2 / amounts
    within = y * (1 - y / amounts) if binomial else y * (1 - 1 / amounts)
    return within + between


def _deal_trials(successes: Array, trials: Array, area: Array, rng: np.random.Generator) -> _Dealt:
    """Shuffle each area's trials, and give each fold as many, to within one. The arrays are (records,).

    The area is an urn with two colours for each record, its successes and its failures. Each fold draws from it
    without replacement. In an urn that is too large for that, each trial picks its fold independently.
    """
    counts = np.column_stack([successes, trials - successes]).astype(np.int64)
    dealt = np.zeros((FOLDS, *counts.shape), np.int64)  # (folds, records, successes or failures)
    records_by_area = np.split(np.argsort(area, kind="stable"), np.cumsum(np.bincount(area))[:-1])
    for members in records_by_area:
        urn = counts[members].ravel()
        if not 0 < urn.sum() < _MOST_DEALT:
            by_fold = rng.multinomial(counts[members], np.full(FOLDS, 1 / FOLDS))
            dealt[:, members] = np.moveaxis(by_fold, -1, 0)
            continue
        fold_sizes = (urn.sum() + rng.permutation(FOLDS)) // FOLDS  # These add up to the urn's size.
        for fold, size in enumerate(fold_sizes):
            drawn = rng.multivariate_hypergeometric(urn, size)
            dealt[fold, members] = drawn.reshape(-1, 2)
            urn = urn - drawn
    return _Dealt(outcomes=dealt[..., 0], amounts=dealt.sum(axis=-1))


def _deal_events(events: Array, exposures: Array, rng: np.random.Generator) -> _Dealt:
    """Let each event fall into a fold at random, in proportion to the folds' ``exposures``, (folds, records)."""
    chances = exposures / exposures.sum(axis=0)
    return _Dealt(outcomes=rng.multinomial(events.astype(np.int64), chances.T).T, amounts=exposures)


def _with_rest(rows: Array, outcomes: Array, amounts: Array, model: Model) -> Model:
    """State the model again, with the ``outcomes`` and ``amounts`` that remain to the records in its ``rows``.

    The remaining amounts get a new column in every table, since the formula may use the old.
    """
    assert isinstance(model, NestedError)
    given = model._arguments
    outcome = model._data.records.outcome
    remains = amounts > 0
    sample = Table(given["sample"]).named([outcome]).frame.take(rows[remains])
    argument = amount_argument(model)
    if argument is None:  # Such a model takes each record's share or rate as its outcome.
        rates = outcomes[remains] / amounts[remains]
        return model._restate(model.formula, sample=sample.assign(**{outcome: rates}))

    old_column = given[argument]
    new_column = f"thinned {argument}"
    sample = sample.assign(**{outcome: outcomes[remains], new_column: amounts[remains]})
    changes: dict[str, Any] = {argument: new_column, "sample": sample}
    for table in ("population", "census"):
        if given.get(table) is None:
            continue
        frame = Table(given[table]).named([old_column]).frame
        if old_column in frame:
            changes[table] = given[table].assign(**{new_column: frame[old_column]})
    if given.get("count") == old_column:
        changes["count"] = new_column
    return model._restate(model.formula, **changes)
