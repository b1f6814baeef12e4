"""The normal distribution of a mixed model's coefficients and effects, for several cases at once.

The clusters are integrated out first, then the sparse units, and a small dense block is left. Values of the dense
coefficients and of the units are shaped (cases, those, columns), and values over rows (rows, cases, columns).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_sums import CrossProducts, MixedDesign, gathering, times
from bayessae.numerics.sparse_cholesky import Diagonals, Factors, Inverses, factorise


@dataclass(frozen=True)
class MixedPrior:
    """The prior of each case. Dense coefficients and units are written as their SDs times standardised ones."""

    dense_sd: Array  # (cases, dense); 1 for the regression's coefficients
    dense_mean: Array
    dense_precision: Array
    sd: Array  # (cases, units)
    precision: Array  # (cases, entries of the pattern)
    log_det: Array  # of that precision
    constraints: sparse.csr_array
    cluster: Array  # the clusters' variance
    noise: Array  # that of a row of precision 1
    prior_weighted_mean: Array | None = None  # (cases, units): the linear term of a prior whose mean is not zero


def factors_of(design: MixedDesign, values: Array, constraints: sparse.csr_array) -> Diagonals | Factors | Inverses:
    return Diagonals(values) if design.independent else factorise(design.pattern, values, constraints)


def _units_first(values: Array) -> Array:
    return values.swapaxes(0, 1)


class MixedSolution:
    """The first ``fixed`` dense coefficients are held at their best values, and the others are integrated out."""

    def __init__(self, sums: CrossProducts, spreads: MixedPrior, fixed: int = 0) -> None:
        self.sums, self.spreads, self.design, self.fixed = sums, spreads, sums.design, fixed
        pattern, noise, self.ratio = self.design.pattern, spreads.noise[:, None], spreads.cluster / spreads.noise
        dense, border, entries, log_det = sums.without_clusters(self.ratio)

        self.scaling = spreads.sd[:, pattern.rows] * spreads.sd[:, pattern.columns]
        values = spreads.precision + self.scaling * entries.T / noise
        self.factors = factors_of(self.design, values, spreads.constraints)
        border = _units_first(border) / noise[..., None]
        if spreads.prior_weighted_mean is not None:
            border[..., -1] += spreads.prior_weighted_mean
        solved = self._solve(border)
        self.slopes, self._alone = solved[..., :-1], solved[..., -1:]  # of the units, as the coefficients move or not

        self._sd = spreads.dense_sd[..., None]
        cross = dense / noise[..., None] - border.mT @ solved
        self._information = cross[:, :-1, :-1] * self._sd * self._sd.mT + spreads.dense_precision
        prior_pull = spreads.dense_precision @ spreads.dense_mean
        self._pull = cross[:, :-1, -1:] * self._sd + prior_pull[:, None]
        self._rest = cross[:, -1, -1] + spreads.dense_mean @ prior_pull
        self._log_det = log_det + self.factors.log_det - spreads.log_det
        self._inverse = np.linalg.inv(self._information)
        self.covariance = self._inverse * self._sd * self._sd.mT
        self.tilt(0 * self._pull)

    def _solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        sd = self.spreads.sd[..., None]
        return sd * self.factors.solve(sd * right, rng)

    def tilt(self, pull: Array) -> None:
        """Find the means, with this linear term in the dense coefficients added to the log density."""
        self._standard = self._inverse @ (self._pull + self._sd * pull)
        self.dense = self._sd * self._standard
        self.random_effects = self._alone - self.slopes @ self.dense

    @property
    def log_evidence(self) -> Array:
        """Less the terms that the rows' likelihood leaves out, and constants."""
        explained = self._standard.mT @ (2 * self._pull - self._information @ self._standard)
        free = self._information[:, self.fixed :, self.fixed :]
        return -(self._rest - explained[:, 0, 0] + self._log_det + np.linalg.slogdet(free)[1]) / 2

    @cached_property
    def _free_inverse(self) -> Array:
        result, free = np.zeros(self.covariance.shape), (slice(None), slice(self.fixed, None), slice(self.fixed, None))
        result[free] = np.linalg.inv(self._information[free])
        return result

    def on_fixed(self, pull: Array) -> Array:
        """Carry a ``pull`` on the rows to the fixed coefficients, with everything else following them."""
        standard = self._sd * self.reduced(pull)[0]
        return standard - self._information @ self._free_inverse @ standard

    @cached_property
    def gain(self) -> Array:
        """Each cluster's effect over the weighted sum of its residuals, shaped (clusters, cases)."""
        return self.ratio / (1 + self.ratio * self.sums.size)

    def clusters(self, dense: Array, units: Array, moved: bool = False) -> Array:
        """Return the clusters' mean effects given the rest, or how far those move if the rest is ``moved``."""
        return cluster_means(self.sums, self.gain, dense, units, moved)

    def rows(self, dense: Array, units: Array, moved: bool = False) -> Array:
        """Return the same for the rows' linear predictors."""
        design = self.design
        linear = times(design.x, _units_first(dense))
        linear += times(design.z, _units_first(units))
        if design.cluster is not None:
            linear += self.clusters(dense, units, moved)[design.cluster]
        return linear

    @cached_property
    def mean(self) -> Array:
        return self.rows(self.dense, self.random_effects)[..., 0]

    @property
    def _directions(self) -> tuple[Array, Array]:
        """How everything moves with each dense coefficient."""
        return np.broadcast_to(np.eye(self.dense.shape[1]), self.covariance.shape), -self.slopes

    @cached_property
    def outer_variance(self) -> Array:
        """Of the rows' predictors given the fixed coefficients, but for what the clusters have of their own."""
        design, links, entries = self.design, self.sums.by_link, (self.factors.inverse() * self.scaling).T
        dense, units = (part @ (self._sd * roots(self._free_inverse)) for part in self._directions)
        contrast = self.rows(dense, units, moved=True)
        variance = np.einsum("ikj,ikj->ik", contrast, contrast)
        variance += design.squares.T @ (entries * (1 + (design.pattern.rows != design.pattern.columns))[:, None])
        if design.cluster is not None:
            links = links * self.gain[design.link_cluster]
            solved = design.links_by_first @ (entries[design.places] * links[design.second])
            variance += (design.links_by_cluster @ (links * solved))[design.cluster] - 2 * design.to_links.T @ solved
        return np.maximum(variance, 1e-14)

    @property
    def variance(self) -> Array:
        cluster = self.design.cluster
        return self.outer_variance + (0 if cluster is None else (self.gain * self.spreads.noise)[cluster])

    def reduced(self, pull: Array) -> tuple[Array, Array]:
        """Carry a ``pull`` on the rows to the dense coefficients, with all else integrated out, and to the units."""
        design, sums = self.design, self.sums
        pull = pull * design.row_power[:, None, None]
        dense, units = _units_first(times(design.x.T, pull)), times(design.z.T, pull)
        if design.cluster is not None:
            own = times(design.members, pull) * self.gain[..., None]
            dense = dense - sums.by_cluster[..., :-1].transpose(1, 2, 0) @ _units_first(own)
            units -= times(design.links_by_unit, sums.by_link[..., None] * own[design.link_cluster])
        return dense - self.slopes.mT @ _units_first(units), _units_first(units)

    def response(self, pull: Array) -> tuple[Array, Array]:
        """Return how far a ``pull`` on the rows moves the dense coefficients and the units."""
        dense, units = self.reduced(pull)
        dense = self.covariance @ dense
        return dense, self._solve(units) - self.slopes @ dense

    def response_given_fixed(self, pull: Array) -> tuple[Array, Array]:
        """Return the same, with the fixed coefficients held where they are."""
        dense, units = self.reduced(pull)
        dense = self._sd * (self._free_inverse @ (self._sd * dense))
        return dense, self._solve(units) - self.slopes @ dense

    def deviations(self, columns: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the dense coefficients and the units, less their means."""
        dense = self._sd * (roots(self._inverse) @ rng.standard_normal((*self.dense.shape[:2], columns)))
        return dense, self._solve(np.zeros((*self.random_effects.shape[:2], columns)), rng) - self.slopes @ dense

    def moments(self, x: Array, z: sparse.csr_array, clusters: sparse.csr_array) -> tuple[Array, Array]:
        """Return the mean and variance of sums with these loadings, shaped (sums, cases). Cases share their rows."""

        def loaded(dense: Array, units: Array, moved: bool) -> Array:
            own = times(clusters, self.clusters(dense, units, moved))
            return times(x, _units_first(dense)) + times(z, _units_first(units)) + own

        dense, units = (part @ roots(self.covariance) for part in self._directions)
        variance = (loaded(dense, units, True) ** 2).sum(axis=2) + clusters.power(2) @ (self.gain * self.spreads.noise)
        rows, columns, values = self._through_clusters(z, clusters)
        if self.design.independent:
            variance += gathering(rows, len(x)) @ (values**2 * (self.factors.inverse() * self.scaling).T[columns])
        else:
            each = [sparse.csr_array((case, (rows, columns)), z.shape) for case in values.T]
            for part in blocks(len(x), z.shape[1] * len(each)):
                right = np.array([case[part].toarray().T for case in each])
                variance[part] += (right * self._solve(right)).sum(axis=1).T
        return loaded(self.dense, self.random_effects, False)[..., 0], variance

    def _through_clusters(self, z: sparse.csr_array, clusters: sparse.csr_array) -> tuple[Array, Array, Array]:
        """List the loadings on the units, given that the clusters' effects fall as the units rise."""
        design, own = self.design, z.tocoo()
        linked = sparse.coo_array(clusters @ design.links_by_cluster)
        keys = np.append(own.row, linked.row).astype(np.int64) * z.shape[1]
        keys, codes = np.unique(keys + np.append(own.col, design.link_unit[linked.col]), return_inverse=True)
        weights = linked.data * self.sums.by_link[linked.col, 0]
        taken = sparse.csr_array(
            (weights, (codes[own.nnz :], design.link_cluster[linked.col])), (len(keys), len(design.power))
        )
        values = np.bincount(codes[: own.nnz], own.data, len(keys))[:, None] - taken @ self.gain
        return keys // z.shape[1], keys % z.shape[1], values


def cluster_means(sums: CrossProducts, gain: Array, dense: Array, units: Array, moved: bool = False) -> Array:
    """Return the clusters' mean effects, shaped (clusters, cases, columns). See `MixedSolution.clusters`."""
    design, own = sums.design, sums.by_cluster
    if own.shape[1] == 1:
        seen = times(own[:, 0, :-1], _units_first(dense))
    else:
        seen = _units_first(_units_first(own[..., :-1]) @ dense)
    seen = seen + times(design.links_by_cluster, sums.by_link[..., None] * _units_first(units)[design.link_unit])
    return gain[..., None] * (-seen if moved else own[..., -1:] - seen)


def roots(covariance: Array) -> Array:
    """Return symmetric roots, also of singular matrices."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))[:, None] @ directions.mT
