"""The cross-products of a mixed model's rows, and what is left of them once its clusters are integrated out.

**The model.** Row i lies in cluster k, and has the linear predictor

    η_i = x_i'β + z_i'u + c_k,    c_k ~ N(0, τ²),

where x_i is dense, z_i is sparse, and u holds the random effects. The row's log-likelihood is that of a response y_i
with the variance σ² / w_i. It is given by the precision w_i and the weighted response b_i = w_i y_i.

**The sums.** Put the response beside the dense covariates, d_i = (x_i, y_i). Without the clusters, −2σ² times the
log-likelihood is the quadratic form in (β, −1, u) whose matrix has three blocks:

    dense = Σ w_i d_i d_i',    border = Σ w_i z_i d_i',    entries = Σ w_i z_i z_i'.

**Integrating out a cluster.** Over the rows of cluster k, let n_k = Σ w_i, s_k = Σ w_i d_i and t_k = Σ w_i z_i. With
λ = τ² / σ² and g_k = λ / (1 + λ n_k), the Sherman-Morrison formula takes

    g_k s_k s_k' from dense,    g_k t_k s_k' from border,    g_k t_k t_k' from entries,

and adds log(1 + λ n_k) to the log determinant. Under survey weights, the cluster's marginal likelihood is raised to a
power a_k. That multiplies these four terms, and its rows' terms in the three blocks.

`mixed_solution.py` goes on to integrate out u and β. Arrays over rows or clusters have those first, and then an axis
over several cases, such as values of the variances.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.numerics.sparse_cholesky import Pattern


def times(matrix: sparse.sparray | Array, values: Array) -> Array:
    """Multiply a matrix (m, n) into the first axis of ``values`` (n, ...), which gives (m, ...)."""
    columns = int(np.prod(values.shape[1:]))
    return (matrix @ values.reshape(len(values), columns)).reshape(matrix.shape[0], *values.shape[1:])


def summing_matrix(codes: Array, count: int, weights: Array | None = None) -> sparse.csc_array:
    """Return the matrix (count, rows) that adds up rows by their ``codes``, each row times its weight."""
    weights = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def pairs_within(starts: Array) -> tuple[Array, Array]:
    """Return every ordered pair of positions that lie in one run, as the pairs' first and second members.

    Run r has the positions from ``starts[r]`` up to ``starts[r + 1]``. The pairs are sorted by their first member.
    """
    lengths = np.diff(starts)
    partners = np.repeat(lengths, lengths)  # This and the next two have an entry for each position.
    run_start = np.repeat(starts[:-1], lengths)
    earlier_pairs = np.cumsum(partners) - partners
    first = np.repeat(np.arange(starts[-1]), partners)
    second = np.arange(len(first)) - np.repeat(earlier_pairs - run_start, partners)
    return first, second


class MixedDesign:
    """The design of a mixed model, with the sparse matrices that form its sums. It is the same in every case.

    A *link* is a pair of a cluster k and an effect j that one of its rows has: an entry t_kj that may differ from zero.
    ``entries`` gives the rows and columns at which the effects' prior precision may differ from zero.

    Attributes
    ----------
    x, z
        The dense design (rows, dense) and the sparse design (rows, effects).
    cluster
        Each row's cluster (rows,), or None if the model has no clusters.
    power, row_power
        a_k for each cluster (clusters,), and for each row that of its cluster (rows,).
    members
        (clusters, rows). It adds up each cluster's rows.
    `link_cluster`, `link_effect`
        Each link's k and j (links,). Links are sorted by k, and then by j.
    to_links
        (links, rows), with the values z_ij. It takes the precisions w to the sums t_kj.
    first_link, second_link
        The members of every ordered pair of links of one cluster (pairs,).
    pattern
        The entries of the effects' posterior precision that may differ from zero.
    pair_entry
        The entry of the pattern at which each pair's two effects meet (pairs,).
    squares
        (entries, rows), with the values z_ij z_il for j ≤ l. It takes the precisions w to Σ w_i z_i z_i'.
    links_by_effect, links_by_cluster
        (effects, links) and (clusters, links). They add up the links of each effect, and of each cluster.
    pairs_by_entry
        (entries, pairs). It adds up the pairs at each entry, and counts each pair in one of its two orders.
    pairs_by_first
        (links, pairs). It adds up the pairs that have the same first link.
    """

    def __init__(
        self, x: Array, z: sparse.csr_array, entries: tuple[Array, Array], cluster: Array | None, power: Array
    ) -> None:
        self.x = x
        self.z = z
        self.cluster = cluster
        self.power = power
        if cluster is None:
            self.row_power = np.ones(len(x))
            self.members = sparse.csc_array((0, len(x)))
        else:
            self.row_power = power[cluster]
            self.members = summing_matrix(cluster, len(power))
        self._find_links()
        self._find_pattern(*entries)

    def _find_links(self) -> None:
        """List the links, and the pairs of links within each cluster."""
        z = self.z
        rows, effects = z.shape
        clusters = len(self.power)
        if self.cluster is None:
            keys = np.zeros(0, np.int64)
            self.to_links = sparse.csc_array((0, rows))
        else:
            row_of_value = np.repeat(np.arange(rows), np.diff(z.indptr))
            key_of_value = self.cluster[row_of_value].astype(np.int64) * effects + z.indices
            keys, link_of_value = np.unique(key_of_value, return_inverse=True)
            self.to_links = sparse.csc_array((z.data, link_of_value, z.indptr))
        self.link_cluster, self.link_effect = np.divmod(keys, effects)
        self.links_by_effect = summing_matrix(self.link_effect, effects)
        self.links_by_cluster = summing_matrix(self.link_cluster, clusters)

        cluster_starts = np.searchsorted(self.link_cluster, np.arange(clusters + 1))
        self.first_link, self.second_link = pairs_within(cluster_starts)
        self.pairs_by_first = summing_matrix(self.first_link, len(keys))

    def _find_pattern(self, prior_rows: Array, prior_columns: Array) -> None:
        """Find the pairs of effects that meet: in their prior, in a row, or in a cluster once it is integrated out."""
        z = self.z
        left, right = pairs_within(z.indptr)  # positions among z's stored values
        upper = left <= right
        left = left[upper]
        right = right[upper]
        in_rows = (z.indices[left], z.indices[right])
        in_clusters = (self.link_effect[self.first_link], self.link_effect[self.second_link])
        met_rows, met_columns = in_rows if self.cluster is None else in_clusters  # A cluster's include its rows'.
        self.pattern = Pattern(np.append(prior_rows, met_rows), np.append(prior_columns, met_columns), z.shape[1])

        entries = len(self.pattern.keys)
        self.squares = sparse.csc_array(
            (z.data[left] * z.data[right], self.pattern.places(*in_rows), np.searchsorted(left, z.indptr)),
            (entries, len(self.x)),
        )
        self.pair_entry = self.pattern.places(*in_clusters)
        in_order = self.first_link <= self.second_link
        self.pairs_by_entry = summing_matrix(self.pair_entry, entries, in_order.astype(float))

    @cached_property
    def z_transpose(self) -> sparse.csc_array:
        return self.z.T

    @cached_property
    def padded(self) -> Array:
        """The dense design with a column of zeros for the response, so that products with it fill whole rows."""
        return np.column_stack([self.x, np.zeros(len(self.x))])

    @property
    def independent(self) -> bool:
        """Whether no two effects meet in a row, a cluster or their prior, so that their precision is diagonal."""
        return len(self.pattern.keys) == self.pattern.size

    def cost(self, by_row: bool) -> int:
        """Return about how many numbers one case holds. Cases that differ ``by_row`` have sums of their own."""
        width = self.x.shape[1] + 1
        for_solution = len(self.pattern.keys) + self.pattern.size * width + width**2
        if not by_row:
            return for_solution
        for_sums = (len(self.x) + len(self.link_effect)) * width + len(self.first_link)
        return for_sums + for_solution


class MarginalSums(NamedTuple):
    """The blocks of `CrossProducts` with the clusters integrated out, for each case."""

    dense: Array  # (cases, dense + 1, dense + 1)
    border: Array  # (effects, cases, dense + 1)
    entries: Array  # (entries of the pattern, cases)
    log_det: Array  # Σ a_k log(1 + λ n_k), (cases,)


class _SumsBySize(NamedTuple):
    """Sums over the clusters that have the same n_k. Each matrix has a column for each such size."""

    sizes: Array  # the distinct n_k, (sizes,)
    powers: Array  # Σ a_k, (sizes,)
    dense: Array  # Σ a_k s_k s_k', ((dense + 1)², sizes)
    border: sparse.sparray  # Σ a_k t_k s_k', (effects × (dense + 1), sizes)
    entries: sparse.sparray  # Σ a_k t_k t_k', (entries of the pattern, sizes)


class CrossProducts:
    """The sums of the module's docstring, for rows whose log-likelihood is b η − w η² / 2, less a constant.

    The ``precision`` w and the ``weighted_response`` b are shaped (rows, cases). ``squares`` is Σ a_k w_i y_i², which
    is twice the total of those constants. It affects only the evidence.

    Attributes
    ----------
    size
        n_k, shaped (clusters, cases).
    by_cluster
        s_k, shaped (clusters, cases, dense + 1). Here and below, the last dense column is the response's.
    by_link
        t_kj, shaped (links, cases).
    dense, border, entries
        The three blocks, with the clusters' powers. They are shaped as in `MarginalSums`.
    """

    def __init__(
        self, design: MixedDesign, precision: Array, weighted_response: Array, squares: Array | float = 0.0
    ) -> None:
        self.design = design
        width = design.x.shape[1] + 1
        weighted = np.empty((*precision.shape, width))  # w_i d_i
        np.einsum("ij,ik->ijk", precision, design.padded, out=weighted)
        weighted[..., -1] = weighted_response

        self.size = design.members @ precision
        self.by_cluster = times(design.members, weighted)
        self.by_link = design.to_links @ precision

        if (design.power != 1).any():
            weighted *= design.row_power[:, None, None]
            precision = precision * design.row_power[:, None]
        self.border = times(design.z_transpose, weighted)
        self.entries = design.squares @ precision
        self.dense = np.empty((precision.shape[1], width, width))
        self.dense[:, :-1] = times(design.x.T, weighted).swapaxes(0, 1)
        self.dense[:, -1, :-1] = self.dense[:, :-1, -1]
        self.dense[:, -1, -1] = squares

    def of_cases(self, cases: Array) -> "CrossProducts":
        """Pick or repeat cases."""
        result = copy.copy(self)
        result.size = self.size.take(cases, axis=1)
        result.by_cluster = self.by_cluster.take(cases, axis=1)
        result.by_link = self.by_link.take(cases, axis=1)
        result.dense = self.dense[cases]
        result.border = self.border.take(cases, axis=1)
        result.entries = self.entries.take(cases, axis=1)
        return result

    def with_cluster_loadings(self, loadings: Array) -> "CrossProducts":
        """Let each cluster's effect enter its rows as l_k c_k, for ``loadings`` l shaped (clusters, cases).

        That turns n_k into l_k² n_k, s_k into l_k s_k, and t_k into l_k t_k.
        """
        result = copy.copy(self)
        result.size = self.size * loadings**2
        result.by_cluster = self.by_cluster * loadings[..., None]
        result.by_link = self.by_link * loadings[self.design.link_cluster]
        return result

    def without_clusters(self, ratio: Array) -> MarginalSums:
        """Integrate out the clusters, at each ``ratio`` λ = τ² / σ², shaped (cases,).

        Sums that have only one case serve every ratio.
        """
        if self.design.cluster is None:
            return MarginalSums(
                dense=self.dense, border=self.border, entries=self.entries, log_det=np.zeros_like(ratio)
            )
        if len(self.dense) < len(ratio):
            return self._without_clusters_by_size(ratio)
        return self._without_each_cluster(ratio)

    def _without_each_cluster(self, ratio: Array) -> MarginalSums:
        """Subtract a_k g_k times each cluster's products, where every case has its own sums."""
        design = self.design
        inflation = ratio * self.size  # λ n_k
        gain = design.power[:, None] * ratio / (1 + inflation)  # a_k g_k
        dense = (self.by_cluster * gain[..., None]).transpose(1, 2, 0) @ self.by_cluster.swapaxes(0, 1)
        links = self.by_link * gain[design.link_cluster]  # a_k g_k t_kj
        border = times(design.links_by_effect, links[..., None] * self.by_cluster[design.link_cluster])
        entries = design.pairs_by_entry @ (links[design.first_link] * self.by_link[design.second_link])
        return MarginalSums(
            dense=self.dense - dense,
            border=self.border - border,
            entries=self.entries - entries,
            log_det=design.power @ np.log1p(inflation),
        )

    def _without_clusters_by_size(self, ratio: Array) -> MarginalSums:
        """Do the same where the cases share their sums, so that clusters with the same n_k have the same g_k."""
        by_size = self._by_size
        inflation = ratio * by_size.sizes[:, None]
        gain = ratio / (1 + inflation)  # (sizes, cases)
        dense = (by_size.dense @ gain).T.reshape(-1, *self.dense.shape[1:])
        border = (by_size.border @ gain).reshape(len(self.border), -1, len(ratio)).swapaxes(1, 2)
        return MarginalSums(
            dense=self.dense - dense,
            border=self.border - border,
            entries=self.entries - by_size.entries @ gain,
            log_det=by_size.powers @ np.log1p(inflation),
        )

    @cached_property
    def _by_size(self) -> _SumsBySize:
        """Add up the products of clusters of one size, so that a case costs the same however many there are."""
        design = self.design
        by_cluster = self.by_cluster[:, 0]
        by_link = self.by_link[:, 0]
        width = by_cluster.shape[1]
        sizes, cluster_code = np.unique(self.size[:, 0], return_inverse=True)
        link_code = cluster_code[design.link_cluster]

        clusters_by_size = summing_matrix(cluster_code, len(sizes), design.power)
        dense = np.vstack([(clusters_by_size @ (by_cluster * column[:, None])).T for column in by_cluster.T])

        weighted_links = by_link * design.power[design.link_cluster]  # a_k t_kj
        border_values = weighted_links[:, None] * by_cluster[design.link_cluster]
        border_rows = design.link_effect[:, None] * width + np.arange(width)
        border = sparse.csr_array(
            (border_values.ravel(), (border_rows.ravel(), np.repeat(link_code, width))),
            (design.pattern.size * width, len(sizes)),
        )

        pair_products = weighted_links[design.first_link] * by_link[design.second_link]
        pairs_by_size = summing_matrix(link_code[design.first_link], len(sizes), pair_products)
        return _SumsBySize(
            sizes=sizes,
            powers=clusters_by_size.sum(axis=1),
            dense=dense,
            border=border,
            entries=design.pairs_by_entry @ pairs_by_size.T,
        )
