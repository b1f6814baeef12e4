"""Adaptive importance sampling of a posterior over a few unbounded parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayessae.numerics.arrays import Array
from bayessae.numerics.maximisation import rough_peak

_DF = 8  # of the proposal's tails


@dataclass(frozen=True)
class Weighted:
    """Points with weights that add up to one."""

    points: Array
    weights: Array

    def __str__(self) -> str:
        return f"importance sampling with {self.effective:,.0f} effective points, Pareto k {self.pareto_k:.2f}"

    @property
    def effective(self) -> float:
        return float(1 / (self.weights @ self.weights))

    @property
    def pareto_k(self) -> float:
        """Hill's estimate of the weights' tail index. Above 0.7, averages cannot be trusted."""
        top = np.sort(self.weights)[-int(min(len(self.weights) / 5, 3 * len(self.weights) ** 0.5)) :]
        return float(np.log(top[1:] / top[0]).mean()) if top[0] > 0 else np.inf

    def strata(self, count: int) -> "Weighted":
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
        order = np.argsort(self.points[:, 0])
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
    def at_peak(cls, log_density: Callable[[Array], Array], start: Array, warp: Warp) -> "_Proposal":
        peak, curvature = rough_peak(lambda points: log_density(points) - warp.log_slopes(points).sum(axis=1), start)
        scale = np.sqrt(np.diag(covariance := np.linalg.inv(curvature)))
        root = np.linalg.cholesky(covariance) / scale[:, None]
        return cls(warp.forward(peak), scale * np.exp(warp.log_slopes(peak)), 0 * scale, root)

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


def importance_sample(
    log_density: Callable[[Array], Array], start: Array, warp: Warp, wanted: float, rng: np.random.Generator
) -> Weighted | None:
    """Sample in rounds until there are the ``wanted`` effective points. Return None if the weights cannot be trusted.

    The first proposal is at the peak, and each later one is fitted to all points so far. Every point is weighted
    against the mixture of all proposals (Cornuet and others, 2012). ``log_density`` maps points to values.
    """
    proposals = [_Proposal.at_peak(log_density, start, warp)]
    counts, points, heights = [int(max(wanted / 2, 30 * len(start)))], np.empty((0, len(start))), np.empty(0)
    while len(new := warp.back(proposals[-1].draw(counts[-1], rng))):
        own = np.nan_to_num(log_density(new), nan=-np.inf, neginf=-np.inf) - warp.log_slopes(new).sum(axis=1)
        points, heights = np.vstack([points, new]), np.append(heights, own)
        roots = warp.forward(points)
        each = [np.log(count) + one.log_density(roots) for count, one in zip(counts, proposals, strict=True)]
        sample = Weighted(points, special.softmax(log_weights := heights - special.logsumexp(each, axis=0)))
        if sample.effective >= wanted and sample.pareto_k < 0.7:
            return sample
        if len(points) > 12 * wanted or len(counts) > 15 or not np.isfinite(sample.effective):
            break
        tempered = special.softmax(
            log_weights / (1 if sample.effective > 10 * len(start) else 2 if sample.effective > 5 else 4)
        )
        proposals.append(_Proposal.fitted(Weighted(roots, tempered)))
        lacking = (wanted - sample.effective) * len(points) / sample.effective
        counts.append(int(np.clip(lacking, wanted / 5, wanted * (0.8 if len(counts) < 3 else 1.5))))
    return None
