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
    """One part's structure. Parts with equal forms have the same graph, and share its compiled code.

    Attributes:
        number: Ends the names of its data and of its scaled variables.
        prefix: Starts the names of its parameters.
        linking: Its effects.
        piece_order: The positions of the linking's shared pieces: the dense ones first, and then the sparse ones.
        dense_pieces: How many of those are dense.
        parameters: Those of the effects, and then any of the family.
        variance_priors: The structure of each parameter's prior if it is a variance, and otherwise None.
        flat_ratio: Whether the unit variance has the further prior factor σ⁻⁴.
        family: The records' distribution.
        weighted_records, weighted_clusters: Whether survey weights raise their likelihoods to powers other than 1.
    """

    number: int
    prefix: str
    linking: Linking
    piece_order: tuple[int, ...]
    dense_pieces: int
    parameters: tuple[Parameter, ...]
    variance_priors: tuple[tuple[str, bool, str] | None, ...]
    flat_ratio: bool
    family: Family
    weighted_records: bool
    weighted_clusters: bool

    @property
    def clustered(self) -> bool:
        return any(parameter.name == "cluster" for parameter in self.parameters)

    @property
    def normal(self) -> bool:
        return self.family.name == "normal"

    @property
    def weighted(self) -> bool:
        return self.weighted_records or self.weighted_clusters

    @property
    def keep(self) -> tuple[str, ...]:
        """The names of the variables whose draws prediction and the summary need."""
        stems = ["parameters", "dense", "units"]
        if self.clustered:
            stems.append("clusters")
        scaled = [f"scaled_{stem}_{self.number}" for stem in stems]
        reported = [self.prefix + parameter.label for parameter in self.parameters]
        return (*scaled, *reported)

    def select(self, data: Tensors) -> dict[str, Any]:
        """Return this part's data, without the number that ends their names."""
        ending = f"_{self.number}"
        return {name.removesuffix(ending): value for name, value in data.items() if name.endswith(ending)}
