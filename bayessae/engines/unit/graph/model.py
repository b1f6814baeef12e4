"""The blueprint of a unit-level model: its numbers, and the order in which its variables are made."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import VariancePrior, coefficient_variable
from bayessae.components.base import Component, effect_kinds, error_kinds, stretches
from bayessae.components.latent_covariates import LatentCovariates
from bayessae.engines.area.graph import users_term
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import pilot
from bayessae.engines.unit.graph import area_means, derived, effects, records
from bayessae.engines.unit.graph.form import PartForm, Tensors
from bayessae.engines.unit.graph.part_data import part_arrays
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.engines.unit.sources import slot_chances
from bayessae.errors import InputError
from bayessae.numerics.backends import sums, tensors

#: The user's function, from the table of areas to a PyMC term of each area's predictor.
type Extra = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class _UnitStructure:
    """All that shapes the graph, apart from its numbers.

    Attributes:
        forms: Each part's.
        components: The model's.
        mixed: Whether a record's likelihood is a mixture.
        one_way, closed_form: As `area_means.is_one_way` and `area_means.has_closed_form` say.
        extra, area_table: The user's own term, and the table that it is given.
    """

    forms: tuple[PartForm, ...]
    components: tuple[Component, ...]
    mixed: bool
    one_way: bool
    closed_form: bool
    extra: Extra | None = field(compare=False)
    area_table: pd.DataFrame | None = field(compare=False)


def blueprint(hierarchy: Hierarchy, priors: Sequence[Priors], extra: Extra | None) -> Blueprint:
    """Return the model for `build()` and NUTS. A `pilot` fit of each part scales its effects, and starts the chains."""
    if extra is not None and (not callable(extra) or len(hierarchy.parts) > 1):
        raise InputError("extra must be a Python function of the table of areas, and the family must have one part.")
    coefficient_prior = priors[0].coefficients
    additions = hierarchy.additions
    data = _shared_arrays(hierarchy, coefficient_prior.rotation)
    forms = []
    pilot_coefficients = []
    for k, (part, part_priors) in enumerate(zip(hierarchy.parts, priors, strict=True)):
        fitted = pilot(part)
        forms.append(_form(k, part, part_priors))
        data |= part_arrays(k, part, part_priors, fitted, len(hierarchy.x))
        pilot_coefficients.append(fitted.solution.dense[0, : part.term_count, 0])
    start = np.linalg.solve(coefficient_prior.rotation, np.concatenate(pilot_coefficients))
    if coefficient_prior.horseshoe:
        start = np.zeros_like(start)

    structure = _UnitStructure(
        forms=tuple(forms),
        components=hierarchy.components,
        mixed=hierarchy.has_mixture_likelihood,
        one_way=area_means.is_one_way(hierarchy),
        closed_form=area_means.has_closed_form(hierarchy) and extra is None,
        extra=extra,
        area_table=None if extra is None else hierarchy.areas.columns(),
    )
    keep = ["coefficients", *(name for form in forms for name in form.keep), *additions.keep, *additions.shown]
    return Blueprint(
        _define,
        structure,
        data=data | coefficient_prior.data | additions.data,
        dims={"offset": ("term",), "to_terms": ("term", "direction")},
        coords=_coords(hierarchy),
        keep=tuple(dict.fromkeys(keep)),
        start={"scaled_coefficients": start, **additions.start},
        reusable=extra is None,
    )


def _shared_arrays(hierarchy: Hierarchy, rotation: Any) -> dict[str, Any]:
    """Return the data that belong to no one part. The ``rotation`` is that of the coefficients' prior."""
    layout = hierarchy.linking.layout
    data: dict[str, Any] = {"offset": hierarchy.offset, "to_terms": hierarchy.to_terms, "rotation": rotation}
    data |= layout.slots
    if hierarchy.components:
        data |= {"places": layout.places, "sampled": np.flatnonzero(hierarchy.areas.sampled)}
    if area_means.is_one_way(hierarchy):
        data |= area_means.arrays(hierarchy)
    return data


def _coords(hierarchy: Hierarchy) -> dict[str, Any]:
    """Return the labels of the model's dimensions. With periods, a "cell" is one area in one period."""
    labels = hierarchy.areas.labels
    coords = {"area": labels.get_level_values(0).unique(), "term": hierarchy.all_terms, **hierarchy.additions.coords}
    coords["direction"] = range(len(hierarchy.all_terms))
    if not hierarchy.linking.one_slot:
        coords["cell"] = range(len(labels))
    elif hierarchy.components:
        coords["sampled_area"] = labels[hierarchy.areas.sampled]
    for part in hierarchy.parts:
        coords[f"{part.outcome.prefix}record"] = range(len(part.row))
    return coords


def _form(number: int, part: Part, priors: Priors) -> PartForm:
    """Return the structure of the part with this ``number``."""
    stacked = part.stacked
    position = {id(piece): k for k, piece in enumerate(stacked.linking.pieces)}  # Two pieces may compare equal.
    return PartForm(
        number=number,
        prefix=part.outcome.prefix,
        linking=stacked.linking,
        piece_order=tuple(position[id(piece)] for piece in (*stacked.dense_pieces, *stacked.sparse_pieces)),
        dense_pieces=len(stacked.dense_pieces),
        parameters=tuple(part.parameters),
        variance_priors=tuple(prior.structure if isinstance(prior, VariancePrior) else None for prior in priors.each),
        flat_ratio=priors.flat_ratio,
        family=part.family,
        weighted_records=bool((part.outcome.weight != 1).any()),
        weighted_clusters=bool((part.design.power != 1).any()),
    )


def _define(data: Tensors, structure: _UnitStructure) -> None:
    """Add the coefficients, the parameters, each part's effects, what users see, and last the records."""
    import pymc as pm

    forms = structure.forms
    components = structure.components
    all_coefficients = data["rotation"] @ coefficient_variable(data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ all_coefficients, dims="term")
    coefficients = all_coefficients.reshape((len(forms), -1))  # (parts, terms)
    extra_by_row = 0.0
    if structure.extra is not None and structure.area_table is not None:
        by_area = users_term(structure.extra, structure.area_table, "area" if forms[0].linking.one_slot else "cell")
        extra_by_row = by_area[data["cells_0"]] / data["unit_0"]

    parameters = [effects.parameters(data, form) for form in forms]
    values = dict(parameters[0])  # The components see the first part's parameters, and one another's.
    for component in components:
        for scalar in (*component.error_parameters, *component.effect_parameters):
            values[scalar.name] = scalar.variable()
        values |= component.variables(data)
    predictors = [
        _predictor(data, form, structure, parameters[form.number], values, coefficients[form.number], extra_by_row)
        for form in forms
    ]
    _report(data, structure, parameters, values)
    surveys = [component for component in components if isinstance(component, LatentCovariates)]
    if forms[0].normal:
        for component in surveys:
            derived.name_covariates_term(data, values, coefficients[0], component)

    if structure.mixed:
        _observe_mixtures(data, structure, parameters, values, predictors)
        return
    for form in forms:
        records.observe(data, form, parameters[form.number], predictors[form.number])
    if structure.closed_form:
        for component in surveys:
            term, added_variance = component.given_parameters(data, values, coefficients[0])
            area_means.define(data, values, coefficients[0], term, added_variance)


def _predictor(
    data: Tensors,
    form: PartForm,
    structure: _UnitStructure,
    parameters: Tensors,
    values: dict[str, Any],
    coefficients: Any,
    extra_by_row: Any,
) -> records.RowPredictor:
    """Add one part's effects, and return its rows' η = x'β + offset + the user's term + z'u, and its clusters' effects.

    ``values`` gains the components' variables that depend on the effects.
    """
    import pymc as pm
    import pytensor.tensor as pt

    components = structure.components
    part_data = form.select(data)
    variance_factors = stretches(components, data, values)
    local = effects.local_effects(data, form, parameters, effect_kinds(components, values), variance_factors.areas)
    if components and form.linking.one_slot:
        pm.Deterministic(f"{form.prefix}effect", part_data["unit"] * local[data["sampled"], 0], dims="sampled_area")
    if structure.one_way:
        derived.name_own_effects(data, values, coefficients, local[data["sampled"], 0])
    for component in components:
        values |= component.variables_given_effects(data, values, local)
    local = local.ravel()
    for component in components:
        term = component.area_term(data, values, coefficients, form.number)
        if term is not None:
            local += sums(data["places"], term, local)

    shared = effects.shared_effects(data, form, parameters)
    dense = pt.concatenate([coefficients, *shared[: form.dense_pieces]])
    dense = pm.Deterministic(f"scaled_dense_{form.number}", dense)
    random_effects = pt.concatenate([local, *shared[form.dense_pieces :]])
    random_effects = pm.Deterministic(f"scaled_units_{form.number}", random_effects)
    linear = part_data["x"] @ dense + part_data["row_offset"] + extra_by_row
    linear += sums(part_data["z_from"], part_data["z_weight"] * random_effects[part_data["z_to"]], linear)
    if not form.clustered:
        return records.RowPredictor(without_clusters=linear, clusters=None, cluster_variance=0.0)
    return records.RowPredictor(
        without_clusters=linear,
        clusters=effects.cluster_effects(data, form, parameters, variance_factors.clusters),
        cluster_variance=parameters["cluster"] * variance_factors.clusters,
    )


def _report(data: Tensors, structure: _UnitStructure, parameters: Sequence[Tensors], values: Tensors) -> None:
    """Add the parameters in the user's units."""
    import pymc as pm

    reported = {}
    for form, scaled in zip(structure.forms, parameters, strict=True):
        squared_scales = form.select(data)["squared_units"]
        for k, parameter in enumerate(form.parameters):
            reported[form.prefix + parameter.label] = squared_scales[k] * scaled[parameter.key]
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
    """Add the records as mixtures over their slots and kinds of error.

    Both parts of a record have one owner. So the last part, which has every record, is observed first. The slots'
    probabilities given that an outcome is above zero are then the mixing weights of its amount.
    """
    import pytensor.tensor as pt

    last_data = structure.forms[-1].select(data)
    own_chance = pt.ones_like(last_data["weight"])
    for component in structure.components:
        own_chance *= component.own_chance(data, values, tensors())
    chances = slot_chances(own_chance, last_data["share"])
    for form in reversed(structure.forms):
        part_data = form.select(data)
        kinds = []
        if form.normal:
            kinds = error_kinds(structure.components, data, values, part_data["slot_size"], tensors())
        chances = records.observe_mixture(
            data, form, parameters[form.number], predictors[form.number], chances[:, part_data["records"]], kinds
        )
