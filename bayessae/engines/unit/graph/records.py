"""The records' likelihood, given the linear predictors. Survey weights raise it to a power."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayessae.components.base import ErrorKind
from bayessae.engines.unit.graph.form import PartForm, Tensors
from bayessae.numerics.backends import sums, tensors
from bayessae.numerics.links import normal_nodes

_NODES = 7  # for a cluster's effect, outside the normal family


class RowPredictor(NamedTuple):
    """One part's scaled predictor of its `Sources`' rows: the ``outer`` terms, and any clusters' effects."""

    outer: Any
    clusters: Any  # None without clusters
    cluster_variance: Any

    def of_rows(self, cluster: Any) -> Any:
        import pytensor.tensor as pt

        if self.clusters is None:
            return self.outer
        return self.outer + pt.concatenate([self.clusters, [0.0]])[cluster]


def _dispersion(own: Tensors, form: PartForm, values: Tensors) -> Any:
    return values.get("unit", 1.0) * (own["unit"] ** 2 if form.normal else 1)


def observe(data: Tensors, form: PartForm, values: Tensors, linear: RowPredictor) -> None:
    """Add records that each have their own row, and their family's errors."""
    import pymc as pm

    own, family = form.own(data), form.family
    dispersion = _dispersion(own, form, values)
    on_link = (own["centre"] + own["unit"] * linear.of_rows(own.get("cluster")))[own["row"][0]]
    distribution, arguments = family.distribution(own["size"], on_link, dispersion)
    distribution(f"{form.prefix}y", **arguments, observed=own["outcome"], dims=f"{form.prefix}record")
    if not (form.weighted or form.powered):
        return
    y = own["outcome"] * (own["size"] if form.normal else 1)
    remainder = family.remainder(y, own["size"], dispersion, tensors())
    total = (own["weight"] - 1) @ (family.kernel(y, own["size"], on_link, dispersion, tensors()) + remainder)
    if form.normal:
        total -= own["freed"] * pm.math.log(dispersion) / 2
    if form.powered:
        excess = own["power"] - 1
        total += excess @ _log_marginals(own, form, values, linear.outer)
        total += (excess[own["cluster"]][own["row"][0]] * own["weight"]) @ remainder
    pm.Potential(f"{form.prefix}survey_weights", total)


def _log_marginals(own: Tensors, form: PartForm, values: Tensors, outer: Any) -> Any:
    """Return each cluster's log kernel with its effect integrated out, by quadrature around a first fit's posterior."""
    import pytensor.tensor as pt

    cluster, like = own["cluster"], own["power"]
    noise = values["unit"] if form.normal else 1
    variance = 1 / (1 / values["cluster"] + own["cluster_information"] / noise)
    mean = variance * sums(cluster, own["pull"] - own["precision"] * outer, like) / noise
    terms = []
    for node, mass in zip(*normal_nodes(1 if form.normal else _NODES), strict=True):
        effect = mean + node * variance**0.5
        on_link = own["centre"] + own["unit"] * (outer + effect[cluster])
        kernel = form.family.kernel(own["total"], own["total_size"], on_link, _dispersion(own, form, values), tensors())
        terms.append(sums(cluster, kernel, like) + (node**2 - effect**2 / values["cluster"]) / 2 + np.log(mass))
    return pt.logsumexp(pt.stack(terms), axis=0) + pt.log(variance / values["cluster"]) / 2


def observe_mixture(
    data: Tensors, form: PartForm, values: Tensors, linear: RowPredictor, chances: Any, kinds: Sequence[ErrorKind]
) -> Any:
    """Add records whose slots have these ``chances``, shaped (slots, records), and whose errors have these ``kinds``.

    Return the slots' chances given the outcomes, from which a second part goes on.
    """
    import pymc as pm
    import pytensor.tensor as pt

    own = form.own(data)
    dispersion = _dispersion(own, form, values)
    on_link = (own["centre"] + own["unit"] * linear.of_rows(own.get("cluster")))[own["row"]]
    if form.normal:
        weights = pt.concatenate([kind.share * chances for kind in kinds]).T
        means = pt.concatenate([on_link + own["unit"] * kind.mean for kind in kinds]).T
        sds = own["unit"] * pt.concatenate([(kind.variance + own["spread"]) ** 0.5 for kind in kinds]).T
        terms = pm.Normal.dist(means, sds)
    else:
        distribution, arguments = form.family.distribution(own["size"][:, None], on_link.T, dispersion)
        weights, terms = chances.T, distribution.dist(**arguments)
    pm.Mixture(f"{form.prefix}y", weights, terms, observed=own["outcome"], dims=f"{form.prefix}record")

    joint = pt.log(weights) + pm.logp(terms, own["outcome"][:, None])
    if form.weighted or form.powered:
        total = (_record_powers(own, form, values, linear) - 1) @ pt.logsumexp(joint, axis=1)
        if form.normal:
            total -= own["freed"] * pt.log(dispersion) / 2
        pm.Potential(f"{form.prefix}survey_weights", total)
    return pt.special.softmax(joint, axis=1).T


def _record_powers(own: Tensors, form: PartForm, values: Tensors, linear: RowPredictor) -> Any:
    """Return each record's power. Under a mixture a cluster's effect cannot be integrated out before it is weighted.

    So the effect's prior takes the cluster's power too, and a normal approximation keeps the variances unbiased.
    """
    import pymc as pm

    if not form.powered:
        return own["weight"]
    variance, power = linear.cluster_variance, own["power"]
    inflation = 1 + variance * own["cluster_information"] / (values["unit"] if form.normal else 1)
    correction = (1 - power) @ (linear.clusters**2 / variance + pm.math.log(inflation)) / 2
    pm.Potential(f"{form.prefix}cluster_weights", correction)
    return own["weight"] * power[own["cluster"][own["row"][0]]]
