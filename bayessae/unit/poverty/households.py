"""The unsampled households of each area, as groups, and the indicators that follow from a value of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayessae.numerics.arrays import Array, group_sums
from bayessae.numerics.links import normal_nodes
from bayessae.unit.poverty.census import BINS, COUNT, PEOPLE, PEOPLE_SQUARED, VALUE_SQUARED, Tally, X, add_up
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.transform import Transform

_SIMULATED = 1000  # people who stand for a large area
_SMALL = 250  # people, up to which an area's expected quantiles are not those of its distribution


@dataclass(frozen=True)
class Groups:
    """Within a group the regression's value is taken as normal, with the variance that it has there."""

    keys: Array
    sums: Array
    slopes: Array  # that the bins were made with
    within: Array  # the covariance of x within groups, pooled

    @classmethod
    def unsampled(
        cls, census: Tally, sample: Tally, known: Tally, totals: Array, slopes: Array, merged: int
    ) -> "Groups":
        """Take the sample out of the census, and merge neighbouring bins.

        Where an area's sampled households are not all found in its bins, every bin gives up its share. The groups are
        then scaled to each area's ``totals`` of unsampled people, which makes up for incomplete rows. Under survey
        weights the ``known`` part of an area is not its sample, and the groups move to keep the census's mean.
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
        if not np.array_equal(known.sums, sample.sums):
            surplus = group_sums(sample.keys[found] // BINS, (known.sums - sample.sums)[found], len(totals))
            _keep_means(sums, area, surplus, slopes)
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
        self,
        welfare: Array,
        coefficients: Array,
        effects: Array,
        effect_variance: Array,
        unit_variance: float,
        effort: int,
    ) -> Array:
        """Return the best predictors, shaped (areas, indicators), given normal area effects.

        Small areas are simulated, with about ``effort`` people in all and always with the same random numbers.
        """
        mean, variance = self._parts(coefficients[None], effects[None], np.array([unit_variance]))
        result = self._means(welfare, mean, variance + self.unit**2 * effect_variance[self.groups.area], None)[0]
        nodes, weights = normal_nodes(5)
        shifted = mean + self.unit * nodes[:, None] * np.sqrt(effect_variance)[self.groups.area]
        for k, values in self._distributional(welfare, shifted, np.broadcast_to(variance, shifted.shape), None).items():
            result[:, k] = weights @ values
        small = (
            np.flatnonzero(self._effective < _SMALL + 0.5).tolist() if any(i.function for i in self.indicators) else ()
        )
        for area in small:
            count = int(np.clip(effort / max(self._effective[area], 1), 20, 2000))
            effect = (
                special.ndtri((np.arange(count) + 0.5) / count)[:, None] * self.unit * np.sqrt(effect_variance[area])
            )
            rows, rng = self._rows(area)[0], np.random.default_rng(0)
            for k, values in self._of_area(area, welfare, mean[:, rows] + effect, variance[:, rows], rng).items():
                result[area, k] = values.mean()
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

    @cached_property
    def _effective(self) -> Array:
        """The number of equal households that would vary as much as each area's unsampled ones."""
        squares = np.bincount(self.groups.area, self.groups.sums[:, PEOPLE_SQUARED], len(self.people))
        return self._unsampled**2 / np.maximum(squares, 1e-300)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.codes, kind="stable")

    def _rows(self, area: int) -> tuple[slice, Array]:
        """Return an area's groups, and its sampled households."""
        groups = np.searchsorted(self.groups.area, [area, area + 1])
        sampled = np.searchsorted(self.codes, [area, area + 1], sorter=self._order)
        return slice(*groups), self._order[slice(*sampled)]

    def _distributional(
        self, welfare: Array, mean: Array, variance: Array, rng: np.random.Generator | None
    ) -> dict[int, Array]:
        results = {k: np.empty((len(mean), len(self.people))) for k, one in enumerate(self.indicators) if one.function}
        for area in range(len(self.people)) if results else ():
            rows = self._rows(area)[0]
            for k, values in self._of_area(area, welfare, mean[:, rows], variance[:, rows], rng).items():
                results[k][:, area] = values
        return results

    def _of_area(
        self, area: int, welfare: Array, mean: Array, variance: Array, rng: np.random.Generator | None
    ) -> dict[int, Array]:
        """Apply the indicators' functions to a population made of the quantiles of the area's distribution.

        A draw has random errors. Where fewer people stand for the area than it has, their noise is scaled down to its
        own.
        """
        functions = {k: one.function for k, one in enumerate(self.indicators) if one.function is not None}
        (rows, own), effective = self._rows(area), self._effective[area]
        people = self.groups.sums[rows, PEOPLE]
        count = int(np.clip(round(effective), len(people) > 0, _SIMULATED))
        places, populations, values = (np.arange(count) + 0.5) / max(count, 1), [], []
        weights = np.concatenate([self.sizes[own], np.full(count, people.sum() / max(count, 1))])
        if rng is not None:
            chosen = np.searchsorted(people.cumsum(), places * people.sum())
            populations.append(rng.normal(mean[:, chosen], np.sqrt(variance[:, chosen])))
        if rng is None or count == _SIMULATED:
            populations.append(_quantiles(mean, variance, people, places))
        for simulated in map(self.transform.inverse, populations):
            population = np.hstack([np.broadcast_to(welfare[own], (len(mean), len(own))), simulated])
            ranks = np.argsort(population, axis=1)
            population = np.take_along_axis(population, ranks, axis=1)
            values.append({k: function(population, weights[ranks]) for k, function in functions.items()})
        noise = np.sqrt(count / max(effective, count, 1))
        return {k: values[-1][k] + noise * (values[0][k] - values[-1][k]) for k in functions}


def _keep_means(sums: Array, area: Array, surplus: Array, slopes: Array) -> None:
    """Move each area's groups alike, to the mean that they would have without the ``surplus``."""
    whole = group_sums(area, sums, len(surplus))[area]
    rest, people = whole - surplus[area], sums[:, PEOPLE, None]
    usable = rest[:, PEOPLE, None] > 0.5
    move = usable * (rest[:, X] / np.maximum(rest[:, PEOPLE, None], 0.5) - whole[:, X] / whole[:, PEOPLE, None])
    sums[:, VALUE_SQUARED] += (move @ slopes) * ((2 * sums[:, X] + people * move) @ slopes)
    sums[:, X] += people * move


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
