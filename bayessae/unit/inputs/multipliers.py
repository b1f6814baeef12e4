"""Unequal unit variances: a unit's is the unit variance times a power of its size."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import TINY, Array
from bayessae.unit.inputs.records import Records

POWERS = (-4.0, 6.0)  # the range in which a power is estimated: the mean of its prior, Normal(1, 2), ± 2.5 SDs

_CONSTANT_LOGS = 1e-6  # log sizes that differ by less are equal
_LEAST_REST = 1e-12  # an area's unsampled share, as a divisor
_LEAST_RELATIVE_MULTIPLIER = 1e-3  # of the unsampled units, beside their area's. Less is not believed. A judgement.
_GRID_POINTS = 9  # of the power. The log of a mean multiplier is smooth and nearly linear in it.
_GRID_MARGIN = 0.01  # gives the grid a width even if all draws are equal


class LogSizes(NamedTuple):
    """The moments of log(s / s₀) among the units that each row of the population's table stands for: (rows,)."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Multipliers:
    """A unit of size s has the error variance σ² m, with m = (s / s₀)^p. s₀ is the sample's geometric mean size."""

    records: Records
    logs: Array  # (records,): log(s / s₀)
    centre: float  # log s₀
    power: float | None  # p, or None if it is estimated
    population_logs: Array | None  # log(s / s₀) by row of the population's table. In a table of means, s is a mean.

    def of_rows(self) -> LogSizes:
        """Return the log sizes of the population's units, taking from the sample what the table does not say.

        A census has each unit's. Around a table's means they are spread as the sample's are, and without the column
        they are like the whole sample's.
        """
        population = self.records.population
        rows = len(population.row_cells)
        if self.population_logs is None:
            return LogSizes(mean=np.zeros(rows), variance=np.full(rows, self.logs.var()))
        if population.members is not None:
            return LogSizes(mean=self.population_logs, variance=np.zeros(rows))
        relative = self.logs - self.population_logs[self.records.cells]
        return LogSizes(mean=self.population_logs + relative.mean(), variance=np.full(rows, relative.var()))

    def of_unsampled(self, power: float) -> Array:
        """Return each area's mean multiplier over its unsampled units: (areas,).

        It is (m̄ − Σ m / N) / (1 − n / N), where m̄ is the mean over all N units and the sum is over the n sampled ones.
        Where that leaves next to nothing, or less, m̄ stands in. Without the population's sizes, the sample's mean does.
        """
        records = self.records
        sampled = np.exp(power * self.logs)
        if self.population_logs is None:
            return np.full(len(records.n), sampled.mean())
        mean = self._of_all_units(self.population_logs, power)
        rest = 1 - records.n / records.size
        left = mean - np.bincount(records.codes, sampled, len(mean)) / records.size
        credible = left > _LEAST_RELATIVE_MULTIPLIER * rest * mean
        return np.where(credible, left / np.maximum(rest, _LEAST_REST), mean)

    def _of_all_units(self, population_logs: Array, power: float) -> Array:
        """Return m̄, each area's mean multiplier: (areas,).

        A table of means gives only a cell's mean size s̄. Then m̄ is (s̄ / s₀)^p × mean((q / q̄)^p), where q = s / s̄ and
        both means are over the whole sample. That is exact for p = 1.
        """
        population = self.records.population
        of_cells = population.cell_means(np.exp(power * population_logs))
        if population.members is None:
            relative = np.exp(self.logs - population_logs[self.records.cells])  # q
            of_cells = of_cells * np.mean((relative / relative.mean()) ** power)
        return population.by_area(of_cells)

    def of_sample(self, power: float) -> Array:
        """Return Σ a² m / Σ a², the mean multiplier in each direct estimate Σ a y: (areas,).

        An area without a sample gets the whole sample's mean.
        """
        records = self.records
        sampled = np.exp(power * self.logs)
        squares = np.bincount(records.codes, records.shares**2, len(records.n))
        sums = np.bincount(records.codes, records.shares**2 * sampled, len(records.n))
        return np.where(records.n > 0, sums / np.maximum(squares, TINY), sampled.mean())

    @staticmethod
    def by_draw(mean_multiplier: Callable[[float], Array], powers: Array) -> Array:
        """Interpolate the logarithm of `of_unsampled` or `of_sample` at draws of the power: (draws, areas)."""
        from scipy import interpolate

        grid = np.linspace(powers.min() - _GRID_MARGIN, powers.max() + _GRID_MARGIN, _GRID_POINTS)
        logs = np.log([mean_multiplier(power) for power in grid])
        return np.exp(interpolate.PchipInterpolator(grid, logs)(powers))


def read_multipliers(records: Records, name: str | None, power: float | str | None) -> Multipliers | None:
    """Read ``variance_by``, the column ``name`` of sizes, and ``variance_power``, which is 1 by default."""
    if name is None:
        if power is not None:
            raise InputError("variance_power needs variance_by, the column that it raises to that power.")
        return None
    if power is None:
        power = 1.0
    estimated = power == "estimate"
    if not estimated and not (isinstance(power, Real) and np.isfinite(float(power))):
        raise InputError(f"variance_power must be a number or 'estimate', not {power!r}.")
    logs = np.log(records.table.positive(name))[records.rows]
    if estimated and np.ptp(logs) < _CONSTANT_LOGS:
        raise InputError(f"Column {name!r} of sample is constant, so no power of it can be estimated.")
    centre = float(logs.mean())

    table = records.population.table
    population_logs = None
    if name in table.frame:
        population_logs = np.log(table.positive(name)) - centre
    elif np.isfinite(records.size).all():
        raise InputError(
            f"{table.name} has no column {name!r}. The variance of the unsampled units depends on it: "
            "add it to a census, or its area means to a population table."
        )
    return Multipliers(
        records=records,
        logs=logs - centre,
        centre=centre,
        power=None if estimated else float(power),
        population_logs=population_logs,
    )
