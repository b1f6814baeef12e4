"""What Bayesian and frequentist fits of the general model both offer: checks, tables, and estimates by cell."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from bayessae.bayes.nuts import Sample
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.engines.unit.prediction import Prediction
from bayessae.engines.unit.replicates import Replicated
from bayessae.numerics.arrays import Array
from bayessae.numerics.population_sums import Predictor
from bayessae.results.cells import Cells, LazyCells
from bayessae.results.parts import Checking
from bayessae.unit.cells import cells_of
from bayessae.unit.checks import UnitResiduals
from bayessae.unit.general.data import Multilevel
from bayessae.unit.general.residuals import LeftOutRecords, OutcomeResiduals
from bayessae.unit.inputs.multipliers import Multipliers


def cells(
    data: Multilevel,
    drawn: Callable[[], tuple[Prediction, Sample]],
    seed: int,
    plugged: Callable[[], tuple[Sequence[Predictor], Array]] | None = None,
) -> LazyCells | None:
    def make() -> Cells:
        prediction, sample = drawn()
        blocks = partial(prediction.blocks, sample, seed)
        return cells_of(
            data.records,
            prediction.hierarchy.population,
            prediction.typical,
            blocks,
            None if plugged is None else plugged(),
            _multipliers(data, sample),
        )

    population = data.records.population
    if population.members is None or data.records.imputed:
        return None
    return LazyCells(cache(make), population.counts is not None)


def _multipliers(data: Multilevel, sample: Sample) -> Multipliers | None:
    """Return those of ``variance_by``, at the posterior mean of a power that was drawn."""
    if data.units is None:
        return None
    if "variance_power" in sample:
        return data.units.at_power(float(sample["variance_power"].mean())).multipliers
    return data.units.multipliers


def checking(
    data: Multilevel,
    hierarchy: Hierarchy,
    replicated: Callable[[], Replicated],
    left_out: Callable[[], Sequence[LeftOutRecords]],
    residuals: Callable[[], tuple[Array, Array]] | None = None,
) -> tuple[Checking, Mapping[str, Callable[[], Any]]]:
    regression = cache(lambda: replicated().regression(*data.records.area_design))
    if data.units is None:
        own = OutcomeResiduals(hierarchy, data.records, left_out)
        tables = {"units": own.table, "calibration": lambda: own.calibration.copy()}
        return Checking(regression, own_checks=own.checks), tables

    def compute() -> tuple[Array, Array]:
        (part,) = left_out()
        return part.regression, part.scores

    units = UnitResiduals(data.units, residuals or compute, data.heavy_tails)
    return Checking(regression, own_checks=units.checks), {"units": units.table}
