"""A model of units in PyMC. Its effects are parameters, each stretched by about what the data know of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Additions, Blueprint
from bayessae.bayes.parameters import Parameter
from bayessae.bayes.priors import VariancePrior, coefficient_variable, variance_variable
from bayessae.effects.linking import Linking
from bayessae.effects.structures import Independent, entries
from bayessae.engines.area.graph import users_term
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import Closed, Fitted, Laplace
from bayessae.engines.unit.statement import Hierarchy, Part
from bayessae.engines.unit.summaries import Groups
from bayessae.errors import InputError
from bayessae.numerics.backends import sums, tensors
from bayessae.numerics.links import normal_nodes
from bayessae.observations.families import Family

type Extra = Callable[[pd.DataFrame], Any]
type Tensors = Mapping[str, Any]


@dataclass(frozen=True)
class Form:
    """What shapes one part's graph. ``number`` ends the names of its data and of its scaled variables."""

    number: int
    prefix: str
    linking: Linking
    order: tuple[int, ...]  # of the linking's pieces: the dense ones first
    dense: int
    parameters: tuple[Parameter, ...]
    priors: tuple[tuple[str, bool, str] | None, ...]  # of the variances
    family: Family
    weighted: bool
    powered: bool

    @property
    def clustered(self) -> bool:
        return any(parameter.name == "cluster" for parameter in self.parameters)

    @property
    def keep(self) -> tuple[str, ...]:
        names = ("parameters", "dense", "units", *["clusters"] * self.clustered)
        return *(f"scaled_{name}_{self.number}" for name in names), *(self.prefix + p.label for p in self.parameters)


@dataclass(frozen=True)
class Own:
    """A model's own way to finish the graph of one part: ``define(data, form, predictor, detail)``."""

    define: Callable[[Tensors, Form, "Regressors", Any], None]
    detail: Any
    additions: Additions = field(compare=False)


@dataclass(frozen=True)
class Regressors:
    """One part's scaled ``coefficients``, what the user's term adds to its rows, and factors on the SDs of effects."""

    coefficients: Any
    shift: Any
    areas: Any = 1.0
    clusters: Any = 1.0


@dataclass(frozen=True)
class _Structure:
    forms: tuple[Form, ...]
    own: Own | None
    extra: Extra | None = field(compare=False)
    table: pd.DataFrame | None = field(compare=False)


def pilot(part: Part) -> Fitted:
    values = np.array([[0.7 if parameter.name == "unit" else 0.3 for parameter in part.parameters]])
    own = (Closed if part.outcome.normal else Laplace)(part, None)
    own.precision[: part.terms, : part.terms] += 0.01 * np.eye(part.terms)
    return own.at(values)


def effect_arrays(number: int, part: Part, priors: Priors, fitted: Fitted) -> tuple[Form, dict[str, Any]]:
    """Return a part's form, and the numbers that `effects` reads."""
    design, stacked, linking, outcome = part.design, part.stacked, part.stacked.linking, part.outcome
    groups, solution = Groups.of(part, fitted.precision), fitted.solution
    shown = design.row_power * fitted.precision[:, 0] / (1 + solution.ratio * groups.precision)[groups.codes]
    own: dict[str, Any] = {f"z_{name}": values for name, values in entries(design.z).items()}
    own |= {"x": design.x, "centre": outcome.centre, "unit": outcome.unit, "squared_units": part.squared_units}
    own["local_information"] = (design.z.power(2).T @ shown)[: stacked.starts[0]].reshape(linking.layout.shape)
    pieces, data = [*stacked.dense, *stacked.scattered], dict(linking.layout.slots)
    information = np.append(shown @ design.x[:, part.terms :] ** 2, (design.z.power(2).T @ shown)[stacked.starts[0] :])
    ends = np.cumsum([piece.shared.design.shape[1] for piece in pieces], dtype=int)
    for k, (piece, values) in enumerate(zip(pieces, np.split(information, ends), strict=False)):
        own[f"information_{k}"] = values
        data |= {f"shared_{k}_{name}": value for name, value in piece.shared.structure.arrays().items()}
    if design.cluster is not None:
        own |= {"cluster": design.cluster, "cluster_information": solution.sums.size[:, 0]}
    for p, one in zip(priors.parameters, priors.each, strict=True):
        data |= one.data if isinstance(one, VariancePrior) else {f"{p.name}_prior": np.array(one.values, float)}
    form = Form(
        number,
        outcome.prefix,
        linking,
        tuple(next(k for k, other in enumerate(linking.pieces) if other is piece) for piece in pieces),
        len(stacked.dense),
        tuple(part.parameters),
        tuple(getattr(one, "structure", None) for one in priors.each),
        part.family,
        bool((outcome.weight != 1).any()),
        bool((design.power != 1).any()),
    )
    return form, data | {f"{name}_{number}": values for name, values in own.items()}


def blueprint(
    hierarchy: Hierarchy, priors: Sequence[Priors], extra: Extra | None, finish: Own | None = None
) -> Blueprint:
    if extra is not None and (not callable(extra) or len(hierarchy.parts) > 1):
        raise InputError("extra must be a Python function of the table of areas, and the family must have one part.")
    prior, more, forms, starts = priors[0].coefficients, Additions() if finish is None else finish.additions, [], []
    labels, flat = hierarchy.areas.labels, hierarchy.linking.flat
    data: dict[str, Any] = {"offset": hierarchy.offset, "to_terms": hierarchy.to_terms, "rotation": prior.rotation}
    coords = {"area": labels.get_level_values(0).unique(), "term": hierarchy.all_terms, **more.coords}
    coords |= {"direction": range(len(hierarchy.all_terms))} | ({} if flat else {"cell": range(len(labels))})
    for k, (part, own) in enumerate(zip(hierarchy.parts, priors, strict=True)):
        outcome, fitted = part.outcome, pilot(part)
        form, arrays = effect_arrays(k, part, own, fitted)
        y, size = outcome.y / outcome.size if outcome.normal else outcome.y, outcome.size
        if not part.family.parameters:
            y, size = y.astype(np.int64), size.astype(np.int64) if part.family.name == "binomial" else size
        observed = {"outcome": y, "size": size, "row": part.row, "cells": part.cells, "weight": outcome.weight}
        observed |= dict(zip(("total", "total_size"), (own[:, 0] for own in part.totals(outcome.y)), strict=True))
        observed |= {"power": part.design.power, "precision": fitted.precision[:, 0], "pull": fitted.pull[:, 0]}
        data |= arrays | {f"{name}_{k}": v for name, v in (observed | {"freed": float(np.sum(outcome.freed))}).items()}
        coords[f"{outcome.prefix}record"] = range(len(y))
        forms.append(form)
        starts.append(fitted.solution.dense[0, : part.terms, 0])
    start = np.linalg.solve(prior.rotation, np.concatenate(starts)) * (not prior.horseshoe)
    keep = [name for form in forms for name in form.keep]
    return Blueprint(
        _define,
        _Structure(tuple(forms), finish, extra, None if extra is None else hierarchy.areas.columns()),
        data=data | prior.data | more.data,
        dims={"offset": ("term",), "to_terms": ("term", "direction")},
        coords=coords,
        keep=("coefficients", *keep, *more.keep, *more.shown),
        start={"scaled_coefficients": start, **more.start},
        reusable=extra is None,
    )


def _define(data: Tensors, structure: _Structure) -> None:
    import pymc as pm

    coefficients, forms = data["rotation"] @ coefficient_variable(data), structure.forms
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    shift = 0.0
    if structure.extra is not None and structure.table is not None:
        term = users_term(structure.extra, structure.table, "area" if forms[0].linking.flat else "cell")
        shift = term[data["cells_0"]] / data["unit_0"]
    for form in forms:
        regressors = Regressors(coefficients.reshape((len(forms), -1))[form.number], shift)
        if structure.own is not None:
            structure.own.define(data, form, regressors, structure.own.detail)
        else:
            values = parameters(data, form)
            observe(data, form, values, *effects(data, form, values, regressors))


def parameters(data: Tensors, form: Form, unit_scale: Any = 1.0) -> dict[str, Any]:
    """Add a part's parameters, and return them scaled. ``unit_scale`` multiplies the unit variance as reported."""
    import pymc as pm
    import pytensor.tensor as pt

    values = {}
    for k, (p, prior) in enumerate(zip(form.parameters, form.priors, strict=True)):
        if prior is None:
            shapes = data[f"{form.prefix}{p.name}_prior"]
            share = pm.Beta(f"scaled_{form.prefix}{p.name}", shapes[0], shapes[1])
            values[p.key] = share if p.kind == "share" else 2 * share - 1
        else:
            values[p.key] = variance_variable(prior, data)
        scale = data[f"squared_units_{form.number}"][k] * (unit_scale if p.name == "unit" else 1)
        pm.Deterministic(form.prefix + p.label, scale * values[p.key])
    pm.Deterministic(f"scaled_parameters_{form.number}", pt.stack([values[p.key] for p in form.parameters]))
    return values


def effects(data: Tensors, form: Form, values: Tensors, regressors: Regressors) -> tuple[Any, Any]:
    """Add a part's effects. Return the rows' scaled predictors without their clusters' effects, and those effects."""
    import pymc as pm
    import pytensor.tensor as pt

    def own(name: str) -> Any:
        return data[f"{name}_{form.number}"]

    def independent(name: str, variance: Any, information: Any) -> Any:
        label = f"scaled_{form.prefix}{name}_effects"
        return Independent(0).variable(label, own, 0, variance * information, shape=information.shape)

    linking, information = form.linking, own("local_information")
    parts, units = [], pt.zeros_like(information)
    if any(effect.local(values, data) is not None for effect in linking.effects):
        block = linking.block(values, data)
        if linking.flat:
            sd = block[0, 0] ** 0.5 * regressors.areas
            units = sd * independent("area", sd**2, information)
        else:
            root = pt.linalg.cholesky(block + 1e-9 * pt.eye(block.shape[0]))
            units = independent("area", 1, information @ root**2) @ root.T
    for k, piece in enumerate(linking.pieces[place] for place in form.order):
        (variance, dependence), on_map = linking.spread(piece, values), piece.effect.name == "area"
        name = f"scaled_{form.prefix}{'field' if on_map else piece.effect.name + '_effects'}"
        arrays = lambda key, k=k: data[f"shared_{k}_{key}"]  # noqa: E731
        known = variance * own(f"information_{k}")
        parts.append(variance**0.5 * piece.shared.structure.variable(name, arrays, dependence, known))
    dense = pm.Deterministic(
        f"scaled_dense_{form.number}", pt.concatenate([regressors.coefficients, *parts[: form.dense]])
    )
    units = pm.Deterministic(f"scaled_units_{form.number}", pt.concatenate([units.ravel(), *parts[form.dense :]]))
    linear = own("x") @ dense + regressors.shift
    linear += sums(own("z_from"), own("z_weight") * units[own("z_to")], linear)
    if not form.clustered:
        return linear, None
    sd = values["cluster"] ** 0.5 * regressors.clusters
    clusters = sd * independent("cluster", sd**2, own("cluster_information"))
    return linear, pm.Deterministic(f"scaled_clusters_{form.number}", clusters)


def observe(data: Tensors, form: Form, values: Tensors, outer: Any, clusters: Any) -> None:
    import pymc as pm
    import pytensor.tensor as pt

    def own(name: str) -> Any:
        return data[f"{name}_{form.number}"]

    family, normal, ops = form.family, form.family.name == "normal", tensors()
    dispersion = values.get("unit", 1.0) * (own("unit") ** 2 if normal else 1)

    def kernel(total: Any, size: Any, scaled: Any) -> Any:
        return family.kernel(total, size, own("centre") + own("unit") * scaled, dispersion, ops)

    scaled = outer if clusters is None else outer + clusters[own("cluster")]
    linear, name = (own("centre") + own("unit") * scaled)[own("row")], f"{form.prefix}y"
    family.observe(name, own("outcome"), own("size"), linear, dispersion, dims=f"{form.prefix}record")
    if not (form.weighted or form.powered):
        return
    y = own("outcome") * (own("size") if normal else 1)
    remainder, weight = family.remainder(y, own("size"), dispersion, ops), own("weight")
    total = ((weight - 1) * (family.kernel(y, own("size"), linear, dispersion, ops) + remainder)).sum()
    total -= own("freed") * pt.log(dispersion) / 2 if normal else 0
    if form.powered:  # A cluster's weight raises its likelihood with its effect integrated out, here by quadrature.
        cluster, power, noise = own("cluster"), own("power"), values["unit"] if normal else 1
        variance = 1 / (1 / values["cluster"] + own("cluster_information") / noise)
        mean = variance * sums(cluster, own("pull") - own("precision") * outer, power) / noise
        terms = []
        for node, mass in zip(*normal_nodes(1 if normal else 7), strict=True):
            effect = mean + node * variance**0.5
            height = sums(cluster, kernel(own("total"), own("total_size"), outer + effect[cluster]), power)
            terms.append(height + (node**2 - effect**2 / values["cluster"]) / 2 + np.log(mass))
        marginal = pt.logsumexp(pt.stack(terms), axis=0) + pt.log(variance / values["cluster"]) / 2
        total += (power - 1) @ marginal + ((power - 1)[cluster][own("row")] * weight * remainder).sum()
    pm.Potential(f"{form.prefix}survey_weights", total)


def cluster_weights(data: Tensors, form: Form, values: Tensors, clusters: Any, stretch: Any = 1.0) -> Any:
    """Return the records' powers, where their errors are not normal and a cluster's effect cannot be integrated out.

    The prior of that effect takes the cluster's power too, and a normal approximation keeps the variances unbiased.
    """
    import pymc as pm

    if not form.powered:
        return data["weight_0"]
    variance, power = values["cluster"] * stretch, data["power_0"]
    inflation = 1 + variance * data["cluster_information_0"] / values["unit"]
    pm.Potential("cluster_weights", (1 - power) @ (clusters**2 / variance + pm.math.log(inflation)) / 2)
    return data["weight_0"] * power[data["cluster_0"]]
