"""The arithmetic of a benchmark: moving estimates or draws onto figures, and stretching them, within their range.

In each group, the weights w_i add up to one and the figure is t. Arrays of values are estimates, shaped (estimates,),
or draws, shaped (draws, estimates).
"""

from dataclasses import dataclass

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.groups import BenchmarkGroups
from bayessae.results.parts import BenchmarkStep

_BENCHMARK_STREAM = 20_011  # apart from those of any fit; each further benchmark has a stream of its own under it
_MOST_PASSES = 50  # to bring back the mean of draws that a bound has stopped; a judgement
_MET = 1e-12  # A mean is met if it is missed by less than this share of itself.
_ALL_ALIKE = 1e-20  # Estimates that have less than this share of the wanted variance differ only by rounding.


@dataclass(frozen=True)
class BenchmarkAdjustment:
    """The move θ_i → θ_i + k a_i (t − Σ w_j θ_j) in each group, for a direction a with Σ w_i a_i = 1.

    With the gain k = 1, the group's mean meets its figure. Areas that are known without error stay, as do the groups
    that have no figure.
    """

    groups: BenchmarkGroups
    targets: Array  # t, (groups,), as means; NaN for no figure
    method: str  # which sets the direction a
    original: Marginals  # the model's own estimates, before any benchmark
    support: tuple[Array, Array]  # the range of each estimate
    gain: Array | float = 1.0  # k, (groups,): the share of the way to a figure that has an error of its own
    se: Array | float = 0.0  # of the targets
    same_survey: bool = False  # whether the targets come from the data that the fit has used
    earlier_steps: int = 0  # the number of benchmarks before this one

    @property
    def free(self) -> Array:
        """Whether each estimate may move."""
        return (self.original.se != 0) & ~self.groups.for_members(np.isnan(self.targets))

    def apply(self, values: Array) -> Array:
        """Move estimates, or each of some draws.

        A draw moves towards t + se × z, with a standard normal z of its own, centred over the draws. For a group
        mean of variance V and k = V / (V + se²), that leaves the variance (1 − k)² V + k² se² = V se² / (V + se²):
        that of a normal mean, given the figure.
        """
        gap = self.targets - self.groups.means(values)
        if values.ndim == 1:
            return self._moved(values, self.gain * gap)
        rng = np.random.default_rng([_BENCHMARK_STREAM, self.earlier_steps])
        if self.same_survey:
            return self._shifted(values, self.gain * gap.mean(axis=0), rng)
        if np.any(self.se):
            z = rng.standard_normal(gap.shape)
            gap = gap + self.se * (z - z.mean(axis=0))
        return self._moved(values, self.gain * gap)

    def _shifted(self, draws: Array, shift: Array, rng: np.random.Generator) -> Array:
        """Move the groups' posterior means by ``shift``, (groups,), without taking the figures for new information.

        The posterior MSE of a moved estimate is its posterior variance plus the square of its move. So each draw
        moves by (1 + z) × shift, where z has mean 0 and variance 1, and is the same in all groups.
        """
        wanted = self.groups.means(draws.mean(axis=0)) + shift
        z = rng.standard_normal((len(draws), 1))
        z = (z - z.mean()) / max(z.std(), TINY)
        draws = self._moved(draws, (1 + z) * shift)
        for _ in range(_MOST_PASSES):
            shortfall = wanted - self.groups.means(draws.mean(axis=0))
            if not (np.abs(shortfall) > _MET * np.abs(wanted)).any():
                break
            draws = self._moved(draws, np.broadcast_to(shortfall, (len(draws), len(shortfall))))
        return draws

    def _direction(self, values: Array) -> Array:
        """Return a_i = d_i / Σ w_j d_j: each area's move, when its group's mean moves by one.

        For a free area, d_i is θ_i under "ratio", w_i se_i² under "uncertainty", and otherwise 1. For the rest it is 0.
        The second minimises Σ move_i² / se_i² under the constraint.
        """
        groups = self.groups
        if self.method == "uncertainty":
            direction = groups.weights * self.original.se**2
        elif self.method == "ratio":
            # A draw that can be negative may have a group mean near zero to divide by, so it goes by the estimates.
            lower, _ = self.support
            estimate = values.mean(axis=0) if values.ndim > 1 else values
            direction = np.where(lower >= 0, values, estimate)
        else:
            direction = np.ones(1)
        direction = np.where(self.free, direction, 0)
        mean_direction = groups.means(direction)
        return direction / groups.for_members(np.where(mean_direction == 0, np.inf, mean_direction))

    def _moved(self, values: Array, change: Array) -> Array:
        """Move each group's mean by its ``change``, (..., groups)."""
        moves = self._direction(values) * self.groups.for_members(np.nan_to_num(change))
        return self._within_range(values, values + moves)

    def step(self, estimate: Array) -> BenchmarkStep:
        """Describe what this does to the ``estimate``, as a linear map that ignores the bounds."""
        groups = self.groups
        gain = np.broadcast_to(0.0 if self.same_survey else self.gain, self.targets.shape)
        se = np.broadcast_to(self.se, self.targets.shape)
        return BenchmarkStep(
            means=groups.matrix(groups.weights),
            moves=groups.matrix(groups.for_members(gain) * self._direction(estimate)),
            targets=self.targets,
            se=se,
            exact=se == 0,
        )

    def _within_range(self, start: Array, end: Array) -> Array:
        """Return ``end``, but for groups in which it leaves the range. Those get other values with the same mean.

        There, a move of the size m towards a bound at the distance r is kept whole if m ≤ r / 2. A longer one becomes
        r − r² / 4m, which has the same value and derivative at m = r / 2, and never reaches r. The free areas then make
        up the group's shortfall in proportion to the room that they have left, or alike where there is no bound.
        """
        groups = self.groups
        lower, upper = self.support
        outside = (end < lower) | (end > upper)
        if not outside.any():
            return end
        move = np.where(self.free, end - start, 0)
        distance = np.where(move > 0, upper - start, start - lower)
        distance = np.minimum(distance, 2 * np.abs(move))  # At r = 2m, the formula gives m.
        slowed = start + np.sign(move) * (distance - distance**2 / np.maximum(4 * np.abs(move), TINY))

        shortfall = groups.for_members(groups.means(end - slowed))
        room = np.where(shortfall > 0, upper - slowed, slowed - lower)
        room = self.free * np.where(np.isinf(room), 1, room)
        slowed += room * shortfall / groups.for_members(np.maximum(groups.means(room), TINY))
        group_left_range = groups.for_members(groups.counts(outside)) > 0
        return np.where(group_left_range, np.clip(slowed, lower, upper), end)

    def stretched(self, estimate: Array, wanted_variance: Array) -> Array:
        """Scale the free areas about their mean c, until each group has the ``wanted_variance``, (groups,).

        θ_i → c + f (θ_i − c) keeps the group's mean, and adds (f² − 1) S to its variance, where S = Σ w_i (θ_i − c)²
        over the free areas. So f² = 1 + (wanted − present variance) / S. Where all are free, f² = wanted / present:
        equation (11) of Fabrizi, Salvati and Pratesi, "Constrained Small Area Estimators Based on M-quantile Methods".
        """
        groups = self.groups
        centre = self._free_mean(estimate)
        free_squares = groups.means((self.free * (estimate - centre)) ** 2)
        all_alike = free_squares <= _ALL_ALIKE * wanted_variance
        if (all_alike & (groups.counts(self.free) > 1)).any():
            raise InputError("spread=True cannot stretch estimates that are all alike. Use fit('hb').")
        missing_variance = wanted_variance - groups.variances(estimate)
        factor = np.sqrt(np.maximum(1 + missing_variance / np.where(all_alike, np.inf, free_squares), 0))
        stretched = np.where(self.free, centre + groups.for_members(factor) * (estimate - centre), estimate)
        return self._within_range(estimate, stretched)

    def stretched_draws(self, draws: Array) -> Array:
        """Centre the draws on the constrained Bayes estimates (Louis, 1984; Ghosh, 1992), and widen them to match.

        Those are the posterior means, stretched to the variance between areas that the posterior expects. An estimate
        that moves by m has the posterior MSE sd² + m², so its draws' deviations are scaled by √(sd² + m²) / sd. The
        changes are then centred within the groups, so that each draw keeps its own group means.
        """
        mean = draws.mean(axis=0)
        sd = draws.std(axis=0)
        expected_variance = self.groups.variances(draws).mean(axis=0)
        move = self.stretched(mean, expected_variance) - mean
        widening = np.hypot(sd, move) / np.where(sd > 0, sd, 1)
        changes = move + (draws - mean) * (widening - 1)
        return self._within_range(draws, draws + self.free * (changes - self._free_mean(changes)))

    def _free_mean(self, values: Array) -> Array:
        """Return, for each area, the weighted mean of the free areas in its group."""
        groups = self.groups
        return groups.for_members(groups.means(values * self.free) / np.maximum(groups.shares(self.free), TINY))
