"""Area effects that are alike among neighbours."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.data.neighbours import adjacency
from bayessae.effects.base import (
    MOST_CORRELATION,
    Effect,
    Layout,
    LocalCovariance,
    Shared,
    SharedParameters,
    Values,
    indicator_design,
    zero_like,
)
from bayessae.effects.structures import Autoregressive, Intrinsic
from bayessae.errors import naming
from bayessae.numerics.arrays import Array

KINDS = {"bym2": "BYM2", "sar": "SAR"}


@dataclass(frozen=True, kw_only=True)
class Neighbours(Effect):
    """Area effects on a map, which take the place of `Area`. Their covariance depends on the ``kind``.

    - "bym2" (Riebler and others, 2016): A [(1 − s) I + s K], with the spatial share s and the `Intrinsic` covariance
      K. The first term is the local part, and the second the shared one.
    - "sar", a simultaneous autoregression: A [(I − ρW)'(I − ρW)]⁻¹. See `Autoregressive`. It has no local part.
    """

    kind: str | None  # None until the method chooses, and there is no shared part until then
    weights: sparse.csr_array = field(compare=False)  # (areas, areas): positive between neighbours
    area: Array = field(compare=False)  # (rows,): codes
    described: str = field(compare=False)  # for the summary

    @classmethod
    def read(cls, edges: pd.DataFrame, layout: Layout, kind: str | None) -> Self:
        """Read the map from its ``edges``, the pairs of neighbours. An area in no pair is an island."""
        labels = layout.table.frame.index.get_level_values(0).unique()
        weights = adjacency(edges, labels)
        islands = labels[np.diff(weights.indptr) == 0]
        described = f"{weights.nnz // 2:,} pairs"
        if len(islands):
            described += f"; none for {naming('area', islands)}"
        effect = cls("area", kind=kind, weights=weights, area=layout.area, described=described)
        return effect if kind is None else effect.for_method(by_likelihood=False)

    def for_method(self, by_likelihood: bool) -> Self:
        if self.shared is not None:
            return self
        kind = self.kind or ("sar" if by_likelihood else "bym2")
        structure = Autoregressive(self.weights) if kind == "sar" else Intrinsic(self.weights)
        return replace(self, kind=kind, shared=Shared(indicator_design(self.area), structure))

    @property
    def parameters(self) -> list[Parameter]:
        variance = Parameter("area", proper=False)
        if self.kind == "sar":
            return [variance, Parameter("spatial_correlation", kind="correlation", limit=MOST_CORRELATION)]
        return [variance, Parameter("spatial_share", kind="share")]

    def local(self, values: Values, slots: Values) -> LocalCovariance | None:
        if self.kind == "sar":
            return None
        return LocalCovariance(variance=values["area"] * (1 - values["spatial_share"]), matrix=1)

    def shared_parameters(self, values: Values) -> SharedParameters:
        if self.kind == "sar":
            return SharedParameters(variance=values["area"], dependence=values["spatial_correlation"])
        return SharedParameters(variance=values["area"] * values["spatial_share"], dependence=zero_like(values["area"]))

    @property
    def details(self) -> dict[str, str]:
        return {"Neighbours": self.described, "Spatial effects": KINDS[self.kind or "bym2"]}
