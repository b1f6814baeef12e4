"""Covariates that take values in the population which are nothing like the sample's."""

from dataclasses import dataclass

import numpy as np

from bayessae.data.formula import FAR
from bayessae.errors import listing, naming
from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.inputs.records import Records


@dataclass(frozen=True)
class Span:
    """The least and greatest value of each term in the sample, and its SD."""

    low: Array
    high: Array
    sd: Array

    @classmethod
    def of(cls, records: Records) -> "Span":
        matrix = records.matrix
        return cls(matrix.min(axis=0), matrix.max(axis=0), matrix[:: max(1, len(matrix) // 20_000)].std(axis=0))

    def tally(self, codes: Array, areas: int, rows: Array, counts: Array) -> Array:
        """Return, by area and term, the units that lie outside, and the total distance of those far outside."""
        low, high = self.low - self.sd / 2, self.high + self.sd / 2
        result = np.zeros((2, areas, len(low)))
        for k in np.flatnonzero(self.high > self.low):
            odd = np.flatnonzero((rows[:, k] < low[k]) | (rows[:, k] > high[k]))
            distance = np.maximum(self.low[k] - rows[odd, k], rows[odd, k] - self.high[k])
            far = distance * (distance > FAR * (self.high[k] - self.low[k]))
            result[:, :, k] = [np.bincount(codes[odd], counts[odd] * values, areas) for values in (1, far)]
        return result

    def warnings(self, records: Records, tally: Array, sizes: Array, bent: bool = False) -> list[str]:
        """Warn of terms that seem to be coded otherwise, and of wild values that move an area's mean.

        Where predictions are ``bent`` back through a transform, any wild value can.
        """
        names, source, doubts = np.array(records.design.names), records.population.table.name, []
        share = tally[0].sum(axis=0) / sizes.sum()
        if (outside := share > 0.01).any():
            outside &= share * _independent_values(records) > 8
        for k in np.flatnonzero(outside):
            doubts.append(
                f"{share[k]:.0%} of {source} has {str(names[k])!r} outside the sample's range, {self.low[k]:.4g} to "
                f"{self.high[k]:.4g}. Check that both tables code it alike and in the same units: the estimates rest "
                f"on it."
            )
        wild = (tally[1] / sizes[:, None] > 0.1 * self.sd * (not bent)) & ~outside
        if wild.any():
            ranges = (
                f"{str(names[k])!r} ({self.low[k]:.4g} to {self.high[k]:.4g})" for k in np.flatnonzero(wild.any(axis=0))
            )
            doubts.append(
                f"In {naming('area', records.population.labels[wild.any(axis=1)])}, {source} has values far outside "
                f"the sample's range of {listing(ranges)}, which move the estimates. Look for a code that stands for a "
                f"missing value. If they are real, cap or transform the covariate in both tables."
            )
        return doubts


def _independent_values(records: Records) -> Array:
    """Return each term's effective sample size, which is as low as the number of areas if it goes with the area."""
    n, centred = records.n[records.n > 0], records.matrix - records.matrix.mean(axis=0)
    between = (group_sums(records.codes, centred, len(records.n))[records.n > 0] ** 2).T @ (1 / n)
    share = between / np.maximum((centred**2).sum(axis=0), 1e-300)
    chance = len(n) / n.sum()
    correlation = np.clip((share - chance) / max(1 - chance, 1e-9), 0, 1)
    return n.sum() / (1 + (n @ n / n.sum() - 1) * correlation)


def population_warnings(records: Records, rows: Array) -> list[str]:
    """Judge ``rows``, the design of a census or the means in each row of a table."""
    population, span = records.population, Span.of(records)
    codes, counts = population.area[population.row_cells], np.nan_to_num(population.row_sizes, posinf=1)
    return span.warnings(records, span.tally(codes, len(records.n), rows, counts), np.bincount(codes, counts))
