"""A parametrisation for area effects that cannot be integrated out. Importing this imports PyMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform


@dataclass(eq=False)
class Recentred(Transform):
    """Let NUTS sample (effect − centre) / scale, where ``place(mu, sigma)`` approximates the effect's posterior.

    That is close to standard normal whether the prior or the data dominate, so neither makes a funnel. The
    approximation affects speed alone. An effect in (0, 1) is placed on the ``logit`` scale. ``place`` may read
    only data that some distribution of the model reads too.
    """

    place: Callable[[Any, Any], tuple[Any, Any]]
    logit: bool = False
    name = "recentred"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self.place(*inputs[2:4])
        return ((pt.log(value) - pt.log1p(-value) if self.logit else value) - centre) / scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self.place(*inputs[2:4])
        return pt.sigmoid(centre + scale * value) if self.logit else centre + scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        centre, scale = self.place(*inputs[2:4])
        effect = centre + scale * value
        return pt.log(scale) + (-pt.softplus(effect) - pt.softplus(-effect) if self.logit else pt.zeros_like(value))
