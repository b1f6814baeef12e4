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

# As in "60% of median", or "0.5 * the median".
_SHARE = re.compile(r"\s*(?P<number>\d+\.?\d*|\.\d+)\s*(?P<percent>%?)\s*(?:of|\*)\s*(?:the )?median\s*")

# Signs that a line is on another scale than welfare. All are judgements.
_MOST_POOR = 0.99  # of the sample
_MEDIAN_OVER_LINE = 10
_LEAST_WELFARE_OVER_LINE = 2
_LARGE_SAMPLE = 200  # households, among which some should be under a relative line


@dataclass(frozen=True)
class Line:
    """The welfare below which a person is poor. It is taken as known, even if it comes from the sample."""

    amounts: Array  # (areas,): over time, one for each area and period
    description: str  # for the summary
    relative: bool = False  # whether it is a share of the median

    def of(self, areas: Array) -> Array | float:
        """Return the line in these areas and periods: one number, if all have the same."""
        return self.amounts[areas] if np.ptp(self.amounts) else float(self.amounts[0])


def read_line(line: float | str | Line, records: Records, sizes: Array, needed: bool) -> Line:
    """Read the user's line. The sampled households have ``sizes``.

    A share of the median may come to zero or less, unless an indicator has ``needed`` the line.
    """
    if isinstance(line, Line):
        return line
    labels = records.population.labels
    match = _SHARE.fullmatch(line) if isinstance(line, str) else None
    if match is None:
        amount = float(line) if isinstance(line, Real) else np.nan
        if not 0 < amount < np.inf:
            raise InputError(f"line must be an amount above zero, or a share such as '60% of median', not {line!r}.")
        return Line(amounts=np.full(len(labels), amount), description=f"{amount:,.6g}")

    share = float(match["number"]) / (100 if match["percent"] else 1)
    has_periods = isinstance(labels, pd.MultiIndex)
    area_period = np.asarray(labels.codes[1]) if has_periods else np.zeros(len(labels), dtype=int)
    medians = _medians(records, sizes, area_period)
    amounts = share * medians.ffill().bfill().to_numpy()

    if has_periods:
        each = (f"{amount:,.6g} in {period}" for amount, period in zip(amounts, labels.levels[1], strict=True))
        description = f"{line} in each period's sample: {listing(each, len(amounts))}"
    else:
        description = f"{amounts[0]:,.6g}, which is {line} in the sample"
    if medians.isna().any():
        description += "; a period without a sample has the line of the last one with a sample, or else of the first"
    if share == 0 or (needed and (amounts <= 0).any()):
        raise InputError(f"line must be an amount above zero, but is {description}. Give line= an amount.")
    return Line(amounts=amounts[area_period], description=description, relative=True)


def _medians(records: Records, sizes: Array, area_period: Array) -> pd.Series:
    """Return each period's median welfare over the weighted sample of people, or NaN if it has no sample."""
    weights = sizes if records.weights is None else sizes * records.weights
    record_period = area_period[records.codes]
    medians = pd.Series(np.nan, range(area_period.max() + 1))
    for period in np.unique(record_period):
        rows = np.flatnonzero(record_period == period)
        rows = rows[np.argsort(records.y[rows])]
        medians[period] = float(quantile(0.5, records.y[rows], weights[rows]))
    return medians


def line_warnings(line: Line, records: Records) -> list[str]:
    """Warn of a line that seems to be on another scale than welfare."""
    welfare = records.y
    amounts = line.amounts[records.codes]
    amount = np.median(amounts)
    poor = np.mean(welfare < amounts)
    low = welfare.min()
    high = welfare.max()

    too_high = poor > _MOST_POOR
    too_low = amount < np.median(welfare) / _MEDIAN_OVER_LINE
    should_have_poor = line.relative and len(welfare) > _LARGE_SAMPLE
    out_of_reach = poor == 0 and (amount < low / _LEAST_WELFARE_OVER_LINE or should_have_poor)
    if not (too_high or too_low or out_of_reach):
        return []
    return [
        f"The poverty line is {amount:,.6g}, while the sample's welfare runs from {low:,.4g} to {high:,.4g}, and "
        f"{poor:.0%} of it is poor. Give both as amounts in the same units and for the same period, not as logarithms. "
        f"For a share of the median, write line='60% of median'."
    ]
