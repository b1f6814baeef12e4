"""Numbers and words that stand for something other than an amount."""

import re

import numpy as np

from bayessae.numerics.arrays import Array

CENSUS_CODES = tuple(-111_111_111 * k for k in (2, 3, 5, 6, 8, 9))  # which the US Census Bureau gives for no figure
OPEN_MEDIAN = -333_333_333  # the margin of a median that is known only to lie beyond a bound

# Single precision cannot hold nine digits, so each code is also sought as that would round it.
_CENSUS_AS_STORED = {float(kind(code)): code for code in CENSUS_CODES for kind in (float, np.float32)}

NO_ANSWER = re.compile(
    r"don.?t know|do not know|doesn.?t know|\bdk\b|refus|declined|missing|no (answer|response|information|data)"
    r"|not (stated|asked|sure|known|applicable|available|ascertained|answered|reported|in universe|determined)"
    r"|\bn\.?i\.?u\b|^n/?a\b|unknown|non.?response|inconsistent|flagged|inapplicable|out of (plausible|universe)"
    r"|ne sait pas|\bnsp\b|manquant|no sabe|no responde|ns/nr|ignorado|n[aã]o sabe|wei(ß|ss) nicht|keine angabe",
    re.IGNORECASE,
)
_YES = ("yes", "y", "true", "oui", "si", "sí", "sì", "sim", "ja")
_NO = ("no", "n", "false", "non", "não", "nao", "nein", "nee", "nej")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_LEADING_CODE = re.compile(r"^\d+\W+")  # as in "1. Yes"

# The numbers that surveys commonly write for no answer.
_NINES = [10**digits - k for digits in range(2, 11) for k in (1, 2, 3, 4)]  # 96 to 99, 996 to 999, ...
_WHOLE_CODES = np.array([*_NINES, 77, 88, 777, 888, 7777, 8888, 77777, 88888])
_FRACTIONAL_CODES = np.array([99.9, 999.9, 99.99, 999.99, -99.9, -999.9, -99.99, -999.99])
_ONE_DIGIT_CODES = (-9, -8, -7)
_USUAL_CODES = np.concatenate(
    [_WHOLE_CODES, -_WHOLE_CODES, _FRACTIONAL_CODES, _FRACTIONAL_CODES.astype(np.float32), _ONE_DIGIT_CODES]
)
_FEWEST_ORDINARY = 3  # distinct values, whose range is to judge the codes by; a judgement


def as_written(code: float) -> str:
    """Write a code as it was typed: 99.9, also where single precision has made it 99.90000153."""
    if code % 1 and float(np.float32(code)) == code:
        return str(np.float32(code))
    return f"{code:.10g}"


def yes_or_no(words: list[object]) -> list[float] | None:
    """Return 1 for each yes, 0 for each no and NaN for no answer: "1. Yes", "No", "Refused" give 1, 0, NaN.

    The result is None if any word is none of these, or if no word is a yes or a no.
    """
    bare = [_LEADING_CODE.sub("", str(word).strip().casefold()) for word in words]
    all_understood = all(word in _ANSWERS or not word or NO_ANSWER.search(word) for word in bare)
    if not all_understood or _ANSWERS.keys().isdisjoint(bare):
        return None
    return [_ANSWERS.get(word, np.nan) for word in bare]


def without_census_codes(values: Array) -> tuple[Array, list[int]]:
    """Return the values with NaN for the `CENSUS_CODES`, and the codes that were there."""
    if not (values <= max(CENSUS_CODES)).any():  # One comparison is far faster than the search.
        return values, []
    coded = np.isin(values, list(_CENSUS_AS_STORED))
    if not coded.any():
        return values, []
    found = [_CENSUS_AS_STORED[float(value)] for value in np.unique(values[coded])]
    return np.where(coded, np.nan, values), found


def suspected_codes(values: Array) -> Array:
    """Return the usual codes for no answer, such as 99 and −999, that lie far from the other values.

    A code is far if its distance from the others' range exceeds the width of that range. So 99 is suspect among 0 to
    12 years of school, and not among ages of 18 to 90. If no other value is negative, every negative code is suspect.
    """
    no_codes = values[:0]
    if not len(values):
        return no_codes
    extremes = [np.fmin.reduce(values), np.fmax.reduce(values)]
    if not np.isin(extremes, _USUAL_CODES).any():  # Most columns end here, unsorted.
        return no_codes

    distinct = np.unique(values[~np.isnan(values)])
    is_code = np.isin(distinct, _USUAL_CODES)
    codes = distinct[is_code]
    ordinary = distinct[~is_code]
    if len(ordinary) < _FEWEST_ORDINARY:
        return no_codes
    width = ordinary[-1] - ordinary[0]
    upper_fence = ordinary[-1] + width
    lower_fence = 0 if ordinary[0] >= 0 else ordinary[0] - width
    return codes[(codes > upper_fence) | (codes < lower_fence)]
