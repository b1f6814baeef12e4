"""The coefficients and the area variance, as every model's PyMC graph has them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayessae.bayes.priors import VariancePrior, coefficient_variable, variance_variable
from bayessae.errors import InputError

_SPARE_AREAS = 5  # beyond the coefficients, under flat priors: see `refuse_flat_with_few_areas`


class RegressionStructure(NamedTuple):
    """The `Blueprint.structure` of a model that has coefficients and an area variance."""

    area_prior: tuple[str, bool, str]  # a `VariancePrior.structure`
    extra: Any = None  # whatever else shapes one model's graph


def parameters(data: Mapping[str, Any], structure: RegressionStructure) -> tuple[Any, Any]:
    """Add the coefficients and the area variance in the user's units, and return them scaled."""
    import pymc as pm

    coefficients = coefficient_variable(data)
    area_variance = variance_variable(structure.area_prior, data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    pm.Deterministic("area_variance", data["unit"] ** 2 * area_variance)
    return coefficients, area_variance


def refuse_flat_with_few_areas(variance: VariancePrior, terms: int, areas: int) -> None:
    """Refuse a flat prior under which the area variance A has no posterior mean.

    With m areas and p coefficients, its posterior falls as A^(−(m − p) / 2). So its mean is finite only if m − p > 4.
    """
    least_areas = terms + _SPARE_AREAS
    if variance.flat and areas < least_areas:
        raise InputError(
            f"Too few areas for a flat prior: with {terms} coefficients, the area variance has a finite posterior mean "
            f"only from {least_areas} sampled areas, and there are {areas}. Use prior='default'."
        )
