"""The indicators that a poverty map can give."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from bayessae.errors import InputError, suggestion
from bayessae.numerics.arrays import Array
from bayessae.results.quantity import Quantity

_POWERS = {"mean": None, "headcount": 0, "gap": 1, "severity": 2}


@dataclass(frozen=True)
class Indicator:
    """A mean over people of welfare, or of the shortfall to a ``power``; or else a ``function`` of the distribution.

    The function takes sorted welfare and its weights, each shaped (populations, people).
    """

    name: str
    power: int | None = None
    function: Callable[[Array, Array], Array] | None = None
    kind: str = "mean"  # or "shortfall", "gini", "quantile" or "own"

    def quantity(self, least: float, welfare: Array, weights: Array) -> Quantity:
        """Say what the indicator is, where welfare cannot be below ``least``. The sample tells what a user's own is."""
        if self.kind == "shortfall":
            return Quantity(lower=0.0, upper=1.0 if self.power == 0 or least >= 0 else np.inf)
        if self.kind == "gini":
            return Quantity(False, 0.0, 1.0) if least >= 0 else Quantity(False)
        if self.kind == "own" and self.function is not None:
            return _own_quantity(self.function, welfare, weights)
        return Quantity(self.kind == "mean", least)

    def of_each(self, welfare: Array, line: Array | float) -> Array:
        return welfare if self.power is None else (welfare < line) * np.maximum(1 - welfare / line, 0) ** self.power


def gini(welfare: Array, weights: Array) -> Array:
    amounts, people = welfare * weights, weights.cumsum(axis=-1)
    return (amounts * (2 * people - weights)).sum(axis=-1) / (people[..., -1] * amounts.sum(axis=-1)) - 1


def quantile(probability: float, welfare: Array, weights: Array) -> Array:
    """Return the value at which the weights reach ``probability``, or the midpoint where they reach it exactly."""
    shares = weights.cumsum(axis=-1) / weights.sum(axis=-1, keepdims=True)
    ends = [
        np.minimum((shares < probability + slack).sum(axis=-1, keepdims=True), welfare.shape[-1] - 1)
        for slack in (-1e-12, 1e-12)
    ]
    return np.take_along_axis(welfare, np.concatenate(ends, axis=-1), axis=-1).mean(axis=-1)


def _row_by_row(name: str, function: Callable[[Array, Array], float], welfare: Array, weights: Array) -> Array:
    try:
        return np.array([float(function(*row)) for row in zip(welfare, weights, strict=True)])
    except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
        raise InputError(
            f"The indicator {name!r} failed: {error}. It is called with two arrays, welfare and weights, and must "
            f"return one number for any population, as in lambda welfare, weights: np.average(welfare, "
            f"weights=weights)."
        ) from error


def _own_quantity(function: Callable[[Array, Array], Array], welfare: Array, weights: Array) -> Quantity:
    """Take a function for a mean if, however the sample is split, its parts' values average to the whole's."""
    order = np.argsort(welfare, kind="stable")
    places, whole = np.arange(len(order)), function(welfare[None, order], weights[None, order])[0]
    for first in (places < 0.3 * len(order), places < 0.8 * len(order), places % 3 == 0):
        parts = order[first], order[~first]
        try:
            with np.errstate(all="ignore"):
                total = sum(
                    weights[rows].sum() * function(welfare[None, rows], weights[None, rows])[0] for rows in parts
                )
        except InputError:
            return Quantity(mean=False)
        if not np.isclose(total / weights.sum(), whole, rtol=1e-9, atol=0):
            return Quantity(mean=False)
    return Quantity()


def read_indicators(given: Sequence[Any] | Mapping[str, Any] | str) -> list[Indicator]:
    entries = [given] if isinstance(given, str) or callable(given) else given
    pairs = entries.items() if isinstance(entries, Mapping) else [(None, entry) for entry in entries]
    found = [_indicator(name, entry) for name, entry in pairs]
    if not found or len({indicator.name for indicator in found}) < len(found):
        raise InputError("indicators must list one or more, with different names. A mapping gives them your own names.")
    return found


def _indicator(name: str | None, entry: Any) -> Indicator:
    if callable(entry):
        name = name or str(getattr(entry, "__name__", "custom"))
        return Indicator(name, function=partial(_row_by_row, name, entry), kind="own")
    if isinstance(entry, Real):
        entry = f"q{100 * float(entry):g}"
    if isinstance(entry, str) and entry in _POWERS:
        return Indicator(name or entry, _POWERS[entry], kind="mean" if entry == "mean" else "shortfall")
    if entry == "gini":
        return Indicator(name or entry, function=gini, kind="gini")
    if (
        isinstance(entry, str)
        and (match := re.fullmatch(r"q(\d\d?(\.\d+)?)", "q50" if entry == "median" else entry))
        and float(match[1])
    ):
        return Indicator(name or entry, function=partial(quantile, float(match[1]) / 100), kind="quantile")
    raise InputError(
        f"There is no indicator {entry!r}.{suggestion(entry, [*_POWERS, 'gini', 'median'])} Choose from 'mean', "
        f"'headcount', 'gap', 'severity', 'gini', 'median', a percentile such as 'q10', or a function of welfare and "
        f"weights."
    )
