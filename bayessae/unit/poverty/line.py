"""The poverty line: an amount, or a share of the sample's median in each period."""

import re
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records
from bayessae.unit.poverty.indicators import quantile

_SHARE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(%?)\s*(?:of|\*)\s*(?:the )?median\s*")


@dataclass(frozen=True)
class Line:
    """The ``amounts`` are by area and period. The ``words`` are for the summary."""

    amounts: Array
    words: str
    relative: bool = False

    def of(self, cells: Array) -> Array | float:
        """Return the line in these areas and periods: one number, if all have the same."""
        return self.amounts[cells] if np.ptp(self.amounts) else float(self.amounts[0])


def read_line(line: float | str | Line, records: Records, sizes: Array, needed: bool) -> Line:
    """The households have ``sizes``. A share of the median may be any number where no indicator has ``needed`` it."""
    if isinstance(line, Line):
        return line
    labels = records.population.labels
    if not (isinstance(line, str) and (match := _SHARE.fullmatch(line))):
        amount = float(line) if isinstance(line, Real) else np.nan
        if not 0 < amount < np.inf:
            raise InputError(f"line must be an amount above zero, or a share such as '60% of median', not {line!r}.")
        return Line(np.full(len(labels), amount), f"{amount:,.6g}")
    share = float(match[1]) / (100 if match[2] else 1)
    weights = sizes if records.weights is None else sizes * records.weights
    timed = isinstance(labels, pd.MultiIndex)
    periods = np.asarray(labels.codes[1]) if timed else np.zeros(len(labels), dtype=int)
    medians = pd.Series(np.nan, range(periods.max() + 1))
    for period in np.unique(periods[records.codes]):
        rows = np.flatnonzero(periods[records.codes] == period)
        rows = rows[np.argsort(records.y[rows])]
        medians[period] = float(quantile(0.5, records.y[rows], weights[rows]))
    amounts = share * medians.ffill().bfill().to_numpy()
    words = f"{amounts[0]:,.6g}, which is {line} in the sample"
    if timed:
        each = (f"{amount:,.6g} in {period}" for amount, period in zip(amounts, labels.levels[1], strict=True))
        words = f"{line} in each period's sample: {listing(each, len(amounts))}"
    if medians.isna().any():
        words += "; a period without a sample has the line of the last one with a sample, or else of the first"
    if share == 0 or (needed and (amounts <= 0).any()):
        raise InputError(f"line must be an amount above zero, but is {words}. Give line= an amount.")
    return Line(amounts[periods], words, relative=True)


def line_warnings(line: Line, records: Records) -> list[str]:
    """Warn of a line that seems to be on another scale than welfare."""
    welfare, amounts = records.y, line.amounts[records.codes]
    amount, poor = np.median(amounts), np.mean(welfare < amounts)
    low, middle, high = np.quantile(welfare, [0, 0.5, 1])
    none_by_design = poor == 0 and (amount < low / 2 or (line.relative and len(welfare) > 200))
    if not (poor > 0.99 or amount < middle / 10 or none_by_design):
        return []
    return [
        f"The poverty line is {amount:,.6g}, while the sample's welfare runs from {low:,.4g} to {high:,.4g}, and "
        f"{poor:.0%} of it is poor. Give both as amounts in the same units and for the same period, not as logarithms. "
        f"For a share of the median, write line='60% of median'."
    ]
