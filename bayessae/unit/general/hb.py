"""Hierarchical Bayes for a model of units with any effects, family and components."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Run, Sampling, run_nuts
from bayessae.bayes.posterior import Drawn, IndependentDraws
from bayessae.bayes.priors import PriorLike, VariancePrior
from bayessae.components.false_links import FalseLinks
from bayessae.engines.call import Call
from bayessae.engines.priors import Priors
from bayessae.engines.routes import Option, Route
from bayessae.engines.unit import sampling as importance_sampling
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.fitting import fitter
from bayessae.engines.unit.gibbs import run as gibbs
from bayessae.engines.unit.graph import model as graph
from bayessae.engines.unit.graph.model import Extra
from bayessae.engines.unit.hierarchy import resolve
from bayessae.engines.unit.likelihood import ScaledEffects
from bayessae.engines.unit.unit_posterior import UnitPosterior
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Adjusting, Estimation, Shrinkage
from bayessae.unit.general.component_tables import with_component_tables
from bayessae.unit.general.links import Linked
from bayessae.unit.general.log_link import log_link_warnings
from bayessae.unit.general.outputs import cells, checking
from bayessae.unit.general.residuals import LeftOutRecords
from bayessae.unit.inputs.outcomes import separation_warnings
from bayessae.unit.spec import UnitSpec


def blueprint(spec: UnitSpec, prior: PriorLike, extra: Extra | None) -> Blueprint:
    return graph.blueprint(spec.bayesian, resolve(spec.bayesian, prior), extra)


def fit(
    spec: UnitSpec,
    call: Call,
    route: Route,
    sampling: Sampling,
    *,
    prior: PriorLike,
    engine: str | None,
    extra: Extra | None,
    plug_in: Callable[[], Array],
) -> Estimation:
    """``plug_in`` gives the shrinkage of the same model's frequentist fit."""
    hierarchy = spec.bayesian
    priors = resolve(hierarchy, prior)
    fast = None if Option.FLEXIBLE in spec.options and _bounds_unit_variance(priors[0]) else route.engine
    source: Run | IndependentDraws | None = None
    handed_over = ""
    if call.engine(engine, fast) != "nuts":
        if route.gibbs:
            source = gibbs.run(hierarchy, priors[0], sampling)
        else:
            source = importance_sampling.source(hierarchy, priors, sampling)
        if source is None:
            handed_over = f"; the {fast} engine could not vouch for its result"
    if source is None:
        source = run_nuts(graph.blueprint(hierarchy, priors, extra), sampling)
    posterior = UnitPosterior(hierarchy, priors, source, sampling)
    return with_component_tables(_summarised(spec, posterior, handed_over, plug_in), spec, posterior)


def _bounds_unit_variance(priors: Priors) -> bool:
    """Flexible errors build the unit variance from several parameters, which their sampler cannot keep in bounds."""
    prior = priors.each[-1]
    return isinstance(prior, VariancePrior) and prior.distribution.family == "Uniform"


def _left_out(posterior: UnitPosterior) -> list[LeftOutRecords]:
    """Fit each part at typical parameters. Under false links, fit their working model at the posterior's mean."""
    hierarchy, links = posterior.hierarchy, posterior.hierarchy.links
    if not isinstance(links, FalseLinks):
        each = zip(hierarchy.parts, posterior.prediction.central, posterior.typical, strict=True)
        return [LeftOutRecords(part, fitted, values) for part, fitted, values in each]

    mean = Draws.read(hierarchy, {name: draws.mean(axis=0)[None] for name, draws in posterior.sample.items()})
    effects = [
        ScaledEffects(own.dense, own.random_effects, np.zeros((1, 0)) if own.clusters is None else own.clusters)
        for own in mean.parts
    ]
    linked = Linked(hierarchy, links, {name: values[0] for name, values in mean.values.items()})
    working = linked.at(hierarchy.outcomes, effects)
    parts = []
    for k, part in enumerate(replace(hierarchy, outcomes=working.outcomes).parts):
        fitted = fitter(part, (posterior.priors[k].coefficients, k)).at(posterior.typical[k])
        parts.append(LeftOutRecords(part, fitted, posterior.typical[k], working.owners[k]))
    return parts


def _summarised(spec: UnitSpec, posterior: UnitPosterior, handed_over: str, plug_in: Callable[[], Array]) -> Estimation:
    data, hierarchy, source = spec.general, posterior.hierarchy, posterior.source
    if isinstance(source, IndependentDraws) and source.summary is not None:
        theta, shrinkage = source.summary
    elif hierarchy.components:
        theta, shrinkage = Drawn(posterior, "theta"), posterior.areas["shrinkage"].mean(axis=0)
    else:
        theta, shrinkage = Drawn(posterior, "theta"), posterior.prediction.shrinkage(posterior.sample).mean(axis=0)

    features = [component.title for component in hierarchy.components if component.title]
    if features and spec.surveys is not None:
        features.append("other surveys")
    if data.records.weights is not None:
        features.append("survey weights")
    priors = [words for one in posterior.priors for words in str(one).split("; ")]
    priors += [component.priors for component in hierarchy.components if component.priors]
    warnings = [*data.warnings, *(posterior.convergence.problems() if posterior.convergence else ())]
    if data.units is None:
        warnings += separation_warnings(data.records, hierarchy.census.family)
        warnings += log_link_warnings(data.records, posterior.prediction, posterior.sample, theta)

    residuals = posterior.unit_residuals if hierarchy.mixed else None
    checks, tables = checking(data, hierarchy, lambda: posterior.replicated, partial(_left_out, posterior), residuals)
    return Estimation(
        title="hierarchical Bayes" + (f" with {' and '.join(features)}" if features else ""),
        theta=theta,
        parameters=posterior.parameters(),
        shrinkage=Shrinkage(shrinkage, partial(Drawn, posterior, "shrinkage"), plug_in),
        checking=replace(checks, left_out_scores=lambda: posterior.replicated.left_out),
        details={
            **hierarchy.details,
            "Priors": "; ".join(dict.fromkeys(priors)),
            "Engine": posterior.engine + handed_over,
        },
        warnings=warnings,
        posterior=posterior,
        adjusting=Adjusting(
            cells=cells(data, lambda: (posterior.prediction, posterior.sample), posterior.sampling.seed)
        ),
        combinations=hierarchy.combinations,
        tables=tables,
    )
