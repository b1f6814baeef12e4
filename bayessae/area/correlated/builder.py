"""The correlated models in PyMC. All effects are integrated out but for a field on a map, which stays a parameter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from bayessae.area.correlated import likelihoods
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.effects import Effects, slot_shapes
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import (
    CoefficientPrior,
    PriorChoice,
    PriorLike,
    VariancePrior,
    coefficient_variable,
    variance_variable,
)
from bayessae.bayes.regression import refuse_flat_with_few_areas
from bayessae.numerics.arrays import Array
from bayessae.numerics.fields import RIDGE, Autoregressive, Intrinsic


@dataclass(frozen=True)
class Priors:
    coefficients: CoefficientPrior
    variances: Mapping[str, VariancePrior]  # by the parameter's own name
    effects: Effects

    def __str__(self) -> str:
        bounded = ["shares and correlations uniform"] * (len(self.variances) < len(self.effects.parameters))
        bounded = ["correlations ~ LKJ(2)"] if self.effects.within == "outcomes_unstructured" else bounded
        return "; ".join([str(self.coefficients), *map(str, self.variances.values()), *bounded])

    def from_real_line(self, points: Array) -> tuple[Array, Array]:
        """Map points, shaped (count, parameters), to the parameters' values, and return the points' log density."""
        values, log_density = np.empty(points.shape), np.zeros(len(points))
        for k, (name, kind, shape) in enumerate(self.effects.parameters):
            if kind == "variance":
                values[:, k], term = self.variances[name].from_log_scale(points[:, k])
            else:
                share = np.clip(special.expit(points[:, k]), 1e-7, 1 - 1e-7)
                values[:, k] = share if kind == "share" else 2 * share - 1
                term = shape * (special.log_expit(points[:, k]) + special.log_expit(-points[:, k]))
            log_density += term
        return values, log_density


class Structure(NamedTuple):
    effects: Effects
    priors: tuple[tuple[str, bool, str], ...]
    dims: tuple[tuple[str, tuple[str, ...]], ...]


def resolve(cells: Cells, prior: PriorLike) -> tuple[Cells, Priors]:
    names = [parameter.name for parameter in cells.effects.parameters if parameter.kind == "variance"]
    by_outcome = "area_0" in names
    stems = [f"{outcome}_area" for outcome in cells.outcomes] if by_outcome else names
    choice = PriorChoice(prior, cells.terms, stems)
    coefficients = choice.coefficients(cells.offset, cells.to_terms, max(1.0, np.sqrt(np.nanmean(cells.y**2))))
    variances = {
        name: choice.variance(stem, cells.units[k * by_outcome])
        for k, (name, stem) in enumerate(zip(names, stems, strict=True))
    }
    upper = len(np.unique(cells.panel.upper[cells.group[cells.sampled]]))
    for variance in variances.values():
        refuse_flat_with_few_areas(variance, len(cells.terms), upper - 2 * (len(variances) - 1))
    return cells.turned(coefficients.rotation), Priors(coefficients, variances, cells.effects)


def blueprint(cells: Cells, priors: Priors) -> Blueprint:
    panel, rows = cells.panel, cells.sampled
    variances = [replace(prior, stem=name) for name, prior in priors.variances.items()]
    data = {
        "x": cells.x[rows],
        "direct": (cells.centre + cells.unit * cells.y)[rows],
        "centre": cells.centre[rows],
        "unit": cells.unit[rows],
        "outcome_unit": cells.units,
        "offset": cells.offset,
        "to_terms": cells.to_terms,
        "upper": panel.upper[cells.group[rows]],
        "sampling_variance": cells.variance[rows],
        **slot_shapes(cells.steps),
        **priors.coefficients.data,
    }
    for prior in variances:
        data |= prior.data
    if len(cells.steps) > 1:
        data |= {
            "place": cells.grid((np.cumsum(rows) - 1) * rows),
            "seen": 1.0 * panel.seen,
            "padded_sampling": panel.padded,
        }
    coords = {
        "term": cells.terms,
        "direction": range(len(cells.terms)),
        "sampled_cell": range(rows.sum()),
        **cells.coords,
    }
    if isinstance(panel.field, Autoregressive | Intrinsic):
        data |= _field_arrays(panel.field)
        coords["area"] = cells.areas.labels.get_level_values(0).unique()
    start = cells.joint(np.full((1, len(cells.effects.parameters)), 0.4)).gls(priors.coefficients.independent)
    return Blueprint(
        _define,
        Structure(cells.effects, tuple(prior.structure for prior in variances), tuple(cells.dims.items())),
        data=data,
        dims={"offset": ("term",), "to_terms": ("term", "direction"), "direct": ("sampled_cell",)},
        coords=coords,
        keep=("scaled_coefficients", "coefficients", "scaled_parameters", *cells.dims),
        start={"scaled_coefficients": start.coefficients[0]},
    )


def _field_arrays(field: Autoregressive | Intrinsic) -> dict[str, Array]:
    if isinstance(field, Autoregressive):
        matrix, roots = field.weights.tocoo(), np.linalg.eigvals(field.weights.toarray())
        own = {"field_real": roots.real, "field_imaginary": roots.imag}
    else:
        matrix = (field.precision + RIDGE * sparse.eye_array(len(field.parts))).tocoo()
        own = {
            "field_part": field.parts.astype(np.int64),
            "field_share": ~field.islands / np.bincount(field.parts)[field.parts],
        }
    return {
        "field_from": matrix.row.astype(np.int64),
        "field_to": matrix.col.astype(np.int64),
        "field_weight": matrix.data,
    } | own


def _define(data: Mapping[str, Any], structure: Structure) -> None:
    import pymc as pm
    import pytensor.tensor as pt

    effects, coefficients = structure.effects, coefficient_variable(data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    values = {prior[0]: variance_variable(prior, data) for prior in structure.priors}
    for name, kind, shape in effects.parameters:
        if kind != "variance":
            share = pm.Beta(f"scaled_{name}", shape, shape)
            values[name] = share if kind == "share" else 2 * share - 1
    pm.Deterministic("scaled_parameters", pt.stack([values[parameter.name] for parameter in effects.parameters]))
    reported = effects.reported(values, [data["outcome_unit"][k] for k in range(max(effects.outcomes, 1))])
    for name, dims in structure.dims:
        pm.Deterministic(name, pt.stack(reported[name]) if dims else reported[name], dims=dims or None)

    (block, variance, dependence), mean = effects.spread(values, data), data["x"] @ coefficients
    if effects.across == "sar":
        mean += pt.sqrt(variance) * likelihoods.autoregressive_field(data, dependence)[data["upper"]]
    elif effects.across == "bym2":
        mean += pt.sqrt(variance) * likelihoods.intrinsic_field(data)[data["upper"]]
    elif effects.across == "independent":
        block += variance
    if effects.across == "parent":
        likelihoods.with_parents(data, mean, block[0, 0] + data["sampling_variance"], variance)
    elif "place" in data:
        likelihoods.in_blocks(data, mean, block)
    else:
        sd = data["unit"] * pt.sqrt(block[0, 0] + data["sampling_variance"])
        pm.Normal("y", data["centre"] + data["unit"] * mean, sd, observed=data["direct"], dims="sampled_cell")
