"""One set of names for NumPy's and PyTensor's functions, so that a density is written once for both."""

from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

type Operations = SimpleNamespace
"""`ARRAYS`, or what `tensors` returns. Both have the same functions under the same names."""

_SHARED = ("exp", "expm1", "log", "log1p", "logaddexp", "maximum", "sqrt", "where", "stack", "take")  # alike in both

ARRAYS = SimpleNamespace(
    **{name: getattr(np, name) for name in _SHARED},
    expit=special.expit,
    softplus=lambda x: np.maximum(x, 0) + np.log(1 + np.exp(-np.abs(x))),  # log(1 + eˣ), without overflow
    gammaln=special.gammaln,
    log_ndtr=special.log_ndtr,
)


@cache
def tensors() -> Operations:
    """Return PyTensor's versions of the functions in `ARRAYS`. This imports PyMC."""
    import pytensor.tensor as pt
    from pymc.distributions.dist_math import normal_lcdf

    return SimpleNamespace(
        **{name: getattr(pt, name) for name in _SHARED},
        expit=pt.sigmoid,
        softplus=pt.softplus,
        gammaln=pt.gammaln,
        log_ndtr=lambda z: normal_lcdf(0, 1, z),
    )


def sums(codes: Any, values: Any, like: Any) -> Any:
    """Add up the tensor of ``values`` by their ``codes``, into one shaped ``like`` another."""
    return like.zeros_like()[codes].inc(values)


def decay(rho: Any, slots: Mapping[str, Any]) -> Any:
    """Return the AR(1) correlations ρ^|s − t| between an area's slots, for arrays or tensors.

    The gradient of ρ⁰ is not finite at ρ = 0. So a lag of zero is raised to one, and its result is replaced by 1.
    """
    same = slots["same_period"]
    return same + (1 - same) * rho ** (slots["lags"] + same)
