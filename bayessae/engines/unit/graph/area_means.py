"""The areas' means given the parameters, where normal errors and area effects alone give them a closed form."""

from typing import Any

import numpy as np

from bayessae.components.base import AreaTerm
from bayessae.engines.unit.graph.form import Tensors
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import group_sums


def is_one_way(hierarchy: Hierarchy) -> bool:
    """Whether a model with components has a normal outcome and area effects alone."""
    linking = hierarchy.linking
    only_areas = linking.flat and not linking.pieces and hierarchy.clusters is None
    return only_areas and hierarchy.outcomes[0].normal and bool(hierarchy.components)


def has_closed_form(hierarchy: Hierarchy) -> bool:
    """Models without any component have a graph of their own for this case."""
    return is_one_way(hierarchy) and not hierarchy.mixed


def arrays(hierarchy: Hierarchy) -> dict[str, Any]:
    (outcome,), pieces, areas = hierarchy.outcomes, hierarchy.pieces(None), len(hierarchy.areas.labels)
    weight = outcome.weight * outcome.size
    size = np.bincount(hierarchy.cells, weight, areas)
    shares = weight / size[hierarchy.cells]
    return {
        "sample_size": size,
        "x_means": group_sums(hierarchy.cells, hierarchy.x * shares[:, None], areas),
        "y_means": group_sums(hierarchy.cells, outcome.scaled * shares, areas),
        "known": (pieces.known + outcome.centre * pieces.rest) / pieces.size,
        "rest": pieces.rest / pieces.size,
        "rest_x": pieces.loadings[0] / pieces.size[:, None],
        "noise": pieces.noise / pieces.size**2,
    }


def define(data: Tensors, values: Tensors, coefficients: Any, term: AreaTerm, added_variance: Any) -> None:
    """An area's effect is N(term's mean, A + term's variance), and its sample's mean residual reads it."""
    import pymc as pm

    variance = values["area"] + term.variance
    shrinkage = values["unit"] / (values["unit"] + variance * data["sample_size"])
    effect = shrinkage * term.mean + (1 - shrinkage) * (data["y_means"] - data["x_means"] @ coefficients)
    unknown = data["rest_x"] @ coefficients + data["rest"] * effect
    error = data["rest"] ** 2 * variance * shrinkage + data["noise"] * values["unit"] + added_variance
    pm.Deterministic("shrinkage", data["rest"] * shrinkage, dims="area")
    pm.Deterministic("theta_mean", data["known"] + data["unit_0"] * unknown, dims="area")
    pm.Deterministic("theta_sd", data["unit_0"] * pm.math.sqrt(error), dims="area")
