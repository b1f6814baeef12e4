"""A unit-level sample, validated and joined to its population."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.keys import encode
from bayessae.data.labels import aligned
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Table, parts_of
from bayessae.errors import InputError, listing, naming, note
from bayessae.numerics.arrays import Array, group_codes
from bayessae.numerics.basis import Basis
from bayessae.results.parts import Areas
from bayessae.results.quantity import SHARE, Quantity
from bayessae.unit.inputs.amounts import ROUNDING, Amounts, read_amounts, single_units
from bayessae.unit.inputs.population import Population

_SORTED_UP_TO = 200_000  # units; sorting more would take longer than the fit


@dataclass(frozen=True)
class Records:
    """The sampled units in the working order, which is ``rows`` of the caller's ``table``.

    They are sorted by value, so that shuffling the table changes no rounding error and no random draw.
    """

    source: pd.DataFrame  # as the caller gave it
    used: Array  # of those rows
    table: Table
    rows: Array | slice
    outcome: str
    terms: Any
    design: formulas.Design  # in the caller's order
    constant: set[str]  # covariates that do not vary within cells
    population: Population
    cells: Array
    y: Array
    matrix: Array
    basis: Basis
    weights: Array | None
    cluster: str | None = None  # the column
    clusters: Array | None = None  # numbered within the areas in turn
    imputed: bool = False  # whether `matrix` has predictions, where the tables have only stand-ins
    stated_amounts: Amounts | None = None  # if the records have trials or exposure

    @cached_property
    def codes(self) -> Array:
        """Each unit's area."""
        return self.cells if self.population.blocks is None else self.population.area[self.cells]

    @cached_property
    def n(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.population.labels))

    @cached_property
    def size(self) -> Array:
        return np.bincount(self.population.area, self.population.size)

    @cached_property
    def amounts(self) -> Amounts:
        return self.stated_amounts or single_units(len(self.y), self.population)

    @cached_property
    def total_amount(self) -> Array:
        """Each area's units, trials or exposure; infinite where the population does not give them."""
        return self.size if self.stated_amounts is None else _total_amounts(self.population, self.stated_amounts)

    @cached_property
    def whole(self) -> Array:
        """Whether the sample has all of each area."""
        return _sampled_whole(self.population, self.codes, self.stated_amounts)

    @cached_property
    def shares(self) -> Array:
        """Each unit's weight in its area's direct estimate."""
        if self.weights is None:
            return (1 / np.maximum(self.n, 1))[self.codes]
        return self.weights / np.bincount(self.codes, self.weights)[self.codes]

    def population_design(self) -> Array:
        """Return the design matrix of a census, or its means in each row of a table of means."""
        return self.population.rows_design(self.terms, self.design, self.table, self.constant)

    @cached_property
    def effective_n(self) -> Array:
        """The size of an unweighted sample that is as precise: (Σw)² / Σw²."""
        if self.weights is None:
            return self.n
        squares = np.bincount(self.codes, self.shares**2, len(self.n))
        return np.where((self.n == 0) | (self.n == self.size), self.n, 1 / np.maximum(squares, 1e-300))

    @cached_property
    def groups(self) -> tuple[Array, Array]:
        """Each unit's group, which is its cluster within its area and period, and a unit of each."""
        return group_codes(self.codes, 0 * self.codes if self.clusters is None else self.clusters)

    def direct(self, values: Array, people: Array | None = None) -> tuple[Array, Array]:
        """Return the area means of ``values`` and their standard errors, taking the clusters as independent draws.

        Each unit counts once, or for its number of ``people``.
        """
        n, count, shares = self.n, len(self.n), self.shares
        if people is not None:
            shares = shares * people / np.bincount(self.codes, shares * people)[self.codes]
        mean = np.where(n > 0, np.bincount(self.codes, shares * values, count), np.nan)
        codes, parts, draws = self.codes, shares * (values - mean[self.codes]), n
        if self.clusters is not None:
            codes, parts = self.codes[self.groups[1]], np.bincount(self.groups[0], parts)
            draws = np.bincount(codes, minlength=count)
        unsampled = np.maximum(1 - self.effective_n / self.size, 0)
        squares = unsampled * np.bincount(codes, parts**2, count)
        variance = np.where(draws > 1, squares * draws / np.maximum(draws - 1, 1), np.nan)
        return mean, np.sqrt(np.where(n == self.size, 0, variance))

    @cached_property
    def areas(self) -> Areas:
        population, (direct, se) = self.population, self.direct(self.y)
        labels, n = population.labels, self.n.astype(float)
        known = population.area_table, self.size, (SHARE if self.binary else Quantity(),)
        sums = None if self.weights is None else np.bincount(self.codes, self.weights, len(n))
        return Areas(labels, population.order, self.outcome, direct, se, n, n > 0, *known, survey_weights=sums)

    @cached_property
    def area_design(self) -> tuple[Array, list[str]]:
        """The sampled areas' values of the terms that are constant within areas, and those terms."""
        some = np.zeros((len(self.n), self.matrix.shape[1]))
        some[self.codes] = self.matrix
        columns = (some[self.codes] == self.matrix).all(axis=0)
        return some[self.n > 0][:, columns], list(np.array(self.design.names)[columns])

    @cached_property
    def binary(self) -> bool:
        return all(np.isin(values, (0, 1)).all() for values in (self.y[:100], self.y))

    @cached_property
    def heap(self) -> str:
        """Words on a value that so many units share that it would pass for the regular ones, or nothing."""
        y = self.y[:: max(1, len(self.y) // 20_000)]
        for value, least in ((y.min(), 0.25), (y.max(), 0.25), (np.median(y), 0.5)):
            if (count := (y == value).sum()) >= max(least * len(y), 3):
                shown = "zero" if value == 0 else f"the same value, {value:g}"
                return f"{count / len(y):.0%} of the values of {self.outcome!r} are {shown}"
        return ""

    def only(self, kept: Array) -> "Records":
        """Return some of the units, in the same basis."""
        rows = np.arange(len(kept))[self.rows][kept]
        weights = None if self.weights is None else self.weights[kept]
        amounts = self.stated_amounts
        return replace(
            self,
            table=Table(self.table.frame.take(np.sort(rows)), self.table.name),
            rows=np.argsort(np.argsort(rows)),
            cells=self.cells[kept],
            y=self.y[kept],
            matrix=self.matrix[kept],
            weights=weights,
            clusters=None if self.clusters is None else np.unique(self.clusters[kept], return_inverse=True)[1],
            stated_amounts=None if amounts is None else replace(amounts, sample=amounts.sample[kept]),
        )

    def frame(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Put arrays over the units in the caller's order, with the caller's index and each unit's area."""
        labels = self.population.labels
        frame = pd.DataFrame({n: labels.get_level_values(k)[self.codes] for k, n in enumerate(labels.names)} | columns)
        frame = frame if isinstance(self.rows, slice) else frame.take(np.argsort(self.rows))
        index = self.table.frame.index
        return frame.set_axis(pd.RangeIndex(len(index)) if set(labels.names) & set(index.names) else index)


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
    """A covariate that only the population has is joined to the sample: any, or only those named in ``joined``.

    ``amount`` is the column of ``trials`` or else of exposure, and ``count`` that of the units in a row of the census.
    Effects ``also`` read some columns.
    """
    outcome, terms = formulas.split(formula)
    source = as_frame(sample, "sample")
    names = list(dict.fromkeys([*formulas.columns_of(terms), *also]))
    keys = [name for key in (area, block, cluster) if key is not None for name in parts_of(key)]
    table = aligned(Table(source, "sample").named(names), population.table, [*keys, *names])
    used = np.ones(len(table), dtype=bool)
    if weights is not None and (zero := table.complete(weights) == 0).any() and not zero.all():
        note(f"{zero.sum():,} records of weight zero are left out of the sample")
        used &= ~zero
    if amount is not None and (zero := (table.complete(amount) == 0) & ~(table.outcome(outcome) > 0)).any():
        note(f"{zero.sum():,} records in which {amount!r} is zero are left out of the sample")
        used &= ~zero
    table = table if used.all() else Table(table.frame[used], table.name)
    if outcome in names:
        raise InputError(f"The outcome {outcome!r} is on both sides of the formula. Remove it from the right.")
    y, cells = table.outcome(outcome), population.cells_of(table, area, block)
    table.refuse(np.isnan(y), outcome, "is missing", "Fill it in, or remove those rows.")
    amounts = None
    if amount is not None:
        unshared = [*parts_of(area), *(name for name in (outcome, weights, amount) if name is not None)]
        amounts = read_amounts(table, cells, population, amount, trials=trials, count=count, unshared=unshared)
    if amounts is None or not amounts.finite:
        _refuse_oversampling(population, cells)
    table, constant = population.join(table, cells, names if joined is None else list(joined))
    design = formulas.design(terms, table)
    formulas.refuse_collective(terms, design, table)
    if len(y) < len(design.names) + 3:
        raise InputError(
            f"Too few areas and units: {len(design.names)} coefficients and two variances need at least "
            f"{len(design.names) + 3} units, and there are {len(y)}. Use fewer covariates, or a larger sample."
        )
    survey_weights = None
    if weights is not None:
        survey_weights = _comparable_weights(table.positive(weights), population, population.area[cells], amounts)
    rows: Array | slice = slice(None)
    places = population.places[population.area]
    clusters = None if cluster is None else group_codes(places[cells], encode(table, cluster)[0])[0]
    if len(y) <= _SORTED_UP_TO:
        others = [survey_weights, clusters, *(encode(table, name)[0] for name in [*also, amount] if name is not None)]
        rows = _sorted(cells, y, [*design.matrix.T, *(own for own in others if own is not None)])
    matrix = design.matrix[rows]
    basis = formulas.full_rank_basis(matrix, design.names)
    survey_weights = None if survey_weights is None else survey_weights[rows]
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
        basis=basis,
        weights=survey_weights,
        cluster=cluster,
        clusters=None if clusters is None else clusters[rows],
        stated_amounts=None if amounts is None else replace(amounts, sample=amounts.sample[rows]),
    )


def _total_amounts(population: Population, amounts: Amounts) -> Array:
    if not amounts.finite:
        return np.full(len(population.labels), np.inf)
    return np.bincount(population.area[population.row_cells], amounts.population)


def _sampled_whole(population: Population, areas: Array, amounts: Amounts | None) -> Array:
    """Say which areas have all their units, trials or exposure in the sample, whose records lie in ``areas``."""
    count = len(population.labels)
    if amounts is None:
        return np.bincount(areas, minlength=count) == np.bincount(population.area, population.size)
    return np.bincount(areas, amounts.sample, count) >= _total_amounts(population, amounts) * (1 - ROUNDING)


def _comparable_weights(weights: Array, population: Population, areas: Array, amounts: Amounts | None) -> Array:
    """Give each period's weights a mean of 1. In an area that is sampled whole, every unit counts alike."""

    def means_by(groups: Array, values: Array) -> Array:
        return np.bincount(groups, values)[groups] / np.bincount(groups)[groups]

    if isinstance(population.labels, pd.MultiIndex):
        weights = weights / means_by(np.asarray(population.labels.codes[1])[areas], weights)
    whole = _sampled_whole(population, areas, amounts)
    return np.where(whole[areas], means_by(areas, weights), weights) if whole.any() else weights


def _sorted(cells: Array, y: Array, tie_breakers: list[Array]) -> Array:
    rows = np.argsort(y)  # Two passes are faster than lexsort, since small integers are sorted by radix.
    rows = rows[np.argsort(cells.astype(np.min_scalar_type(cells.max()))[rows], kind="stable")]
    tied = (np.diff(y[rows]) == 0) & (np.diff(cells[rows]) == 0)
    return np.lexsort([*tie_breakers, y, cells]) if tied.any() else rows


def _refuse_oversampling(population: Population, cells: Array) -> None:
    n = np.bincount(cells, minlength=len(population.size))
    over = np.flatnonzero(n > population.size)
    if len(over):
        counts = listing((f"{n[cell]} of {population.size[cell]:g}" for cell in over), 5)
        raise InputError(
            f"The sample has more units than {population.table.name} in "
            f"{naming('area', population.labels[population.area[over]].unique())} ({counts}). Correct the sizes, or "
            "remove repeated records. The population must include the sampled units, and count them: not in percent."
        )
