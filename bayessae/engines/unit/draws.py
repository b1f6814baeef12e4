"""Draws of a unit-level model, as named fields. A sample that lacks one of them fails here, not silently later."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.components.base import Values
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class PartDraws:
    """The scaled draws of one linear predictor η = x'β + z'u + c.

    Attributes:
        parameters: The variances, shares and correlations, shaped (draws, parameters).
        dense: β, which is the regression's coefficients and then the dense effects. Shaped (draws, dense).
        random_effects: u, which is the areas' own effects and then the shared ones. Shaped (draws, random effects).
        clusters: c, shaped (draws, clusters). None where there are none, or where the engine integrated them out.
        coefficients: The regression's part of β, shaped (draws, terms).
    """

    parameters: Array
    dense: Array
    random_effects: Array
    clusters: Array | None
    coefficients: Array


@dataclass(frozen=True)
class Draws:
    """The draws of a whole model.

    Attributes:
        parts: Those of each linear predictor.
        values: The sample and the first part's scaled parameters, by name, as the components read them.
        users_term: The term of ``extra=`` on the link's scale, or zeros. Shaped (draws, areas).
    """

    parts: list[PartDraws]
    values: Values
    users_term: Array

    @classmethod
    def read(cls, hierarchy: Hierarchy, sample: Sample) -> Self:
        """Name the arrays of a ``sample`` from any engine."""
        parts = [_read_part(hierarchy, sample, k) for k in range(len(hierarchy.parts))]
        zeros = np.broadcast_to(0.0, (len(parts[0].dense), len(hierarchy.areas.labels)))
        values = sample | hierarchy.parts[0].by_key(parts[0].parameters)
        return cls(parts=parts, values=values, users_term=sample.get("extra", zeros))

    def __len__(self) -> int:
        return len(self.users_term)


def _read_part(hierarchy: Hierarchy, sample: Sample, k: int) -> PartDraws:
    """Read part ``k``. With components, the clusters' effects cannot have been integrated out, so they are required."""
    dense = sample[f"scaled_dense_{k}"]
    clusters_key = f"scaled_clusters_{k}"
    has_clusters = hierarchy.clusters is not None and (bool(hierarchy.components) or clusters_key in sample)
    return PartDraws(
        parameters=sample[f"scaled_parameters_{k}"],
        dense=dense,
        random_effects=sample[f"scaled_units_{k}"],
        clusters=sample[clusters_key] if has_clusters else None,
        coefficients=dense[:, : len(hierarchy.terms)],
    )


class CollapsedDraws(NamedTuple):
    """One part's draws from an engine that integrates the clusters' effects out. The fields are as in `PartDraws`."""

    parameters: Array
    dense: Array
    random_effects: Array


def as_sample(hierarchy: Hierarchy, parts: list[CollapsedDraws]) -> Sample:
    """Return all parts' draws under the names that NUTS gives them."""
    return hierarchy.sample(
        values=[part.parameters for part in parts],
        dense=[part.dense for part in parts],
        random_effects=[part.random_effects for part in parts],
    )


def select_draws(sample: Sample, rows: slice | Array) -> Sample:
    """Return the draws at these positions."""
    return {name: values[rows] for name, values in sample.items()}


def thin_draws(sample: Sample, count: int) -> Sample:
    """Return ``count`` evenly spaced draws or somewhat more, or all if there are fewer."""
    step = max(1, len(sample["coefficients"]) // count)
    return select_draws(sample, slice(None, None, step))
