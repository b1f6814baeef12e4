"""Effects over time: a series in each area, and a level that all areas share."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import Effect, Layout, Shared, Values, members
from bayessae.effects.structures import Intrinsic
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import decay

KINDS = ("ar1", "random_walk", "independent")


@dataclass(frozen=True, kw_only=True)
class Series(Effect):
    """u_t = ρ u_t−1 + an innovation, whose variance is the ``time_variance``.

    "ar1" is stationary. The others start from zero one step before the first period: "independent" has ρ = 0, and
    "random_walk" has ρ = 1. That is the default from three periods on, since areas drift away from their covariates.
    """

    kind: str
    periods: int = field(compare=False)  # the most with a sample in any area
    described: str = field(compare=False)

    @classmethod
    def read(cls, layout: Layout, sampled: Array, kind: str | None) -> Self:
        counts = np.bincount(layout.area, sampled)
        kind = kind or ("random_walk" if counts.max() > 2 else "independent")
        needed = 3 if kind == "ar1" else 2
        if np.count_nonzero(counts) < 3 or counts.max() < needed:
            raise InputError(
                f"Too few areas or periods: {kind!r} effects need at least 3 sampled areas, and {needed} sampled "
                "periods in some. With one period, use FayHerriot, or this model without time=."
            )
        placed = f", at steps {listing(layout.steps, 12)}" * bool((np.diff(layout.steps) > 1).any())
        periods = listing(layout.table.frame.index.levels[1], 12)
        return cls("time", kind=kind, periods=int(counts.max()), described=f"{periods}{placed}; {kind} effects")

    @property
    def parameters(self) -> list[Parameter]:
        common = Parameter("autocorrelation", "correlation", limit=0.999, outcome=None)  # as the matrix must be
        return [Parameter("time", proper=False), *[common] * (self.kind == "ar1")]

    def local(self, values: Values, slots: Values) -> tuple[Any, Any]:
        if self.kind != "ar1":
            return values["time"], slots["same_period" if self.kind == "independent" else "elapsed"]
        return values["time"], decay(values["autocorrelation"], slots) / (1 - values["autocorrelation"] ** 2)

    @property
    def details(self) -> dict[str, str]:
        return {"Periods": self.described}


@dataclass(frozen=True)
class Shock(Effect):
    """What happens to an area in one period, and is gone in the next."""

    name: str = "shock"

    def local(self, values: Values, slots: Values) -> tuple[Any, Any]:
        return values["shock"], slots["same_period"]


def common_level(layout: Layout) -> Effect:
    """Return a random walk over the periods, which takes up a trend that the regression lacks."""
    links = sparse.diags_array(1 / np.diff(layout.steps), offsets=1, shape=(len(layout.steps),) * 2, format="csr")
    return Effect("period", Shared(members(layout.period), Intrinsic(links)))
