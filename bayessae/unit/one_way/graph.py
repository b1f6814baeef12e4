"""The collapsed PyMC graph: normal errors and area effects, which are integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.bayes import regression
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import CoefficientPrior, PriorChoice, PriorLike, VariancePrior, variance_variable
from bayessae.engines.priors import FLAT_RATIO_POWER
from bayessae.unit.inputs.units import Units

DIMS = {"coefficients": ("term",), "area_variance": (), "unit_variance": ()}

# The chains start from the coefficients at these variances, which are typical of scaled data. A judgement.
_START_AREA_VARIANCE = 0.3
_START_UNIT_VARIANCE = 1.0


@dataclass(frozen=True)
class OneWayPriors:
    """The priors of the scaled β, A and σ².

    If ``flat``, the two variances have the joint density 1 / σ⁴. That is 1 / σ², and flat on the ratio A / σ².
    """

    coefficients: CoefficientPrior
    area_variance: VariancePrior
    unit_variance: VariancePrior
    flat: bool

    def __str__(self) -> str:
        if self.flat:
            return f"{self.coefficients}; 1 / unit_variance, flat on the variance ratio"
        return f"{self.coefficients}; {self.area_variance}; {self.unit_variance}"


class OneWayStructure(NamedTuple):
    """All that shapes the graph, apart from its numbers: the forms of the variances' priors."""

    area_prior: tuple[str, bool, str]
    unit_prior: tuple[str, bool, str]
    flat: bool


def resolve(data: Units, prior: PriorLike) -> tuple[Units, OneWayPriors]:
    """Turn the user's ``prior`` into priors. Return the data too, in the basis that makes β independent a priori."""
    choice = PriorChoice(prior, data.terms, ["area", "unit"])
    data, coefficients = data.with_prior(choice)
    priors = OneWayPriors(
        coefficients=coefficients,
        area_variance=choice.variance("area", data.scale),
        unit_variance=choice.variance("unit", np.sqrt(data.unit_variance_scale)),
        flat=choice.flat,
    )
    regression.refuse_flat_with_few_areas(priors.area_variance, data.between_terms, int(data.sampled.sum()))
    return data, priors


def blueprint(data: Units, priors: OneWayPriors) -> Blueprint:
    """Return the model for `build()` and NUTS. The data "unit" is the outcome's scale."""
    labels = data.records.population.labels
    scaling = {
        "centre": data.centre,
        "unit": data.scale,
        "offset": data.offset,
        "to_terms": data.to_terms,
        "unit_variance_scale": data.unit_variance_scale,
    }
    prior_arrays = priors.coefficients.data | priors.area_variance.data | priors.unit_variance.data
    structure = OneWayStructure(
        area_prior=priors.area_variance.structure, unit_prior=priors.unit_variance.structure, flat=priors.flat
    )
    start = data.summary.at(_START_AREA_VARIANCE, _START_UNIT_VARIANCE, priors.coefficients.independent)
    return Blueprint(
        _define,
        structure,
        data=scaling | {"sampled": np.flatnonzero(data.sampled)} | prior_arrays | _summary_arrays(data),
        dims={"sampled": ("sampled_area",), "offset": ("term",), "to_terms": ("term", "direction")},
        coords={
            "area": labels,
            "sampled_area": labels[data.sampled],
            "term": data.terms,
            "direction": range(len(data.terms)),
        },
        keep=("scaled_coefficients", "coefficients", "area_variance", "unit_variance"),
        start={"scaled_coefficients": start.coefficients[0]},
    )


def _summary_arrays(data: Units) -> dict[str, Any]:
    """Return the sufficient statistics, and what describes each area's unsampled units: see `Units`."""
    summary = data.weighted_summary
    within = summary.within_regression
    return {
        "size": summary.size,
        "x_means": summary.x_means,
        "y_means": summary.y_means,
        "sample_means": data.centre + data.scale * summary.y_means[data.sampled],
        "within_x": within.design,
        "within_y": within.response,
        "within_squares": within.residual_squares,
        "within_df": float(summary.within_df),
        "known": data.sampled_y,
        "rest": data.unsampled_share,
        "rest_x": data.unsampled_x,
        "noise": data.noise,
    }


def _define(data: Mapping[str, Any], structure: OneWayStructure) -> None:
    """Add the parameters, the likelihood, and the areas' means given the parameters."""
    import pymc as pm

    coefficients, area_variance = regression.parameters(data, regression.RegressionStructure(structure.area_prior))
    unit_variance = variance_variable(structure.unit_prior, data)
    if structure.flat:
        pm.Potential("unit_variance_prior", -FLAT_RATIO_POWER * pm.math.log(unit_variance))
    pm.Deterministic("unit_variance", data["unit_variance_scale"] * unit_variance)
    _observe(data, coefficients, area_variance, unit_variance)
    _define_area_means(data, coefficients, area_variance, unit_variance)


def _observe(data: Mapping[str, Any], coefficients: Any, area_variance: Any, unit_variance: Any) -> None:
    """Add the likelihood, as that of three independent sufficient statistics.

    Each area's mean is ȳ ~ N(x̄'β, A + σ² / n). The `WithinRegression` has z ~ N(Rβ, σ² I), and the residual sum of
    squares S ~ σ² χ² on its degrees of freedom.
    """
    import pymc as pm

    scale = data["unit"]
    sampled = data["sampled"]
    mean = data["centre"] + scale * (data["x_means"] @ coefficients)[sampled]
    sd = scale * pm.math.sqrt(area_variance + unit_variance / data["size"][sampled])
    pm.Normal("y", mean, sd, observed=data["sample_means"], dims="sampled_area")
    pm.Normal("scaled_within", data["within_x"] @ coefficients, pm.math.sqrt(unit_variance), observed=data["within_y"])
    pm.Gamma("scaled_squares", data["within_df"] / 2, 0.5 / unit_variance, observed=data["within_squares"])


def _define_area_means(data: Mapping[str, Any], coefficients: Any, area_variance: Any, unit_variance: Any) -> None:
    """Add each area's shrinkage, and the mean and SD of its θ given the parameters: see `NormalPosterior.theta`."""
    import pymc as pm

    scale = data["unit"]
    unsampled_share = data["rest"]
    shrinkage = unit_variance / (unit_variance + area_variance * data["size"])
    effect = (1 - shrinkage) * (data["y_means"] - data["x_means"] @ coefficients)
    mean = data["known"] + data["rest_x"] @ coefficients + unsampled_share * effect
    variance = unsampled_share**2 * area_variance * shrinkage + data["noise"] * unit_variance
    pm.Deterministic("shrinkage", unsampled_share * shrinkage, dims="area")
    pm.Deterministic("theta_mean", data["centre"] + scale * mean, dims="area")
    pm.Deterministic("theta_sd", scale * pm.math.sqrt(variance), dims="area")
