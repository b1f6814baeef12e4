"""Area keys: one per row, in an order that does not depend on the table's, and matched between tables."""

import re
from itertools import product, zip_longest

import numpy as np
import pandas as pd

from bayessae.data.column_names import normalised
from bayessae.data.spellings import warn_of_spellings
from bayessae.data.table import JOIN, Table, plain
from bayessae.errors import InputError, listing, nearest, note
from bayessae.numerics.arrays import Array

_DIGITS = re.compile(r"\d+")
_ZEROS = re.compile(rf"(^|{JOIN})0+(?=\d+(?:{JOIN}|$))")
_PREFIXES = (  # Each pattern's groups hold the code itself.
    re.compile(r"\d{3}[0-9A-Z]{2,4}US(\w+)"),  # the US Census Bureau's GEO_ID
    re.compile(r"G(\d\d)0(\d{3})0(\d{6})?"),  # the GISJOIN of NHGIS
)


def as_text(keys: pd.Index) -> pd.Index:
    return pd.Index(list(map(normalised, keys.tolist())), dtype=object)


def natural_order(keys: pd.Index) -> Array:
    """Return the positions that sort ``keys``, with "a2" before "a10", so that 2 and "2" sort alike."""
    if keys.dtype.kind in "iuf":
        return np.argsort(keys.to_numpy(), kind="stable")
    padded = [(_DIGITS.sub(lambda run: run[0].zfill(24), key), key) for key in as_text(keys).tolist()]
    return np.array(sorted(range(len(padded)), key=padded.__getitem__), dtype=np.intp)


def refuse_blank(table: Table, name: str) -> None:
    column = table.column(name)
    blank = column.isna().to_numpy()
    if not pd.api.types.is_numeric_dtype(column):
        blank = blank | column.isin([key for key in column.unique() if isinstance(key, str) and not key.strip()])
    table.refuse(np.asarray(blank), name, "is empty", "Fill it in, or remove those rows.")


def encode(table: Table, name: str) -> tuple[Array, pd.Index]:
    """Return each row's position among a column's distinct keys, and those keys in natural order."""
    codes, found = pd.factorize(table.keys(name))
    keys = plain(pd.Index(np.asarray(found), name=name))
    text = None if keys.dtype.kind in "iuf" else as_text(keys)
    if (codes < 0).any() or (text is not None and (text == "").any()):
        refuse_blank(table, name)
    if text is not None and text.has_duplicates:
        alike = listing(map(repr, keys[text.duplicated(keep=False)]))
        raise InputError(f"Column {name!r} of {table.name} writes one key in several ways: {alike}. Make them alike.")
    if text is not None:
        warn_of_spellings(text, name, table.name)
    order = natural_order(keys)
    return np.argsort(order)[codes], keys[order]


def by_area(table: Table, area: str, noun: str = "area") -> tuple[Table, Array]:
    """Index a table with one row per area, or per other ``noun``, by its keys, in natural order.

    Every computation runs in that order, so shuffling the input changes no random draw. The second result holds the
    positions that restore the caller's order.
    """
    refuse_blank(table, area)
    keys = plain(table.keys(area)).rename(area)
    repeated = (keys if keys.dtype.kind in "iuf" else as_text(keys)).duplicated()
    if repeated.any():
        remedy = f"Give each {noun} one row: merge or remove the extra ones"
        if noun == "area":
            remedy += ", or use a key that tells them apart, such as area=['state', 'county']"
        raise InputError(
            f"Column {area!r} of {table.name} has duplicate keys: {listing(keys[repeated].unique())}. {remedy}."
        )
    if keys.dtype.kind not in "iuf":
        warn_of_spellings(keys, area, table.name)
    order = natural_order(keys)
    frame = table.frame
    levels = [name for name in frame.index.names if name not in (None, area) and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return Table(frame.set_axis(keys).take(order), table.name, noun), np.argsort(order)


def matches(keys: pd.Index, among: pd.Index) -> Array:
    """Return the position of each of the distinct ``keys`` in ``among``, or −1.

    Text matches numbers, and "007" matches 7 where that is unambiguous. If no key matches so, one side may have a
    prefix, or be in several columns that the other runs together.
    """
    if keys.dtype.kind == among.dtype.kind == "i":
        return among.get_indexer(keys)
    left, right = as_text(keys), as_text(among)
    positions = _alike(left, right)
    if (positions >= 0).any() or not len(left) or not len(right):
        return positions
    tries = [_alike(one, other) for one in _forms(left, right) for other in _forms(right, left)]
    counts = [(found >= 0).sum() for found in tries]
    best = tries[int(np.argmax(counts))]
    agreed = all((found == best).all() for found, count in zip(tries, counts, strict=True) if count == max(counts))
    return best if agreed else positions


def _alike(left: pd.Index, right: pd.Index) -> Array:
    if not right.is_unique:
        return np.full(len(left), -1)
    bare = [
        pd.Index([_ZEROS.sub(r"\1", key) if "0" in key else key for key in side.tolist()], dtype=object)
        for side in (left, right)
    ]
    unpadded = (left == bare[0]).all() or (right == bare[1]).all() or JOIN in "".join(left[:1])
    if unpadded and bare[0].is_unique and bare[1].is_unique:
        left, right = bare
    return right.get_indexer(left)


def _forms(keys: pd.Index, other: pd.Index) -> list[pd.Index]:
    """Return the keys, and the other ways in which they may be written."""
    words, forms = keys.tolist(), []
    for pattern in _PREFIXES:
        if any(found := [pattern.fullmatch(key) for key in words]):
            forms.append(["".join(m.groups("")) if m else key for m, key in zip(found, words, strict=True)])
    prefix = re.match(r"\D*", words[0])[0]  # type: ignore[index]
    codes = [key.removeprefix(prefix) for key in words if key.startswith(prefix)]
    if prefix and len(codes) == len(words) and all(map(str.isdigit, codes)) and other.str.isdigit().all():
        widths = set(map(len, codes))  # Short codes would match any numbering of the rows.
        if min(widths) > 3 or (min(widths) > 1 and len(widths) == 1 and widths == set(other.str.len())):
            forms.append(codes)
    parts = [key.split(JOIN) for key in words]
    if len(set(map(len, parts))) == 1 < len(parts[0]) and JOIN not in other[0]:
        least = [max(map(len, column)) for column in zip(*parts, strict=True)]
        for extra in product(range(3), repeat=min(len(least) - 1, 3)):  # Parts stored as numbers have lost their zeros.
            widths_tried = [0, *(width + more for width, more in zip_longest(least[1:], extra, fillvalue=0))]
            forms.append(["".join(map(str.zfill, key, widths_tried)) for key in parts])
    return [keys, *(pd.Index(form, dtype=object) for form in forms if len(set(form)) == len(form))]


def locate(keys: pd.Index, among: pd.Index, source: str, target: str, what: str = "areas") -> Array:
    """Return `matches`, or an error that lists the keys without one. ``source`` and ``target`` name the two tables."""
    positions = matches(keys, among)
    if (positions >= 0).all():
        if len(keys) and (ours := normalised(keys[0])) != (theirs := normalised(among[positions[0]])):
            note(f"keys such as {ours!r} in {source} matched to {theirs!r} in {target}")
        return positions
    left, unused = as_text(keys), as_text(among).delete(positions[positions >= 0])
    lost = left[positions < 0].tolist()
    for place, key in enumerate(lost[:10]):
        close = nearest(key, unused)
        lost[place] = repr(key) if close is None else f"{key!r} (did you mean {close!r}?)"
    raise InputError(f"These {what} of {source} are not in {target}: {listing(lost)}. Correct the keys, or add them.")


def fingerprints(keys: pd.Index) -> Array:
    """Return a 64-bit number for each key, which is the same for 7, "7" and "007"."""
    bare = np.array([_ZEROS.sub(r"\1", key) for key in as_text(keys).tolist()], dtype=object)
    return pd.util.hash_array(bare, categorize=False).view(np.int64)
