"""The normal posterior of a mixed model's coefficients and effects given its variances, for several cases at once.

**The model** is that of `mixed_sums.py`, whose symbols are used here: η_i = x_i'β + z_i'u + c_k, with a response of
variance σ² / w_i. Coefficients and effects are written as their SDs times standardised ones, so a variance may be zero:

    β = D α,  α ~ N(m, P⁻¹);    u = S v,  v ~ N(0, Q⁻¹) given C v = 0;    c_k ~ N(0, τ²).

D and S are diagonal, and Q is sparse. The sparse effects' prior may also have a linear term p'u in its log density.

**Block elimination** integrates out one block after another.

1. The clusters: see `CrossProducts.without_clusters`. Divided by σ², the sums that are left are

       [ A   B'  a ]  β
       [ B   E   e ]  u
       [ a'  e'  q ]  the response

   and p is added to e.
2. The sparse effects. Given β they have the covariance Σ = S (Q + S E S)⁻¹ S, under the constraints, and the mean
   Σ e − Σ B β. That leaves the Schur complements Ã = A − B'Σ B, ã = a − B'Σ e and q̃ = q − e'Σ e.
3. The dense coefficients. α has the precision H = D Ã D + P, and the mean H⁻¹ h, where h = D ã + P m.

Means and draws go the other way: β, then u given β, then the clusters given both. For the last,

    c_k | β, u ~ N(g_k Σ_i w_i (y_i − x_i'β − z_i'u), g_k σ²),    g_k = λ / (1 + λ n_k).

**Shapes.** Values of the dense coefficients are (cases, dense, columns), and those of the sparse effects are
(cases, effects, columns). Values over rows or clusters are (rows or clusters, cases, columns). The columns hold several
draws or right-hand sides, and a mean has one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.mixed_sums import CrossProducts, MixedDesign, summing_matrix, times
from bayessae.numerics.sparse_cholesky import Diagonals, Factors, Inverses, factorise

_LEAST_VARIANCE = 1e-14  # of a row's predictor, which is a difference that rounding can take below zero


@dataclass(frozen=True)
class MixedPrior:
    """The prior of each case, in the symbols of the module's docstring."""

    dense_sd: Array  # the diagonal of D, (cases, dense); 1 for the regression's coefficients
    dense_mean: Array  # m, (dense,)
    dense_precision: Array  # P, (dense, dense)
    sd: Array  # the diagonal of S, (cases, effects)
    precision: Array  # Q, (cases, entries of the pattern)
    log_det: Array  # of Q under the constraints, (cases,)
    constraints: sparse.csr_array  # C, (constraints, effects)
    cluster_variance: Array  # τ², (cases,)
    row_variance: Array  # σ², the variance of a row of precision 1, (cases,)
    prior_weighted_mean: Array | None = None  # p, (cases, effects), for a prior whose mean is not zero


class _Loadings(NamedTuple):
    """The entries of a sparse matrix (sums, effects) that has other values in each case."""

    rows: Array  # (entries,)
    columns: Array  # (entries,)
    values: Array  # (entries, cases)


def factors_of(design: MixedDesign, values: Array, constraints: sparse.csr_array) -> Diagonals | Factors | Inverses:
    """Factorise precisions of the sparse effects, given as ``values`` shaped (cases, entries of the pattern)."""
    return Diagonals(values) if design.independent else factorise(design.pattern, values, constraints)


def _swap_cases(values: Array) -> Array:
    """Move the axis of the cases from first to second, or back."""
    return values.swapaxes(0, 1)


class MixedSolution:
    """The posterior of β, u and the clusters' effects in each case.

    The first ``fixed`` dense coefficients are held at their best values, as in maximum likelihood. The others are
    called free, and are integrated out.

    Attributes
    ----------
    dense, random_effects
        The means of β and u, shaped (cases, dense, 1) and (cases, effects, 1).
    covariance
        That of all of β, D H⁻¹ D, shaped (cases, dense, dense).
    slopes
        Σ B, shaped (cases, effects, dense): how far the mean of u falls as each dense coefficient rises.
    factors
        The factorisation of Q + S E S.
    scaling
        S_j S_l for each entry (j, l) of the pattern, shaped (cases, entries).
    ratio
        λ = τ² / σ², shaped (cases,).
    """

    def __init__(self, sums: CrossProducts, prior: MixedPrior, fixed: int = 0) -> None:
        self.sums = sums
        self.prior = prior
        self.design = sums.design
        self.fixed = fixed
        pattern = self.design.pattern
        noise = prior.row_variance[:, None]

        # Step 1: the clusters.
        self.ratio = prior.cluster_variance / prior.row_variance
        marginal = sums.without_clusters(self.ratio)
        border = _swap_cases(marginal.border) / noise[..., None]  # [B, e]
        if prior.prior_weighted_mean is not None:
            border[..., -1] += prior.prior_weighted_mean

        # Step 2: the sparse effects.
        self.scaling = prior.sd[:, pattern.rows] * prior.sd[:, pattern.columns]
        effects_precision = prior.precision + self.scaling * marginal.entries.T / noise
        self.factors = factors_of(self.design, effects_precision, prior.constraints)
        solved = self._solve(border)
        self.slopes = solved[..., :-1]
        self._effects_at_zero = solved[..., -1:]  # Σ e, the mean of u at β = 0
        schur = marginal.dense / noise[..., None] - border.mT @ solved  # [[Ã, ã], [ã', q̃]]
        self._log_det = marginal.log_det + self.factors.log_det - prior.log_det

        # Step 3: the dense coefficients.
        self._sd = prior.dense_sd[..., None]
        prior_linear_term = prior.dense_precision @ prior.dense_mean
        self._information = schur[:, :-1, :-1] * self._sd * self._sd.mT + prior.dense_precision  # H
        self._linear_term = schur[:, :-1, -1:] * self._sd + prior_linear_term[:, None]  # h
        self._quadratic_at_zero = schur[:, -1, -1] + prior.dense_mean @ prior_linear_term  # q̃ + m'P m
        self._inverse = np.linalg.inv(self._information)
        self.covariance = self._inverse * self._sd * self._sd.mT
        self.tilt(np.zeros_like(self._linear_term))

    def _solve(self, right: Array, rng: np.random.Generator | None = None) -> Array:
        """Return Σ r for ``right`` r shaped (cases, effects, columns). With ``rng``, draw from N(Σ r, Σ)."""
        sd = self.prior.sd[..., None]
        return sd * self.factors.solve(sd * right, rng)

    def tilt(self, linear_term: Array) -> None:
        """Set the means to those of the density times exp(r'β), for a ``linear_term`` r shaped (cases, dense, 1)."""
        self._standardised = self._inverse @ (self._linear_term + self._sd * linear_term)  # the mean of α
        self.dense = self._sd * self._standardised
        self.random_effects = self._effects_at_zero - self.slopes @ self.dense

    @property
    def log_evidence(self) -> Array:
        """The log marginal likelihood of each case, shaped (cases,). At the current mean α, −2 times it is

            q̃ + m'P m − α'(2h − H α) + Σ a_k log(1 + λ n_k) + log |Q + S E S| − log |Q| + log |H_free|.

        It lacks constants, and the rows' terms that are free of η, such as log(σ² / w_i).
        """
        explained = self._standardised.mT @ (2 * self._linear_term - self._information @ self._standardised)
        quadratic = self._quadratic_at_zero - explained[:, 0, 0]
        free_information = self._information[:, self.fixed :, self.fixed :]
        return -(quadratic + self._log_det + np.linalg.slogdet(free_information).logabsdet) / 2

    @cached_property
    def _free_inverse(self) -> Array:
        """H_free⁻¹, the covariance of α given its fixed part, padded with zeros to (cases, dense, dense)."""
        free = slice(self.fixed, None)
        result = np.zeros(self.covariance.shape)
        result[:, free, free] = np.linalg.inv(self._information[:, free, free])
        return result

    def on_fixed(self, gradient: Array) -> Array:
        """Turn a ``gradient`` in the rows' η into that in the fixed coefficients, as all else follows its mean.

        With r the gradient in α from `reduced`, this is r − H H_free⁻¹ r, which is zero for the free coefficients.
        """
        on_dense, _ = self.reduced(gradient)
        standardised = self._sd * on_dense
        return standardised - self._information @ self._free_inverse @ standardised

    @cached_property
    def gain(self) -> Array:
        """g_k: each cluster's mean effect over the weighted sum of its residuals, shaped (clusters, cases)."""
        return self.ratio / (1 + self.ratio * self.sums.size)

    @property
    def _cluster_variance(self) -> Array:
        """g_k σ²: the variance of each cluster's effect given β and u, shaped (clusters, cases)."""
        return self.gain * self.prior.row_variance

    def clusters(self, dense: Array, random_effects: Array, moved: bool = False) -> Array:
        """Return the clusters' mean effects given β and u. If ``moved``, arguments and result are changes in these."""
        return cluster_means(self.sums, self.gain, dense, random_effects, moved)

    def rows(self, dense: Array, random_effects: Array, moved: bool = False) -> Array:
        """Return each row's x'β + z'u + E(c_k | β, u). If ``moved``, arguments and result are changes in these."""
        design = self.design
        linear = times(design.x, _swap_cases(dense))
        linear += times(design.z, _swap_cases(random_effects))
        if design.cluster is not None:
            linear += self.clusters(dense, random_effects, moved)[design.cluster]
        return linear

    @cached_property
    def mean(self) -> Array:
        """The posterior mean of each row's η, shaped (rows, cases)."""
        return self.rows(self.dense, self.random_effects)[..., 0]

    def _moves_along(self, root: Array) -> tuple[Array, Array]:
        """Return the changes in β and in the mean of u, as β moves by each column of ``root`` (cases, dense, dense)."""
        identity = np.broadcast_to(np.eye(self.dense.shape[1]), self.covariance.shape)
        return identity @ root, -self.slopes @ root

    @cached_property
    def outer_variance(self) -> Array:
        """The variance of E(η_i | β, u) given the fixed coefficients, shaped (rows, cases).

        It is the variance that comes from the free coefficients, plus (z_i − g_k t_k)' Σ (z_i − g_k t_k) from u given
        β. The second is expanded, so that it needs Σ only on the pattern.
        """
        design = self.design
        dense_moves, effect_moves = self._moves_along(self._sd * roots(self._free_inverse))
        row_moves = self.rows(dense_moves, effect_moves, moved=True)
        variance = np.einsum("ikj,ikj->ik", row_moves, row_moves)

        covariances = (self.factors.inverse() * self.scaling).T  # Σ, (entries, cases)
        multiplicity = 1 + (design.pattern.rows != design.pattern.columns)  # The pattern has only one triangle.
        variance += design.squares.T @ (covariances * multiplicity[:, None])  # z'Σ z
        if design.cluster is not None:
            links = self.sums.by_link * self.gain[design.link_cluster]  # g t
            solved = design.pairs_by_first @ (covariances[design.pair_entry] * links[design.second_link])  # Σ g t
            of_cluster = design.links_by_cluster @ (links * solved)  # g² t'Σ t
            variance += of_cluster[design.cluster] - 2 * design.to_links.T @ solved
        return np.maximum(variance, _LEAST_VARIANCE)

    @property
    def variance(self) -> Array:
        """The variance of each row's η given the fixed coefficients, shaped (rows, cases)."""
        if self.design.cluster is None:
            return self.outer_variance.copy(order="K")
        return self.outer_variance + self._cluster_variance[self.design.cluster]

    def reduced(self, gradient: Array) -> tuple[Array, Array]:
        """Take a term Σ a_k r_i η_i of the log density through the elimination, for a ``gradient`` r over the rows.

        Return its coefficients on β, with the clusters and u integrated out, and on u, with the clusters integrated
        out. Those are Σ a_k r_i (x_i − g_k s_k) − B'Σ f, and f = Σ a_k r_i (z_i − g_k t_k).
        """
        design = self.design
        gradient = gradient * design.row_power[:, None, None]
        on_dense = _swap_cases(times(design.x.T, gradient))
        on_effects = times(design.z.T, gradient)
        if design.cluster is not None:
            on_clusters = times(design.members, gradient) * self.gain[..., None]
            on_dense = on_dense - self.sums.by_cluster[..., :-1].transpose(1, 2, 0) @ _swap_cases(on_clusters)
            on_effects -= times(design.links_by_effect, self.sums.by_link[..., None] * on_clusters[design.link_cluster])
        on_effects = _swap_cases(on_effects)
        return on_dense - self.slopes.mT @ on_effects, on_effects

    def response(self, gradient: Array) -> tuple[Array, Array]:
        """Return how far the means of β and u move, if the rows' log-likelihoods gain this ``gradient`` in η."""
        on_dense, on_effects = self.reduced(gradient)
        dense = self.covariance @ on_dense
        return dense, self._solve(on_effects) - self.slopes @ dense

    def response_given_fixed(self, gradient: Array) -> tuple[Array, Array]:
        """Return the same as `response`, with the fixed coefficients held where they are."""
        on_dense, on_effects = self.reduced(gradient)
        dense = self._sd * (self._free_inverse @ (self._sd * on_dense))
        return dense, self._solve(on_effects) - self.slopes @ dense

    def deviations(self, columns: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Make ``columns`` joint draws of β and u in each case, less their means."""
        dense = self._sd * (roots(self._inverse) @ rng.standard_normal((*self.dense.shape[:2], columns)))
        given_dense = self._solve(np.zeros((*self.random_effects.shape[:2], columns)), rng)
        return dense, given_dense - self.slopes @ dense

    def moments(self, x: Array, z: sparse.csr_array, clusters: sparse.csr_array) -> tuple[Array, Array]:
        """Return the mean and variance of the sums x'β + z'u + l'c, each shaped (sums, cases).

        ``x`` is (sums, dense), ``z`` is (sums, effects), and ``clusters`` holds the loadings l, (sums, clusters). The
        variance has a term for each step of the elimination. The cases must share their rows' precisions.
        """

        def expected(dense: Array, random_effects: Array, moved: bool) -> Array:
            of_clusters = times(clusters, self.clusters(dense, random_effects, moved))
            return times(x, _swap_cases(dense)) + times(z, _swap_cases(random_effects)) + of_clusters

        dense_moves, effect_moves = self._moves_along(roots(self.covariance))
        from_dense = (expected(dense_moves, effect_moves, moved=True) ** 2).sum(axis=2)
        from_clusters = clusters.power(2) @ self._cluster_variance
        variance = from_dense + from_clusters
        variance += self._variance_given_dense(self._through_clusters(z, clusters), z.shape)
        return expected(self.dense, self.random_effects, moved=False)[..., 0], variance

    def _variance_given_dense(self, loadings: _Loadings, shape: tuple[int, int]) -> Array:
        """Return r'Σ r for each row r of the ``loadings``, whose matrix has this ``shape``. It is (sums, cases)."""
        sums, effects = shape
        if self.design.independent:
            variances = (self.factors.inverse() * self.scaling).T
            return summing_matrix(loadings.rows, sums) @ (loadings.values**2 * variances[loadings.columns])
        matrices = [sparse.csr_array((case, (loadings.rows, loadings.columns)), shape) for case in loadings.values.T]
        variance = np.empty((sums, len(matrices)))
        for block in blocks(sums, effects * len(matrices)):
            right = np.array([matrix[block].toarray().T for matrix in matrices])
            variance[block] = (right * self._solve(right)).sum(axis=1).T
        return variance

    def _through_clusters(self, z: sparse.csr_array, clusters: sparse.csr_array) -> _Loadings:
        """Return each sum's whole loading on u, z − Σ_k l_k g_k t_k: the clusters' mean effects fall as u rises."""
        design = self.design
        effects = z.shape[1]
        direct = z.tocoo()
        linked = sparse.coo_array(clusters @ design.links_by_cluster)  # l_k, for each sum and link

        rows = np.append(direct.row, linked.row).astype(np.int64)
        columns = np.append(direct.col, design.link_effect[linked.col])
        keys, entry = np.unique(rows * effects + columns, return_inverse=True)
        direct_entry = entry[: direct.nnz]
        linked_entry = entry[direct.nnz :]

        products = linked.data * self.sums.by_link[linked.col, 0]  # l_k t_kj
        by_cluster = sparse.csr_array(
            (products, (linked_entry, design.link_cluster[linked.col])), (len(keys), len(design.power))
        )
        values = np.bincount(direct_entry, direct.data, len(keys))[:, None] - by_cluster @ self.gain
        return _Loadings(rows=keys // effects, columns=keys % effects, values=values)


def cluster_means(sums: CrossProducts, gain: Array, dense: Array, random_effects: Array, moved: bool = False) -> Array:
    """Return E(c_k | β, u) = g_k Σ_i w_i (y_i − x_i'β − z_i'u), shaped (clusters, cases, columns).

    If ``moved``, then ``dense`` and ``random_effects`` are changes in β and u, and y drops out of the change in c_k.
    """
    design = sums.design
    by_cluster = sums.by_cluster
    if by_cluster.shape[1] == 1:  # The cases share their sums.
        of_dense = times(by_cluster[:, 0, :-1], _swap_cases(dense))
    else:
        of_dense = _swap_cases(_swap_cases(by_cluster[..., :-1]) @ dense)
    of_links = sums.by_link[..., None] * _swap_cases(random_effects)[design.link_effect]
    fitted = of_dense + times(design.links_by_cluster, of_links)
    residual = -fitted if moved else by_cluster[..., -1:] - fitted
    return gain[..., None] * residual


def roots(covariance: Array) -> Array:
    """Return the symmetric square roots of covariances shaped (cases, n, n), which may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))[:, None] @ directions.mT
