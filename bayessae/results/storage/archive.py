"""Arrays, frames and estimates as plain netCDF groups. Nothing is pickled."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from bayessae.bayes.posterior import Drawn, Posterior
from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, blocks, interpolate
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, NormalMixture
from bayessae.results.storage import labels

ROOT = "bayessae"
_LEVELS = np.array(
    [0.01, *np.arange(10, 90, 10) / 100, 0.68, 0.75, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99, 0.995, 0.999, 0.9999]
)
_LEVELS.sort()
_MOST_COMPONENTS = 25_000_000


def digest(tree: xr.DataTree) -> str:
    """Return a checksum of every name, number and text in the tree, which does not depend on how they are stored."""
    total = hashlib.sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        data = node.to_dataset(inherit=False)
        total.update(json.dumps([node.path, data.attrs.get("facts")]).encode())
        for name in sorted(map(str, data.variables)):
            variable = data[name].variable
            total.update(json.dumps([name, variable.dims, variable.shape]).encode())
            if variable.dtype.kind in "OU":
                total.update(json.dumps(list(map(str, variable.to_numpy().ravel()))).encode())
                continue
            kind = {"M": "<M8[us]", "m": "<m8[us]", "f": "<f8"}.get(variable.dtype.kind, "<i8")
            for part in _parts(variable):
                total.update(np.ascontiguousarray(part, kind).ravel().view(np.uint8).data)
    return total.hexdigest()


def _parts(variable: xr.Variable) -> Iterator[Array]:
    """Read the values in order, without holding many draws at once."""
    if variable.dims[:2] != ("chain", "draw") or variable.size < 1e6:
        return iter([variable.to_numpy()])
    chains, draws = variable.shape[:2]
    return (variable[k, rows].to_numpy() for k in range(chains) for rows in blocks(draws, variable[0, 0].size // 4))


def _stored(values: Any) -> tuple[str, Array, Array | None]:
    """Return a column's kind, its values as numbers or text, and for text, which of them are missing."""
    column = pd.Series(np.asarray(values)).infer_objects()
    if column.dtype.kind in "biuf":
        return str(column.dtype), np.asarray(column), None
    if _is_timed(column.dtype):
        return str(column.dtype), column.array.asi8, None
    missing = column.isna().to_numpy()
    if pd.api.types.infer_dtype(column) in ("string", "empty"):
        return "text", column.astype(str).fillna("").str.replace("\0", "\ufffd").to_numpy(object), missing
    texts = ["null" if absent else labels.written(label) for label, absent in zip(column, missing, strict=True)]
    return "labels", np.array(texts, dtype=object), None


def _is_timed(dtype: Any) -> bool:
    """Whether the type is of dates, durations or periods, and its name says all about it."""
    if dtype.kind not in "Mm" and not isinstance(dtype, pd.PeriodDtype):
        return False
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except TypeError:  # Not every time zone has a name.
        return False
    return True


def _restored(kind: str, values: Array, missing: Array | None) -> Any:
    if kind == "text":
        return pd.Series(values, dtype=str).mask(missing).array
    if kind == "labels":
        codes, texts = pd.factorize(values)
        return pd.Series(list(map(labels.read, texts)), dtype=object).infer_objects().array.take(codes)
    dtype = pd.api.types.pandas_dtype(kind)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex.from_ordinals(values, freq=dtype.freq)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return pd.to_datetime(values.astype(f"M8[{dtype.unit}]"), utc=True).tz_convert(dtype.tz)
    return values.astype(kind)


def _index(parts: list[Any], names: list[str | None], codes: Array | None) -> pd.Index:
    if codes is None:
        return pd.Index(parts[0], name=names[0], tupleize_cols=False)
    found = [np.unique(row, return_index=True, return_inverse=True) for row in codes]
    levels = [part[first] for part, (_, first, _) in zip(parts, found, strict=True)]
    return pd.MultiIndex(levels, [places for *_, places in found], names=names)


class Archive:
    """The groups under `ROOT`, by name."""

    def __init__(self, groups: dict[str, xr.Dataset]) -> None:
        self.groups = groups

    def __contains__(self, name: str) -> bool:
        return f"{ROOT}/{name}" in self.groups

    def put(self, group: str, facts: Any = None, /, **arrays: Array) -> None:
        variables = {key: ([f"{key}_{axis}" for axis in range(np.ndim(v))], np.asarray(v)) for key, v in arrays.items()}
        self.groups[f"{ROOT}/{group}"] = xr.Dataset(variables, attrs={"facts": json.dumps(facts)})

    def facts(self, group: str) -> Any:
        return json.loads(self.groups[f"{ROOT}/{group}"].attrs["facts"])

    def arrays(self, group: str) -> dict[str, Array]:
        return {str(key): value.to_numpy() for key, value in self.groups[f"{ROOT}/{group}"].variables.items()}

    def put_frame(self, group: str, frame: pd.DataFrame) -> None:
        """Store the levels of the index, then the columns."""
        index, arrays, kinds = frame.index, {}, []
        levels = map(index.get_level_values, range(index.nlevels))
        for k, values in enumerate([*levels, *(column for _, column in frame.items())]):
            kind, arrays[f"c{k}"], missing = _stored(values)
            kinds.append(kind)
            if missing is not None:
                arrays[f"missing{k}"] = missing
        if isinstance(index, pd.MultiIndex):  # Periods and indicators have an order of their own.
            arrays["codes"] = np.array(index.codes)
        names = [None if name is None else str(name) for name in index.names]
        self.put(group, {"index": names, "columns": list(map(str, frame.columns)), "kinds": kinds}, **arrays)

    def frame(self, group: str) -> pd.DataFrame:
        facts, arrays = self.facts(group), self.arrays(group)
        parts = [_restored(kind, arrays[f"c{k}"], arrays.get(f"missing{k}")) for k, kind in enumerate(facts["kinds"])]
        names = facts["index"]
        index = _index(parts[: len(names)], names, arrays.get("codes"))
        return pd.DataFrame(dict(zip(facts["columns"], parts[len(names) :], strict=True)), index)

    def put_matrix(self, group: str, matrix: sparse.csr_array) -> None:
        self.put(group, data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)

    def matrix(self, group: str, width: int) -> sparse.csr_array:
        parts = self.arrays(group)
        matrix = sparse.csr_array((parts["data"], parts["indices"], parts["indptr"]), (len(parts["indptr"]) - 1, width))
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
        kind, a = self.facts(group), self.arrays(group)
        if isinstance(kind, dict) and posterior is not None:
            return Drawn(posterior, kind["variable"])
        if kind == "draws":
            return Empirical(a["draws"])
        if kind == "normal":
            return Normal(a["estimate"], a["se"])
        if kind == "mixture":
            return NormalMixture(
                a["weights"], lambda rows: (a["mean"][:, rows], a["variance"][:, rows]), a["mean"].shape[1]
            )

        def bounds(level: float) -> tuple[Array, Array]:
            if level > a["levels"][-1]:
                raise InputError(
                    f"This saved fit has intervals up to the level {a['levels'][-1]}. Fit again for wider ones."
                )
            if level in a["levels"]:
                lower, upper = a["bounds"][list(a["levels"]).index(level)]
            else:
                lower, upper = interpolate(special.erfinv(a["levels"]), a["bounds"], special.erfinv([level]))[0]
            return lower, upper

        return Custom(a["estimate"], a["se"], bounds)
