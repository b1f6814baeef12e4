"""Draws of a model of units, by name. A sample that lacks one of them fails here, and not in silence later."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayessae.bayes.nuts import Sample
from bayessae.components.base import Values
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class PartDraws:
    """One linear predictor's scaled draws, each shaped (draws, ...)."""

    parameters: Array
    dense: Array  # the regression's coefficients, and then the dense effects
    random_effects: Array  # the areas' own effects, and then the shared ones
    clusters: Array | None  # None where there are none, or where the engine integrated them out
    coefficients: Array


@dataclass(frozen=True)
class Draws:
    parts: list[PartDraws]
    values: Values  # as the components read them
    users_term: Array  # (draws, areas), on the link's scale

    @classmethod
    def read(cls, hierarchy: Hierarchy, sample: Sample) -> Self:
        parts = []
        for k in range(len(hierarchy.parts)):
            dense = sample[f"scaled_dense_{k}"]
            name = f"scaled_clusters_{k}"
            sampled = hierarchy.clusters is not None and (bool(hierarchy.components) or name in sample)
            parts.append(
                PartDraws(
                    parameters=sample[f"scaled_parameters_{k}"],
                    dense=dense,
                    random_effects=sample[f"scaled_units_{k}"],
                    clusters=sample[name] if sampled else None,
                    coefficients=dense[:, : len(hierarchy.terms)],
                )
            )
        none = np.broadcast_to(0.0, (len(parts[0].dense), len(hierarchy.areas.labels)))
        return cls(parts, sample | hierarchy.parts[0].by_key(parts[0].parameters), sample.get("extra", none))

    def __len__(self) -> int:
        return len(self.users_term)


def some(sample: Sample, rows: slice | Array) -> Sample:
    return {name: values[rows] for name, values in sample.items()}


def evenly(sample: Sample, count: int) -> Sample:
    """Return ``count`` evenly spaced draws or somewhat more, or all if there are fewer."""
    return some(sample, slice(None, None, max(1, len(sample["coefficients"]) // count)))
