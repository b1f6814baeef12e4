"""The means of a finite population, of which the sample is a part and the rest is predicted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import Array, group_codes
from bayessae.numerics.population_sums import FinitePopulation, Rows

type Designs = tuple[Array, sparse.csr_array]


@dataclass(frozen=True)
class Surveyed:
    """The sampled records' areas, clusters and sizes, with their ``weights`` in a sample that is as precise."""

    cells: Array
    clusters: Array | None
    size: Array
    weights: Array
    noise: Array  # by area: the variance of a weighted total, over the unit variance and the total weight
    multiples: Array  # by record: how many clusters like its own the weights make known
    cluster_sizes: Array | None = None  # the census's units in each area's sampled clusters, if the multiples need them


@dataclass(frozen=True)
class Census:
    """Rows that each stand for ``weight`` units, trials or exposure, in ``clusters`` if the table names those.

    Each sampled record makes ``counts`` like it known, whose outcomes add up to ``y``.
    """

    family: str
    x: Array
    cells: Array
    clusters: Array | None  # numbered as in the sample, and then on
    weight: Array
    finite: bool
    noise: Array  # by area: the mean multiplier of the unsampled units' variance
    sample: Surveyed
    counts: Array
    y: Array

    @property
    def _sampled_clusters(self) -> int:
        return 0 if self.sample.clusters is None else int(self.sample.clusters.max()) + 1

    @property
    def named(self) -> int:
        return 0 if self.clusters is None else self._sampled_clusters

    @cached_property
    def size(self) -> Array:
        return np.bincount(self.cells, self.weight)

    @cached_property
    def rest(self) -> Array:
        """The share of each area that the sample does not account for."""
        share = (
            1 - self.finite * np.bincount(self.sample.cells, self.counts * self.sample.size, len(self.size)) / self.size
        )
        return share * (share > 1e-9)

    @cached_property
    def _pooled(self) -> tuple[sparse.csr_array, Array]:
        """`own`, and the variance of what that leaves of the mean cluster effect, if the census names no clusters."""
        sample, count = self.sample, len(self.size)
        if sample.clusters is not None and self.clusters is None and self.finite:
            return unnamed_clusters(sample.cells, sample.clusters, sample.size, sample.multiples, self.size)
        if sample.clusters is None or sample.cluster_sizes is None:
            return sparse.csr_array((count, self._sampled_clusters)), np.zeros(count)
        first = group_codes(sample.cells, sample.clusters)[1]
        areas, others = sample.cells[first], (sample.multiples[first] - 1) * sample.cluster_sizes
        unsampled = (self.rest * self.size)[areas]
        shares = np.divide(others, unsampled, out=np.zeros(len(first)), where=unsampled > 0)
        own = sparse.csr_array((shares, (areas, sample.clusters[first])), (count, self._sampled_clusters))
        return own, np.zeros(count)

    @property
    def own(self) -> sparse.csr_array:
        """The share of each area's unsampled units that gets each sampled cluster's effect, beyond those named in it.

        A cluster of N units that makes k like it known lends its effect to (k − 1) N more units. If the clusters with
        high effects were the likelier to be sampled, this gives the others the lower effects that they then have.
        """
        return self._pooled[0]

    def population(self, designs: Designs, sample_designs: Designs) -> FinitePopulation:
        sample, unknown = self.sample, (np.full(len(own), -1) for own in (self.cells, self.sample.cells))
        theirs, ours = unknown if self.clusters is None or sample.clusters is None else (self.clusters, sample.clusters)
        census = Rows(self.cells, *designs, theirs, self.weight)
        known = Rows(sample.cells, *sample_designs, ours, self.counts * sample.size)
        by_area = self._pooled[1], self.own.power(2).sum(axis=1), self.noise
        return FinitePopulation(self.family, census, known, self.y, self.named, *by_area, self.finite)

    def of_sample(self, designs: Designs) -> FinitePopulation:
        """Return the sample as a population that is wholly unknown, for drawing it again."""
        sample, none = self.sample, np.zeros(len(self.size))
        clusters = np.full(len(sample.cells), -1) if sample.clusters is None else sample.clusters
        rows = Rows(sample.cells, *designs, clusters, sample.weights * sample.size)
        return FinitePopulation(self.family, rows, rows, self.y, 0, none, none, sample.noise, True)


def unnamed_clusters(
    cells: Array, clusters: Array, amounts: Array, multiples: Array, sizes: Array
) -> tuple[sparse.csr_array, Array]:
    """Allow for clusters whose sizes in the population are not known.

    An area's clusters are taken to be of one size, anywhere on a log scale from that of the sample's clusters to that
    at which its sampled clusters would be all that it has. Return the sampled clusters' mean shares of the unsampled
    units, and the variance of what those leave of the units' mean cluster effect, over the cluster variance. Each
    sampled cluster counts as often as its records' ``multiples`` say.
    """
    codes, first = group_codes(cells, clusters)
    taken, area, count = np.bincount(codes, amounts), cells[first], len(sizes)
    number, multiple = np.bincount(area, minlength=count), multiples[first]
    rest = np.maximum(sizes - np.bincount(area, multiple * taken, count), 1e-9)
    most = sizes / np.maximum(number, 1)
    least = np.minimum(taken @ taken / taken.sum(), most)
    steps, shares, squares = (np.arange(16) + 0.5) / 16, np.zeros(len(taken)), np.zeros(count)
    for size in least * (most / least) ** steps[:, None]:
        own = multiple * np.maximum(size[area] - taken, 0) / rest[area]
        own /= np.maximum(np.bincount(area, own, count), 1)[area]
        new = np.maximum(1 - np.bincount(area, own, count), 0)
        shares += own / len(steps)
        squares += (np.bincount(area, own**2, count) + new * np.minimum(size / rest, new)) / len(steps)
    own = sparse.csr_array((shares, (area, clusters[first])), (count, clusters.max() + 1))
    return own, np.maximum(squares - np.bincount(area, shares**2, count), 0)
