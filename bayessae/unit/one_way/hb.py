"""Hierarchical Bayes for area effects and normal errors, by numerical integration or by NUTS."""

from functools import partial

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Sampling, run_nuts
from bayessae.bayes.priors import PriorLike
from bayessae.results.parts import Estimation
from bayessae.unit.classical.eblup import reml_shrinkage
from bayessae.unit.inputs.units import Units
from bayessae.unit.one_way import graph
from bayessae.unit.one_way.conditional import NormalPosterior
from bayessae.unit.one_way.exact import NestedErrorQuadrature


def fit(data: Units, prior: PriorLike, engine: str, sampling: Sampling) -> Estimation:
    """Fit by quadrature over the two variances if the ``engine`` is "exact", and otherwise by NUTS."""
    data, priors = graph.resolve(data, prior)
    plug_in_shrinkage = partial(reml_shrinkage, data)
    if engine == "exact":
        return NestedErrorQuadrature(data, priors, sampling).estimation(plug_in_shrinkage)
    run = run_nuts(graph.blueprint(data, priors), sampling)
    return NormalPosterior(data, run, sampling).estimation(str(priors), plug_in_shrinkage)


def blueprint(data: Units, prior: PriorLike) -> Blueprint:
    data, priors = graph.resolve(data, prior)
    return graph.blueprint(data, priors)
