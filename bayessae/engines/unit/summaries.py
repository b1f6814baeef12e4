"""What one normal approximation says of each area: its weight on the regression, its mean, and its data's density."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayessae.engines.unit.fitting import Fitted
from bayessae.engines.unit.statement import Hierarchy, Part
from bayessae.numerics.arrays import Array, blocks, group_codes
from bayessae.numerics.mixed_sums import gathering
from bayessae.numerics.population_sums import Pieces


def linear_moments(hierarchy: Hierarchy, pieces: Pieces, fitted: Fitted, values: Array) -> tuple[Array, Array]:
    """Return the mean and variance of the areas' means of a normal outcome, shaped (cases, areas)."""
    (part,), (x, z, clusters, loose) = hierarchy.parts, pieces.loadings
    pooled = sparse.csr_array(hierarchy.census.own * pieces.rest[:, None])
    clusters = clusters + pooled if pieces.named else pooled
    mean, variance = (own.T for own in fitted.solution.moments(x, z, clusters))
    variance += part.column(values, "cluster", 0.0)[:, None] * loose**2 * pieces.lump
    variance = part.outcome.unit**2 * (variance + part.noise(values)[:, None] * pieces.noise)
    mean = pieces.known + part.outcome.centre * pieces.rest + part.outcome.unit * mean
    return mean / pieces.size, np.maximum(variance, 0) / pieces.size**2


@dataclass(frozen=True)
class Groups:
    """A part's rows by area and cluster, with the ``precision`` and the ``power`` of each group."""

    codes: Array
    area: Array
    precision: Array
    power: Array

    @classmethod
    def of(cls, part: Part, precision: Array) -> "Groups":
        cluster = part.design.cluster
        codes, first = group_codes(part.cells, 0 * part.cells if cluster is None else cluster)
        return cls(codes, part.cells[first], np.bincount(codes, precision[:, 0]), part.design.row_power[first])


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
    groups, count, noise = Groups.of(part, precision), len(hierarchy.areas.labels), part.noise(values)
    sizes, codes = np.unique(groups.precision, return_inverse=True)
    sums, cluster = (
        sparse.csr_array((groups.power, (groups.area, codes)), (count, len(sizes))),
        part.column(values, "cluster", 0),
    )
    shown = np.empty((len(values), count))
    for rows in blocks(len(values), len(sizes)):
        shown[rows] = (sums @ (sizes[:, None] / (noise[rows] + cluster[rows] * sizes[:, None]))).T
    variance = _own_effects(part, values)[0]
    if not variance.any():  # The map's field is all of the area's effect.
        variance = part.column(values, "area", 0.0)[:, None]
    return hierarchy.census.rest / (1 + variance * shown)


def log_densities(part: Part, fitted: Fitted, values: Array, dense: Array, units: Array, shift: Array) -> Array:
    """Return the density of each area's units by draw, with its own and its clusters' effects unknown."""
    design, outcome, groups = part.design, part.outcome, Groups.of(part, fitted.precision)
    count, size = len(part.stacked.linking.layout.places), groups.precision[:, None]
    by_row, by_group = gathering(part.cells, count, design.row_power), gathering(groups.area, count, groups.power)
    members, result = gathering(groups.codes, len(size)), np.empty((len(values), count))
    for rows in blocks(len(values), len(design.x) // 4):
        (gaps, variance), noise = own_effects(part, values[rows], units[rows]), part.noise(values[rows])
        linear = design.x @ dense[rows].T + design.z @ units[rows].T + (shift[rows] - gaps).T[part.cells]
        pull = fitted.pull - fitted.precision * linear
        if outcome.normal:
            units_in = (np.bincount(part.cells, part.record_power, count) + outcome.freed)[:, None]
            sizes = np.bincount(part.cells, part.record_power * np.log(outcome.size), count)[:, None]
            constant = sizes - units_in * np.log(2 * np.pi * part.dispersion(values[rows]))
            own = (constant - by_row @ (pull**2 / fitted.precision) / noise) / 2
        else:
            own = by_row @ (fitted.rest + linear * (fitted.pull + pull) / 2)
        pull, cluster = members @ pull / noise, part.column(values[rows], "cluster", 0.0)
        inflation = 1 + cluster * size / noise
        own += by_group @ (pull**2 * cluster / inflation - np.log(inflation)) / 2
        pull, inflation = by_group @ (pull / inflation), 1 + variance.T * (by_group @ (size / noise / inflation))
        result[rows] = (own + (pull**2 * variance.T / inflation - np.log(inflation)) / 2).T
    return result
