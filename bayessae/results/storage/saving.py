"""Write every result of a fit, so that reading it back needs no model and no input."""

from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from bayessae.results.fit import Fit
from bayessae.results.storage.archive import Archive
from bayessae.writing import replacing

FORMAT = 1


def save(fit: Fit, path: str | PathLike[str]) -> None:
    areas, estimation, archive = fit._areas, fit._estimation, Archive({})
    if estimation.posterior is not None:
        archive.groups |= {str(name): node.to_dataset() for name, node in fit.idata.children.items()}
    facts = {
        "model": fit._model_name,
        "formula": fit.formula,
        "method": fit.method,
        "provenance": fit._provenance,
        "outcome": areas.outcome,
        "title": estimation.title,
        "details": dict(estimation.details),
        "warnings": list(estimation.warnings),
        "log_likelihood": estimation.log_likelihood,
        "parameters": [list(names) for names, _ in estimation.parameters],
        "tables": list(estimation.tables),
        "combinations": list(estimation.combinations),
        "discrepancies": list(fit._diagnostics.discrepancies),
    }
    optional = {} if areas.size is None else {"size": areas.size}
    optional |= {} if estimation.ensemble is None else {"ensemble": np.array(estimation.ensemble)}
    optional |= {} if estimation.plug_in_shrinkage is None else {"plug_in": estimation.plug_in_shrinkage()}
    archive.put(
        "fit",
        facts,
        order=areas.order,
        support=np.array(areas.support, dtype=float),
        shrinkage=estimation.shrinkage,
        **optional,
    )
    survey = {"direct": areas.direct, "direct_se": areas.direct_se, "n": areas.n, "sampled": areas.sampled}
    archive.put_frame("areas", pd.DataFrame(survey, areas.labels))
    archive.put_frame(
        "columns", areas.columns().select_dtypes(exclude="datetimetz").drop(columns="geometry", errors="ignore")
    )
    archive.put_marginals("theta", estimation.theta)
    if estimation.shrinkage_posterior is not None:
        archive.put_marginals("shrinkage", estimation.shrinkage_posterior())
    for k, (_, values) in enumerate(estimation.parameters):
        archive.put_marginals(f"parameters_{k}", values)
    for name, table in estimation.tables.items():
        archive.put_frame(f"table_{name}", table())
    for name, part in estimation.combinations.items():
        archive.put_frame(f"combination_{name}", pd.DataFrame({} if part.se is None else {"se": part.se}, part.index))
        archive.put(f"matrix_{name}", data=part.matrix.data, indices=part.matrix.indices, indptr=part.matrix.indptr)
    archive.put_frame("checks", fit._diagnostics.checks)
    archive.put_frame("residuals", fit._diagnostics.residuals)
    archive.put("discrepancies", values=np.array(list(fit._diagnostics.discrepancies.values())))
    regression = estimation.regression()
    arrays = {name: getattr(regression, name) for name in ("observed", "fitted", "sd", "design")}
    archive.put("regression", list(map(str, regression.terms)), **arrays)

    tree = xr.DataTree.from_dict(archive.groups)
    tree.attrs["bayessae_format"] = FORMAT
    checked = {
        node.path: {
            name: {"fletcher32": True} for name, v in node.data_vars.items() if v.dtype.kind == "f" and v.size > 1
        }
        for node in tree.subtree
    }
    with replacing(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf", encoding=checked)
