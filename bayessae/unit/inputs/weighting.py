"""Survey weights as powers of the likelihood, scaled so that they claim no more precision than the sample has.

A record has the weight w and stands for t units, trials or exposure. A group is one of `Records.groups`: a cluster in
one period, or without clusters an area in one period.
"""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.population import ROUNDING
from bayessae.unit.inputs.records import Records

_RATIO_GUARD = 1e-12  # added above and below, so that a ratio of two sums that vanish is 1


@dataclass(frozen=True)
class Weighting:
    """The powers of a pseudo-likelihood with two levels.

    Cluster c, whose effect is u, contributes (∫ p(u) Π_j p(y_j | u)^within_j du)^powers_c.
    """

    within: Array  # (records,): w scaled to its group's effective size, over `weight_effect`
    powers: Array  # (clusters,); empty without clusters
    overall: (
        Array  # (records,): w scaled to its area's effective size, over `weight_effect`, as if there were no clusters
    )
    # How much more weighted means vary than those sizes say, where heavy units have large errors.
    weight_effect: float = 1.0
    freed: Array | float = 0.0  # (areas,): σ²'s degrees of freedom that dividing by `weight_effect` would lose


def effective_weights(weights: Array, sizes: Array, codes: Array) -> Array:
    """Scale weights so that each group's Σ w t is Kish's effective size, (Σ w t)² / Σ w² t.

    That is w Σ w t / Σ w² t, for the ``sizes`` t, with sums over the rows that share one of the ``codes``.
    """
    return weights * np.bincount(codes, weights * sizes)[codes] / np.bincount(codes, weights**2 * sizes)[codes]


def read_weighting(records: Records, x: Array, binomial: bool = False) -> Weighting:
    """Scale the weights within each area and period, so that no other's scale matters.

    ``x`` is the design, (records, terms). The records' powers are divided by the weight effect d of `_weight_effect`,
    except in areas that are sampled whole. A group's mean takes one degree of freedom from the unit variance, but after
    that division it should take 1 / d. So each area's `Weighting.freed` is Σ (1 − 1 / d) × power, over its groups.
    """
    clusters = records.clusters
    weights = records.weights
    sizes = records.amounts.sample
    powers = np.ones(0 if clusters is None else clusters.max() + 1)
    if weights is None:
        ones = np.ones(len(x))
        return Weighting(within=ones, powers=powers, overall=ones)

    groups = records.groups
    within = effective_weights(weights, sizes, groups.of_record)
    overall = effective_weights(weights, sizes, records.codes)
    group_powers = np.ones(len(groups.first))
    if clusters is not None:
        powers = _cluster_powers(records, weights, clusters)
        group_powers = powers[clusters[groups.first]]

    effect = _weight_effect(records.y / sizes, x, within, sizes, groups.of_record, binomial)
    partly_sampled = ~records.whole
    divisor = np.where(partly_sampled, effect, 1)[records.codes]
    freed = np.bincount(records.codes[groups.first], (1 - 1 / effect) * group_powers, len(partly_sampled))
    return Weighting(
        within=within / divisor,
        powers=powers,
        overall=overall / divisor,
        weight_effect=effect,
        freed=np.where(partly_sampled, freed, 0.0),
    )


def _cluster_powers(records: Records, weights: Array, clusters: Array) -> Array:
    """Return each cluster's mean weight, scaled to its area's effective number of clusters: (clusters,).

    A cluster that is sampled in several periods has the mean of its powers in each.
    """
    first = records.groups.first
    by_period = effective_weights(_mean_weights(records, weights), np.ones(len(first)), records.codes[first])
    return np.bincount(clusters[first], by_period) / np.bincount(clusters[first])


def _mean_weights(records: Records, weights: Array) -> Array:
    """Return Σ w t / Σ t, the mean weight of a unit or trial: (groups,)."""
    groups = records.groups.of_record
    sizes = records.amounts.sample
    return np.bincount(groups, weights * sizes) / np.bincount(groups, sizes)


def cluster_multiples(records: Records, cluster_sizes: Array | None, area_sizes: Array) -> Array:
    """Return how many clusters like itself each sampled one makes known, in the order of `Records.groups`.

    A weighted sample of clusters is as good as an unweighted one of its effective size. Cluster c has N_c units
    (``cluster_sizes``), and its records' weights add up to R_c. So its own weight is w_c = R_c / N_c, and it makes
    w_c Σ w N / Σ w² N clusters known. Where the sizes are not known, w_c is its records' mean weight.

    It makes only itself known if the area's clusters have the same mean weight, or if all of them were sampled, which
    is when their sizes add up to the ``area_sizes``.
    """
    groups = records.groups
    if records.weights is None or records.clusters is None:
        return np.ones(len(groups.first))
    areas = records.codes[groups.first]
    sampled = np.bincount(groups.of_record, records.amounts.sample)
    sizes = sampled if cluster_sizes is None else np.maximum(cluster_sizes, sampled * ROUNDING)
    mean_weights = _mean_weights(records, records.weights)
    cluster_weights = mean_weights * sampled / sizes  # w_c
    multiples = effective_weights(cluster_weights, sizes, areas)

    relative_weights = effective_weights(mean_weights, sampled, areas)  # 1 where an area's are all equal
    unequal = np.bincount(areas, np.abs(relative_weights - 1) > ROUNDING)[areas] > 0
    some_left = np.bincount(areas, sizes)[areas] < area_sizes[areas] * (1 - ROUNDING)
    return np.where(unequal & some_left, multiples, 1.0)


def _weight_effect(y: Array, x: Array, weights: Array, sizes: Array, groups: Array, binomial: bool) -> float:
    """Estimate the factor, at least 1, by which a weighted mean varies more than its effective size says.

    That mean's variance averages the records' error variances with the weights w², while the pseudo-likelihood
    averages them with w. The factor is the ratio of the two averages,

        (Σ w² S / Σ w² D) / (Σ w S / Σ w D),    S_j = t_j (r_j − Σ s r)²,    D_j = 1 − 2 s_j + t_j Σ s² / t.

    Here r is the residual of ``y``, the outcome per trial or unit of exposure, from weighted least squares on ``x``.
    The shares s = w t / Σ w t and the inner sums are within ``groups``. If Var r = σ² / t, then E S = σ² D.

    The trials of a ``binomial`` record count one by one, which adds t y (1 − y) to S and t − 1 to D.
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

    def mean_square(by: Array) -> float:
        return (by @ squares + _RATIO_GUARD) / (by @ degrees + _RATIO_GUARD)

    return max(float(mean_square(weights**2) / mean_square(weights)), 1.0)
