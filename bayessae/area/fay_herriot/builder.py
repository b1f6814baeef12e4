"""The Fay-Herriot model's priors, and the model in PyMC with the area effects integrated out."""

from collections.abc import Mapping
from typing import Any

from bayessae.area import graph
from bayessae.area.scaled import Scaled
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import CoefficientPrior, PriorChoice, PriorLike, VariancePrior
from bayessae.bayes.regression import Structure, parameters


def resolve(data: Scaled, prior: PriorLike) -> tuple[Scaled, CoefficientPrior, VariancePrior]:
    return graph.resolve(data, PriorChoice(prior, data.terms, ["area"]))


def blueprint(data: Scaled, coefficients: CoefficientPrior, variance: VariancePrior) -> Blueprint:
    return graph.blueprint(_define, data, coefficients, variance, {"sampling_precision": data.precision})


def _define(data: Mapping[str, Any], structure: Structure) -> None:
    coefficients, area_variance = parameters(data, structure)
    graph.two_levels(data, data["x"] @ coefficients, area_variance, data["sampling_precision"])
