"""Each area's own effect, the same in every period."""

from dataclasses import dataclass
from typing import Any

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Effect, Values


@dataclass(frozen=True)
class Area(Effect):
    name: str = "area"

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("area", proper=False)]

    def local(self, values: Values, slots: Values) -> tuple[Any, Any]:
        return values["area"], 1
