"""The joint model of direct estimates and their variances in PyMC, with the area effects integrated out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayessae.area import graph
from bayessae.area.scaled import Scaled
from bayessae.area.smoothed.variances import Smoothed
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorChoice, PriorLike, variance_variable
from bayessae.bayes.regression import Structure, parameters

_DISPERSION_UNIT = 0.5  # true variances within a factor of 2.7 of the function
_FUNCTION_SD = 3.0


def blueprint(data: Smoothed, prior: PriorLike) -> tuple[Blueprint, Scaled, str]:
    """Return the blueprint, the data in the prior's basis, and the priors in words."""
    choice = PriorChoice(prior, data.scaled.terms, ["area", "dispersion"])
    scaled, coefficients, variance = graph.resolve(data.scaled, choice)
    dispersion = choice.variance("dispersion", _DISPERSION_UNIT, proper=True)
    estimated = np.flatnonzero(data.df)
    arrays = {
        "variance_design": data.z,
        "variance_offset": data.offset,
        "variance_term_offset": data.term_offset,
        "variance_to_terms": data.to_terms,
        "half_df": data.df / 2,
        "estimated": estimated,
        "raw_variance": data.raw[estimated],
    }
    result = graph.blueprint(
        _define,
        scaled,
        coefficients,
        variance,
        arrays | dispersion.data,
        dispersion.structure,
        keep=("scaled_variance_coefficients", "variance_coefficients", "dispersion_variance", "log_sampling_variance"),
        variance_term=data.terms,
        estimated_area=scaled.survey.table.frame.index[scaled.sampled][estimated],
    )
    result = replace(result, start={**result.start, "scaled_variance_coefficients": data.fitted})
    return result, scaled, f"{coefficients}; {variance}; {dispersion}"


def _define(data: Mapping[str, Any], structure: Structure) -> None:
    import pymc as pm
    import pytensor.tensor as pt

    from bayessae.bayes.recentring import Recentred

    coefficients, area_variance = parameters(data, structure)
    function = pm.Normal("scaled_variance_coefficients", 0, _FUNCTION_SD, dims="variance_term")
    terms = data["variance_term_offset"] + data["variance_to_terms"] @ function
    pm.Deterministic("variance_coefficients", terms, dims="variance_term")
    dispersion = pm.Deterministic("dispersion_variance", _DISPERSION_UNIT**2 * variance_variable(structure.extra, data))

    def place(mu: Any, sigma: Any) -> tuple[Any, Any]:
        """As if the prior were the conjugate inverse gamma."""
        half_df = data["half_df"]
        shape, raw = sigma**-2 + half_df, pt.zeros_like(half_df)[data["estimated"]].set(data["raw_variance"])
        return pt.log((pt.exp(mu) * sigma**-2 + half_df * raw) / shape), shape**-0.5

    log_variance = pm.Normal(
        "log_sampling_variance",
        data["variance_offset"] + data["variance_design"] @ function,
        pt.sqrt(dispersion),
        dims="sampled_area",
        default_transform=Recentred(place),
    )
    precision, shape = pt.exp(-log_variance), data["half_df"][data["estimated"]]
    rate = shape * precision[data["estimated"]]
    pm.Gamma("estimated_variance", shape, rate, observed=data["raw_variance"], dims="estimated_area")
    everywhere = pt.zeros_like(data["scaled_direct"])[data["sampled"]].set(data["unit"] ** 2 * precision)
    graph.two_levels(data, data["x"] @ coefficients, area_variance, everywhere)
