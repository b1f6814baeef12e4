"""Tables with one row per area and period."""

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, refuse_blank
from bayessae.data.table import Table
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, group_codes


def by_area_and_period(table: Table, area: str, time: str) -> tuple[Table, Array]:
    """Index the table by area, then by period in time's order. Also return the positions that restore the caller's."""
    (codes, areas), column = encode(table, area), table.column(time)
    refuse_blank(table, time)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        used = column.cat.remove_unused_categories().cat
        inner, periods = used.codes.to_numpy(), pd.Index(used.categories)
    else:
        inner, periods = encode(table, time)
        if periods.dtype.kind not in "iufM" and not periods.astype(str).str.match(r"\d{4}|\d+$").all():
            raise InputError(
                f"The order of the periods in column {time!r} is not plain: {listing(periods, 5)}. Use numbers, dates, "
                "text that starts with the year, or an ordered category."
            )
    cells, first = group_codes(codes, inner)
    labels = pd.MultiIndex([areas, periods], [codes[first], inner[first]], names=[area, time])
    if len(first) < len(cells):
        repeated = listing(labels[np.bincount(cells) > 1])
        raise InputError(f"{table.name} has duplicate keys: {repeated}. Give each area and period one row.")
    frame = table.frame
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return Table(frame.take(first).set_axis(labels), table.name, "area"), cells


def steps(periods: pd.Index) -> Array:
    """Return each period's distance from the first, in the longest step that reaches them all.

    Numbers and dates keep their gaps. Other periods follow one another.
    """
    if periods.dtype.kind == "M" or periods.astype(str).str.fullmatch(r"\d{4}-\d\d(-\d\d)?").all():
        dates = pd.to_datetime(periods, errors="coerce")
        months = dates.year * 12 + dates.month
        values = np.asarray(months if months.is_unique else (dates - dates[0]).days, dtype=float)
    else:
        values = np.asarray(pd.to_numeric(periods, errors="coerce"), dtype=float)
    if np.isnan(values).any() or not (np.diff(values) > 0).all():
        return np.arange(len(periods))
    distance = np.round((values - values[0]) * 1200).astype(np.int64)
    return distance // max(np.gcd.reduce(distance), 1)
