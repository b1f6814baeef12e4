"""The methods of the linked model: those of the plain one, on what the linkage makes of the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.engines.call import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, Normal, clipped
from bayessae.results.parts import Estimation
from bayessae.unit.inputs.links import Linked
from bayessae.unit.one_way import graph, hb
from bayessae.unit.sampled import builder, posterior
from bayessae.unit.sampled.pilot import pilot

_STEP = 0.03  # in a probability, for the estimates' slopes


def bayesian(
    data: Linked,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
) -> Estimation:
    if data.perfect:
        result = hb.fit(data.units, call, prior=prior, engine=engine, draws=draws, chains=chains)
        table = result.tables["units"]
        return replace(result, tables={**result.tables, "units": lambda: table().assign(false_link_probability=0.0)})
    units, priors, _ = graph.resolve(data.units, prior)
    return posterior.fit(units, priors, call.nuts_only(engine, draws, chains), replace(data, units=units).owners)


def blueprint(data: Linked, prior: PriorLike) -> Blueprint:
    units, priors, _ = graph.resolve(data.units, prior)
    if data.perfect:
        return hb.blueprint(units, priors)
    owners = replace(data, units=units).owners
    return builder.blueprint(units, priors, pilot(units, owners), owners)


def corrected(estimator: Callable[..., Estimation]) -> Callable[..., Estimation]:
    """Run a frequentist ``estimator`` on the expected covariates, and add the error of audited probabilities."""

    @wraps(estimator)
    def fit(data: Linked, call: Call, **options: Any) -> Estimation:
        result, quality = estimator(data.expected(), call, **options), data.quality
        if not data.perfect and "*" not in result.title:
            result = replace(result, title=f"{result.title}, for linked data")
        if quality.audit is None:
            return result
        parts, points = [result.theta, *(values for _, values in result.parameters)], options | {"mse": None}
        added = [np.zeros(len(part.estimate)) for part in parts]
        for name in ("replicates", "n_jobs"):
            points.pop(name, None)
        for block in np.flatnonzero(quality.variance > 0) if options.get("mse", "analytic") else ():
            step = min(_STEP, quality.probability[block] / 2)
            lower = estimator(
                data.expected(quality.probability - step * np.eye(len(quality.blocks))[block]), call, **points
            )
            for total, one, other in zip(added, parts, [lower.theta, *(v for _, v in lower.parameters)], strict=True):
                total += ((one.estimate - other.estimate) / step) ** 2 * quality.variance[block]
        theta, coefficients = (_widened(part, more) for part, more in zip(parts[:2], added, strict=False))
        audited = clipped(Normal(quality.probability, np.sqrt(quality.variance)), 0, 1)
        names = [f"correct_link[{block}]" for block in quality.blocks]
        parameters = [(result.parameters[0][0], coefficients), *result.parameters[1:], (names, audited)]
        return replace(result, theta=theta, parameters=parameters)

    return fit


def _widened(values: Marginals, variance: Array) -> Marginals:
    return Normal(values.estimate, np.sqrt(values.se**2 + variance))
