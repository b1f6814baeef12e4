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

    "ar1" is stationary. The others start from zero one step before the first period: "independent" has ρ = 0,
    "random_walk" has ρ = 1, and "drifting" has any ρ between.
    """

    kind: str
    described: str = field(compare=False)

    @classmethod
    def read(cls, layout: Layout, sampled: Array, kind: str | None) -> Self:
        counts = np.bincount(layout.area, sampled)
        kind = kind or ("drifting" if counts.max() > 2 else "random_walk")
        needed = 3 if kind == "ar1" else 2
        if np.count_nonzero(counts) < 3 or counts.max() < needed:
            raise InputError(
                f"Too few areas or periods: {kind!r} effects need at least 3 sampled areas, and {needed} sampled "
                "periods in some. With one period, use FayHerriot, or this model without time=."
            )
        placed = f", at steps {listing(layout.steps, 12)}" * bool((np.diff(layout.steps) > 1).any())
        periods = listing(layout.table.frame.index.levels[1], 12)
        return cls("time", kind=kind, described=f"{periods}{placed}; {kind} effects")

    @property
    def parameters(self) -> list[Parameter]:
        more = {  # They are common to all outcomes, since the matrix must be.
            "ar1": [Parameter("autocorrelation", "correlation", limit=0.999, outcome=None)],
            "drifting": [Parameter("autocorrelation", "share", limit=0.9999, outcome=None)],
        }
        return [Parameter("time", proper=False), *more.get(self.kind, [])]

    def local(self, values: Values, slots: Values) -> tuple[Any, Any]:
        if self.kind in ("independent", "random_walk"):
            return values["time"], slots["same_period" if self.kind == "independent" else "elapsed"]
        rho = values["autocorrelation"]
        grown = 1 if self.kind == "ar1" else 1 - rho ** (2 * slots["elapsed"])
        return values["time"], decay(rho, slots) * grown / (1 - rho**2)

    @property
    def details(self) -> dict[str, str]:
        return {"Periods": self.described}


def common_level(layout: Layout) -> Effect:
    """Return a random walk over the periods, which takes up a trend that the regression lacks."""
    links = sparse.diags_array(1 / np.diff(layout.steps), offsets=1, shape=(len(layout.steps),) * 2, format="csr")
    return Effect("period", Shared(members(layout.period), Intrinsic(links)))
