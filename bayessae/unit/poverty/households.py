"""The indicators of each area, from its sampled households' welfare and the distribution of the others'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.links import normal_nodes
from bayessae.results.parts import AreaSets
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.groups import HouseholdGroups
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.line import Line
from bayessae.unit.poverty.tally import KEYS_PER_PLACE
from bayessae.unit.poverty.transform import Transform
from bayessae.unit.poverty.unsampled_totals import UnsampledTotals
from bayessae.unit.poverty.welfare import Persons, Welfare, midpoints

# These numbers are judgements, of speed against accuracy.
_MOST_PERSONS = 1000  # who stand for an area's unsampled people
_SMALL_AREA = 250  # effective households, up to which an expected quantile is not taken to be the distribution's
_FEWEST_POPULATIONS = 20  # that are simulated for a small area's expectation
_MOST_POPULATIONS = 2000
_EFFECT_NODES = 5  # of the Gauss-Hermite rule over a large area's effect

_SMALL_AREA_STREAM = 0  # Whatever the fit's seed, the best predictor is the same function of the data.


@dataclass(frozen=True)
class Households:
    """Every household of the census: the sampled ones, which count with their own welfare, and groups of the others.

    An indicator that is a mean of h(y) over people has a closed form. Any other is a function of a whole population,
    which is applied to the sampled households and up to 1,000 persons who stand for the rest.

    In the methods, ``sampled`` is the records' welfare, shaped (records,). Given ``sets`` of areas, the results have a
    row for each set in place of each area, and only the indicators that are not means are filled in.
    """

    groups: HouseholdGroups
    bin_width: float  # of the tally, in the scaled outcome
    people: Array  # (areas,): sampled or not
    record_area: Array  # (records,)
    record_people: Array  # (records,): those whose welfare each makes known. Zero if the sample is not in the census.
    transform: Transform
    line: Line
    indicators: Sequence[Indicator]

    def normal(self, units: Units, coefficients: Array, effects: Array, unit_variance: Array) -> Welfare:
        """Return the groups' welfare in the plain nested error model, from draws on the scale of the ``units``.

        In group g of area i, the scaled T(y) is N(x̄_g'β + v_i, σ² + Var_g x'β). The ``coefficients`` β are shaped
        (draws, terms), the ``effects`` v (draws, areas), and the ``unit_variance`` σ² (draws,).
        """
        groups = self.groups
        mean = units.centre + units.scale * (coefficients @ groups.x.T + effects[:, groups.area])
        variance = units.scale**2 * (unit_variance[:, None] + groups.regression_variance(coefficients, self.bin_width))
        return Welfare(mean=mean[None], variance=variance[None])

    def expected(
        self, sampled: Array, welfare: Welfare, common_variance: Array, effort: int, sets: AreaSets | None = None
    ) -> Array:
        """Return the indicators' expectations given the sample, shaped (areas, indicators): their best predictors.

        ``welfare`` has one draw. To its T(y), all of an area's unsampled households add one normal error, with the
        ``common_variance``, shaped (areas,). For a mean, that only widens each household's distribution. Any other
        indicator is averaged over the common error. In a set of several areas, whose errors are independent, they are
        taken to average out, and to widen the distribution too.

        A small area is simulated, with about ``effort`` persons in all its populations together.
        """
        marginal = replace(welfare, variance=welfare.variance + common_variance[self.groups.area])
        if sets is None:
            result = self._mean_indicators(sampled, marginal, None)[0]
        else:
            result = np.zeros((len(sets), len(self.indicators)))

        nodes, node_weights = normal_nodes(_EFFECT_NODES)
        for row, areas in enumerate(self._sets_for_functions(sets)):
            effective = self._totals.effective_households(areas)
            if effective < _SMALL_AREA + 0.5:
                populations = int(np.clip(effort / max(effective, 1), _FEWEST_POPULATIONS, _MOST_POPULATIONS))
                rng = np.random.default_rng(_SMALL_AREA_STREAM)
                scores = special.ndtri(midpoints(populations))
                weights = np.full(populations, 1 / populations)
            else:
                rng = None
                scores = nodes
                weights = node_weights

            groups = self._groups_in(areas)
            if len(areas) == 1:
                conditional = welfare.of(groups).shifted(scores[:, None] * np.sqrt(common_variance[areas[0]]))
            else:
                conditional = marginal.of(groups).shifted(np.zeros((len(scores), 1)))
            for column, values in self._function_indicators(areas, groups, sampled, conditional, rng).items():
                result[row, column] = weights @ values
        return result

    def drawn(self, sampled: Array, welfare: Welfare, seed: Sequence[int], sets: AreaSets | None = None) -> Array:
        """Draw the indicators of one population for each draw of ``welfare``, shaped (draws, areas, indicators).

        For the indicators that are not means, each area or set has a random stream of its own.
        """
        if sets is None:
            result = self._mean_indicators(sampled, welfare, np.random.default_rng(seed))
        else:
            result = np.zeros((welfare.mean.shape[1], len(sets), len(self.indicators)))
        for row, areas in enumerate(self._sets_for_functions(sets)):
            rng = np.random.default_rng([*seed, areas[0], len(areas)])
            groups = self._groups_in(areas)
            for column, values in self._function_indicators(areas, groups, sampled, welfare.of(groups), rng).items():
                result[:, row, column] = values
        return result

    def _mean_indicators(self, sampled: Array, welfare: Welfare, rng: np.random.Generator | None) -> Array:
        """Return (Σ s h(y) over the sample + the total over the unsampled) / people, for the indicators that are means.

        The result is shaped (draws, areas, indicators), and the other indicators' columns are left unset. The totals
        over the unsampled are expectations, or with an ``rng`` draws.
        """
        means = {column: indicator for column, indicator in enumerate(self.indicators) if indicator.function is None}
        powers = [indicator.power for indicator in means.values() if indicator.power is not None]
        shortfall_totals = self._totals.of_shortfalls(welfare, powers, rng) if powers else {}
        welfare_total = self._totals.of_welfare(welfare, rng) if len(powers) < len(means) else None

        result = np.empty((welfare.mean.shape[1], len(self.people), len(self.indicators)))
        for column, indicator in means.items():
            values = indicator.of_each(sampled, self.line.of(self.record_area))
            sampled_total = np.bincount(self.record_area, self.record_people * values, len(self.people))
            unsampled_total = welfare_total if indicator.power is None else shortfall_totals[indicator.power]
            assert unsampled_total is not None
            result[..., column] = (sampled_total + unsampled_total) / self.people
        return result

    def _function_indicators(
        self, areas: Array, groups: Array, sampled: Array, welfare: Welfare, rng: np.random.Generator | None
    ) -> dict[int, Array]:
        """Return the indicators that are not means, for some ``areas`` together: by column, each shaped (draws,).

        ``welfare`` is that of the areas' ``groups``. They have n effective households, for which m = min(n, 1000)
        persons of equal weight stand. Without an ``rng``, those are at evenly spaced quantiles, which gives the value
        Q. With one they are drawn, each from the group at its place among the people, which gives R. Where m < n, R
        varies too much, and Q + √(m/n) (R − Q) is returned.
        """
        effective = self._totals.effective_households(areas)
        people = self.groups.people[groups]
        fewest = 1 if len(people) else 0
        count = int(np.clip(round(effective), fewest, _MOST_PERSONS))
        positions = midpoints(count)

        records = self._records_in(areas)
        known = sampled[records]
        weights = np.concatenate([self.record_people[records], np.full(count, people.sum() / max(count, 1))])
        if rng is None:
            return self._apply_functions(known, welfare.quantiles(people, positions), weights)

        person_groups = np.searchsorted(people.cumsum(), positions * people.sum())
        random = self._apply_functions(known, welfare.of(person_groups).simulate(rng), weights)
        if count < _MOST_PERSONS:
            smooth = random
        else:
            smooth = self._apply_functions(known, welfare.quantiles(people, positions), weights)
        noise_scale = np.sqrt(count / max(effective, count, 1))
        return {column: smooth[column] + noise_scale * (random[column] - smooth[column]) for column in random}

    def _apply_functions(self, known: Array, persons: Persons, weights: Array) -> dict[int, Array]:
        """Apply each function to the ``known`` welfare and that of the ``persons``, who have ``weights`` in turn."""
        predicted = np.where(persons.is_zero, 0, self.transform.inverse(persons.transformed))
        population = np.hstack([np.broadcast_to(known, (len(predicted), len(known))), predicted])
        order = np.argsort(population, axis=1)
        population = np.take_along_axis(population, order, axis=1)
        return {
            column: indicator.function(population, weights[order])
            for column, indicator in enumerate(self.indicators)
            if indicator.function is not None
        }

    def _sets_for_functions(self, sets: AreaSets | None) -> AreaSets:
        """Return the sets of areas to which functions must be applied: by default each area alone."""
        if all(indicator.function is None for indicator in self.indicators):
            return []
        return list(np.arange(len(self.people))[:, None]) if sets is None else sets

    def _groups_in(self, areas: Array) -> Array:
        """Return some areas' groups, in the order of their classes and then of their regression values."""
        groups = np.concatenate([self._groups_by_area[area] for area in areas])
        return groups[np.argsort(self.groups.keys[groups] % KEYS_PER_PLACE, kind="stable")]

    def _records_in(self, areas: Array) -> Array:
        """Return some areas' records that count with their own welfare."""
        records = np.concatenate([self._records_by_area[area] for area in areas])
        return records[self.record_people[records] > 0]

    @cached_property
    def _totals(self) -> UnsampledTotals:
        return UnsampledTotals(
            groups=self.groups, area_count=len(self.people), transform=self.transform, line=self.line
        )

    @cached_property
    def _groups_by_area(self) -> list[Array]:
        return _rows_by_area(self.groups.area, len(self.people))

    @cached_property
    def _records_by_area(self) -> list[Array]:
        return _rows_by_area(self.record_area, len(self.people))


def _rows_by_area(area: Array, area_count: int) -> list[Array]:
    ends = np.bincount(area, minlength=area_count).cumsum()
    return np.split(np.argsort(area, kind="stable"), ends[:-1])
