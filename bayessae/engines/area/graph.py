"""A statement in PyMC. Shared effects are parameters, and the observation integrates out the local ones if it can."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes import latent
from bayessae.bayes.blueprint import Additions, Blueprint
from bayessae.bayes.priors import VariancePrior, coefficient_variable, variance_variable
from bayessae.effects.base import Values
from bayessae.effects.grouped import Grouped
from bayessae.effects.linking import OutcomeEffect
from bayessae.effects.structures import entries
from bayessae.engines.area.area_spec import AreaForm, AreaSpec
from bayessae.engines.priors import Priors
from bayessae.errors import InputError
from bayessae.numerics.backends import sums
from bayessae.observations.base import AreaPredictor

type Extra = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class _AreaStructure:
    form: AreaForm
    priors: tuple[tuple[str, bool, str] | None, ...]  # of the variances
    extra: Extra | None = field(compare=False)


def additions(statement: AreaSpec) -> Additions:
    """Return what the observation and any noisy covariates add to the graph, and so to the draws."""
    linking, cells = statement.linking, statement.cells
    own = statement.observation.additions(cells, _cell_labels(statement)[cells.sampled])
    if linking.noisy is None:
        return own
    own = replace(own, data=own.data | linking.noisy.arrays(linking.layout) | {"to_slopes": statement.to_slopes})
    own = replace(own, coords=own.coords | {"covariate": list(linking.noisy.readings.names)})
    return replace(own, keep=own.keep + latent.KEEP, shown=own.shown | latent.DIMS) if linking.noisy.structural else own


def _cell_labels(statement: AreaSpec) -> pd.Index:
    return statement.areas.labels if statement.linking.flat else pd.RangeIndex(len(statement.cells.y))


def _sampled_dim(form: AreaForm) -> str:
    return "sampled_area" if form.linking.separate else "sampled_cell"


def blueprint(statement: AreaSpec, priors: Priors, extra: Extra | None) -> Blueprint:
    form, cells, linking, own = statement.form, statement.cells, statement.linking, additions(statement)
    layout, sampled, every = linking.layout, np.flatnonzero(cells.sampled), "area" if linking.flat else "cell"
    if extra is not None and (not callable(extra) or len(statement.terms) > 1):
        raise InputError("extra must be a Python function of the table of areas, and the model must have one outcome.")
    data = {
        "x": cells.x,
        "centre": cells.centre,
        "unit": cells.scale,
        "offset": cells.offset,
        "to_terms": cells.to_terms,
    }
    data |= {"sampled": sampled, "sampling_variance": cells.variance[sampled], "parameter_units": statement.scales}
    data |= layout.slots | priors.coefficients.data | own.data
    if not linking.flat:
        data |= {
            "place": layout.grid((np.cumsum(cells.sampled) - 1) * cells.sampled),
            "seen": 1.0 * statement.panel.seen,
            "padding": statement.panel.padding,
            "pairs": 1.0 * statement.panel.pairs,
            "sampled_place": layout.places[sampled],
            "sampled_slot": layout.places[sampled] % layout.shape[1],
            "slot_unit": np.tile(statement.outcome_scales, len(layout.steps)),
        }
        if form.observation.normal and not form.observation.parameters:  # It need not be worked out at every step.
            noise = statement.joint(np.full((1, len(form.parameters)), 0.5), cells.seen(cells.variance)[None]).noise
            data["fixed_noise"] = noise[0] * statement.panel.pairs + statement.panel.padding
    each = [
        replace(one, stem=p.key) if isinstance(one, VariancePrior) else one
        for p, one in zip(form.parameters, priors.each, strict=True)
    ]
    for parameter, prior in zip(form.parameters, each, strict=True):
        data |= (
            prior.data
            if isinstance(prior, VariancePrior)
            else {f"{parameter.key}_prior": np.array(prior.values, float)}
        )
    for k, piece in enumerate(linking.pieces):
        design = linking.design(piece)
        arrays = piece.shared.structure.arrays() | {f"design_{name}": value for name, value in entries(design).items()}
        data |= {f"shared_{k}_{name}": value for name, value in (arrays | {"zeros": np.zeros(design.shape[1])}).items()}
    coords = {
        "area": statement.areas.labels.get_level_values(0).unique(),
        every: _cell_labels(statement),
        _sampled_dim(form): cells.labels[sampled] if linking.separate else range(len(sampled)),
        "direction": range(len(cells.terms)),
    }
    dims = {"x": (every, "direction"), "offset": ("term",), "to_terms": ("term", "direction")}
    start = cells.regression.at(1.0, priors.coefficients.independent).coefficients[0]
    return Blueprint(
        _define,
        _AreaStructure(form, tuple(getattr(prior, "structure", None) for prior in each), extra),
        data=data,
        dims=dims | dict.fromkeys(("direct", "sampled"), (_sampled_dim(form),)),
        coords=coords | statement.coords | own.coords,
        keep=("scaled_coefficients", "coefficients", "scaled_parameters", *form.dims, *own.keep, *own.shown),
        start={"scaled_coefficients": start * (not priors.coefficients.horseshoe), **own.start},
        reusable=extra is None,
    )


def _define(data: Mapping[str, Any], structure: _AreaStructure) -> None:
    import pymc as pm
    import pytensor.tensor as pt

    form, linking, coefficients = structure.form, structure.form.linking, coefficient_variable(data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    values = {}
    for p, prior in zip(form.parameters, structure.priors, strict=True):
        if prior is None:
            share = pm.Beta(f"scaled_{p.key}", data[f"{p.key}_prior"][0], data[f"{p.key}_prior"][1])
            values[p.key] = share if p.kind == "share" else 2 * share - 1
        else:
            values[p.key] = variance_variable(prior, data)
    pm.Deterministic("scaled_parameters", pt.stack(list(values.values())))
    natural = form.natural(values, data["parameter_units"])
    for name, value in form.reported(natural).items():
        pm.Deterministic(name, pt.stack(value) if form.dims[name] else value, dims=form.dims[name] or None)

    mean, variance = data["x"] @ coefficients, linking.block(values, dict.fromkeys(data, 1) if linking.flat else data)
    precision = 1 / (data["sampling_variance"] + (variance if linking.flat else variance[-1, -1]))
    if (noisy := linking.noisy) is not None:
        each, true = data["to_slopes"] @ coefficients, noisy.variable(data)
        slopes = [[each[k, j] for j in range(noisy.count)] for k in range(linking.outcomes.count)]
        shift, more = (
            noisy.alone(slopes[0], true, data["readings"]) if linking.flat else noisy.together(slopes, true, data)
        )
        mean, variance = mean + shift, variance + more
    if structure.extra is not None:
        mean += (
            users_term(structure.extra, linking.layout.table.frame, "area" if linking.flat else "cell") / data["unit"]
        )
    pooled, pieces = None, linking.pieces
    if form.observation.normal and linking.flat and len(pieces) == 1 and _pools(pieces[0]):
        pooled, pieces = (linking.spread(pieces[0], values)[0], data["shared_0_design_to"][data["sampled"]]), []
    for k, piece in enumerate(pieces):
        mean += _shared(form, piece, f"shared_{k}_", data, values, sums(data["sampled"], precision, mean))
    form.observation.define(data, natural, AreaPredictor(mean, variance, _sampled_dim(form), pooled))


def _pools(piece: OutcomeEffect) -> bool:
    return isinstance(piece.effect, Grouped) and piece.effect.intercept


def _shared(form: AreaForm, piece: OutcomeEffect, prefix: str, data: Values, values: Values, precision: Any) -> Any:
    """Add one piece's units, and return what they add to each cell."""
    own: Callable[[str], Any] = lambda name: data[prefix + name]  # noqa: E731
    cell, unit, weight = map(own, ("design_from", "design_to", "design_weight"))
    (variance, dependence), on_map = form.linking.spread(piece, values), piece.effect.name == "area"
    information = variance * sums(unit, weight**2 * precision[cell], own("zeros"))
    name = "scaled_field" if on_map else f"scaled_{piece.effect.name}_effects"
    name += f"_{piece.outcome}" * (form.linking.outcomes.count > 1)
    units = piece.shared.structure.variable(name, own, dependence, information, dims="area" if on_map else None)
    return sums(cell, variance**0.5 * weight * units[unit], precision)


def users_term(extra: Extra, table: pd.DataFrame, dims: str) -> Any:
    """Run the user's function, and tag the variables that it makes."""
    import pymc as pm
    import pytensor.tensor as pt

    from bayessae.bayes.compiling import UNCOMPILED

    model = pm.modelcontext(None)
    before, term = set(model.named_vars), extra(table.copy())
    names = set(model.named_vars) - before
    if taken := names & {"theta", "shrinkage", "y", "extra", "chain", "draw", "sampled_theta", *model.coords}:
        raise InputError(f"extra makes a variable named {min(taken)!r}, as the model does. Give it another name.")
    try:
        term = pt.as_tensor_variable(term.to_numpy() if isinstance(term, pd.Series) else term).astype(float)
        shape = tuple(term.shape.eval(mode=UNCOMPILED).tolist())
    except (TypeError, ValueError, NotImplementedError):
        shape = None
    if shape != (len(table),):
        what = "no tensor" if shape is None else f"the shape {shape}"
        raise InputError(f"extra must return one value for each of the table's {len(table):,} rows, but gave {what}.")
    term = pm.Deterministic("extra", term, dims=dims)
    for name in (*names, "extra"):
        model[name].tag.users = True
    return term
