"""The *EBLUP beside clusters or other effects: the general fit, on each outcome's expected covariates."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from bayessae.engines.call import Call
from bayessae.engines.unit.likelihood import Maximum
from bayessae.errors import InputError, listing
from bayessae.numerics.marginals import Normal
from bayessae.results.parts import Estimation
from bayessae.unit.general import estimators
from bayessae.unit.general.data import Multilevel, Parts
from bayessae.unit.inputs.population import is_constant
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.units import Units


def refuse_terms(parts: Parts, records: Records) -> None:
    """A false link stays in its cell, and so it keeps only the effects that the whole cell has."""
    table, members = records.population.table, records.population.members
    if varying := [
        name for name in parts.columns if members is not None and not is_constant(table.column(name), members)
    ]:
        raise InputError(
            f"With false links, grouped and smooth terms need columns that are constant in each area and block, unlike "
            f"{listing(map(repr, varying))}. Write C(g) for a category, and cr(x, df=4) for a curve."
        )


def likelihood(plain: Multilevel) -> Callable[..., Estimation]:
    @wraps(estimators.likelihood)
    def fit(data: Units, call: Call, **options: Any) -> Estimation:
        if data.linkage is None:
            return estimators.likelihood(plain, call, **options)
        hierarchy = replace(plain.hierarchy, x=data.x).settled(True)
        for _ in range(3):  # The false links' variances follow the coefficients and the unit variance.
            best, (outcome,) = Maximum(hierarchy.parts[0], call.method == "reml"), hierarchy.outcomes
            added = data.linkage.variance(best.fitted.solution.dense[0, : len(data.terms), 0])
            size = 1 / (data.multiplier + added / max(best.values[0, -1], 0.01 * added.mean()))
            hierarchy = replace(hierarchy, outcomes=[replace(outcome, y=outcome.y / outcome.size * size, size=size)])
        result = estimators.likelihood(replace(plain, hierarchy=hierarchy, units=data), call, **options)
        records, own = data.records, data.rest - result.shrinkage.estimate
        links = data.rest * data.sums(added) / records.size * (1 / records.size + 2 * own / np.maximum(records.n, 1))
        theta = Normal(result.theta.estimate, np.sqrt(result.theta.se**2 + data.unit**2 * links))
        return replace(result, title=f"*{result.title}", theta=theta)

    return fit
