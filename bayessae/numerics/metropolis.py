"""A multiple-try Metropolis step for a few unbounded parameters, in several chains at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayessae.numerics.arrays import Array
from bayessae.numerics.importance_sampling import RootTransform
from bayessae.numerics.maximisation import approximate_mode

type LogDensity = Callable[[Array], Array]
"""Maps points shaped (chains, count, parameters) to (chains, count). It may be given the first chain alone."""

# These are all judgements.
_DF = 5  # of the proposal's tails
_VAGUE_DF = 2  # for a vague variance, such as that of three periods, whose density falls as slowly as σ⁻²
_VAGUE_SPREAD = 0.25  # the coefficient of variation of its fourth root, which is an SD of 1 in its logarithm
_WIDENING = 1.15  # of the curvature's SDs: a skewed density reaches further than they say
_LEAST_CURVATURE = 0.3  # along any axis, so that a flat direction gets an SD of about 2
_PERSISTENCE = (0.0, 0.0, 0.0, 0.8)  # One step in four stays near the current point, which frees it from a long tail.
_WARY_PERSISTENCE = (0.0, 0.7)  # One in two does, where a chain must not stay long in a tail.
_PRIOR_VISITS = 10  # for each parameter: how much the old proposal counts when a new one is fitted


class Tries(NamedTuple):
    """Each chain's current point and then its tries, with the proposal's log density at each."""

    points: Array  # (chains, 1 + tries, parameters)
    log_proposal: Array  # (chains, 1 + tries)


class Metropolis:
    """A sampler whose chains stand at ``points``, shaped (chains, parameters).

    The proposal is first matched to the mode's curvature, and then to the points visited. A ``wary`` sampler stays near
    its current point more often.

    The proposal is of the fourth roots of the variances whose logarithms ``logs`` marks, since those are nearly normal.
    Its whitened coordinates are independent t variables, so one can reach far into its tail while the others stay put.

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
        self._warp = RootTransform(logs=none if logs is None else logs, logits=none)
        self._tries = tries
        self._persistence = _WARY_PERSISTENCE if wary else _PERSISTENCE
        self._rng = rng
        self._visited: list[Array] = []
        self._match(start, np.eye(len(start)))

    def centre_on_mode(self, log_density: LogDensity) -> None:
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
        derivatives = np.exp(self._warp.log_derivatives(mode))
        self._set(self._warp.forward(mode), covariance * np.outer(derivatives, derivatives))

    def adapt(self) -> None:
        """Match the proposal to the mean and covariance of the points visited since `centre_on_mode`."""
        visited = self._warp.forward(np.concatenate(self._visited))
        trust = len(visited) / (len(visited) + _PRIOR_VISITS * len(self._centre))
        covariance = trust * np.atleast_2d(np.cov(visited.T)) + (1 - trust) * self._cholesky @ self._cholesky.T
        self._set(visited.mean(axis=0), covariance)

    def _set(self, centre: Array, covariance: Array) -> None:
        """Give the proposal this centre and scale matrix, on the scale of the roots."""
        self._centre = centre
        self._cholesky = np.linalg.cholesky(covariance)
        self._whitener = linalg.solve_triangular(self._cholesky, np.eye(len(centre)), lower=True)
        vague = self._warp.logs & (np.sqrt(np.diag(covariance)) > _VAGUE_SPREAD * centre)
        self._df = np.where(vague, _VAGUE_DF, _DF)

    def propose(self) -> Tries:
        """Draw tries that are exchangeable with the current point under the t distribution."""
        logs = self._warp.logs
        df = self._df
        current = self.points.copy()
        current[:, logs] = np.exp(current[:, logs] / 4)
        current = ((current - self._centre) @ self._whitener.T)[:, None]
        standard = np.concatenate([current, self._standard_tries(current)], axis=1)
        log_proposal = -np.log1p(standard**2 / df) @ (df + 1) / 2
        points = self._centre + standard @ self._cholesky.T
        roots = points[..., logs]
        points[..., logs] = 4 * np.log(np.abs(roots))
        log_proposal += points[..., logs].sum(axis=2) / 4  # the Jacobian
        return Tries(points, np.where((roots > 0).all(axis=2), log_proposal, np.inf))  # A negative root weighs nothing.

    def _standard_tries(self, current: Array) -> Array:
        """Draw whitened tries (chains, tries, parameters), given the whitened ``current`` (chains, 1, parameters).

        They are independent of it, or persist: given z, a t variable's squared scale is s² = (ν + z²) / χ²(ν + 1), and
        given that, z is N(0, s²). One autoregressive step under that normal leads to a pivot, and another to each try.
        """
        rng = self._rng
        df = self._df
        chains, size = self.points.shape
        noise = rng.standard_normal((chains, self._tries, size))
        persistence = self._persistence[rng.integers(len(self._persistence))]
        if persistence == 0:
            return noise * np.sqrt(df / rng.chisquare(df, noise.shape))
        innovation_sd = np.sqrt((1 - persistence**2) * (df + current**2) / rng.chisquare(df + 1, current.shape))
        pivot = persistence * current + innovation_sd * rng.standard_normal(current.shape)
        return persistence * pivot + innovation_sd * noise

    def choose(self, tries: Tries, log_density: Array) -> Array:
        """Move each chain, and return the position among its ``tries`` at which it now stands. Zero is a rejection.

        ``log_density`` is the target's at their points, shaped (chains, 1 + tries).
        """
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
        """Propose, and move each chain."""
        tries = self.propose()
        self.choose(tries, log_density(tries.points))


def accepted(log_ratio: Array, rng: np.random.Generator) -> Array:
    """Accept each move with the chance min(1, exp(``log_ratio``))."""
    return log_ratio > -rng.standard_exponential(log_ratio.shape)


def random_walk_step(
    log_density: Callable[[Array], Array], start: Array, step: Array | float, rng: np.random.Generator
) -> Array:
    """Take a random-walk Metropolis step, with the SD ``step``, in each of several independent scalars."""
    end = start + step * rng.standard_normal(start.shape)
    return np.where(accepted(log_density(end) - log_density(start), rng), end, start)
