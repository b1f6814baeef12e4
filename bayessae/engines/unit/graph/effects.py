"""A part's variances and effects, as PyMC variables.

An effect is its SD times a standardised one, z. NUTS samples z √(1 + I), where I is about the data's information on z.
That has a posterior SD near 1 whatever the variance is, which avoids a funnel.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayessae.bayes.priors import variance_variable
from bayessae.components.base import EffectKind
from bayessae.effects.structures import Independent
from bayessae.engines.priors import FLAT_RATIO_POWER
from bayessae.engines.unit.graph.form import PartForm, Tensors
from bayessae.numerics.arrays import Array

_JITTER = 1e-9  # on the diagonal of a scaled covariance, so that it has a Cholesky factor


def parameters(data: Tensors, form: PartForm) -> dict[str, Any]:
    """Add the part's parameters, and return them scaled. A correlation is 2 s − 1, for a share s with a beta prior."""
    import pymc as pm

    values = {}
    for parameter, variance_prior in zip(form.parameters, form.variance_priors, strict=True):
        if variance_prior is None:
            shapes = data[f"{form.prefix}{parameter.name}_prior"]
            share = pm.Beta(f"scaled_{form.prefix}{parameter.name}", shapes[0], shapes[1])
            values[parameter.key] = share if parameter.kind == "share" else 2 * share - 1
        else:
            values[parameter.key] = variance_variable(variance_prior, data)
    if form.flat_ratio:
        pm.Potential("unit_variance_prior", -FLAT_RATIO_POWER * pm.math.log(values["unit"]))
    in_order = [values[parameter.key] for parameter in form.parameters]
    pm.Deterministic(f"scaled_parameters_{form.number}", pm.math.stack(in_order))
    return values


def _standard_normals(form: PartForm, name: str, information: Any) -> Any:
    """Add independent standard normal effects, on which the data have about this ``information``."""
    label = f"scaled_{form.prefix}{name}_effects"
    return Independent(0).variable(label, lambda _: None, 0, information, shape=information.shape)


def local_effects(
    data: Tensors, form: PartForm, values: Tensors, kinds: Sequence[EffectKind], variance_factor: Any
) -> Any:
    """Add the areas' own effects, shaped (areas, periods).

    Area i has √k_i L z_i, for its ``variance_factor`` k_i, and the Cholesky factor L of the covariance over periods.
    With one kind of effect, z_i is standard normal. With several, it is N(shift √A L⁻¹1, ratio × I) with each kind's
    share, so that L z_i has the mean shift √A in every period.
    """
    import pytensor.tensor as pt

    linking = form.linking
    information_on_effects = form.select(data)["local_information"]
    if all(effect.local(values, data) is None for effect in linking.effects):
        return pt.zeros_like(information_on_effects)
    covariance = linking.local_covariance(values, data)
    root = (
        covariance**0.5 if linking.one_slot else pt.linalg.cholesky(covariance + _JITTER * pt.eye(covariance.shape[0]))
    )
    sd_factor = pt.atleast_1d(pt.as_tensor(variance_factor) ** 0.5)[:, None]
    information = sd_factor**2 * (information_on_effects @ root**2)
    if len(kinds) == 1:
        return sd_factor * _standard_normals(form, "area", information) @ root.T

    ones = pt.ones_like(root[0])
    whitened_ones = ones / root[0] if linking.one_slot else pt.linalg.solve_triangular(root, ones, lower=True)
    mean_per_shift = values["area"] ** 0.5 * whitened_ones
    standard = _normal_mixture(f"scaled_{form.prefix}area_effects", kinds, mean_per_shift, information)
    return sd_factor * standard @ root.T


def _normal_mixture(name: str, kinds: Sequence[EffectKind], mean_per_shift: Any, information: Any) -> Any:
    """Add rows z, shaped (areas, periods), that are N(shift × mean_per_shift, ratio × I) with each kind's share.

    The variable that is sampled is z × stretch, for stretch = √(1 + information).
    """
    import pymc as pm
    import pytensor.tensor as pt

    def log_density(value: Any, shares: Any, means: Any, sds: Any, stretch: Any) -> Any:
        scores = ((value / stretch)[:, None] - means) / sds[:, None]  # (areas, kinds, periods)
        by_kind = pt.log(shares) - (scores**2 / 2 + pt.log(np.sqrt(2 * np.pi) * sds[:, None])).sum(axis=2)
        return pt.logsumexp(by_kind, axis=1).sum() - pt.log(stretch).sum()

    def simulate(shares: Array, means: Array, sds: Array, stretch: Array, rng: Any, size: Any) -> Array:
        kind = rng.choice(len(shares), len(stretch), p=shares)
        return stretch * rng.normal(means[kind], sds[kind, None])

    def vector(scalars: list[Any]) -> Any:
        return pt.stack([pt.as_tensor(scalar, dtype=float) for scalar in scalars])

    shares = vector([kind.share for kind in kinds])
    shifts = vector([kind.shift for kind in kinds])
    ratios = vector([kind.ratio for kind in kinds])
    stretch = (1 + information) ** 0.5
    stretched = pm.CustomDist(
        name,
        shares,
        shifts[:, None] * mean_per_shift,
        ratios**0.5,
        stretch,
        logp=log_density,
        random=simulate,
        support_point=lambda *given: pt.zeros_like(given[-1]),
        signature="(k),(k,t),(k),(a,t)->(a,t)",
    )
    return stretched / stretch


def _structure_array(data: Tensors, piece: int, key: str) -> Any:
    return data[f"shared_{piece}_{key}"]


def shared_effects(data: Tensors, form: PartForm, values: Tensors) -> list[Any]:
    """Add the effects that areas share, each as its SD times a variable of its structure. The dense ones come first."""
    effects = []
    for k, place in enumerate(form.piece_order):
        piece = form.linking.pieces[place]
        variance, dependence = form.linking.shared_parameters(piece, values)
        stem = "field" if piece.effect.name == "area" else f"{piece.effect.name}_effects"
        information = variance * form.select(data)[f"information_{k}"]
        arrays = partial(_structure_array, data, k)
        standard = piece.shared.structure.variable(f"scaled_{form.prefix}{stem}", arrays, dependence, information)
        effects.append(variance**0.5 * standard)
    return effects


def cluster_effects(data: Tensors, form: PartForm, values: Tensors, variance_factor: Any) -> Any:
    """Add the sampled clusters' effects, which are N(0, σ_c² × variance_factor). Shaped (clusters,)."""
    import pymc as pm

    variance = values["cluster"] * variance_factor
    standard = _standard_normals(form, "cluster", variance * form.select(data)["cluster_information"])
    return pm.Deterministic(f"scaled_clusters_{form.number}", variance**0.5 * standard)
