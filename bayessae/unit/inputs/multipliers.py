"""Unequal unit variances: a unit's is the unit variance times a power of its size."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records

POWERS = (-4.0, 6.0)  # the range in which a power is estimated


class LogSizes(NamedTuple):
    """The mean and the variance of log(s / s₀) among the units that each row of the population's table stands for."""

    mean: Array
    variance: Array


@dataclass(frozen=True)
class Multipliers:
    """``logs`` are the sampled units' log sizes, less their mean, the ``centre``. A ``power`` of None is estimated."""

    records: Records
    logs: Array
    centre: float
    power: float | None
    population_logs: Array | None  # of the rows of the population's table

    def of_rows(self) -> LogSizes:
        """Take from the sample what the population's table does not say of its units' sizes."""
        population = self.records.population
        rows = len(population.row_cells)
        if self.population_logs is None:
            return LogSizes(mean=np.zeros(rows), variance=np.full(rows, self.logs.var()))
        if population.members is not None:
            return LogSizes(mean=self.population_logs, variance=np.zeros(rows))
        relative = self.logs - self.population_logs[self.records.cells]
        return LogSizes(mean=self.population_logs + relative.mean(), variance=np.full(rows, relative.var()))

    def of_rest(self, power: float) -> Array:
        """Return each area's mean multiplier over its unsampled units.

        From area means of the size, that is the mean's power, corrected by the sample's spread around the means.
        """
        records, population = self.records, self.records.population
        sampled = np.exp(power * self.logs)
        if self.population_logs is None:
            return np.full(len(records.n), sampled.mean())
        mean = population.cell_means(np.exp(power * self.population_logs))
        if population.members is None:
            relative = np.exp(self.logs - self.population_logs[records.cells])
            mean = mean * np.mean((relative / relative.mean()) ** power)
        mean, rest = population.by_area(mean), 1 - records.n / records.size
        left = mean - np.bincount(records.codes, sampled, len(mean)) / records.size
        return np.where(left > 1e-3 * rest * mean, left / np.maximum(rest, 1e-12), mean)

    def of_sample(self, power: float) -> Array:
        """Return each area's mean multiplier in its direct estimate, and the sample's where it has none."""
        records, sampled = self.records, np.exp(power * self.logs)
        squares = np.bincount(records.codes, records.shares**2, len(records.n))
        sums = np.bincount(records.codes, records.shares**2 * sampled, len(records.n))
        return np.where(records.n > 0, sums / np.maximum(squares, 1e-300), sampled.mean())

    @staticmethod
    def by_draw(mean_multiplier: Callable[[float], Array], powers: Array) -> Array:
        """Interpolate `of_rest` or `of_sample` at draws of the power."""
        from scipy import interpolate

        grid = np.linspace(powers.min() - 0.01, powers.max() + 0.01, 9)
        return np.exp(interpolate.PchipInterpolator(grid, np.log([mean_multiplier(power) for power in grid]))(powers))


def read_multipliers(records: Records, name: str | None, power: float | str | None) -> Multipliers | None:
    if name is None:
        if power is not None:
            raise InputError("variance_power needs variance_by, the column that it raises to that power.")
        return None
    power = 1.0 if power is None else power
    if power != "estimate" and not (isinstance(power, Real) and np.isfinite(float(power))):
        raise InputError(f"variance_power must be a number or 'estimate', not {power!r}.")
    logs, population = np.log(records.table.positive(name))[records.rows], records.population
    if power == "estimate" and np.ptp(logs) < 1e-6:
        raise InputError(f"Column {name!r} of sample is constant, so no power of it can be estimated.")
    centre, others = float(logs.mean()), None
    if np.isfinite(records.size).all() or name in population.table.frame:
        if name not in population.table.frame:
            raise InputError(
                f"{population.table.name} has no column {name!r}. The variance of the unsampled units depends on it: "
                "add it to a census, or its area means to a population table."
            )
        others = np.log(population.table.positive(name)) - centre
    return Multipliers(records, logs - centre, centre, None if power == "estimate" else float(power), others)
