"""The cross-products of a mixed model's rows, and what is left of them once its clusters are integrated out.

A row's linear predictor is x'β + z'u + its cluster's effect, where x is dense and z sparse. Arrays over rows or
clusters have those first, and then an axis over several cases, such as values of the variances.
"""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array
from bayessae.numerics.sparse_cholesky import Pattern


def times(matrix: sparse.sparray | Array, values: Array) -> Array:
    """Multiply along the first axis of ``values``."""
    columns = int(np.prod(values.shape[1:]))
    return (matrix @ values.reshape(len(values), columns)).reshape(matrix.shape[0], *values.shape[1:])


def gathering(codes: Array, count: int, weights: Array | None = None) -> sparse.csc_array:
    """Return the matrix that adds up rows by their ``codes``."""
    weights = np.ones(len(codes)) if weights is None else weights
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def pairs_within(starts: Array) -> tuple[Array, Array]:
    """Return every ordered pair of positions that lie in one run. The last of the ``starts`` is the end."""
    lengths = np.diff(starts)
    widths = np.repeat(lengths, lengths)
    first = np.repeat(np.arange(starts[-1]), widths)
    return first, np.arange(len(first)) - np.repeat(
        np.cumsum(widths) - widths - np.repeat(starts[:-1], lengths), widths
    )


class MixedDesign:
    """``entries`` are those of the units' prior precision. Each cluster's marginal likelihood has a ``power``.

    A link joins a cluster to a unit that one of its rows has.
    """

    def __init__(
        self, x: Array, z: sparse.csr_array, entries: tuple[Array, Array], cluster: Array | None, power: Array
    ) -> None:
        self.x, self.z, self.cluster, self.power, size = x, z, cluster, power, z.shape[1]
        row = np.repeat(np.arange(len(x)), np.diff(z.indptr))
        self.row_power = np.ones(len(x)) if cluster is None else power[cluster]
        self.members = sparse.csc_array((0, len(x))) if cluster is None else gathering(cluster, len(power))

        keys = np.zeros(0, np.int64) if cluster is None else cluster[row].astype(np.int64) * size + z.indices
        keys, link = np.unique(keys, return_inverse=True)
        self.link_cluster, self.link_unit = np.divmod(keys, size)
        self.to_links = sparse.csc_array((0, len(x)) if cluster is None else (z.data, link, z.indptr))
        self.first, self.second = pairs_within(np.searchsorted(self.link_cluster, np.arange(len(power) + 1)))

        one, other = pairs_within(z.indptr)
        one, other = one[one <= other], other[one <= other]
        linked = self.link_unit[self.first], self.link_unit[self.second]
        met = linked if cluster is not None else (z.indices[one], z.indices[other])
        self.pattern = pattern = Pattern(np.append(entries[0], met[0]), np.append(entries[1], met[1]), size)
        self.places = pattern.places(*linked)
        self.squares = sparse.csc_array(
            (
                z.data[one] * z.data[other],
                pattern.places(z.indices[one], z.indices[other]),
                np.searchsorted(one, z.indptr),
            ),
            (len(pattern.keys), len(x)),
        )
        self.links_by_unit = gathering(self.link_unit, size)
        self.links_by_cluster = gathering(self.link_cluster, len(power))
        self.links_by_entry = gathering(self.places, len(pattern.keys), 1.0 * (self.first <= self.second))
        self.links_by_first = gathering(self.first, len(keys))

    @cached_property
    def z_transpose(self) -> sparse.csc_array:
        return self.z.T

    @cached_property
    def padded(self) -> Array:
        """With a column for the outcome, so that products with it fill whole rows."""
        return np.column_stack([self.x, np.zeros(len(self.x))])

    @property
    def independent(self) -> bool:
        """Whether no two units meet, in a row, a cluster or their prior."""
        return len(self.pattern.keys) == self.pattern.size

    def cost(self, by_row: bool) -> int:
        """About the numbers that one case needs. Cases that differ ``by_row`` have sums of their own."""
        width = self.x.shape[1] + 1
        own = (len(self.x) + len(self.link_unit)) * width + len(self.first) if by_row else 0
        return own + len(self.pattern.keys) + self.pattern.size * width + width**2


class CrossProducts:
    """Of rows whose log-likelihood in the linear predictor η is pull × η − precision × η² / 2 − ``squares`` / 2.

    The last of the dense columns is the outcome's.
    """

    def __init__(self, design: MixedDesign, precision: Array, pull: Array, squares: Array | float = 0.0) -> None:
        self.design, x = design, design.x
        columns = np.empty((*precision.shape, x.shape[1] + 1))
        np.einsum("ij,ik->ijk", precision, design.padded, out=columns)
        columns[..., -1] = pull
        self.size, self.by_cluster = design.members @ precision, times(design.members, columns)
        self.by_link = design.to_links @ precision
        if (design.power != 1).any():
            columns *= design.row_power[:, None, None]
            precision = precision * design.row_power[:, None]
        self.border, self.entries = times(design.z_transpose, columns), design.squares @ precision
        self.dense = np.empty((precision.shape[1], columns.shape[2], columns.shape[2]))
        self.dense[:, :-1] = times(x.T, columns).swapaxes(0, 1)
        self.dense[:, -1, :-1], self.dense[:, -1, -1] = self.dense[:, :-1, -1], squares

    def of_cases(self, cases: Array) -> "CrossProducts":
        """Pick or repeat cases."""
        result = copy.copy(self)
        result.dense = self.dense[cases]
        for name in ("size", "by_cluster", "by_link", "border", "entries"):
            setattr(result, name, getattr(self, name).take(cases, axis=1))
        return result

    def with_cluster_loadings(self, loadings: Array) -> "CrossProducts":
        """Let each cluster's effect enter its rows times its loading, shaped (clusters, cases)."""
        result = copy.copy(self)
        result.size = self.size * loadings**2
        result.by_cluster = self.by_cluster * loadings[..., None]
        result.by_link = self.by_link * loadings[self.design.link_cluster]
        return result

    def without_clusters(self, ratio: Array) -> tuple[Array, Array, Array, Array]:
        """Return the dense block, the border, the sparse entries and the log determinant, for each case.

        ``ratio`` is the cluster variance over that of a row of precision 1.
        """
        design = self.design
        if design.cluster is None:
            return self.dense, self.border, self.entries, 0 * ratio
        if len(self.dense) < len(ratio):
            sizes, powers, folded = self._folded
            inflation = ratio * sizes[:, None]
            dense, border, entries = (part @ (ratio / (1 + inflation)) for part in folded)
            dense = dense.T.reshape(-1, *self.dense.shape[1:])
            border = border.reshape(len(self.border), -1, len(ratio)).swapaxes(1, 2)
        else:
            powers, inflation = design.power, ratio * self.size
            gain = powers[:, None] * ratio / (1 + inflation)
            dense = (self.by_cluster * gain[..., None]).transpose(1, 2, 0) @ self.by_cluster.swapaxes(0, 1)
            links = self.by_link * gain[design.link_cluster]
            border = times(design.links_by_unit, links[..., None] * self.by_cluster[design.link_cluster])
            entries = design.links_by_entry @ (links[design.first] * self.by_link[design.second])
        return self.dense - dense, self.border - border, self.entries - entries, powers @ np.log1p(inflation)

    @cached_property
    def _folded(self) -> tuple[Array, Array, list[sparse.sparray | Array]]:
        """Add up the products of clusters of one size, so that a case costs the same however many there are."""
        design, own, links = self.design, self.by_cluster[:, 0], self.by_link[:, 0]
        sizes, codes = np.unique(self.size[:, 0], return_inverse=True)
        by_size, width, cluster = gathering(codes, len(sizes), design.power), own.shape[1], design.link_cluster
        dense = np.vstack([(by_size @ (own * column[:, None])).T for column in own.T])
        weighted, places = links * design.power[cluster], design.link_unit[:, None] * width + np.arange(width)
        border = sparse.csr_array(
            ((weighted[:, None] * own[cluster]).ravel(), (places.ravel(), np.repeat(codes[cluster], width))),
            (design.pattern.size * width, len(sizes)),
        )
        products = gathering(codes[cluster[design.first]], len(sizes), weighted[design.first] * links[design.second])
        return sizes, by_size.sum(axis=1), [dense, border, design.links_by_entry @ products.T]
