"""Area effects that are alike among neighbours."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.data.neighbours import adjacency
from bayessae.effects.base import Effect, Layout, Shared, Values, members
from bayessae.effects.structures import Autoregressive, Intrinsic
from bayessae.errors import naming

KINDS = {"bym2": "BYM2", "sar": "SAR"}


@dataclass(frozen=True, kw_only=True)
class Neighbours(Effect):
    """Takes the place of `Area`. "bym2": a share of the variance is smooth. "sar": a simultaneous autoregression."""

    kind: str | None
    weights: sparse.csr_array = field(compare=False)
    area: Any = field(compare=False)
    described: str = field(compare=False)

    @classmethod
    def read(cls, edges: pd.DataFrame, layout: Layout, kind: str | None) -> Self:
        labels = layout.table.frame.index.get_level_values(0).unique()
        weights = adjacency(edges, labels)
        islands = labels[np.diff(weights.indptr) == 0]
        described = f"{weights.nnz // 2:,} pairs" + (f"; none for {naming('area', islands)}" if len(islands) else "")
        effect = cls("area", kind=kind, weights=weights, area=layout.area, described=described)
        return effect if kind is None else effect.for_method(False)

    def for_method(self, by_likelihood: bool) -> Self:
        if self.shared is not None:
            return self
        kind = self.kind or ("sar" if by_likelihood else "bym2")
        structure = Autoregressive(self.weights) if kind == "sar" else Intrinsic(self.weights)
        return replace(self, kind=kind, shared=Shared(members(self.area), structure))

    @property
    def parameters(self) -> list[Parameter]:
        sar = Parameter("spatial_correlation", "correlation", limit=0.999)
        return [Parameter("area", proper=False), sar if self.kind == "sar" else Parameter("spatial_share", "share")]

    def local(self, values: Values, slots: Values) -> tuple[Any, Any] | None:
        return None if self.kind == "sar" else (values["area"] * (1 - values["spatial_share"]), 1)

    def shared_spread(self, values: Values) -> tuple[Any, Any]:
        if self.kind == "sar":
            return values["area"], values["spatial_correlation"]
        return values["area"] * values["spatial_share"], 0 * values["area"]

    @property
    def details(self) -> dict[str, str]:
        return {"Neighbours": self.described, "Spatial effects": KINDS[self.kind or "bym2"]}
