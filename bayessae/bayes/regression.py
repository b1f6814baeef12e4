"""The coefficients and the area variance, as every model's PyMC graph has them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayessae.bayes.priors import VariancePrior, coefficient_variable, variance_variable
from bayessae.errors import InputError


class RegressionStructure(NamedTuple):
    area_prior: tuple[str, bool, str]
    extra: Any = None  # whatever else shapes one model's graph


def parameters(data: Mapping[str, Any], structure: RegressionStructure) -> tuple[Any, Any]:
    """Add the coefficients and the area variance in the user's units, and return them scaled."""
    import pymc as pm

    coefficients, area_variance = coefficient_variable(data), variance_variable(structure.area_prior, data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    pm.Deterministic("area_variance", data["unit"] ** 2 * area_variance)
    return coefficients, area_variance


def refuse_flat_with_few_areas(variance: VariancePrior, terms: int, areas: int) -> None:
    if variance.flat and areas < terms + 5:
        raise InputError(
            f"Too few areas for a flat prior: with {terms} coefficients, the area variance has a finite posterior mean "
            f"only from {terms + 5} sampled areas, and there are {areas}. Use prior='default'."
        )
