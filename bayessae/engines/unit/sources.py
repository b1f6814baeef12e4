"""The rows of the design from which each record's outcome may come: its own, and under false links its cell's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayessae.components.candidates import Candidates
from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed_sums import MixedDesign

_NO_SHARE = 1e-30  # of an empty slot, whose logarithm NUTS must be able to differentiate


@dataclass(frozen=True)
class Sources:
    """The first five arrays are by row. The last three are shaped (slots, records), and slot 0 is the record's own."""

    x: Array
    z: sparse.csr_array
    area: Array
    cluster: Array | None  # −1 for a row of no sampled cluster
    offset: Array
    row: Array
    share: Array  # among the candidates
    variance: Array  # of the predictor among the units that a candidate stands for

    @classmethod
    def own(cls, design: MixedDesign, area: Array, row: Array) -> Self:
        """Each record has its one ``row`` of the ``design``."""
        nothing = np.zeros((1, len(row)))
        return cls(design.x, design.z, area, design.cluster, np.zeros(len(area)), row[None], nothing, nothing)

    def with_candidates(self, candidates: Candidates, records: Array | slice, part: int) -> "Sources":
        members = candidates.members[:, records]
        return Sources(
            x=np.vstack([self.x, candidates.x]),
            z=sparse.vstack([self.z, candidates.z], format="csr"),
            area=np.append(self.area, candidates.area),
            cluster=None if self.cluster is None else np.append(self.cluster, candidates.cluster),
            offset=np.append(self.offset, candidates.offsets[part]),
            row=np.vstack([self.row, len(self.area) + members]),
            share=np.vstack([self.share, np.maximum(candidates.shares[:, records], _NO_SHARE)]),
            variance=np.vstack([self.variance, candidates.variance[members]]),
        )

    def linear(self, dense: Array, units: Array, clusters: Array | None) -> Array:
        """Return the rows' scaled predictors, shaped (draws, rows), from draws shaped (draws, ...)."""
        linear = dense @ self.x.T + (self.z @ units.T).T + self.offset
        if self.cluster is not None and clusters is not None:
            linear += np.pad(clusters, ((0, 0), (0, 1))).take(self.cluster, axis=1)
        return linear


def slot_chances(own_chance: Any, share: Any) -> Any:
    """Return each slot's prior chance, shaped (..., slots, records). Only the own slot has a ``share`` of zero."""
    own_chance = own_chance[..., None, :]
    is_own = share <= 0
    return own_chance * is_own + (1 - own_chance) * share
