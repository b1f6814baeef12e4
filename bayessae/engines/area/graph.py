"""An area-level model in PyMC.

Shared effects are variables, and the observation integrates out the local ones if it can.
`blueprint` gathers the numbers, under the names by which `_define` and the model's parts read them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.bayes import latent
from bayessae.bayes.blueprint import Additions, Blueprint
from bayessae.bayes.distributions import Distribution
from bayessae.bayes.priors import VariancePrior, coefficient_variable, variance_variable
from bayessae.effects.base import Values
from bayessae.effects.grouped import Grouped
from bayessae.effects.linking import Linking, OutcomeEffect
from bayessae.effects.noisy_covariates import CovariateTerms
from bayessae.effects.structures import sparse_entries
from bayessae.engines.area.area_spec import AreaForm, AreaSpec
from bayessae.engines.priors import Priors
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import sums
from bayessae.observations.base import AreaPredictor

type Extra = Callable[[pd.DataFrame], Any]  # the user's term of the linear predictor, from the table

_RESERVED_NAMES = frozenset({"theta", "shrinkage", "y", "extra", "chain", "draw", "sampled_theta"})


@dataclass(frozen=True)
class _AreaStructure:
    """All that `_define` needs besides numbers. Models in which it is equal share a compiled graph."""

    form: AreaForm
    priors: tuple[tuple[str, bool, str] | None, ...]  # by parameter: the form of a variance's prior; None for a beta
    extra: Extra | None = field(compare=False)


def additions(spec: AreaSpec) -> Additions:
    """Return what the observation and any noisy covariates add to the graph, and so to the draws."""
    noisy = spec.linking.noisy
    added = spec.observation.additions(spec.cells, _cell_labels(spec)[spec.cells.sampled])
    if noisy is None:
        return added
    added = replace(
        added,
        data=added.data | noisy.arrays(spec.linking.layout) | {"to_slopes": spec.to_slopes},
        coords=added.coords | {"covariate": list(noisy.readings.names)},
    )
    if not noisy.structural:
        return added
    return replace(added, keep=added.keep + latent.KEEP, shown=added.shown | latent.DIMS)


def _cell_labels(spec: AreaSpec) -> pd.Index:
    return spec.areas.labels if spec.linking.one_slot else pd.RangeIndex(len(spec.cells.y))


def _cell_dim(form: AreaForm) -> str:
    return "area" if form.linking.one_slot else "cell"


def _sampled_dim(form: AreaForm) -> str:
    return "sampled_area" if form.linking.separate else "sampled_cell"


def blueprint(spec: AreaSpec, priors: Priors, extra: Extra | None) -> Blueprint:
    """Gather the numbers, dimensions and starting values that go with `_define`, which states the model.

    The observation's `additions` bring the direct estimates. The data's names are public through ``build()``, so the
    outcome's scale factor goes by "unit" there.
    """
    if extra is not None and (not callable(extra) or len(spec.terms) > 1):
        raise InputError("extra must be a Python function of the table of areas, and the model must have one outcome.")
    form = spec.form
    cells = spec.cells
    added = additions(spec)
    each_prior = [
        replace(prior, stem=parameter.key) if isinstance(prior, VariancePrior) else prior
        for parameter, prior in zip(form.parameters, priors.each, strict=True)
    ]
    data = _regression_data(spec) | spec.linking.layout.slots | priors.coefficients.data | added.data
    if not spec.linking.one_slot:
        data |= _slot_data(spec)
    data |= _prior_data(form, each_prior) | _shared_data(spec.linking)

    sampled = np.flatnonzero(cells.sampled)
    coords = {
        "area": spec.areas.labels.get_level_values(0).unique(),
        _cell_dim(form): _cell_labels(spec),
        _sampled_dim(form): cells.labels[sampled] if spec.linking.separate else range(len(sampled)),
        "direction": range(len(cells.terms)),
    }
    dims = {
        "x": (_cell_dim(form), "direction"),
        "offset": ("term",),
        "to_terms": ("term", "direction"),
        "direct": (_sampled_dim(form),),
        "sampled": (_sampled_dim(form),),
    }
    if priors.coefficients.horseshoe:
        start = np.zeros(len(cells.terms))
    else:  # GLS at a scaled variance of 1
        start = cells.regression.at(1.0, priors.coefficients.independent).coefficients[0]
    prior_forms = tuple(prior.structure if isinstance(prior, VariancePrior) else None for prior in each_prior)
    return Blueprint(
        _define,
        _AreaStructure(form=form, priors=prior_forms, extra=extra),
        data=data,
        dims=dims,
        coords=coords | spec.coords | added.coords,
        keep=("scaled_coefficients", "coefficients", "scaled_parameters", *form.dims, *added.keep, *added.shown),
        start={"scaled_coefficients": start, **added.start},
        reusable=extra is None,
    )


def _regression_data(spec: AreaSpec) -> dict[str, Any]:
    """Return the scaled design and variances, and the maps back to the user's units. See `Scaled`."""
    cells = spec.cells
    sampled = np.flatnonzero(cells.sampled)
    return {
        "x": cells.x,
        "centre": cells.centre,
        "unit": cells.scale,
        "offset": cells.offset,
        "to_terms": cells.to_terms,
        "sampled": sampled,
        "sampling_variance": cells.variance[sampled],
        "parameter_units": spec.scales,
    }


def _slot_data(spec: AreaSpec) -> dict[str, Array]:
    """Return the maps between the sampled cells and the grid of areas by slots. See `Layout` and `Panel`."""
    cells = spec.cells
    layout = spec.linking.layout
    panel = spec.panel
    among_sampled = np.where(cells.sampled, np.cumsum(cells.sampled) - 1, 0)
    sampled_places = layout.places[cells.sampled]
    data = {
        "place": layout.grid(among_sampled),
        "seen": panel.seen.astype(float),
        "padding": panel.padding,
        "pairs": panel.pairs.astype(float),
        "sampled_place": sampled_places,
        "sampled_slot": sampled_places % layout.shape[1],
        "slot_unit": np.tile(spec.outcome_scales, len(layout.steps)),
    }
    if spec.observation.normal and not spec.observation.parameters:  # It need not be worked out at every step.
        any_values = np.full((1, len(spec.form.parameters)), 0.5)
        noise = spec.joint(any_values, cells.of_sampled(cells.variance)[None]).noise
        data["fixed_noise"] = noise[0] * panel.pairs + panel.padding
    return data


def _prior_data(form: AreaForm, priors: Sequence[VariancePrior | Distribution]) -> dict[str, Any]:
    """Return the numbers in each parameter's prior."""
    data: dict[str, Any] = {}
    for parameter, prior in zip(form.parameters, priors, strict=True):
        if isinstance(prior, VariancePrior):
            data |= prior.data
        else:
            data[f"{parameter.key}_prior"] = np.array(prior.values, float)
    return data


def _shared_data(linking: Linking) -> dict[str, Array]:
    """Return each shared piece's structure and design, and zeros that give its levels' shape."""
    data: dict[str, Array] = {}
    for k, piece in enumerate(linking.pieces):
        design = linking.design(piece)
        arrays = piece.shared.structure.arrays() | {
            f"design_{name}": value for name, value in sparse_entries(design).items()
        }
        arrays["zeros"] = np.zeros(design.shape[1])
        data |= {f"shared_{k}_{name}": value for name, value in arrays.items()}
    return data


def _define(data: Mapping[str, Any], structure: _AreaStructure) -> None:
    """Add the model to the current PyMC model. Given the shared effects, its areas are independent.

    The scaled linear predictor has the mean Xβ + Σ_k σ_k Z_k u_k, and the local covariance within each area. Noisy
    covariates add to both, and the user's term to the mean.
    """
    import pymc as pm

    form = structure.form
    linking = form.linking
    coefficients = coefficient_variable(data)
    pm.Deterministic("coefficients", data["offset"] + data["to_terms"] @ coefficients, dims="term")
    values = _parameter_variables(data, structure)
    natural = _reported_variables(data, form, values)

    mean = data["x"] @ coefficients
    slots = dict.fromkeys(data, 1) if linking.one_slot else data  # With one slot, every matrix is the number 1.
    variance = linking.local_covariance(values, slots)
    # About what each direct estimate says of the shared effects. It only scales the sampler's variables.
    precision = 1 / (data["sampling_variance"] + (variance if linking.one_slot else variance[-1, -1]))
    error = None
    if linking.noisy is not None:
        added = _covariate_errors(data, linking, coefficients)
        mean = mean + added.shift
        variance = variance + added.covariance
        error = added.error
    if structure.extra is not None:
        mean += users_term(structure.extra, linking.layout.table.frame, _cell_dim(form)) / data["unit"]

    pooled = None
    if _has_pooled_intercepts(form):
        (piece,) = linking.pieces
        pooled = (linking.shared_parameters(piece, values).variance, data["shared_0_design_to"][data["sampled"]])
    else:
        for k, piece in enumerate(linking.pieces):
            mean += _shared(form, piece, f"shared_{k}_", data, values, sums(data["sampled"], precision, mean))
    form.observation.define(data, natural, AreaPredictor(mean, variance, _sampled_dim(form), pooled, error))


def _parameter_variables(data: Values, structure: _AreaStructure) -> dict[str, Any]:
    """Add each scaled parameter with its prior, and return them by key. A correlation is 2 s − 1, for a beta s."""
    import pymc as pm

    values = {}
    for parameter, prior in zip(structure.form.parameters, structure.priors, strict=True):
        if prior is None:
            shapes = data[f"{parameter.key}_prior"]
            share = pm.Beta(f"scaled_{parameter.key}", shapes[0], shapes[1])
            values[parameter.key] = share if parameter.kind == "share" else 2 * share - 1
        else:
            values[parameter.key] = variance_variable(prior, data)
    return values


def _reported_variables(data: Values, form: AreaForm, values: Values) -> dict[str, Any]:
    """Record the parameters, scaled and as users see them. Return them in the user's units, by key."""
    import pymc as pm
    import pytensor.tensor as pt

    pm.Deterministic("scaled_parameters", pt.stack(list(values.values())))
    natural = form.natural(values, data["parameter_units"])
    for name, value in form.reported(natural).items():
        dims = form.dims[name]
        pm.Deterministic(name, pt.stack(value) if dims else value, dims=dims or None)
    return natural


def _covariate_errors(data: Values, linking: Linking, coefficients: Any) -> CovariateTerms:
    """Add the noisy covariates' readings. Return what their true values add to the model."""
    noisy = linking.noisy
    assert noisy is not None
    matrix = data["to_slopes"] @ coefficients
    true = noisy.variable(data)
    slopes = [[matrix[k, j] for j in range(noisy.count)] for k in range(linking.outcomes.count)]
    if linking.one_slot:
        shift, covariance = noisy.added_moments(slopes[0], true, data["readings"])
    else:
        shift, covariance = noisy.added_cell_moments(slopes, true, data)
    return CovariateTerms(shift=shift, covariance=covariance, error=noisy.sampling_error(slopes[0], true, data))


def _has_pooled_intercepts(form: AreaForm) -> bool:
    """Say whether the only shared effect is the intercept of groups, which a normal observation can integrate out."""
    pieces = form.linking.pieces
    if not (form.observation.normal and form.linking.one_slot and len(pieces) == 1):
        return False
    effect = pieces[0].effect
    return isinstance(effect, Grouped) and effect.intercept


def _shared(form: AreaForm, piece: OutcomeEffect, prefix: str, data: Values, values: Values, precision: Any) -> Any:
    """Add one piece's levels u, and return σ Z u by cell. ``precision`` is that of each cell's data, or zero."""

    def piece_data(name: str) -> Any:
        return data[prefix + name]

    cell = piece_data("design_from")
    level = piece_data("design_to")
    loading = piece_data("design_weight")
    variance, dependence = form.linking.shared_parameters(piece, values)
    information = variance * sums(level, loading**2 * precision[cell], piece_data("zeros"))
    on_map = piece.effect.name == "area"
    name = "scaled_field" if on_map else f"scaled_{piece.effect.name}_effects"
    if form.linking.outcomes.count > 1:
        name += f"_{piece.outcome}"
    u = piece.shared.structure.variable(name, piece_data, dependence, information, dims="area" if on_map else None)
    return sums(cell, variance**0.5 * loading * u[level], precision)


def users_term(extra: Extra, table: pd.DataFrame, dims: str) -> Any:
    """Run the user's function in the current PyMC model, and tag the variables that it makes.

    It must return one value for each row of the ``table``, which is recorded as "extra".
    """
    import pymc as pm
    import pytensor.tensor as pt

    from bayessae.bayes.compiling import UNCOMPILED

    model = pm.modelcontext(None)
    names_before = set(model.named_vars)
    term = extra(table.copy())
    names = set(model.named_vars) - names_before
    taken = names & {*_RESERVED_NAMES, *model.coords}
    if taken:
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
