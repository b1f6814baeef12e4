"""What flexible errors add to a model: a curve in the regression value, slopes by area, and a scale for each unit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayessae.effects.base import Effect, Shared, members
from bayessae.effects.spline import curves
from bayessae.effects.structures import Independent
from bayessae.engines.unit.statement import Hierarchy
from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.classical.blup import Blup
from bayessae.unit.general.data import Multilevel

STRETCH_DF = 5  # An area stretches the variance of its effect, and that of its clusters, by inverse gammas of mean 1.
_MOST_SLOPES, _KNOTS = 7, 6
_SLOPE_UNIT, _CURVE_UNIT = 0.05, 0.1  # in SDs of the residuals: the modes of their SDs' priors
_STEPS = np.arange(-11.5, 12) / 4  # the standardised regression values at which a unit's scale is taken
TRENDS = np.column_stack([_STEPS, (_STEPS**2 - 1) / 2])  # of the log scale


@dataclass(frozen=True)
class Functions:
    """Functions of x, fixed by a first fit. The standardised regression value is x @ ``slopes`` − ``centre``."""

    slopes: Array
    centre: float
    knots: Array
    to_bends: Array  # from the line and the spline's curves, to curves that the regression does not have
    directions: Array  # (terms, slopes): uncorrelated within areas, and the first is the regression value's
    means: Array  # of x, by area

    def value(self, x: Array) -> Array:
        return x @ self.slopes - self.centre

    def step(self, x: Array) -> Array:
        return np.clip(np.floor(4 * self.value(x)) + 12, 0, len(_STEPS) - 1).astype(int)

    def bends(self, x: Array) -> Array:
        return _spline(self.value(x), self.knots) @ self.to_bends if self.to_bends.size else np.zeros((len(x), 0))

    def within(self, x: Array, area: Array) -> Array:
        return _SLOPE_UNIT * (x @ self.directions - (self.means @ self.directions)[area])

    @property
    def to_slopes(self) -> Array:
        """From an area's slopes to the change in its coefficients."""
        return _SLOPE_UNIT * self.directions


def _spline(value: Array, knots: Array) -> Array:
    return np.column_stack([value**0, value, curves(value, knots)])


def _functions(data: Multilevel, places: Array, curved: bool) -> Functions:
    units, census = data.normal, data.hierarchy.census
    x, slopes, area = units.x, Blup(units, restricted=True).coefficients, places[census.cells]
    sd = np.std(x @ slopes)
    slopes = slopes / sd if sd > 1e-6 else 0 * slopes
    value, to_bends = x @ slopes - (x @ slopes).mean(), np.zeros((0, 0))
    knots = np.unique(np.quantile(value.round(6), np.linspace(0.005, 0.995, _KNOTS)))
    if curved and len(np.unique(value.round(6))) >= 4 * _KNOTS and len(knots) > 3 and len(x) >= 100:
        spline = _spline(value, knots)
        to_bends = np.vstack([-np.linalg.lstsq(spline[:, :2], spline[:, 2:])[0], np.eye(len(knots) - 2)])
        to_bends *= _CURVE_UNIT / np.sqrt(((spline @ to_bends) ** 2).sum(axis=1).mean())
    means = group_sums(area, census.x * census.weight[:, None], places.max() + 1)
    within = x - units.layout.x_means[units.codes]
    terms = np.linalg.inv(units.records.basis.to_terms)  # Each column gives one of the user's terms from x.
    directions = _directions(within.T @ within / len(x), slopes, terms)
    means /= np.bincount(area, census.weight)[:, None]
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


class Flexible:
    """The ``hierarchy`` has the slopes as its last effects, and the ``core`` lacks them.

    The curve needs the population's units, which a ``curved`` model has.
    """

    def __init__(self, data: Multilevel, curved: bool) -> None:
        plain, self.places = data.sampled, data.records.population.places
        self.flat = plain.linking.flat
        self.functions = own = _functions(data, self.places, curved)
        x = np.vstack([plain.x, plain.census.x])
        area, self.count = self.places[np.append(plain.cells, plain.census.cells)], len(own.means)
        bends, within = own.bends(x), own.within(x, area)
        curve = Shared(sparse.csr_array(bends), Independent(bends.shape[1]))
        self.core = _with(plain, [Effect("curve", curve, _CURVE_UNIT)] * bool(bends.size))
        slopes = [
            Effect(f"slope_{k}", Shared(members(area, column, self.count), Independent(self.count)), _SLOPE_UNIT)
            for k, column in enumerate(within.T, 1)
        ]
        self.hierarchy, rows = _with(self.core, slopes), len(plain.x)
        self.within, self.area, self.step = within[:rows], area[:rows], own.step(plain.x)
        self.cluster_area = np.zeros(len(plain.powers), dtype=np.int64)
        if plain.clusters is not None:
            self.cluster_area[plain.clusters] = self.area
        self._census_step = own.step(plain.census.x) if curved else None

    @cached_property
    def steps_by_area(self) -> Array:
        """The share of each area's units at each step. Without the population's units, those are the sample's."""
        census = self.hierarchy.census
        if self._census_step is None:
            return np.tile(np.bincount(self.step, minlength=len(_STEPS)) / len(self.step), (len(census.size), 1))
        return (
            sparse.coo_array(
                (census.weight, (census.cells, self._census_step)), (len(census.size), len(_STEPS))
            ).toarray()
            / census.size[:, None]
        )


def _with(hierarchy: Hierarchy, effects: list[Effect]) -> Hierarchy:
    linking = replace(hierarchy.linking, effects=(*hierarchy.linking.effects, *effects))
    return replace(hierarchy, linking=linking, by_row=hierarchy.by_row | {effect.name for effect in effects})
