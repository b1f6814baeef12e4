"""One estimate per area, for plots. A fit over periods, outcomes or indicators is shown one of them at a time."""

from functools import cached_property
from typing import Any

import pandas as pd

from bayessae.errors import InputError, listing
from bayessae.results.record import Record


def highlights(index: pd.Index) -> list[Any]:
    """Return what a report shows of the levels after the area: every outcome or indicator, in the last period."""
    if index.nlevels == 1:
        return [None]
    shown = list(index.levels[-1][:8] if index.names[-1] in ("outcome", "indicator") else index.levels[-1][-1:])
    return shown if index.nlevels == 2 else [(index.levels[1][-1], outcome) for outcome in shown]


def sliced(table: pd.DataFrame, at: Any) -> tuple[pd.DataFrame, Any]:
    at = highlights(table.index)[0] if at is None else at
    if at is None:
        return table, None
    if table.index.nlevels == 1:
        raise InputError("at= does not apply to a fit with one estimate per area.")
    if table.index.nlevels == 3:  # Either the period or the outcome may be left out.
        period, outcome = highlights(table.index)[0]
        at = at if isinstance(at, tuple) else (period, at) if at in table.index.levels[2] else (at, outcome)
    choices = table.index.levels[1] if table.index.nlevels == 2 else table.index.droplevel(0).unique()
    if at not in choices:
        raise InputError(f"at must be one of {listing(map(repr, choices))}, not {at!r}.")
    return table.xs(at, level=1 if table.index.nlevels == 2 else (1, 2)), at


class View:
    def __init__(self, fit: Record, at: Any) -> None:
        self._fit, areas, (table, self._at) = fit, fit.areas, sliced(fit.estimates(), at)
        self.keys, self.estimates = table.index, areas.naming.titled(table)
        self.outcome = areas.outcome if self._at is None else f"{areas.outcome} ({self._at})"
        if areas.labels.names[-1] == "outcome":
            self.outcome = "{1} ({0})".format(*self._at) if isinstance(self._at, tuple) else self._at
        self.title, self.unit_level = f"{self.outcome}: {fit.estimation.title}", "units" in fit.table_names

    @cached_property
    def shrinkage(self) -> pd.DataFrame:
        return sliced(self._fit.shrinkage(), self._at)[0].set_axis(self.estimates.index)
