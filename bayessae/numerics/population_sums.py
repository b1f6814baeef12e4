"""The totals of a finite population's outcome, given draws of a model for its units.

The clusters that were not sampled are not drawn one by one. Their units share one draw, whose variance is the cluster
variance times the sum of the clusters' squared shares, and the rest of that variance is averaged over.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, distinct_rows, group_codes
from bayessae.numerics.links import normal_nodes
from bayessae.numerics.mixed_sums import gathering

_MOST_ROWS, _BIN = 2000, 0.3  # beyond so many distinct rows, those this near on the link's scale are merged


@dataclass(frozen=True)
class Predictor:
    """Draws of a linear predictor on the link's scale, each array shaped (draws, ...). ``shift`` is by area."""

    dense: Array
    random_effects: Array
    shift: Array
    clusters: Array  # the effects of the sampled ones, where the population names them
    cluster_variance: Array  # This and the next have one column, or for a normal outcome one for each area.
    dispersion: Array

    def part(self, rows: slice) -> "Predictor":
        return Predictor(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True)
class Rows:
    """Each row stands for ``weight`` units, trials or exposure. A ``cluster`` of −1 is not known."""

    area: Array
    x: Array
    z: sparse.csr_array
    cluster: Array
    weight: Array

    def take(self, rows: Array) -> "Rows":
        return Rows(*(values[rows] for values in vars(self).values()))

    def keys(self) -> Iterator[Array]:
        """Columns that are equal only in rows of one area and cluster, with the same sparse units."""
        yield from (self.area, self.cluster)
        yield from self.z.indices.reshape(len(self.area), -1).T if self.z.nnz else ()

    def values(self) -> Iterator[Array]:
        yield from self.x.T
        yield from self.z.data.reshape(len(self.area), -1).T if self.z.nnz else ()


@dataclass(frozen=True)
class FinitePopulation:
    """The ``sample`` is part of the ``census``, and has the totals ``y``. Clusters below ``named`` were sampled.

    By area: ``lump`` is the share of the cluster variance that units of unknown clusters have in common, and ``seen``
    the share that a predictor's shift holds. ``noise`` is the mean multiplier of the unsampled units' variance.
    """

    family: str
    census: Rows
    sample: Rows
    y: Array
    named: int
    lump: Array
    seen: Array
    noise: Array
    finite: bool
    multipliers: tuple[Array, Array] | None = None  # of the variances of the census's and the sample's rows, if unequal


class Pieces:
    """Parts of the areas, with a code for each row of the census and of the sample. Without those, none is sampled.

    ``typical`` has dense coefficients for each predictor, by which like rows are merged.
    """

    def __init__(
        self, population: FinitePopulation, census: Array, sample: Array | None, typical: Sequence[Array] | None = None
    ) -> None:
        self.family, self.finite, count, rows = (
            population.family,
            population.finite,
            census.max() + 1,
            population.census,
        )
        self.area, self.size = np.zeros(count, dtype=np.int64), np.bincount(census, rows.weight)
        self.area[census], self.known, self.rest, self.named = rows.area, np.zeros(count), self.size, population.named
        self._sets = [(census, rows)]
        if sample is not None and self.finite:
            self.known = np.bincount(sample, population.y, count)
            self.rest = self.size - np.bincount(sample, population.sample.weight, count)
            self.rest = self.rest * (self.rest > 1e-9 * self.size)
            self._sets.append((sample, replace(population.sample, weight=-population.sample.weight)))
        self.lump, self.seen = population.lump[self.area], population.seen[self.area]
        if (unsampled := rows.cluster >= self.named).any():
            codes, first = group_codes(census[unsampled], rows.cluster[unsampled])
            sizes, owners = np.bincount(codes, rows.weight[unsampled]), census[unsampled][first]
            self.lump = np.bincount(owners, sizes**2, count) / np.maximum(
                np.bincount(owners, sizes, count) ** 2, 1e-300
            )
        self.noise = self._noise(population) * self.finite
        self._typical = typical

    def _noise(self, population: FinitePopulation) -> Array:
        """Return the variance of the sum of each piece's unsampled errors, over the unit variance.

        An area's is shared among its pieces in proportion to the multipliers of their unsampled units.
        """
        even = self.rest * population.noise[self.area]
        if population.multipliers is None:
            return even
        count = len(self.size)
        sums = [
            np.bincount(piece, rows.weight * multiplier, count)
            for (piece, rows), multiplier in zip(self._sets, population.multipliers, strict=False)
        ]
        unsampled = np.sum(sums, axis=0)  # The sample's rows have negative weights.
        # Where the two tables disagree on the sizes, the unsampled units get the census's mean multiplier.
        typical = sums[0] * self.rest / np.maximum(self.size, 1e-300)
        unsampled = np.where((unsampled > 0) & (self.rest > 0), unsampled, typical)
        shares = unsampled / np.maximum(np.bincount(self.area, unsampled), 1e-300)[self.area]
        return shares * np.bincount(self.area, even)[self.area]

    @cached_property
    def loadings(self) -> tuple[Array, sparse.csr_array, sparse.csr_array, Array]:
        """Of the unsampled totals of the linear predictor: on x, z, the sampled clusters, and the other clusters."""
        parts, count = [], len(self.size)
        for piece, rows in self._sets:
            weight, own = rows.weight * (self.rest > 0)[piece], (rows.cluster >= 0) & (rows.cluster < self.named)
            sums = gathering(piece, count, weight)
            clusters = sparse.csr_array((weight[own], (piece[own], rows.cluster[own])), (count, self.named))
            parts.append((sums @ rows.x, sparse.csr_array(sums @ rows.z), clusters, sums @ (1.0 * ~own)))
        x, z, clusters, loose = (sum(own[1:], own[0]) for own in zip(*parts, strict=True))
        return x, z, clusters, loose

    @cached_property
    def _merged(self) -> tuple[Rows, Array, Array]:
        """Return rows whose ``area`` is their piece, each one's own variance in each predictor, and the pooled one."""
        pieces, sets = zip(*self._sets, strict=True)
        cluster = np.concatenate([own.cluster for own in sets])
        rows = Rows(
            np.concatenate(pieces),
            np.vstack([own.x for own in sets]),
            sparse.vstack([own.z for own in sets], format="csr"),
            np.where(cluster < self.named, cluster, -1),
            np.concatenate([own.weight for own in sets]),
        )
        codes, first = distinct_rows([*rows.keys(), *rows.values()])
        weight = np.bincount(codes, rows.weight)
        kept = (np.abs(weight) > 1e-12 * self.size[rows.area[first]]) & (self.rest > 0)[rows.area[first]]
        rows = replace(rows.take(first[kept]), weight=weight[kept])
        if len(rows.area) <= _MOST_ROWS or self._typical is None:
            return rows, np.zeros((2, len(rows.area))), np.zeros((rows.x.shape[1],) * 2)
        values = np.array(self._typical) @ rows.x.T
        slopes = np.floor(rows.z.data.reshape(len(rows.area), -1).T / _BIN) if rows.z.nnz else ()
        codes, first = distinct_rows([*rows.keys(), rows.weight > 0, *np.floor(values / _BIN), *slopes])
        weight = np.bincount(codes, rows.weight)
        mean = gathering(codes, len(first), rows.weight / weight[codes])
        merged = Rows(rows.area[first], mean @ rows.x, sparse.csr_array(mean @ rows.z), rows.cluster[first], weight)
        gaps, shares = rows.x - merged.x[codes], np.abs(rows.weight) / np.abs(rows.weight).sum()
        within = (gaps.T * shares) @ gaps
        own = [mean @ (gaps @ typical) ** 2 - typical @ within @ typical for typical in self._typical]
        return merged, np.array(own), within

    def with_known(self, totals: Array) -> "Pieces":
        """Return the same pieces, had their samples these ``totals``."""
        result = copy.copy(self)
        result.known = totals * self.finite
        return result

    @property
    def cost(self) -> int:
        """About the numbers that one draw needs."""
        return len(self.size) if self.family == "normal" else 3 * len(self._merged[0].area) + len(self.size)

    def totals(self, predictors: Sequence[Predictor], rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Return the totals, shaped (draws, pieces), and what the units' own errors add to their variance.

        Without ``rng`` they are the expected totals.
        """
        if self.family == "normal":
            (one,), (x, z, clusters, loose) = predictors, self.loadings
            mean = (
                one.dense @ x.T
                + (z @ one.random_effects.T + clusters @ one.clusters.T).T
                + self.rest * one.shift[:, self.area]
            )
            unit, cluster = (
                own[:, self.area] if own.shape[1] > 1 else own for own in (one.dispersion, one.cluster_variance)
            )
            variance = unit * self.noise
            if rng is not None:
                mean += np.sqrt(variance + cluster * loose**2 * self.lump) * rng.standard_normal(mean.shape)
            return self.known + mean, variance
        rows = self._merged[0]
        sums, rest = gathering(rows.area, len(self.size), rows.weight), self.rest[:, None]
        linear = [self._linear(k, one, rng) for k, one in enumerate(predictors)]
        if self.family != "poisson":
            share, square = _logistic_moments(*linear[-1])
            count = np.clip(sums @ share, 0, rest)
            variance = np.clip(count - sums @ square, 0, count)
        if self.family == "binomial":
            total = count if rng is None or not self.finite else _successes(count, variance, rest, rng)
            return self.known + total.T, variance.T
        amount = np.exp(np.minimum(linear[0][0] + linear[0][1] / 2, 150))
        if self.family == "poisson":
            mean = np.maximum(sums @ amount, 0)
            total = mean if rng is None or not self.finite else rng.poisson(np.minimum(mean, 1e18))
            return self.known + total.T, mean.T
        mean = np.maximum(sums @ (share * amount), 0)
        second = amount**2 * np.exp(np.minimum(linear[0][1], 50)) * (share * (1 + predictors[0].dispersion.T) - square)
        total, spread = mean, np.maximum(sums @ second, 0)
        if rng is not None and self.finite:
            each = np.maximum(mean / np.maximum(count, 1e-30), 1e-100)
            relative = np.maximum((spread / each**2 - variance) / np.maximum(count, 1e-30), 1e-3)
            total = rng.gamma(_successes(count, variance, rest, rng) / relative, each * relative)
        return self.known + total.T, spread.T

    def _linear(self, k: int, one: Predictor, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Return the mean and variance of the rows' predictors, shaped (rows, draws)."""
        (rows, own, within), shift, left = self._merged, one.shift.T[self.area], 1 - self.seen
        mean, loose = rows.x @ one.dense.T + rows.z @ one.random_effects.T, rows.cluster < 0
        variance = np.zeros((1, 1))
        if within.any():
            variance = np.maximum(own[k][:, None] + ((one.dense @ within) * one.dense).sum(axis=1), 0)
        mean += shift[rows.area]
        if one.cluster_variance.any():
            if self.named:
                mean[~loose] += one.clusters.T[rows.cluster[~loose]]
            if rng is not None:
                common = np.sqrt(self.lump[:, None] * one.cluster_variance.T) * rng.standard_normal(shift.shape)
                mean += common[rows.area] * loose[:, None]
                left = np.maximum(left - self.lump, 0)
            variance = variance + (left[rows.area] * loose)[:, None] * one.cluster_variance.T
        return mean, variance


def _logistic_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return the mean of a share whose logit is normal, and of its square."""
    typical, sd = variance.mean() if variance.size else 0, np.sqrt(variance)
    if typical == 0:
        share = 1 / (1 + np.exp(np.minimum(-mean, 80, dtype=np.float32 if len(mean) > _MOST_ROWS else float)))
        return share, share * share
    first, second = np.zeros((2, *mean.shape))
    count = 2 if typical < 0.02 else 4 if typical < 0.4 else 7 if typical < 1.5 else 15
    for node, weight in zip(*normal_nodes(count), strict=True):
        share = np.exp(np.minimum(-node * sd - mean, 300))
        np.divide(weight, share + 1, out=share)
        first += share
        second += share * share / weight
    return first, second


def _successes(mean: Array, variance: Array, trials: Array, rng: np.random.Generator) -> Array:
    """Draw the successes among unlike trials, as a binomial of the rarer outcome with about these moments."""
    flipped = mean > trials / 2
    rarer = np.maximum(np.where(flipped, trials - mean, mean), 1e-30)
    count = np.minimum(rarer / np.maximum(1 - variance / rarer, 1e-12), np.minimum(trials, 1e18))
    count = np.maximum(np.ceil(np.maximum(count, rarer) - 1e-6), 1)
    drawn = np.minimum(rng.binomial(count.astype(np.int64), np.minimum(rarer / count, 1)), trials)
    return np.where(flipped, trials - drawn, drawn)
