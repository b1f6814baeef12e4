"""Survey weights as powers of the likelihood, scaled so that they claim no more precision than the sample has."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.amounts import ROUNDING
from bayessae.unit.inputs.records import Records


@dataclass(frozen=True)
class Weighting:
    """A unit's likelihood is raised to ``within``, and a cluster's, with its effect integrated out, to its power."""

    within: Array
    powers: Array
    overall: Array  # the units' weights in a sample of independent units that is as precise
    effect: float = 1.0  # how much more weighted means vary than those say, where heavy units have large errors
    freed: Array | float = 0.0  # by area: the degrees of freedom that dividing by that takes from the unit variance


def effective_weights(weights: Array, sizes: Array, codes: Array) -> Array:
    """Scale the weights w of records with ``sizes`` t, so that each group's Σ w t is Kish's (Σ w t)² / Σ w² t."""
    return weights * np.bincount(codes, weights * sizes)[codes] / np.bincount(codes, weights**2 * sizes)[codes]


def read_weighting(records: Records, x: Array, binomial: bool = False) -> Weighting:
    """Scale the weights within each area and period, so that no other's scale matters.

    A cluster's power is its mean weight, scaled to the effective number of clusters. One that is sampled in several
    periods has the mean of its powers in each.
    """
    clusters, weights, sizes = records.clusters, records.weights, records.amounts.sample
    powers = np.ones(0 if clusters is None else clusters.max() + 1)
    if weights is None:
        ones = np.ones(len(x))
        return Weighting(ones, powers, ones)
    groups, first = records.groups
    areas, partial = records.codes[first], ~records.whole
    within = effective_weights(weights, sizes, groups)
    group_powers = np.ones(len(first))
    if clusters is not None:
        by_period = effective_weights(_mean_weights(records, weights), np.ones(len(first)), areas)
        powers = np.bincount(clusters[first], by_period) / np.bincount(clusters[first])
        group_powers = powers[clusters[first]]
    effect = _effect(records.y / sizes, x, within, sizes, groups, binomial)
    freed = np.bincount(areas, (1 - 1 / effect) * group_powers, len(partial)) * partial
    divisor = np.where(partial, effect, 1)[records.codes]
    overall = effective_weights(weights, sizes, records.codes)
    return Weighting(within / divisor, powers, overall / divisor, effect, freed)


def _mean_weights(records: Records, weights: Array) -> Array:
    """Return the mean weight of a unit or trial in each cluster and period."""
    groups, sizes = records.groups[0], records.amounts.sample
    return np.bincount(groups, weights * sizes) / np.bincount(groups, sizes)


def cluster_multiples(records: Records, cluster_sizes: Array | None, area_sizes: Array) -> Array:
    """Return how many clusters like itself each sampled one makes known, in the order of `Records.groups`.

    A weighted sample of clusters is as good as an unweighted one of its effective size. Cluster c has N_c units
    (``cluster_sizes``), and its records' weights add up to R_c. So its own weight is w_c = R_c / N_c, and it makes
    w_c Σ w N / Σ w² N clusters known. Where the sizes are not known, w_c is its records' mean weight.

    It makes only itself known if the area's clusters have the same mean weight, or if all of them were sampled.
    """
    groups, first = records.groups
    if records.weights is None or records.clusters is None:
        return np.ones(len(first))
    areas, taken = records.codes[first], np.bincount(groups, records.amounts.sample)
    sizes = taken if cluster_sizes is None else np.maximum(cluster_sizes, taken * ROUNDING)
    mean_weights = _mean_weights(records, records.weights)
    multiples = effective_weights(mean_weights * taken / sizes, sizes, areas)
    relative = effective_weights(mean_weights, taken, areas)
    unequal = np.bincount(areas, np.abs(relative - 1) > ROUNDING)[areas] > 0
    some_left = np.bincount(areas, sizes)[areas] < area_sizes[areas] * (1 - ROUNDING)
    return np.where(unequal & some_left, multiples, 1.0)


def _effect(y: Array, x: Array, weights: Array, sizes: Array, groups: Array, binomial: bool) -> float:
    """Return the residuals' mean square within groups under the weights w², over that under w, and at least 1.

    ``y`` is the outcome per trial or unit of exposure. The trials of a ``binomial`` record count one by one.
    """
    root = np.sqrt(weights * sizes)
    shares = weights * sizes / np.bincount(groups, weights * sizes)[groups]
    residuals = y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
    squares = sizes * (residuals - np.bincount(groups, shares * residuals)[groups]) ** 2
    degrees = np.maximum(1 - 2 * shares + sizes * np.bincount(groups, shares**2 / sizes)[groups], 0)
    if binomial:
        squares = squares + sizes * y * (1 - y)
        degrees = degrees + sizes - 1
    if degrees.max() <= ROUNDING:
        return 1.0
    first, second = ((power @ squares + 1e-12) / (power @ degrees + 1e-12) for power in (weights, weights**2))
    return max(float(second / first), 1.0)
