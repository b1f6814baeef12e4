"""The unsampled households of each area, as groups, and the indicators that follow from a value of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayessae.numerics.arrays import Array
from bayessae.numerics.links import normal_nodes
from bayessae.unit.poverty.census import BINS, COUNT, PEOPLE, PEOPLE_SQUARED, VALUE_SQUARED, Tally, X, add_up
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.transform import Transform

_SIMULATED = 1000  # people who stand for a large area


@dataclass(frozen=True)
class Groups:
    """Within a group the regression's value is taken as normal, with the variance that it has there."""

    keys: Array
    sums: Array
    slopes: Array  # that the bins were made with
    within: Array  # the covariance of x within groups, pooled

    @classmethod
    def unsampled(cls, census: Tally, sample: Tally, totals: Array, slopes: Array, merged: int) -> "Groups":
        """Take the sample out of the census, and merge neighbouring bins.

        Where an area's sampled households are not all found in its bins, every bin gives up its share. The groups are
        then scaled to each area's ``totals`` of unsampled people, which makes up for incomplete rows.
        """
        _, whole = add_up(census.keys // merged, census.sums)
        weighted = whole[:, X].T / np.where(whole[:, PEOPLE] > 0, whole[:, PEOPLE], 1)
        within = (census.squares - weighted @ whole[:, X]) / whole[:, PEOPLE].sum()
        keys, left = add_up(np.concatenate([census.keys, sample.keys]), np.vstack([census.sums, -sample.sums]))
        mismatched = np.unique(keys[(left[:, :VALUE_SQUARED] < -1e-6).any(axis=1)] // BINS)
        found = ~np.isin(sample.keys // BINS, mismatched)
        keys, sums = add_up(
            np.concatenate([census.keys, sample.keys[found]]), np.vstack([census.sums, -sample.sums[found]])
        )
        kept = (sums[:, COUNT] > 1e-6) & (sums[:, PEOPLE] > 1e-6) & (totals[keys // BINS] > 0)
        lost = (
            ~np.isin(census.keys // BINS, keys[kept] // BINS)
            & (totals[census.keys // BINS] > 0)
            & (census.sums[:, PEOPLE] > 0)
        )
        keys, sums = add_up(
            np.concatenate([keys[kept], census.keys[lost]]) // merged, np.vstack([sums[kept], census.sums[lost]])
        )
        area = keys * merged // BINS
        return cls(
            keys * merged, sums * (totals[area] / np.bincount(area, sums[:, PEOPLE])[area])[:, None], slopes, within
        )

    @cached_property
    def area(self) -> Array:
        return self.keys // BINS

    @cached_property
    def x(self) -> Array:
        return self.sums[:, X] / self.sums[:, PEOPLE, None]

    def spread(self, coefficients: Array, bin_width: float) -> Array:
        """Return the variance of the regression's value within each group, for each row of ``coefficients``."""
        own = np.maximum(self.sums[:, VALUE_SQUARED] / self.sums[:, PEOPLE] - (self.x @ self.slopes) ** 2, 0)
        change = ((coefficients @ self.within) * coefficients).sum(
            axis=1
        ) - bin_width**2 * self.slopes @ self.within @ self.slopes
        return np.maximum(bin_width**2 * own + change[:, None], 0)


@dataclass(frozen=True)
class Households:
    """Turns parameters into indicators. The transformed welfare is ``centre`` + ``unit`` × the scaled one.

    The sampled households, with area ``codes`` and ``sizes``, count with their own welfare.
    """

    groups: Groups
    bin_width: float
    people: Array  # by area
    codes: Array
    sizes: Array
    centre: float
    unit: float
    transform: Transform
    line: float
    indicators: Sequence[Indicator]

    def expected(
        self, welfare: Array, coefficients: Array, effects: Array, effect_variance: Array, unit_variance: float
    ) -> Array:
        """Return the best predictors, shaped (areas, indicators), given normal area effects."""
        mean, variance = self._parts(coefficients[None], effects[None], np.array([unit_variance]))
        result = self._means(welfare, mean, variance + self.unit**2 * effect_variance[self.groups.area], None)[0]
        nodes, weights = normal_nodes(5)
        shifted = mean + self.unit * nodes[:, None] * np.sqrt(effect_variance)[self.groups.area]
        for k, values in self._distributional(welfare, shifted, np.broadcast_to(variance, shifted.shape), None).items():
            result[:, k] = weights @ values
        return result

    def drawn(
        self, welfare: Array, coefficients: Array, effects: Array, unit_variance: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the indicators, shaped (draws, areas, indicators), given the area effects."""
        mean, variance = self._parts(coefficients, effects, unit_variance)
        result = self._means(welfare, mean, variance, rng)
        for k, values in self._distributional(welfare, mean, variance, rng).items():
            result[..., k] = values
        return result

    def _parts(self, coefficients: Array, effects: Array, unit_variance: Array) -> tuple[Array, Array]:
        groups = self.groups
        mean = self.centre + self.unit * (coefficients @ groups.x.T + effects[:, groups.area])
        return mean, self.unit**2 * (unit_variance[:, None] + groups.spread(coefficients, self.bin_width))

    def _by_area(self, values: Array, column: int) -> Array:
        area = self.groups.area
        members = sparse.csc_array(
            (self.groups.sums[:, column], area, np.arange(len(area) + 1)), (len(self.people), len(area))
        )
        return (members @ values.T).T

    def _means(self, welfare: Array, mean: Array, variance: Array, rng: np.random.Generator | None) -> Array:
        """Give the indicators that are means their closed forms. A draw adds the households' own errors."""
        result = np.empty((len(mean), len(self.people), len(self.indicators)))
        powers = {indicator.power for indicator in self.indicators if indicator.function is None}
        totals: dict[int | None, Array] = {}
        if fgt := sorted(power for power in powers if power is not None):
            shortfalls = self.transform.shortfalls(mean, variance, self.line, fgt[-1] * (1 if rng is None else 2))
            totals = {power: self._by_area(shortfalls[power], PEOPLE) for power in sorted({0, *fgt})}
            if rng is not None:
                totals = self._realised(totals, shortfalls, rng)
        if None in powers:
            first, spread = self.transform.moments(mean, variance)
            totals[None] = self._by_area(first, PEOPLE)
            if rng is not None:
                totals[None] = rng.normal(totals[None], np.sqrt(self._by_area(np.maximum(spread, 0), PEOPLE_SQUARED)))
        for k, indicator in enumerate(self.indicators):
            if indicator.function is None:
                own = np.bincount(self.codes, self.sizes * indicator.of_each(welfare, self.line), len(self.people))
                result[..., k] = (own + totals[indicator.power]) / self.people
        return result

    def _realised(
        self, expected: dict[int | None, Array], shortfalls: list[Array], rng: np.random.Generator
    ) -> dict[int | None, Array]:
        """Draw the number of poor as a binomial, and their shortfalls as gammas, with the right means and variances."""
        variances = {
            k: self._by_area(np.maximum(shortfalls[2 * k] - shortfalls[k] ** 2, 0), PEOPLE_SQUARED)
            for k in expected
            if k is not None
        }
        squares = np.bincount(self.groups.area, self.groups.sums[:, PEOPLE_SQUARED], len(self.people))
        size, mean = np.maximum(squares, 1e-12) / np.maximum(self._unsampled, 1e-12), np.maximum(expected[0], 1e-30)
        trials = np.minimum(mean / size / np.maximum(1 - variances[0] / (size * mean), 1e-12), self._unsampled / size)
        trials = np.maximum(np.ceil(trials - 1e-6), 1)
        chance = np.minimum(mean / size / trials, 1)
        poor = np.minimum(size * rng.binomial(trials.astype(np.int64), chance), self._unsampled)
        result: dict[int | None, Array] = {0: poor}
        for power in variances.keys() - {0}:
            depth = np.maximum(expected[power] / mean, 1e-12)
            carried = np.maximum((depth * size) ** 2 * trials * chance * (1 - chance), 1e-300)
            scale = np.maximum((variances[power] - carried) / (mean * depth), 1e-9)
            # Those near the line are less poor than the average, so the count alone can carry too much variance.
            kept = np.sqrt(np.minimum(variances[power], carried) / carried)
            result[power] = kept * rng.gamma(poor * depth / scale, scale) + (1 - kept) * expected[power]
        return result

    @cached_property
    def _unsampled(self) -> Array:
        return np.bincount(self.groups.area, self.groups.sums[:, PEOPLE], len(self.people))

    def _distributional(
        self, welfare: Array, mean: Array, variance: Array, rng: np.random.Generator | None
    ) -> dict[int, Array]:
        """Apply the indicators' functions to a population per area, made of its distribution's quantiles.

        A draw has random errors. Where fewer people stand for the area than it has, their noise is scaled down to its
        own.
        """
        functions = {
            k: indicator.function for k, indicator in enumerate(self.indicators) if indicator.function is not None
        }
        results = {k: np.empty((len(mean), len(self.people))) for k in functions}
        areas, order = np.arange(len(self.people) + 1), np.argsort(self.codes, kind="stable")
        groups, sampled = np.searchsorted(self.groups.area, areas), np.searchsorted(self.codes[order], areas)
        for area in areas[:-1] if functions else ():
            rows, own = np.arange(groups[area], groups[area + 1]), order[sampled[area] : sampled[area + 1]]
            people, squares = self.groups.sums[rows, PEOPLE], self.groups.sums[rows, PEOPLE_SQUARED].sum()
            effective = people.sum() ** 2 / squares if len(rows) else 0.0
            count = int(np.clip(round(effective), len(rows) > 0, _SIMULATED))
            places = (np.arange(count) + 0.5) / max(count, 1)
            weights, values = np.concatenate([self.sizes[own], np.full(count, people.sum() / max(count, 1))]), []
            populations = []
            if rng is not None:
                chosen = rows[np.searchsorted(people.cumsum(), places * people.sum())]
                populations.append(rng.normal(mean[:, chosen], np.sqrt(variance[:, chosen])))
            if rng is None or count == _SIMULATED:
                populations.append(_quantiles(mean[:, rows], variance[:, rows], people, places))
            for simulated in map(self.transform.inverse, populations):
                population = np.hstack([np.broadcast_to(welfare[own], (len(mean), len(own))), simulated])
                ranks = np.argsort(population, axis=1)
                population = np.take_along_axis(population, ranks, axis=1)
                values.append({k: function(population, weights[ranks]) for k, function in functions.items()})
            for k in functions:
                results[k][:, area] = values[-1][k] + np.sqrt(count / max(effective, count, 1)) * (
                    values[0][k] - values[-1][k]
                )
        return results


def _quantiles(mean: Array, variance: Array, weights: Array, probabilities: Array) -> Array:
    """Return quantiles of mixtures of normals, one mixture per row. Their probits are smooth enough to interpolate."""
    if not len(weights):
        return mean
    weights = weights / weights.sum()
    centre = (mean @ weights)[:, None]
    grid = centre + np.sqrt((variance + (mean - centre) ** 2) @ weights)[:, None] * np.linspace(-6, 6, 41)
    below = special.ndtr((grid[..., None] - mean[:, None]) / np.sqrt(variance[:, None])) @ weights
    apart = 20.0 * np.arange(len(mean))[:, None]  # so that one interpolation serves every row
    probits = special.ndtri(np.clip(below, 1e-15, 1 - 1e-15)) + apart
    return np.interp(special.ndtri(probabilities) + apart, probits.ravel(), grid.ravel())
