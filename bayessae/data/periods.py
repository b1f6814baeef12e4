"""Tables with one row per area and period: the periods' order, and how many steps lie between them."""

import re

import numpy as np
import pandas as pd

from bayessae.data.calendars import YEAR, on_grid, time_line
from bayessae.data.keys import encode, refuse_blank
from bayessae.data.spellings import warn_of_spellings
from bayessae.data.table import Table
from bayessae.data.totals import total_labels
from bayessae.errors import InputError, listing, warn
from bayessae.numerics.arrays import Array, group_codes

_SORTS_IN_TIME = r"\d{4}|\d+$"  # the start of a label whose natural order is that of time: a year, or a whole number
_COUNTED_IN_A_YEAR = r"\d{4}\W*(\D*\d+|[A-Za-z])"  # such as "2020 wave 2" and "2020b"
_TICKS = 1200  # in one unit of time, so that twelfths and hundredths are both whole numbers of them

# These three are judgements.
_MOST_STEPS_BETWEEN_NEAREST = 12  # If even the nearest two periods are further apart, the step is probably too short.
_SAME_GAP = 1.3  # Gaps below this multiple of the shortest are taken for one step, rounded in different ways.
_OUTLYING_GAP = 20  # times the median gap


def by_area_and_period(table: Table, area: str, time: str) -> tuple[Table, Array]:
    """Index the table by area, then by period in time's order. Also return the positions that restore the caller's."""
    area_codes, areas = encode(table, area)
    period_codes, periods = _encode_periods(table, time)
    if totals := total_labels(periods):
        warn(f"Column {time!r} has {totals[0]!r} among its periods, so the same units count twice. Remove those rows.")

    cells, first_rows = group_codes(area_codes, period_codes)
    labels = pd.MultiIndex([areas, periods], [area_codes[first_rows], period_codes[first_rows]], names=[area, time])
    if len(first_rows) < len(cells):
        repeated = listing(labels[np.bincount(cells) > 1])
        raise InputError(f"{table.name} has duplicate keys: {repeated}. Give each area and period one row.")

    frame = table.frame
    index_levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if index_levels:  # The new index would replace them.
        frame = frame.reset_index(level=index_levels)
    return Table(frame.take(first_rows).set_axis(labels), table.name, "area"), cells


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered


def _encode_periods(table: Table, time: str) -> tuple[Array, pd.Index]:
    """Return each row's position among the distinct periods, and those periods in time's order.

    An ordered category keeps its order. Other labels are ordered by the times that they name, or else naturally if
    each starts with a year. Words such as "spring" and "autumn" are refused, as are two labels for one time.
    """
    column = table.column(time)
    refuse_blank(table, time)
    if _is_ordered(column):
        used = column.cat.remove_unused_categories().cat
        periods = pd.Index(used.categories)
        warn_of_spellings(periods, time, table.name)
        return used.codes.to_numpy(), periods

    codes, periods = encode(table, time)
    totals = [label for label in total_labels(periods) if not re.match(YEAR, label)]  # "2020 total" may be a period.
    if totals:
        raise InputError(f"Column {time!r} has {totals[0]!r} among its periods. Remove the rows of totals.")
    times = time_line(periods).times
    if times is not None and len(set(times)) == len(times):
        order = np.argsort(times)
        rank = np.argsort(order)
        return rank[codes], periods[order]
    if times is None and periods.astype(str).str.match(_SORTS_IN_TIME).all():
        return codes, periods
    raise InputError(
        f"The order of the periods in column {time!r} is not plain: {listing(periods, 5)}. Use numbers, dates "
        "such as '2024-09-30', text such as '2024 Sep' or '2024Q3', or an ordered category, and write each "
        "period in one way."
    )


def period_distances(periods: pd.Index, column: pd.Series) -> tuple[Array, list[str]]:
    """Return each period's distance from the first, shaped (periods,), and a warning if that rests on a guess.

    The step is the longest that reaches them all: 2010, 2015 and 2025 lie at 0, 1 and 3. ``periods`` are the distinct
    values of ``column``, in order. Labels that name no times are one step apart, or as far as their categories are.
    """
    times, assumption = time_line(periods)
    if times is None or not (np.diff(times) > 0).all():
        if _is_ordered(column):
            times = column.cat.categories.get_indexer(periods).astype(float)
            assumption = ""
        else:
            times = np.arange(len(periods), dtype=float)
            order_is_plain = len(periods) == 1 or periods.astype(str).str.fullmatch(_COUNTED_IN_A_YEAR).all()
            assumption = "" if order_is_plain else "are put in alphabetical order, one step apart"

    distances = _whole_steps(times)
    gaps = np.diff(distances)
    if len(gaps) and (gaps.min() > _MOST_STEPS_BETWEEN_NEAREST or gaps.max() > _OUTLYING_GAP * np.median(gaps)):
        assumption = f"are taken to lie from {gaps.min():,} to {gaps.max():,} steps apart"
    if not assumption:
        return distances, []
    message = (
        f"The periods in {column.name!r} ({listing(periods, 6)}) {assumption}. If that is wrong, number them, or make "
        "the column an ordered category of words."
    )
    return distances, [message]


def _whole_steps(times: Array) -> Array:
    """Count increasing ``times`` from the first, in steps of their distances' greatest common divisor.

    Rounding makes that divisor tiny, as for the months 2020.083, 2020.167 and 2020.25. The step is then the mean of
    the shortest gaps, if every time lies near a multiple of it.
    """
    distances = np.round((times - times[0]) * _TICKS).astype(np.int64)
    distances //= max(np.gcd.reduce(distances), 1)
    gaps = np.diff(distances)
    if not len(gaps) or gaps.min() <= _MOST_STEPS_BETWEEN_NEAREST:
        return distances
    step = gaps[gaps < _SAME_GAP * gaps.min()].mean()
    rounded = on_grid(distances / step)
    return distances if rounded is None else rounded
