"""Adaptive importance sampling of a posterior over a few unbounded parameters.

`importance_sample` is the algorithm. It draws from skewed multivariate t proposals (`_Proposal`), not of the parameters
but of their roots (`RootTransform`), and returns the points with their weights (`WeightedSample`).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.modes import LogDensity, Mode, Probe, all_modes

# The limit of Vehtari and others (2024). They apply it to the shape of a fitted generalised Pareto distribution, which
# estimates the same index as Hill's estimator does.
_MOST_TAIL_INDEX = 0.7

# The other constants are judgements, unless they say otherwise.
_MOST_ROUNDS = 15  # after the first
_MOST_POINTS = 12  # for each effective one that is wanted
_LEAST_SHARE = 0.1  # of a round's points, for a mode with little mass
_FIRST_POINTS_PER_PARAMETER = 30  # the least in the first round
_AMPLE_POINTS_PER_PARAMETER = 10  # With more effective points, a proposal is fitted to the weights as they are.
_VERY_FEW_POINTS = 5  # With no more effective points, the weights are flattened the most.

_FAR_LOG = 4.0  # A variance is probed at 1 / 55 of its value at the mode.
_FAR_LOGIT = 3.0  # A share is probed at 0.05 and at 0.95, and a correlation at ±0.9.

_DF = 8  # of the proposal's tails
_MATCHED_PROBABILITIES = (0.05, 0.5, 0.95)
_OUTER_QUANTILE = 1.7  # the z that is put at the 95% point. It lies between a normal's 1.64 and this t's 1.86.
_MOST_SKEW = 0.7  # The proposal's bend is increasing only while |skew| < 1.
# The t itself has (df − 2) / df = 0.75, so the proposal is a little wider than the sample.
_SCALE_OVER_COVARIANCE = 0.9

_STRATA_STRETCH = 1.4  # of the normal scores of the strata's edges, which narrows the strata in the tails
_CALIBRATION_STEPS = 8
_CALIBRATION_RIDGE = 0.03  # on the standardised features' cross-products, which a few points may leave singular
_MOST_CALIBRATION_CHANGE = 0.5  # in a log weight, in one step
_MOST_EXPONENT = 5  # of the feature exp(x − mean), so that no far point rules it


@dataclass(frozen=True)
class WeightedSample:
    """A weighted sample from a density."""

    points: Array  # (count, parameters)
    weights: Array  # (count,); they add up to one
    basin: Array | None = None  # (count,): the number of each point's mode, where the density has several

    def __str__(self) -> str:
        modes = "" if self.basin is None else f" around {len(np.unique(self.basin))} modes"
        return (
            f"importance sampling with {self.effective:,.0f} effective points{modes}, "
            f"Hill tail index {self.tail_index:.2f}"
        )

    @property
    def effective(self) -> float:
        """Kish's effective sample size, 1 / Σ w²."""
        return float(1 / (self.weights @ self.weights))

    @property
    def tail_index(self) -> float:
        """Hill's (1975) estimate of the index k in P(weight > w) ∝ w^(−1/k). Above 0.7, averages cannot be trusted.

        Take the largest min(S / 5, 3 √S) of the S weights, and let w₀ be the least of those. The estimate is the mean
        of log(w / w₀) over the others.
        """
        count = len(self.weights)
        tail = np.sort(self.weights)[-int(min(count / 5, 3 * count**0.5)) :]
        return float(np.log(tail[1:] / tail[0]).mean()) if tail[0] > 0 else np.inf

    def strata(self, count: int) -> "WeightedSample":
        """Let ``count`` points stand for all those around each mode. A mode of under one effective point is dropped."""
        if self.basin is None:
            return self._strata(count)
        points = []
        weights = []
        for basin in np.unique(self.basin):
            inside = self.basin == basin
            mass = self.weights[inside].sum()
            if mass * self.effective > 1:
                few = WeightedSample(self.points[inside], self.weights[inside] / mass)._strata(count)
                points.append(few.points)
                weights.append(mass * few.weights)
        return WeightedSample(np.vstack(points), np.concatenate(weights) / np.sum(weights))

    def _strata(self, count: int) -> "WeightedSample":
        """Cut the first coordinate into ``count`` strata, narrower in the tails, and take a middle point of each."""
        probabilities = special.ndtr(_STRATA_STRETCH * special.ndtri(np.linspace(0, 1, 2 * count + 1)))
        edges = probabilities[::2]
        middles = probabilities[1::2]
        order = np.argsort(self.points[:, 0])
        ranks = np.searchsorted(np.cumsum(self.weights[order]), middles).clip(max=len(order) - 1)
        picks = order[ranks]
        return WeightedSample(self.points[picks], self._calibrated(picks, np.diff(edges)))

    def _calibrated(self, picks: Array, weights: Array) -> Array:
        """Rake the ``weights`` of the ``picks``, so that they nearly keep the whole sample's means of some features.

        The features f are each coordinate, its square and its exponential, standardised in the whole sample. A damped
        Newton step towards Σ w f = 0 multiplies each weight by exp(−f'λ), where λ = (Σ w f f' + ridge)⁻¹ Σ w f.
        """
        centred = self.points - self.weights @ self.points
        features = np.hstack([centred, centred**2, np.exp(np.minimum(centred, _MOST_EXPONENT))])
        features -= self.weights @ features
        features = features[picks] / np.sqrt(self.weights @ features**2)
        for _ in range(_CALIBRATION_STEPS):
            cross_products = (features.T * weights) @ features + _CALIBRATION_RIDGE * np.eye(features.shape[1])
            change = -features @ np.linalg.solve(cross_products, weights @ features)
            weights = weights * np.exp(np.clip(change, -_MOST_CALIBRATION_CHANGE, _MOST_CALIBRATION_CHANGE))
            weights /= weights.sum()
        return weights

    def resample(self, count: int, rng: np.random.Generator) -> Array:
        """Return the positions of ``count`` points, in random order, by systematic resampling.

        So each point is repeated as nearly in proportion to its weight as can be.
        """
        first_coordinate = self.points[:, 0]
        order = np.argsort(first_coordinate) if self.basin is None else np.lexsort((first_coordinate, self.basin))
        probabilities = (np.arange(count) + rng.random()) / count
        ranks = np.searchsorted(np.cumsum(self.weights[order]), probabilities)
        return rng.permutation(order[np.minimum(ranks, len(order) - 1)])


@dataclass(frozen=True)
class RootTransform:
    """The map from each coordinate x of a point to its *root* r, on whose scale the proposals are made.

    Where the data allow zero, the densities of log variances and of logits have long tails and bent ridges. Those of
    the roots are nearly normal:

    - for the log of a variance, r = exp(x / 4), the variance's fourth root;
    - for the logit of a share, r = expit(x / 3), which near zero is the share's cube root;
    - for any other coordinate, r = x.
    """

    logs: Array  # (parameters,), true for the logs of variances
    logits: Array  # (parameters,), true for the logits of shares

    def forward(self, points: Array) -> Array:
        """Return the roots of points shaped (..., parameters)."""
        of_logs = np.exp(points * self.logs / 4)  # The mask keeps the other coordinates from overflowing.
        of_others = np.where(self.logits, special.expit(points / 3), points)
        return np.where(self.logs, of_logs, of_others)

    def log_derivatives(self, points: Array) -> Array:
        """Return log(dr / dx) for each coordinate of points shaped (..., parameters)."""
        of_logs = points / 4 - np.log(4)
        of_logits = special.log_expit(points / 3) + special.log_expit(-points / 3) - np.log(3)
        return self.logs * of_logs + self.logits * of_logits

    def on_roots(self, log_density: LogDensity) -> LogDensity:
        """Return the log density of the roots, log p(x) − Σ log(dr / dx), as a function of the points x."""
        return lambda points: log_density(points) - self.log_derivatives(points).sum(axis=1)

    def probes(self, mode: Array) -> list[Probe]:
        """Let each variance nearly vanish, and let it equal the sum of all. Take each share near to both its ends."""
        probes = []
        for coordinate in np.flatnonzero(self.logs).tolist():
            probes.append(Probe(coordinate, mode[coordinate] - _FAR_LOG))
            probes.append(Probe(coordinate, special.logsumexp(mode[self.logs])))
        for coordinate in np.flatnonzero(self.logits).tolist():
            probes += [Probe(coordinate, -_FAR_LOGIT), Probe(coordinate, _FAR_LOGIT)]
        return probes

    def back(self, roots: Array) -> Array:
        """Return the points that have these ``roots`` (count, parameters). Rows that are out of bounds are left out."""
        too_low = (roots <= 0) & (self.logs | self.logits)
        too_high = (roots >= 1) & self.logits
        points = roots[~(too_low | too_high).any(axis=1)]
        points[:, self.logs] = 4 * np.log(points[:, self.logs])
        points[:, self.logits] = 3 * special.logit(points[:, self.logits])
        return points


@dataclass(frozen=True)
class _Proposal:
    """A skewed multivariate t. With z ~ t(0, L L'), each coordinate is centre + scale × (z + skew (√(1 + z²) − 1))."""

    centre: Array  # (parameters,), like the next two
    scale: Array
    skew: Array
    cholesky: Array  # L, lower triangular, (parameters, parameters)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Make quasi-random draws, shaped (count, parameters). A t is a normal over √(χ² / df)."""
        uniform = _halton(count, len(self.centre) + 1, rng)
        normal = special.ndtri(uniform[:, :-1]) @ self.cholesky.T
        chi_squared = special.chdtri(_DF, uniform[:, -1:])
        z = normal / np.sqrt(chi_squared / _DF)
        return self.centre + self.scale * (z + self.skew * (np.hypot(1, z) - 1))

    def unskewed(self, points: Array) -> Array:
        """Return the z behind these points. With s the skew, m = z + s √(1 + z²) is a quadratic equation in z."""
        shifted = (points - self.centre) / self.scale + self.skew  # m
        return (shifted - self.skew * np.sqrt(shifted**2 + 1 - self.skew**2)) / (1 - self.skew**2)

    def log_density(self, points: Array) -> Array:
        """Return the log density at points (count, parameters), less a constant that all proposals share."""
        z = self.unskewed(points)
        jacobian = self.scale * (1 + self.skew * z / np.hypot(1, z)) * np.diag(self.cholesky)  # its diagonal
        squared_distance = (np.linalg.solve(self.cholesky, z.T) ** 2).sum(axis=0)
        return -(_DF + len(self.centre)) / 2 * np.log1p(squared_distance / _DF) - np.log(jacobian).sum(axis=1)

    @classmethod
    def at_mode(cls, mode: Mode, warp: RootTransform) -> "_Proposal":
        """Take the normal approximation at the ``mode`` to the roots, by the delta method."""
        correlation_root = np.linalg.cholesky(np.linalg.inv(mode.curvature)) / mode.sd[:, None]
        return cls(
            centre=warp.forward(mode.point),
            scale=mode.sd * np.exp(warp.log_derivatives(mode.point)),
            skew=np.zeros(len(mode.point)),
            cholesky=correlation_root,
        )

    @classmethod
    def fitted(cls, sample: WeightedSample) -> "_Proposal":
        """Match each coordinate's median and outer quantiles, and then the second moments of z.

        The proposal's points at z = ±a lie 2 a × scale apart. Their midpoint is scale × skew × (√(1 + a²) − 1) beyond
        the centre.
        """
        low, centre, high = _quantiles(sample, _MATCHED_PROBABILITIES)
        scale = (high - low) / (2 * _OUTER_QUANTILE)
        skew = (high + low - 2 * centre) / (2 * scale * (np.hypot(1, _OUTER_QUANTILE) - 1))
        skew = np.clip(skew, -_MOST_SKEW, _MOST_SKEW)

        size = len(centre)
        z = cls(centre=centre, scale=scale, skew=skew, cholesky=np.eye(size)).unskewed(sample.points)
        ridge = np.eye(size) * size / sample.effective  # It widens a proposal that rests on few points.
        scale_matrix = _SCALE_OVER_COVARIANCE * (z.T * sample.weights) @ z + ridge
        return cls(centre=centre, scale=scale, skew=skew, cholesky=np.linalg.cholesky(scale_matrix))


def _quantiles(sample: WeightedSample, probabilities: tuple[float, ...]) -> Array:
    """Return weighted quantiles, shaped (probabilities, parameters). Half of a point's weight counts as below it."""
    weights = sample.weights[np.argsort(sample.points, axis=0)]
    cumulative = np.cumsum(weights, axis=0) - weights / 2
    ordered = np.sort(sample.points, axis=0)
    return np.array([np.interp(probabilities, cumulative[:, k], ordered[:, k]) for k in range(ordered.shape[1])]).T


def _halton(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return a scrambled Halton sequence (count, size), which fills the unit cube more evenly than random points.

    Coordinate k of point n has the digits of n in the k-th prime base, reversed behind the point. The digits at each
    place are permuted at random, and those past the last are uniform.
    """
    candidates = range(2, 10 * size + 3)  # enough for the first few thousand primes
    primes = [n for n in candidates if all(n % k for k in range(2, int(n**0.5) + 1))][:size]
    result = np.empty((count, size))
    for k, base in enumerate(primes):
        places = int(np.log(count) / np.log(base)) + 1
        value = rng.random(count)
        for place in range(places - 1, -1, -1):
            digit = np.arange(count) // base**place % base
            value = (value + rng.permutation(base)[digit]) / base
        result[:, k] = value
    return np.clip(result, 1e-12, 1 - 1e-12)


class _Batch(NamedTuple):
    """The ``size`` points that one proposal drew for the mode numbered ``basin``."""

    proposal: _Proposal
    size: int
    basin: int


def posterior_modes(log_density: LogDensity, start: Array, warp: RootTransform) -> list[Mode]:
    """Return the modes of the roots' density. A lone variance has no other to trade against, and is not probed."""
    density = warp.on_roots(log_density)
    first = Mode.reached_from(start, density)
    if np.count_nonzero(warp.logs | warp.logits) < 2:
        return [first]
    return all_modes(density, first, warp.probes(first.point))


class Shortfall(NamedTuple):
    """What importance sampling had reached when it gave up, and the limit of the tail index."""

    effective: float
    tail_index: float
    most_tail_index: float = _MOST_TAIL_INDEX


def importance_sample(
    log_density: LogDensity, start: Array, warp: RootTransform, wanted: float, rng: np.random.Generator
) -> WeightedSample | Shortfall:
    """Sample in rounds until there are the ``wanted`` effective points, or say how far short the weights fell.

    This is adaptive multiple importance sampling (Cornuet and others, 2012). Each mode has a proposal in each round.
    The first matches its curvature, and each later one is fitted to its points so far. After every round, each point x
    gets the weight p(x) / Σ n_k q_k(x), over all the proposals q_k so far and their counts n_k.

    The search for the modes begins at ``start``, shaped (parameters,).
    """
    modes = posterior_modes(log_density, start, warp)
    root_density = warp.on_roots(log_density)
    proposals = [_Proposal.at_mode(mode, warp) for mode in modes]
    masses = special.softmax([mode.log_mass for mode in modes])
    count = int(max(wanted / 2, _FIRST_POINTS_PER_PARAMETER * len(start)))
    batches: list[_Batch] = []
    points = np.empty((0, len(start)))
    log_target = np.empty(0)
    for rounds in range(1, _MOST_ROUNDS + 2):
        counts = np.round(count * np.maximum(masses, _LEAST_SHARE)).astype(int)
        drawn = [_Batch(proposal, size=counts[basin], basin=basin) for basin, proposal in enumerate(proposals)]
        new = np.vstack([warp.back(batch.proposal.draw(batch.size, rng)) for batch in drawn])
        if len(new) == 0:
            return Shortfall(effective=0.0, tail_index=np.nan)
        batches += drawn
        points = np.vstack([points, new])
        log_target = np.append(log_target, np.nan_to_num(root_density(new), nan=-np.inf, neginf=-np.inf))

        roots = warp.forward(points)
        log_proposed = np.array([np.log(batch.size) + batch.proposal.log_density(roots) for batch in batches])
        log_weights = log_target - special.logsumexp(log_proposed, axis=0)
        basins = np.array([batch.basin for batch in batches])[log_proposed.argmax(axis=0)]
        sample = WeightedSample(points, special.softmax(log_weights), basins if len(modes) > 1 else None)
        if sample.effective >= wanted and sample.tail_index < _MOST_TAIL_INDEX:
            return sample
        if len(points) > _MOST_POINTS * wanted or not np.isfinite(sample.effective):
            break

        masses = np.bincount(basins, sample.weights, len(modes))
        for basin in range(len(modes)):
            inside = (basins == basin) & np.isfinite(log_weights)
            if inside.sum() > 2 * len(start):
                proposals[basin] = _Proposal.fitted(_tempered(roots[inside], log_weights[inside]))
        count = _next_count(sample, wanted, rounds)
    return Shortfall(effective=sample.effective, tail_index=sample.tail_index)


def _next_count(sample: WeightedSample, wanted: float, rounds: int) -> int:
    """Return the points that are lacking, at the efficiency of the ``rounds`` so far, within limits.

    The limits are judgements. The early rounds are kept small, since their proposals are the worst.
    """
    lacking = (wanted - sample.effective) * len(sample.points) / sample.effective
    most = wanted * (0.8 if rounds < 3 else 1.5)
    return int(np.clip(lacking, wanted / 5, most))


def _tempered(roots: Array, log_weights: Array) -> WeightedSample:
    """Flatten weights that rest on too few points to fit a proposal to, by taking their square or fourth root."""
    sample = WeightedSample(roots, special.softmax(log_weights))
    if sample.effective > _AMPLE_POINTS_PER_PARAMETER * roots.shape[1]:
        return sample
    temperature = 2 if sample.effective > _VERY_FEW_POINTS else 4
    return WeightedSample(roots, special.softmax(log_weights / temperature))
