"""Arrays, frames and estimates as plain netCDF groups. Nothing is pickled."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from bayessae.bayes.posterior import Drawn, Posterior
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, interpolate
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, NormalMixture
from bayessae.results.storage import labels

ROOT = "bayessae"

# The levels at which intervals are stored, where no formula gives them: the customary ones, and enough in between.
_LEVELS = np.array(
    [
        0.01,
        0.1,
        0.2,
        0.3,
        0.4,
        0.5,
        0.6,
        0.68,
        0.7,
        0.75,
        0.8,
        0.85,
        0.9,
        0.925,
        0.95,
        0.975,
        0.99,
        0.995,
        0.999,
        0.9999,
    ]
)
_MOST_COMPONENTS = 25_000_000  # of mixtures, over all estimates: 400 MB of means and variances; a judgement


class Archive:
    """A file's groups by path. The methods take the name of a group under `ROOT`.

    Such a group has some arrays, and its *facts*: any value that JSON can hold.
    """

    def __init__(self, groups: dict[str, xr.Dataset]) -> None:
        self.groups = groups

    def __contains__(self, name: str) -> bool:
        return f"{ROOT}/{name}" in self.groups

    def put(self, group: str, facts: Any = None, /, **arrays: Array) -> None:
        """Store a group. Each array gets dimensions of its own, so that their shapes need not agree."""
        variables = {}
        for name, values in arrays.items():
            dimensions = [f"{name}_{axis}" for axis in range(np.ndim(values))]
            variables[name] = (dimensions, np.asarray(values))
        self.groups[f"{ROOT}/{group}"] = xr.Dataset(variables, attrs={"facts": json.dumps(facts)})

    def facts(self, group: str) -> Any:
        return json.loads(self.groups[f"{ROOT}/{group}"].attrs["facts"])

    def arrays(self, group: str) -> dict[str, Array]:
        return {str(name): values.to_numpy() for name, values in self.groups[f"{ROOT}/{group}"].variables.items()}

    def put_frame(self, group: str, frame: pd.DataFrame) -> None:
        """Store the levels of the index, and then the columns, as the arrays c0, c1 and so on."""
        index = frame.index
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        columns = [column for _, column in frame.items()]
        arrays = {}
        kinds = []
        for k, values in enumerate([*levels, *columns]):
            stored = _stored(values)
            kinds.append(stored.kind)
            arrays[f"c{k}"] = stored.values
            if stored.missing is not None:
                arrays[f"missing{k}"] = stored.missing
        if isinstance(index, pd.MultiIndex):  # Periods and indicators have an order of their own.
            arrays["codes"] = np.array(index.codes)
        index_names = [None if name is None else str(name) for name in index.names]
        self.put(group, {"index": index_names, "columns": list(map(str, frame.columns)), "kinds": kinds}, **arrays)

    def frame(self, group: str) -> pd.DataFrame:
        """Read what `put_frame` stored."""
        facts = self.facts(group)
        arrays = self.arrays(group)
        restored = [
            _restored(_StoredColumn(kind=kind, values=arrays[f"c{k}"], missing=arrays.get(f"missing{k}")))
            for k, kind in enumerate(facts["kinds"])
        ]
        level_count = len(facts["index"])
        index = _restored_index(restored[:level_count], facts["index"], arrays.get("codes"))
        columns = dict(zip(facts["columns"], restored[level_count:], strict=True))
        return pd.DataFrame(columns, index)

    def put_matrix(self, group: str, matrix: sparse.csr_array) -> None:
        self.put(group, data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)

    def matrix(self, group: str, width: int) -> sparse.csr_array:
        """Read what `put_matrix` stored, given its number of columns."""
        arrays = self.arrays(group)
        shape = (len(arrays["indptr"]) - 1, width)
        matrix = sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
        matrix.check_format()
        return matrix

    def put_marginals(self, group: str, values: Marginals) -> None:
        """Store what gives the same intervals at any level, or else the intervals at a range of levels."""
        if isinstance(values, Drawn):
            self.put(group, {"variable": values.variable})
        elif isinstance(values, Empirical):
            self.put(group, "draws", draws=values.draws)
        elif isinstance(values, Normal):
            self.put(group, "normal", estimate=values.estimate, se=values.se)
        elif isinstance(values, NormalMixture) and len(values.weights) * len(values.estimate) <= _MOST_COMPONENTS:
            mean, variance = np.broadcast_arrays(*values.components(slice(0, len(values.estimate))))
            self.put(group, "mixture", weights=values.weights, mean=mean, variance=variance)
        else:
            bounds = np.array([values.interval(level) for level in _LEVELS])
            self.put(group, "intervals", estimate=values.estimate, se=values.se, levels=_LEVELS, bounds=bounds)

    def marginals(self, group: str, posterior: Posterior | None = None) -> Marginals:
        """Read what `put_marginals` stored. Summaries of a posterior's own variable need that ``posterior``."""
        kind = self.facts(group)
        arrays = self.arrays(group)
        if isinstance(kind, dict) and posterior is not None:
            return Drawn(posterior, kind["variable"])
        if kind == "draws":
            return Empirical(arrays["draws"])
        if kind == "normal":
            return Normal(arrays["estimate"], arrays["se"])
        if kind == "mixture":
            return _restored_mixture(arrays)
        return _interpolated_intervals(arrays)


def _restored_mixture(arrays: Mapping[str, Array]) -> Marginals:
    def components(rows: slice) -> tuple[Array, Array]:
        return arrays["mean"][:, rows], arrays["variance"][:, rows]

    return NormalMixture(arrays["weights"], components, arrays["mean"].shape[1])


def _interpolated_intervals(arrays: Mapping[str, Array]) -> Marginals:
    """Return estimates whose intervals are known at some levels, in bounds shaped (levels, 2, estimates).

    In between, their ends are taken as linear in erf⁻¹(level), which is exact for normal intervals.
    """
    levels = arrays["levels"]
    stored_bounds = arrays["bounds"]

    def bounds(level: float) -> tuple[Array, Array]:
        """Look up or interpolate the interval. A wider one than any stored is refused."""
        if level > levels[-1]:
            raise InputError(f"This saved fit has intervals up to the level {levels[-1]}. Fit again for wider ones.")
        if level in levels:
            lower, upper = stored_bounds[list(levels).index(level)]
        else:
            lower, upper = interpolate(special.erfinv(levels), stored_bounds, special.erfinv([level]))[0]
        return lower, upper

    return Custom(arrays["estimate"], arrays["se"], bounds)


class _StoredColumn(NamedTuple):
    """A frame's column, or a level of its index, in types that netCDF has."""

    kind: str  # "text"; "labels", for the JSON of `labels.py`; or the name of a type of numbers, dates or periods
    values: Array  # numbers or text
    missing: Array | None = None  # for "text": which values are missing


def _stored(values: Any) -> _StoredColumn:
    """Store numbers as they are, dates and periods as integers, and anything else as text."""
    column = pd.Series(np.asarray(values)).infer_objects()
    if column.dtype.kind in "biuf":
        return _StoredColumn(kind=str(column.dtype), values=np.asarray(column))
    if _is_named_time_type(column.dtype):
        return _StoredColumn(kind=str(column.dtype), values=column.array.asi8)
    missing = column.isna().to_numpy()
    if pd.api.types.infer_dtype(column) in ("string", "empty"):
        text = column.astype(str).fillna("").str.replace("\0", "\ufffd")  # HDF5's strings cannot hold a NUL.
        return _StoredColumn(kind="text", values=text.to_numpy(object), missing=missing)
    texts = ["null" if absent else labels.to_json(label) for label, absent in zip(column, missing, strict=True)]
    return _StoredColumn(kind="labels", values=np.array(texts, dtype=object))


def _is_named_time_type(dtype: Any) -> bool:
    """Say whether the type is of dates, durations or periods, and its name says all about it."""
    if dtype.kind not in "Mm" and not isinstance(dtype, pd.PeriodDtype):
        return False
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except TypeError:  # Not every time zone has a name.
        return False
    return True


def _restored(column: _StoredColumn) -> Any:
    """Undo `_stored`."""
    if column.kind == "text":
        return pd.Series(column.values, dtype=str).mask(column.missing).array
    if column.kind == "labels":
        codes, texts = pd.factorize(column.values)
        distinct = pd.Series(list(map(labels.from_json, texts)), dtype=object).infer_objects()
        return distinct.array.take(codes)
    dtype = pd.api.types.pandas_dtype(column.kind)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex.from_ordinals(column.values, freq=dtype.freq)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.to_datetime(column.values.astype(f"M8[{dtype.unit}]"), utc=True).tz_convert(dtype.tz)
    return column.values.astype(column.kind)


def _restored_index(columns: list[Any], names: list[str | None], codes: Array | None) -> pd.Index:
    """Make an index of its levels' ``columns``. A MultiIndex has ``codes``, (levels, rows), that order each level."""
    if codes is None:
        return pd.Index(columns[0], name=names[0], tupleize_cols=False)
    levels = []
    level_codes = []
    for column, stored_codes in zip(columns, codes, strict=True):
        _, first_rows, renumbered = np.unique(stored_codes, return_index=True, return_inverse=True)
        levels.append(column[first_rows])
        level_codes.append(renumbered)
    return pd.MultiIndex(levels, level_codes, names=names)
