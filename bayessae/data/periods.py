"""Tables with one row per area and period."""

import re
from calendar import MONDAY, SUNDAY
from datetime import date

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, refuse_blank
from bayessae.data.spellings import warn_of_spellings
from bayessae.data.table import Table
from bayessae.data.totals import total_labels
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array, group_codes

_YEAR = r"((?:18|19|20|21)\d\d)"
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "t": 4, "m": 12, "w": 53}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905


def by_area_and_period(table: Table, area: str, time: str) -> tuple[Table, Array]:
    """Index the table by area, then by period in time's order. Also return the positions that restore the caller's."""
    (codes, areas), column = encode(table, area), table.column(time)
    refuse_blank(table, time)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        used = column.cat.remove_unused_categories().cat
        inner, periods = used.codes.to_numpy(), pd.Index(used.categories)
        warn_of_spellings(periods, time, table.name)
    else:
        inner, periods = encode(table, time)
        if totals := [word for word in total_labels(periods) if not re.match(_YEAR, word)]:
            raise InputError(f"Column {time!r} has {totals[0]!r} among its periods. Remove the rows of totals.")
        if (times := _times(periods)[0]) is not None and len(set(times)) == len(times):
            inner, periods = np.argsort(np.argsort(times))[inner], periods[np.argsort(times)]
        elif times is not None or not periods.astype(str).str.match(r"\d{4}|\d+$").all():
            raise InputError(
                f"The order of the periods in column {time!r} is not plain: {listing(periods, 5)}. Use numbers, dates "
                "such as '2024-09-30', text such as '2024 Sep' or '2024Q3', or an ordered category, and write each "
                "period in one way."
            )
    if totals := total_labels(periods):
        warn(f"Column {time!r} has {totals[0]!r} among its periods, so the same units count twice. Remove those rows.")
    cells, first = group_codes(codes, inner)
    labels = pd.MultiIndex([areas, periods], [codes[first], inner[first]], names=[area, time])
    if len(first) < len(cells):
        repeated = listing(labels[np.bincount(cells) > 1])
        raise InputError(f"{table.name} has duplicate keys: {repeated}. Give each area and period one row.")
    frame = table.frame
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return Table(frame.take(first).set_axis(labels), table.name, "area"), cells


def steps(periods: pd.Index, column: pd.Series) -> tuple[Array, list[str]]:
    """Return each period's distance from the first, in the longest step that reaches them all, and doubts of that."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    (times, doubt), shown = _times(periods), listing(periods, 6)
    if times is None or not (np.diff(times) > 0).all():
        times = 1.0 * (column.cat.categories.get_indexer(periods) if ordered else np.arange(len(periods)))
        counted = len(periods) == 1 or periods.astype(str).str.fullmatch(r"\d{4}\W*(\D*\d+|[A-Za-z])").all()
        doubt = "" if ordered or counted else "are put in alphabetical order, one step apart"
    distance = np.round((times - times[0]) * 1200).astype(np.int64)
    distance //= max(np.gcd.reduce(distance), 1)
    gaps = np.diff(distance)
    if len(gaps) and gaps.min() > 12:  # Such as decimal years, rounded.
        distance = _on_grid(distance / gaps[gaps < 1.3 * gaps.min()].mean(), distance)
        gaps = np.diff(distance)
    if len(gaps) and (gaps.min() > 12 or gaps.max() > 20 * np.median(gaps)):
        doubt = f"are taken to lie from {gaps.min():,} to {gaps.max():,} steps apart"
    remedy = "If that is wrong, number them, or make the column an ordered category of words."
    return distance, [f"The periods in {column.name!r} ({shown}) {doubt}. {remedy}"] * bool(doubt)


def _on_grid(places: Array, otherwise: Array) -> Array:
    """Round the ``places`` if each is near a whole number of its own."""
    whole = np.round(places)
    fits = np.ptp(places - whole) < 0.35 and len(set(whole)) == len(whole)
    return whole.astype(np.int64) if fits else otherwise


def _times(periods: pd.Index) -> tuple[Array | None, str]:
    """Place the periods on a line, in any unit. Also say what was assumed, where another reading is as likely."""
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8.astype(float), ""
    text = pd.Series([str(period).strip() for period in periods])
    dated = text.str.fullmatch(rf"{_YEAR}([-/.]?)\d\d\2\d\d([ T].*)?").all()
    if periods.dtype.kind == "M" or dated:
        dates = pd.to_datetime(text.str.slice(0, 19), errors="coerce", format="mixed", yearfirst=True)
        if dates.notna().all():
            return _date_steps(pd.DatetimeIndex(dates)), ""
    if (spelled := _dates_with_the_year_last(text)) is not None:
        return _date_steps(spelled), ""
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    even = np.isfinite(numbers).all() and len(set(np.diff(np.sort(numbers)).round(9))) < 2
    spans = text.str.extract(rf"^{_YEAR}\s*[-–/_]?\s*(\d\d|\d{{4}})$").astype(float)
    if spans.notna().all(axis=None) and ((spans[1] - spans[0]) % 100).nunique() == 1 and spans[0].is_unique:
        return spans[0].to_numpy(), ""  # Such as 2019/20, or 2015-2019.
    parts = [part for part in map(_year_and_part, text) if part is not None]
    if even or len(parts) < len(text):
        years = text.str.extract(rf"^\D*{_YEAR}\D*$")[0].astype(float)
        values = years.to_numpy() if np.isnan(numbers).any() and years.is_unique else numbers
        return (None if np.isnan(values).any() else values), ""
    return _within_years(*map(np.array, zip(*parts, strict=True)))


def _dates_with_the_year_last(text: pd.Series) -> pd.DatetimeIndex | None:
    """Read dates such as 31/01/2024 and 31 Jan 2024, unless day and month could be the other way round."""
    parts = text.str.lower().str.extract(rf"^(\d\d?(?!\d)|[a-z]{{3,9}})\W*(\d\d?(?!\d)|[a-z]{{3,9}})\W*{_YEAR}$")
    if parts.isna().any(axis=None):
        return None
    names = {name[:end]: str(number) for number, name in enumerate(_MONTHS, 1) for end in range(3, 10)}
    readings = [
        pd.to_datetime(parts[2] + "-" + month.replace(names) + "-" + day, errors="coerce", format="%Y-%m-%d")
        for day, month in ((parts[0], parts[1]), (parts[1], parts[0]))
    ]
    valid = [pd.DatetimeIndex(dates) for dates in readings if dates.notna().all()]
    return valid[0] if valid and valid[0].equals(valid[-1]) else None


def _date_steps(dates: pd.DatetimeIndex) -> Array:
    """Count in the longest unit of the calendar that the dates keep to, give or take a few days."""
    days = np.asarray((dates - dates.min()) / pd.Timedelta(days=1))
    months = np.asarray(dates.year * 12 + dates.month, dtype=float)
    for unit in (365.25, 365.25 / 4, 365.25 / 12, 7):
        if (places := _on_grid(days / unit, days)) is not days:
            return places
    return months if len(set(months)) == len(months) else days


def _year_and_part(word: str) -> tuple[int, int, int] | None:
    """Return the year, the number of the part, and the parts in a year, which is 0 if the word does not say."""
    word = word.casefold()
    if match := re.fullmatch(rf"{_YEAR}[\W_]*([qtsmhw]?)(\d\d?)", word):
        year, letter, part = match.groups()
        decimal = word[4] == "." and (len(part) > 1 or part in "05")  # as in 2020.25
        return None if decimal or not 0 < int(part) <= 53 else (int(year), int(part), _IN_A_YEAR.get(letter, 0))
    if match := re.fullmatch(rf"([qtsmhw])(\d\d?)[\W_]*{_YEAR}", word):
        return int(match[3]), int(match[2]), _IN_A_YEAR[match[1]]
    if match := re.fullmatch(rf"(\d\d?)[-/ ]{_YEAR}", word):
        return int(match[2]), int(match[1]), 0
    year, name = re.search(_YEAR, word), re.sub(rf"{_YEAR}|[\W_]", "", word)
    month = [k for k, full in enumerate(_MONTHS, 1) if len(name) > 2 and full.startswith(name)]
    return (int(year[0]), month[0], 12) if year and month else None


def _weeks_in(years: Array, first_weekday: int) -> Array:
    """Count each year's weeks, 52 or 53. Week 1 is the one with 4 January, and starts on the ``first_weekday``."""

    def start(year: int) -> int:
        fourth = date(year, 1, 4)
        return fourth.toordinal() - (fourth.weekday() - first_weekday) % 7

    return np.array([(start(year + 1) - start(year)) // 7 for year in years.tolist()])


def _week_numbers(years: Array, weeks: Array) -> Array:
    """Number weeks across years. Those of ISO 8601 start on Monday, and epidemiological (MMWR) weeks on Sunday.

    The two calendars give a week 53 to different years. The second is taken if the first lacks a week that the data
    have, or if it alone leaves no gap. A year whose data have a week 53 has one in any case.
    """
    span = np.arange(years.min(), years.max() + 1)
    shown = np.where(np.isin(span, years[weeks == 53]), 53, 52)

    def numbered(lengths: Array) -> Array:
        lengths = np.maximum(lengths, shown)
        return 1.0 * (np.cumsum(lengths) - lengths)[years - span[0]] + weeks

    def fit(lengths: Array) -> tuple[bool, bool]:
        """Whether a calendar has every week of the data, and whether the data then have every week."""
        return bool((lengths >= shown).all()), bool(np.ptp(numbered(lengths)) == len(weeks) - 1)

    iso, epidemiological = _weeks_in(span, MONDAY), _weeks_in(span, SUNDAY)
    if fit(epidemiological) > fit(iso):
        note("the weeks are those of the epidemiological calendar, which start on Sunday")
        return numbered(epidemiological)
    return numbered(iso)


def _within_years(years: Array, parts: Array, counts: Array) -> tuple[Array, str]:
    """Where the words do not say how many parts a year has, take the fewest of the usual that hold them all."""
    count = int(counts.max()) or next(usual for usual in (2, 3, 4, 12, 53) if parts.max() <= usual)
    if count == 53:
        return _week_numbers(years, parts), ""
    sure = counts.any() or np.ptp(years) == 0 or (count in (4, 12) and parts.max() == count)
    return 1.0 * years * count + parts, "" if sure else f"are read as a year and one of its {count} parts"
