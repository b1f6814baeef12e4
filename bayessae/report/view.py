"""One estimate per area, for plots. A fit over periods, outcomes or indicators is shown one of them at a time."""

from functools import cached_property
from typing import Any

import pandas as pd

from bayessae.errors import InputError, listing
from bayessae.results.record import Record

_MOST_OUTCOMES = 8  # that a report draws


def highlights(index: pd.Index) -> list[Any]:
    """Return what a report shows of the levels after the area: every outcome or indicator, in the last period."""
    if index.nlevels == 1:
        return [None]
    if index.names[-1] in ("outcome", "indicator"):
        shown = list(index.levels[-1][:_MOST_OUTCOMES])
    else:
        shown = list(index.levels[-1][-1:])
    if index.nlevels == 2:
        return shown
    last_period = index.levels[1][-1]
    return [(last_period, outcome) for outcome in shown]


def sliced(table: pd.DataFrame, at: Any) -> tuple[pd.DataFrame, Any]:
    """Return the rows ``at`` one period, outcome or both, and that choice. By default it is the first highlight."""
    index = table.index
    if index.nlevels == 1:
        if at is not None:
            raise InputError("at= does not apply to a fit with one estimate per area.")
        return table, None
    default = highlights(index)[0]
    if at is None:
        at = default
    if index.nlevels == 3 and not isinstance(at, tuple):  # Either the period or the outcome may be left out.
        period, outcome = default
        at = (period, at) if at in index.levels[2] else (at, outcome)
    choices = index.levels[1] if index.nlevels == 2 else index.droplevel(0).unique()
    if at not in choices:
        raise InputError(f"at must be one of {listing(map(repr, choices))}, not {at!r}.")
    return table.xs(at, level=1 if index.nlevels == 2 else (1, 2)), at


class View:
    """A fit's ``estimates`` at one period and outcome, by the areas' names. ``keys`` are those of the same rows."""

    def __init__(self, fit: Record, at: Any) -> None:
        self._fit = fit
        table, self._at = sliced(fit.estimates(), at)
        self.keys = table.index
        self.estimates = fit.areas.naming.titled(table)
        self.outcome = self._outcome_in_words()
        self.title = f"{self.outcome}: {fit.estimation.title}"
        self.unit_level = "units" in fit.table_names

    def _outcome_in_words(self) -> str:
        """Name the outcome, with any period or indicator in brackets."""
        areas = self._fit.areas
        if areas.labels.names[-1] != "outcome":
            return areas.outcome if self._at is None else f"{areas.outcome} ({self._at})"
        if isinstance(self._at, tuple):
            period, outcome = self._at
            return f"{outcome} ({period})"
        return self._at

    @cached_property
    def shrinkage(self) -> pd.DataFrame:
        table, _ = sliced(self._fit.shrinkage(), self._at)
        return table.set_axis(self.estimates.index)
