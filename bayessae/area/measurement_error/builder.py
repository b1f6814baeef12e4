"""The model in PyMC, with the true covariates and the area effects integrated out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayessae.area import graph
from bayessae.area.measurement_error.data import Noisy, around, functional
from bayessae.bayes import latent
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorChoice, PriorLike
from bayessae.bayes.regression import Structure, parameters


def blueprint(data: Noisy, prior: PriorLike) -> tuple[Blueprint, Noisy, str]:
    """Return the blueprint, the data in the prior's basis, and the priors in words."""
    scaled, coefficients, variance = graph.resolve(data.scaled, PriorChoice(prior, data.scaled.terms, ["area"]))
    data, names = replace(data, scaled=scaled), data.readings.names
    arrays = {"sampling_precision": scaled.precision, "to_slopes": data.to_slopes, "errors": data.errors}
    arrays |= latent.arrays(data.readings)
    keep = latent.KEEP if data.structural else ()
    extra = data.structural, len(names)
    result = graph.blueprint(_define, scaled, coefficients, variance, arrays, extra, keep, covariate=names)
    return result, data, f"{coefficients}; {variance}"


def _define(data: Mapping[str, Any], structure: Structure) -> None:
    (coefficients, area_variance), (structural, count) = parameters(data, structure), structure.extra
    slopes, readings, errors = (
        [values[k] for k in range(count)]
        for values in (data["to_slopes"] @ coefficients, data["readings"], data["errors"])
    )
    true = latent.true_covariates(data, errors) if structural else functional(readings, errors)
    mean, variance = around(data["x"] @ coefficients, slopes, readings, true)
    graph.two_levels(data, mean, area_variance + variance, data["sampling_precision"])
