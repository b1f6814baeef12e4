"""The empirical best predictor of the indicators, and its errors in populations that are drawn from the fit."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Sets
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.general.bootstrap import Bootstrap
from bayessae.unit.general.corrections import Corrected
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.data import Prepared
from bayessae.unit.poverty.households import Households
from bayessae.unit.poverty.parts import Placed

type Replicate = Callable[[Sets | None, np.random.Generator], Array]
EFFORT, REPLICATE_EFFORT = 40_000, 1000


class EmpiricalBest(Protocol):
    def estimate(self, sets: Sets | None) -> Array: ...

    def bootstrap(self) -> Replicate:
        """Return a function that gives one replicate's errors. It holds no census, so it can go to other machines."""


class AreaEffects:
    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self.blup = prepared, NestedErrorBlup(prepared.units, restricted=True)

    def estimate(self, sets: Sets | None) -> Array:
        return _predict(self.prepared.households(exact=True), self.blup, self.prepared.data.records.y, EFFORT, sets)

    def bootstrap(self) -> Replicate:
        households, blup = self.prepared.households(exact=False), self.blup
        return partial(_area_errors, households, self.prepared.units, blup.coefficients, blup.variances)


def _predict(households: Households, blup: NestedErrorBlup, sampled: Array, effort: int, sets: Sets | None) -> Array:
    welfare = households.normal(blup.data, blup.coefficients[None], blup.effects[None], blup.variances[1:])
    return households.expected(sampled, welfare, blup.data.scale**2 * blup.variances[0] * blup.shrinkage, effort, sets)


def _area_errors(
    households: Households,
    units: Units,
    coefficients: Array,
    variances: Array,
    sets: Sets | None,
    rng: np.random.Generator,
) -> Array:
    effects = rng.normal(0, np.sqrt(variances[0]), units.areas)
    y = rng.normal(units.x @ coefficients + effects[units.codes], np.sqrt(variances[1]))
    y += units.selection_errors(variances[1], rng)
    sampled = households.transform.inverse(units.centre + units.scale * y)
    welfare = households.normal(units, coefficients[None], effects[None], variances[1:])
    truth = households.drawn(sampled, welfare, [int(rng.integers(2**62))], sets)[0]
    return (_predict(households, NestedErrorBlup(units, True, y), sampled, REPLICATE_EFFORT, sets) - truth).ravel()


class AnyEffects:
    """Under false links or other surveys, the fit is that of their ``working`` model."""

    def __init__(self, prepared: Prepared, working: Corrected) -> None:
        self.prepared = prepared
        self.fit = PlugInFit(working.hierarchy, restricted=True)
        audit = None if prepared.links is None else prepared.links.quality.audit
        self.replicates = Bootstrap(self.fit, working.links, audit, prepared.data.in_census)

    def estimate(self, sets: Sets | None) -> Array:
        placed = Placed(self.prepared, self.fit.hierarchy, exact=True)
        welfare, common = placed.plugged(self.fit, self.replicates.displacement(self.fit))
        return placed.households.expected(self.prepared.data.records.y, welfare, common, EFFORT, sets)

    def bootstrap(self) -> Replicate:
        return partial(_errors, Placed(self.prepared, self.fit.hierarchy), self.replicates)


def _errors(placed: Placed, replicates: Bootstrap, sets: Sets | None, rng: np.random.Generator) -> Array:
    (one,), refit = replicates.draw(rng)
    households, (outcome,) = placed.households, refit.hierarchy.outcomes
    sampled = households.transform.inverse(outcome.y / outcome.size)
    truth = households.drawn(sampled, placed.normal(one, rng), [int(rng.integers(2**62))], sets)[0]
    welfare, common = placed.plugged(refit, replicates.displacement(refit), replicate=True)
    return (households.expected(sampled, welfare, common, REPLICATE_EFFORT, sets) - truth).ravel()
