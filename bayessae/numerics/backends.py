"""One set of names for NumPy's and PyTensor's functions, so that a density is written once for both."""

from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

type Operations = SimpleNamespace

_SHARED = ("exp", "expm1", "log", "log1p", "logaddexp", "maximum", "sqrt", "where", "stack", "take")

ARRAYS = SimpleNamespace(
    **{name: getattr(np, name) for name in _SHARED},
    expit=special.expit,
    softplus=lambda x: np.maximum(x, 0) + np.log(1 + np.exp(-np.abs(x))),
    gammaln=special.gammaln,
    log_ndtr=special.log_ndtr,
)


@cache
def tensors() -> Operations:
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
    """Return ``rho`` to the power of the lag between slots, with a gradient that is finite at zero."""
    same = slots["same_period"]
    return same + (1 - same) * rho ** (slots["lags"] + same)
