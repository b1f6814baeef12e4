"""A first fit of the records that have every covariate, which imputing the others needs."""

from dataclasses import replace

import numpy as np

from bayessae.engines.unit.likelihood import LikelihoodMaximum
from bayessae.numerics.arrays import Array
from bayessae.unit.general.data import UnitFeatures, read_multilevel
from bayessae.unit.inputs.incomplete import CompleteCaseFit
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.units import scaled_units


def fit_with_effects(records: Records, rows: Array, features: UnitFeatures, complete: Array) -> CompleteCaseFit:
    """Fit the ``complete`` records by REML, without weights, and with every effect of the model.

    An effect that was left out would swell the unit variance, against which the error of imputing is weighed.
    ``rows`` is the user's design over the population's table, and ``complete`` a mask shaped (records,).
    """
    records = replace(records, weights=None)
    population = records.population
    units = scaled_units(records, population.by_area(population.cell_means(rows)))
    hierarchy = read_multilevel(records, rows, features, units).hierarchy.for_method(True)

    (outcome,) = hierarchy.outcomes
    kept = np.flatnonzero(complete)
    outcome = replace(outcome, records=kept, y=outcome.y[kept], size=outcome.size[kept], weight=outcome.weight[kept])
    (part,) = replace(hierarchy, outcomes=[outcome]).parts
    maximum = LikelihoodMaximum(part, restricted=True)
    coefficients = outcome.to_terms @ maximum.fitted.solution.dense[0, : part.term_count, 0]
    return CompleteCaseFit(slopes=coefficients, unit_variance=float(part.dispersion(maximum.values)[0]))
