"""The cells of a post-stratified fit and their draws, so that a saved fit can still be aggregated by any column."""

from typing import Any

import numpy as np

from bayessae.numerics.population_sums import Population, Predictor, Rows
from bayessae.results.cells import Cells
from bayessae.results.storage.archive import Archive


def put_cells(archive: Archive, cells: Cells) -> None:
    population, parts = cells.population, list(zip(*cells.predictors(), strict=True))
    facts = {name: getattr(population, name) for name in ("family", "named", "finite")}
    arrays = {name: getattr(population, name) for name in ("y", "lump", "seen", "noise")}
    arrays |= {"typical": np.array(cells.typical)} | ({} if cells.plugged is None else {"truths": cells.plugged[1]})
    if cells.survey_weights is not None:
        arrays["survey_weights"] = cells.survey_weights
    if population.multipliers is not None:
        archive.put("cells_multipliers", census=population.multipliers[0], sample=population.multipliers[1])
    archive.put("cells", facts | {"parts": len(parts), "units": population.census.z.shape[1]}, **arrays)
    for name in ("census", "sample"):
        rows = getattr(population, name)
        archive.put_frame(f"cells_{name}", getattr(cells, name).reset_index(drop=True))
        archive.put(f"rows_{name}", area=rows.area, x=rows.x, cluster=rows.cluster, weight=rows.weight)
        archive.put_matrix(f"effects_{name}", rows.z)
    for k, blocks in enumerate(parts):
        archive.put(f"drawn_{k}", **{name: np.vstack([vars(one)[name] for one in blocks]) for name in vars(blocks[0])})
        if cells.plugged is not None:
            archive.put(f"plugged_{k}", **vars(cells.plugged[0][k]))


def read_cells(archive: Archive) -> Cells:
    facts, arrays = archive.facts("cells"), archive.arrays("cells")

    def rows(name: str) -> Rows:
        return Rows(z=archive.matrix(f"effects_{name}", facts["units"]), **archive.arrays(f"rows_{name}"))

    def predictors(name: str) -> list[Predictor]:
        return [Predictor(**archive.arrays(f"{name}_{k}")) for k in range(facts["parts"])]

    typical = list(arrays.pop("typical"))
    survey_weights = arrays.pop("survey_weights", None)
    plugged = (predictors("plugged"), arrays.pop("truths")) if "truths" in arrays else None
    given: dict[str, Any] = {name: facts[name] for name in ("family", "named", "finite")} | arrays
    if "cells_multipliers" in archive:
        multipliers = archive.arrays("cells_multipliers")
        given["multipliers"] = multipliers["census"], multipliers["sample"]
    population = Population(census=rows("census"), sample=rows("sample"), **given)
    tables = archive.frame("cells_census"), archive.frame("cells_sample")
    return Cells(*tables, population, typical, lambda: [predictors("drawn")], plugged, survey_weights)
