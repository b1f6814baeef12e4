"""Deal a sample's units into folds. Clusters stay whole, and each area's are spread evenly.

An *area* is here an area in one period, unless periods are mentioned.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayessae.errors import InputError
from bayessae.model import Model
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records
from bayessae.unit.models import NestedError
from bayessae.unit.poverty.data import PovertyData
from bayessae.unit.poverty.indicators import Indicator
from bayessae.validation.cells import amount_argument, are_cells, split_cells
from bayessae.validation.splits import FOLDS, Split, Splitting

_ROUNDING = 1e-9  # the relative difference up to which two models' outcomes are the same


class _ScoredSample(NamedTuple):
    """One model's sample. An area's true value is the mean of ``values``, in which each record counts for its size."""

    records: Records
    values: Array  # (records,): the outcome per unit, or a household's value of the poverty indicator
    sizes: Array  # (records,): the people, trials or exposure
    name: str  # of the outcome or the indicator
    amount: str | None = None  # the argument that gave the sizes: "trials" or "exposure"

    @property
    def rows(self) -> Array:
        """Each record's row in the caller's table."""
        return np.flatnonzero(self.records.used)[self.records.rows]

    def in_order_of(self, other: "_ScoredSample", values: Array) -> Array:
        """Put values of these records in the working order of the ``other`` model's."""
        in_callers_order = values[np.argsort(self.rows)]
        ranks_of_other = np.argsort(np.argsort(other.rows))
        return in_callers_order[ranks_of_other]


def folds(models: Sequence[Model]) -> Splitting:
    """Split the sample that unit-level ``models`` share.

    The clusters, weights and trials of any one model describe the survey, and so they are used for all.
    """
    samples = [_scored_sample(model) for model in models]
    _refuse_different_samples(samples)
    chosen = next((k for k, sample in enumerate(samples) if sample.amount is not None), 0)
    records = _with_survey_design(samples[chosen], samples)
    sample = samples[chosen]._replace(records=records)
    if sample.amount is None:
        return _deal_records(sample, records.size)

    population_amounts = np.asarray(models[chosen]._areas.size)
    binomial = sample.amount == "trials"
    if records.clusters is None and (binomial or are_cells([other.records for other in samples])):
        return split_cells(records, sample.rows, sample.sizes, population_amounts, binomial)
    # Whole records are dealt. The population holds as many as its amount would make, at the sample's mean size.
    sampled_amounts = np.bincount(records.codes, sample.sizes, len(population_amounts))
    like_records = population_amounts * np.maximum(records.n, 1) / np.where(sampled_amounts > 0, sampled_amounts, 1)
    return _deal_records(sample, like_records)


def _scored_sample(model: Model) -> _ScoredSample:
    """Return what the model's records are scored on: a poverty indicator, or else the outcome per unit."""
    data = model._data
    if isinstance(data, PovertyData):
        indicator = _scored_indicator(data)
        values = indicator.of_each(data.records.y, data.sample_line)
        return _ScoredSample(records=data.records, values=values, sizes=data.sizes, name=indicator.name)
    assert isinstance(model, NestedError)
    records = model._data.records
    sizes = records.amounts.sample
    return _ScoredSample(
        records=records, values=records.y / sizes, sizes=sizes, name=records.outcome, amount=amount_argument(model)
    )


def _scored_indicator(data: PovertyData) -> Indicator:
    """Return the headcount, which has the power 0, or else the first of the mean, the gap and the severity."""
    means = [indicator for indicator in data.indicators if indicator.function is None]
    if not means:
        raise InputError(
            "validate scores a poverty map on its headcount, or else its mean, gap or severity. Ask for one."
        )
    return next((indicator for indicator in means if indicator.power == 0), means[0])


def _refuse_different_samples(samples: Sequence[_ScoredSample]) -> None:
    """Refuse models that differ in their records, areas, outcomes or sizes."""
    first = samples[0]
    labels = first.records.population.labels.map(str)
    for other in samples[1:]:
        same_length = len(other.records.source) == len(first.records.source)
        if not same_length or not np.array_equal(np.sort(other.rows), np.sort(first.rows)):
            raise InputError(
                "The models must have the same sample, with its rows in the same order. Remove from it any records "
                "of weight zero, which only a model with weights leaves out."
            )
        if not labels.equals(other.records.population.labels.map(str)):
            raise InputError("The models must have the same areas and periods, with the same keys.")
        if not np.allclose(other.in_order_of(first, other.values), first.values, rtol=_ROUNDING, atol=0):
            raise InputError(
                "The models must have the same outcome and the same sample, with its rows in the same order."
            )
        if other.amount == first.amount and not np.allclose(other.in_order_of(first, other.sizes), first.sizes):
            raise InputError(
                "The models count their records differently, so they estimate different things. Give each the same "
                "household_size, trials or exposure."
            )


def _with_survey_design(sample: _ScoredSample, samples: Sequence[_ScoredSample]) -> Records:
    """Return the ``sample``'s records with the first weights that any model has, and with the largest clusters."""
    weights = []
    clusterings = []
    for other in samples:
        if other.records.weights is not None:
            weights.append(other.in_order_of(sample, other.records.weights))
        if other.records.clusters is not None:
            clusterings.append(other.in_order_of(sample, other.records.clusters))
    fewest_clusters = min(clusterings, key=np.max, default=None)
    return replace(sample.records, weights=weights[0] if weights else None, clusters=fewest_clusters)


def _deal_records(sample: _ScoredSample, population_records: Array) -> Splitting:
    """Deal primary sampling units (PSUs) into folds: clusters, or else single records.

    An area's direct estimate is ȳ = Σ w y, with weights that add up to one. Each of its L PSUs has the residual
    r = Σ w (y − ȳ), over its records. To first order, a fold with l of them has the estimate ȳ + (L / l) Σ r. That gap,
    and ȳ's variance L / (L − 1) Σ r², are each multiplied by the unsampled share 1 − n / N. Here n is the effective
    sample size, and N is ``population_records``, (areas,): the number of such records in the whole area.
    """
    records = sample.records
    rows = sample.rows
    area = records.codes
    area_count = len(records.n)
    weights = records.shares * sample.sizes / np.bincount(area, records.shares * sample.sizes)[area]
    direct = np.where(records.n > 0, np.bincount(area, weights * sample.values, area_count), np.nan)

    # A cluster that is seen in several periods is dealt once, and has a residual in each: one for each *visit*.
    if records.clusters is None:
        psu = np.arange(len(area))
        visit = psu
        record_of_visit = psu
    else:
        psu = records.clusters
        visit, record_of_visit = records.groups
    place_of_psu = np.zeros(psu.max() + 1, dtype=int)  # its area, whatever the period
    place_of_psu[psu] = records.population.places[area]
    area_of_visit = area[record_of_visit]
    residuals = np.bincount(visit, weights * (sample.values - direct[area]))

    psu_counts = np.bincount(area_of_visit, minlength=area_count)  # L
    unsampled_share = 1 - records.effective_n / population_records
    scored = (psu_counts > 1) & ~np.isclose(records.n, population_records)
    squares = np.bincount(area_of_visit, residuals**2, area_count)
    variance = unsampled_share * squares * psu_counts / np.where(scored, psu_counts - 1, np.nan)

    def one_round(rng: np.random.Generator) -> Iterator[Split]:
        """Deal the PSUs, and hold out each fold in turn."""
        fold_of_record = _dealt_folds(place_of_psu, rng)[psu]
        for fold in range(FOLDS):
            held_out = fold_of_record == fold
            kept_rows = np.ones(len(records.source), dtype=bool)
            kept_rows[rows[held_out]] = False
            held_visits = held_out[record_of_visit]
            held_counts = np.bincount(area_of_visit, held_visits, area_count)  # l
            held_residuals = np.bincount(area_of_visit, residuals * held_visits, area_count)
            gaps = unsampled_share * held_residuals * psu_counts / np.where(held_counts > 0, held_counts, np.nan)
            yield Split(without=partial(_with_rows, kept_rows), held_out=gaps)

    noun = "units" if records.clusters is None else "clusters"
    return Splitting(
        labels=records.population.labels,
        direct=direct,
        variance=variance,
        round=one_round,
        described=f"the {noun} were dealt into {FOLDS} folds, and scored on {sample.name}",
    )


def _dealt_folds(area_of_psu: Array, rng: np.random.Generator) -> Array:
    """Return each PSU's fold. They are dealt in turn like cards, with the areas shuffled, and the PSUs within each."""
    order_within_area = rng.random(len(area_of_psu))
    order_of_area = rng.permutation(area_of_psu.max() + 1)
    shuffled = np.lexsort([order_within_area, order_of_area[area_of_psu]])
    fold_of_psu = np.empty(len(area_of_psu), dtype=int)
    fold_of_psu[shuffled] = np.arange(len(area_of_psu)) % FOLDS
    return fold_of_psu


def _with_rows(kept: Array, model: Model) -> Model:
    """State the model again on the ``kept`` rows of its sample.

    A poverty map keeps its line, and needs only the indicator that is scored.
    """
    sample = model._arguments["sample"][kept]
    data = model._data
    if not isinstance(data, PovertyData):
        return model._restate(model.formula, sample=sample)
    given = model._arguments["indicators"]
    if isinstance(given, Mapping):
        entries = list(given.values())
    elif isinstance(given, str):
        entries = [given]
    else:
        entries = list(given)
    name = _scored_indicator(data).name
    place = [indicator.name for indicator in data.indicators].index(name)
    return model._restate(model.formula, sample=sample, line=data.line, indicators={name: entries[place]})
