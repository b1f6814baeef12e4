"""How the levels of a shared effect depend on one another: as sparse precisions, and as PyMC variables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.backends import sums
from bayessae.numerics.sparse_cholesky import Factors, Pattern

RIDGE = 1e-7  # makes the intrinsic precision invertible. The direction that it lacks is constrained away.
_SIGNATURE = "(),(m),(m),(e),(e),(e)->(m)"  # a scalar, two arrays by level, and the `sparse_entries` of a matrix


class Structure(Protocol):
    """The distribution u ~ N(0, Q(ρ)⁻¹) of the levels, before they are multiplied by the effect's SD."""

    @property
    def matrices(self) -> list[sparse.csr_array]:
        """The Q_k in Q(ρ) = Σ_k (−ρ)^k Q_k, each shaped (levels, levels). Without a dependence ρ there is one."""

    @property
    def constraints(self) -> sparse.csr_array:
        """The C on which u is conditioned to have C u = 0, shaped (constraints, levels). It may have no rows."""

    def arrays(self) -> dict[str, Array]:
        """Return the numbers that `variable` reads. It gets each as a tensor, from ``data(name)``."""

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        """Add u to the current PyMC model and return it.

        ``information``, shaped (levels,), is about the precision that the data give each level. The sampler's variable
        may be u √(1 + information), whose posterior SD is near 1. Then neither strong nor weak data make a funnel.
        """


@dataclass(frozen=True)
class Independent:
    """Q = I, for ``size`` levels."""

    size: int = field(compare=False)

    @property
    def matrices(self) -> list[sparse.csr_array]:
        return [sparse.eye_array(self.size, format="csr")]

    @property
    def constraints(self) -> sparse.csr_array:
        return sparse.csr_array((0, self.size))

    def arrays(self) -> dict[str, Array]:
        return {}

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        import pymc as pm

        stretch = (1 + information) ** 0.5
        return pm.Normal(name, 0, stretch, **dims) / stretch


@dataclass(frozen=True)
class Autoregressive:
    """The SAR field: (I − ρW) u is white noise, where W has the ``weights`` with each row adding up to one.

    So Q(ρ) = (I − ρW)'(I − ρW) = I − ρ (W + W') + ρ² W'W. An island's row of W is zero.
    """

    weights: sparse.csr_array = field(compare=False)

    @cached_property
    def _w(self) -> sparse.csr_array:
        return sparse.csr_array(self.weights / np.maximum(self.weights.sum(axis=1), TINY)[:, None])

    @property
    def matrices(self) -> list[sparse.csr_array]:
        w = self._w
        return [sparse.eye_array(w.shape[0], format="csr"), sparse.csr_array(w + w.T), sparse.csr_array(w.T @ w)]

    @property
    def constraints(self) -> sparse.csr_array:
        return sparse.csr_array((0, self.weights.shape[0]))

    def arrays(self) -> dict[str, Array]:
        eigenvalues = np.linalg.eigvals(self._w.toarray())
        return {"real": eigenvalues.real, "imaginary": eigenvalues.imag, **sparse_entries(self._w)}

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        """Add u itself. With W's eigenvalues λ, its log density is Σ_i [log(|1 − ρ λ_i|² / 2π) − (u − ρWu)_i²] / 2."""
        import pymc as pm

        def log_density(value: Any, rho: Any, real: Any, imaginary: Any, first: Any, second: Any, weight: Any) -> Any:
            noise = value - rho * sums(first, weight * value[second], value)
            squared_modulus = (1 - rho * real) ** 2 + (rho * imaginary) ** 2
            return (pm.math.log(squared_modulus / (2 * np.pi)) - noise**2).sum() / 2

        def simulate(rho: Any, real: Any, _: Any, first: Any, second: Any, weight: Any, rng: Any, size: Any) -> Array:
            levels = len(real)
            w = sparse.csr_array((weight, (first, second)), (levels, levels))
            return spsolve(sparse.eye_array(levels) - rho * w, rng.standard_normal(levels))

        arrays = [data(key) for key in ("real", "imaginary", "from", "to", "weight")]
        return pm.CustomDist(name, dependence, *arrays, logp=log_density, random=simulate, signature=_SIGNATURE, **dims)


@dataclass(frozen=True)
class Intrinsic:
    """The intrinsic autoregression (Besag, York and Mollié, 1991): u'Q u = c Σ w_ij (u_i − u_j)², over pairs.

    Each connected part of the map sums to zero. It has its own c, which makes the geometric mean of its variances 1
    (Sørbye and Rue, 2014). An island is standard normal. The ``weights`` are made symmetric.
    """

    weights: sparse.csr_array = field(compare=False)

    @cached_property
    def _part(self) -> Array:
        """Each level's connected part, as a code."""
        _, part = csgraph.connected_components(self.weights, directed=False)
        return part.astype(np.int64)

    @cached_property
    def _has_neighbours(self) -> Array:
        return np.bincount(self._part)[self._part] > 1

    @cached_property
    def constraints(self) -> sparse.csr_array:
        joined = np.flatnonzero(self._has_neighbours)
        _, constraint = np.unique(self._part[joined], return_inverse=True)
        return sparse.csr_array((np.ones(len(joined)), (constraint, joined)), (constraint.max() + 1, len(self._part)))

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """Q = c (diag(W 1) − W) + ridge, with 1 on an island's diagonal."""
        part = self._part
        weights = self.weights + self.weights.T
        weights = weights / weights.max()
        is_island = ~self._has_neighbours
        laplacian = sparse.csr_array(sparse.diags_array(weights.sum(axis=1) + is_island) - weights)
        ridge = RIDGE * sparse.eye_array(len(part))

        listed = laplacian.tocoo()
        pattern = Pattern(listed.row, listed.col, len(part))
        values = sparse.csr_array(laplacian + ridge)[pattern.rows, pattern.columns]
        variances = Factors(pattern, values[None], self.constraints).inverse()[0, pattern.rows == pattern.columns]
        geometric_mean = np.exp(np.bincount(part, np.log(variances)) / np.bincount(part))
        return [sparse.csr_array(laplacian * geometric_mean[part][:, None] + ridge)]

    def arrays(self) -> dict[str, Array]:
        precision = self.matrices[0]
        return {
            "part": self._part,
            "share": self._has_neighbours / np.bincount(self._part)[self._part],  # in its part's mean; 0 for an island
            "typical": precision.diagonal().mean(),
            **sparse_entries(precision),
        }

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        """Sample an unconstrained field f, and return u = (f − m) / s, where m has the mean of each level's part.

        The stretch s is one number. The log density of f is −(u'Q u + m'm) / 2 − r log s, for the r dimensions that u
        has. So m is independent of u, and its prior changes nothing else.
        """
        import pymc as pm

        def part_means(value: Any, part: Any, share: Any) -> Any:
            return sums(part, share * value, value)[part]

        def log_density(value: Any, stretch: Any, part: Any, share: Any, first: Any, second: Any, weight: Any) -> Any:
            mean = part_means(value, part, share)
            quadratic = (weight * (value - mean)[first] * (value - mean)[second]).sum() / stretch**2
            rank = (1 - share).sum()
            return -(quadratic + (mean**2).sum()) / 2 - rank * pm.math.log(stretch)

        def simulate(
            stretch: Any, part: Any, share: Any, first: Any, second: Any, weight: Any, rng: Any, size: Any
        ) -> Array:
            """Draw from Q with its ridge, and replace each part's mean by that of standard normals."""
            precision = sparse.csr_array((weight, (first, second)))
            pattern = Pattern(first, second, len(part))
            no_constraints = sparse.csr_array((0, len(part)))
            factors = Factors(pattern, precision[pattern.rows, pattern.columns][None], no_constraints)
            value = stretch * factors.solve(np.zeros((1, len(part), 1)), rng).ravel()
            return value + np.bincount(part, share * (rng.standard_normal(len(part)) - value))[part]

        part = data("part")
        share = data("share")
        arrays = [part, share, data("from"), data("to"), data("weight")]
        stretch = (1 + information.mean() / data("typical")) ** 0.5
        free = pm.CustomDist(name, stretch, *arrays, logp=log_density, random=simulate, signature=_SIGNATURE, **dims)
        return (free - part_means(free, part, share)) / stretch


def sparse_entries(matrix: sparse.csr_array) -> dict[str, Array]:
    """Return the rows, the columns and the values of a sparse matrix, as PyMC's data."""
    listed = matrix.tocoo()
    return {"from": listed.row.astype(np.int64), "to": listed.col.astype(np.int64), "weight": listed.data}
