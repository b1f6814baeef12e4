"""What shapes the graph of one part, apart from its numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayessae.bayes.parameters import Parameter
from bayessae.effects.linking import Linking
from bayessae.observations.families import Family

type Tensors = Mapping[str, Any]


@dataclass(frozen=True)
class PartForm:
    """``number`` ends the names of its data and of its scaled variables."""

    number: int
    prefix: str
    linking: Linking
    order: tuple[int, ...]  # of the linking's pieces: the dense ones first
    dense: int
    parameters: tuple[Parameter, ...]
    priors: tuple[tuple[str, bool, str] | None, ...]  # of the variances
    flat_ratio: bool
    family: Family
    weighted: bool
    powered: bool  # whether the clusters have weights

    @property
    def clustered(self) -> bool:
        return any(parameter.name == "cluster" for parameter in self.parameters)

    @property
    def normal(self) -> bool:
        return self.family.name == "normal"

    @property
    def keep(self) -> tuple[str, ...]:
        names = ["parameters", "dense", "units", *(["clusters"] if self.clustered else [])]
        return *(f"scaled_{name}_{self.number}" for name in names), *(self.prefix + p.label for p in self.parameters)

    def own(self, data: Tensors) -> dict[str, Any]:
        """Return this part's data, without the ending of their names."""
        ending = f"_{self.number}"
        return {name.removesuffix(ending): value for name, value in data.items() if name.endswith(ending)}
