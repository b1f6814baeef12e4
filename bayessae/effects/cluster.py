"""The effect that the units of one sampling cluster share."""

from dataclasses import dataclass

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Effect


@dataclass(frozen=True)
class Cluster(Effect):
    """w_c ~ N(0, σ²_c), independent between clusters.

    It has neither a local nor a shared part. Clusters are many, so the engines integrate them out before anything else.
    """

    name: str = "cluster"

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("cluster", proper=False)]
