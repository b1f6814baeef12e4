"""Each area's totals, over its unsampled people, of welfare and of the poverty measures.

A total is Σ_j s_j h(y_j) over households j of s_j people. Given the parameters and the effects, households are
independent, and those of a group g have one distribution. So the total has

    the mean  Σ_g (Σ s)_g E_g h(y)   and the variance  Σ_g (Σ s²)_g Var_g h(y),

with the expectations from `Transform`. A draw of the total matches those two, and simulates no household.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import TINY, Array
from bayessae.unit.poverty.groups import HouseholdGroups
from bayessae.unit.poverty.line import Line
from bayessae.unit.poverty.tally import PEOPLE, SIZE_SQUARED
from bayessae.unit.poverty.transform import Transform
from bayessae.unit.poverty.welfare import Welfare

# Guards for areas with no unsampled people, or none who can be poor.
_NEAR_ZERO = 1e-12
_LEAST_POOR = 1e-30
_LEAST_GAMMA_SCALE = 1e-9
_LEAST_EXCESS = 1e-150  # whose square is still above zero
_ROUNDING = 1e-6  # A number of trials that is so little above a whole number is not rounded up.


@dataclass(frozen=True)
class UnsampledTotals:
    """The totals over the ``groups``, shaped (draws, areas). Each is its expectation, or a draw if given an ``rng``."""

    groups: HouseholdGroups
    area_count: int
    transform: Transform
    line: Line

    @cached_property
    def people(self) -> Array:
        """Σ s over each area's unsampled households."""
        return np.bincount(self.groups.area, self.groups.people, self.area_count)

    @cached_property
    def size_squares(self) -> Array:
        """Σ s² over each area's unsampled households."""
        return np.bincount(self.groups.area, self.groups.sums[:, SIZE_SQUARED], self.area_count)

    def effective_households(self, areas: Array) -> float:
        """Return (Σ s)² / Σ s²: how many equal households would vary as much as these areas' unsampled ones."""
        return float(self.people[areas].sum() ** 2 / max(self.size_squares[areas].sum(), TINY))

    def of_welfare(self, welfare: Welfare, rng: np.random.Generator | None) -> Array:
        """Return the totals of h(y) = y."""
        means, variances = self.transform.moments(welfare.mean, welfare.variance, welfare.cap)
        first_moment = welfare.average(means, at_zero=0)
        total = self._by_area(first_moment, PEOPLE)
        if rng is None:
            return total
        second_moment = welfare.average(variances + means**2, at_zero=0)
        variance = self._by_area(np.maximum(second_moment - first_moment**2, 0), SIZE_SQUARED)
        return self._draw_welfare(total, variance, rng)

    def of_shortfalls(
        self, welfare: Welfare, powers: Sequence[int], rng: np.random.Generator | None
    ) -> dict[int, Array]:
        """Return the totals of h_k(y) = (1 − y/L)^k 1(y < L), for k = 0 and each of the ``powers``.

        Since h_k² = h_2k, a household's variance is F_2k − F_k², where F_k = E h_k.
        """
        highest = max(powers) if rng is None else 2 * max(powers)
        by_component = self.transform.shortfalls(
            welfare.mean, welfare.variance, self.line.of(self.groups.area), highest
        )
        measures = [welfare.average(measure, at_zero=1) for measure in by_component]
        means = {k: self._by_area(measures[k], PEOPLE) for k in sorted({0, *powers})}
        if rng is None:
            return means
        variances = {k: self._by_area(np.maximum(measures[2 * k] - measures[k] ** 2, 0), SIZE_SQUARED) for k in means}
        return self._draw_shortfalls(means, variances, rng)

    def _by_area(self, values: Array, column: int) -> Array:
        """Add up ``values``, shaped (draws, groups), over each area, weighted by a ``column`` of the groups' sums."""
        area = self.groups.area
        weights = self.groups.sums[:, column]
        adding = sparse.csc_array((weights, area, np.arange(len(area) + 1)), (self.area_count, len(area)))
        return (adding @ values.T).T

    def _draw_welfare(self, mean: Array, variance: Array, rng: np.random.Generator) -> Array:
        """Draw totals of welfare with this mean and variance: normal, or lognormal above a floor if welfare has one.

        The excess over the floor, with the mean M, is M exp(N(−τ²/2, τ²)), where τ² = log(1 + variance / M²).
        """
        if self.transform.power is None:
            return rng.normal(mean, np.sqrt(variance))
        floor = min(self.transform.least, 0) * self.people
        excess = mean - floor
        log_variance = np.log1p(variance / np.maximum(excess, _LEAST_EXCESS) ** 2)
        return floor + excess * np.exp(rng.normal(-log_variance / 2, np.sqrt(log_variance)))

    def _draw_shortfalls(
        self, means: dict[int, Array], variances: dict[int, Array], rng: np.random.Generator
    ) -> dict[int, Array]:
        """Draw the number of poor people, and given that their total shortfalls, with the means M_k and variances V_k.

        The poor are P = s̄ × Binomial(n, p), in households of s̄ = Σ s² / Σ s people. Matching M_0 and V_0 gives
        p = 1 − V_0 / (s̄ M_0) and n = M_0 / (s̄ p). Then n is held to the effective number of households and rounded
        up, and p is set again to keep the mean.

        A poor person's mean h_k is d = M_k / M_0. Given P, the total is a gamma with the mean P d and the scale θ. Its
        variance is then C + M_0 d θ, where C = d² Var P comes from the count, and θ makes that V_k.

        Those near the line are less poor than the average, so C alone can exceed V_k. The draw is then shrunk towards
        M_k, by the factor √(V_k / C).
        """
        size = np.maximum(self.size_squares, _NEAR_ZERO) / np.maximum(self.people, _NEAR_ZERO)
        mean_poor = np.maximum(means[0], _LEAST_POOR)
        matching_chance = np.maximum(1 - variances[0] / (size * mean_poor), _NEAR_ZERO)
        trials = np.minimum(mean_poor / size / matching_chance, self.people / size)
        trials = np.maximum(np.ceil(trials - _ROUNDING), 1)
        chance = np.minimum(mean_poor / size / trials, 1)
        poor = np.minimum(size * rng.binomial(trials.astype(np.int64), chance), self.people)

        totals = {0: poor}
        for k in sorted(means.keys() - {0}):
            depth = np.maximum(means[k] / mean_poor, _NEAR_ZERO)
            from_count = np.maximum((depth * size) ** 2 * trials * chance * (1 - chance), TINY)
            scale = np.maximum((variances[k] - from_count) / (mean_poor * depth), _LEAST_GAMMA_SCALE)
            factor = np.sqrt(np.minimum(variances[k], from_count) / from_count)
            totals[k] = factor * rng.gamma(poor * depth / scale, scale) + (1 - factor) * means[k]
        return totals
