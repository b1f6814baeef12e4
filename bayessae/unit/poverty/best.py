"""The empirical best predictor of the indicators (Molina and Rao, 2010), and its parametric bootstrap.

The best predictor of an indicator is its expectation given the sample. In the nested error model
T(y_ij) = x_ij'β + v_i + e_ij, an unsampled household of area i then has

    T(y_ij) = x_ij'β + v̂_i + w_i + e_ij,    w_i ~ N(0, σ_v² (1 − γ_i)),    e_ij ~ N(0, σ²),

where γ_i = σ_v² / (σ_v² + σ² / n_i) and v̂_i = γ_i (ȳ_i − x̄_i'β), with the sample's means of T(y) and x. The area's
households share w_i. The empirical predictor puts in the REML estimates. The paper finds the expectation by simulating
censuses; `Households.expected` finds it from closed forms where there are any.

A replicate of the bootstrap draws a population and a sample from the fitted model, fits the model again, and gives
the prediction less that population's indicator. The transform and the poverty line stay as they are.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from bayessae.engines.unit.likelihood import PlugInFit
from bayessae.numerics.arrays import Array
from bayessae.results.parts import AreaSets
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.general.bootstrap import Bootstrap
from bayessae.unit.general.corrections import WorkingModel
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.group_predictor import GroupPredictor
from bayessae.unit.poverty.households import Households
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.welfare import Welfare

type ReplicateErrors = Callable[[AreaSets | None, np.random.Generator], Array]

# The persons simulated for a small area's expectation. Both numbers are judgements.
EFFORT = 40_000  # in the estimates
REPLICATE_EFFORT = 1000  # in a replicate, whose noise the bootstrap averages out
_SEEDS = 2**62  # from which a population's is drawn


class IndicatorPredictor(Protocol):
    """A frequentist predictor of the indicators, for each area or for some ``sets`` of areas."""

    def estimate(self, sets: AreaSets | None) -> Array:
        """Return the predictions, shaped (areas, indicators)."""

    def bootstrap(self) -> ReplicateErrors:
        """Return a function that gives one replicate's errors, shaped (areas × indicators,).

        It holds no census, so it can go to other machines.
        """


def true_indicators(
    households: Households, sampled: Array, welfare: Welfare, sets: AreaSets | None, rng: np.random.Generator
) -> Array:
    """Draw the unsampled part of one bootstrap population, and return its indicators, shaped (areas, indicators)."""
    return households.drawn(sampled, welfare, [int(rng.integers(_SEEDS))], sets)[0]


class OneWayBestPredictor:
    """The empirical best predictor in the plain nested error model."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self.blup = NestedErrorBlup(prepared.units, restricted=True)

    def estimate(self, sets: AreaSets | None) -> Array:
        households = self.prepared.households(exact=True)
        return _one_way_prediction(households, self.blup, self.prepared.data.records.y, EFFORT, sets)

    def bootstrap(self) -> ReplicateErrors:
        households = self.prepared.households(exact=False)
        return partial(_one_way_errors, households, self.prepared.units, self.blup.coefficients, self.blup.variances)


def _one_way_prediction(
    households: Households, blup: NestedErrorBlup, sampled: Array, effort: int, sets: AreaSets | None
) -> Array:
    """Return the indicators' expectations under the module's equation. The BLUP's shrinkage is 1 − γ."""
    area_variance, unit_variance = blup.variances
    welfare = households.normal(blup.data, blup.coefficients[None], blup.effects[None], np.array([unit_variance]))
    common_variance = blup.data.scale**2 * area_variance * blup.shrinkage
    return households.expected(sampled, welfare, common_variance, effort, sets)


def _one_way_errors(
    households: Households,
    units: Units,
    coefficients: Array,
    variances: Array,
    sets: AreaSets | None,
    rng: np.random.Generator,
) -> Array:
    """Return one replicate's errors in the plain model, whose scaled ``variances`` are σ_v² and σ²."""
    area_variance, unit_variance = variances
    effects = rng.normal(0, np.sqrt(area_variance), units.areas)
    y = rng.normal(units.x @ coefficients + effects[units.codes], np.sqrt(unit_variance))
    y += units.selection_errors(unit_variance, rng)
    sampled = households.transform.inverse(units.centre + units.scale * y)

    welfare = households.normal(units, coefficients[None], effects[None], np.array([unit_variance]))
    truth = true_indicators(households, sampled, welfare, sets, rng)
    refit = NestedErrorBlup(units, True, y)
    return (_one_way_prediction(households, refit, sampled, REPLICATE_EFFORT, sets) - truth).ravel()


class GeneralBestPredictor:
    """The empirical best predictor under any effects. See `GroupPredictor.plugged_in` for the households' welfare.

    Under false links or other surveys, the fit is that of their ``working`` model.
    """

    def __init__(self, prepared: Prepared, working: WorkingModel) -> None:
        self.prepared = prepared
        self.fit = PlugInFit(working.hierarchy, restricted=True)
        audit = None if prepared.links is None else prepared.links.quality.audit
        self.replicates = Bootstrap(self.fit, working.links, audit, prepared.data.in_census)

    def estimate(self, sets: AreaSets | None) -> Array:
        groups = GroupPredictor(self.prepared, self.fit.hierarchy, exact=True)
        welfare, common_variance = groups.plugged_in(self.fit, self.replicates.displacement(self.fit))
        return groups.households.expected(self.prepared.data.records.y, welfare, common_variance, EFFORT, sets)

    def bootstrap(self) -> ReplicateErrors:
        return partial(_general_errors, GroupPredictor(self.prepared, self.fit.hierarchy), self.replicates)


def _general_errors(
    groups: GroupPredictor, replicates: Bootstrap, sets: AreaSets | None, rng: np.random.Generator
) -> Array:
    """Return one replicate's errors under any effects."""
    households = groups.households
    (true_predictor,), refit = replicates.draw(rng)
    (outcome,) = refit.hierarchy.outcomes
    sampled = households.transform.inverse(outcome.y / outcome.size)
    truth = true_indicators(households, sampled, groups.normal(true_predictor, rng), sets, rng)
    welfare, common_variance = groups.plugged_in(refit, replicates.displacement(refit), replicate=True)
    return (households.expected(sampled, welfare, common_variance, REPLICATE_EFFORT, sets) - truth).ravel()
