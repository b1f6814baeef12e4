"""Hamiltonian Monte Carlo in several chains at once, as one step of a Gibbs sampler.

Most of the momentum is kept from one step to the next, so that short trajectories add up along a ridge (Horowitz's
method). A rejection reverses it. So the uniform variate of the acceptance test is kept too, and drifts, which bunches
the rejections together (Neal's method). Both are auxiliary variables, independent of all the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayessae.numerics.arrays import Array

# These are all judgements.
_FIRST_STEP_SIZE = 0.25
_TARGET_ACCEPTANCE = 0.8
_STEP_SIZE_GAIN = 0.35  # the change in the log step size, for each unit of acceptance beyond the target
_JITTER = (0.6, 1.3)  # factors on the step size: a chain leaves a narrow place by the small ones
_PERSISTENCE = 0.9  # the correlation of the momentum before and after it is refreshed
_DRIFT = 0.06  # of the signed uniform variate, which wraps round from 1 to −1
_MEMORY = 0.93  # what is left of a trajectory's weight in the mass matrix after the next one
_FIRST_WEIGHT = 0.3  # of the first guess at the mass, in steps of size 1
_DIVERGENCE = 10.0  # A trajectory that gains so much energy says nothing of the curvature.


class HamiltonianTarget(NamedTuple):
    """Functions of points shaped (chains, parameters). ``density`` gives the log density and its gradient."""

    density: Callable[[Array], tuple[Array, Array]]
    gradient: Callable[[Array], Array]


class Hamiltonian:
    """A sampler that keeps each chain's momentum, and tunes a step size and a mass matrix for all chains.

    The mass matrix is dense in the first ``dense`` parameters, and diagonal in the rest. ``mass`` is a first guess at
    its diagonal, shaped (parameters,).

    A leapfrog step Δx changes the gradient by Δg ≈ −H Δx, for the curvature H. So the mass M is fitted to
    M (Σ Δx Δx') M = Σ Δg Δg'. Unlike the draws' covariance, this is right before the chains have converged.
    """

    def __init__(self, mass: Array, dense: int, chains: int, rng: np.random.Generator) -> None:
        self._dense = dense
        self._rng = rng
        self._momentum = rng.standard_normal((chains, len(mass)))  # whitened by the mass
        self._uniform = rng.uniform(-1, 1, chains)
        self._step_size = _FIRST_STEP_SIZE
        self._moves = _Squares(_FIRST_WEIGHT / mass, dense)
        self._changes = _Squares(_FIRST_WEIGHT * mass, dense)
        self._fit_mass()

    def _fit_mass(self) -> None:
        """Find the symmetric root of M⁻¹.

        With X = Σ Δx Δx' and G = Σ Δg Δg', M X M = G has the solution M⁻¹ = G^(−½) (G^½ X G^½)^½ G^(−½). On the
        diagonal, that is √(X / G).
        """
        root = _power(self._changes.dense, 1 / 2)
        inverse_root = np.linalg.inv(root)
        inverse_mass = inverse_root @ _power(root @ self._moves.dense @ root, 1 / 2) @ inverse_root
        self._dense_root = _power(inverse_mass, 1 / 2)
        self._diagonal_root = (self._moves.diagonal / self._changes.diagonal) ** (1 / 4)

    def _times_root(self, vectors: Array) -> Array:
        """Multiply vectors shaped (chains, parameters) by M^(−½)."""
        result = vectors * self._diagonal_root
        result[:, : self._dense] = vectors[:, : self._dense] @ self._dense_root
        return result

    def step(self, target: HamiltonianTarget, start: Array, leapfrogs: int, tune: bool) -> Array:
        """Return each chain's next point after ``start``, shaped (chains, parameters).

        With the whitened momentum p, the energy is p'p / 2 − log density. A leapfrog step of size ε adds ε M^(−½) p to
        the point, between two half steps that each add ε M^(−½) gradient / 2 to p. To ``tune`` the step size and the
        mass is for warming up only.
        """
        size = self._step_size * self._rng.uniform(*_JITTER, (len(start), 1))
        persistence = 0.0 if tune else _PERSISTENCE  # Far from the mode, a chain gathers momentum that it must lose.
        refreshed = persistence * self._momentum + np.sqrt(1 - persistence**2) * self._rng.standard_normal(start.shape)
        log_density, gradient = target.density(start)
        first_energy = (refreshed**2).sum(axis=1) / 2 - log_density

        points = [start]
        gradients = [gradient]
        momentum = refreshed + size / 2 * self._times_root(gradient)
        for _ in range(leapfrogs - 1):
            points.append(points[-1] + size * self._times_root(momentum))
            gradients.append(target.gradient(points[-1]))
            momentum += size * self._times_root(gradients[-1])
        end = points[-1] + size * self._times_root(momentum)
        log_density, gradient = target.density(end)
        momentum += size / 2 * self._times_root(gradient)

        energy = (momentum**2).sum(axis=1) / 2 - log_density
        log_ratio = np.where(np.isfinite(energy), first_energy - energy, -np.inf)
        if tune:
            self._tune(np.array([*points, end]), np.array([*gradients, gradient]), log_ratio)
        accepted = self._accepted(log_ratio)[:, None]
        self._momentum = np.where(accepted, momentum, -refreshed)
        return np.where(accepted, end, start)

    def _accepted(self, log_ratio: Array) -> Array:
        """Accept if |u| is below the ratio of the densities, and then rescale u so that |u| × density is unchanged."""
        self._uniform = (self._uniform + _DRIFT + 1) % 2 - 1
        accepted = np.log(np.abs(self._uniform)) < log_ratio
        self._uniform[accepted] *= np.exp(-log_ratio[accepted])
        return accepted

    def _tune(self, points: Array, gradients: Array, log_ratio: Array) -> None:
        """Adapt the step size and the mass to trajectories shaped (steps, chains, parameters)."""
        acceptance = np.exp(np.minimum(log_ratio, 0)).mean()
        self._step_size *= np.exp(_STEP_SIZE_GAIN * (acceptance - _TARGET_ACCEPTANCE))
        stable = log_ratio > -_DIVERGENCE
        if stable.any():
            self._moves.add(np.diff(points[:, stable], axis=0))
            self._changes.add(np.diff(gradients[:, stable], axis=0))
            self._fit_mass()


class _Squares:
    """A sum of outer products in which old terms fade: its first ``dense`` rows and columns, and its diagonal."""

    def __init__(self, diagonal: Array, dense: int) -> None:
        self.diagonal = diagonal
        self.dense = np.diag(diagonal[:dense])

    def add(self, vectors: Array) -> None:
        """Fade the sum, and add the outer products of vectors shaped (..., parameters)."""
        vectors = vectors.reshape(-1, vectors.shape[-1])
        first = vectors[:, : len(self.dense)]
        self.diagonal = _MEMORY * self.diagonal + (vectors**2).sum(axis=0)
        self.dense = _MEMORY * self.dense + first.T @ first


def _power(matrix: Array, exponent: float) -> Array:
    """Raise a positive definite matrix to a power."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(eigenvalues, 1e-14 * eigenvalues[-1]) ** exponent @ axes.T
