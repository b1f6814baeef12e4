"""What one normal approximation says of each area: its mean, and its weight on the regression."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.numerics.arrays import Array, blocks, group_codes
from bayessae.numerics.population_sums import Pieces


def linear_moments(hierarchy: Hierarchy, pieces: Pieces, fitted: ConditionalFit, values: Array) -> tuple[Array, Array]:
    """Return the mean and variance of the areas' means of a normal outcome, shaped (cases, areas)."""
    (part,), (x, z, clusters, loose) = hierarchy.parts, pieces.loadings
    pooled = sparse.csr_array(hierarchy.census.own * pieces.rest[:, None])
    clusters = clusters + pooled if pieces.named else pooled
    mean, variance = (own.T for own in fitted.solution.moments(x, z, clusters))
    variance += part.column(values, "cluster", 0.0)[:, None] * loose**2 * pieces.lump
    variance = part.outcome.scale**2 * (variance + part.noise(values)[:, None] * pieces.noise)
    mean = pieces.known + part.outcome.centre * pieces.rest + part.outcome.scale * mean
    return mean / pieces.size, np.maximum(variance, 0) / pieces.size**2


@dataclass(frozen=True)
class AreaClusters:
    """A part's rows by area and cluster, with the ``precision`` and the ``power`` of each group."""

    codes: Array
    area: Array
    cluster: Array
    precision: Array
    power: Array

    @classmethod
    def of(cls, part: Part, precision: Array) -> "AreaClusters":
        cluster = np.zeros_like(part.cells) if part.design.cluster is None else part.design.cluster
        codes, first = group_codes(part.cells, cluster)
        return cls(
            codes=codes,
            area=part.cells[first],
            cluster=cluster[first],
            precision=np.bincount(codes, precision[:, 0]),
            power=part.design.row_power[first],
        )


def _own_effects(part: Part, values: Array) -> tuple[Array, Array]:
    """Return the variance of each area's local effect given those of its other periods, and their precision matrix."""
    layout, (variance, precision) = part.stacked.linking.layout, part.stacked.local(part.named(values))
    return (variance[:, None] / np.diagonal(precision, axis1=1, axis2=2))[:, layout.places % layout.shape[1]], precision


def own_effects(part: Part, values: Array, units: Array) -> tuple[Array, Array]:
    """Return each area's local effect less what its other periods predict, and the variance of that."""
    layout, (variance, precision) = part.stacked.linking.layout, _own_effects(part, values)
    grid = units[:, : part.stacked.starts[0]].reshape(len(units), *layout.shape)
    gaps = grid @ precision / np.diagonal(precision, axis1=1, axis2=2)[:, None]
    gaps, stacked = gaps.reshape(len(units), -1)[:, layout.places], part.stacked
    for piece, start in zip(stacked.scattered, stacked.starts, strict=False):
        if layout.shape[1] == 1 and len(matrices := piece.shared.structure.matrices) > 1:  # That field is all of it.
            spread, dependence = (own[:, 0] for own in stacked.linking.spread(piece, part.named(values)))
            field, weights = units[:, start : start + layout.shape[0]], (-dependence) ** np.arange(len(matrices))
            diagonal = weights @ np.array([matrix.diagonal() for matrix in matrices])
            gaps = sum(weights[:, [k]] * (matrix @ field.T).T for k, matrix in enumerate(matrices)) / diagonal
            variance = spread / diagonal
    return gaps, variance


def shrinkage(hierarchy: Hierarchy, part: Part, precision: Array, values: Array) -> Array:
    """Return the weight on the regression, shaped (cases, areas), given the ``precision`` of the rows' readings."""
    variance = own_variance(part, values)
    return hierarchy.census.rest / (1 + variance * information(hierarchy, part, precision, values))


def own_variance(part: Part, values: Array) -> Array:
    """Return the variance of each area's own effect, given those of its other periods."""
    variance = _own_effects(part, values)[0]
    if not variance.any():  # The map's field is all of the area's effect.
        return part.column(values, "area", 0.0)[:, None]
    return variance


def information(hierarchy: Hierarchy, part: Part, precision: Array, values: Array) -> Array:
    """Return the precision with which each area's records show its effect: Σ n / (σ² + n σ_c²), over its clusters."""
    groups = AreaClusters.of(part, precision)
    areas = len(hierarchy.areas.labels)
    noise = part.noise(values)
    if part.design.cluster is None:
        return np.bincount(groups.area, groups.precision, areas) / noise[:, None]
    sizes, codes = np.unique(groups.precision, return_inverse=True)
    sums = sparse.csr_array((groups.power, (groups.area, codes)), (areas, len(sizes)))
    cluster = part.column(values, "cluster", 0)
    shown = np.empty((len(values), areas))
    for rows in blocks(len(values), len(sizes)):
        shown[rows] = (sums @ (sizes[:, None] / (noise[rows] + cluster[rows] * sizes[:, None]))).T
    return shown
