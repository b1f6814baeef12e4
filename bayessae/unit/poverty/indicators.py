"""The indicators that a poverty map can give, and the poverty line."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from bayessae.errors import InputError, suggestion
from bayessae.numerics.arrays import Array

_POWERS = {"mean": None, "headcount": 0, "gap": 1, "severity": 2}


@dataclass(frozen=True)
class Indicator:
    """A mean over people of welfare, or of the shortfall to a ``power``; or else a ``function`` of the distribution.

    The function takes sorted welfare and its weights, each shaped (populations, people).
    """

    name: str
    power: int | None = None
    function: Callable[[Array, Array], Array] | None = None
    support: tuple[float, float] = (-np.inf, np.inf)

    def of_each(self, welfare: Array, line: float) -> Array:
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


def _row_by_row(function: Callable[[Array, Array], float], welfare: Array, weights: Array) -> Array:
    return np.array([float(function(*row)) for row in zip(welfare, weights, strict=True)])


def read_indicators(given: Sequence[Any] | Mapping[str, Any] | str) -> list[Indicator]:
    entries = [given] if isinstance(given, str) or callable(given) else given
    pairs = entries.items() if isinstance(entries, Mapping) else [(None, entry) for entry in entries]
    found = [_indicator(name, entry) for name, entry in pairs]
    if not found or len({indicator.name for indicator in found}) < len(found):
        raise InputError("indicators must list one or more, with different names. A mapping gives them your own names.")
    return found


def _indicator(name: str | None, entry: Any) -> Indicator:
    if callable(entry):
        return Indicator(name or getattr(entry, "__name__", "custom"), function=partial(_row_by_row, entry))
    if isinstance(entry, Real):
        entry = f"q{100 * float(entry):g}"
    if isinstance(entry, str) and entry in _POWERS:
        top = 1 if entry == "headcount" else np.inf
        return Indicator(name or entry, _POWERS[entry], support=(-np.inf if entry == "mean" else 0, top))
    if entry == "gini":
        return Indicator(name or entry, function=gini)
    if (
        isinstance(entry, str)
        and (match := re.fullmatch(r"q(\d\d?(\.\d+)?)", "q50" if entry == "median" else entry))
        and float(match[1])
    ):
        return Indicator(name or entry, function=partial(quantile, float(match[1]) / 100))
    raise InputError(
        f"There is no indicator {entry!r}.{suggestion(entry, [*_POWERS, 'gini', 'median'])} Choose from 'mean', "
        f"'headcount', 'gap', 'severity', 'gini', 'median', a percentile such as 'q10', or a function of welfare and "
        f"weights."
    )


def read_line(line: float | str, welfare: Array, weights: Array) -> tuple[float, str]:
    """Return the poverty line, and the words for it."""
    share = (
        re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(%?)\s*(?:of|\*)\s*(?:the )?median\s*", line)
        if isinstance(line, str)
        else None
    )
    if share:
        order = np.argsort(welfare)
        value = float(share[1]) / (100 if share[2] else 1) * float(quantile(0.5, welfare[order], weights[order]))
    else:
        value = float(line) if isinstance(line, Real) else np.nan
    if not 0 < value < np.inf:
        raise InputError(f"line must be an amount above zero, or a share such as '60% of median', not {line!r}.")
    return value, f"{value:,.6g}" + (f", which is {line} in the sample" if share else "")
