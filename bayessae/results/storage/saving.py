"""Write every result of a fit, so that reading it back needs no model and no input."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayessae.bayes.posterior import DrawBlock, Groups
from bayessae.data.table import parts_of
from bayessae.interrupts import interruptible
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Areas, Estimation
from bayessae.results.record import Record
from bayessae.results.storage import netcdf
from bayessae.results.storage.adjustments import put_adjustments
from bayessae.results.storage.archive import Archive
from bayessae.results.storage.cells import put_cells
from bayessae.results.storage.fields import put_regression, quantity_facts
from bayessae.results.storage.pools import put_pools
from bayessae.writing import refuse_inputs, replacing

FORMAT = 5
_MOST_SHRINKAGE = 1_000_000  # draws × areas to store for ArviZ, where they follow from the area variance; a judgement


class _DrawsToSave(NamedTuple):
    """What ArviZ reads of a fit. A frequentist one has none of it."""

    groups: Groups  # without the variables by area
    blocks: Iterator[DrawBlock]  # those variables, which are computed as they are written
    precision: Array | None  # each area's 1 / D_i, if it stands in for the draws of the shrinkage


@interruptible()
def save(fit: Record, path: str | PathLike[str]) -> None:
    """Write the file. An earlier one at the ``path`` is replaced only when the new one is whole."""
    refuse_inputs([path], fit.inputs)
    draws = _draws_to_save(fit)
    archive = Archive(draws.groups)
    archive.put("fit", _facts(fit), **_arrays(fit, draws.precision))
    _put_areas(archive, fit.areas)
    put_adjustments(archive, fit)
    _put_estimates(archive, fit.estimation)
    _put_tables(archive, fit.estimation)
    _put_for_aggregates(archive, fit)
    _put_checks(archive, fit)

    tree = xr.DataTree.from_dict(archive.groups)
    tree.attrs["bayessae_format"] = FORMAT
    with replacing(path) as (scratch,):
        netcdf.write(scratch, tree, draws.blocks)


def _draws_to_save(fit: Record) -> _DrawsToSave:
    """Collect the posterior. Many draws of the shrinkage are left out, where the area variance's give them back."""
    areas = fit.areas
    posterior = fit.estimation.posterior
    if posterior is None:
        return _DrawsToSave(groups={}, blocks=iter(()), precision=None)
    groups, blocks = posterior.tree_parts(areas.labels, areas.direct, areas.sampled, areas.order)
    storable = {name: _storable(group) for name, group in groups.items()}
    sizes = groups["posterior"].sizes
    is_large = sizes["chain"] * sizes["draw"] * len(areas.labels) > _MOST_SHRINKAGE
    was_read_back = "theta" in groups["posterior"]  # Such a fit has a precision only if it was saved without the draws.
    if posterior.precision is None or not (is_large or was_read_back):
        return _DrawsToSave(groups=storable, blocks=blocks, precision=None)
    other_blocks = (block for block in blocks if block.name != "shrinkage")
    return _DrawsToSave(groups=storable, blocks=other_blocks, precision=posterior.precision)


def _facts(fit: Record) -> dict[str, Any]:
    """Return what is stored as JSON: the texts, and the names of the groups that not every fit has."""
    areas = fit.areas
    estimation = fit.estimation
    return {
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


def _arrays(fit: Record, precision: Array | None) -> dict[str, Array]:
    """Return the arrays over the estimates that have no group of their own."""
    estimation = fit.estimation
    arrays = {"order": fit.areas.order, "shrinkage": estimation.shrinkage.estimate}
    if precision is not None:
        arrays["precision"] = precision
    if fit.areas.size is not None:
        arrays["size"] = fit.areas.size
    if estimation.adjusting.ensemble is not None:
        arrays["ensemble"] = np.array(estimation.adjusting.ensemble)
    if estimation.shrinkage.plug_in is not None:
        arrays["plug_in"] = estimation.shrinkage.plug_in()
    return arrays


def _put_areas(archive: Archive, areas: Areas) -> None:
    """Store the direct estimates, the areas' keys and names, and the caller's columns."""
    survey = {"direct": areas.direct, "direct_se": areas.direct_se, "n": areas.n, "sampled": areas.sampled}
    archive.put_frame("areas", pd.DataFrame(survey, areas.labels))
    if areas.naming.parts is not None:
        archive.put_frame("key", areas.naming.parts)
    if areas.naming.names is not None:
        archive.put_frame("names", areas.naming.names.to_frame("name"))
    archive.put_frame("columns", _without_outlines(areas.columns()))


def _put_estimates(archive: Archive, estimation: Estimation) -> None:
    archive.put_marginals("theta", estimation.theta)
    if estimation.shrinkage.posterior is not None:
        archive.put_marginals("shrinkage", estimation.shrinkage.posterior())
    for k, (_, values) in enumerate(estimation.parameters):
        archive.put_marginals(f"parameters_{k}", values)


def _put_tables(archive: Archive, estimation: Estimation) -> None:
    """Store what `Fit.table` gives. A combination keeps its matrix, so that it can follow a later benchmark."""
    for name, make_table in estimation.tables.items():
        archive.put_frame(f"table_{name}", make_table())
    for name, combination in estimation.combinations.items():
        columns = {} if combination.fixed is None else {"fixed": combination.fixed}
        archive.put_frame(f"combination_{name}", pd.DataFrame(columns, combination.index))
        if combination.values is not None:
            archive.put_marginals(f"values_{name}", combination.values())
        archive.put_matrix(f"matrix_{name}", combination.matrix)


def _put_for_aggregates(archive: Archive, fit: Record) -> None:
    """Store the correlations of the errors, a census of counted cells, and the pooled indicators."""
    adjusting = fit.estimation.adjusting
    if adjusting.error_root is not None and np.isfinite(fit.estimation.theta.se).any():
        archive.put("errors", shared=adjusting.error_root())
    if adjusting.cells is not None and adjusting.cells.counted:
        cells = adjusting.cells.make()
        census = _without_outlines(cells.census)
        sample = _without_outlines(cells.sample)
        put_cells(archive, replace(cells, census=census, sample=sample))
    put_pools(archive, fit)


def _put_checks(archive: Archive, fit: Record) -> None:
    """Store the checks' results. Brown's are stored only where the regression alone does not give them."""
    diagnostics = fit.diagnostics
    checking = fit.estimation.checking
    archive.put_frame("checks", diagnostics.checks)
    if checking.shrunk is not None or diagnostics.brown is not None:
        archive.put_frame("brown", fit.brown)
    archive.put_frame("residuals", diagnostics.residuals)
    discrepancies = np.array(list(diagnostics.discrepancies.values()))  # (checks, observed or replicated, draws)
    archive.put("discrepancies", values=discrepancies, scores=diagnostics.scores)
    put_regression(archive, checking.regression())


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Make text of the coordinates that netCDF has no type for. The fit's own tables keep their labels as they are."""
    as_text = {name: list(map(str, index)) for name, index in group.indexes.items() if not _suits_netcdf(index)}
    return group.assign_coords(as_text)


def _suits_netcdf(index: pd.Index) -> bool:
    if isinstance(index, pd.DatetimeIndex):  # xarray reads dates back in nanoseconds.
        return index.tz is None and pd.Timestamp.min <= index.min() and index.max() <= pd.Timestamp.max
    return index.dtype.kind in "biuf" or index.inferred_type == "string"


def _without_outlines(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the geometry, and columns of bytes, such as outlines from a spatial database."""
    table = table.drop(columns="geometry", errors="ignore")
    return table.loc[:, [not _has_bytes(column) for _, column in table.items()]]


def _has_bytes(column: pd.Series) -> bool:
    return column.dtype.kind in "OS" and any(isinstance(value, bytes | bytearray | memoryview) for value in column)
