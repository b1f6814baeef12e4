"""The areas' means given the parameters, where normal errors and area effects alone give them a closed form."""

from typing import Any

import numpy as np

from bayessae.components.base import AreaTerm
from bayessae.engines.unit.graph.form import Tensors
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import group_sums


def is_one_way(hierarchy: Hierarchy) -> bool:
    """Whether the model has components, a normal outcome, and no effects but the areas'."""
    linking = hierarchy.linking
    only_areas = linking.one_slot and not linking.pieces and hierarchy.clusters is None
    return only_areas and hierarchy.outcomes[0].normal and bool(hierarchy.components)


def has_closed_form(hierarchy: Hierarchy) -> bool:
    """Whether such a model also has normal errors and right links. One without components has a graph of its own."""
    return is_one_way(hierarchy) and not hierarchy.has_mixture_likelihood


def arrays(hierarchy: Hierarchy) -> dict[str, Any]:
    """Return the data by area: the sample's weighted size n and its means x̄ and ȳ, and what describes the rest.

    An area's mean is known + scale × (rest_x'β + rest × v + ē). Here ``rest`` is its unsampled share and v its effect.
    The unsampled units' errors give ē, whose variance is noise × σ².
    """
    (outcome,) = hierarchy.outcomes
    pieces = hierarchy.pieces(None)
    areas = len(hierarchy.areas.labels)
    weight = outcome.weight * outcome.size
    sample_size = np.bincount(hierarchy.cells, weight, areas)
    shares = weight / sample_size[hierarchy.cells]
    unsampled_x, *_ = pieces.loadings
    return {
        "sample_size": sample_size,
        "x_means": group_sums(hierarchy.cells, hierarchy.x * shares[:, None], areas),
        "y_means": group_sums(hierarchy.cells, outcome.scaled * shares, areas),
        "known": (pieces.known + outcome.centre * pieces.unsampled_size) / pieces.size,
        "rest": pieces.unsampled_size / pieces.size,
        "rest_x": unsampled_x / pieces.size[:, None],
        "noise": pieces.noise / pieces.size**2,
    }


def define(data: Tensors, values: Tensors, coefficients: Any, term: AreaTerm, added_variance: Any) -> None:
    """Add the mean and SD of each area's mean given the parameters, and its shrinkage.

    With the components' ``term``, an area's effect has the prior N(m, V), for m = term.mean and V = A + term.variance.
    Given its sample it is N(B m + (1 − B)(ȳ − x̄'β), B V), with B = σ² / (σ² + n V). See `arrays` for the rest.
    """
    import pymc as pm

    scale = data["unit_0"]
    prior_variance = values["area"] + term.variance
    shrinkage = values["unit"] / (values["unit"] + prior_variance * data["sample_size"])
    effect = shrinkage * term.mean + (1 - shrinkage) * (data["y_means"] - data["x_means"] @ coefficients)
    unsampled = data["rest_x"] @ coefficients + data["rest"] * effect
    variance = data["rest"] ** 2 * prior_variance * shrinkage + data["noise"] * values["unit"] + added_variance
    pm.Deterministic("shrinkage", data["rest"] * shrinkage, dims="area")
    pm.Deterministic("theta_mean", data["known"] + scale * unsampled, dims="area")
    pm.Deterministic("theta_sd", scale * pm.math.sqrt(variance), dims="area")
