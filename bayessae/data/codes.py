"""Numbers and words that stand for something other than an amount."""

import re

import numpy as np

from bayessae.numerics.arrays import Array

CENSUS_CODES = tuple(-111_111_111 * k for k in (2, 3, 5, 6, 8, 9))  # which the US Census Bureau gives for no figure
OPEN_MEDIAN = -333_333_333  # the margin of a median that is known only to lie beyond a bound

NO_ANSWER = re.compile(
    r"don.?t know|do not know|doesn.?t know|\bdk\b|refus|declined|missing|no (answer|response|information|data)"
    r"|not (stated|asked|sure|known|applicable|available|ascertained|answered|reported|in universe|determined)"
    r"|\bn\.?i\.?u\b|^n/?a\b|unknown|non.?response|inconsistent|flagged|inapplicable|out of (plausible|universe)"
    r"|ne sait pas|\bnsp\b|manquant|no sabe|no responde|ns/nr|ignorado|n[aã]o sabe|wei(ß|ss) nicht|keine angabe",
    re.IGNORECASE,
)
_ANSWERS = dict.fromkeys(["yes", "y", "true", "oui", "si", "sí", "sì", "sim", "ja"], 1.0)
_ANSWERS |= dict.fromkeys(["no", "n", "false", "non", "não", "nao", "nein", "nee", "nej"], 0.0)
_SPECIAL = np.array(
    [10**digits - k for digits in range(2, 11) for k in (1, 2, 3, 4)] + [77, 88, 777, 888, 7777, 8888, 77777, 88888]
)
_FRACTIONAL = np.array([99.9, 999.9, 99.99, 999.99, -99.9, -999.9, -99.99, -999.99])
_SPECIAL = np.concatenate([_SPECIAL, -_SPECIAL, _FRACTIONAL, _FRACTIONAL.astype(np.float32), [-9, -8, -7]])
_CENSUS_AS_STORED = {float(kind(code)): code for code in CENSUS_CODES for kind in (float, np.float32)}


def as_written(code: float) -> str:
    """Write a code as it was typed: 99.9, also where single precision has made it 99.90000153."""
    return str(np.float32(code)) if code % 1 and float(np.float32(code)) == code else f"{code:.10g}"


def yes_or_no(words: list[object]) -> list[float] | None:
    """Return 1 for each yes, 0 for each no and NaN for no answer, or nothing if any word is none of these."""
    bare = [re.sub(r"^\d+\W+", "", str(word).strip().casefold()) for word in words]
    known = all(word in _ANSWERS or not word or NO_ANSWER.search(word) for word in bare)
    return [_ANSWERS.get(word, np.nan) for word in bare] if known and set(bare) & set(_ANSWERS) else None


def without_census_codes(values: Array) -> tuple[Array, list[int]]:
    """Return the values with NaN for those codes, and the codes that were there."""
    if not (values <= CENSUS_CODES[0]).any() or not (coded := np.isin(values, list(_CENSUS_AS_STORED))).any():
        return values, []
    return np.where(coded, np.nan, values), [_CENSUS_AS_STORED[float(value)] for value in np.unique(values[coded])]


def suspects(values: Array) -> Array:
    """Return the usual codes for no answer, such as 99 and −999, that lie further from the rest than those spread."""
    if not len(values) or not np.isin([np.fmin.reduce(values), np.fmax.reduce(values)], _SPECIAL).any():
        return values[:0]
    distinct = np.unique(values[~np.isnan(values)])
    special, rest = distinct[np.isin(distinct, _SPECIAL)], distinct[~np.isin(distinct, _SPECIAL)]
    if len(rest) < 3:
        return values[:0]
    reach = rest[-1] - rest[0]
    return special[(special > rest[-1] + reach) | (special < (-6 if rest[0] >= 0 else rest[0] - reach))]
