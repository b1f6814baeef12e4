"""Design-based variances of area means, for stratified samples drawn in several stages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array, group_codes


@dataclass(frozen=True)
class Stage:
    """Codes 0, 1, ... of each record's sampling ``unit`` and of the ``stratum`` that it was drawn from.

    ``drawn`` and ``fraction`` hold each stratum's number of sampled units and its sampling fraction. After the first
    stage, the strata are the units of the stage before. ``lonely`` says what a stratum with one unit adds to a
    variance.
    """

    unit: Array
    stratum: Array
    drawn: Array
    fraction: Array
    lonely: str = "adjust"

    @property
    def lone(self) -> Array:
        return (self.drawn == 1) & (self.fraction < 1)

    @property
    def factor(self) -> Array:
        """The multiplier of each stratum's sum of squares."""
        counted = (self.drawn > 1) | (self.lonely == "adjust")
        return counted * (1 - self.fraction) * self.drawn / np.maximum(self.drawn - 1, 1)

    @property
    def centring(self) -> Array:
        """The weight of each stratum's squared total. A lone unit is measured from zero, to err on the high side."""
        return (self.drawn > 1) / self.drawn


class StageCells:
    """The sampling units of a stage, and their strata, cut along the areas."""

    def __init__(self, stage: Stage, area: Array) -> None:
        self._unit, first = group_codes(area, stage.unit)
        self._part, first_unit = group_codes(area[first], stage.stratum[first])
        self.unit_area = area[first]
        self.area, self.stratum = self.unit_area[first_unit], stage.stratum[first][first_unit]

    def unit_totals(self, values: Array) -> Array:
        return np.bincount(self._unit, values)

    def stratum_totals(self, unit_values: Array) -> Array:
        """Total over each pair of ``area`` and ``stratum``."""
        return np.bincount(self._part, unit_values)


def variance(scores: Array, area: Array, stages: Sequence[Stage]) -> Array:
    """Return the variance of each area's total of ``scores``. Units outside an area count as zeros in its strata."""
    result, reach = np.zeros(area.max() + 1), np.ones(len(area))
    for stage in stages:
        cells, weight = StageCells(stage, area), np.empty(len(stage.drawn))
        weight[stage.stratum] = reach  # the product of the earlier sampling fractions
        totals = cells.unit_totals(scores)
        squares = cells.stratum_totals(totals**2) - stage.centring[cells.stratum] * cells.stratum_totals(totals) ** 2
        parts = np.bincount(cells.area, (weight * stage.factor)[cells.stratum] * np.maximum(squares, 0))
        result += parts * _for_lone_strata(cells, stage, weight)
        reach = reach * stage.fraction[stage.stratum]
    return result


def _for_lone_strata(cells: StageCells, stage: Stage, weight: Array) -> Array | float:
    """Return the factor by which each area's lone strata get the mean variance of its others."""
    if stage.lonely != "average":
        return 1.0
    strata, lone = (np.bincount(cells.area, (own * (weight > 0))[cells.stratum]) for own in (1, stage.lone))
    return np.divide(strata, strata - lone, out=np.ones(len(strata)), where=strata > lone)


def degrees_of_freedom(area: Array, stages: Sequence[Stage]) -> Array:
    """Count an area's sampling units, less the strata that lie wholly inside it, or less one if there are none.

    Where a stratum was taken whole, its units at the next stage count instead.
    """
    areas = area.max() + 1
    units, whole, pending = np.zeros(areas), np.zeros(areas), np.ones(len(area), dtype=bool)
    for stage in stages:
        here = pending & ((stage.fraction[stage.stratum] < 1) | (stage is stages[-1]))
        cells = StageCells(stage, area)
        count = cells.stratum_totals((cells.unit_totals(here) > 0).astype(float))
        units += np.bincount(cells.area, count)
        whole += np.bincount(cells.area, (count == stage.drawn[cells.stratum]) & (count > 1))
        pending &= ~here
    return (units - np.maximum(whole, 1)).astype(int)


def small_sample_factor(share: Array, area: Array, stage: Stage) -> Array:
    """Return the true variance of each area's mean over the expected value of its linearised estimate.

    ``share`` is each record's part of its area's weight. The working model has independent first-stage units with
    equal variances. For k equally weighted units among many others, the factor is k / (k − 1).
    """
    cells = StageCells(stage, area)
    a = cells.unit_totals(share)
    overall = np.bincount(cells.unit_area, a**2)[cells.area]
    first, second, third = (cells.stratum_totals(a**power) for power in (1, 2, 3))
    squares = second - 2 * third + second * overall
    squared_total = second - 2 * first * second + first**2 * overall
    expected = stage.factor[cells.stratum] * (squares - stage.centring[cells.stratum] * squared_total)
    expected = np.bincount(cells.area, expected) * _for_lone_strata(cells, stage, np.ones(len(stage.drawn)))
    counted = ~stage.lone | (stage.lonely in ("adjust", "average"))
    true = np.bincount(cells.area, (counted * (1 - stage.fraction))[cells.stratum] * second)
    return np.divide(true, expected, out=np.ones(len(true)), where=expected > 1e-12 * true)
