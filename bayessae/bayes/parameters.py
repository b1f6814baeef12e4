"""The parameters of effects and observations, apart from the regression's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayessae.numerics.arrays import Array


@dataclass(frozen=True)
class Parameter:
    """A parameter whose ``kind`` is "variance", "share" in (0, 1), or "correlation" in (−1, 1).

    The last two have a Beta(shape, shape) prior over their range. The engines see a variance divided by the square of
    its ``scale``, and by that of its ``outcome``'s scale if it has an outcome.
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
        """Its name among a model's parameters, which tells the outcomes apart."""
        return f"{self.name}_{self.outcome}" if self.each else self.name

    @property
    def label(self) -> str:
        """The name that users see."""
        return f"{self.name}_variance" if self.kind == "variance" else self.name


def from_roots(parameters: Sequence[Parameter], points: Array) -> Array:
    """Return the parameters' values at unbounded ``points``. Both are shaped (..., parameters).

    A coordinate t gives the variance t², the share limit × sin² t, or the correlation limit × sin t. So a maximum on a
    boundary is an ordinary one in t.
    """
    kinds = np.array([parameter.kind for parameter in parameters])
    limits = np.array([parameter.limit for parameter in parameters])
    powers = np.where(kinds == "share", 2, 1)
    return np.where(kinds == "variance", points**2, limits * np.sin(points) ** powers)
