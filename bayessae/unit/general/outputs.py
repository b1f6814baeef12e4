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
    """Offer estimates for parts of areas, if the population has its own rows and no covariate was imputed.

    ``drawn`` gives the draws of the parameters and effects, and their prediction. For a likelihood fit, ``plugged``
    gives each part's estimated predictor, and draws of the true area means. Neither is called until the cells are
    wanted.
    """

    def make() -> Cells:
        """Join the draws to the census's rows."""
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
    """Return the checks of the areas and the units, and the units' tables. Each is computed when it is first wanted.

    A normal outcome's units are checked by their leave-one-out scores. Where its errors are a mixture, ``residuals``
    gives each unit's regression value and normal score in their place.
    """
    regression = cache(lambda: replicated().regression(*data.records.area_design))
    if data.units is None:
        by_family = OutcomeResiduals(hierarchy, data.records, left_out)
        tables = {"units": by_family.table, "calibration": lambda: by_family.calibration.copy()}
        return Checking(regression, own_checks=by_family.checks), tables

    def left_out_residuals() -> tuple[Array, Array]:
        (part,) = left_out()
        return part.regression, part.scores

    normal = UnitResiduals(data.units, residuals or left_out_residuals, data.heavy_tails)
    return Checking(regression, own_checks=normal.checks), {"units": normal.table}
