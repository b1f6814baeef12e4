"""The means of a finite population, of which the sample is a part and the rest is predicted.

An "area" here is a cell of the layout: one area in one period. An amount counts units, trials or exposure.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, group_codes
from bayessae.numerics.population_sums import FinitePopulation, Rows

type Designs = tuple[Array, sparse.csr_array]  # the dense and the sparse design of some rows

_UNKNOWN_CLUSTER = -1
_NOTHING_LEFT = 1e-9  # A share or an amount below this is rounding error.
_CLUSTER_SIZES = 16  # the nodes of the midpoint rule over an unknown size. A judgement.


@dataclass(frozen=True)
class Surveyed:
    """The sampled records. Each array is shaped (records,), unless it says otherwise."""

    cells: Array  # the area, as a code
    clusters: Array | None
    size: Array  # the amount
    weights: Array  # the survey's, scaled to a sample that is as precise
    noise: Array  # (areas,): the variance of a weighted total, over the unit variance and the total weight
    multiples: Array  # how many clusters like its own the weights make known
    cluster_sizes: Array | None = None  # the census's units in each area's sampled clusters, if the multiples need them


class ClusterShares(NamedTuple):
    """The mean cluster effect of an area's unsampled units: shares @ the sampled clusters' effects, and a remainder."""

    shares: sparse.csr_array  # (areas, sampled clusters)
    remaining_variance: Array  # (areas,): over the cluster variance. Zero if the census names its clusters.


@dataclass(frozen=True)
class Census:
    """The population, as rows that each stand for some amount, and the part of it that the sample makes known."""

    family: str
    x: Array  # (rows, terms)
    cells: Array  # (rows,): the area, as a code
    clusters: Array | None  # (rows,), if the table names them: numbered as in the sample, and then on
    weight: Array  # (rows,): the amount
    finite: bool  # If not, the target is the model's mean, of which the sample is no part.
    noise: Array  # (areas,): the mean multiplier of the unsampled units' variance
    sample: Surveyed
    counts: Array  # (records,): how many records like it each makes known
    y: Array  # (records,): the total outcome of those

    @property
    def _sampled_clusters(self) -> int:
        return 0 if self.sample.clusters is None else int(self.sample.clusters.max()) + 1

    @property
    def named_clusters(self) -> int:
        """The number of sampled clusters that the census's rows can be in."""
        return 0 if self.clusters is None else self._sampled_clusters

    @cached_property
    def size(self) -> Array:
        """Each area's amount N."""
        return np.bincount(self.cells, self.weight)

    @cached_property
    def unsampled_share(self) -> Array:
        """The share 1 − n / N of each area that the sample does not account for. It is 1 unless ``finite``."""
        known = np.bincount(self.sample.cells, self.counts * self.sample.size, len(self.size))
        share = 1 - self.finite * known / self.size
        return share * (share > _NOTHING_LEFT)

    @cached_property
    def _cluster_shares(self) -> ClusterShares:
        """What the sampled clusters say of unsampled units that the census does not name as theirs."""
        sample = self.sample
        areas = len(self.size)
        if sample.clusters is not None and self.clusters is None and self.finite:
            return unnamed_clusters(sample.cells, sample.clusters, sample.size, sample.multiples, self.size)
        shape = (areas, self._sampled_clusters)
        if sample.clusters is None or sample.cluster_sizes is None:
            return ClusterShares(shares=sparse.csr_array(shape), remaining_variance=np.zeros(areas))
        _, first_record = group_codes(sample.cells, sample.clusters)
        area = sample.cells[first_record]
        lent_to = (sample.multiples[first_record] - 1) * sample.cluster_sizes
        unsampled = (self.unsampled_share * self.size)[area]
        shares = np.divide(lent_to, unsampled, out=np.zeros(len(area)), where=unsampled > 0)
        matrix = sparse.csr_array((shares, (area, sample.clusters[first_record])), shape)
        return ClusterShares(shares=matrix, remaining_variance=np.zeros(areas))

    @property
    def cluster_shares(self) -> sparse.csr_array:
        """The share of each area's unsampled units that gets each sampled cluster's effect, beyond those named in it.

        It is shaped (areas, sampled clusters). A cluster of N units that makes k like it known lends its effect to
        (k − 1) N more units. If the clusters with high effects were the likelier to be sampled, this gives the others
        the lower effects that they then have.
        """
        return self._cluster_shares.shares

    def population(self, designs: Designs, sample_designs: Designs) -> FinitePopulation:
        """Return the population's totals as a function of the model, given the designs of its rows and the sample's."""
        sample = self.sample
        if self.clusters is None or sample.clusters is None:
            row_clusters = np.full(len(self.cells), _UNKNOWN_CLUSTER)
            record_clusters = np.full(len(sample.cells), _UNKNOWN_CLUSTER)
        else:
            row_clusters = self.clusters
            record_clusters = sample.clusters
        census = _rows(self.cells, designs, row_clusters, self.weight)
        known = _rows(sample.cells, sample_designs, record_clusters, self.counts * sample.size)
        remaining_variance = self._cluster_shares.remaining_variance
        squared_shares = self.cluster_shares.power(2).sum(axis=1)
        return FinitePopulation(
            self.family,
            census,
            known,
            self.y,
            self.named_clusters,
            remaining_variance,
            squared_shares,
            self.noise,
            self.finite,
        )

    def of_sample(self, designs: Designs) -> FinitePopulation:
        """Return the sample as a population that is wholly unknown, for drawing it again."""
        sample = self.sample
        clusters = np.full(len(sample.cells), _UNKNOWN_CLUSTER) if sample.clusters is None else sample.clusters
        rows = _rows(sample.cells, designs, clusters, sample.weights * sample.size)
        zeros = np.zeros(len(self.size))
        return FinitePopulation(self.family, rows, rows, self.y, 0, zeros, zeros, sample.noise, True)


def _rows(area: Array, designs: Designs, cluster: Array, weight: Array) -> Rows:
    x, z = designs
    return Rows(area=area, x=x, z=z, cluster=cluster, weight=weight)


def unnamed_clusters(cells: Array, clusters: Array, amounts: Array, multiples: Array, sizes: Array) -> ClusterShares:
    """Allow for clusters whose sizes in the population are not known.

    ``sizes`` are the areas' amounts N, and the other arrays are by record. An area's clusters are taken to have one
    size M. A sampled cluster with the amount n_c, which counts k_c times by the ``multiples``, then has the share
    s_c = k_c (M − n_c)₊ / R of the unsampled amount R. The share left, s = 1 − Σ s_c, lies in new clusters of M / R
    each. So the units' mean cluster effect has Σ s_c² + s min(M / R, s) times the cluster variance.

    log M is uniform, from Σ n_c² / Σ n_c over the whole sample to the size at which the area's sampled clusters would
    be all that it has. Return E s_c, and the mean of that variance less Σ (E s_c)².
    """
    cluster_of_record, first_record = group_codes(cells, clusters)
    sampled_amount = np.bincount(cluster_of_record, amounts)
    area = cells[first_record]
    multiple = multiples[first_record]
    areas = len(sizes)

    unsampled = np.maximum(sizes - np.bincount(area, multiple * sampled_amount, areas), _NOTHING_LEFT)
    largest = sizes / np.maximum(np.bincount(area, minlength=areas), 1)
    smallest = np.minimum(sampled_amount @ sampled_amount / sampled_amount.sum(), largest)
    midpoints = (np.arange(_CLUSTER_SIZES) + 0.5) / _CLUSTER_SIZES

    mean_shares = np.zeros(len(sampled_amount))
    mean_squares = np.zeros(areas)
    for size in smallest * (largest / smallest) ** midpoints[:, None]:
        shares = multiple * np.maximum(size[area] - sampled_amount, 0) / unsampled[area]
        shares /= np.maximum(np.bincount(area, shares, areas), 1)[area]  # They add up to 1 at most.
        new_share = np.maximum(1 - np.bincount(area, shares, areas), 0)
        squares = np.bincount(area, shares**2, areas) + new_share * np.minimum(size / unsampled, new_share)
        mean_shares += shares / _CLUSTER_SIZES
        mean_squares += squares / _CLUSTER_SIZES
    return ClusterShares(
        shares=sparse.csr_array((mean_shares, (area, clusters[first_record])), (areas, clusters.max() + 1)),
        remaining_variance=np.maximum(mean_squares - np.bincount(area, mean_shares**2, areas), 0),
    )
