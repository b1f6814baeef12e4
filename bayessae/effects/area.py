"""Each area's own effect, the same in every period."""

from dataclasses import dataclass

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Effect, LocalCovariance, Values


@dataclass(frozen=True)
class Area(Effect):
    """v_i ~ N(0, A), independent between areas. All the slots of area i have the same v_i."""

    name: str = "area"

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("area", proper=False)]

    def local(self, values: Values, slots: Values) -> LocalCovariance:
        return LocalCovariance(variance=values["area"], matrix=1)
