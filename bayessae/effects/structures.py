"""How the shared units of an effect depend on one another: as sparse precisions, and as PyMC variables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import sums
from bayessae.numerics.sparse_cholesky import Factors, Pattern

RIDGE = 1e-7  # makes the intrinsic precision invertible. The direction that it lacks is constrained away.


class Structure(Protocol):
    @property
    def matrices(self) -> list[sparse.csr_array]:
        """The precision is a polynomial in minus the dependence, with these coefficients."""

    @property
    def constraints(self) -> sparse.csr_array:
        """The combinations of the units that are zero."""

    def arrays(self) -> dict[str, Array]:
        """Return the numbers that `variable` reads."""

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        """Add the units to the current PyMC model and return them.

        ``information`` is about the precision that the data give each. The sampler's variable is stretched by it, so
        that neither strong nor weak data make a funnel.
        """


@dataclass(frozen=True)
class Independent:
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
    """The SAR field: (I − ρW) φ is white noise, where W has the ``weights`` with each row adding up to one."""

    weights: sparse.csr_array = field(compare=False)

    @cached_property
    def _rows(self) -> sparse.csr_array:
        return sparse.csr_array(self.weights / np.maximum(self.weights.sum(axis=1), 1e-300)[:, None])

    @property
    def matrices(self) -> list[sparse.csr_array]:
        w = self._rows
        return [sparse.eye_array(w.shape[0], format="csr"), sparse.csr_array(w + w.T), sparse.csr_array(w.T @ w)]

    @property
    def constraints(self) -> sparse.csr_array:
        return sparse.csr_array((0, self.weights.shape[0]))

    def arrays(self) -> dict[str, Array]:
        roots = np.linalg.eigvals(self._rows.toarray())
        return {"real": roots.real, "imaginary": roots.imag, **entries(self._rows)}

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        import pymc as pm

        def log_density(value: Any, rho: Any, real: Any, imaginary: Any, first: Any, second: Any, weight: Any) -> Any:
            noise = value - rho * sums(first, weight * value[second], value)
            return (pm.math.log(((1 - rho * real) ** 2 + (rho * imaginary) ** 2) / (2 * np.pi)) - noise**2).sum() / 2

        def simulate(rho: Any, real: Any, _: Any, first: Any, second: Any, weight: Any, rng: Any, size: Any) -> Array:
            matrix = sparse.eye_array(len(real)) - rho * sparse.csr_array((weight, (first, second)), (len(real),) * 2)
            return spsolve(matrix, rng.standard_normal(len(real)))

        arrays, signature = map(data, ("real", "imaginary", "from", "to", "weight")), "(),(m),(m),(e),(e),(e)->(m)"
        return pm.CustomDist(name, dependence, *arrays, logp=log_density, random=simulate, signature=signature, **dims)


@dataclass(frozen=True)
class Intrinsic:
    """Neighbours differ by normal steps. Each connected part sums to zero and has a typical variance of 1.

    An island is standard normal.
    """

    weights: sparse.csr_array = field(compare=False)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Each unit's part, and whether it has company there."""
        parts = csgraph.connected_components(self.weights, directed=False)[1].astype(np.int64)
        return parts, np.bincount(parts)[parts] > 1

    @cached_property
    def constraints(self) -> sparse.csr_array:
        parts, joined = self._parts
        codes = np.unique(parts[joined], return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(codes)), (codes, np.flatnonzero(joined))), (codes.max() + 1, len(parts)))

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        (parts, joined), weights = self._parts, self.weights + self.weights.T
        weights, ridge = weights / weights.max(), RIDGE * sparse.eye_array(len(parts))
        plain = sparse.csr_array(sparse.diags_array(weights.sum(axis=1) + ~joined) - weights)
        pattern = Pattern(plain.tocoo().row, plain.tocoo().col, len(parts))
        values = sparse.csr_array(plain + ridge)[pattern.rows, pattern.columns]
        variances = Factors(pattern, values[None], self.constraints).inverse()[0, pattern.rows == pattern.columns]
        typical = np.exp(np.bincount(parts, np.log(variances)) / np.bincount(parts))
        return [sparse.csr_array(plain * typical[parts][:, None] + ridge)]

    def arrays(self) -> dict[str, Array]:
        (parts, joined), precision = self._parts, self.matrices[0]
        share, typical = joined / np.bincount(parts)[parts], precision.diagonal().mean()
        return {"part": parts, "share": share, "typical": typical, **entries(precision)}

    def variable(self, name: str, data: Callable[[str], Any], dependence: Any, information: Any, **dims: Any) -> Any:
        """Sample a field whose parts have free means with a harmless prior, and return it without those means."""
        import pymc as pm

        def means(value: Any, part: Any, share: Any) -> Any:
            return sums(part, share * value, value)[part]

        def log_density(value: Any, stretch: Any, part: Any, share: Any, first: Any, second: Any, weight: Any) -> Any:
            mean = means(value, part, share)
            steps = (weight * (value - mean)[first] * (value - mean)[second]).sum() / stretch**2
            return -(steps + (mean**2).sum()) / 2 - (1 - share).sum() * pm.math.log(stretch)

        def simulate(
            stretch: Any, part: Any, share: Any, first: Any, second: Any, weight: Any, rng: Any, size: Any
        ) -> Array:
            precision = sparse.csr_array((weight, (first, second)))
            pattern, none = Pattern(first, second, len(part)), sparse.csr_array((0, len(part)))
            factors = Factors(pattern, precision[pattern.rows, pattern.columns][None], none)
            value = stretch * factors.solve(np.zeros((1, len(part), 1)), rng).ravel()
            return value + np.bincount(part, share * (rng.standard_normal(len(part)) - value))[part]

        arrays, signature = list(map(data, ("part", "share", "from", "to", "weight"))), "(),(m),(m),(e),(e),(e)->(m)"
        stretch = (1 + information.mean() / data("typical")) ** 0.5
        free = pm.CustomDist(name, stretch, *arrays, logp=log_density, random=simulate, signature=signature, **dims)
        return (free - means(free, *arrays[:2])) / stretch


def entries(matrix: sparse.csr_array) -> dict[str, Array]:
    listed = matrix.tocoo()
    return {"from": listed.row.astype(np.int64), "to": listed.col.astype(np.int64), "weight": listed.data}
