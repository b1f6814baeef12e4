"""Linked records, and the units of the population whose outcomes they may carry."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.inputs.link_quality import Quality
from bayessae.unit.inputs.units import Linkage, Units
from bayessae.unit.sampled.components import Owners, owner_weights

_GROUPS = 6  # that stand for a cell's register rows, however many those are


@dataclass(frozen=True)
class Linked:
    """``rows`` is the user's design over the rows of the population's table: a register, or the cells' means."""

    units: Units
    quality: Quality
    rows: Array

    @property
    def _record_blocks(self) -> Array:
        records = self.units.records
        return np.asarray(records.population.block)[records.cells]

    @property
    def _cell_sizes(self) -> Array:
        return self.units.records.population.size[self.units.records.cells]

    @property
    def perfect(self) -> bool:
        """Whether no record can be mislinked."""
        sure = self.quality.probability[self._record_blocks] == 1 if self.quality.audit is None else False
        return bool((sure | (self._cell_sizes < 2)).all())

    @cached_property
    def owners(self) -> Owners:
        units, records, quality = self.units, self.units.records, self.quality
        rows, members = units.coded(self.rows), records.population.members
        x, counts, spread, covariance = (
            self._from_means(rows) if members is None else self._from_register(rows, members)
        )
        alone = (counts.sum(axis=0) < 0.5) | ((quality.probability[self._record_blocks] == 1) & (quality.audit is None))
        real = (counts > 0) & ~alone
        x, spread = np.where(real[..., None], x, units.x), spread * real
        share = np.vstack([alone, real * counts / np.maximum(counts.sum(axis=0), 0.5)])
        outside = 1 - np.bincount(records.cells)[records.cells] / self._cell_sizes
        x, spread = np.concatenate([units.x[None], x]), np.vstack([np.zeros(len(alone)), spread])
        blocks = list(quality.blocks)
        return Owners(
            x, share, spread, covariance, self._record_blocks, outside, blocks, quality.probability, quality.audit
        )

    def _from_means(self, means: Array) -> tuple[Array, Array, Array, Array]:
        """Let one normal stand for the other units of a cell, with the sample's spread around the cells' means."""
        x, size, means = self.units.x, self._cell_sizes, means[self.units.records.cells]
        others = np.maximum(size - 1, 1)
        covariance = (x - means).T @ (x - means) / max((1 - 1 / size).sum(), 1)
        spread = np.maximum(size - 2, 0) / others
        return (means + (means - x) / others[:, None])[None], (size - 1)[None], spread[None], covariance

    def _from_register(self, rows: Array, members: Array) -> tuple[Array, Array, Array, Array]:
        """Group each cell's rows by their rough regression value, and take each record out of its own group."""
        units, cells, count = self.units, self.units.records.cells, len(self.units.records.population.size)
        slopes = units.summary.at(1.0, 1.0).coefficients[0]
        order = np.lexsort([*rows.T, members])  # so that shuffling the register changes no rounding error
        rows, members, sizes = rows[order], members[order], units.records.population.row_sizes[order, None]
        values, own = rows @ slopes, units.x @ slopes
        low, high = (f.reduceat(values, np.searchsorted(members, np.arange(count))) for f in (np.minimum, np.maximum))

        def group(value: Array, cell: Array) -> Array:
            place = (value - low[cell]) / np.maximum(high - low, 1e-12)[cell]
            return cell * _GROUPS + np.clip(place * _GROUPS, 0, _GROUPS - 1).astype(int)

        codes, around = group(values, members), cells * _GROUPS + np.arange(_GROUPS)[:, None]
        totals = group_sums(codes, sizes * np.column_stack([np.ones(len(rows)), values**2, rows]), count * _GROUPS)
        inside = (around == group(own, cells)) & (totals[around, 0] >= 1)
        left = totals[around] - inside[..., None] * np.column_stack([np.ones(len(own)), own**2, units.x])
        means = left[..., 1:] / np.where(left[..., :1] > 0, left[..., :1], 1)
        deviations = rows - (totals[:, 2:] / np.maximum(totals[:, :1], 1e-9))[codes]
        covariance = deviations.T @ (sizes * deviations) / sizes.sum()
        variances = np.maximum(means[..., 0] - (means[..., 1:] @ slopes) ** 2, 0)
        return means[..., 1:], left[..., 0], variances / max(slopes @ covariance @ slopes, 1e-12), covariance

    def expected(self, probability: Array | None = None) -> Units:
        """Return the data with each outcome's expected covariates, X*, in place of its record's."""
        owners, units = self.owners, self.units
        if probability is not None:  # Blocks that were perfect may no longer be.
            return replace(self, quality=replace(self.quality, probability=probability)).expected()
        if self.perfect:
            return units
        weights = owner_weights(owners.share, owners.probability[owners.block], np.eye(len(owners.x), 1))
        x, spread = (weights[..., None] * owners.x).sum(axis=0), (weights * owners.spread).sum(axis=0)
        deviations = (owners.x - x) * np.sqrt(weights)[..., None]

        def variance(coefficients: Array) -> Array:
            within = ((coefficients @ owners.covariance) * coefficients).sum(axis=-1)[..., None] * spread
            return within + (np.inner(coefficients, deviations) ** 2).sum(axis=-2)

        return replace(units, x=x, linkage=Linkage(units.x, weights[0], variance))
