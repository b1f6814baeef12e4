"""How areas are shown: a key in several columns as several levels, and a code beside the area's name."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.data import attributes
from bayessae.data.keys import encode, matches
from bayessae.data.remarks import value_labels
from bayessae.data.table import Joined, Table, parts_of, plain
from bayessae.errors import collected, note

PLACE = (
    "county|district|municipality|municipio|commune|comuna|gemeinde|kreis|town|city|parish|ward|tract|area|geography"
    "|department|departamento|province|state|region|country"
)
_NAME = re.compile(
    rf"((geographic )?({PLACE}|geo|cty|nuts|lau|la|lad\d*|adm\d)[ _.]?)?(name|nm|label)(lsad|[ _]?(en|latn|\d+))?"
    r"|nom|nombre|nome|naam|bezeichnung|libgeo|geopolitical entity.*",
    re.IGNORECASE,
)
_PLACE = re.compile(rf"({PLACE})([ _.]?name)?|stname|stusps", re.IGNORECASE)


@dataclass(frozen=True)
class Naming:
    """``parts`` has the columns of a ``key`` that is in several. It and the ``names`` are indexed by that key."""

    key: str = ""
    parts: pd.DataFrame | None = None
    names: pd.Series | None = None

    def public(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give each column of the key a level of the index, or a column where the key is one."""
        if self.parts is None:
            return frame
        if self.key in frame.columns:
            own = self.parts.loc[frame[self.key]].set_axis(frame.index)
            return pd.concat([own, frame.drop(columns=self.key)], axis=1)
        if self.key not in frame.index.names:
            return frame
        levels = []
        for place, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(place)
            levels += [pd.Index(v) for _, v in self.parts.loc[values].items()] if name == self.key else [values]
        return frame.set_axis(pd.MultiIndex.from_arrays(levels))

    def named(self, frame: pd.DataFrame, first: bool = False) -> pd.DataFrame:
        """Add the column ``name``, and make the frame `public`."""
        if self.names is not None and self.key in frame.index.names and "name" not in frame.index.names:
            frame = frame.copy(deep=False)
            frame.insert(
                0 if first else frame.shape[1], "name", self.names.loc[frame.index.get_level_values(self.key)].array
            )
        return self.public(frame)

    @cached_property
    def _titles(self) -> dict[object, str]:
        if self.names is None:
            return {}
        repeated = self.names.duplicated(keep=False)
        return {
            k: f"{name} ({k})" if twice else name
            for k, name, twice in zip(self.names.index, self.names, repeated, strict=True)
        }

    def titled(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Index by name in place of key, for plots."""
        if self.names is None or self.key not in frame.index.names:
            return frame
        level = self.key if frame.index.nlevels > 1 else None
        index = frame.index if level is None else frame.index.levels[frame.index.names.index(level)]
        titles = pd.Index([self._titles[key] for key in index], name="area")
        return frame.set_axis(titles if level is None else frame.index.set_levels(titles, level=level))


def read_naming(area: str, labels: pd.Index, tables: Sequence[Table]) -> Naming:
    """``tables`` have the key in each row. The first has every area."""
    parts, names = None, None
    with collected():  # The keys have been read before.
        if isinstance(area, Joined):
            rows = _rows(tables[0], area, labels)[1]
            parts = pd.DataFrame({name: plain(tables[0].column(name).take(rows)) for name in area.parts}).set_axis(
                labels
            )
        for table in tables:
            if (names := _names(table, area, labels)) is not None:
                break
    return Naming(area, parts, names)


def _rows(table: Table, area: str, labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each row, the first row of its area. Also return that for each label, or −1."""
    codes, keys = encode(table, area)
    first = np.unique(codes, return_index=True)[1]
    return first[codes], np.append(first, -1)[matches(labels, keys)]


def _candidates(table: Table, area: str, labels: pd.Index) -> Iterator[tuple[str, pd.Series]]:
    frame, last = table.frame, parts_of(area)[-1]
    if attributes.column_remarks(frame) and (meanings := value_labels(frame, table.column(last))):
        yield f"the labels of {last!r}", table.column(last).astype(object).map(meanings)
    own = re.compile(
        rf"{re.escape(re.sub(r'(?i)[ _.]?(code|id|cd|fips)$', '', last))}[ _.]?(name|nm|label)", re.IGNORECASE
    )
    coded = labels.dtype.kind in "iuf" or all(re.search(r"\d", str(key)) for key in labels[:20])
    for pattern in (own, _NAME, *[_PLACE] * coded):
        for name in frame.columns:
            if (
                isinstance(name, str)
                and pattern.fullmatch(name)
                and name not in parts_of(area)
                and frame[name].dtype.kind == "O"
            ):
                yield repr(name), frame[name]


def _names(table: Table, area: str, labels: pd.Index) -> pd.Series | None:
    """Take the first column of words that has one value per area, and tells most of them apart."""
    for source, column in _candidates(table, area, labels):
        own, rows = _rows(table, area, labels)
        found, names = rows >= 0, _words(column, own, rows)
        if names is None or names[found].nunique() <= found.sum() / 2:
            continue
        for name in table.frame.columns if names[found].duplicated().any() else ():  # such as counties, by their state
            wider = _words(table.frame[name], own, rows) if _PLACE.fullmatch(str(name)) else None
            if wider is not None and (both := names + ", " + wider)[found].nunique() > names[found].nunique():
                names, source = both.fillna(names), f"{source} and {name!r}"
                break
        note(f"areas named by {source}")
        return names.where(found & names.notna(), list(map(str, labels))).astype(str).set_axis(labels)
    return None


def _words(column: pd.Series, own: np.ndarray, rows: np.ndarray) -> pd.Series | None:
    if column.dtype.kind != "O" or pd.api.types.infer_dtype(np.asarray(column.iloc[:100].dropna())) != "string":
        return None
    codes, values = pd.factorize(column)[0], pd.Series(np.asarray(column.take(rows)), dtype=str)
    return values if (codes == codes[own]).all() and values.str.contains(r"[^\W\d]|[^ -~]").any() else None
