"""A part's variances and effects. Each effect is stretched by about what the data know of it, against funnels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayessae.bayes.priors import variance_variable
from bayessae.components.base import EffectKind
from bayessae.effects.structures import Independent
from bayessae.engines.priors import FLAT_RATIO_POWER
from bayessae.engines.unit.graph.form import PartForm, Tensors
from bayessae.numerics.arrays import Array


def parameters(data: Tensors, form: PartForm) -> dict[str, Any]:
    """Add the part's parameters, and return them scaled."""
    import pymc as pm

    values = {}
    for parameter, prior in zip(form.parameters, form.priors, strict=True):
        if prior is None:
            shapes = data[f"{form.prefix}{parameter.name}_prior"]
            share = pm.Beta(f"scaled_{form.prefix}{parameter.name}", shapes[0], shapes[1])
            values[parameter.key] = share if parameter.kind == "share" else 2 * share - 1
        else:
            values[parameter.key] = variance_variable(prior, data)
    if form.flat_ratio:
        pm.Potential("unit_variance_prior", -FLAT_RATIO_POWER * pm.math.log(values["unit"]))
    pm.Deterministic(f"scaled_parameters_{form.number}", pm.math.stack([values[p.key] for p in form.parameters]))
    return values


def _independent(form: PartForm, name: str, information: Any) -> Any:
    """Add standard normal effects, on which the data have about this ``information``."""
    label = f"scaled_{form.prefix}{name}_effects"
    return Independent(0).variable(label, lambda _: None, 0, information, shape=information.shape)


def local_effects(data: Tensors, form: PartForm, values: Tensors, kinds: Sequence[EffectKind], stretch: Any) -> Any:
    """Add the areas' own effects, shaped (areas, periods). ``stretch`` multiplies each area's variance."""
    import pytensor.tensor as pt

    linking, information = form.linking, form.own(data)["local_information"]
    if all(effect.local(values, data) is None for effect in linking.effects):
        return pt.zeros_like(information)
    block = linking.block(values, data)
    root = block**0.5 if linking.flat else pt.linalg.cholesky(block + 1e-9 * pt.eye(block.shape[0]))
    scale = pt.atleast_1d(pt.as_tensor(stretch) ** 0.5)[:, None]
    information = scale**2 * (information @ root**2)
    if len(kinds) == 1:
        return scale * _independent(form, "area", information) @ root.T
    ones = pt.ones_like(root[0])
    unit_shift = values["area"] ** 0.5 * (
        ones / root[0] if linking.flat else pt.linalg.solve_triangular(root, ones, lower=True)
    )
    return scale * _mixture(f"scaled_{form.prefix}area_effects", kinds, unit_shift, information) @ root.T


def _mixture(name: str, kinds: Sequence[EffectKind], unit_shift: Any, information: Any) -> Any:
    """Add rows that are N(shift × ``unit_shift``, ratio × I), with each kind's share."""
    import pymc as pm
    import pytensor.tensor as pt

    def log_density(value: Any, shares: Any, means: Any, sds: Any, stretch: Any) -> Any:
        scores = ((value / stretch)[:, None] - means) / sds[:, None]
        logs = pt.log(shares) - (scores**2 / 2 + pt.log(np.sqrt(2 * np.pi) * sds[:, None])).sum(axis=2)
        return pt.logsumexp(logs, axis=1).sum() - pt.log(stretch).sum()

    def simulate(shares: Array, means: Array, sds: Array, stretch: Array, rng: Any, size: Any) -> Array:
        kind = rng.choice(len(shares), len(stretch), p=shares)
        return stretch * rng.normal(means[kind], sds[kind, None])

    shares, shifts, ratios = (
        pt.stack([pt.as_tensor(one, dtype=float) for one in each]) for each in zip(*kinds, strict=True)
    )
    stretch = (1 + information) ** 0.5
    stretched = pm.CustomDist(
        name,
        shares,
        shifts[:, None] * unit_shift,
        ratios**0.5,
        stretch,
        logp=log_density,
        random=simulate,
        support_point=lambda *given: pt.zeros_like(given[-1]),
        signature="(k),(k,t),(k),(a,t)->(a,t)",
    )
    return stretched / stretch


def shared_effects(data: Tensors, form: PartForm, values: Tensors) -> list[Any]:
    """Add the effects that areas share: the dense ones first."""
    effects = []
    for k, place in enumerate(form.order):
        piece = form.linking.pieces[place]
        variance, dependence = form.linking.spread(piece, values)
        name = "field" if piece.effect.name == "area" else f"{piece.effect.name}_effects"

        def arrays(key: str, k: int = k) -> Any:
            return data[f"shared_{k}_{key}"]

        information = variance * form.own(data)[f"information_{k}"]
        standard = piece.shared.structure.variable(f"scaled_{form.prefix}{name}", arrays, dependence, information)
        effects.append(variance**0.5 * standard)
    return effects


def cluster_effects(data: Tensors, form: PartForm, values: Tensors, stretch: Any) -> Any:
    import pymc as pm

    variance = values["cluster"] * stretch
    standard = _independent(form, "cluster", variance * form.own(data)["cluster_information"])
    return pm.Deterministic(f"scaled_clusters_{form.number}", variance**0.5 * standard)
