"""Adaptive importance sampling of a posterior over a few unbounded parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.modes import LogDensity, Mode, Probe, all_modes

_DF = 8  # of the proposal's tails
_MOST_TAIL_INDEX = 0.7  # of the weights (Vehtari and others, 2024)
_MOST_ROUNDS = 15
_MOST_POINTS = 12  # for each effective one that is wanted
_LEAST_SHARE = 0.1  # of a round's points, for a mode with little mass
_FAR_LOG = 4.0  # A variance is probed at 1 / 55 of its value at the mode.
_FAR_LOGIT = 3.0  # A share is probed at 0.05 and at 0.95, and a correlation at ±0.9.


@dataclass(frozen=True)
class Weighted:
    """Points with weights that add up to one. Where the density has several modes, ``basin`` is each point's own."""

    points: Array
    weights: Array
    basin: Array | None = None

    def __str__(self) -> str:
        modes = "" if self.basin is None else f" around {len(np.unique(self.basin))} modes"
        return f"importance sampling with {self.effective:,.0f} effective points{modes}, Hill tail index {self.tail_index:.2f}"

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def tail_index(self) -> float:
        """Hill's estimate of the weights' tail index. Above 0.7, averages cannot be trusted."""
        top = np.sort(self.weights)[-int(min(len(self.weights) / 5, 3 * len(self.weights) ** 0.5)) :]
        return float(np.log(top[1:] / top[0]).mean()) if top[0] > 0 else np.inf

    def strata(self, count: int) -> "Weighted":
        """Let ``count`` points stand for all those around each mode."""
        if self.basin is None:
            return self._strata(count)
        points, weights = [], []
        for basin in np.unique(self.basin):
            inside = self.basin == basin
            mass = self.weights[inside].sum()
            if mass * self.effective > 1:
                few = Weighted(self.points[inside], self.weights[inside] / mass)._strata(count)
                points.append(few.points)
                weights.append(mass * few.weights)
        return Weighted(np.vstack(points), np.concatenate(weights) / np.sum(weights))

    def _strata(self, count: int) -> "Weighted":
        """Let a few points stand for all, with more of them in the tails of the first coordinate.

        Their weights are calibrated, so that every coordinate keeps its mean, its spread and its exponential's mean.
        """
        order, edges = (
            np.argsort(self.points[:, 0]),
            special.ndtr(1.4 * special.ndtri(np.linspace(0, 1, 2 * count + 1))),
        )
        picks = order[np.searchsorted(np.cumsum(self.weights[order]), edges[1::2]).clip(max=len(order) - 1)]
        centred, weights = self.points - self.weights @ self.points, np.diff(edges[::2])
        features = np.hstack([centred, centred**2, np.exp(np.minimum(centred, 5))])
        features -= self.weights @ features
        features = features[picks] / np.sqrt(self.weights @ features**2)
        for _ in range(8):
            spread = (features.T * weights) @ features + 0.03 * np.eye(features.shape[1])
            weights = weights * np.exp(np.clip(-features @ np.linalg.solve(spread, weights @ features), -0.5, 0.5))
            weights /= weights.sum()
        return Weighted(self.points[picks], weights)

    def resample(self, count: int, rng: np.random.Generator) -> Array:
        """Pick points systematically, so that each is repeated as nearly in proportion as can be, in random order."""
        order = np.argsort(self.points[:, 0]) if self.basin is None else np.lexsort((self.points[:, 0], self.basin))
        picks = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + rng.random()) / count)
        return rng.permutation(order[np.minimum(picks, len(order) - 1)])


@dataclass(frozen=True)
class Warp:
    """Marks the coordinates that are ``logs`` of variances, and ``logits`` of shares.

    Where the data allow zero, their densities have long tails and bent ridges. Those of the variance's fourth root, and
    of a share's cube root, are nearly normal. The proposals are of such roots.
    """

    logs: Array
    logits: Array

    def forward(self, points: Array) -> Array:
        return np.where(
            self.logs, np.exp(points * self.logs / 4), np.where(self.logits, special.expit(points / 3), points)
        )

    def log_slopes(self, points: Array) -> Array:
        of_logits = special.log_expit(points / 3) + special.log_expit(-points / 3) - np.log(3)
        return self.logs * (points / 4 - np.log(4)) + self.logits * of_logits

    def on_roots(self, log_density: LogDensity) -> LogDensity:
        """Return the log density of the roots, as a function of the points themselves."""
        return lambda points: log_density(points) - self.log_slopes(points).sum(axis=1)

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
        """Leave out the points that are out of bounds."""
        points = roots[~(((roots <= 0) & (self.logs | self.logits)) | ((roots >= 1) & self.logits)).any(axis=1)]
        points[:, self.logs], points[:, self.logits] = (
            4 * np.log(points[:, self.logs]),
            3 * special.logit(points[:, self.logits]),
        )
        return points


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t, each of whose coordinates z is bent to z + skew (√(1 + z²) − 1), then scaled and moved."""

    centre: Array
    scale: Array
    skew: Array
    root: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        uniform = _halton(count, len(self.centre) + 1, rng)
        z = special.ndtri(uniform[:, :-1]) @ self.root.T / np.sqrt(special.chdtri(_DF, uniform[:, -1:]) / _DF)
        return self.centre + self.scale * (z + self.skew * (np.hypot(1, z) - 1))

    def straightened(self, points: Array) -> Array:
        moved = (points - self.centre) / self.scale + self.skew
        return (moved - self.skew * np.sqrt(moved**2 + 1 - self.skew**2)) / (1 - self.skew**2)

    def log_density(self, points: Array) -> Array:
        z = self.straightened(points)
        slopes = self.scale * (1 + self.skew * z / np.hypot(1, z)) * np.diag(self.root)
        distance = (np.linalg.solve(self.root, z.T) ** 2).sum(axis=0)
        return -(_DF + len(self.centre)) / 2 * np.log1p(distance / _DF) - np.log(slopes).sum(axis=1)

    @classmethod
    def at_mode(cls, mode: Mode, warp: Warp) -> "_Proposal":
        """Match the curvature at the ``mode``."""
        correlation_root = np.linalg.cholesky(np.linalg.inv(mode.curvature)) / mode.sd[:, None]
        return cls(
            centre=warp.forward(mode.point),
            scale=mode.sd * np.exp(warp.log_slopes(mode.point)),
            skew=np.zeros(len(mode.point)),
            root=correlation_root,
        )

    @classmethod
    def fitted(cls, sample: Weighted) -> "_Proposal":
        """Match each coordinate's median and outer quantiles, and then the covariance."""
        order, weights, reach = np.argsort(sample.points, axis=0), sample.weights, 1.7
        pairs = zip(
            np.cumsum(weights[order], axis=0).T - weights[order].T / 2, np.sort(sample.points, axis=0).T, strict=True
        )
        low, centre, high = np.array([np.interp([0.05, 0.5, 0.95], *pair) for pair in pairs]).T
        scale = (high - low) / (2 * reach)
        skew = np.clip((high + low - 2 * centre) / (2 * scale * (np.hypot(1, reach) - 1)), -0.7, 0.7)
        z = cls(centre, scale, skew, np.eye(len(centre))).straightened(sample.points)
        covariance = 0.9 * (z.T * weights) @ z + np.eye(len(centre)) * len(centre) / sample.effective
        return cls(centre, scale, skew, np.linalg.cholesky(covariance))


def _halton(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return scrambled points that fill the unit cube more evenly than random ones."""
    primes = [n for n in range(2, 10 * size + 3) if all(n % k for k in range(2, int(n**0.5) + 1))][:size]
    result = np.empty((count, size))
    for k, base in enumerate(primes):
        digits, value = int(np.log(count) / np.log(base)) + 1, rng.random(count)
        for place in range(digits - 1, -1, -1):
            value = (value + rng.permutation(base)[np.arange(count) // base**place % base]) / base
        result[:, k] = value
    return np.clip(result, 1e-12, 1 - 1e-12)


class _Batch(NamedTuple):
    """The ``size`` points that one proposal drew for the mode numbered ``basin``."""

    proposal: _Proposal
    size: int
    basin: int


def posterior_modes(log_density: LogDensity, start: Array, warp: Warp) -> list[Mode]:
    """Return the modes of the roots' density. A lone variance has no other to trade against, and is not probed."""
    density = warp.on_roots(log_density)
    first = Mode.reached_from(start, density)
    if np.count_nonzero(warp.logs | warp.logits) < 2:
        return [first]
    return all_modes(density, first, warp.probes(first.point))


def importance_sample(
    log_density: LogDensity, start: Array, warp: Warp, wanted: float, rng: np.random.Generator
) -> Weighted | None:
    """Sample in rounds until there are the ``wanted`` effective points. Return None if the weights cannot be trusted.

    Each mode has a proposal in each round. The first matches its curvature, and each later one is fitted to its points
    so far. A point x has the weight p(x) / Σ n_k q_k(x), over all proposals q_k and their counts n_k (Cornuet and
    others, 2012).
    """
    modes = posterior_modes(log_density, start, warp)
    root_density = warp.on_roots(log_density)
    proposals = [_Proposal.at_mode(mode, warp) for mode in modes]
    masses = special.softmax([mode.log_mass for mode in modes])
    count = int(max(wanted / 2, 30 * len(start)))
    batches: list[_Batch] = []
    points, densities = np.empty((0, len(start))), np.empty(0)
    for finished in range(1, _MOST_ROUNDS + 2):
        counts = np.round(count * np.maximum(masses, _LEAST_SHARE)).astype(int)
        drawn = [_Batch(proposal, counts[basin], basin) for basin, proposal in enumerate(proposals)]
        new = np.vstack([warp.back(batch.proposal.draw(batch.size, rng)) for batch in drawn])
        if len(new) == 0:
            return None
        batches += drawn
        points = np.vstack([points, new])
        densities = np.append(densities, np.nan_to_num(root_density(new), nan=-np.inf, neginf=-np.inf))

        roots = warp.forward(points)
        proposed = np.array([np.log(batch.size) + batch.proposal.log_density(roots) for batch in batches])
        log_weights = densities - special.logsumexp(proposed, axis=0)
        basins = np.array([batch.basin for batch in batches])[proposed.argmax(axis=0)]
        sample = Weighted(points, special.softmax(log_weights), basins if len(modes) > 1 else None)
        if sample.effective >= wanted and sample.tail_index < _MOST_TAIL_INDEX:
            return sample
        if len(points) > _MOST_POINTS * wanted or not np.isfinite(sample.effective):
            return None

        masses = np.bincount(basins, sample.weights, len(modes))
        for basin in range(len(modes)):
            inside = (basins == basin) & np.isfinite(log_weights)
            if inside.sum() > 2 * len(start):
                proposals[basin] = _Proposal.fitted(_tempered(roots[inside], log_weights[inside]))
        lacking = (wanted - sample.effective) * len(points) / sample.effective
        count = int(np.clip(lacking, wanted / 5, wanted * (0.8 if finished < 3 else 1.5)))
    return None


def _tempered(roots: Array, log_weights: Array) -> Weighted:
    """Flatten weights that rest on too few points to fit a proposal to, by taking their square or fourth root."""
    sample = Weighted(roots, special.softmax(log_weights))
    if sample.effective > 10 * roots.shape[1]:
        return sample
    return Weighted(roots, special.softmax(log_weights / (2 if sample.effective > 5 else 4)))
