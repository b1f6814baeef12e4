"""A unit-level sample, validated and joined to its population."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.keys import encode
from bayessae.data.labels import aligned
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Table, parts_of
from bayessae.errors import InputError, listing, naming, note
from bayessae.numerics.arrays import TINY, Array, group_codes
from bayessae.numerics.basis import Basis
from bayessae.results.parts import Areas
from bayessae.results.quantity import SHARE, Quantity
from bayessae.unit.inputs.amounts import Amounts, read_amounts, single_units
from bayessae.unit.inputs.population import ROUNDING, Population

_SORTED_UP_TO = 200_000  # records; sorting more would take longer than the fit
_SUBSAMPLE = 20_000  # records, which give a mean to within 1% of an SD
_FIRST_LOOK = 100  # records, which show most outcomes not to be binary

# A robust fit breaks down if these shares of the outcomes, and at least so many, have one value. Judgements.
_HEAP_AT_AN_END = 0.25
_HEAP_ANYWHERE = 0.5
_LEAST_HEAP = 3


class RecordGroups(NamedTuple):
    """The sample's groups: each cluster in each period, or without clusters each sampled area in each period."""

    of_record: Array  # (records,): each record's group
    first: Array  # (groups,): the position of each group's first record


@dataclass(frozen=True)
class Records:
    """The sampled units in the working order, which is ``rows`` of the caller's ``table``.

    They are sorted by value, so that shuffling the table changes no rounding error and no random draw. With periods,
    an "area" here is one area in one period.
    """

    source: pd.DataFrame  # the sample as the caller gave it
    used: Array  # marks its rows that are records: those of zero weight, trials or exposure are not
    table: Table  # those rows in the caller's order, with any covariates joined from the population
    rows: Array | slice  # (records,): each record's row of `table`
    outcome: str  # the column
    terms: Any  # the formula's right side
    design: formulas.Design  # in the caller's order
    constant: set[str]  # covariates that do not vary within cells
    population: Population
    cells: Array  # (records,): each record's cell of the population, which is an area or one block of it
    y: Array  # (records,): the outcome, on the user's scale
    matrix: Array  # (records, terms): the user's design
    basis: Basis  # orthonormalises `matrix`
    weights: Array | None  # (records,): the survey weights w
    cluster: str | None = None  # the column
    clusters: Array | None = None  # (records,): numbered within the areas in turn, and the same in every period
    imputed: bool = False  # whether `matrix` has predictions, where the tables have only stand-ins
    stated_amounts: Amounts | None = None  # if the records have trials or exposure

    @cached_property
    def codes(self) -> Array:
        """Each record's area: (records,)."""
        return self.cells if self.population.blocks is None else self.population.area[self.cells]

    @cached_property
    def n(self) -> Array:
        """The number of records: (areas,)."""
        return np.bincount(self.codes, minlength=len(self.population.labels))

    @cached_property
    def size(self) -> Array:
        """N, the number of units in the population: (areas,). It is infinite where it is not given."""
        return np.bincount(self.population.area, self.population.size)

    @cached_property
    def amounts(self) -> Amounts:
        """The trials or exposure, or else one unit for each record."""
        return self.stated_amounts or single_units(len(self.y), self.population)

    @cached_property
    def total_amount(self) -> Array:
        """The population's units, trials or exposure: (areas,). They are infinite where they are not given."""
        return self.size if self.stated_amounts is None else _total_amounts(self.population, self.stated_amounts)

    @cached_property
    def whole(self) -> Array:
        """Whether the sample has all of an area: (areas,)."""
        return _sampled_whole(self.population, self.codes, self.stated_amounts)

    @cached_property
    def shares(self) -> Array:
        """a = w / Σ w, each record's weight in its area's direct estimate: (records,). Without weights it is 1 / n."""
        if self.weights is None:
            return (1 / np.maximum(self.n, 1))[self.codes]
        return self.weights / np.bincount(self.codes, self.weights)[self.codes]

    def population_design(self) -> Array:
        """Return the design matrix of a census, or its means in each row of a table of means: (rows, terms)."""
        return self.population.rows_design(self.terms, self.design, self.table, self.constant)

    @cached_property
    def effective_n(self) -> Array:
        """Kish's (Σ w)² / Σ w² = 1 / Σ a², the size of an unweighted sample that is as precise: (areas,)."""
        if self.weights is None:
            return self.n
        squares = np.bincount(self.codes, self.shares**2, len(self.n))
        none_or_all = (self.n == 0) | (self.n == self.size)
        return np.where(none_or_all, self.n, 1 / np.maximum(squares, TINY))

    @cached_property
    def groups(self) -> RecordGroups:
        clusters = np.zeros_like(self.codes) if self.clusters is None else self.clusters
        of_record, first = group_codes(self.codes, clusters)
        return RecordGroups(of_record=of_record, first=first)

    def direct(self, values: Array, people: Array | None = None) -> tuple[Array, Array]:
        """Return the weighted area means of ``values``, (records,), and their standard errors, each (areas,).

        The mean is Hájek's, ȳ = Σ a y. Each record counts once, or for its number of ``people``. The variance takes an
        area's k clusters, or else its k records, as independent draws:

            (1 − effective n / N) × k / (k − 1) × Σ_c (Σ_{j in c} a_j (y_j − ȳ))².

        It is NaN for k < 2, but zero where the area is sampled whole.
        """
        areas = len(self.n)
        shares = self.shares
        if people is not None:
            shares = shares * people / np.bincount(self.codes, shares * people)[self.codes]
        mean = np.where(self.n > 0, np.bincount(self.codes, shares * values, areas), np.nan)

        errors = shares * (values - mean[self.codes])
        if self.clusters is None:
            area_of_draw = self.codes
            draws = self.n
        else:
            errors = np.bincount(self.groups.of_record, errors)
            area_of_draw = self.codes[self.groups.first]
            draws = np.bincount(area_of_draw, minlength=areas)
        unsampled = np.maximum(1 - self.effective_n / self.size, 0)
        squares = unsampled * np.bincount(area_of_draw, errors**2, areas)
        variance = np.where(draws > 1, squares * draws / np.maximum(draws - 1, 1), np.nan)
        return mean, np.sqrt(np.where(self.n == self.size, 0, variance))

    @cached_property
    def areas(self) -> Areas:
        """The areas with the outcome's direct estimates."""
        population = self.population
        direct, direct_se = self.direct(self.y)
        weight_sums = None if self.weights is None else np.bincount(self.codes, self.weights, len(self.n))
        return Areas(
            labels=population.labels,
            order=population.order,
            outcome=self.outcome,
            direct=direct,
            direct_se=direct_se,
            n=self.n.astype(float),
            sampled=self.n > 0,
            columns=population.area_table,
            size=self.size,
            quantities=(SHARE if self.binary else Quantity(),),
            survey_weights=weight_sums,
        )

    def one_row_per_area(self, matrix: Array) -> Array:
        """Pick one record's row for each area, from (records, columns) to (areas, columns). Others get zeros."""
        picked = np.zeros((len(self.n), matrix.shape[1]))
        picked[self.codes] = matrix
        return picked

    @cached_property
    def area_design(self) -> tuple[Array, list[str]]:
        """The terms that are constant within areas: their values, (sampled areas, those terms), and their names."""
        picked = self.one_row_per_area(self.matrix)
        constant = (picked[self.codes] == self.matrix).all(axis=0)
        return picked[self.n > 0][:, constant], list(np.array(self.design.names)[constant])

    @cached_property
    def binary(self) -> bool:
        """Whether every outcome is 0 or 1."""
        return bool(np.isin(self.y[:_FIRST_LOOK], (0, 1)).all() and np.isin(self.y, (0, 1)).all())

    @cached_property
    def heap(self) -> str:
        """Words on an outcome value that so many records share that a robust fit would take the rest for outliers.

        The text is empty if there is no such value.
        """
        y = subsample(self.y)
        suspects = (y.min(), _HEAP_AT_AN_END), (y.max(), _HEAP_AT_AN_END), (np.median(y), _HEAP_ANYWHERE)
        for value, least_share in suspects:
            count = (y == value).sum()
            if count >= max(least_share * len(y), _LEAST_HEAP):
                shown = "zero" if value == 0 else f"the same value, {value:g}"
                return f"{count / len(y):.0%} of the values of {self.outcome!r} are {shown}"
        return ""

    def only(self, kept: Array) -> "Records":
        """Return the records that the mask ``kept`` marks, in the same basis."""
        rows = np.arange(len(kept))[self.rows][kept]
        amounts = self.stated_amounts
        return replace(
            self,
            table=Table(self.table.frame.take(np.sort(rows)), self.table.name),
            rows=np.argsort(np.argsort(rows)),
            cells=self.cells[kept],
            y=self.y[kept],
            matrix=self.matrix[kept],
            weights=None if self.weights is None else self.weights[kept],
            clusters=None if self.clusters is None else np.unique(self.clusters[kept], return_inverse=True)[1],
            stated_amounts=None if amounts is None else replace(amounts, sample=amounts.sample[kept]),
        )

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Put arrays over the records in the caller's order, with the caller's index and each record's area."""
        labels = self.population.labels
        keys = {name: labels.get_level_values(level)[self.codes] for level, name in enumerate(labels.names)}
        frame = pd.DataFrame(keys | columns)
        if not isinstance(self.rows, slice):
            frame = frame.take(np.argsort(self.rows))
        index = self.table.frame.index
        repeats_a_key = set(labels.names) & set(index.names)
        return frame.set_axis(pd.RangeIndex(len(index)) if repeats_a_key else index)


def subsample(values: Array) -> Array:
    """Return a view of evenly spaced rows: all of them, or at least `_SUBSAMPLE` and fewer than twice as many."""
    return values[:: max(1, len(values) // _SUBSAMPLE)]


def read_records(
    formula: str,
    sample: TableLike,
    area: str,
    population: Population,
    weights: str | None,
    block: str | None = None,
    joined: Collection[str] | None = None,
    cluster: str | None = None,
    amount: str | None = None,
    trials: bool = False,
    count: str | None = None,
    also: Sequence[str] = (),
) -> Records:
    """Validate a sample, find its records' cells, evaluate the formula, and sort into the working order.

    A covariate that only the population has is joined to the sample: any, or only those named in ``joined``.
    ``amount`` is the column of ``trials`` or else of exposure, and ``count`` that of the units in a row of the census.
    Effects ``also`` read some columns.
    """
    outcome, terms = formulas.split(formula)
    source = as_frame(sample, "sample")
    covariates = list(dict.fromkeys([*formulas.columns_of(terms), *also]))
    keys = [name for key in (area, block, cluster) if key is not None for name in parts_of(key)]
    table = aligned(Table(source, "sample").named(covariates), population.table, [*keys, *covariates])
    used = _used_rows(table, outcome, weights, amount)
    if not used.all():
        table = Table(table.frame[used], table.name)

    if outcome in covariates:
        raise InputError(f"The outcome {outcome!r} is on both sides of the formula. Remove it from the right.")
    y = table.outcome(outcome)
    cells = population.cells_of(table, area, block)
    table.refuse(np.isnan(y), outcome, "is missing", "Fill it in, or remove those rows.")
    amounts = None
    if amount is not None:
        unshared = [*parts_of(area), *(name for name in (outcome, weights, amount) if name is not None)]
        amounts = read_amounts(table, cells, population, amount, trials=trials, count=count, unshared=unshared)
    if amounts is None or not amounts.finite:
        _refuse_oversampling(population, cells)

    table, constant = population.join(table, cells, covariates if joined is None else list(joined))
    design = formulas.design(terms, table)
    formulas.refuse_collective(terms, design, table)
    _refuse_too_few_records(len(y), len(design.names))

    survey_weights = None
    if weights is not None:
        survey_weights = _comparable_weights(table.positive(weights), population, population.area[cells], amounts)
    clusters = None
    if cluster is not None:
        place_of_cell = population.places[population.area]
        clusters = group_codes(place_of_cell[cells], encode(table, cluster)[0])[0]

    rows: Array | slice = slice(None)
    if len(y) <= _SORTED_UP_TO:
        tie_breakers = list(design.matrix.T)
        tie_breakers += [values for values in (survey_weights, clusters) if values is not None]
        tie_breakers += [encode(table, name)[0] for name in [*also, amount] if name is not None]
        rows = _working_order(cells, y, tie_breakers)
    matrix = design.matrix[rows]
    return Records(
        source=source,
        used=used,
        table=table,
        rows=rows,
        outcome=outcome,
        terms=terms,
        design=design,
        constant=constant,
        population=population,
        cells=cells[rows],
        y=y[rows],
        matrix=matrix,
        basis=formulas.full_rank_basis(matrix, design.names),
        weights=None if survey_weights is None else survey_weights[rows],
        cluster=cluster,
        clusters=None if clusters is None else clusters[rows],
        stated_amounts=None if amounts is None else replace(amounts, sample=amounts.sample[rows]),
    )


def _used_rows(table: Table, outcome: str, weights: str | None, amount: str | None) -> Array:
    """Mark the rows that say something. A weight of zero does not, nor do no trials or exposure without a case."""
    used = np.ones(len(table), dtype=bool)
    if weights is not None:
        weightless = table.complete(weights) == 0
        if weightless.any() and not weightless.all():
            note(f"{weightless.sum():,} records of weight zero are left out of the sample")
            used &= ~weightless
    if amount is not None:
        empty = (table.complete(amount) == 0) & ~(table.outcome(outcome) > 0)
        if empty.any():
            note(f"{empty.sum():,} records in which {amount!r} is zero are left out of the sample")
            used &= ~empty
    return used


def _total_amounts(population: Population, amounts: Amounts) -> Array:
    if not amounts.finite:
        return np.full(len(population.labels), np.inf)
    return np.bincount(population.row_areas, amounts.population)


def _sampled_whole(population: Population, areas: Array, amounts: Amounts | None) -> Array:
    """Say which areas have all their units, trials or exposure in the sample, whose records lie in ``areas``."""
    count = len(population.labels)
    if amounts is None:
        return np.bincount(areas, minlength=count) == np.bincount(population.area, population.size)
    return np.bincount(areas, amounts.sample, count) >= _total_amounts(population, amounts) * (1 - ROUNDING)


def _comparable_weights(weights: Array, population: Population, areas: Array, amounts: Amounts | None) -> Array:
    """Give each period's weights a mean of 1. In an area that is sampled whole, every unit counts alike."""
    if isinstance(population.labels, pd.MultiIndex):
        periods = np.asarray(population.labels.codes[1])[areas]
        weights = weights / means_of_groups(weights, periods)
    whole = _sampled_whole(population, areas, amounts)
    if not whole.any():
        return weights
    return np.where(whole[areas], means_of_groups(weights, areas), weights)


def means_of_groups(values: Array, codes: Array) -> Array:
    """Replace each of the ``values`` by the mean of those that have its code."""
    return np.bincount(codes, values)[codes] / np.bincount(codes)[codes]


def _working_order(cells: Array, y: Array, tie_breakers: list[Array]) -> Array:
    """Return the positions that sort by cell, then by outcome, and then by the ``tie_breakers``, the last one first."""
    rows = np.argsort(y)  # Two passes are faster than lexsort, since small integers are sorted by radix.
    rows = rows[np.argsort(cells.astype(np.min_scalar_type(cells.max()))[rows], kind="stable")]
    tied = (np.diff(y[rows]) == 0) & (np.diff(cells[rows]) == 0)
    return np.lexsort([*tie_breakers, y, cells]) if tied.any() else rows


def _refuse_oversampling(population: Population, cells: Array) -> None:
    """Refuse cells that have more records than units."""
    n = np.bincount(cells, minlength=len(population.size))
    over = np.flatnonzero(n > population.size)
    if len(over):
        counts = listing((f"{n[cell]} of {population.size[cell]:g}" for cell in over), 5)
        raise InputError(
            f"The sample has more units than {population.table.name} in "
            f"{naming('area', population.labels[population.area[over]].unique())} ({counts}). Correct the sizes, or "
            "remove repeated records. The population must include the sampled units, and count them: not in percent."
        )


def _refuse_too_few_records(records: int, coefficients: int) -> None:
    """Require a record for each coefficient and for each of the two variances, and one to spare."""
    needed = coefficients + 3
    if records < needed:
        raise InputError(
            f"Too few areas and units: {coefficients} coefficients and two variances need at least "
            f"{needed} units, and there are {records}. Use fewer covariates, or a larger sample."
        )


def refuse_too_few_areas(records: Records, between_terms: int) -> None:
    """Require a sampled area for each coefficient that only areas can determine, and two for the area variance."""
    needed = between_terms + 2
    sampled = np.count_nonzero(records.n)
    if sampled < needed:
        raise InputError(
            f"Too few areas: the area variance and {between_terms} area-level coefficients need at least {needed} "
            f"sampled areas, and there are {sampled}. Use fewer area-level covariates, or more areas."
        )
