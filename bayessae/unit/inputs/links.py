"""Linked records, and the units of their cells whose outcomes they may carry."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayessae.components.candidates import Candidates, Register, log_multiplier
from bayessae.components.false_links import Audit, FalseLinks
from bayessae.engines.unit.fitting import pilot
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.likelihood import LikelihoodMaximum
from bayessae.numerics.arrays import Array, group_codes
from bayessae.unit.inputs.link_quality import LinkArguments, Quality, read_quality
from bayessae.unit.inputs.multipliers import LogSizes, Multipliers
from bayessae.unit.inputs.records import Records

# The candidates for a cell. A normal outcome allows for the spread within each; a count is too sharp for few.
_BINS = {"normal": 6, "binomial": 8, "zero_inflated": 16, "poisson": 32}
_FINE_BINS = 32
_SIZE_BINS = 4  # of variance_by: an owner brings its own variance too
_LEAST_CHANCE = 0.2  # by which a first fit's slopes are divided


@dataclass(frozen=True)
class Links:
    """A cell is one block of an area, or the whole area if there are no blocks. The last three arrays are by cell."""

    quality: Quality
    records: Records
    record_cells: Array
    size: Array
    area: Array
    block: Array
    multipliers: Multipliers | None = field(default=None, kw_only=True)

    @classmethod
    def read(cls, records: Records, given: LinkArguments, multipliers: Multipliers | None = None) -> Self:
        population = records.population
        block = np.zeros(len(population.size), dtype=np.int64) if population.block is None else population.block
        quality = read_quality(population.blocks, block[records.cells], given)
        return cls(quality, records, records.cells, population.size, population.area, block, multipliers=multipliers)

    @property
    def record_block(self) -> Array:
        return self.block[self.record_cells]

    @property
    def record_chance(self) -> Array:
        """That each record's link is right. It is, where its cell has no other unit."""
        return np.where(self.size[self.record_cells] >= 2, self.quality.probability[self.record_block], 1)

    @property
    def perfect(self) -> bool:
        """Whether no record can be mislinked."""
        sure = (self.quality.probability[self.record_block] == 1) & (self.quality.audit is None)
        return bool((sure | (self.size[self.record_cells] < 2)).all())

    @property
    def flattening(self) -> float:
        """About the factor by which false links flatten the slopes of a fit that trusts them."""
        return max(float(self.quality.probability[self.record_block].mean()), _LEAST_CHANCE)

    def expected_multiplier(self, multipliers: Multipliers) -> Array:
        """Return λ m + (1 − λ) m̄, for a record's multiplier m of the unit variance and its cell's mean m̄."""
        power = multipliers.power or 0.0
        sizes = multipliers.of_rows()
        of_cell = self.records.population.cell_means(np.exp(log_multiplier(power, sizes.mean, sizes.variance)))
        correct = self.record_chance
        return correct * np.exp(power * multipliers.logs) + (1 - correct) * of_cell[self.record_cells]

    def at(self, probability: Array) -> Self:
        """Return the same links, with these known probabilities."""
        return replace(self, quality=replace(self.quality, probability=probability, audit=None))

    def component(self, hierarchy: Hierarchy) -> FalseLinks:
        quality = self.quality
        checked, correct = (
            np.zeros((2, len(quality.blocks)), dtype=np.int64) if quality.audit is None else quality.audit
        )
        return FalseLinks(
            audited=quality.audit is not None,
            pool=self._candidates(hierarchy),
            blocks=list(quality.blocks),
            probability=quality.probability,
            audit=Audit(checked, correct),
            record_block=self.record_block,
            cell_size=self.size[self.record_cells],
            own_odds=np.ones(len(self.record_cells)),
        )

    def _candidates(self, hierarchy: Hierarchy) -> Candidates:
        """Group each cell's units by their value under a first fit that trusts the links.

        False links flatten that fit's slopes, and its clusters' effects, by about the chance of a right one.
        """
        chance = self.flattening
        if self.multipliers is not None:
            (outcome,) = hierarchy.outcomes
            size = 1 / self.expected_multiplier(self.multipliers)
            hierarchy = replace(hierarchy, outcomes=[replace(outcome, y=outcome.y / outcome.size * size, size=size)])
        solutions = [pilot(part).solution for part in hierarchy.parts]
        dense = np.sum([solution.dense[0, :, 0] for solution in solutions], axis=0) / chance
        units = np.sum([solution.random_effects[0, :, 0] for solution in solutions], axis=0) / chance
        register = self.register(hierarchy, dense, units)
        if self.multipliers is not None:
            register = register.parted_by_size(_SIZE_BINS)

        cluster = self._shared_clusters()
        cluster_sd = np.zeros(len(hierarchy.parts))
        if hierarchy.clusters is not None and cluster is None:
            cluster_sd = _cluster_sds(hierarchy) / chance
            register = register.merged(_FINE_BINS).spread_out(float(cluster_sd.sum()), score_step=1.0)
        taken = np.bincount(self.record_cells, minlength=len(self.size))
        candidates = Candidates.of(
            register.merged(self._bins(hierarchy.census.family)).thinned(),
            self.record_cells,
            area=self.area,
            cluster=np.full(len(self.size), -1) if cluster is None else cluster,
            cluster_sd=cluster_sd,
            outside=self.outside(taken),
        )
        if self.multipliers is None or self.multipliers.power is None:
            return candidates
        return replace(candidates, size_power=self.multipliers.power)

    def _bins(self, family: str) -> int:
        """From a table of means, a false link's normal outcome is one wide normal. Bins would cut off its tails."""
        return 1 if family == "normal" and self.records.population.members is None else _BINS[family]

    def outside(self, taken: Array) -> Array:
        """Return the share of each record's cell that is not among the units ``taken``."""
        return (1 - taken / self.size)[self.record_cells]

    def register(self, hierarchy: Hierarchy, dense: Array, units: Array) -> Register:
        """Return the units of the sampled cells, with their values under these coefficients and effects."""
        population, census = self.records.population, hierarchy.population.census
        cells = population.row_cells
        count = np.ones(len(cells)) if population.members is None else population.row_sizes
        sizes = LogSizes(*np.zeros((2, len(cells)))) if self.multipliers is None else self.multipliers.of_rows()
        register = Register(
            cell=cells,
            levels=level_codes(census.z),
            count=count,
            x=census.x,
            z=census.z,
            value=census.x @ dense + census.z @ units,
            variance=np.zeros(len(cells)),
            score=np.zeros(len(cells)),
            log_size=sizes.mean,
            log_size_variance=sizes.variance,
        )
        register = register.take(np.flatnonzero(np.isin(cells, self.record_cells) & (count > 0)))
        if population.members is not None:
            return register

        # From a table of means, x is taken to be normal within cells, with the sample's covariance around those means.
        gaps = hierarchy.designs[0] - census.x[self.record_cells]
        along = gaps.T @ (gaps @ dense) / len(gaps)
        sd = float(np.sqrt(max(dense @ along, 1e-12)))
        return register.spread_out(sd, x_step=along / sd)

    def _shared_clusters(self) -> Array | None:
        """Return each cell's cluster, if links were made within clusters. Otherwise an owner lies in another."""
        clusters, cells = self.records.clusters, self.record_cells
        if clusters is None or len(self.quality.blocks) == 1:
            return None
        of_cell = np.full(len(self.size), -1)
        of_cell[cells] = clusters
        sampled = of_cell >= 0
        several_in_an_area = len(np.unique(clusters)) > len(np.unique(self.area[sampled]))
        telling = several_in_an_area and len(cells) >= 2 * sampled.sum()
        return of_cell if telling and (of_cell[cells] == clusters).all() else None


def level_codes(z: sparse.csr_array) -> Array:
    """Number the distinct sets of effects that rows have. Every row has equally many."""
    codes = np.zeros(z.shape[0], dtype=np.int64)
    for column in z.indices.reshape(z.shape[0], -1).T:
        codes = group_codes(codes, column)[0]
    return codes


def _cluster_sds(hierarchy: Hierarchy) -> Array:
    return np.sqrt([part.column(LikelihoodMaximum(part, True).values, "cluster", 0.0)[0] for part in hierarchy.parts])
