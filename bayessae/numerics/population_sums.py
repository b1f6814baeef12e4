"""The totals of a finite population's outcome, given draws of a model for its units.

A *piece* is an area, or a part of one. Its total is that of its sample, which is known, plus that of its unsampled
units. A sum over those is the sum over the census less the sum over the sample, so the two tables need not be linked.

The clusters that were not sampled are not drawn one by one. Their units share one draw, whose variance is the cluster
variance times the sum of the clusters' squared shares, and the rest of that variance is averaged over. A unit is called
*loose* if its cluster was not sampled or is not known.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import TINY, Array, distinct_rows, group_codes
from bayessae.numerics.links import normal_nodes
from bayessae.numerics.mixed_sums import summing_matrix

# Judgements of speed against accuracy.
_MOST_ROWS = 2000  # Beyond so many distinct rows, like ones are merged, and shares may be in single precision.
_BIN = 0.3  # Rows are alike if they lie in the same bin of this width, on the link's scale.
_NODES_BELOW_VARIANCE = ((0.02, 2), (0.4, 4), (1.5, 7))  # Gauss-Hermite nodes, for a logit of less than this variance
_MOST_NODES = 15

# Guards against rounding, overflow and division by zero.
_NO_REST = 1e-9  # A piece with a smaller share of its units unsampled has none.
_NO_WEIGHT = 1e-12  # A row with a smaller share of its piece has been cancelled by the sample.
_MOST_LOG_MEAN = 150
_MOST_LOG_VARIANCE_FACTOR = 50
_MOST_COUNT = 1e18  # NumPy draws counts as 64-bit integers.
_LEAST_COUNT = 1e-30
_LEAST_RELATIVE_VARIANCE = 1e-3  # of one positive amount


@dataclass(frozen=True)
class Predictor:
    """Draws of one part's linear predictor: x'β + z'u + the area's shift + the cluster's effect."""

    dense: Array  # β, (draws, dense)
    random_effects: Array  # u, (draws, effects)
    shift: Array  # (draws, areas)
    clusters: Array  # the effects of the sampled clusters, where the population names them, (draws, named)
    cluster_variance: Array  # This and the next are (draws, 1), or for a normal outcome may be (draws, areas).
    dispersion: Array  # the unit variance of a normal outcome, or the squared coefficient of variation of an amount

    def part(self, rows: slice) -> "Predictor":
        """Return some of the draws."""
        return Predictor(
            dense=self.dense[rows],
            random_effects=self.random_effects[rows],
            shift=self.shift[rows],
            clusters=self.clusters[rows],
            cluster_variance=self.cluster_variance[rows],
            dispersion=self.dispersion[rows],
        )


@dataclass(frozen=True)
class Rows:
    """The rows of a census or a sample. Each stands for one or more units with the same covariates."""

    area: Array  # (rows,)
    x: Array  # the dense design, (rows, dense)
    z: sparse.csr_array  # the sparse design, (rows, effects), with the same number of stored values in every row
    cluster: Array  # (rows,); −1 where it is not known
    weight: Array  # the row's units, trials or exposure, (rows,)

    def take(self, rows: Array) -> "Rows":
        return Rows(
            area=self.area[rows], x=self.x[rows], z=self.z[rows], cluster=self.cluster[rows], weight=self.weight[rows]
        )

    def keys(self) -> Iterator[Array]:
        """Yield columns that are all equal only in rows of one area and cluster, with the same sparse effects."""
        yield self.area
        yield self.cluster
        if self.z.nnz:
            yield from self.z.indices.reshape(len(self.area), -1).T

    def values(self) -> Iterator[Array]:
        """Yield the columns of the dense design, and then those of the sparse design's stored values."""
        yield from self.x.T
        if self.z.nnz:
            yield from self.z.data.reshape(len(self.area), -1).T


@dataclass(frozen=True)
class FinitePopulation:
    """A census, and the sample that is part of it."""

    family: str
    census: Rows
    sample: Rows
    y: Array  # the outcome's total in each row of the sample
    named: int  # The clusters with lower numbers were sampled.
    common_share: Array  # the share of the cluster variance that units of unknown clusters have in common, (areas,)
    shift_share: Array  # the share of the cluster variance that a predictor's shift holds, (areas,)
    noise: Array  # the mean multiplier of the unsampled units' variance, (areas,)
    finite: bool  # If not, a total is the model's expectation for all the units, sampled or not.
    multipliers: tuple[Array, Array] | None = None  # of the variances of the census's and the sample's rows, if unequal


class PieceLoadings(NamedTuple):
    """The sums, over each piece's unsampled units, of what multiplies each term of the linear predictor."""

    x: Array  # (pieces, dense)
    z: sparse.csr_array  # (pieces, effects)
    clusters: sparse.csr_array  # the units in each sampled cluster, (pieces, named)
    loose: Array  # the units in no sampled cluster, (pieces,)


class _SignedRows(NamedTuple):
    """The census's rows, or the sample's with their weights negated, and the ``piece`` of each."""

    piece: Array
    rows: Rows


class _MergedRows(NamedTuple):
    """The unsampled units, in as few rows as will do.

    Within a merged row, x'β still varies. Its variance is taken as β' ``within`` β plus the row's ``excess_variance``,
    which is exact at the typical β.
    """

    rows: Rows  # Their ``area`` is their piece.
    excess_variance: Array  # (parts, rows)
    within: Array  # the pooled covariance of x within the merged rows, (dense, dense)


class _RowPredictors(NamedTuple):
    """The normal distribution of the linear predictor among each row's units. Both broadcast to (rows, draws)."""

    mean: Array
    variance: Array


class _Successes(NamedTuple):
    """The moments of a binary outcome among the unsampled units."""

    chance: Array  # E(p) over each row's units, (rows, draws)
    squared_chance: Array  # E(p²), (rows, draws)
    mean: Array  # of each piece's count, Σ E(p), (pieces, draws)
    variance: Array  # of that count, Σ (E(p) − E(p²)), (pieces, draws)


class Pieces:
    """Parts of the areas, whose totals are wanted.

    ``census`` and ``sample`` give the piece of each row of those tables. Without the second, no unit counts as sampled.
    ``typical`` has dense coefficients for each part of the model, by which like rows are merged.

    Attributes
    ----------
    area
        Each piece's area. This and the others are shaped (pieces,).
    size, rest
        The number of its units, and of its unsampled units.
    known
        The total of its sample.
    lump
        The share of the cluster variance that its loose units have in common: Σ_k (N_k / Σ N)² over their clusters.
    seen
        The share of the cluster variance that a predictor's shift holds.
    noise
        The variance of the sum of its unsampled units' errors, over the unit variance.
    """

    def __init__(
        self, population: FinitePopulation, census: Array, sample: Array | None, typical: Sequence[Array] | None = None
    ) -> None:
        self.family = population.family
        self.finite = population.finite
        self.named = population.named
        self._typical = typical

        count = census.max() + 1
        self.area = np.zeros(count, dtype=np.int64)
        self.area[census] = population.census.area
        self.size = np.bincount(census, population.census.weight)
        self.known = np.zeros(count)
        self.unsampled_size = self.size
        self._tables = [_SignedRows(census, population.census)]
        if sample is not None and self.finite:
            self.known = np.bincount(sample, population.y, count)
            rest = self.size - np.bincount(sample, population.sample.weight, count)
            self.unsampled_size = rest * (rest > _NO_REST * self.size)
            self._tables.append(_SignedRows(sample, replace(population.sample, weight=-population.sample.weight)))

        self.common_share = self._common_share(population, census)
        self.shift_share = population.shift_share[self.area]
        self.noise = self._noise(population) if self.finite else np.zeros(count)

    def _common_share(self, population: FinitePopulation, census: Array) -> Array:
        """Return Σ N_k² / (Σ N_k)² over each piece's unsampled clusters, or if the census names none, its area's."""
        rows = population.census
        unsampled = rows.cluster >= self.named
        if not unsampled.any():
            return population.common_share[self.area]
        count = len(self.size)
        codes, first = group_codes(census[unsampled], rows.cluster[unsampled])
        cluster_size = np.bincount(codes, rows.weight[unsampled])
        cluster_piece = census[unsampled][first]
        squared_total = np.bincount(cluster_piece, cluster_size, count) ** 2
        return np.bincount(cluster_piece, cluster_size**2, count) / np.maximum(squared_total, TINY)

    def _noise(self, population: FinitePopulation) -> Array:
        """Return the variance of the sum of each piece's unsampled errors, over the unit variance.

        An area's is shared among its pieces in proportion to the multipliers of their unsampled units.
        """
        evenly_shared = self.unsampled_size * population.noise[self.area]
        if population.multipliers is None:
            return evenly_shared
        by_table = [
            np.bincount(table.piece, table.rows.weight * multiplier, len(self.size))
            for table, multiplier in zip(self._tables, population.multipliers, strict=False)
        ]
        unsampled = np.sum(by_table, axis=0)  # The sample's rows have negative weights.
        # Where the two tables disagree on the sizes, the unsampled units get the census's mean multiplier.
        at_census_mean = by_table[0] * self.unsampled_size / np.maximum(self.size, TINY)
        unsampled = np.where((unsampled > 0) & (self.unsampled_size > 0), unsampled, at_census_mean)
        shares = unsampled / np.maximum(np.bincount(self.area, unsampled), TINY)[self.area]
        return shares * np.bincount(self.area, evenly_shared)[self.area]

    @cached_property
    def loadings(self) -> PieceLoadings:
        """The loadings of each piece's sum of the linear predictor over its unsampled units."""
        census = self._loadings_of(self._tables[0])
        if len(self._tables) == 1:
            return census
        negated_sample = self._loadings_of(self._tables[1])
        return PieceLoadings(
            x=census.x + negated_sample.x,
            z=census.z + negated_sample.z,
            clusters=census.clusters + negated_sample.clusters,
            loose=census.loose + negated_sample.loose,
        )

    def _loadings_of(self, table: _SignedRows) -> PieceLoadings:
        """Add up one table's rows by piece. A fully sampled piece gets zeros."""
        piece, rows = table
        count = len(self.size)
        weight = rows.weight * (self.unsampled_size > 0)[piece]
        by_piece = summing_matrix(piece, count, weight)
        named = (rows.cluster >= 0) & (rows.cluster < self.named)
        return PieceLoadings(
            x=by_piece @ rows.x,
            z=sparse.csr_array(by_piece @ rows.z),
            clusters=sparse.csr_array((weight[named], (piece[named], rows.cluster[named])), (count, self.named)),
            loose=by_piece @ (~named).astype(float),
        )

    @cached_property
    def _merged(self) -> _MergedRows:
        """The unsampled rows. Like ones are merged only if there are many."""
        rows = self._unsampled_rows()
        if len(rows.area) > _MOST_ROWS and self._typical is not None:
            return _merge_like_rows(rows, self._typical)
        dense = rows.x.shape[1]
        most_parts = 2  # those of a zero-inflated outcome
        return _MergedRows(
            rows=rows, excess_variance=np.zeros((most_parts, len(rows.area))), within=np.zeros((dense, dense))
        )

    def _unsampled_rows(self) -> Rows:
        """Return the census less the sample, with equal rows added up, and with each row's piece as its ``area``."""
        tables = self._tables
        cluster = np.concatenate([table.rows.cluster for table in tables])
        rows = Rows(
            area=np.concatenate([table.piece for table in tables]),
            x=np.vstack([table.rows.x for table in tables]),
            z=sparse.vstack([table.rows.z for table in tables], format="csr"),
            cluster=np.where(cluster < self.named, cluster, -1),
            weight=np.concatenate([table.rows.weight for table in tables]),
        )
        codes, first = distinct_rows([*rows.keys(), *rows.values()])
        weight = np.bincount(codes, rows.weight)
        piece = rows.area[first]
        kept = (np.abs(weight) > _NO_WEIGHT * self.size[piece]) & (self.unsampled_size > 0)[piece]
        return replace(rows.take(first[kept]), weight=weight[kept])

    def with_known(self, totals: Array) -> "Pieces":
        """Return the same pieces, had their samples these ``totals``."""
        result = copy.copy(self)
        result.known = totals * self.finite
        return result

    @property
    def cost(self) -> int:
        """About how many numbers one draw needs."""
        if self.family == "normal":
            return len(self.size)
        return 3 * len(self._merged.rows.area) + len(self.size)

    def totals(self, predictors: Sequence[Predictor], rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Draw the pieces' totals, shaped (draws, pieces). Also return the variance that the units' own errors add.

        There is a predictor for each part of the model. Without ``rng``, the totals are the expected ones given those.
        """
        if self.family == "normal":
            (predictor,) = predictors
            unsampled, variance = self._normal_totals(predictor, rng)
            return self.known + unsampled, variance

        rows = self._merged.rows
        by_piece = summing_matrix(rows.area, len(self.size), rows.weight)
        linear = [self._row_predictors(part, predictor, rng) for part, predictor in enumerate(predictors)]
        units_rng = rng if self.finite else None
        if self.family == "binomial":
            unsampled, variance = self._binomial_totals(by_piece, linear[-1], units_rng)
        elif self.family == "poisson":
            unsampled, variance = _poisson_totals(by_piece, linear[0], units_rng)
        else:
            dispersion = predictors[0].dispersion.T
            unsampled, variance = self._zero_inflated_totals(by_piece, linear[0], linear[-1], dispersion, units_rng)
        return self.known + unsampled.T, variance.T

    def _normal_totals(self, predictor: Predictor, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Return the unsampled totals of a normal outcome, and the variance of their errors: (draws, pieces).

        A total is normal around the summed linear predictor. Its variance is σ² × noise from the units' errors, and
        τ² × loose² × lump from the loose units' clusters.
        """
        loadings = self.loadings
        total = (
            predictor.dense @ loadings.x.T
            + (loadings.z @ predictor.random_effects.T + loadings.clusters @ predictor.clusters.T).T
            + self.unsampled_size * predictor.shift[:, self.area]
        )
        from_errors = self._by_piece(predictor.dispersion) * self.noise
        if rng is not None:
            from_clusters = self._by_piece(predictor.cluster_variance) * loadings.loose**2 * self.common_share
            total += np.sqrt(from_errors + from_clusters) * rng.standard_normal(total.shape)
        return total, from_errors

    def _by_piece(self, variance: Array) -> Array:
        """Give each piece its area's ``variance`` (draws, areas). One that is shaped (draws, 1) serves all."""
        return variance[:, self.area] if variance.shape[1] > 1 else variance

    def _successes(self, by_piece: sparse.csc_array, logit: _RowPredictors) -> _Successes:
        """Add up the moments of independent trials. A table's negative rows could take the sums out of their range."""
        chance, squared_chance = _logistic_moments(logit.mean, logit.variance)
        mean = np.clip(by_piece @ chance, 0, self.unsampled_size[:, None])
        variance = np.clip(mean - by_piece @ squared_chance, 0, mean)
        return _Successes(chance=chance, squared_chance=squared_chance, mean=mean, variance=variance)

    def _binomial_totals(
        self, by_piece: sparse.csc_array, logit: _RowPredictors, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """Return the successes among the unsampled trials, and their variance: (pieces, draws)."""
        successes = self._successes(by_piece, logit)
        if rng is None:
            return successes.mean, successes.variance
        return _draw_successes(
            successes.mean, successes.variance, self.unsampled_size[:, None], rng
        ), successes.variance

    def _zero_inflated_totals(
        self,
        by_piece: sparse.csc_array,
        log_amount: _RowPredictors,
        logit: _RowPredictors,
        dispersion: Array,
        rng: np.random.Generator | None,
    ) -> tuple[Array, Array]:
        """Return the unsampled totals of an outcome that is zero or a positive amount, and their variance.

        A unit is positive with the chance p, and its amount then has the mean μ and the variance φ μ², for the
        ``dispersion`` φ. So it has the mean p μ and the variance μ² (p (1 + φ) − p²).

        A draw takes the count K of positive units, and then the sum of K equal gamma amounts. Their mean m and relative
        variance c give the total its two moments: the mean E(K) m, and the variance m² (c E(K) + var(K)).
        """
        positive = self._successes(by_piece, logit)
        amount = _lognormal_mean(log_amount)
        mean = np.maximum(by_piece @ (positive.chance * amount), 0)
        squared_amount = amount**2 * np.exp(np.minimum(log_amount.variance, _MOST_LOG_VARIANCE_FACTOR))  # E(μ²)
        row_variance = squared_amount * (positive.chance * (1 + dispersion) - positive.squared_chance)
        variance = np.maximum(by_piece @ row_variance, 0)
        if rng is None:
            return mean, variance

        expected_count = np.maximum(positive.mean, _LEAST_COUNT)
        mean_amount = np.maximum(mean / expected_count, 1e-100)
        relative_variance = (variance / mean_amount**2 - positive.variance) / expected_count
        relative_variance = np.maximum(relative_variance, _LEAST_RELATIVE_VARIANCE)
        count = _draw_successes(positive.mean, positive.variance, self.unsampled_size[:, None], rng)
        return rng.gamma(count / relative_variance, mean_amount * relative_variance), variance

    def _row_predictors(self, part: int, predictor: Predictor, rng: np.random.Generator | None) -> _RowPredictors:
        """Return the distribution of one ``part``'s linear predictor among the units of each merged row.

        Its variance comes from the merging, and for loose units from the share of the cluster variance that is neither
        in the shift nor drawn. With ``rng``, the share that a piece's loose units have in common is drawn.
        """
        merged = self._merged
        rows = merged.rows
        shift = predictor.shift.T[self.area]  # (pieces, draws)
        mean = rows.x @ predictor.dense.T + rows.z @ predictor.random_effects.T
        mean += shift[rows.area]
        variance = np.zeros((1, 1))
        if merged.within.any():
            pooled_variance = ((predictor.dense @ merged.within) * predictor.dense).sum(axis=1)
            variance = np.maximum(merged.excess_variance[part][:, None] + pooled_variance, 0)
        if not predictor.cluster_variance.any():
            return _RowPredictors(mean, variance)

        loose = rows.cluster < 0
        cluster_variance = predictor.cluster_variance.T
        averaged_share = 1 - self.shift_share
        if self.named:
            mean[~loose] += predictor.clusters.T[rows.cluster[~loose]]
        if rng is not None:
            common = np.sqrt(self.common_share[:, None] * cluster_variance) * rng.standard_normal(shift.shape)
            mean += common[rows.area] * loose[:, None]
            averaged_share = np.maximum(averaged_share - self.common_share, 0)
        return _RowPredictors(mean, variance + (averaged_share[rows.area] * loose)[:, None] * cluster_variance)


def _merge_like_rows(rows: Rows, typical: Sequence[Array]) -> _MergedRows:
    """Replace rows by their weighted mean, where they share their keys, their weights' sign and their bins.

    The bins are those of each part's x'β at its ``typical`` β, and of each value of the sparse design.
    """
    predictor_bins = np.floor(np.array(typical) @ rows.x.T / _BIN)
    sparse_bins = np.floor(rows.z.data.reshape(len(rows.area), -1).T / _BIN) if rows.z.nnz else ()
    codes, first = distinct_rows([*rows.keys(), rows.weight > 0, *predictor_bins, *sparse_bins])
    weight = np.bincount(codes, rows.weight)
    averaging = summing_matrix(codes, len(first), rows.weight / weight[codes])
    merged = Rows(
        area=rows.area[first],
        x=averaging @ rows.x,
        z=sparse.csr_array(averaging @ rows.z),
        cluster=rows.cluster[first],
        weight=weight,
    )
    deviations = rows.x - merged.x[codes]
    shares = np.abs(rows.weight) / np.abs(rows.weight).sum()
    within = (deviations.T * shares) @ deviations
    excess_variance = [averaging @ (deviations @ dense) ** 2 - dense @ within @ dense for dense in typical]
    return _MergedRows(rows=merged, excess_variance=np.array(excess_variance), within=within)


def _lognormal_mean(linear: _RowPredictors) -> Array:
    """Return E exp(η) = exp(mean + variance / 2)."""
    return np.exp(np.minimum(linear.mean + linear.variance / 2, _MOST_LOG_MEAN))


def _poisson_totals(
    by_piece: sparse.csc_array, log_rate: _RowPredictors, rng: np.random.Generator | None
) -> tuple[Array, Array]:
    """Return the counts over the unsampled exposure, and their variance, which is their mean: (pieces, draws)."""
    mean = np.maximum(by_piece @ _lognormal_mean(log_rate), 0)
    if rng is None:
        return mean, mean
    return rng.poisson(np.minimum(mean, _MOST_COUNT)), mean


def _logistic_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return E(p) and E(p²) by Gauss-Hermite quadrature, where logit(p) is normal with this mean and variance."""
    typical_variance = variance.mean() if variance.size else 0
    if typical_variance == 0:
        precision = np.float32 if len(mean) > _MOST_ROWS else float
        chance = 1 / (1 + np.exp(np.minimum(-mean, 80, dtype=precision)))  # exp(89) overflows in single precision.
        return chance, chance * chance
    count = next((nodes for limit, nodes in _NODES_BELOW_VARIANCE if typical_variance < limit), _MOST_NODES)
    sd = np.sqrt(variance)
    first, second = np.zeros((2, *mean.shape))
    for node, weight in zip(*normal_nodes(count), strict=True):
        term = np.exp(np.minimum(-node * sd - mean, 300))
        np.divide(weight, term + 1, out=term)  # weight × p
        first += term
        second += term * term / weight
    return first, second


def _draw_successes(mean: Array, variance: Array, trials: Array, rng: np.random.Generator) -> Array:
    """Draw the successes among unlike ``trials``, as a binomial count of the rarer outcome with about these moments.

    Binomial(n, m / n) has the mean m, and has the variance v at n = m / (1 − v / m). That n is held between m and the
    number of trials, and rounded up.
    """
    failures_are_rarer = mean > trials / 2
    rarer_mean = np.maximum(np.where(failures_are_rarer, trials - mean, mean), _LEAST_COUNT)
    matched_chance = np.maximum(1 - variance / rarer_mean, 1e-12)
    count = np.minimum(rarer_mean / matched_chance, np.minimum(trials, _MOST_COUNT))
    count = np.maximum(np.ceil(np.maximum(count, rarer_mean) - 1e-6), 1)  # A rounding error must not add a trial.
    drawn = np.minimum(rng.binomial(count.astype(np.int64), np.minimum(rarer_mean / count, 1)), trials)
    return np.where(failures_are_rarer, trials - drawn, drawn)
