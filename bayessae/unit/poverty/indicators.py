"""The indicators that a poverty map can give."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from bayessae.errors import InputError, suggestion
from bayessae.numerics.arrays import Array
from bayessae.results.quantity import Quantity

_SHORTFALL_POWERS = {"headcount": 0, "gap": 1, "severity": 2}  # α in the measures of Foster, Greer and Thorbecke
_PERCENTILE = re.compile(r"q(?P<percent>\d\d?(\.\d+)?)")
_SHARE_ROUNDING = 1e-12  # A cumulative share of the weights that is so near a probability is equal to it.
_MEAN_ROUNDING = 1e-9  # relative: within it, a function's parts average to its whole


@dataclass(frozen=True)
class Indicator:
    """A mean of h(y) over an area's people, or else a ``function`` of their whole distribution of welfare y.

    Without a ``power``, h(y) = y. With the power α and the poverty line L, h(y) = (1 − y/L)^α 1(y < L).

    A function takes sorted welfare and its weights, each shaped (populations, people), and returns (populations,).
    """

    name: str
    power: int | None = None
    function: Callable[[Array, Array], Array] | None = None
    kind: Literal["mean", "shortfall", "gini", "quantile", "custom"] = "mean"

    def of_each(self, welfare: Array, line: Array | float) -> Array:
        """Return h(y) of each household."""
        if self.power is None:
            return welfare
        return (welfare < line) * np.maximum(1 - welfare / line, 0) ** self.power

    def quantity(self, least: float, welfare: Array, weights: Array) -> Quantity:
        """Say whether the indicator is a mean, and its range, where welfare cannot be below ``least``.

        Negative welfare can take a shortfall or a Gini coefficient past 1. The sample's ``welfare`` and ``weights``
        tell what a user's function is.
        """
        if self.kind == "shortfall":
            return Quantity(lower=0.0, upper=1.0 if self.power == 0 or least >= 0 else np.inf)
        if self.kind == "gini":
            return Quantity(mean=False, lower=0.0, upper=1.0) if least >= 0 else Quantity(mean=False)
        if self.kind == "custom" and self.function is not None:
            return Quantity(mean=_is_mean(self.function, welfare, weights))
        return Quantity(mean=self.kind == "mean", lower=least)


def gini(welfare: Array, weights: Array) -> Array:
    """Return the Gini coefficient of welfare that is sorted along the last axis.

    G = Σ w_j y_j (2 W_j − w_j) / (W Σ w_j y_j) − 1, where W_j = w_1 + ... + w_j, and W is the sum of all the weights.
    """
    amounts = welfare * weights
    cumulative = weights.cumsum(axis=-1)
    return (amounts * (2 * cumulative - weights)).sum(axis=-1) / (cumulative[..., -1] * amounts.sum(axis=-1)) - 1


def quantile(probability: float, welfare: Array, weights: Array) -> Array:
    """Return the weighted quantile of welfare that is sorted along the last axis.

    It is the first value at which the weights' share reaches ``probability``. Where it does so exactly, it is the
    midpoint of that value and the next.
    """
    shares = weights.cumsum(axis=-1) / weights.sum(axis=-1, keepdims=True)
    first_reaching = (shares < probability - _SHARE_ROUNDING).sum(axis=-1, keepdims=True)
    first_passing = (shares < probability + _SHARE_ROUNDING).sum(axis=-1, keepdims=True)
    positions = np.minimum(np.concatenate([first_reaching, first_passing], axis=-1), welfare.shape[-1] - 1)
    return np.take_along_axis(welfare, positions, axis=-1).mean(axis=-1)


def _row_by_row(name: str, function: Callable[[Array, Array], float], welfare: Array, weights: Array) -> Array:
    """Apply a user's function to each population in turn."""
    try:
        return np.array([float(function(*population)) for population in zip(welfare, weights, strict=True)])
    except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
        raise InputError(
            f"The indicator {name!r} failed: {error}. It is called with two arrays, welfare and weights, and must "
            f"return one number for any population, as in lambda welfare, weights: np.average(welfare, "
            f"weights=weights)."
        ) from error


def _is_mean(function: Callable[[Array, Array], Array], welfare: Array, weights: Array) -> bool:
    """Take a function for a mean if, in three splits of the sample, its two parts' values average to the whole's."""

    def value(rows: Array) -> float:
        return function(welfare[None, rows], weights[None, rows])[0]

    order = np.argsort(welfare, kind="stable")
    whole = value(order)
    rank = np.arange(len(order))
    # Any splits would do that differ: the poorest 30%, the poorest 80%, and every third household.
    for in_first in (rank < 0.3 * len(order), rank < 0.8 * len(order), rank % 3 == 0):
        try:
            with np.errstate(all="ignore"):
                total = sum(weights[rows].sum() * value(rows) for rows in (order[in_first], order[~in_first]))
        except InputError:
            return False
        if not np.isclose(total / weights.sum(), whole, rtol=_MEAN_ROUNDING, atol=0):
            return False
    return True


def read_indicators(given: Sequence[Any] | Mapping[str, Any] | str) -> list[Indicator]:
    """Read one indicator, a list of them, or a mapping from the user's names to them."""
    if isinstance(given, str) or callable(given) or not isinstance(given, Iterable):
        indicators = [_indicator(None, given)]
    elif isinstance(given, Mapping):
        indicators = [_indicator(name, entry) for name, entry in given.items()]
    else:
        indicators = [_indicator(None, entry) for entry in given]
    if not indicators or len({indicator.name for indicator in indicators}) < len(indicators):
        raise InputError("indicators must list one or more, with different names. A mapping gives them your own names.")
    return indicators


def _indicator(name: str | None, entry: Any) -> Indicator:
    """Read a function, a built-in indicator's name, or a probability, which stands for its quantile."""
    if callable(entry):
        name = name or str(getattr(entry, "__name__", "custom"))
        return Indicator(name, function=partial(_row_by_row, name, entry), kind="custom")
    if isinstance(entry, Real):
        entry = f"q{100 * float(entry):g}"
    if isinstance(entry, str):
        name = name or entry
        if entry == "mean":
            return Indicator(name, kind="mean")
        if entry in _SHORTFALL_POWERS:
            return Indicator(name, power=_SHORTFALL_POWERS[entry], kind="shortfall")
        if entry == "gini":
            return Indicator(name, function=gini, kind="gini")
        match = _PERCENTILE.fullmatch("q50" if entry == "median" else entry)
        if match is not None and float(match["percent"]) > 0:
            return Indicator(name, function=partial(quantile, float(match["percent"]) / 100), kind="quantile")
    hint = suggestion(entry, ["mean", *_SHORTFALL_POWERS, "gini", "median"])
    raise InputError(
        f"There is no indicator {entry!r}.{hint} Choose from 'mean', 'headcount', 'gap', 'severity', 'gini', 'median', "
        f"a percentile such as 'q10', or a function of welfare and weights."
    )
