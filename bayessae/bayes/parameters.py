"""The parameters of effects and observations, apart from the regression's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Parameter:
    """A "variance", a "share" in (0, 1) or a "correlation" in (−1, 1). The last two have a Beta(shape, shape) prior.

    The engines see a variance divided by the square of its ``scale``, and of the unit of its ``outcome`` if it has one.
    """

    name: str
    kind: str = "variance"
    shape: float = 1.0
    limit: float = 1.0  # how near to ±1 a frequentist estimate may come
    proper: bool = True  # whether it keeps its default prior under prior="flat"
    outcome: int | None = 0
    each: bool = False  # whether every outcome has its own
    scale: float = field(default=1.0, compare=False)

    @property
    def key(self) -> str:
        return f"{self.name}_{self.outcome}" if self.each else self.name

    @property
    def label(self) -> str:
        return f"{self.name}_variance" if self.kind == "variance" else self.name


def from_roots(parameters: Sequence[Parameter], points: Array) -> Array:
    """Return the parameters' values, from SDs and angles."""
    kinds, limits = (np.array([getattr(p, name) for p in parameters]) for name in ("kind", "limit"))
    return np.where(kinds == "variance", points**2, limits * np.sin(points) ** (1 + (kinds == "share")))
