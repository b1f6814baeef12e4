"""What kind of thing an estimate is. Every operation on a fit asks this before it adds, scales or moves one."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Quantity:
    """An estimate lies between ``lower`` and ``upper``, and the model is linear on its ``scale``.

    A ``mean`` over units can be averaged across areas, multiplied up to a total, and benchmarked. A quantile or a Gini
    coefficient cannot: that of two areas together does not follow from their own.
    """

    mean: bool = True
    lower: float = -np.inf
    upper: float = np.inf
    scale: str = "identity"  # the name of a link or transform; "simplex" for shares that add up to one

    @property
    def needs_confining(self) -> bool:
        """Whether there is a bound that the scale itself does not keep."""
        return self.scale == "identity" and bool(np.isfinite([self.lower, self.upper]).any())


SHARE = Quantity(lower=0.0, upper=1.0)
