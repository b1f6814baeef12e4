"""The collapsed PyMC graph: normal errors and area effects, which are integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayessae.bayes import regression
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import CoefficientPrior, PriorChoice, PriorLike, VariancePrior, variance_variable
from bayessae.unit.inputs.units import Units

DIMS = {"coefficients": ("term",), "area_variance": (), "unit_variance": ()}


@dataclass(frozen=True)
class OneWayPriors:
    """``flat`` gives the unit variance the density 1 / σ⁴: that is 1 / σ², and flat on the ratio of the variances."""

    coefficients: CoefficientPrior
    area: VariancePrior
    unit: VariancePrior
    flat: bool

    def __str__(self) -> str:
        variances = "1 / unit_variance, flat on the variance ratio" if self.flat else f"{self.area}; {self.unit}"
        return f"{self.coefficients}; {variances}"


class OneWayStructure(NamedTuple):
    area_prior: tuple[str, bool, str]
    unit_prior: tuple[str, bool, str]
    flat: bool


def resolve(data: Units, prior: PriorLike) -> tuple[Units, OneWayPriors]:
    choice = PriorChoice(prior, data.terms, ["area", "unit"])
    data, coefficients = data.with_prior(choice)
    area, unit = choice.variance("area", data.scale), choice.variance("unit", np.sqrt(data.unit_variance_scale))
    regression.refuse_flat_with_few_areas(area, data.between_terms, int(data.sampled.sum()))
    return data, OneWayPriors(coefficients, area, unit, choice.flat)


def blueprint(data: Units, priors: OneWayPriors) -> Blueprint:
    labels = data.records.population.labels
    shared = {"centre": data.centre, "unit": data.scale, "offset": data.offset, "to_terms": data.to_terms}
    shared |= {"unit_variance_scale": data.unit_variance_scale, "sampled": np.flatnonzero(data.sampled)}
    coefficients = data.summary.at(0.3, 1.0, priors.coefficients.independent).coefficients[0]
    return Blueprint(
        _define,
        OneWayStructure(priors.area.structure, priors.unit.structure, priors.flat),
        data=shared | priors.coefficients.data | priors.area.data | priors.unit.data | _summary_arrays(data),
        dims={"sampled": ("sampled_area",), "offset": ("term",), "to_terms": ("term", "direction")},
        coords={
            "area": labels,
            "sampled_area": labels[data.sampled],
            "term": data.terms,
            "direction": range(len(data.terms)),
        },
        keep=("scaled_coefficients", "coefficients", "area_variance", "unit_variance"),
        start={"scaled_coefficients": coefficients},
    )


def _define(data: Mapping[str, Any], structure: OneWayStructure) -> None:
    import pymc as pm

    coefficients, area_variance = regression.parameters(data, regression.RegressionStructure(structure.area_prior))
    unit_variance = variance_variable(structure.unit_prior, data)
    if structure.flat:
        pm.Potential("unit_variance_prior", -2 * pm.math.log(unit_variance))
    pm.Deterministic("unit_variance", data["unit_variance_scale"] * unit_variance)
    _normal_likelihood(data, coefficients, area_variance, unit_variance)


def _summary_arrays(data: Units) -> dict[str, Any]:
    """Return the sufficient statistics that `_normal_likelihood` reads."""
    summary = data.weighted_summary
    root, z, squares = summary.within_regression
    return {
        "size": summary.size,
        "x_means": summary.means[:, :-1],
        "y_means": summary.means[:, -1],
        "sample_means": data.centre + data.scale * summary.means[data.sampled, -1],
        "within_x": root,
        "within_y": z,
        "within_squares": squares,
        "within_df": float(summary.within_df),
        **{name: getattr(data, name) for name in ("known", "rest", "rest_x", "noise")},
    }


def _normal_likelihood(data: Mapping[str, Any], coefficients: Any, area: Any, unit: Any) -> None:
    """Add the likelihood of normal units whose area effects are N(0, area), and θ's distribution given them.

    It is written for the sufficient statistics: the area means, the within-area regression and its sum of squares.
    """
    import pymc as pm

    centre, scale, sampled, size = data["centre"], data["unit"], data["sampled"], data["size"]
    mean = data["x_means"] @ coefficients
    total = area + unit / size[sampled]
    sd = scale * pm.math.sqrt(total)
    pm.Normal("y", centre + scale * mean[sampled], sd, observed=data["sample_means"], dims="sampled_area")
    pm.Normal("scaled_within", data["within_x"] @ coefficients, pm.math.sqrt(unit), observed=data["within_y"])
    pm.Gamma("scaled_squares", data["within_df"] / 2, 0.5 / unit, observed=data["within_squares"])

    shrinkage, rest = unit / (unit + area * size), data["rest"]
    effect = (1 - shrinkage) * (data["y_means"] - mean)
    best = data["known"] + data["rest_x"] @ coefficients + rest * effect
    pm.Deterministic("shrinkage", rest * shrinkage, dims="area")
    pm.Deterministic("theta_mean", centre + scale * best, dims="area")
    pm.Deterministic("theta_sd", scale * pm.math.sqrt(rest**2 * area * shrinkage + data["noise"] * unit), dims="area")
