"""Read a saved fit."""

from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayessae.bayes.axes import Axes, storable_name
from bayessae.bayes.nuts import Sample
from bayessae.bayes.posterior import DrawBlock, Groups, Posterior, Predictive, shrinkage_of
from bayessae.data.naming import Naming
from bayessae.data.table import key_of
from bayessae.errors import InputError
from bayessae.interrupts import interruptible
from bayessae.numerics.arrays import Array
from bayessae.results.cells import LazyCells
from bayessae.results.parts import (
    Adjusting,
    Areas,
    Checking,
    Combination,
    Diagnostics,
    Estimation,
    Shrinkage,
)
from bayessae.results.record import Record
from bayessae.results.storage.adjustments import with_adjustments
from bayessae.results.storage.archive import ROOT, Archive, digest
from bayessae.results.storage.cells import read_cells
from bayessae.results.storage.fields import read_quantity, read_regression
from bayessae.results.storage.migration import from_format_1
from bayessae.results.storage.pools import read_pools
from bayessae.results.storage.saving import FORMAT


@interruptible()
def read_record(path: str | PathLike[str]) -> Record:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = tree.attrs.get("bayessae_format")
            if version is None:
                raise InputError(f"{path.name} is a netCDF file, but not one that Fit.save wrote.")
            if version > FORMAT:
                raise InputError(
                    f"{path.name} has format {version}, and this release reads up to {FORMAT}. Upgrade bayessae."
                )
            tree.load()
            if tree.attrs.get("bayessae_sha256") != (digest(tree) if version > 1 else None):
                raise ValueError("The checksum differs.")
            groups = {name.lstrip("/"): data.drop_encoding() for name, data in tree.to_dict().items()}
        archive = Archive(groups)
        if version == 1:
            from_format_1(archive)
        return _record(archive)
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"{path.name} is cut short, damaged or not a saved fit. Copy it again, or fit again."
        ) from error


def _record(archive: Archive) -> Record:
    facts, arrays, table = archive.facts("fit"), archive.arrays("fit"), archive.frame("areas")
    direct, direct_se, n, sampled = (values.to_numpy() for _, values in table.items())
    columns = partial(archive.frame, "columns")
    quantities = tuple(map(read_quantity, facts["quantities"]))
    areas = Areas(
        table.index,
        arrays["order"],
        facts["outcome"],
        direct,
        direct_se,
        n,
        sampled,
        columns,
        arrays.get("size"),
        quantities,
        Naming(
            key_of(facts["key"]),
            archive.frame("key") if "key" in archive else None,
            archive.frame("names")["name"] if "names" in archive else None,
        ),
    )
    discrepancies = dict(
        zip(facts["discrepancies"], map(tuple, archive.arrays("discrepancies")["values"]), strict=True)
    )
    regression = read_regression(archive)
    scores = archive.arrays("discrepancies")["scores"]
    brown = archive.frame("brown") if "brown" in archive else None
    groups = {name: data for name, data in archive.groups.items() if name and not name.startswith(ROOT)}
    posterior = Stored(groups, areas, arrays.get("precision")) if "posterior" in groups else None
    estimation = Estimation(
        posterior=posterior,
        title=facts["title"],
        theta=archive.marginals("theta", posterior),
        shrinkage=Shrinkage(
            arrays["shrinkage"],
            posterior=partial(archive.marginals, "shrinkage", posterior) if "shrinkage" in archive else None,
            plug_in=arrays["plug_in"].copy if "plug_in" in arrays else None,
        ),
        parameters=[
            (names, archive.marginals(f"parameters_{k}", posterior)) for k, names in enumerate(facts["parameters"])
        ],
        checking=Checking(
            lambda: regression,
            done=Diagnostics(archive.frame("checks"), archive.frame("residuals"), discrepancies, scores, brown),
            remedies=facts["remedies"],
        ),
        details=facts["details"],
        warnings=facts["warnings"],
        log_likelihood=facts["log_likelihood"],
        adjusting=Adjusting(
            ensemble=tuple(arrays["ensemble"]) if "ensemble" in arrays else None,
            errors=(lambda: archive.arrays("errors")["shared"]) if "errors" in archive else None,
            cells=LazyCells(partial(read_cells, archive), True) if "cells" in archive else None,
            pooled=read_pools(archive),
        ),
        combinations={name: _combination(archive, name, len(table)) for name in facts["combinations"]},
        tables={name: partial(archive.frame, f"table_{name}") for name in facts["tables"]},
    )
    record = Record(facts["model"], facts["formula"], facts["method"], areas, estimation, facts["provenance"].copy)
    return with_adjustments(archive, record)


def _combination(archive: Archive, name: str, width: int) -> Combination:
    table, matrix = archive.frame(f"combination_{name}"), archive.matrix(f"matrix_{name}", width)
    values = partial(archive.marginals, f"values_{name}") if f"values_{name}" in archive else None
    return Combination(table.index, matrix, values, table["fixed"].to_numpy() if "fixed" in table else None)


class Stored(Posterior):
    """Draws that were read back. They cannot predict anew, so the checks are stored too."""

    def __init__(self, groups: Groups, areas: Areas, precision: Array | None) -> None:
        self._groups, self._axes, self.precision = groups, Axes(areas.labels, areas.order), precision
        self.areas = {"theta": self._axes.flattened(groups["posterior"]["theta"].to_numpy())}

    def columns(self, name: str) -> Array:
        if name in self.areas:
            return self.areas[name]
        if name == "shrinkage" and self.precision is not None:
            return shrinkage_of(self.columns("area_variance"), self.precision)
        values = self._groups["posterior"][storable_name(name)].to_numpy()
        return self._axes.flattened(values) if name == "shrinkage" else values.reshape(len(self.areas["theta"]), -1)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        return self.areas

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        raise InputError("A saved fit has no model to predict from. Its replicates are in idata.")

    def _with(self, **draws: Array) -> Groups:
        posterior, theta = self._groups["posterior"].copy(), self._groups["posterior"]["theta"]
        for name, values in draws.items():
            posterior[name] = theta.copy(data=self._axes.shaped(values).reshape(theta.shape))
        return self._groups | {"posterior": posterior}

    def pieces(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Groups, Iterator[DrawBlock]]:
        return self._with(**self.areas), iter(())

    def tree(self, labels: Any, direct: Array, sampled: Array, order: Array) -> xr.DataTree:
        more = {} if self.precision is None else {"shrinkage": self.columns("shrinkage")}
        return xr.DataTree.from_dict(self._with(**self.areas, **more))
