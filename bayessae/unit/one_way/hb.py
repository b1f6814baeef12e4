"""Hierarchical Bayes for the nested error model, by numerical integration or by NUTS."""

from collections.abc import Mapping
from functools import partial, wraps
from typing import Any

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import run_nuts
from bayessae.bayes.priors import PriorLike
from bayessae.engines.call import Call
from bayessae.results.parts import Estimation
from bayessae.unit.cells import with_cells
from bayessae.unit.classical.eblup import reml_shrinkage
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way import graph
from bayessae.unit.one_way.conditional import NormalPosterior
from bayessae.unit.one_way.exact import Exact
from bayessae.unit.sampled import builder, posterior
from bayessae.unit.sampled.pilot import pilot


def fit(
    data: Units,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str | None = None,
    draws: int = 1000,
    chains: int = 4,
) -> Estimation:
    data, priors, _ = graph.resolve(data, prior)
    if needs_sampler(data):
        return posterior.fit(data, priors, call.nuts_only(engine, draws, chains))
    sampling = call.sampling(draws, chains)
    if call.engine(engine, "exact") == "exact":
        return Exact(data, priors, sampling).estimation(partial(reml_shrinkage, data))
    run = run_nuts(blueprint(data, priors), sampling)
    return NormalPosterior(data, run, sampling).estimation(str(priors), partial(reml_shrinkage, data))


@wraps(fit)
def with_breakdown(data: Units, call: Call, **options: Any) -> Estimation:
    return with_cells(data, fit(data, call, **options))


def needs_sampler(data: Units | None) -> bool:
    return data is not None and (data.mixture or data.estimates_power)


def blueprint(data: Units, priors: graph.Priors) -> Blueprint:
    if needs_sampler(data):
        return builder.blueprint(data, priors, pilot(data, None), None)
    return graph.blueprint(_define, data, priors, graph.summary_arrays(data))


def _define(data: Mapping[str, Any], structure: graph.Structure) -> None:
    coefficients, area_variance, unit_variance = graph.parameters(data, structure)
    graph.normal_likelihood(data, coefficients, 0.0, area_variance, unit_variance)
