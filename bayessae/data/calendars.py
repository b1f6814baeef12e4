"""The times that labels of periods name: dates, numbers, spans of years, and parts of a year."""

import re
from calendar import MONDAY, SUNDAY
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.errors import note
from bayessae.numerics.arrays import Array

YEAR = r"((?:18|19|20|21)\d\d)"

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {  # by name, and by every abbreviation of three letters or more
    name[:end]: number for number, name in enumerate(_MONTHS, 1) for end in range(3, len(name) + 1)
}
_MOST_WEEKS = 53
_PARTS_BY_LETTER = {"h": 2, "s": 2, "q": 4, "t": 4, "m": 12, "w": _MOST_WEEKS}  # s: semester; t: trimestre
_USUAL_PARTS = (2, 3, 4, 12, _MOST_WEEKS)  # in a year
_UNIT_DAYS = (365.25, 365.25 / 4, 365.25 / 12, 7)  # a year, a quarter, a month and a week

_YEAR_FIRST = rf"{YEAR}([-/.]?)\d\d\2\d\d([ T].*)?"  # "2024-01-31" or "20240131", perhaps with a time
_TO_THE_SECOND = len("2024-01-31 23:59:59")  # Fractions and time zones are cut off.
_DAY_OR_MONTH = r"(\d\d?(?!\d)|[a-z]{3,9})"
_YEAR_LAST = rf"^{_DAY_OR_MONTH}\W*{_DAY_OR_MONTH}\W*{YEAR}$"
_SPAN = rf"^{YEAR}\s*[-–/_]?\s*(\d\d|\d{{4}})$"

_GRID_SLACK = 0.35  # of a step: the range of the places' errors about a grid; a judgement


class TimeLine(NamedTuple):
    """Where periods lie in time."""

    times: Array | None  # (periods,), in any unit; None if the labels do not say
    assumption: str = ""  # where another interpretation is as likely: the rest of a sentence "The periods ..."


class _YearPart(NamedTuple):
    """A label such as "2024Q3"."""

    year: int
    number: int  # of the part within its year, from 1
    parts_per_year: int  # 0 if the label does not say


def on_grid(places: Array) -> Array | None:
    """Round the ``places`` if each is near a whole number of its own. Otherwise return None."""
    whole = np.round(places)
    fits = np.ptp(places - whole) < _GRID_SLACK and len(set(whole)) == len(whole)
    return whole.astype(np.int64) if fits else None


def time_line(periods: pd.Index) -> TimeLine:
    """Place distinct periods in time, by the first interpretation that fits them all.

    In order, these are dates; spans of years, such as "2019/20"; evenly spaced numbers; parts of a year, such as
    "2024Q3" or 202403; and other numbers, or years within words. So 202411, 202412 and 202501 are consecutive months.
    """
    if isinstance(periods, pd.PeriodIndex):
        return TimeLine(periods.asi8.astype(float))
    text = pd.Series([str(period).strip() for period in periods])

    dates = _dates_with_the_year_first(text, stored_as_dates=periods.dtype.kind == "M")
    if dates is None:
        dates = _dates_with_the_year_last(text)
    if dates is not None:
        return TimeLine(_date_steps(dates))

    first_years = _first_years_of_spans(text)
    if first_years is not None:
        return TimeLine(first_years)

    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)  # NaN for words
    if not _are_evenly_spaced(numbers):
        parts = [part for part in map(_year_and_part, text) if part is not None]
        if len(parts) == len(text):
            return _within_years(parts)
    if not np.isnan(numbers).any():
        return TimeLine(numbers)
    return TimeLine(_years_within_words(text))


def _are_evenly_spaced(numbers: Array) -> bool:
    if not np.isfinite(numbers).all():
        return False
    gaps = np.diff(np.sort(numbers)).round(9)  # Decimal fractions are not exact.
    return len(set(gaps)) <= 1


def _first_years_of_spans(text: pd.Series) -> Array | None:
    """Read spans such as "2019/20" or "2015-2019", if all are equally long and start in different years."""
    spans = text.str.extract(_SPAN).astype(float)
    if not spans.notna().all(axis=None):
        return None
    first = spans[0]
    lengths = (spans[1] - first) % 100  # The last year may lack its century.
    return first.to_numpy() if lengths.nunique() == 1 and first.is_unique else None


def _years_within_words(text: pd.Series) -> Array | None:
    """Read labels such as "FY2020", if each has a different year and no other digit."""
    years = text.str.extract(rf"^\D*{YEAR}\D*$")[0].astype(float)
    if not years.is_unique:
        return None
    values = years.to_numpy()
    return None if np.isnan(values).any() else values


def _dates_with_the_year_first(text: pd.Series, stored_as_dates: bool) -> pd.DatetimeIndex | None:
    if not stored_as_dates and not text.str.fullmatch(_YEAR_FIRST).all():
        return None
    dates = pd.to_datetime(text.str.slice(0, _TO_THE_SECOND), errors="coerce", format="mixed", yearfirst=True)
    return pd.DatetimeIndex(dates) if dates.notna().all() else None


def _dates_with_the_year_last(text: pd.Series) -> pd.DatetimeIndex | None:
    """Read dates such as 31/01/2024 and 31 Jan 2024, unless day and month could be the other way round."""
    fields = text.str.lower().str.extract(_YEAR_LAST)
    if fields.isna().any(axis=None):
        return None
    month_digits = {name: str(number) for name, number in _MONTH_NUMBERS.items()}

    def read_as(day: pd.Series, month: pd.Series) -> pd.Series:
        written = fields[2] + "-" + month.replace(month_digits) + "-" + day
        return pd.to_datetime(written, errors="coerce", format="%Y-%m-%d")

    day_first = read_as(day=fields[0], month=fields[1])
    month_first = read_as(day=fields[1], month=fields[0])
    valid = [pd.DatetimeIndex(dates) for dates in (day_first, month_first) if dates.notna().all()]
    return valid[0] if valid and valid[0].equals(valid[-1]) else None


def _date_steps(dates: pd.DatetimeIndex) -> Array:
    """Count in the longest unit of the calendar that the dates keep to, give or take a few days.

    Dates that keep to none are counted in months if each has its own, and otherwise in days.
    """
    days = np.asarray((dates - dates.min()) / pd.Timedelta(days=1))
    for unit_days in _UNIT_DAYS:
        places = on_grid(days / unit_days)
        if places is not None:
            return places
    months = np.asarray(dates.year * 12 + dates.month, dtype=float)
    return months if len(set(months)) == len(months) else days


def _year_and_part(label: str) -> _YearPart | None:
    """Read a label such as "2024Q3", "2024-03", "Q3 2024", "03/2024" or "March 2024"."""
    label = label.casefold()
    if match := re.fullmatch(rf"{YEAR}[\W_]*([qtsmhw]?)(\d\d?)", label):
        year, letter, number = match.groups()
        is_decimal_year = label[len(year)] == "." and (len(number) > 1 or number in ("0", "5"))  # 2020.25, not 2020.2
        if is_decimal_year or not 0 < int(number) <= _MOST_WEEKS:
            return None
        return _YearPart(year=int(year), number=int(number), parts_per_year=_PARTS_BY_LETTER.get(letter, 0))
    if match := re.fullmatch(rf"([qtsmhw])(\d\d?)[\W_]*{YEAR}", label):
        letter, number, year = match.groups()
        return _YearPart(year=int(year), number=int(number), parts_per_year=_PARTS_BY_LETTER[letter])
    if match := re.fullmatch(rf"(\d\d?)[-/ ]{YEAR}", label):
        number, year = match.groups()
        return _YearPart(year=int(year), number=int(number), parts_per_year=0)
    match = re.search(YEAR, label)
    month_name = re.sub(rf"{YEAR}|[\W_]", "", label)
    if match and month_name in _MONTH_NUMBERS:
        return _YearPart(year=int(match[0]), number=_MONTH_NUMBERS[month_name], parts_per_year=12)
    return None


def _within_years(parts: list[_YearPart]) -> TimeLine:
    """Place part j of year y at k y + j, where a year has k parts.

    Where the labels do not say k, it is the least of the usual that holds them all. That is a guess, unless all lie
    in one year, or they reach a fourth quarter or a twelfth month.
    """
    years = np.array([part.year for part in parts])
    numbers = np.array([part.number for part in parts])
    stated = max(part.parts_per_year for part in parts)
    per_year = stated or next(usual for usual in _USUAL_PARTS if numbers.max() <= usual)
    if per_year == _MOST_WEEKS:
        return TimeLine(_week_numbers(years, numbers))

    times = years.astype(float) * per_year + numbers
    reaches_year_end = per_year in (4, 12) and numbers.max() == per_year
    if stated or np.ptp(years) == 0 or reaches_year_end:
        return TimeLine(times)
    return TimeLine(times, assumption=f"are read as a year and one of its {per_year} parts")


def _weeks_in(years: Array, first_weekday: int) -> Array:
    """Count each year's weeks, 52 or 53. Week 1 is the one with 4 January, and starts on the ``first_weekday``."""

    def first_day(year: int) -> int:
        fourth = date(year, 1, 4)
        return fourth.toordinal() - (fourth.weekday() - first_weekday) % 7

    return np.array([(first_day(year + 1) - first_day(year)) // 7 for year in years.tolist()])


def _week_numbers(years: Array, weeks: Array) -> Array:
    """Number weeks across years. Those of ISO 8601 start on Monday, and epidemiological (MMWR) weeks on Sunday.

    The two calendars give a week 53 to different years. The second is taken if the first lacks a week that the data
    have, or if it alone leaves no gap. A year whose data have a week 53 has one in any case.
    """
    all_years = np.arange(years.min(), years.max() + 1)
    least_lengths = np.where(np.isin(all_years, years[weeks == _MOST_WEEKS]), _MOST_WEEKS, _MOST_WEEKS - 1)

    def numbered(lengths: Array) -> Array:
        lengths = np.maximum(lengths, least_lengths)
        weeks_before = np.cumsum(lengths) - lengths  # by year
        return weeks_before[years - all_years[0]].astype(float) + weeks

    def merit(lengths: Array) -> tuple[bool, bool]:
        """Score a calendar. The second entry only breaks a tie in the first."""
        has_every_week = (lengths >= least_lengths).all()
        leaves_no_gap = np.ptp(numbered(lengths)) == len(weeks) - 1
        return bool(has_every_week), bool(leaves_no_gap)

    iso = _weeks_in(all_years, MONDAY)
    epidemiological = _weeks_in(all_years, SUNDAY)
    if merit(epidemiological) > merit(iso):
        note("the weeks are those of the epidemiological calendar, which start on Sunday")
        return numbered(epidemiological)
    return numbered(iso)
