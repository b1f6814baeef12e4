"""The parts that the PyMC graphs of area-level models share."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from bayessae.area.scaled import Scaled
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import CoefficientPrior, PriorChoice, VariancePrior
from bayessae.bayes.regression import Structure, refuse_flat_with_few_areas


def resolve(data: Scaled, choice: PriorChoice) -> tuple[Scaled, CoefficientPrior, VariancePrior]:
    """Resolve the priors of the regression and of the area variance."""
    data, coefficients = data.with_prior(choice)
    variance = choice.variance("area", data.unit)
    refuse_flat_with_few_areas(variance, len(data.terms), int(data.sampled.sum()))
    return data, coefficients, variance


def blueprint(
    define: Callable[[Mapping[str, Any], Structure], None],
    data: Scaled,
    coefficients: CoefficientPrior,
    variance: VariancePrior,
    arrays: Mapping[str, Any],
    extra: Hashable = None,
    keep: tuple[str, ...] = (),
    **coords: Any,
) -> Blueprint:
    """Gather what `parameters` and `two_levels` read, with the model's own ``arrays``, variables and coordinates."""
    labels, sampled = data.survey.table.frame.index, data.sampled
    shared = {
        "x": data.x,
        "scaled_direct": np.nan_to_num(data.y),
        "direct": data.centre + data.unit * data.y[sampled],
        "sampled": np.flatnonzero(sampled),
        "centre": data.centre,
        "unit": data.unit,
        "offset": data.offset,
        "to_terms": data.to_terms,
    }
    dims = {"x": ("area", "direction"), "scaled_direct": ("area",), "direct": ("sampled_area",)}
    dims |= {"sampled": ("sampled_area",), "offset": ("term",), "to_terms": ("term", "direction")}
    return Blueprint(
        define,
        Structure(variance.structure, extra),
        data=shared | coefficients.data | variance.data | dict(arrays),
        dims=dims,
        coords={
            "area": labels,
            "sampled_area": labels[sampled],
            "term": data.terms,
            "direction": range(len(data.terms)),
            **coords,
        },
        keep=("scaled_coefficients", "coefficients", "area_variance", *keep),
        start={"scaled_coefficients": data.regression.at(1.0, coefficients.independent).coefficients[0]},
    )


def two_levels(data: Mapping[str, Any], mean: Any, variance: Any, precision: Any) -> None:
    """Add the likelihood of y ~ N(θ, 1 / precision), θ ~ N(mean, variance), and θ's distribution given y."""
    import pymc as pm

    centre, unit, sampled = data["centre"], data["unit"], data["sampled"]
    shrinkage = pm.Deterministic("shrinkage", 1 / (1 + variance * precision), dims="area")
    best = shrinkage * mean + (1 - shrinkage) * data["scaled_direct"]
    pm.Deterministic("theta_mean", centre + unit * best, dims="area")
    pm.Deterministic("theta_sd", unit * pm.math.sqrt(shrinkage * variance), dims="area")
    total = (variance[sampled] if variance.ndim else variance) + 1 / precision[sampled]
    pm.Normal(
        "y", centre + unit * mean[sampled], unit * pm.math.sqrt(total), observed=data["direct"], dims="sampled_area"
    )
