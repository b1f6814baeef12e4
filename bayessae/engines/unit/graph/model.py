"""The blueprint of a model of units: its numbers, and the order in which its variables are made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import VariancePrior, coefficient_variable
from bayessae.components.base import Component, effect_kinds, error_kinds, stretches
from bayessae.components.latent_covariates import LatentCovariates
from bayessae.effects.structures import entries
from bayessae.engines.area.graph import users_term
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import ConditionalFit, pilot
from bayessae.engines.unit.graph import area_means, derived, effects, records
from bayessae.engines.unit.graph.form import PartForm, Tensors
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.engines.unit.sources import slot_chances
from bayessae.engines.unit.summaries import AreaClusters
from bayessae.errors import InputError
from bayessae.numerics.backends import sums, tensors

type Extra = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class _UnitStructure:
    forms: tuple[PartForm, ...]
    components: tuple[Component, ...]
    mixed: bool
    one_way: bool
    closed_form: bool
    extra: Extra | None = field(compare=False)
    table: pd.DataFrame | None = field(compare=False)


def blueprint(hierarchy: Hierarchy, priors: Sequence[Priors], extra: Extra | None) -> Blueprint:
    if extra is not None and (not callable(extra) or len(hierarchy.parts) > 1):
        raise InputError("extra must be a Python function of the table of areas, and the family must have one part.")
    prior, more, labels = priors[0].coefficients, hierarchy.additions, hierarchy.areas.labels
    data: dict[str, Any] = {"offset": hierarchy.offset, "to_terms": hierarchy.to_terms, "rotation": prior.rotation}
    data |= hierarchy.linking.layout.slots
    coords = {"area": labels.get_level_values(0).unique(), "term": hierarchy.all_terms, **more.coords}
    coords["direction"] = range(len(hierarchy.all_terms))
    if not hierarchy.linking.flat:
        coords["cell"] = range(len(labels))
    elif hierarchy.components:
        coords["sampled_area"] = labels[hierarchy.areas.sampled]
    if hierarchy.components:
        data |= {"places": hierarchy.linking.layout.places, "sampled": np.flatnonzero(hierarchy.areas.sampled)}
    closed_form = area_means.has_closed_form(hierarchy) and extra is None
    one_way = area_means.is_one_way(hierarchy)
    if one_way:
        data |= area_means.arrays(hierarchy)

    forms, starts = [], []
    for k, (part, own) in enumerate(zip(hierarchy.parts, priors, strict=True)):
        fitted = pilot(part)
        forms.append(_form(k, part, own))
        arrays = _effect_arrays(part, fitted) | _record_arrays(part, fitted, len(hierarchy.x))
        data |= {f"{name}_{k}": values for name, values in arrays.items()} | _prior_arrays(part, own)
        coords[f"{part.outcome.prefix}record"] = range(len(part.row))
        starts.append(fitted.solution.dense[0, : part.terms, 0])
    start = np.linalg.solve(prior.rotation, np.concatenate(starts)) * (not prior.horseshoe)

    table = None if extra is None else hierarchy.areas.columns()
    keep = ["coefficients", *(name for form in forms for name in form.keep), *more.keep, *more.shown]
    return Blueprint(
        _define,
        _UnitStructure(tuple(forms), hierarchy.components, hierarchy.mixed, one_way, closed_form, extra, table),
        data=data | prior.data | more.data,
        dims={"offset": ("term",), "to_terms": ("term", "direction")},
        coords=coords,
        keep=tuple(dict.fromkeys(keep)),
        start={"scaled_coefficients": start, **more.start},
        reusable=extra is None,
    )


def _form(number: int, part: Part, priors: Priors) -> PartForm:
    stacked = part.stacked
    pieces = [*stacked.dense, *stacked.scattered]
    return PartForm(
        number=number,
        prefix=part.outcome.prefix,
        linking=stacked.linking,
        order=tuple(next(k for k, other in enumerate(stacked.linking.pieces) if other is piece) for piece in pieces),
        dense=len(stacked.dense),
        parameters=tuple(part.parameters),
        priors=tuple(one.structure if isinstance(one, VariancePrior) else None for one in priors.each),
        flat_ratio=priors.flat_ratio,
        family=part.family,
        weighted=bool((part.outcome.weight != 1).any()),
        powered=bool((part.design.power != 1).any()),
    )


def _prior_arrays(part: Part, priors: Priors) -> dict[str, Any]:
    data: dict[str, Any] = {}
    for parameter, prior in zip(priors.parameters, priors.each, strict=True):
        if isinstance(prior, VariancePrior):
            data |= prior.data
        else:
            data[f"{parameter.name}_prior"] = np.array(prior.values, float)
    for k, piece in enumerate([*part.stacked.dense, *part.stacked.scattered]):
        data |= {f"shared_{k}_{name}": value for name, value in piece.shared.structure.arrays().items()}
    return data


def _effect_arrays(part: Part, fitted: ConditionalFit) -> dict[str, Any]:
    """Return the designs, and about the precision with which the data show each effect."""
    design, stacked, sources, solution = part.design, part.stacked, part.sources, fitted.solution
    groups = AreaClusters.of(part, fitted.precision)
    shown = design.row_power * fitted.precision[:, 0] / (1 + solution.ratio * groups.precision)[groups.codes]
    of_units = design.z.power(2).T @ shown
    arrays: dict[str, Any] = {f"z_{name}": values for name, values in entries(sources.z).items()}
    arrays |= {
        "x": sources.x,
        "cells": sources.area,
        "row_offset": sources.offset,
        "squared_units": part.squared_scales,
    }
    arrays["local_information"] = of_units[: stacked.starts[0]].reshape(stacked.linking.layout.shape)
    of_shared = np.append(shown @ design.x[:, part.terms :] ** 2, of_units[stacked.starts[0] :])
    ends = np.cumsum([piece.shared.design.shape[1] for piece in (*stacked.dense, *stacked.scattered)], dtype=int)
    for k, information in enumerate(np.split(of_shared, ends)[:-1]):
        arrays[f"information_{k}"] = information
    if sources.cluster is not None:
        arrays |= {"cluster": sources.cluster, "cluster_information": solution.sums.size[:, 0]}
    return arrays


def _record_arrays(part: Part, fitted: ConditionalFit, all_records: int) -> dict[str, Any]:
    outcome = part.outcome
    y = outcome.y / outcome.size if outcome.normal else outcome.y
    total, total_size = part.totals(outcome.y)
    return {
        "centre": outcome.centre,
        "unit": outcome.scale,
        "outcome": y if part.family.parameters else y.astype(np.int64),
        "size": outcome.size.astype(np.int64) if part.family.name == "binomial" else outcome.size,
        "records": np.arange(all_records)[outcome.records],
        "row": part.sources.row,
        "share": part.sources.share,
        "spread": part.sources.variance,
        "slot_size": np.broadcast_to(part.slot_size, part.sources.row.shape).astype(float),
        "weight": outcome.weight,
        "power": part.design.power,
        "freed": float(np.sum(outcome.freed)),
        "total": total[:, 0],
        "total_size": total_size[:, 0],
        "precision": fitted.precision[:, 0],
        "pull": fitted.weighted_response[:, 0],
    }


def _define(data: Tensors, structure: _UnitStructure) -> None:
    import pymc as pm

    forms, components = structure.forms, structure.components
    coefficients = data["rotation"] @ coefficient_variable(data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    coefficients = coefficients.reshape((len(forms), -1))
    added = 0.0
    if structure.extra is not None and structure.table is not None:
        term = users_term(structure.extra, structure.table, "area" if forms[0].linking.flat else "cell")
        added = term[data["cells_0"]] / data["unit_0"]

    parameters = [effects.parameters(data, form) for form in forms]
    values = dict(parameters[0])
    for component in components:
        values |= {one.name: one.variable() for one in (*component.error_parameters, *component.effect_parameters)}
        values |= component.variables(data)
    predictors = [
        _predictor(data, form, structure, own, values, coefficients[form.number], added)
        for form, own in zip(forms, parameters, strict=True)
    ]
    _report(data, structure, parameters, values)
    for component in components:
        if isinstance(component, LatentCovariates) and forms[0].normal:
            derived.unread_term(data, values, coefficients[0], component)

    if structure.mixed:
        _observe_mixtures(data, structure, parameters, values, predictors)
        return
    for form, own, linear in zip(forms, parameters, predictors, strict=True):
        records.observe(data, form, own, linear)
    for component in components:
        if structure.closed_form and isinstance(component, LatentCovariates):
            area_means.define(data, values, coefficients[0], *component.given_parameters(data, values, coefficients[0]))


def _predictor(
    data: Tensors,
    form: PartForm,
    structure: _UnitStructure,
    parameters: Tensors,
    values: dict[str, Any],
    coefficients: Any,
    added: Any,
) -> records.RowPredictor:
    """Add one part's effects. ``values`` gains the components' variables that depend on them."""
    import pymc as pm
    import pytensor.tensor as pt

    components = structure.components
    own, stretch = form.own(data), stretches(components, data, values)
    local = effects.local_effects(data, form, parameters, effect_kinds(components, values), stretch.areas)
    if components and form.linking.flat:
        pm.Deterministic(f"{form.prefix}effect", own["unit"] * local[data["sampled"], 0], dims="sampled_area")
    if structure.one_way:
        derived.own_effects(data, values, coefficients, local[data["sampled"], 0])
    for component in components:
        values |= component.variables_given_effects(data, values, local)
    local = local.ravel()
    for component in components:
        if (term := component.area_term(data, values, coefficients, form.number)) is not None:
            local += sums(data["places"], term, local)

    shared = effects.shared_effects(data, form, parameters)
    dense = pm.Deterministic(f"scaled_dense_{form.number}", pt.concatenate([coefficients, *shared[: form.dense]]))
    units = pm.Deterministic(f"scaled_units_{form.number}", pt.concatenate([local, *shared[form.dense :]]))
    outer = own["x"] @ dense + own["row_offset"] + added
    outer += sums(own["z_from"], own["z_weight"] * units[own["z_to"]], outer)
    if not form.clustered:
        return records.RowPredictor(outer, None, 0.0)
    clusters = effects.cluster_effects(data, form, parameters, stretch.clusters)
    return records.RowPredictor(outer, clusters, parameters["cluster"] * stretch.clusters)


def _report(data: Tensors, structure: _UnitStructure, parameters: Sequence[Tensors], values: Tensors) -> None:
    """Add the parameters in the user's units."""
    import pymc as pm

    reported = {}
    for form, own in zip(structure.forms, parameters, strict=True):
        for k, parameter in enumerate(form.parameters):
            reported[form.prefix + parameter.label] = form.own(data)["squared_units"][k] * own[parameter.key]
    dims: dict[str, tuple[str, ...]] = {}
    for component in structure.components:
        reported = component.reported(reported, data, values, tensors())
        dims |= component.additions.shown
    for name, value in reported.items():
        pm.Deterministic(name, value, dims=dims.get(name) or None)


def _observe_mixtures(
    data: Tensors,
    structure: _UnitStructure,
    parameters: Sequence[Tensors],
    values: Tensors,
    predictors: Sequence[records.RowPredictor],
) -> None:
    """The last part has every record. An amount follows its being above zero, which says whose outcome it may be."""
    import pytensor.tensor as pt

    last = structure.forms[-1].own(data)
    own_chance = pt.ones_like(last["weight"])
    for component in structure.components:
        own_chance *= component.own_chance(data, values, tensors())
    chances = slot_chances(own_chance, last["share"])
    for form in reversed(structure.forms):
        own = form.own(data)
        kinds = error_kinds(structure.components, data, values, own["slot_size"], tensors()) if form.normal else []
        chances = records.observe_mixture(
            data, form, parameters[form.number], predictors[form.number], chances[:, own["records"]], kinds
        )
