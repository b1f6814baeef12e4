"""The rows of the design from which each record's outcome may come: its own, and under false links its cell's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayessae.components.candidates import Candidates
from bayessae.numerics.arrays import Array
from bayessae.numerics.mixed_sums import MixedDesign

_EMPTY_SLOT_SHARE = 1e-30  # in place of zero, whose logarithm NUTS could not differentiate


@dataclass(frozen=True)
class Sources:
    """The sample's rows and then the candidates' rows, with the ones that each record may have its outcome from.

    A record has one *slot* for each such row. Slot 0 holds its own row, and the others the candidates of its cell.

    Attributes:
        x, z: The dense and the sparse design, shaped (rows, dense) and (rows, random effects).
        area: Each row's area.
        cluster: Each row's cluster, or −1 for a row of no sampled cluster. None without clusters.
        offset: A known term of each row's predictor: for a candidate, the mean effect of its unsampled clusters.
        row: The row in each slot, shaped (slots, records).
        share: The slot's probability given a false link, shaped (slots, records). It is zero in slot 0 alone.
        variance: That of the predictor among the units that the slot's candidate stands for, shaped (slots, records).
    """

    x: Array
    z: sparse.csr_array
    area: Array
    cluster: Array | None
    offset: Array
    row: Array
    share: Array
    variance: Array

    @classmethod
    def without_candidates(cls, design: MixedDesign, area: Array, row: Array) -> Self:
        """Give each record one slot, with its own ``row`` of the ``design``."""
        zeros = np.zeros((1, len(row)))
        return cls(
            x=design.x,
            z=design.z,
            area=area,
            cluster=design.cluster,
            offset=np.zeros(len(area)),
            row=row[None],
            share=zeros,
            variance=zeros,
        )

    def with_candidates(self, candidates: Candidates, records: Array | slice, part: int) -> "Sources":
        """Append the candidates' rows, and give each of the ``part``'s ``records`` a slot for each one of its cell."""
        members = candidates.members[:, records]
        return Sources(
            x=np.vstack([self.x, candidates.x]),
            z=sparse.vstack([self.z, candidates.z], format="csr"),
            area=np.append(self.area, candidates.area),
            cluster=None if self.cluster is None else np.append(self.cluster, candidates.cluster),
            offset=np.append(self.offset, candidates.offsets[part]),
            row=np.vstack([self.row, len(self.area) + members]),
            share=np.vstack([self.share, np.maximum(candidates.shares[:, records], _EMPTY_SLOT_SHARE)]),
            variance=np.vstack([self.variance, candidates.variance[members]]),
        )

    def linear(self, dense: Array, random_effects: Array, clusters: Array | None) -> Array:
        """Return η = x'β + z'u + offset + c, shaped (draws, rows), from draws of β, u and c shaped (draws, ...)."""
        linear = dense @ self.x.T + (self.z @ random_effects.T).T + self.offset
        if self.cluster is not None and clusters is not None:
            with_last_zero = np.pad(clusters, ((0, 0), (0, 1)))  # which the cluster −1 picks
            linear += with_last_zero.take(self.cluster, axis=1)
        return linear


def slot_chances(own_chance: Any, share: Any) -> Any:
    """Return each slot's prior probability: λ for the record's own, and (1 − λ) × share for a candidate.

    ``own_chance`` is λ, shaped (..., records). The result is (..., slots, records). It serves NumPy and PyTensor alike.
    """
    own_chance = own_chance[..., None, :]
    is_own_slot = share <= 0
    return own_chance * is_own_slot + (1 - own_chance) * share
