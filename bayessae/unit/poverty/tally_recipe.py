"""The second pass over a census, which reduces it batch by batch to a `Tally`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data import formula as formulas
from bayessae.data.stream import Partition, Stream
from bayessae.data.table import Table, parts_of
from bayessae.effects.base import RowEffect
from bayessae.effects.grouped import Grouped
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.basis import Basis
from bayessae.numerics.dask_tasks import active_client, each
from bayessae.unit.inputs.extrapolation import SampleRange
from bayessae.unit.inputs.population import Population, census_design
from bayessae.unit.poverty.census_columns import CensusColumns, periods_as
from bayessae.unit.poverty.owners import LinkCells, OwnerSums
from bayessae.unit.poverty.tally import (
    BINS_PER_SD,
    HOUSEHOLDS,
    KEYS_PER_PLACE,
    MERGED_BINS,
    TERM_CLASSES,
    VALUE_BINS,
    ZERO_CLASSES,
    ClusterSums,
    Tally,
    weighted_sums,
)
from bayessae.unit.poverty.term_sums import TermSums

_EDGE_OFFSET = 0.318  # any number that is not round. Values hit round ones, where rounding would decide their bin.
_AVERAGE_ZERO_CLASS = 3  # the class of the mean logit. A judgement: chances far below the mean are all near zero.
# The possible owners of a falsely linked outcome have bins of their own. Both widths are judgements.
_OWNER_BINS_PER_SD = 8
_OWNER_BINS_PER_LOGIT = 2
_KIND_BY_DTYPE = {"b": "truth", "O": "text"}  # how to read a covariate from text, if not as a number


@dataclass(frozen=True)
class TallyRecipe:
    """All that a machine needs to tally a partition. It holds next to nothing of the sample or of the census.

    x is a row of the scaled design, and t a row of the design of the formula's effects.
    """

    columns: CensusColumns
    population: Population  # without its table
    periods: pd.Index  # the population's, written as the formula reads them in the sample
    regression: Any  # the formula's fixed terms, as in `Records.terms`
    design: formulas.Design  # the sample's, without its rows
    examples: Table  # rows of the sample that show every level of each category
    basis: Basis  # from the user's design to x
    span: SampleRange  # the sample's range
    slopes: Array  # (terms,): x @ slopes is the value, in bins
    zero_slopes: Array  # (terms,): x @ zero_slopes is roughly the logit of having no welfare, less its mean
    sampled_clusters: pd.Index  # their ids, in the order of their places. Empty unless the census names them.
    effects: Sequence[RowEffect]  # of the formula's terms
    pilot_effects: Array  # (effects,): t @ pilot_effects is what they add in the pilot fit, in SDs of the unit error
    effect_kinds: dict[str, str]  # the columns that the effects read, and how to read each from text
    readings: Mapping[str, Array]  # each area's value of the covariates that other surveys read
    link_cells: LinkCells | None  # under false links

    @property
    def labels(self) -> pd.Index:
        return self.population.labels

    @property
    def covariates(self) -> list[str]:
        """The covariates that the census holds."""
        names = dict.fromkeys([*formulas.columns_of(self.regression), *self.effect_kinds])
        return [name for name in names if name not in self.readings]

    def of_partition(self, partition: Partition, report: Callable[[float], Any] | None = None) -> Tally:
        """Tally a partition batch by batch, and ``report`` the complete households of each."""
        total = self._of_no_rows()
        for table in self._batches(partition):
            tally = self.of_batch(table)
            total += tally
            if report is not None:
                report(tally.sums[:, HOUSEHOLDS].sum())
        return total

    def of_batch(self, table: Table) -> Tally:
        """Tally one batch of the census. Its rows that lack a covariate are only counted."""
        counts = self.columns.counts(table)
        sizes = self.columns.sizes(table)
        areas = self.population.cells_of(table, self.columns.area, None)
        table = self._with_area_covariates(table, areas)
        missing = table.frame[self.covariates].isna().to_numpy(bool)
        kept = ~missing.any(axis=1)
        complete = table if kept.all() else Table(table.frame[kept], table.name)

        places = areas
        clusters = None
        if self.columns.cluster is not None:
            ids = self.columns.cluster_ids(table, areas)
            among_sampled = self.sampled_clusters.get_indexer(ids)
            places = np.where(among_sampled < 0, areas, len(self.labels) + among_sampled)
            clusters = ClusterSums.of_rows(ids, areas, counts, sizes)
        cells = None if self.link_cells is None else self.link_cells.of_rows(table, areas)

        if kept.any():
            matrix = census_design(self.regression, self.design, self.examples, complete)
            designs = [effect.design(complete) for effect in self.effects]
            term_design = sparse.hstack(designs, format="csr") if designs else None
            tally = self.of_rows(areas[kept], places[kept], counts[kept], sizes[kept], matrix, term_design)
            if cells is not None:
                tally = replace(tally, owners=self.owners(cells[kept], counts[kept], matrix, designs))
        else:
            tally = self._of_no_rows()

        tally.incomplete[:] = counts[~kept] @ missing[~kept]
        if clusters is not None:
            tally = replace(tally, clusters=clusters)
        if self.link_cells is not None and cells is not None:
            sampled = cells >= 0
            cell_sizes = np.bincount(cells[sampled], counts[sampled], len(self.link_cells.numbers))
            tally = replace(tally, cell_sizes=cell_sizes)
        return tally

    def of_rows(
        self,
        areas: Array,
        places: Array,
        counts: Array,
        sizes: Array,
        matrix: Array,
        term_design: sparse.csr_array | None,
    ) -> Tally:
        """Tally complete rows, each of which stands for ``counts`` households of ``sizes`` people.

        ``matrix`` is the user's design, shaped (rows, terms), and ``term_design`` has the rows t. The other arguments
        are shaped (rows,).
        """
        area_count = len(self.labels)
        x = self.basis(matrix)
        people = counts * sizes
        values = x @ self.slopes
        bins = np.clip(np.floor(values + _EDGE_OFFSET) + VALUE_BINS // 2, 0, VALUE_BINS - 1)
        bins += VALUE_BINS * self._classes(x, term_design)
        codes, keys = pd.factorize(places.astype(np.int64) * KEYS_PER_PLACE + bins.astype(np.int64), sort=True)
        sums = np.column_stack(
            [
                np.bincount(codes, counts, len(keys)),  # HOUSEHOLDS
                np.bincount(codes, people, len(keys)),  # PEOPLE
                np.bincount(codes, people * sizes, len(keys)),  # SIZE_SQUARED
                np.bincount(codes, people * values**2, len(keys)),  # VALUE_SQUARED
                weighted_sums(codes, len(keys), people, x),  # X
            ]
        )

        centred = matrix - self.basis.centre
        design_sums = np.array([weighted_sums(areas, area_count, counts, power) for power in (centred, centred**2)])
        terms = None
        if term_design is not None:
            terms = TermSums.of_rows(keys[codes] // MERGED_BINS, areas, area_count, counts, people, x, term_design)
        return Tally(
            keys=keys,
            sums=sums,
            x_products=(x.T * people) @ x,
            design_sums=design_sums,
            incomplete=np.zeros(len(self.covariates)),
            outside=self.span.tally(areas, area_count, matrix, counts),
            terms=terms,
        )

    def owners(self, cells: Array, counts: Array, matrix: Array, designs: Sequence[sparse.csr_array]) -> OwnerSums:
        """Group the rows that lie in sampled link cells. The others have −1 in ``cells``.

        A group shares its cell, its bins of x'β + t'u and of the logit of having no welfare, and its level of each
        (1 | g) and (x | g). ``designs`` has one design for each of the effects.
        """
        rows = np.flatnonzero((cells >= 0) & (counts > 0))
        x = self.basis(matrix[rows])
        designs = [design[rows] for design in designs]
        term_design = sparse.hstack(designs, format="csr") if designs else sparse.csr_array((len(rows), 0))
        value = _OWNER_BINS_PER_SD * (x @ self.slopes / BINS_PER_SD + term_design @ self.pilot_effects)
        logit = _OWNER_BINS_PER_LOGIT * (x @ self.zero_slopes)
        bins = np.clip(np.floor(np.array([value, logit]) + _EDGE_OFFSET), -VALUE_BINS, VALUE_BINS).astype(np.int64)
        levels = [
            design.indices for design, effect in zip(designs, self.effects, strict=True) if isinstance(effect, Grouped)
        ]
        keys = np.column_stack([cells[rows], *bins, *levels])
        by_row = OwnerSums(keys=keys, count=np.ones(len(rows)), x=x, terms=term_design)
        return by_row.weighted(counts[rows]).merged()

    def _classes(self, x: Array, term_design: sparse.csr_array | None) -> Array:
        """Return each row's term class × ZERO_CLASSES + zero class. Either is 0 where it does not apply."""
        classes = np.zeros(len(x))
        if self.zero_slopes.any():
            classes += np.clip(np.floor(x @ self.zero_slopes + _EDGE_OFFSET) + _AVERAGE_ZERO_CLASS, 0, ZERO_CLASSES - 1)
        if term_design is not None:
            term_classes = np.floor(term_design @ self.pilot_effects + _EDGE_OFFSET) + TERM_CLASSES // 2
            classes += ZERO_CLASSES * np.clip(term_classes, 0, TERM_CLASSES - 1)
        return classes

    def _of_no_rows(self) -> Tally:
        term_design = sparse.csr_array((0, len(self.pilot_effects))) if self.effects else None
        no_codes = np.zeros(0, dtype=int)
        no_numbers = np.zeros(0)
        return self.of_rows(no_codes, no_codes, no_numbers, no_numbers, self.design.matrix, term_design)

    def _with_area_covariates(self, table: Table, areas: Array) -> Table:
        """Add the covariates that follow from a row's area: its period as the sample writes it, and any readings."""
        time = self.labels.names[-1]
        if self.labels.nlevels > 1 and time in self.covariates:
            table = Table(table.frame.assign(**{time: self.periods[self.labels.codes[1][areas]]}), table.name)
        if self.readings:
            readings = {name: values[areas] for name, values in self.readings.items()}
            table = Table(table.frame.assign(**readings), table.name)
        return table

    def _kinds(self) -> dict[str, str]:
        """Return the columns to read, and how to read each from text. A column that has two uses takes the later."""
        kinds = self.effect_kinds | {
            name: _KIND_BY_DTYPE.get(np.asarray(self.examples.column(name)).dtype.kind, "number")
            for name in formulas.columns_of(self.regression)
            if name not in self.readings
        }
        if self.link_cells is not None and self.link_cells.column is not None:
            kinds = dict.fromkeys(parts_of(self.link_cells.column), "key") | self.columns.kinds | kinds
        if self.columns.cluster is not None:
            kinds |= dict.fromkeys(parts_of(self.columns.cluster), "key")
        return self.columns.kinds | kinds

    def _batches(self, partition: Partition) -> Iterator[Table]:
        """Read a partition. Where the model has periods and the census has none, each batch comes once in each."""
        kinds = self._kinds()
        if self.labels.nlevels == 1:
            yield from partition.batches(kinds)
            return
        time = self.labels.names[1]
        periods = self.labels.levels[1]
        if self.columns.time is not None:
            for table in partition.batches(kinds | {time: "key"}):
                yield Table(table.frame.assign(**{time: periods_as(table.frame[time], periods.dtype)}), table.name)
            return
        for table in partition.batches({name: kind for name, kind in kinds.items() if name != time}):
            for period in periods:
                yield Table(table.frame.assign(**{time: period}), table.name)


def tally_census(census: Stream, recipe: TallyRecipe, households: float, progress: bool) -> Tally:
    """Tally the whole census, which has so many ``households``.

    Partitions are added in their own order, so a Dask cluster gives the same numbers as one process.
    """
    from tqdm.auto import tqdm

    with tqdm(
        desc="Census", total=households, unit=" households", unit_scale=True, leave=False, disable=not progress
    ) as bar:
        in_this_process = active_client() is None
        report = bar.update if in_this_process else None
        tallies: Iterator[Tally] = each(recipe.of_partition, ((partition, report) for partition in census.partitions))
        total = None
        for tally in tallies:
            if not in_this_process:
                bar.update(tally.sums[:, HOUSEHOLDS].sum())
            total = tally if total is None else total + tally
    if total is None:
        raise InputError("census has no rows.")
    return total
