"""Deal a sample's units into folds. Clusters stay whole, and each area's are spread evenly."""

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
from bayessae.unit.poverty.data import Poverty
from bayessae.unit.poverty.indicators import Indicator
from bayessae.validation.cells import are_cells, split_cells
from bayessae.validation.splits import FOLDS, Split, Splitting


class _Sampled(NamedTuple):
    """An area's true value is the mean of ``values``, in which each record counts for its size."""

    records: Records
    values: Array
    sizes: Array
    name: str
    amount: str | None = None  # the argument that gave the sizes: "trials" or "exposure"

    @property
    def rows(self) -> Array:
        """Each record's row in the caller's table."""
        return np.flatnonzero(self.records.used)[self.records.rows]

    def in_order_of(self, other: "_Sampled", values: Array) -> Array:
        """Put values of these records in the working order of the ``other`` model's."""
        return values[np.argsort(self.rows)][np.argsort(np.argsort(other.rows))]


def _indicator(data: Poverty) -> Indicator:
    if not (means := [one for one in data.indicators if one.function is None]):
        raise InputError(
            "validate scores a poverty map on its headcount, or else its mean, gap or severity. Ask for one."
        )
    return min(means, key=lambda one: one.power != 0)


def _sampled(model: Model) -> _Sampled:
    if isinstance(data := model._data, Poverty):
        indicator = _indicator(data)
        return _Sampled(data.records, indicator.of_each(data.records.y, data.sample_line), data.sizes, indicator.name)
    assert isinstance(model, NestedError)
    records, sizes = model._data.records, model._data.records.amounts.sample
    amount = next((name for name in ("trials", "exposure") if model._arguments.get(name) is not None), None)
    return _Sampled(records, records.y / sizes, sizes, records.outcome, amount)


def folds(models: Sequence[Model]) -> Splitting:
    """The clusters, weights and trials of any one model describe the survey, and so they are used for all."""
    every = [_sampled(model) for model in models]
    _refuse_other_samples(every)
    chosen = next((k for k, one in enumerate(every) if one.amount is not None), 0)
    sample = every[chosen]._replace(records=_with_design(every[chosen], every))
    records = sample.records
    if sample.amount is None:
        return _deal_records(sample, records.size)
    totals = np.asarray(models[chosen]._areas.size)
    if records.clusters is None and (sample.amount == "trials" or are_cells([one.records for one in every])):
        return split_cells(records, sample.rows, sample.sizes, totals, sample.amount == "trials")
    taken = np.bincount(records.codes, sample.sizes, len(totals))
    return _deal_records(sample, totals * np.maximum(records.n, 1) / np.where(taken > 0, taken, 1))


def _refuse_other_samples(every: Sequence[_Sampled]) -> None:
    first, labels = every[0], every[0].records.population.labels.map(str)
    for one in every[1:]:
        same_length = len(one.records.source) == len(first.records.source)
        if not same_length or not np.array_equal(np.sort(one.rows), np.sort(first.rows)):
            raise InputError(
                "The models must have the same sample, with its rows in the same order. Remove from it any records "
                "of weight zero, which only a model with weights leaves out."
            )
        if not labels.equals(one.records.population.labels.map(str)):
            raise InputError("The models must have the same areas and periods, with the same keys.")
        if not np.allclose(one.in_order_of(first, one.values), first.values, rtol=1e-9, atol=0):
            raise InputError(
                "The models must have the same outcome and the same sample, with its rows in the same order."
            )
        if one.amount == first.amount and not np.allclose(one.in_order_of(first, one.sizes), first.sizes):
            raise InputError(
                "The models count their records differently, so they estimate different things. Give each the same "
                "household_size, trials or exposure."
            )


def _with_design(sample: _Sampled, every: Sequence[_Sampled]) -> Records:
    """Return its records with the first weights that any model has, and with the largest clusters."""
    weights = [one.in_order_of(sample, values) for one in every if (values := one.records.weights) is not None]
    clusters = [one.in_order_of(sample, values) for one in every if (values := one.records.clusters) is not None]
    return replace(sample.records, weights=next(iter(weights), None), clusters=min(clusters, key=np.max, default=None))


def _deal_records(sample: _Sampled, population: Array) -> Splitting:
    """``population`` has the number of such records in the whole of each area.

    A lot is a cluster, or else a record. With the weighted residuals r of an area's L lots, a fold with l of them has
    an estimate that is (L / l) Σ r from the whole's, to first order. That gap, and the variance L / (L − 1) Σ r², are
    each multiplied by the unsampled share.
    """
    records, rows = sample.records, sample.rows
    codes, count = records.codes, len(records.n)
    weights = records.shares * sample.sizes / np.bincount(codes, records.shares * sample.sizes)[codes]
    direct = np.where(records.n > 0, np.bincount(codes, weights * sample.values, count), np.nan)
    lots = np.arange(len(codes)) if records.clusters is None else records.clusters
    places = np.zeros(lots.max() + 1, dtype=int)
    places[lots] = records.population.places[codes]

    # A cluster that is seen in several periods is dealt once, and has a residual in each.
    groups, members = (lots, lots) if records.clusters is None else records.groups
    residuals, areas = np.bincount(groups, weights * (sample.values - direct[codes])), codes[members]
    all_lots, unsampled = np.bincount(areas, minlength=count), 1 - records.effective_n / population
    scored = (all_lots > 1) & ~np.isclose(records.n, population)
    variance = unsampled * np.bincount(areas, residuals**2, count) * all_lots / np.where(scored, all_lots - 1, np.nan)

    def one_round(rng: np.random.Generator) -> Iterator[Split]:
        dealt = np.empty(len(places), dtype=int)
        shuffled = np.lexsort([rng.random(len(places)), rng.permutation(places.max() + 1)[places]])
        dealt[shuffled] = np.arange(len(places)) % FOLDS
        for fold in range(FOLDS):
            out, kept = dealt[lots] == fold, np.ones(len(records.source), dtype=bool)
            kept[rows[out]] = False
            taken, sums = np.bincount(areas, out[members], count), np.bincount(areas, residuals * out[members], count)
            yield Split(partial(_without, kept), unsampled * sums * all_lots / np.where(taken > 0, taken, np.nan))

    lot = "units" if records.clusters is None else "clusters"
    described = f"the {lot} were dealt into {FOLDS} folds, and scored on {sample.name}"
    return Splitting(records.population.labels, direct, variance, one_round, described)


def _without(kept: Array, model: Model) -> Model:
    """A poverty map keeps its line, and needs only the indicator that is scored."""
    sample = model._arguments["sample"][kept]
    if not isinstance(data := model._data, Poverty):
        return model._restate(model.formula, sample=sample)
    name, given = _indicator(data).name, model._arguments["indicators"]
    given = given.values() if isinstance(given, Mapping) else [given] if isinstance(given, str) else given
    entry = list(given)[[one.name for one in data.indicators].index(name)]
    return model._restate(model.formula, sample=sample, line=data.line, indicators={name: entry})
