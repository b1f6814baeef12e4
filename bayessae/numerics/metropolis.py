"""A multiple-try Metropolis step for a few unbounded parameters, in several chains at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayessae.numerics.arrays import Array
from bayessae.numerics.importance_sampling import Warp
from bayessae.numerics.maximisation import approximate_mode

type LogDensity = Callable[[Array], Array]
"""Maps points shaped (chains, count, parameters) to (chains, count). It may be given the first chain alone."""

_DF = 5  # of the proposal's tails
_VAGUE_DF = 2  # for a vague variance, such as that of three periods, whose density falls as slowly as σ⁻²
_VAGUE_SPREAD = 0.25  # the coefficient of variation of its fourth root, which is an SD of 1 in its logarithm
_WIDENING = 1.15  # of the curvature's SDs: a skewed density reaches further than they say
_LEAST_CURVATURE = 0.3
_PERSISTENCE = (0.0, 0.0, 0.0, 0.8)  # One step in four stays near the current point, which frees it from a long tail.
_WARY_PERSISTENCE = (0.0, 0.7)  # One in two does, where a chain must not stay long in a tail.
_PRIOR_VISITS = 10  # for each parameter: how much the old proposal counts when a new one is fitted


class Tries(NamedTuple):
    """Each chain's current point and then its tries, with the proposal's log density at each."""

    points: Array
    log_proposal: Array


class Metropolis:
    """The proposal is first matched to the mode's curvature, and then to the points visited.

    It is of the fourth roots of the variances whose logarithms ``logs`` marks, since those are nearly normal. Its
    whitened coordinates are independent t variables, so one can reach far into its tail while the others stay put.

    NumPy evaluates many small cases in about the time of one, so each chain makes several tries. One of them is picked
    by its weight w = density / proposal, and accepted with the chance Σ w / (Σ w − w_picked + w_current), where the
    sum is over the tries (Liu, Liang and Wong, 2000).
    """

    def __init__(
        self,
        start: Array,
        chains: int,
        tries: int,
        rng: np.random.Generator,
        logs: Array | None = None,
        wary: bool = False,
    ) -> None:
        self.points = np.tile(start, (chains, 1))
        none = np.zeros(len(start), dtype=bool)
        self._warp = Warp(logs=none if logs is None else logs, logits=none)
        self._tries = tries
        self._persistence = _WARY_PERSISTENCE if wary else _PERSISTENCE
        self._rng = rng
        self._visited: list[Array] = []
        self._match(start, np.eye(len(start)))

    def aim(self, log_density: LogDensity) -> None:
        """Centre the proposal on the first chain's mode, and start the chains anew around it. For warming up only."""
        of_roots = self._warp.on_roots(lambda points: log_density(points[None])[0])
        mode, curvature = approximate_mode(of_roots, self.points[0])
        eigenvalues, axes = np.linalg.eigh(curvature)
        covariance = _WIDENING**2 * axes / np.maximum(eigenvalues, _LEAST_CURVATURE) @ axes.T
        self._match(mode, covariance)
        self.points = mode + self._rng.standard_normal(self.points.shape) @ np.linalg.cholesky(covariance).T
        self._visited = []

    def _match(self, mode: Array, covariance: Array) -> None:
        """Carry a normal approximation of the points to their roots, by the delta method."""
        slopes = np.exp(self._warp.log_slopes(mode))
        self._set(self._warp.forward(mode), covariance * np.outer(slopes, slopes))

    def adapt(self) -> None:
        """Match the proposal to the mean and covariance of the points visited since `aim`."""
        visited = self._warp.forward(np.concatenate(self._visited))
        trust = len(visited) / (len(visited) + _PRIOR_VISITS * len(self._centre))
        covariance = trust * np.atleast_2d(np.cov(visited.T)) + (1 - trust) * self._root @ self._root.T
        self._set(visited.mean(axis=0), covariance)

    def _set(self, centre: Array, covariance: Array) -> None:
        self._centre = centre
        self._root = np.linalg.cholesky(covariance)
        self._whitener = linalg.solve_triangular(self._root, np.eye(len(centre)), lower=True)
        vague = self._warp.logs & (np.sqrt(np.diag(covariance)) > _VAGUE_SPREAD * centre)
        self._df = np.where(vague, _VAGUE_DF, _DF)

    def propose(self) -> Tries:
        """Draw tries that are exchangeable with the current point under the t distribution."""
        rng, logs, df = self._rng, self._warp.logs, self._df
        chains, size = self.points.shape
        current = self.points.copy()
        current[:, logs] = np.exp(current[:, logs] / 4)
        current = ((current - self._centre) @ self._whitener.T)[:, None]
        noise = rng.standard_normal((chains, self._tries, size))
        persistence = self._persistence[rng.integers(len(self._persistence))]
        if persistence == 0:
            tries = noise * np.sqrt(df / rng.chisquare(df, noise.shape))
        else:  # Given its scale the t is normal. One autoregressive step leads to a pivot, and another to each try.
            squares = current**2
            innovation = np.sqrt((1 - persistence**2) * (df + squares) / rng.chisquare(df + 1, squares.shape))
            pivot = persistence * current + innovation * rng.standard_normal(current.shape)
            tries = persistence * pivot + innovation * noise
        standard = np.concatenate([current, tries], axis=1)
        log_proposal = -np.log1p(standard**2 / df) @ (df + 1) / 2
        points = self._centre + standard @ self._root.T
        roots = points[..., logs]
        points[..., logs] = 4 * np.log(np.abs(roots))
        log_proposal += points[..., logs].sum(axis=2) / 4  # the Jacobian
        return Tries(points, np.where((roots > 0).all(axis=2), log_proposal, np.inf))  # A negative root weighs nothing.

    def choose(self, tries: Tries, log_density: Array) -> Array:
        """Move each chain, and return the position among its ``tries`` at which it now stands."""
        log_weights = np.where(np.isfinite(log_density), log_density - tries.log_proposal, -1e300)
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        chains = np.arange(len(weights))
        cumulative = weights[:, 1:].cumsum(axis=1)
        total = cumulative[:, -1]
        to_pick, to_accept = self._rng.random((2, len(weights)))
        picked = 1 + (cumulative[:, :-1] < (to_pick * total)[:, None]).sum(axis=1)
        accepted = to_accept * (total - weights[chains, picked] + weights[:, 0]) < total
        chosen = np.where(accepted, picked, 0)
        self.points = tries.points[chains, chosen]
        self._visited.append(self.points)
        return chosen

    def step(self, log_density: LogDensity) -> None:
        tries = self.propose()
        self.choose(tries, log_density(tries.points))


def accepted(log_ratio: Array, rng: np.random.Generator) -> Array:
    """Accept each move with the chance min(1, exp(``log_ratio``))."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)


def walked(log_density: Callable[[Array], Array], start: Array, step: Array | float, rng: np.random.Generator) -> Array:
    """Take a step of a random walk in each of several independent scalars."""
    end = start + step * rng.standard_normal(start.shape)
    return np.where(accepted(log_density(end) - log_density(start), rng), end, start)
