"""False links in a poverty map, whose candidates come from the census's tally."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayessae.components.candidates import Register
from bayessae.components.false_links import FalseLinks
from bayessae.data.table import Table
from bayessae.effects.base import indicator_design
from bayessae.engines.unit.fitting import pilot
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.link_quality import LinkArguments, LinkQuality, read_quality
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.records import Records
from bayessae.unit.poverty.owners import LinkCells, OwnerSums
from bayessae.unit.poverty.terms import effect_columns

_LEAST_CHANCE = 0.01  # of having some welfare. A judgement: a first fit should rule out no owner.
_ROUNDING = 1e-6  # of a sum of households


@dataclass(frozen=True)
class SampledLinks:
    """What is known of the links before the census is tallied."""

    quality: LinkQuality
    cells: LinkCells
    record_cells: Array  # (records,): each one's position among the cells

    @classmethod
    def read(cls, records: Records, given: LinkArguments, blocks: pd.Index | None) -> Self:
        """Find the records' cells, and read the links' probabilities. ``blocks`` are the census's."""
        sample = Table(records.table.frame.iloc[records.rows], records.table.name)
        cells = LinkCells.read(sample, records.codes, given.block, blocks)
        record_cells = cells.of_rows(sample, records.codes)
        quality = read_quality(blocks, cells.block[record_cells], given)
        return cls(quality=quality, cells=cells, record_cells=record_cells)

    @property
    def sure(self) -> bool:
        """Whether every link is known to be right."""
        probability = self.quality.probability[self.cells.block]
        return self.quality.audit is None and bool((probability == 1).all())

    def refuse_larger_cells(self, labels: pd.Index, size: Array, in_census: bool) -> None:
        """Refuse cells of which the census, with these ``size``s, has too few households for the sample."""
        taken = np.bincount(self.record_cells)
        over = (size <= 0) | (in_census & (taken > size + _ROUNDING))
        if not over.any():
            return
        areas = labels[self.cells.area[over]]
        blocks = self.quality.blocks[self.cells.block[over]]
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
    """The links after the census is tallied. The cells are the sampled ones, and the candidates come from groups."""

    owners: OwnerSums  # the cells' households
    area_x: Array  # (areas, terms): the census's mean of x
    term_names: tuple[str, ...]  # of the effects in the owners' ``terms``
    displaced: Array  # (cells,): the share of households whose prediction a false link can displace: 1 − n/N, or 0
    own_odds: Array  # (records,): as in `FalseLinks`

    def component(self, hierarchy: Hierarchy) -> FalseLinks:
        return replace(super().component(hierarchy), own_odds=self.own_odds)

    def outside(self, taken: Array) -> Array:
        return self.displaced[self.record_cells]

    def register(self, hierarchy: Hierarchy, dense: Array, random_effects: Array) -> Register:
        """Return the groups of owners in the records' cells, with their values x'β + z'u."""
        owners = self.owners
        x, z = self._owner_designs(hierarchy)
        register = Register(
            cell=owners.cell,
            levels=owners.level_codes(),
            count=owners.count,
            x=x,
            z=z,
            value=x @ dense + z @ random_effects,
            variance=np.zeros(len(x)),
            score=np.zeros(len(x)),
            log_size=np.zeros(len(x)),
            log_size_variance=np.zeros(len(x)),
        )
        return register.take(np.flatnonzero(np.isin(register.cell, self.record_cells)))

    def _owner_designs(self, hierarchy: Hierarchy) -> tuple[Array, sparse.csr_array]:
        """Return the dense and the sparse design of each group of owners.

        That is its area's row in the ``hierarchy``, moved by the group's deviation from the area's mean x, and with the
        group's mean t in the columns of the formula's effects.
        """
        owners = self.owners
        by_area = hierarchy.population.census
        area = self.area[owners.cell]
        x = by_area.x[area]
        x[:, : self.area_x.shape[1]] += owners.x / owners.count[:, None] - self.area_x[area]
        if not self.term_names:
            return x, by_area.z[area]

        design = sparse.hstack([sparse.csr_array(x), by_area.z[area]], format="csr")
        columns = effect_columns(hierarchy)
        term_columns = np.concatenate([columns[name] for name in self.term_names])
        is_other = np.ones(design.shape[1])
        is_other[term_columns] = 0
        term_means = (
            sparse.diags_array(1 / owners.count) @ owners.terms @ indicator_design(term_columns, columns=len(is_other))
        )
        design = sparse.csr_array(design @ sparse.diags_array(is_other) + term_means)
        return design[:, : x.shape[1]].toarray(), design[:, x.shape[1] :]

    def only(self, records: Records, kept: Array) -> Self:
        """Return the links of the ``records``, which are those ``kept`` of all."""
        return replace(self, records=records, record_cells=self.record_cells[kept], own_odds=self.own_odds[kept])

    def above_zero(self, zeros: Hierarchy, records: Records, kept: Array) -> Self:
        """Return the links of the ``records`` that have some welfare, which are those ``kept`` of all.

        Such a record's owner has some too. So each possible owner counts by its chance p of that, and the record's own
        household has the odds p / p̄ beside its cell's mean p̄.

        The chances are from a first fit of the ``zeros``, which trusts the links. Those have drawn each logit η towards
        its cell's mean η̄ by about the mean probability λ of a right link, so η̄ + (η − η̄) / λ is used.
        """
        (outcome,) = zeros.outcomes
        solution = pilot(zeros.parts[0]).solution
        owners = self.owners

        def scaled_logits(x: Array, z: sparse.csr_array) -> Array:
            return x @ solution.dense[0, :, 0] + z @ solution.random_effects[0, :, 0]

        def cell_means(values: Array) -> Array:
            return np.bincount(owners.cell, owners.count * values) / np.bincount(owners.cell, owners.count)

        owner_logits = scaled_logits(*self._owner_designs(zeros))
        cell_logits = cell_means(owner_logits)

        def chance_of_welfare(logits: Array, cell: Array) -> Array:
            restored = cell_logits[cell] + (logits - cell_logits[cell]) / self.flattening
            return np.maximum(special.expit(-outcome.centre - outcome.scale * restored), _LEAST_CHANCE)

        owner_chances = chance_of_welfare(owner_logits, owners.cell)
        record_chances = chance_of_welfare(scaled_logits(*zeros.designs), self.record_cells)
        odds = record_chances / cell_means(owner_chances)[self.record_cells]
        return replace(self, owners=owners.weighted(owner_chances), own_odds=odds).only(records, kept)
