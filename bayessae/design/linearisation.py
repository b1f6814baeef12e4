"""Design-based variances of area means, for stratified samples drawn in several stages.

A mean Σ w y / Σ w is linearised as the total of the scores w (y − ȳ) / Σ w. An argument ``area`` holds each record's
area, as codes 0, 1, ... that all occur. Results are shaped (areas,).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array, group_codes

_NEGLIGIBLE = 1e-12  # An expected variance below this share of the true one is a zero with rounding error.


@dataclass(frozen=True)
class Stage:
    """One stage of the sample: from each stratum, n sampling units were drawn, a fraction f of all.

    After the first stage, the strata are the sampling units of the stage before.
    """

    sampling_unit: Array  # each record's, as codes 0, 1, ..., (records,)
    stratum: Array  # likewise
    drawn: Array  # n, (strata,)
    fraction: Array  # f, (strata,), and zero for sampling with replacement
    lonely_psu: str = "adjust"  # what a stratum with one sampling unit adds to a variance

    @property
    def lonely(self) -> Array:
        """Whether each stratum has one sampling unit, and was not taken whole."""
        return (self.drawn == 1) & (self.fraction < 1)

    @property
    def factor(self) -> Array:
        """The multiplier of each stratum's sum of squares, (1 − f) n / (n − 1).

        For n = 1 it is 1 − f under "adjust", and otherwise zero.
        """
        counted = (self.drawn > 1) | (self.lonely_psu == "adjust")
        return np.where(counted, (1 - self.fraction) * self.drawn / np.maximum(self.drawn - 1, 1), 0)

    @property
    def centring(self) -> Array:
        """The weight 1 / n of each stratum's squared total. A lonely unit is measured from zero, to err high."""
        return np.where(self.drawn > 1, 1 / self.drawn, 0)


class StageCells:
    """The sampling units of a stage, and their strata, cut along the areas.

    A piece is the part of a sampling unit that lies in one area. A cell is the part of a stratum that does.
    """

    def __init__(self, stage: Stage, area: Array) -> None:
        self._piece_of_record, first_record = group_codes(area, stage.sampling_unit)
        self.piece_area = area[first_record]  # (pieces,)
        piece_stratum = stage.stratum[first_record]
        self._cell_of_piece, first_piece = group_codes(self.piece_area, piece_stratum)
        self.area = self.piece_area[first_piece]  # (cells,)
        self.stratum = piece_stratum[first_piece]  # (cells,)

    def piece_totals(self, by_record: Array) -> Array:
        return np.bincount(self._piece_of_record, by_record)

    def cell_totals(self, by_piece: Array) -> Array:
        return np.bincount(self._cell_of_piece, by_piece)

    def area_totals(self, by_cell: Array) -> Array:
        return np.bincount(self.area, by_cell)


def variance(scores: Array, area: Array, stages: Sequence[Stage]) -> Array:
    """Return the variance of each area's total of ``scores``, which are shaped (records,).

    Let t be a sampling unit's total in the area, which is zero for one outside it. Each stratum of each stage adds

        F (1 − f) n / (n − 1) × [Σ t² − (Σ t)² / n],

    where F is the product of the earlier stages' fractions. So later stages add nothing after one with replacement.
    """
    result = np.zeros(area.max() + 1)
    earlier_by_record = np.ones(len(area))
    for stage in stages:
        cells = StageCells(stage, area)
        earlier_fractions = np.empty(len(stage.drawn))  # F, by stratum
        earlier_fractions[stage.stratum] = earlier_by_record
        totals = cells.piece_totals(scores)
        squares = cells.cell_totals(totals**2) - stage.centring[cells.stratum] * cells.cell_totals(totals) ** 2
        multiplier = (earlier_fractions * stage.factor)[cells.stratum]
        of_stage = cells.area_totals(multiplier * np.maximum(squares, 0))
        result += of_stage * _lonely_inflation(cells, stage, counted=earlier_fractions > 0)
        earlier_by_record = earlier_by_record * stage.fraction[stage.stratum]
    return result


def _lonely_inflation(cells: StageCells, stage: Stage, counted: Array) -> Array | float:
    """Return the factor by which, under "average", each area's lonely strata get the mean variance of its others.

    It is H / (H − L), where the area meets H of the strata that are ``counted``, and L of those are lonely.
    """
    if stage.lonely_psu != "average":
        return 1.0
    strata = cells.area_totals(counted[cells.stratum])
    lonely = cells.area_totals((counted & stage.lonely)[cells.stratum])
    return np.divide(strata, strata - lonely, out=np.ones(len(strata)), where=strata > lonely)


def degrees_of_freedom(area: Array, stages: Sequence[Stage]) -> Array:
    """Count an area's sampling units, less the strata whose units all meet it, or less one if there are none.

    Where a stratum was taken whole, its units at the next stage count instead.
    """
    areas = area.max() + 1
    sampling_units = np.zeros(areas)
    covered_strata = np.zeros(areas)
    uncounted = np.ones(len(area), dtype=bool)  # by record
    for stage in stages:
        was_sampled = stage.fraction[stage.stratum] < 1
        counted_here = uncounted & (was_sampled | (stage is stages[-1]))
        cells = StageCells(stage, area)
        piece_counts = cells.piece_totals(counted_here) > 0
        units_in_cell = cells.cell_totals(piece_counts.astype(float))
        sampling_units += cells.area_totals(units_in_cell)
        covered_strata += cells.area_totals((units_in_cell == stage.drawn[cells.stratum]) & (units_in_cell > 1))
        uncounted &= ~counted_here
    return (sampling_units - np.maximum(covered_strata, 1)).astype(int)


def small_sample_factor(share: Array, area: Array, stage: Stage) -> Array:
    """Return the true variance of each area's mean over the expected value of its linearised estimate.

    ``share`` is each record's part of its area's weight, and a is its total in a first-stage unit. In the working
    model, those units' means have independent errors ε of variance 1. A unit's score is then t = a (ε − Σ a ε). With
    S_k = Σ a^k over a stratum, and Q = Σ a² over the area,

        E Σ t² = S_2 − 2 S_3 + S_2 Q,    E (Σ t)² = S_2 − 2 S_1 S_2 + S_1² Q,

    and the stratum adds (1 − f) S_2 to the true variance. For k equally weighted units among many others, the factor
    is k / (k − 1).
    """
    cells = StageCells(stage, area)
    a = cells.piece_totals(share)
    q = np.bincount(cells.piece_area, a**2)[cells.area]
    s1 = cells.cell_totals(a)
    s2 = cells.cell_totals(a**2)
    s3 = cells.cell_totals(a**3)
    expected_squares = s2 - 2 * s3 + s2 * q
    expected_squared_total = s2 - 2 * s1 * s2 + s1**2 * q
    centred = expected_squares - stage.centring[cells.stratum] * expected_squared_total
    every_stratum = np.ones(len(stage.drawn), dtype=bool)
    expected = cells.area_totals(stage.factor[cells.stratum] * centred) * _lonely_inflation(cells, stage, every_stratum)

    has_variance = ~stage.lonely | (stage.lonely_psu in ("adjust", "average"))
    true = cells.area_totals(np.where(has_variance, 1 - stage.fraction, 0)[cells.stratum] * s2)
    return np.divide(true, expected, out=np.ones(len(true)), where=expected > _NEGLIGIBLE * true)
