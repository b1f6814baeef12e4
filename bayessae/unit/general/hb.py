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
from bayessae.engines.exploration import EngineFailure
from bayessae.engines.priors import Priors
from bayessae.engines.routes import Option, Route
from bayessae.engines.unit import importance_sampling as importance_sampling
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.fitting import fitter
from bayessae.engines.unit.gibbs import run as gibbs
from bayessae.engines.unit.graph import model as graph
from bayessae.engines.unit.graph.model import Extra
from bayessae.engines.unit.hierarchy import Hierarchy, resolve_priors
from bayessae.engines.unit.likelihood import ScaledEffects
from bayessae.engines.unit.unit_posterior import UnitPosterior
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals
from bayessae.results.parts import Adjusting, Estimation, Shrinkage
from bayessae.unit.general.component_tables import with_component_tables
from bayessae.unit.general.links import LinkedModel
from bayessae.unit.general.log_link import log_link_warnings
from bayessae.unit.general.outputs import cells, checking
from bayessae.unit.general.residuals import LeftOutRecords
from bayessae.unit.inputs.outcomes import separation_warnings
from bayessae.unit.spec import UnitSpec


def blueprint(spec: UnitSpec, prior: PriorLike, extra: Extra | None) -> Blueprint:
    """Return the model's PyMC graph, with the user's ``extra`` terms."""
    return graph.blueprint(spec.bayesian, resolve_priors(spec.bayesian, prior), extra)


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
    """Draw by the route's fast engine, or by NUTS if that is asked for or the fast one gives up.

    ``plug_in`` gives the shrinkage of the same model's frequentist fit.
    """
    hierarchy = spec.bayesian
    priors = resolve_priors(hierarchy, prior)
    needs_nuts = Option.FLEXIBLE in spec.options and _bounds_unit_variance(priors[0])
    fast = None if needs_nuts else route.engine
    source: Run | IndependentDraws | None = None
    handed_over = ""
    if call.engine(engine, fast) != "nuts":
        if route.gibbs:
            source = gibbs.run(hierarchy, priors[0], sampling)
        else:
            attempt = importance_sampling.source(hierarchy, priors, sampling)
            if isinstance(attempt, EngineFailure):
                handed_over = f"; the {fast} engine gave up, since {attempt.reason}"
            else:
                source = attempt
    if source is None:
        source = run_nuts(graph.blueprint(hierarchy, priors, extra), sampling)
    posterior = UnitPosterior(hierarchy, priors, source, sampling)
    return with_component_tables(_summarised(spec, posterior, handed_over, plug_in), spec, posterior)


def _bounds_unit_variance(priors: Priors) -> bool:
    """Say whether the unit variance, which is the last parameter, has a uniform prior.

    Flexible errors build it from several parameters, which their sampler cannot keep in bounds.
    """
    prior = priors.each[-1]
    return isinstance(prior, VariancePrior) and prior.distribution.family == "Uniform"


def _left_out(posterior: UnitPosterior) -> list[LeftOutRecords]:
    """Fit each part at typical parameters. Under false links, fit their working model at the posterior's mean."""
    hierarchy = posterior.hierarchy
    links = hierarchy.links
    if not isinstance(links, FalseLinks):
        by_part = zip(hierarchy.parts, posterior.prediction.central, posterior.typical, strict=True)
        return [LeftOutRecords(part, fitted, values) for part, fitted, values in by_part]

    mean = Draws.read(hierarchy, {name: draws.mean(axis=0)[None] for name, draws in posterior.sample.items()})
    effects = []
    for part_mean in mean.parts:
        clusters = np.zeros((1, 0)) if part_mean.clusters is None else part_mean.clusters
        effects.append(ScaledEffects(dense=part_mean.dense, random_effects=part_mean.random_effects, clusters=clusters))
    linked = LinkedModel(hierarchy, links, {name: values[0] for name, values in mean.values.items()})
    working = linked.at(hierarchy.outcomes, effects)
    parts = []
    for k, part in enumerate(replace(hierarchy, outcomes=working.outcomes).parts):
        fitted = fitter(part, (posterior.priors[k].coefficients, k)).at(posterior.typical[k])
        parts.append(LeftOutRecords(part, fitted, posterior.typical[k], working.owners[k]))
    return parts


def _areas(posterior: UnitPosterior) -> tuple[Marginals, Array]:
    """Return the posterior of the areas' means, and their mean shrinkage. An engine may have both without draws."""
    source = posterior.source
    if isinstance(source, IndependentDraws) and source.summary is not None:
        return source.summary
    theta = Drawn(posterior, "theta")
    if posterior.hierarchy.components:
        return theta, posterior.areas["shrinkage"].mean(axis=0)
    return theta, posterior.prediction.shrinkage(posterior.sample).mean(axis=0)


def _title(spec: UnitSpec, hierarchy: Hierarchy) -> str:
    """Name the components. Other surveys are named only beside another."""
    features = [component.title for component in hierarchy.components if component.title]
    if features and spec.surveys is not None:
        features.append("other surveys")
    if spec.general.records.weights is not None:
        features.append("survey weights")
    return f"hierarchical Bayes with {' and '.join(features)}" if features else "hierarchical Bayes"


def _described_priors(posterior: UnitPosterior) -> str:
    """List the priors of all parts and components, each once."""
    described = [words for priors in posterior.priors for words in str(priors).split("; ")]
    described += [component.priors for component in posterior.hierarchy.components if component.priors]
    return "; ".join(dict.fromkeys(described))


def _summarised(spec: UnitSpec, posterior: UnitPosterior, handed_over: str, plug_in: Callable[[], Array]) -> Estimation:
    """Assemble the result. ``handed_over`` says why the fast engine gave way to NUTS, if it did."""
    data = spec.general
    hierarchy = posterior.hierarchy
    theta, shrinkage = _areas(posterior)
    warnings = list(data.warnings)
    if posterior.convergence:
        warnings += posterior.convergence.problems()
    if data.units is None:
        warnings += separation_warnings(data.records, hierarchy.census.family)
        warnings += log_link_warnings(data.records, posterior.prediction, posterior.sample, theta)

    residuals = posterior.unit_residuals if hierarchy.has_mixture_likelihood else None
    checks, tables = checking(data, hierarchy, lambda: posterior.replicated, partial(_left_out, posterior), residuals)
    return Estimation(
        title=_title(spec, hierarchy),
        theta=theta,
        parameters=posterior.parameters(),
        shrinkage=Shrinkage(shrinkage, partial(Drawn, posterior, "shrinkage"), plug_in),
        checking=replace(checks, left_out_scores=lambda: posterior.replicated.left_out),
        details={
            **hierarchy.details,
            "Priors": _described_priors(posterior),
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
