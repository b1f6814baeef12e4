"""Area keys: one per row, in an order that does not depend on the table's, and matched between tables."""

import re

import numpy as np
import pandas as pd

from bayessae.data.table import Table, normalised
from bayessae.errors import InputError, listing, nearest
from bayessae.numerics.arrays import Array

_DIGITS = re.compile(r"\d+")


def plain(values: pd.Series | pd.Index) -> pd.Index:
    """Return keys as integers or text: categories give their labels, and 7.0 becomes 7."""
    index = pd.Index(np.asarray(values), name=values.name).infer_objects()
    if index.dtype.kind == "f" and (index == np.round(index)).all():
        return index.astype(np.int64)
    return index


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
    codes, found = pd.factorize(table.column(name))
    keys = plain(pd.Index(np.asarray(found), name=name))
    text = None if keys.dtype.kind in "iuf" else as_text(keys)
    if (codes < 0).any() or (text is not None and (text == "").any()):
        refuse_blank(table, name)
    if text is not None and text.has_duplicates:
        alike = listing(map(repr, keys[text.duplicated(keep=False)]))
        raise InputError(f"Column {name!r} of {table.name} writes one key in several ways: {alike}. Make them alike.")
    order = natural_order(keys)
    return np.argsort(order)[codes], keys[order]


def by_area(table: Table, area: str) -> tuple[Table, Array]:
    """Index a table with one row per area by its keys, in natural order.

    Every computation runs in that order, so shuffling the input changes no random draw. The second result holds the
    positions that restore the caller's order.
    """
    refuse_blank(table, area)
    keys = plain(table.column(area))
    repeated = (keys if keys.dtype.kind in "iuf" else as_text(keys)).duplicated()
    if repeated.any():
        raise InputError(
            f"Column {area!r} of {table.name} has duplicate keys: {listing(keys[repeated].unique())}. "
            "Give each area one row: merge or remove the extra ones, or use a key that tells them apart."
        )
    order = natural_order(keys)
    frame = table.frame
    levels = [name for name in frame.index.names if name not in (None, area) and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return Table(frame.set_axis(keys).take(order), table.name, "area"), np.argsort(order)


def matches(keys: pd.Index, among: pd.Index) -> Array:
    """Return the position of each of the distinct ``keys`` in ``among``, or −1.

    Text matches numbers, and "007" matches 7 where that is unambiguous.
    """
    if keys.dtype.kind == among.dtype.kind == "i":
        return among.get_indexer(keys)
    left, right = as_text(keys), as_text(among)
    bare = [side.str.replace(r"^0+(?=\d+$)", "", regex=True) for side in (left, right)] if len(left) else [left, right]
    unpadded = (left == bare[0]).all() or (right == bare[1]).all()
    if unpadded and bare[0].is_unique and bare[1].is_unique:
        left, right = bare
    return right.get_indexer(left)


def locate(keys: pd.Index, among: pd.Index, source: str, target: str, what: str = "areas") -> Array:
    """Return `matches`, or an error that lists the keys without one. ``source`` and ``target`` name the two tables."""
    positions = matches(keys, among)
    if (positions >= 0).all():
        return positions
    left, unused = as_text(keys), as_text(among).delete(positions[positions >= 0])
    lost = left[positions < 0].tolist()
    for place, key in enumerate(lost[:10]):
        close = nearest(key, unused)
        lost[place] = repr(key) if close is None else f"{key!r} (did you mean {close!r}?)"
    raise InputError(f"These {what} of {source} are not in {target}: {listing(lost)}. Correct the keys, or add them.")
