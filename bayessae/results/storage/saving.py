"""Write every result of a fit, so that reading it back needs no model and no input."""

from dataclasses import replace
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from bayessae.bayes.posterior import DrawBlock
from bayessae.data.table import parts_of
from bayessae.interrupts import interruptible
from bayessae.results.record import Record
from bayessae.results.storage import netcdf
from bayessae.results.storage.adjustments import put_adjustments
from bayessae.results.storage.archive import Archive
from bayessae.results.storage.cells import put_cells
from bayessae.results.storage.fields import put_regression, quantity_facts
from bayessae.results.storage.pools import put_pools
from bayessae.writing import refuse_inputs, replacing

FORMAT = 5
_MOST_SHRINKAGE = 1_000_000  # draws to store for ArviZ, where they follow from the area variance


@interruptible()
def save(fit: Record, path: str | PathLike[str]) -> None:
    refuse_inputs([path], fit.inputs)
    areas, estimation, archive = fit.areas, fit.estimation, Archive({})
    posterior, pieces, optional = estimation.posterior, iter(list[DrawBlock]()), {}
    if posterior is not None:
        groups, pieces = posterior.pieces(areas.labels, areas.direct, areas.sampled, areas.order)
        archive.groups |= {name: _storable(group) for name, group in groups.items()}
        sizes = groups["posterior"].sizes
        large = sizes["chain"] * sizes["draw"] * len(areas.labels) > _MOST_SHRINKAGE or "theta" in groups["posterior"]
        if posterior.precision is not None and large:  # The same holds for a fit that was read back without them.
            optional["precision"], pieces = posterior.precision, (one for one in pieces if one.name != "shrinkage")
    facts = {
        "model": fit.model_name,
        "formula": fit.formula,
        "method": fit.method,
        "provenance": fit.provenance,
        "outcome": areas.outcome,
        "title": estimation.title,
        "details": dict(estimation.details),
        "warnings": list(estimation.warnings),
        "log_likelihood": estimation.log_likelihood,
        "parameters": [list(names) for names, _ in estimation.parameters],
        "tables": list(estimation.tables),
        "combinations": list(estimation.combinations),
        "key": list(parts_of(areas.naming.key)),
        "quantities": [quantity_facts(quantity) for quantity in areas.quantities],
        "remedies": dict(estimation.checking.remedies),
        "discrepancies": list(fit.diagnostics.discrepancies),
    }
    optional |= {} if areas.size is None else {"size": areas.size}
    optional |= {} if estimation.adjusting.ensemble is None else {"ensemble": np.array(estimation.adjusting.ensemble)}
    optional |= {} if estimation.shrinkage.plug_in is None else {"plug_in": estimation.shrinkage.plug_in()}
    archive.put(
        "fit",
        facts,
        order=areas.order,
        shrinkage=estimation.shrinkage.estimate,
        **optional,
    )
    survey = {"direct": areas.direct, "direct_se": areas.direct_se, "n": areas.n, "sampled": areas.sampled}
    archive.put_frame("areas", pd.DataFrame(survey, areas.labels))
    if areas.naming.parts is not None:
        archive.put_frame("key", areas.naming.parts)
    if areas.naming.names is not None:
        archive.put_frame("names", areas.naming.names.to_frame("name"))
    archive.put_frame("columns", _plain(areas.columns()))
    put_adjustments(archive, fit)
    archive.put_marginals("theta", estimation.theta)
    if estimation.shrinkage.posterior is not None:
        archive.put_marginals("shrinkage", estimation.shrinkage.posterior())
    for k, (_, values) in enumerate(estimation.parameters):
        archive.put_marginals(f"parameters_{k}", values)
    for name, table in estimation.tables.items():
        archive.put_frame(f"table_{name}", table())
    for name, part in estimation.combinations.items():
        archive.put_frame(
            f"combination_{name}", pd.DataFrame({} if part.fixed is None else {"fixed": part.fixed}, part.index)
        )
        if part.values is not None:
            archive.put_marginals(f"values_{name}", part.values())
        archive.put_matrix(f"matrix_{name}", part.matrix)
    if (adjusting := estimation.adjusting).errors is not None and np.isfinite(estimation.theta.se).any():
        archive.put("errors", shared=adjusting.errors())
    if adjusting.cells is not None and adjusting.cells.counted:
        cells = adjusting.cells.make()
        put_cells(archive, replace(cells, census=_plain(cells.census), sample=_plain(cells.sample)))
    put_pools(archive, fit)
    archive.put_frame("checks", fit.diagnostics.checks)
    if estimation.checking.shrunk is not None or fit.diagnostics.brown is not None:
        archive.put_frame("brown", fit.brown)
    archive.put_frame("residuals", fit.diagnostics.residuals)
    archive.put(
        "discrepancies", values=np.array(list(fit.diagnostics.discrepancies.values())), scores=fit.diagnostics.scores
    )
    put_regression(archive, estimation.checking.regression())

    tree = xr.DataTree.from_dict(archive.groups)
    tree.attrs["bayessae_format"] = FORMAT
    with replacing(path) as (scratch,):
        netcdf.write(scratch, tree, pieces)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Make text of the coordinates that netCDF has no type for. The fit's own tables keep their labels as they are."""
    odd = {name: index for name, index in group.indexes.items() if not _suits_netcdf(index)}
    return group.assign_coords({name: list(map(str, index)) for name, index in odd.items()})


def _suits_netcdf(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex):  # xarray reads dates back in nanoseconds.
        return index.tz is None and pd.Timestamp.min <= index.min() and index.max() <= pd.Timestamp.max
    return index.dtype.kind in "biuf" or index.inferred_type == "string"


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    table = table.drop(columns="geometry", errors="ignore")
    return table.loc[:, [not _has_bytes(column) for _, column in table.items()]]


def _has_bytes(column: pd.Series) -> bool:
    """Such as outlines from a spatial database."""
    return column.dtype.kind in "OS" and any(isinstance(value, bytes | bytearray | memoryview) for value in column)
