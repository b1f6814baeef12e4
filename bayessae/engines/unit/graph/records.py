"""The records' likelihood, given the linear predictors.

Survey weights raise a likelihood to a power. PyMC observes each record once, so a potential adds the log-likelihood
times the power less 1. ``part_data`` is one part's data, as `PartForm.select` gives them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayessae.components.base import ErrorKind
from bayessae.engines.unit.graph.form import PartForm, Tensors
from bayessae.numerics.backends import sums, tensors
from bayessae.numerics.links import normal_nodes

_NODES = 7  # for a cluster's effect, outside the normal family. A judgement.


class RowPredictor(NamedTuple):
    """One part's scaled predictor, for the rows of its `Sources`.

    Attributes:
        without_clusters: All its terms but the cluster's effect, shaped (rows,).
        clusters: The sampled clusters' effects, shaped (clusters,). None without clusters.
        cluster_variance: Their prior variance: one number, or one for each.
    """

    without_clusters: Any
    clusters: Any
    cluster_variance: Any

    def on_link_scale(self, part_data: Tensors) -> Any:
        """Return centre + scale × η, shaped (rows,). A row of the cluster −1 has no cluster's effect."""
        import pytensor.tensor as pt

        linear = self.without_clusters
        if self.clusters is not None:
            linear = linear + pt.concatenate([self.clusters, [0.0]])[part_data["cluster"]]
        return part_data["centre"] + part_data["unit"] * linear


def _dispersion(part_data: Tensors, form: PartForm, values: Tensors) -> Any:
    """Return the family's dispersion. That of a normal outcome is its unscaled unit variance."""
    return values.get("unit", 1.0) * (part_data["unit"] ** 2 if form.normal else 1)


def _scaled_unit_variance(form: PartForm, values: Tensors) -> Any:
    """Return σ² for a normal outcome. The sites of any other family need no such divisor."""
    return values["unit"] if form.normal else 1


def observe(data: Tensors, form: PartForm, values: Tensors, predictor: RowPredictor) -> None:
    """Add records that each have their own row, and their family's errors.

    With survey weights, a record's log-likelihood ℓ counts w times. A cluster with the power p also adds p − 1 times
    the log of its marginal likelihood, ∫ exp(Σ w ℓ) N(c; 0, σ_c²) dc. Once its effect is integrated out, that
    likelihood therefore has the power p.
    """
    import pymc as pm

    part_data = form.select(data)
    family = form.family
    size = part_data["size"]
    own_row = part_data["row"][0]
    dispersion = _dispersion(part_data, form, values)
    on_link = predictor.on_link_scale(part_data)[own_row]
    distribution, arguments = family.distribution(size, on_link, dispersion)
    distribution(f"{form.prefix}y", **arguments, observed=part_data["outcome"], dims=f"{form.prefix}record")
    if not form.weighted:
        return

    y = part_data["outcome"] * (size if form.normal else 1)
    remainder = family.remainder(y, size, dispersion, tensors())
    log_likelihood = family.kernel(y, size, on_link, dispersion, tensors()) + remainder
    potential = (part_data["weight"] - 1) @ log_likelihood
    if form.normal:
        potential -= part_data["freed"] * pm.math.log(dispersion) / 2
    if form.weighted_clusters:
        excess_power = part_data["power"] - 1
        potential += excess_power @ _log_marginal_kernels(part_data, form, values, predictor.without_clusters)
        potential += (excess_power[part_data["cluster"]][own_row] * part_data["weight"]) @ remainder
    pm.Potential(f"{form.prefix}survey_weights", potential)


def _log_marginal_kernels(part_data: Tensors, form: PartForm, values: Tensors, without_clusters: Any) -> Any:
    """Return log ∫ exp(K(c)) N(c; 0, σ_c²) dc for each cluster, where K adds up its rows' weighted kernels.

    The integral is by adaptive Gauss-Hermite quadrature, around the N(m, V) that the pilot's sites give the effect c.
    With nodes c = m + t √V and their masses, it is √(V / σ_c²) Σ mass × exp(K(c) + t² / 2 − c² / (2 σ_c²)). For a
    normal outcome N(m, V) is exact, and one node is enough.
    """
    import pytensor.tensor as pt

    cluster = part_data["cluster"]
    like_clusters = part_data["power"]  # gives the sums their length
    cluster_variance = values["cluster"]
    unit_variance = _scaled_unit_variance(form, values)
    variance = 1 / (1 / cluster_variance + part_data["cluster_information"] / unit_variance)
    weighted_residual = part_data["pull"] - part_data["precision"] * without_clusters
    mean = variance * sums(cluster, weighted_residual, like_clusters) / unit_variance

    nodes, masses = normal_nodes(1 if form.normal else _NODES)
    terms = []
    for node, mass in zip(nodes, masses, strict=True):
        effect = mean + node * variance**0.5
        on_link = part_data["centre"] + part_data["unit"] * (without_clusters + effect[cluster])
        dispersion = _dispersion(part_data, form, values)
        kernel = form.family.kernel(part_data["total"], part_data["total_size"], on_link, dispersion, tensors())
        terms.append(sums(cluster, kernel, like_clusters) + (node**2 - effect**2 / cluster_variance) / 2 + np.log(mass))
    return pt.logsumexp(pt.stack(terms), axis=0) + pt.log(variance / cluster_variance) / 2


def observe_mixture(
    data: Tensors, form: PartForm, values: Tensors, predictor: RowPredictor, chances: Any, kinds: Sequence[ErrorKind]
) -> Any:
    """Add records with the density Σ_k chance_k Σ_j share_j f_j(y | η_k), as in `RecordMixture`.

    The slots' ``chances`` are shaped (slots, records). Only a normal outcome has ``kinds`` of error. Return the terms'
    probabilities given the outcomes, shaped (kinds × slots, records), from which a second part goes on.
    """
    import pymc as pm
    import pytensor.tensor as pt

    part_data = form.select(data)
    scale = part_data["unit"]
    dispersion = _dispersion(part_data, form, values)
    on_link = predictor.on_link_scale(part_data)[part_data["row"]]
    if form.normal:
        within_candidate = part_data["spread"]
        weights = pt.concatenate([kind.share * chances for kind in kinds]).T
        means = pt.concatenate([on_link + scale * kind.mean for kind in kinds]).T
        sds = scale * pt.concatenate([(kind.variance + within_candidate) ** 0.5 for kind in kinds]).T
        terms = pm.Normal.dist(means, sds)
    else:
        distribution, arguments = form.family.distribution(part_data["size"][:, None], on_link.T, dispersion)
        weights = chances.T
        terms = distribution.dist(**arguments)
    pm.Mixture(f"{form.prefix}y", weights, terms, observed=part_data["outcome"], dims=f"{form.prefix}record")

    log_joint = pt.log(weights) + pm.logp(terms, part_data["outcome"][:, None])  # (records, kinds × slots)
    if form.weighted:
        power = part_data["weight"]
        if form.weighted_clusters:
            _weight_cluster_priors(part_data, form, values, predictor)
            record_cluster = part_data["cluster"][part_data["row"][0]]
            power = power * part_data["power"][record_cluster]
        potential = (power - 1) @ pt.logsumexp(log_joint, axis=1)
        if form.normal:
            potential -= part_data["freed"] * pt.log(dispersion) / 2
        pm.Potential(f"{form.prefix}survey_weights", potential)
    return pt.special.softmax(log_joint, axis=1).T


def _weight_cluster_priors(part_data: Tensors, form: PartForm, values: Tensors, predictor: RowPredictor) -> None:
    """Add (1 − p) (c² / σ_c² + log(1 + n σ_c² / σ²)) / 2 for each cluster, with the power p and the information n.

    Under a mixture, a cluster's effect c cannot be integrated out before its likelihood is raised to p. So the first
    term gives that power to the kernel of its prior too. The second corrects the determinant: under normal errors,
    integrating c out then leaves the marginal likelihood to the power p, so that the variances stay unbiased.
    """
    import pymc as pm

    variance = predictor.cluster_variance
    inflation = 1 + variance * part_data["cluster_information"] / _scaled_unit_variance(form, values)
    potential = (1 - part_data["power"]) @ (predictor.clusters**2 / variance + pm.math.log(inflation)) / 2
    pm.Potential(f"{form.prefix}cluster_weights", potential)
