"""The cells of a post-stratified fit and their draws, so that a saved fit can still be aggregated by any column."""

from collections.abc import Sequence

import numpy as np

from bayessae.numerics.population_sums import FinitePopulation, Predictor, Rows
from bayessae.results.cells import Cells, SampleLinks
from bayessae.results.storage.archive import Archive


def put_cells(archive: Archive, cells: Cells) -> None:
    """Store the two tables, the model's rows of each, and the draws of every part of the model.

    A part is one linear predictor, and a zero-inflated outcome has two. On disk, the random effects are "units".
    """
    population = cells.population
    blocks_by_part = list(zip(*cells.predictors(), strict=True))
    facts = {
        "family": population.family,
        "named": population.named,
        "finite": population.finite,
        "parts": len(blocks_by_part),
        "units": population.census.z.shape[1],
    }
    arrays = {
        "y": population.y,
        "lump": population.common_share,
        "seen": population.shift_share,
        "noise": population.noise,
        "typical": np.array(cells.typical_coefficients),
    }
    plug_in_predictors = None
    if cells.plug_in is not None:
        plug_in_predictors, true_area_means = cells.plug_in
        arrays["truths"] = true_area_means
    if cells.survey_weights is not None:
        arrays["survey_weights"] = cells.survey_weights
    if cells.sample_clusters is not None:
        arrays["sample_clusters"] = cells.sample_clusters
    if cells.links is not None:
        archive.put("cells_links", cell=cells.links.cell, correct=cells.links.correct)
    if population.multipliers is not None:
        of_census, of_sample = population.multipliers
        archive.put("cells_multipliers", census=of_census, sample=of_sample)
    archive.put("cells", facts, **arrays)
    archive.put_frame("cells_census", cells.census.reset_index(drop=True))
    archive.put_frame("cells_sample", cells.sample.reset_index(drop=True))
    _put_rows(archive, "census", population.census)
    _put_rows(archive, "sample", population.sample)
    for k, blocks in enumerate(blocks_by_part):
        _put_predictor(archive, f"drawn_{k}", blocks)
        if plug_in_predictors is not None:
            _put_predictor(archive, f"plugged_{k}", [plug_in_predictors[k]])


def read_cells(archive: Archive) -> Cells:
    """Read what `put_cells` stored. All the draws then come in one block."""
    facts = archive.facts("cells")
    arrays = archive.arrays("cells")

    def predictors(name: str) -> list[Predictor]:
        return [_read_predictor(archive, f"{name}_{k}") for k in range(facts["parts"])]

    multipliers = None
    if "cells_multipliers" in archive:
        by_table = archive.arrays("cells_multipliers")
        multipliers = by_table["census"], by_table["sample"]
    links = None
    if "cells_links" in archive:
        by_record = archive.arrays("cells_links")
        links = SampleLinks(cell=by_record["cell"], correct=by_record["correct"])
    population = FinitePopulation(
        family=facts["family"],
        census=_read_rows(archive, "census", facts["units"]),
        sample=_read_rows(archive, "sample", facts["units"]),
        y=arrays["y"],
        named=facts["named"],
        common_share=arrays["lump"],
        shift_share=arrays["seen"],
        noise=arrays["noise"],
        finite=facts["finite"],
        multipliers=multipliers,
    )
    return Cells(
        census=archive.frame("cells_census"),
        sample=archive.frame("cells_sample"),
        population=population,
        typical_coefficients=list(arrays["typical"]),
        predictors=lambda: [predictors("drawn")],
        plug_in=(predictors("plugged"), arrays["truths"]) if "truths" in arrays else None,
        survey_weights=arrays.get("survey_weights"),
        sample_clusters=arrays.get("sample_clusters"),
        links=links,
    )


def _put_rows(archive: Archive, table: str, rows: Rows) -> None:
    archive.put(f"rows_{table}", area=rows.area, x=rows.x, cluster=rows.cluster, weight=rows.weight)
    archive.put_matrix(f"effects_{table}", rows.z)


def _read_rows(archive: Archive, table: str, effect_count: int) -> Rows:
    """Read the model's rows of one ``table``, whose sparse design has ``effect_count`` columns."""
    arrays = archive.arrays(f"rows_{table}")
    return Rows(
        area=arrays["area"],
        x=arrays["x"],
        z=archive.matrix(f"effects_{table}", effect_count),
        cluster=arrays["cluster"],
        weight=arrays["weight"],
    )


def _put_predictor(archive: Archive, group: str, blocks: Sequence[Predictor]) -> None:
    """Store one part's ``blocks`` of draws, stacked."""
    archive.put(
        group,
        dense=np.vstack([block.dense for block in blocks]),
        units=np.vstack([block.random_effects for block in blocks]),
        shift=np.vstack([block.shift for block in blocks]),
        clusters=np.vstack([block.clusters for block in blocks]),
        cluster_variance=np.vstack([block.cluster_variance for block in blocks]),
        dispersion=np.vstack([block.dispersion for block in blocks]),
    )


def _read_predictor(archive: Archive, group: str) -> Predictor:
    """Read what `_put_predictor` stored."""
    arrays = archive.arrays(group)
    return Predictor(
        dense=arrays["dense"],
        random_effects=arrays["units"],
        shift=arrays["shift"],
        clusters=arrays["clusters"],
        cluster_variance=arrays["cluster_variance"],
        dispersion=arrays["dispersion"],
    )
