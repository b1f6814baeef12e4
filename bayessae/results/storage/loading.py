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
from bayessae.results.parts import Adjusting, Areas, Checking, Combination, Diagnostics, Estimation, Shrinkage
from bayessae.results.record import Record
from bayessae.results.storage.adjustments import with_adjustments
from bayessae.results.storage.archive import ROOT, Archive
from bayessae.results.storage.cells import read_cells
from bayessae.results.storage.checksum import checksum
from bayessae.results.storage.fields import read_quantity, read_regression
from bayessae.results.storage.migration import from_format_1
from bayessae.results.storage.pools import read_pools
from bayessae.results.storage.saving import FORMAT


@interruptible()
def read_record(path: str | PathLike[str]) -> Record:
    """Read a file of any format up to the current one."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {str(path)!r}.")
    try:
        return _read_record(_read_archive(path))
    except (InputError, PermissionError):
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"{path.name} is cut short, damaged or not a saved fit. Copy it again, or fit again."
        ) from error


def _read_archive(path: Path) -> Archive:
    """Read the whole file into memory, check it, and bring it up to the current format."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        version = tree.attrs.get("bayessae_format")
        if version is None:
            raise InputError(f"{path.name} is a netCDF file, but not one that Fit.save wrote.")
        if version > FORMAT:
            raise InputError(
                f"{path.name} has format {version}, and this release reads up to {FORMAT}. Upgrade bayessae."
            )
        tree.load()
        expected = checksum(tree) if version > 1 else None  # Format 1 has none.
        if tree.attrs.get("bayessae_sha256") != expected:
            raise ValueError("The checksum differs.")
        groups = {name.lstrip("/"): data.drop_encoding() for name, data in tree.to_dict().items()}
    archive = Archive(groups)
    if version == 1:
        from_format_1(archive)
    return archive


def _read_record(archive: Archive) -> Record:
    """Rebuild the record. Its larger tables are decoded only when they are asked for."""
    facts = archive.facts("fit")
    areas = _read_areas(archive)
    record = Record(
        model_name=facts["model"],
        formula=facts["formula"],
        method=facts["method"],
        areas=areas,
        estimation=_read_estimation(archive, areas),
        make_provenance=facts["provenance"].copy,
    )
    return with_adjustments(archive, record)


def _read_areas(archive: Archive) -> Areas:
    """Read the areas, but for their sums of survey weights, which `with_adjustments` adds."""
    facts = archive.facts("fit")
    arrays = archive.arrays("fit")
    survey = archive.frame("areas")
    naming = Naming(
        key=key_of(facts["key"]),
        parts=archive.frame("key") if "key" in archive else None,
        names=archive.frame("names")["name"] if "names" in archive else None,
    )
    return Areas(
        labels=survey.index,
        order=arrays["order"],
        outcome=facts["outcome"],
        direct=survey["direct"].to_numpy(),
        direct_se=survey["direct_se"].to_numpy(),
        n=survey["n"].to_numpy(),
        sampled=survey["sampled"].to_numpy(),
        columns=partial(archive.frame, "columns"),
        size=arrays.get("size"),
        quantities=tuple(map(read_quantity, facts["quantities"])),
        naming=naming,
    )


def _read_estimation(archive: Archive, areas: Areas) -> Estimation:
    """Read the results, but for the history of their benchmarks, which `with_adjustments` adds."""
    facts = archive.facts("fit")
    arrays = archive.arrays("fit")
    arviz_groups = {name: data for name, data in archive.groups.items() if name and not name.startswith(ROOT)}
    posterior = None
    if "posterior" in arviz_groups:
        posterior = StoredPosterior(arviz_groups, areas, arrays.get("precision"))
    shrinkage = Shrinkage(
        estimate=arrays["shrinkage"],
        posterior=partial(archive.marginals, "shrinkage", posterior) if "shrinkage" in archive else None,
        plug_in=arrays["plug_in"].copy if "plug_in" in arrays else None,
    )
    parameters = [
        (names, archive.marginals(f"parameters_{k}", posterior)) for k, names in enumerate(facts["parameters"])
    ]
    return Estimation(
        title=facts["title"],
        theta=archive.marginals("theta", posterior),
        parameters=parameters,
        shrinkage=shrinkage,
        checking=_read_checking(archive),
        details=facts["details"],
        warnings=facts["warnings"],
        posterior=posterior,
        log_likelihood=facts["log_likelihood"],
        adjusting=_read_adjusting(archive),
        combinations={name: _read_combination(archive, name, len(areas.labels)) for name in facts["combinations"]},
        tables={name: partial(archive.frame, f"table_{name}") for name in facts["tables"]},
    )


def _read_checking(archive: Archive) -> Checking:
    """Read the checks' results, and the regression from which Brown's can still be computed."""
    facts = archive.facts("fit")
    arrays = archive.arrays("discrepancies")
    discrepancies = {
        name: (observed, replicated)
        for name, (observed, replicated) in zip(facts["discrepancies"], arrays["values"], strict=True)
    }
    diagnostics = Diagnostics(
        checks=archive.frame("checks"),
        residuals=archive.frame("residuals"),
        discrepancies=discrepancies,
        scores=arrays["scores"],
        brown=archive.frame("brown") if "brown" in archive else None,
    )
    regression = read_regression(archive)
    return Checking(regression=lambda: regression, done=diagnostics, remedies=facts["remedies"])


def _read_adjusting(archive: Archive) -> Adjusting:
    """Read what aggregates and a restored spread need."""

    def error_root() -> Array:
        return archive.arrays("errors")["shared"]

    arrays = archive.arrays("fit")
    return Adjusting(
        ensemble=tuple(arrays["ensemble"]) if "ensemble" in arrays else None,
        error_root=error_root if "errors" in archive else None,
        cells=LazyCells(make=partial(read_cells, archive), counted=True) if "cells" in archive else None,
        pooled=read_pools(archive),
    )


def _read_combination(archive: Archive, name: str, estimate_count: int) -> Combination:
    """Read the combination behind the table of this ``name``."""
    table = archive.frame(f"combination_{name}")
    return Combination(
        index=table.index,
        matrix=archive.matrix(f"matrix_{name}", estimate_count),
        values=partial(archive.marginals, f"values_{name}") if f"values_{name}" in archive else None,
        fixed=table["fixed"].to_numpy() if "fixed" in table else None,
    )


class StoredPosterior(Posterior):
    """Draws that were read back, as ArviZ's ``groups``. They cannot predict anew, so the checks are stored too.

    With each area's ``precision``, the draws of the shrinkage are computed from those of the area variance.
    """

    def __init__(self, groups: Groups, areas: Areas, precision: Array | None) -> None:
        self._groups = groups
        self._axes = Axes(areas.labels, areas.order)
        self.precision = precision
        self.areas = {"theta": self._axes.flattened(groups["posterior"]["theta"].to_numpy())}

    def columns(self, name: str) -> Array:
        """Return the draws of a variable, shaped (draws, elements). Those by area are in the working order."""
        if name in self.areas:
            return self.areas[name]
        if name == "shrinkage" and self.precision is not None:
            return shrinkage_of(self.columns("area_variance"), self.precision)
        values = self._groups["posterior"][storable_name(name)].to_numpy()
        if name == "shrinkage":
            return self._axes.flattened(values)
        return values.reshape(len(self.areas["theta"]), -1)

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        return self.areas

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        raise InputError("A saved fit has no model to predict from. Its replicates are in idata.")

    def _groups_with(self, by_area: Sample) -> Groups:
        """Return the groups with these draws by area in the posterior. A benchmark may have changed those of θ."""
        posterior = self._groups["posterior"].copy()
        template = self._groups["posterior"]["theta"]
        for name, values in by_area.items():
            posterior[name] = template.copy(data=self._axes.shaped(values).reshape(template.shape))
        return self._groups | {"posterior": posterior}

    def tree_parts(
        self, labels: Any, direct: Array, sampled: Array, order: Array
    ) -> tuple[Groups, Iterator[DrawBlock]]:
        return self._groups_with(self.areas), iter(())

    def tree(self, labels: Any, direct: Array, sampled: Array, order: Array) -> xr.DataTree:
        by_area = dict(self.areas)
        if self.precision is not None:
            by_area["shrinkage"] = self.columns("shrinkage")
        return xr.DataTree.from_dict(self._groups_with(by_area))
