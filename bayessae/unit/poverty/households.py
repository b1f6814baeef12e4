"""The indicators that follow from the distribution of welfare in each group of households."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from bayessae.numerics.arrays import Array
from bayessae.numerics.links import normal_nodes
from bayessae.results.parts import Sets
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.census import BINS, PEOPLE, PEOPLE_SQUARED
from bayessae.unit.poverty.groups import HouseholdGroups
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.line import Line
from bayessae.unit.poverty.transform import Transform

_SIMULATED = 1000  # people who stand for a large area
_SMALL = 250  # people, up to which an area's expected quantiles are not those of its distribution
_MOST_GROUPS = 300  # from which a distribution is worked out


@dataclass(frozen=True)
class Welfare:
    """Transformed welfare as a mixture of normals, with arrays that broadcast to (components, draws, groups).

    A share of each group may have ``nothing``, and no one's welfare passes a ``cap``. Those are by draw and group.
    """

    mean: Array
    variance: Array
    share: Array = field(default_factory=lambda: np.ones((1, 1, 1)))
    nothing: Array | None = None
    cap: Array | None = None

    def of(self, groups: Array | slice) -> "Welfare":
        nothing, cap = (None if own is None else own[:, groups] for own in (self.nothing, self.cap))
        share = self.share if len(self.share) == 1 else self.share[..., groups]
        return Welfare(self.mean[..., groups], self.variance[..., groups], share, nothing, cap)

    def shifted(self, shifts: Array) -> "Welfare":
        """Turn one draw into several."""
        mean = self.mean + shifts
        return replace(self, mean=mean, variance=np.broadcast_to(self.variance, mean.shape))

    def average(self, values: Array, at_nothing: float) -> Array:
        values = values[0] if len(values) == 1 else (self.share * values).sum(axis=0)
        return values if self.nothing is None else values + self.nothing * (at_nothing - values)


@dataclass(frozen=True)
class Households:
    """The sampled households, with area ``codes`` and ``sizes``, count with their own welfare."""

    groups: HouseholdGroups
    bin_width: float
    people: Array  # by area
    codes: Array
    sizes: Array
    transform: Transform
    line: Line
    indicators: Sequence[Indicator]

    def normal(self, units: Units, coefficients: Array, effects: Array, unit_variance: Array) -> Welfare:
        """Under area effects and normal errors alone, from scaled draws."""
        groups = self.groups
        mean = units.centre + units.scale * (coefficients @ groups.x.T + effects[:, groups.area])
        return Welfare(
            mean[None], units.scale**2 * (unit_variance[:, None] + groups.spread(coefficients, self.bin_width))[None]
        )

    def expected(self, sampled: Array, welfare: Welfare, common: Array, effort: int, sets: Sets | None = None) -> Array:
        """Return the best predictors, shaped (areas, indicators), given the variance that each area has in ``common``.

        Small areas are simulated, with about ``effort`` people in all and always with the same random numbers. Of
        ``sets`` of areas, only the indicators that are not means are given.
        """
        wide = replace(welfare, variance=welfare.variance + common[self.groups.area])
        result = self._means(sampled, wide, None)[0] if sets is None else np.zeros((len(sets), len(self.indicators)))
        nodes, weights = normal_nodes(5)
        for place, areas in enumerate(self._sets(sets)):
            (rows, own), effective, rng, mix = self._rows(areas), self._effective(areas), None, weights
            if effective < _SMALL + 0.5:
                count = int(np.clip(effort / max(effective, 1), 20, 2000))
                rng, mix = np.random.default_rng(0), np.full(count, 1 / count)
            scores = nodes if rng is None else special.ndtri((np.arange(len(mix)) + 0.5) / len(mix))
            each = (
                (welfare if len(areas) == 1 else wide)
                .of(rows)
                .shifted(scores[:, None] * np.sqrt(common[areas[0]] * (len(areas) == 1)))
            )
            for k, values in self._of(rows, own, effective, sampled, each, rng).items():
                result[place, k] = mix @ values
        return result

    def drawn(self, sampled: Array, welfare: Welfare, seed: Sequence[int], sets: Sets | None = None) -> Array:
        """Draw the indicators, shaped (draws, areas, indicators). Each set of areas has random numbers of its own."""
        result = np.zeros((welfare.mean.shape[1], len(sets or ()), len(self.indicators)))
        result = self._means(sampled, welfare, np.random.default_rng(seed)) if sets is None else result
        for place, areas in enumerate(self._sets(sets)):
            (rows, own), rng = self._rows(areas), np.random.default_rng([*seed, areas[0], len(areas)])
            for k, values in self._of(rows, own, self._effective(areas), sampled, welfare.of(rows), rng).items():
                result[:, place, k] = values
        return result

    def _sets(self, sets: Sets | None) -> Sets:
        if not any(indicator.function for indicator in self.indicators):
            return []
        return list(np.arange(len(self.people))[:, None]) if sets is None else sets

    def _by_area(self, values: Array, column: int) -> Array:
        area = self.groups.area
        members = sparse.csc_array(
            (self.groups.sums[:, column], area, np.arange(len(area) + 1)), (len(self.people), len(area))
        )
        return (members @ values.T).T

    def _means(self, sampled: Array, welfare: Welfare, rng: np.random.Generator | None) -> Array:
        """Give the indicators that are means their closed forms. A draw adds the households' own errors."""
        mean, variance = welfare.mean, welfare.variance
        result = np.empty((mean.shape[1], len(self.people), len(self.indicators)))
        powers = {indicator.power for indicator in self.indicators if indicator.function is None}
        totals: dict[int | None, Array] = {}
        if fgt := sorted(power for power in powers if power is not None):
            line = self.line.of(self.groups.area)
            each = self.transform.shortfalls(mean, variance, line, fgt[-1] * (1 if rng is None else 2))
            shortfalls = [welfare.average(own, 1) for own in each]
            totals = {power: self._by_area(shortfalls[power], PEOPLE) for power in sorted({0, *fgt})}
            if rng is not None:
                totals = self._realised(totals, shortfalls, rng)
        if None in powers:
            first, spread = self.transform.moments(mean, variance, welfare.cap)
            first, second = welfare.average(first, 0), welfare.average(spread + first**2, 0)
            totals[None] = self._by_area(first, PEOPLE)
            if rng is not None:
                totals[None] = self._varied(
                    totals[None], self._by_area(np.maximum(second - first**2, 0), PEOPLE_SQUARED), rng
                )
        for k, indicator in enumerate(self.indicators):
            if indicator.function is None:
                values = indicator.of_each(sampled, self.line.of(self.codes))
                own = np.bincount(self.codes, self.sizes * values, len(self.people))
                result[..., k] = (own + totals[indicator.power]) / self.people
        return result

    def _varied(self, total: Array, variance: Array, rng: np.random.Generator) -> Array:
        """Draw a total of welfare. Where that has a floor, the total has the skew of a lognormal above it."""
        if self.transform.power is None:
            return rng.normal(total, np.sqrt(variance))
        floor = min(self.transform.least, 0) * self._unsampled
        spread = np.log1p(variance / np.maximum(total - floor, 1e-150) ** 2)
        return floor + (total - floor) * np.exp(rng.normal(-spread / 2, np.sqrt(spread)))

    def _realised(
        self, expected: dict[int | None, Array], shortfalls: list[Array], rng: np.random.Generator
    ) -> dict[int | None, Array]:
        """Draw the number of poor as a binomial, and their shortfalls as gammas, with the right means and variances."""
        variances = {
            k: self._by_area(np.maximum(shortfalls[2 * k] - shortfalls[k] ** 2, 0), PEOPLE_SQUARED)
            for k in expected
            if k is not None
        }
        size, mean = (
            np.maximum(self._squares, 1e-12) / np.maximum(self._unsampled, 1e-12),
            np.maximum(expected[0], 1e-30),
        )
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
    def _squares(self) -> Array:
        return np.bincount(self.groups.area, self.groups.sums[:, PEOPLE_SQUARED], len(self.people))

    def _effective(self, areas: Array) -> float:
        """Return the number of equal households that would vary as much as these areas' unsampled ones."""
        return float(self._unsampled[areas].sum() ** 2 / max(self._squares[areas].sum(), 1e-300))

    @cached_property
    def _members(self) -> list[list[Array]]:
        counts = (
            np.bincount(codes, minlength=len(self.people)).cumsum()[:-1] for codes in (self.groups.area, self.codes)
        )
        orders = np.arange(len(self.groups.area)), np.argsort(self.codes, kind="stable")
        return [np.split(order, ends) for order, ends in zip(orders, counts, strict=True)]

    def _rows(self, areas: Array) -> tuple[Array, Array]:
        """Return some areas' groups, in the order of their regression values, and their sampled households."""
        groups, own = (np.concatenate([members[area] for area in areas]) for members in self._members)
        return groups[np.argsort(self.groups.keys[groups] % BINS, kind="stable")], own[self.sizes[own] > 0]

    def _of(
        self,
        rows: Array,
        own: Array,
        effective: float,
        sampled: Array,
        welfare: Welfare,
        rng: np.random.Generator | None,
    ) -> dict[int, Array]:
        """Apply the indicators' functions to a population made of the quantiles of some groups' distribution.

        A draw has random errors. Where fewer people stand for the groups than they have, their noise is scaled down.
        """
        functions = {k: one.function for k, one in enumerate(self.indicators) if one.function is not None}
        people = self.groups.sums[rows, PEOPLE]
        count = int(np.clip(round(effective), len(people) > 0, _SIMULATED))
        places, populations, values = (np.arange(count) + 0.5) / max(count, 1), [], []
        weights = np.concatenate([self.sizes[own], np.full(count, people.sum() / max(count, 1))])
        if rng is not None:
            populations.append(_simulated(welfare.of(np.searchsorted(people.cumsum(), places * people.sum())), rng))
        if rng is None or count == _SIMULATED:
            populations.append(_quantiles(*_fewer(welfare, people), places))
        for transformed, nothing in populations:
            simulated = np.where(nothing, 0, self.transform.inverse(transformed))
            population = np.hstack([np.broadcast_to(sampled[own], (len(simulated), len(own))), simulated])
            ranks = np.argsort(population, axis=1)
            population = np.take_along_axis(population, ranks, axis=1)
            values.append({k: function(population, weights[ranks]) for k, function in functions.items()})
        noise = np.sqrt(count / max(effective, count, 1))
        return {k: values[-1][k] + noise * (values[0][k] - values[-1][k]) for k in functions}


def _simulated(welfare: Welfare, rng: np.random.Generator) -> tuple[Array, Array | bool]:
    """Draw one household of each group, and whether it has nothing."""
    mean, variance = welfare.mean[0], welfare.variance[0]
    if len(welfare.mean) > 1:
        place = rng.random(mean.shape)
        for k, below in enumerate(welfare.share.cumsum(axis=0)[:-1], 1):
            mean, variance = (
                np.where(place > below, welfare.mean[k], mean),
                np.where(place > below, welfare.variance[k], variance),
            )
    drawn = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
    nothing = welfare.nothing is not None and rng.random(mean.shape) < welfare.nothing
    return drawn if welfare.cap is None else np.minimum(drawn, welfare.cap), nothing


def _fewer(welfare: Welfare, people: Array) -> tuple[Welfare, Array]:
    """Let an even sample of the groups stand for very many, and keep their mean and variance."""
    if len(people) <= _MOST_GROUPS:
        return welfare, people
    centres, shares = (welfare.share * welfare.mean).sum(axis=0), people / people.sum()
    order = np.argsort(centres.mean(axis=0), kind="stable")
    chosen = order[np.searchsorted(shares[order].cumsum(), (np.arange(_MOST_GROUPS) + 0.5) / _MOST_GROUPS)]
    middle, some = (centres @ shares)[:, None], centres[:, chosen] - centres[:, chosen].mean(axis=1, keepdims=True)
    stretch = np.sqrt((centres - middle) ** 2 @ shares / np.maximum((some**2).mean(axis=1), 1e-300))[:, None]
    result = welfare.of(chosen)
    nothing = None
    if welfare.nothing is not None and result.nothing is not None:
        nothing = result.nothing * (welfare.nothing @ shares / result.nothing.mean(axis=1))[:, None]
    return replace(result, mean=result.mean - centres[:, chosen] + middle + stretch * some, nothing=nothing), np.ones(
        _MOST_GROUPS
    )


def _quantiles(welfare: Welfare, people: Array, probabilities: Array) -> tuple[Array, Array | bool]:
    """Return quantiles of mixtures of normals, one mixture per draw. Their probits are smooth enough to interpolate."""
    if not len(people):
        return welfare.mean[0], False
    weights = welfare.share * people / people.sum() * (1 if welfare.nothing is None else 1 - welfare.nothing)
    weights, mean, variance = (
        np.hstack(list(own)) for own in np.broadcast_arrays(weights, welfare.mean, welfare.variance)
    )
    something = weights.sum(axis=1, keepdims=True)
    weights, probabilities = weights / something, (probabilities - 1) / something + 1
    centre = (mean * weights).sum(axis=1, keepdims=True)
    sd = np.sqrt(((variance + (mean - centre) ** 2) * weights).sum(axis=1, keepdims=True))
    grid = centre + sd * (
        np.linspace(-6, 6, 41) if len(welfare.mean) == 1 else 1.5 * np.sinh(np.linspace(-2.4, 2.4, 25))
    )
    below = (special.ndtr((grid[..., None] - mean[:, None]) / np.sqrt(variance[:, None])) @ weights[..., None])[..., 0]
    apart = 20.0 * np.arange(len(mean))[:, None]  # so that one interpolation serves every draw
    probits = special.ndtri(np.clip(below, 1e-15, 1 - 1e-15))
    wanted = np.clip(special.ndtri(np.maximum(probabilities, 1e-9)), probits[:, :1], probits[:, -1:])
    values = np.interp(wanted + apart, (probits + apart).ravel(), grid.ravel())
    return values if welfare.cap is None else np.minimum(values, welfare.cap.max(axis=1)[:, None]), probabilities <= 0
