"""Effects over time: a series in each area, and a level that all areas share."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import sparse

from bayessae.bayes.parameters import Parameter
from bayessae.effects.base import MOST_CORRELATION, Effect, Layout, LocalCovariance, Shared, Values, indicator_design
from bayessae.effects.structures import Intrinsic
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array
from bayessae.numerics.backends import decay

KINDS = ("ar1", "random_walk", "independent")

_MOST_LISTED = 12  # periods in the summary


@dataclass(frozen=True, kw_only=True)
class Series(Effect):
    """A series in each area: u_t = ρ u_t−1 + ε_t, where ε has the ``time_variance`` σ² (Rao and Yu, 1994).

    Between the steps s and t, counted from 0, its covariance depends on the ``kind``:

    - "ar1" is stationary: σ² ρ^|s − t| / (1 − ρ²).
    - "random_walk" has ρ = 1, and is zero one step before the first period: σ² (1 + min(s, t)). That is the default
      from three periods on, since areas drift away from their covariates.
    - "independent" has ρ = 0: σ² if s = t.
    """

    kind: str
    periods: int = field(compare=False)  # the most with a sample in any area
    described: str = field(compare=False)

    @classmethod
    def read(cls, layout: Layout, sampled: Array, kind: str | None) -> Self:
        """Choose the kind if none is given, and refuse too few areas or periods for it."""
        counts = np.bincount(layout.area, sampled)
        kind = kind or ("random_walk" if counts.max() > 2 else "independent")
        needed = 3 if kind == "ar1" else 2
        if np.count_nonzero(counts) < 3 or counts.max() < needed:
            raise InputError(
                f"Too few areas or periods: {kind!r} effects need at least 3 sampled areas, and {needed} sampled "
                "periods in some. With one period, use FayHerriot, or this model without time=."
            )
        described = listing(layout.table.frame.index.levels[1], _MOST_LISTED)
        if (np.diff(layout.steps) > 1).any():
            described += f", at steps {listing(layout.steps, _MOST_LISTED)}"
        return cls("time", kind=kind, periods=int(counts.max()), described=f"{described}; {kind} effects")

    @property
    def parameters(self) -> list[Parameter]:
        variance = Parameter("time", proper=False)
        if self.kind != "ar1":
            return [variance]
        # All outcomes share the matrix of `local`, and so ρ.
        return [variance, Parameter("autocorrelation", kind="correlation", limit=MOST_CORRELATION, outcome=None)]

    def local(self, values: Values, slots: Values) -> LocalCovariance:
        if self.kind == "ar1":
            rho = values["autocorrelation"]
            matrix = decay(rho, slots) / (1 - rho**2)
        elif self.kind == "independent":
            matrix = slots["same_period"]
        else:
            matrix = slots["elapsed"]
        return LocalCovariance(variance=values["time"], matrix=matrix)

    @property
    def details(self) -> dict[str, str]:
        return {"Periods": self.described}


@dataclass(frozen=True)
class Shock(Effect):
    """w_it ~ N(0, σ²), independent between areas and periods: a change that is gone in the next period."""

    name: str = "shock"

    def local(self, values: Values, slots: Values) -> LocalCovariance:
        return LocalCovariance(variance=values["shock"], matrix=slots["same_period"])


@dataclass(frozen=True)
class CommonLevel(Effect):
    """The level that all areas share in each period. A model with time gets it without being asked."""


def common_level(layout: Layout) -> Effect:
    """Return a random walk over the periods, which takes up a trend that the regression lacks.

    It is an intrinsic autoregression on the chain of periods. A link's weight is 1 / its gap, so that the variance of a
    change grows in proportion to the time that it takes.
    """
    links = sparse.diags_array(1 / np.diff(layout.steps), offsets=1, shape=(len(layout.steps),) * 2, format="csr")
    return CommonLevel("period", Shared(indicator_design(layout.period), Intrinsic(links)))
