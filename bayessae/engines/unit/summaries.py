"""Closed forms for each area, given the parameters: the moments of its mean, its own effect, and its shrinkage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessae.effects.linking import OutcomeEffect
from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.numerics.arrays import Array, blocks, group_codes
from bayessae.numerics.population_sums import Pieces


class AreaMoments(NamedTuple):
    """The mean and variance of each area's mean outcome, in the user's units. Both are shaped (cases, areas)."""

    mean: Array
    variance: Array


class OwnEffects(NamedTuple):
    """Each area's own effect less its prior mean given the other periods or areas, and its variance given those.

    Both broadcast to (cases, areas).
    """

    deviation: Array
    variance: Array


def linear_moments(hierarchy: Hierarchy, pieces: Pieces, fitted: ConditionalFit, values: Array) -> AreaMoments:
    """Return the moments of the areas' means of a normal outcome, given the data and the parameters' ``values``.

    An area's total is the sample's known total, plus the sum of centre + scale × (η + e) over its unsampled units. The
    sum of their η is linear in β, u and the sampled clusters' effects, whose distribution ``fitted`` has. The unsampled
    clusters' effects and the errors e are independent of those, and only add variance.
    """
    (part,) = hierarchy.parts
    outcome = part.outcome
    x, z, named_clusters, in_other_clusters = pieces.loadings
    unnamed_clusters = sparse.csr_array(hierarchy.census.cluster_shares * pieces.unsampled_size[:, None])
    clusters = named_clusters + unnamed_clusters if pieces.named else unnamed_clusters
    mean, variance = fitted.solution.moments(x, z, clusters)

    scaled_variance = variance.T
    scaled_variance += part.parameter(values, "cluster", 0.0)[:, None] * in_other_clusters**2 * pieces.common_share
    total_variance = outcome.scale**2 * (scaled_variance + part.site_variance(values)[:, None] * pieces.noise)
    total = pieces.known + outcome.centre * pieces.unsampled_size + outcome.scale * mean.T
    return AreaMoments(mean=total / pieces.size, variance=np.maximum(total_variance, 0) / pieces.size**2)


@dataclass(frozen=True)
class AreaClusters:
    """A part's rows, grouped by area and cluster. Without clusters, each sampled area is one group.

    Attributes:
        codes: Each row's group, shaped (rows,). The other fields are shaped (groups,).
        area, cluster: Those of the group.
        precision: The sum of its rows' precisions.
        power: That of its cluster's likelihood.
    """

    codes: Array
    area: Array
    cluster: Array
    precision: Array
    power: Array

    @classmethod
    def of(cls, part: Part, precision: Array) -> "AreaClusters":
        """Group the rows, whose ``precision`` is shaped (rows, 1)."""
        cluster = np.zeros_like(part.cells) if part.design.cluster is None else part.design.cluster
        codes, first = group_codes(part.cells, cluster)
        return cls(
            codes=codes,
            area=part.cells[first],
            cluster=cluster[first],
            precision=np.bincount(codes, precision[:, 0]),
            power=part.design.row_power[first],
        )


def _variance_given_other_periods(part: Part, variance: Array, precision: Array) -> Array:
    """Return τ / Q_tt, shaped (cases, areas), for local effects with the covariance τ Q⁻¹ over an area's periods."""
    layout = part.stacked.linking.layout
    by_period = variance[:, None] / np.diagonal(precision, axis1=1, axis2=2)
    return by_period[:, layout.places % layout.shape[1]]


def own_effects(part: Part, values: Array, random_effects: Array) -> OwnEffects:
    """Return each area's own effect, around its prior mean given the rest.

    For v ~ N(0, τ Q⁻¹), the entry v_t less its mean given the others is (Q v)_t / Q_tt, with the variance τ / Q_tt. As
    a rule v runs over the area's periods. Where a map's field is all of an area's effect, it runs over the areas.
    """
    stacked = part.stacked
    layout = stacked.linking.layout
    areas, periods = layout.shape
    cases = len(random_effects)
    if periods == 1:
        for piece, start in reversed(list(zip(stacked.sparse_pieces, stacked.starts, strict=False))):
            if len(piece.shared.structure.matrices) > 1:
                return _field_given_neighbours(part, piece, values, random_effects[:, start : start + areas])

    variance, precision = stacked.local(part.named(values))
    local = random_effects[:, : stacked.starts[0]].reshape(cases, areas, periods)
    deviation = local @ precision / np.diagonal(precision, axis1=1, axis2=2)[:, None]
    return OwnEffects(
        deviation=deviation.reshape(cases, -1)[:, layout.places],
        variance=_variance_given_other_periods(part, variance, precision),
    )


def _field_given_neighbours(part: Part, piece: OutcomeEffect, values: Array, field: Array) -> OwnEffects:
    """Return `own_effects` for a ``field`` shaped (cases, areas), whose precision is Q = Σ_k (−ρ)^k M_k."""
    matrices = piece.shared.structure.matrices
    variance, dependence = part.stacked.linking.shared_parameters(piece, part.named(values))
    weights = (-dependence[:, 0]) ** np.arange(len(matrices))
    diagonal = weights @ np.array([matrix.diagonal() for matrix in matrices])
    product = sum(weights[:, [k]] * (matrix @ field.T).T for k, matrix in enumerate(matrices))
    return OwnEffects(deviation=product / diagonal, variance=variance[:, 0] / diagonal)


def own_variance(part: Part, values: Array) -> Array:
    """Return the variance A of each area's own effect given its other periods. It broadcasts to (cases, areas)."""
    variance, precision = part.stacked.local(part.named(values))
    conditional = _variance_given_other_periods(part, variance, precision)
    if not conditional.any():  # The map's field is all of the area's effect.
        return part.parameter(values, "area", 0.0)[:, None]
    return conditional


def information(hierarchy: Hierarchy, part: Part, precision: Array, values: Array) -> Array:
    """Return the Fisher information P of each area's records on its effect, shaped (cases, areas).

    P = Σ power × n / (σ² + n σ_c²) over the area's clusters, where n adds up the ``precision`` of a cluster's rows,
    which is shaped (rows, 1). Outside the normal family σ² is 1.
    """
    groups = AreaClusters.of(part, precision)
    areas = len(hierarchy.areas.labels)
    unit_variance = part.site_variance(values)
    if part.design.cluster is None:
        return np.bincount(groups.area, groups.precision, areas) / unit_variance[:, None]

    sizes, size_codes = np.unique(groups.precision, return_inverse=True)
    clusters_of_size = sparse.csr_array((groups.power, (groups.area, size_codes)), (areas, len(sizes)))
    cluster_variance = part.parameter(values, "cluster", 0)
    result = np.empty((len(values), areas))
    for cases in blocks(len(values), len(sizes)):
        per_cluster = sizes[:, None] / (unit_variance[cases] + cluster_variance[cases] * sizes[:, None])
        result[cases] = (clusters_of_size @ per_cluster).T
    return result


def shrinkage(hierarchy: Hierarchy, part: Part, precision: Array, values: Array) -> Array:
    """Return each area's weight on the regression, (1 − f) / (1 + A P), shaped (cases, areas).

    f is its sampled share, A its `own_variance`, and P the `information` of rows with this ``precision``.
    """
    variance = own_variance(part, values)
    return hierarchy.census.unsampled_share / (1 + variance * information(hierarchy, part, precision, values))
