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
from bayessae.unit.inputs.link_quality import LinkArguments, LinkQuality, read_quality
from bayessae.unit.inputs.multipliers import LogSizes, Multipliers
from bayessae.unit.inputs.records import Records

# These numbers are judgements. A cell has about one candidate for each bin of the regression value. A normal outcome
# allows for the spread within a bin; a count's likelihood is too sharp for few.
_BINS = {"normal": 6, "binomial": 8, "zero_inflated": 16, "poisson": 32}
_FINE_BINS = 32  # to which a cell's rows are merged before they are spread over the clusters' effects
_SIZE_BINS = 4  # of variance_by: an owner brings its own variance too
_LEAST_CHANCE = 0.2  # by which a first fit's slopes are divided
_RECORDS_PER_CELL = 2  # on average, for the sample to show that cells lie within clusters

_LEAST_VALUE_VARIANCE = 1e-12  # keeps the SD of x'β above zero, as a divisor
_NO_CLUSTER = -1


@dataclass(frozen=True)
class Links:
    """The linkage model of Chambers, Fabrizi and Salvati, for one sample.

    A cell is one block of an area, or the whole area if there are no blocks. A record has its own unit's outcome with
    its block's probability λ. Otherwise it has that of another unit of its cell, the owner, each as likely.
    """

    quality: LinkQuality  # λ by block
    records: Records
    record_cells: Array  # (records,): each record's cell
    size: Array  # (cells,): each cell's number of units
    area: Array  # (cells,): its area
    block: Array  # (cells,): its block
    multipliers: Multipliers | None = field(default=None, kw_only=True)  # if the units' variances differ

    @classmethod
    def read(cls, records: Records, given: LinkArguments, multipliers: Multipliers | None = None) -> Self:
        """Read the links' quality, for the cells of the records' population."""
        population = records.population
        block = np.zeros(len(population.size), dtype=np.int64) if population.block is None else population.block
        return cls(
            quality=read_quality(population.blocks, block[records.cells], given),
            records=records,
            record_cells=records.cells,
            size=population.size,
            area=population.area,
            block=block,
            multipliers=multipliers,
        )

    @property
    def record_block(self) -> Array:
        return self.block[self.record_cells]

    @property
    def record_chance(self) -> Array:
        """The chance that each record's link is right: λ, or 1 where its cell has no other unit. (records,)."""
        return np.where(self.size[self.record_cells] >= 2, self.quality.probability[self.record_block], 1)

    @property
    def perfect(self) -> bool:
        """Whether no record can be mislinked."""
        known_right = (self.quality.probability[self.record_block] == 1) & (self.quality.audit is None)
        alone = self.size[self.record_cells] < 2
        return bool((known_right | alone).all())

    @property
    def flattening(self) -> float:
        """The records' mean λ: about the factor by which false links flatten the slopes of a fit that trusts them."""
        return max(float(self.quality.probability[self.record_block].mean()), _LEAST_CHANCE)

    def expected_multiplier(self, multipliers: Multipliers) -> Array:
        """Return λ m + (1 − λ) m̄, for a record's multiplier m of the unit variance and its cell's mean m̄.

        That is the expected multiplier of the outcome that the record carries: (records,).
        """
        power = multipliers.power or 0.0
        sizes = multipliers.of_rows()
        of_cell = self.records.population.cell_means(np.exp(log_multiplier(power, sizes.mean, sizes.variance)))
        correct = self.record_chance
        return correct * np.exp(power * multipliers.logs) + (1 - correct) * of_cell[self.record_cells]

    def at(self, probability: Array) -> Self:
        """Return the same links, with these known probabilities."""
        return replace(self, quality=replace(self.quality, probability=probability, audit=None))

    def component(self, hierarchy: Hierarchy) -> FalseLinks:
        """Return the model's component for false links, with candidates from a first fit of the ``hierarchy``."""
        quality = self.quality
        if quality.audit is None:
            checked, correct = np.zeros((2, len(quality.blocks)), dtype=np.int64)
        else:
            checked, correct = quality.audit
        return FalseLinks(
            audited=quality.audit is not None,
            candidate_rows=self._candidates(hierarchy),
            blocks=list(quality.blocks),
            probability=quality.probability,
            audit=Audit(checked, correct),
            record_block=self.record_block,
            cell_size=self.size[self.record_cells],
            own_odds=np.ones(len(self.record_cells)),
        )

    def _candidates(self, hierarchy: Hierarchy) -> Candidates:
        """Group each cell's units by their value under a first fit that trusts the links.

        False links flatten that fit's slopes, and its clusters' effects, by about the chance of a right one, so they
        are divided by it. In a model with several parts, the value is the sum of their linear predictors.
        """
        chance = self.flattening
        if self.multipliers is not None:
            hierarchy = self._with_expected_variances(hierarchy, self.multipliers)
        solutions = [pilot(part).solution for part in hierarchy.parts]
        dense = np.sum([solution.dense[0, :, 0] for solution in solutions], axis=0) / chance
        random_effects = np.sum([solution.random_effects[0, :, 0] for solution in solutions], axis=0) / chance
        register = self.register(hierarchy, dense, random_effects)
        if self.multipliers is not None:
            register = register.parted_by_size(_SIZE_BINS)

        cell_clusters = self._shared_clusters()
        cluster_sd = np.zeros(len(hierarchy.parts))
        if hierarchy.clusters is not None and cell_clusters is None:
            # An owner lies in another cluster, whose unknown effect adds to its value.
            cluster_sd = _cluster_sds(hierarchy) / chance
            register = register.merged(_FINE_BINS).spread_out(float(cluster_sd.sum()), score_step=1.0)
        sampled = np.bincount(self.record_cells, minlength=len(self.size))
        candidates = Candidates.of(
            register.merged(self._bins(hierarchy.census.family)).thinned(),
            self.record_cells,
            area=self.area,
            cluster=np.full(len(self.size), _NO_CLUSTER) if cell_clusters is None else cell_clusters,
            cluster_sd=cluster_sd,
            outside=self.outside(sampled),
        )
        if self.multipliers is None or self.multipliers.power is None:
            return candidates
        return replace(candidates, size_power=self.multipliers.power)

    def _with_expected_variances(self, hierarchy: Hierarchy, multipliers: Multipliers) -> Hierarchy:
        """Give each record the `expected_multiplier` m. A normal outcome is stored as y / m, with the size 1 / m."""
        (outcome,) = hierarchy.outcomes
        size = 1 / self.expected_multiplier(multipliers)
        return replace(hierarchy, outcomes=[replace(outcome, y=outcome.y / outcome.size * size, size=size)])

    def _bins(self, family: str) -> int:
        """Return the number of bins of the value in a cell.

        From a table of means, a false link's normal outcome is one wide normal. Bins would cut off its tails.
        """
        return 1 if family == "normal" and self.records.population.members is None else _BINS[family]

    def outside(self, taken: Array) -> Array:
        """Return 1 − n / N of each record's cell, for the n units ``taken`` from each cell: (records,)."""
        return (1 - taken / self.size)[self.record_cells]

    def register(self, hierarchy: Hierarchy, dense: Array, random_effects: Array) -> Register:
        """Return the units of the sampled cells, with their values x'β + z'u at these coefficients β and effects u."""
        population = self.records.population
        census = hierarchy.population.census
        cells = population.row_cells
        count = np.ones(len(cells)) if population.members is None else population.row_sizes
        if self.multipliers is None:
            sizes = LogSizes(mean=np.zeros(len(cells)), variance=np.zeros(len(cells)))
        else:
            sizes = self.multipliers.of_rows()
        register = Register(
            cell=cells,
            levels=level_codes(census.z),
            count=count,
            x=census.x,
            z=census.z,
            value=census.x @ dense + census.z @ random_effects,
            variance=np.zeros(len(cells)),
            score=np.zeros(len(cells)),
            log_size=sizes.mean,
            log_size_variance=sizes.variance,
        )
        register = register.take(np.flatnonzero(np.isin(cells, self.record_cells) & (count > 0)))
        if population.members is not None:
            return register
        deviations = hierarchy.designs[0] - census.x[self.record_cells]
        return _spread_around_means(register, deviations, dense)

    def _shared_clusters(self) -> Array | None:
        """Return each cell's cluster if links were made within clusters, and None if an owner lies in another.

        They are taken to have been if each cell's records lie in one cluster, and that is no accident: cells have
        several records, and some area has several clusters.
        """
        clusters = self.records.clusters
        cells = self.record_cells
        if clusters is None or len(self.quality.blocks) == 1:
            return None
        of_cell = np.full(len(self.size), _NO_CLUSTER)
        of_cell[cells] = clusters
        sampled = of_cell != _NO_CLUSTER
        one_cluster_each = (of_cell[cells] == clusters).all()
        several_records = len(cells) >= _RECORDS_PER_CELL * sampled.sum()
        several_clusters = len(np.unique(clusters)) > len(np.unique(self.area[sampled]))
        return of_cell if one_cluster_each and several_records and several_clusters else None


def _spread_around_means(register: Register, deviations: Array, dense: Array) -> Register:
    """Replace the cells' means by units whose x is normal around them, with the sample's covariance.

    That is S = D'D / n, for the n records' ``deviations`` D from their cells' means. The value x'β then has the SD
    s = √(β'Sβ), and a step of one SD in it moves the mean of x by Sβ / s.
    """
    covariance_with_value = deviations.T @ (deviations @ dense) / len(deviations)  # Sβ
    sd = float(np.sqrt(max(dense @ covariance_with_value, _LEAST_VALUE_VARIANCE)))
    return register.spread_out(sd, x_step=covariance_with_value / sd)


def level_codes(z: sparse.csr_array) -> Array:
    """Number the distinct sets of effects in the rows of a sparse design, each of which has equally many: (rows,)."""
    codes = np.zeros(z.shape[0], dtype=np.int64)
    for column in z.indices.reshape(z.shape[0], -1).T:
        codes = group_codes(codes, column)[0]
    return codes


def _cluster_sds(hierarchy: Hierarchy) -> Array:
    """Return the SD of the clusters' effects under a first fit by REML: (parts,)."""
    variances = []
    for part in hierarchy.parts:
        maximum = LikelihoodMaximum(part, restricted=True)
        variances.append(part.parameter(maximum.values, "cluster", 0.0)[0])
    return np.sqrt(variances)
