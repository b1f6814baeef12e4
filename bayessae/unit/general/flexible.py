"""What flexible errors add to a model: a curve in the regression value, slopes by area, and a scale for each unit."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayessae.components.candidates import Candidates
from bayessae.components.false_links import FalseLinks
from bayessae.components.flexible.component import FlexibleErrors
from bayessae.components.flexible.functions import SLOPE_UNIT, TRENDS, Functions, spline_basis
from bayessae.effects.base import Effect, Shared, members
from bayessae.effects.structures import Independent
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array, group_sums, order_free
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.general.data import Multilevel

_MOST_SLOPES = 7
_KNOTS = 6
_CURVE_UNIT = 0.1  # in SDs of the residuals: the mode of the prior of the curve's SD


def _functions(data: Multilevel, places: Array, curved: bool) -> Functions:
    units, census = data.normal, data.hierarchy.census
    x, slopes, area = units.x, NestedErrorBlup(units, restricted=True).coefficients, places[census.cells]
    sd = np.std(x @ slopes)
    slopes = slopes / sd if sd > 1e-6 else 0 * slopes
    value, to_bends = x @ slopes - (x @ slopes).mean(), np.zeros((0, 0))
    knots = np.unique(np.quantile(value.round(6), np.linspace(0.005, 0.995, _KNOTS)))
    if curved and len(np.unique(value.round(6))) >= 4 * _KNOTS and len(knots) > 3 and len(x) >= 100:
        spline = spline_basis(value, knots)
        to_bends = np.vstack([-np.linalg.lstsq(spline[:, :2], spline[:, 2:])[0], np.eye(len(knots) - 2)])
        to_bends *= _CURVE_UNIT / np.sqrt(((spline @ to_bends) ** 2).sum(axis=1).mean())
    means = group_sums(area, census.x * census.weight[:, None], places.max() + 1)
    within = x - units.layout.x_means[units.codes]
    terms = np.linalg.inv(units.records.basis.to_terms)  # Each column gives one of the user's terms from x.
    directions = _directions(within.T @ within / len(x), slopes, terms)
    means = order_free(means / np.bincount(area, census.weight)[:, None], x.std(axis=0))
    return Functions(slopes, float((x @ slopes).mean()), knots, to_bends, directions, means)


def _directions(covariance: Array, slopes: Array, terms: Array) -> Array:
    """Take the regression value, and then the terms in the order of what they add to it within areas."""
    variances, axes = np.linalg.eigh(covariance)
    axes, sd = axes[:, variances > 1e-9], np.sqrt(variances[variances > 1e-9])
    whitened = sd[:, None] * (axes.T @ terms)
    sizes, found = np.abs(np.linalg.solve(terms, slopes)) * np.linalg.norm(whitened, axis=0), np.zeros((len(sd), 0))
    for direction in [slopes, *terms.T[np.argsort(-sizes.round(6), kind="stable")]]:
        whole = sd * (direction @ axes)
        size = np.linalg.norm(new := whole - found @ (whole @ found))
        if (
            size > max(0.01 * np.linalg.norm(whole), 1e-10 * np.linalg.norm(direction))
            and found.shape[1] < _MOST_SLOPES
        ):
            found = np.column_stack([found, new / size])
    return axes / sd @ found


def with_flexible_errors(data: Multilevel, plain: Hierarchy, curved: bool) -> Hierarchy:
    """Add the curve, the slopes as the last effects, and the errors. The curve needs a ``curved`` model's census."""
    places = data.records.population.places
    functions = _functions(data, places, curved)
    areas, records = len(functions.means), len(plain.x)
    x = np.vstack([plain.x, plain.census.x])
    area = places[np.append(plain.cells, plain.census.cells)]

    effects = []
    if (bends := functions.bends(x)).size:
        effects.append(Effect("curve", Shared(sparse.csr_array(bends), Independent(bends.shape[1])), _CURVE_UNIT))
    slopes = functions.within(x, area).T
    for k, column in enumerate(slopes, 1):
        effects.append(Effect(f"slope_{k}", Shared(members(area, column, areas), Independent(areas)), SLOPE_UNIT))

    cluster_area = np.zeros(len(plain.powers), dtype=np.int64)
    if plain.clusters is not None:
        cluster_area[plain.clusters] = area[:records]
    errors = FlexibleErrors(
        flat=plain.linking.flat,
        clustered=plain.clusters is not None,
        functions=functions,
        places=places,
        record_area=area[:records],
        record_step=functions.step(plain.x),
        area_sizes=np.bincount(area[:records], plain.parts[0].record_power, areas),
        cluster_area=cluster_area,
        steps_by_area=_steps_by_area(plain, functions, curved),
        root_multiplier=np.sqrt(plain.census.noise),
    )
    components = [
        replace(one, pool=_extended(one.pool, functions, places)) if isinstance(one, FalseLinks) else one
        for one in plain.components
    ]
    return replace(
        plain,
        linking=replace(plain.linking, effects=(*plain.linking.effects, *effects)),
        by_row=plain.by_row | {effect.name for effect in effects},
        components=(errors, *components),
        separate=len(slopes),
    )


def _extended(candidates: Candidates, functions: Functions, places: Array) -> Candidates:
    """Give the candidates their columns of the curve and of the slopes."""
    x, area = candidates.x[:, : len(functions.slopes)], places[candidates.area]
    slopes = [members(area, column, len(functions.means)) for column in functions.within(x, area).T]
    z = sparse.hstack([candidates.z, *slopes], format="csr")
    return replace(candidates, x=np.hstack([candidates.x, functions.bends(x)]), z=z)


def _steps_by_area(hierarchy: Hierarchy, functions: Functions, curved: bool) -> Array:
    """Return the share of each area's units at each step. Without the population's units, those are the sample's."""
    census = hierarchy.census
    if not curved:
        shares = np.bincount(functions.step(hierarchy.x), minlength=len(TRENDS)) / len(hierarchy.x)
        return np.tile(shares, (len(census.size), 1))
    counts = sparse.coo_array(
        (census.weight, (census.cells, functions.step(census.x))), (len(census.size), len(TRENDS))
    )
    return counts.toarray() / census.size[:, None]
