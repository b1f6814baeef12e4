"""Covariates that take values in the population which are nothing like the sample's."""

from dataclasses import dataclass

import numpy as np

from bayessae.data.formula import FAR_RANGES
from bayessae.errors import listing, naming
from bayessae.numerics.arrays import TINY, Array, group_sums
from bayessae.unit.inputs.records import Records, subsample

# The layers of a tally, which is one array so that those of a census's parts add up.
_UNITS_OUTSIDE = 0
_FAR_DISTANCE = 1

# The limits of the warnings are judgements.
_MARGIN_SDS = 0.5  # A value is outside if it lies so far beyond the sample's range.
_MOST_OUTSIDE = 0.01  # of the population's units
_MOST_MISSED = 8  # values outside that the sample should have had. It has none with a chance of about e⁻⁸.
_MOST_SHIFT_SDS = 0.1  # of an area's mean of a term, by its far values


@dataclass(frozen=True)
class SampleRange:
    """The least and greatest value of each term in the sample, and its SD: each (terms,)."""

    low: Array
    high: Array
    sd: Array

    @classmethod
    def of(cls, records: Records) -> "SampleRange":
        matrix = records.matrix
        return cls(low=matrix.min(axis=0), high=matrix.max(axis=0), sd=subsample(matrix).std(axis=0))

    def tally(self, codes: Array, areas: int, rows: Array, counts: Array) -> Array:
        """Count the units that lie outside the range, and add up the distances of the far ones: (2, areas, terms).

        ``rows`` of the design, (rows, terms), lie in the areas ``codes`` and stand for ``counts`` units. A value is far
        if its distance from the range is over `FAR_RANGES` times the range's width.
        """
        lower_limit = self.low - _MARGIN_SDS * self.sd
        upper_limit = self.high + _MARGIN_SDS * self.sd
        tally = np.zeros((2, areas, len(self.low)))
        for term in np.flatnonzero(self.high > self.low):
            values = rows[:, term]
            outside = np.flatnonzero((values < lower_limit[term]) | (values > upper_limit[term]))
            distance = np.maximum(self.low[term] - values[outside], values[outside] - self.high[term])
            far_distance = np.where(distance > FAR_RANGES * (self.high[term] - self.low[term]), distance, 0.0)
            tally[_UNITS_OUTSIDE, :, term] = np.bincount(codes[outside], counts[outside], areas)
            tally[_FAR_DISTANCE, :, term] = np.bincount(codes[outside], counts[outside] * far_distance, areas)
        return tally

    def warnings(self, records: Records, tally: Array, sizes: Array, transformed: bool = False) -> list[str]:
        """Warn of terms that seem to be coded otherwise, and of far values that move an area's mean.

        The areas have ``sizes`` units. A term is suspect if more of them lie outside than a sample of its effective
        size could have missed. Where predictions are ``transformed`` back, any far value can move a mean.
        """
        share_outside = tally[_UNITS_OUTSIDE].sum(axis=0) / sizes.sum()  # (terms,)
        miscoded = share_outside > _MOST_OUTSIDE
        if miscoded.any():
            miscoded &= share_outside * _effective_sizes(records) > _MOST_MISSED
        warnings = [self._miscoded_warning(records, term, share_outside[term]) for term in np.flatnonzero(miscoded)]

        shift = tally[_FAR_DISTANCE] / sizes[:, None]  # (areas, terms)
        most_shift = 0.0 if transformed else _MOST_SHIFT_SDS * self.sd
        moved = (shift > most_shift) & ~miscoded
        if moved.any():
            warnings.append(self._far_values_warning(records, moved))
        return warnings

    def _range(self, term: np.intp) -> str:
        return f"{self.low[term]:.4g} to {self.high[term]:.4g}"

    def _miscoded_warning(self, records: Records, term: np.intp, share: float) -> str:
        return (
            f"{share:.0%} of {records.population.table.name} has {str(records.design.names[term])!r} outside the "
            f"sample's range, {self._range(term)}. Check that both tables code it alike and in the same units: the "
            "estimates rest on it."
        )

    def _far_values_warning(self, records: Records, moved: Array) -> str:
        """Name the areas and the terms that the mask ``moved``, (areas, terms), marks."""
        population = records.population
        names = records.design.names
        ranges = (f"{str(names[term])!r} ({self._range(term)})" for term in np.flatnonzero(moved.any(axis=0)))
        return (
            f"In {naming('area', population.labels[moved.any(axis=1)])}, {population.table.name} has values far "
            f"outside the sample's range of {listing(ranges)}, which move the estimates. Look for a code that stands "
            "for a missing value. If they are real, cap or transform the covariate in both tables."
        )


def _effective_sizes(records: Records) -> Array:
    """Return each term's effective sample size, which is as low as the number of areas if it goes with the area.

    It is Σ n / (1 + (Σ n² / Σ n − 1) ρ), by Kish's design effect, and shaped (terms,). The correlation within areas is
    ρ = (R² − c) / (1 − c), where R² is the share of the term's sum of squares that lies between the m areas, and chance
    alone gives about c = m / Σ n.
    """
    sampled = records.n > 0
    n = records.n[sampled]
    centred = records.matrix - records.matrix.mean(axis=0)
    area_sums = group_sums(records.codes, centred, len(records.n))[sampled]
    between_squares = (area_sums**2).T @ (1 / n)
    between_share = between_squares / np.maximum((centred**2).sum(axis=0), TINY)
    by_chance = len(n) / n.sum()
    correlation = np.clip((between_share - by_chance) / max(1 - by_chance, 1e-9), 0, 1)
    design_effect = 1 + (n @ n / n.sum() - 1) * correlation
    return n.sum() / design_effect


def population_warnings(records: Records, rows: Array) -> list[str]:
    """Judge ``rows``, the design of a census or the means in each row of a table."""
    span = SampleRange.of(records)
    areas = records.population.row_areas
    counts = np.nan_to_num(records.population.row_sizes, posinf=1)
    tally = span.tally(areas, len(records.n), rows, counts)
    return span.warnings(records, tally, np.bincount(areas, counts))
