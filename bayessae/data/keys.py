"""Area keys: one per row, in an order that does not depend on the table's, and matched between tables."""

import re
from itertools import product, zip_longest

import numpy as np
import pandas as pd

from bayessae.data.column_names import normalised
from bayessae.data.spellings import warn_of_spellings
from bayessae.data.table import JOIN, Table, plain_keys
from bayessae.errors import InputError, listing, nearest, note
from bayessae.numerics.arrays import Array

_DIGITS = re.compile(r"\d+")
_SORTING_WIDTH = 24  # Runs of digits are padded to this, so that they sort as numbers. A 64-bit integer has up to 20.
_LEADING_ZEROS = re.compile(rf"(^|{JOIN})0+(?=\d+(?:{JOIN}|$))")  # of a key, or a part of one, that is all digits
_AGENCY_KEYS = (  # Each pattern's groups hold the code itself.
    re.compile(r"\d{3}[0-9A-Z]{2,4}US(\w+)"),  # the US Census Bureau's GEO_ID: "0500000US01003" is 01003
    re.compile(r"G(\d\d)0(\d{3})0(\d{6})?"),  # the GISJOIN of NHGIS: "G0100030" is 01003
)

# These four are judgements.
_LONG_CODE = 4  # digits: a code this long will not match a mere numbering of the rows
_SHORT_CODE = 2  # digits: the fewest that are trusted, and only where all keys of both tables have the same number
_MOST_LOST_ZEROS = 2  # that all values of one column of a key may have lost, by being stored as numbers
_MOST_PADDED_PARTS = 3  # columns of a key in which those zeros are tried: 3³ forms in all

_MOST_SUGGESTIONS = 10  # as many keys as `listing` shows


def as_text(keys: pd.Index) -> pd.Index:
    return pd.Index(list(map(normalised, keys.tolist())), dtype=object)


def _are_numbers(keys: pd.Index) -> bool:
    return keys.dtype.kind in "iuf"


def natural_order(keys: pd.Index) -> Array:
    """Return the positions that sort ``keys``, with "a2" before "a10", so that 2 and "2" sort alike."""
    if _are_numbers(keys):
        return np.argsort(keys.to_numpy(), kind="stable")
    # The key itself breaks the tie between "2" and "02".
    padded = [(_DIGITS.sub(lambda run: run[0].zfill(_SORTING_WIDTH), key), key) for key in as_text(keys).tolist()]
    return np.array(sorted(range(len(padded)), key=padded.__getitem__), dtype=np.intp)


def refuse_blank(table: Table, name: str) -> None:
    """Refuse the rows whose key is missing, or is only white space."""
    column = table.column(name)
    blank = column.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(column):
        spaces = [key for key in column.unique() if isinstance(key, str) and not key.strip()]
        blank = blank | column.isin(spaces)
    table.refuse(np.asarray(blank), name, "is empty", "Fill it in, or remove those rows.")


def encode(table: Table, name: str) -> tuple[Array, pd.Index]:
    """Return each row's position among a column's distinct keys, and those keys in natural order."""
    codes, distinct = pd.factorize(table.keys(name))
    keys = plain_keys(pd.Index(np.asarray(distinct), name=name))
    if (codes < 0).any():
        refuse_blank(table, name)
    if not _are_numbers(keys):
        _check_text_keys(table, name, keys)
    order = natural_order(keys)
    rank = np.argsort(order)
    return rank[codes], keys[order]


def _check_text_keys(table: Table, name: str, keys: pd.Index) -> None:
    """Refuse distinct ``keys`` that are blank, or alike as text, as 7, "7" and "7 " are. Warn of other variants."""
    text = as_text(keys)
    if (text == "").any():
        refuse_blank(table, name)
    if text.has_duplicates:
        alike = listing(map(repr, keys[text.duplicated(keep=False)]))
        raise InputError(f"Column {name!r} of {table.name} writes one key in several ways: {alike}. Make them alike.")
    warn_of_spellings(text, name, table.name)


def by_area(table: Table, area: str, noun: str = "area") -> tuple[Table, Array]:
    """Index a table with one row per area, or per other ``noun``, by its keys, in natural order.

    Every computation runs in that order, so shuffling the input changes no random draw. The second result holds the
    positions that restore the caller's order.
    """
    refuse_blank(table, area)
    keys = plain_keys(table.keys(area)).rename(area)
    repeated = (keys if _are_numbers(keys) else as_text(keys)).duplicated()
    if repeated.any():
        remedy = f"Give each {noun} one row: merge or remove the extra ones"
        if noun == "area":
            remedy += ", or use a key that tells them apart, such as area=['state', 'county']"
        raise InputError(
            f"Column {area!r} of {table.name} has duplicate keys: {listing(keys[repeated].unique())}. {remedy}."
        )
    if not _are_numbers(keys):
        warn_of_spellings(keys, area, table.name)

    frame = table.frame
    other_levels = [name for name in frame.index.names if name not in (None, area) and name not in frame.columns]
    if other_levels:  # The new index would replace them.
        frame = frame.reset_index(level=other_levels)
    order = natural_order(keys)
    return Table(frame.set_axis(keys).take(order), table.name, noun), np.argsort(order)


def matches(keys: pd.Index, among: pd.Index) -> Array:
    """Return the position of each of the distinct ``keys`` in ``among``, or −1.

    Text matches numbers, and "007" matches 7 where that is unambiguous. If no key matches so, one side may have a
    prefix, or be in several columns that the other runs together. Then every form of one side is tried against every
    form of the other, and the pair that matches most keys wins. Nothing matches if two such pairs disagree.
    """
    if keys.dtype.kind == among.dtype.kind == "i":
        return among.get_indexer(keys)
    left = as_text(keys)
    right = as_text(among)
    positions = _match_text(left, right)
    if (positions >= 0).any() or not len(left) or not len(right):
        return positions

    attempts = [_match_text(*pair) for pair in product(_forms(left, right), _forms(right, left))]
    counts = [(attempt >= 0).sum() for attempt in attempts]
    best, *rivals = [attempt for attempt, count in zip(attempts, counts, strict=True) if count == max(counts)]
    agreed = all((rival == best).all() for rival in rivals)
    return best if agreed else positions


def _match_text(left: pd.Index, right: pd.Index) -> Array:
    """Return the position of each key of ``left`` in ``right``, or −1.

    Leading zeros are ignored if one side has none, as when it was stored as numbers, or if the key is in several
    columns, of which any may have been. They always count where they alone tell two keys of a side apart.
    """
    if not right.is_unique:
        return np.full(len(left), -1)
    bare_left = _without_leading_zeros(left)
    bare_right = _without_leading_zeros(right)
    may_have_lost_zeros = (left == bare_left).all() or (right == bare_right).all() or JOIN in "".join(left[:1])
    if may_have_lost_zeros and bare_left.is_unique and bare_right.is_unique:
        return bare_right.get_indexer(bare_left)
    return right.get_indexer(left)


def _without_leading_zeros(keys: pd.Index) -> pd.Index:
    return pd.Index([_LEADING_ZEROS.sub(r"\1", key) if "0" in key else key for key in keys.tolist()], dtype=object)


def _forms(keys: pd.Index, other: pd.Index) -> list[pd.Index]:
    """Return the keys, and the ways in which the ``other`` table may write them. A form must keep them distinct."""
    words = keys.tolist()
    forms = [*_agency_codes(words), *_without_common_prefix(words, other), *_run_together(words, other)]
    return [keys, *(pd.Index(form, dtype=object) for form in forms if len(set(form)) == len(form))]


def _agency_codes(words: list[str]) -> list[list[str]]:
    """Return a form for each of the `_AGENCY_KEYS` that some word follows, with the bare code in its place."""
    forms = []
    for pattern in _AGENCY_KEYS:
        found = [pattern.fullmatch(word) for word in words]
        if any(found):
            forms.append(
                ["".join(match.groups("")) if match else word for match, word in zip(found, words, strict=True)]
            )
    return forms


def _without_common_prefix(words: list[str], other: pd.Index) -> list[list[str]]:
    """Return the form in which "GM0363" is "0363", if all words have one prefix and the ``other`` keys are digits.

    Short codes, as in "A1" and "A2", would match any numbering of the rows, so they give no form.
    """
    prefix = re.split(r"\d", words[0], maxsplit=1)[0]
    if not prefix or not all(word.startswith(prefix) for word in words):
        return []
    codes = [word.removeprefix(prefix) for word in words]
    if not all(map(str.isdigit, codes)) or not other.str.isdigit().all():
        return []
    widths = set(map(len, codes))
    if min(widths) >= _LONG_CODE:
        return [codes]
    if min(widths) >= _SHORT_CODE and len(widths) == 1 and widths == set(other.str.len()):
        return [codes]
    return []


def _run_together(words: list[str], other: pd.Index) -> list[list[str]]:
    """Return the forms of a key in several columns, if the ``other`` keys are in one: "1 / 3" is "13", "103", "1003".

    Parts that were stored as numbers have lost their zeros. So each part but the first is padded to the width of its
    column's longest value, or a little beyond. The zeros of the first are left to `_match_text`.
    """
    split_keys = [word.split(JOIN) for word in words]
    part_counts = set(map(len, split_keys))
    if len(part_counts) > 1 or part_counts == {1} or JOIN in other[0]:
        return []
    least_widths = [max(map(len, column)) for column in zip(*split_keys, strict=True)][1:]
    forms = []
    for lost_zeros in product(range(_MOST_LOST_ZEROS + 1), repeat=min(len(least_widths), _MOST_PADDED_PARTS)):
        widths = [0, *(width + zeros for width, zeros in zip_longest(least_widths, lost_zeros, fillvalue=0))]
        forms.append(["".join(map(str.zfill, parts, widths)) for parts in split_keys])
    return forms


def locate(keys: pd.Index, among: pd.Index, source: str, target: str, what: str = "areas") -> Array:
    """Return `matches`, or an error that lists the keys without one. ``source`` and ``target`` name the two tables."""
    positions = matches(keys, among)
    if (positions < 0).any():
        unused = as_text(among).delete(positions[positions >= 0])
        lost = as_text(keys)[positions < 0].tolist()
        lost[:_MOST_SUGGESTIONS] = [_with_suggestion(key, unused) for key in lost[:_MOST_SUGGESTIONS]]
        raise InputError(
            f"These {what} of {source} are not in {target}: {listing(lost)}. Correct the keys, or add them."
        )
    if len(keys):
        first_key = normalised(keys[0])
        first_match = normalised(among[positions[0]])
        if first_key != first_match:
            note(f"keys such as {first_key!r} in {source} matched to {first_match!r} in {target}")
    return positions


def _with_suggestion(key: str, choices: pd.Index) -> str:
    close = nearest(key, choices)
    return repr(key) if close is None else f"{key!r} (did you mean {close!r}?)"


def fingerprints(keys: pd.Index) -> Array:
    """Return a 64-bit number for each key, which is the same for 7, "7" and "007"."""
    bare = np.array([_LEADING_ZEROS.sub(r"\1", key) for key in as_text(keys).tolist()], dtype=object)
    return pd.util.hash_array(bare, categorize=False).view(np.int64)
