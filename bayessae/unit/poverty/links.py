"""False links in a poverty map, whose candidates come from the census's tally."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayessae.components.candidates import Register
from bayessae.components.false_links import FalseLinks
from bayessae.data.table import Table
from bayessae.effects.base import members
from bayessae.engines.unit.fitting import pilot
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, distinct_rows
from bayessae.unit.inputs.link_quality import LinkArguments, Quality, read_quality
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.records import Records
from bayessae.unit.poverty.owners import CELL, LEVELS, LinkCells, OwnerSums
from bayessae.unit.poverty.terms import unit_columns

_LEAST_CHANCE = 0.01  # of having something, under a first fit


@dataclass(frozen=True)
class SampledLinks:
    """What is known of the links before the census is tallied."""

    quality: Quality
    cells: LinkCells
    record_cells: Array

    @classmethod
    def read(cls, records: Records, given: LinkArguments, blocks: pd.Index | None) -> Self:
        """``blocks`` are the census's."""
        sample = Table(records.table.frame.iloc[records.rows], records.table.name)
        cells = LinkCells.read(sample, records.codes, given.block, blocks)
        record_cells = cells.of_rows(sample, records.codes)
        return cls(read_quality(blocks, cells.block[record_cells], given), cells, record_cells)

    @property
    def sure(self) -> bool:
        """Whether every link is known to be right."""
        probability = self.quality.probability[self.cells.block]
        return self.quality.audit is None and bool((probability == 1).all())

    def refuse_larger_cells(self, labels: pd.Index, size: Array, in_census: bool) -> None:
        """Refuse cells of which the census, with these ``size``s, has too few households for the sample."""
        taken = np.bincount(self.record_cells)
        over = (size <= 0) | (in_census & (taken > size + 1e-6))
        if not over.any():
            return
        areas, blocks = labels[self.cells.area[over]], self.quality.blocks[self.cells.block[over]]
        cells = (
            f"{area} in block {block} ({n} of {households:g})"
            for area, block, n, households in zip(areas, blocks, taken[over], size[over], strict=True)
        )
        raise InputError(
            f"The sample has more households than census in these cells: {listing(cells, 5)}. Correct column "
            f"{self.cells.column!r}, or add the cells' households to the census."
        )


@dataclass(frozen=True)
class TalliedLinks(Links):
    """The cells are the sampled ones, and their households are grouped as ``owners``."""

    owners: OwnerSums
    area_x: Array  # the census's mean of x in each area
    term_names: tuple[str, ...]  # of the effects in the owners' ``terms``
    displaced: Array  # by cell: the share of its households whose prediction a false link can displace
    own_odds: Array  # by record, as in `FalseLinks`

    def component(self, hierarchy: Hierarchy) -> FalseLinks:
        return replace(super().component(hierarchy), own_odds=self.own_odds)

    def outside(self, taken: Array) -> Array:
        return self.displaced[self.record_cells]

    def register(self, hierarchy: Hierarchy, dense: Array, units: Array) -> Register:
        keys = self.owners.keys
        x, z = self._designs(hierarchy)
        register = Register(
            cell=keys[:, CELL],
            levels=distinct_rows([np.zeros(len(keys)), *keys[:, LEVELS].T])[0],
            count=self.owners.count,
            x=x,
            z=z,
            value=x @ dense + z @ units,
            variance=np.zeros(len(keys)),
            score=np.zeros(len(keys)),
            log_size=np.zeros(len(keys)),
            log_size_variance=np.zeros(len(keys)),
        )
        return register.take(np.flatnonzero(np.isin(register.cell, self.record_cells)))

    def _designs(self, hierarchy: Hierarchy) -> tuple[Array, sparse.csr_array]:
        """Return the owners' dense and sparse design: their area's row, with their own x and their own terms."""
        owners, by_area = self.owners, hierarchy.population.census
        area = self.area[owners.keys[:, CELL]]
        x = by_area.x[area]
        x[:, : self.area_x.shape[1]] += owners.x / owners.count[:, None] - self.area_x[area]
        if not self.term_names:
            return x, by_area.z[area]

        whole = sparse.hstack([sparse.csr_array(x), by_area.z[area]], format="csr")
        places = unit_columns(hierarchy)
        columns = np.concatenate([places[name] for name in self.term_names])
        others = np.ones(whole.shape[1])
        others[columns] = 0
        own = sparse.diags_array(1 / owners.count) @ owners.terms @ members(columns, units=len(others))
        whole = sparse.csr_array(whole @ sparse.diags_array(others) + own)
        return whole[:, : x.shape[1]].toarray(), whole[:, x.shape[1] :]

    def only(self, records: Records, kept: Array) -> Self:
        """Return the links of the ``records``, which are those ``kept`` of all."""
        return replace(self, records=records, record_cells=self.record_cells[kept], own_odds=self.own_odds[kept])

    def above_zero(self, zeros: Hierarchy, records: Records, kept: Array) -> Self:
        """Return the links of the ``records`` that have some welfare, which are those ``kept`` of all.

        Such a record's owner has something too. So each possible owner counts by its chance p of that, and the own
        household has the odds p / p̄ beside its cell's mean p̄. The chances are from a first fit of the ``zeros``, whose
        logits false links have drawn towards their cell's mean.
        """
        (outcome,), solution = zeros.outcomes, pilot(zeros.parts[0]).solution
        dense, units = solution.dense[0, :, 0], solution.random_effects[0, :, 0]
        owners = self.owners
        cells = owners.keys[:, CELL]

        def cell_means(values: Array) -> Array:
            return np.bincount(cells, owners.count * values) / np.bincount(cells, owners.count)

        of_owners, of_records = (x @ dense + z @ units for x, z in (self._designs(zeros), zeros.designs))
        centres = cell_means(of_owners)

        def chance(logits: Array, cell: Array) -> Array:
            restored = centres[cell] + (logits - centres[cell]) / self.flattening
            return np.maximum(special.expit(-outcome.centre - outcome.scale * restored), _LEAST_CHANCE)

        something = chance(of_owners, cells)
        odds = chance(of_records, self.record_cells) / cell_means(something)[self.record_cells]
        return replace(self, owners=owners.weighted(something), own_odds=odds).only(records, kept)
