"""The numbers that the graph of one part reads. Each becomes a data container of the PyMC model."""

from typing import Any

import numpy as np

from bayessae.bayes.priors import VariancePrior
from bayessae.effects.structures import sparse_entries
from bayessae.engines.priors import Priors
from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Part
from bayessae.engines.unit.summaries import AreaClusters


def part_arrays(number: int, part: Part, priors: Priors, pilot: ConditionalFit, all_records: int) -> dict[str, Any]:
    """Return all of a part's data. The names of those that are not of its priors end in its ``number``."""
    arrays = _design_arrays(part) | _information_arrays(part, pilot) | _record_arrays(part, pilot, all_records)
    return {f"{name}_{number}": values for name, values in arrays.items()} | _prior_arrays(part, priors)


def _prior_arrays(part: Part, priors: Priors) -> dict[str, Any]:
    """Return the parameters of the parameters' priors, and the structures of the shared effects."""
    arrays: dict[str, Any] = {}
    for parameter, prior in zip(priors.parameters, priors.each, strict=True):
        if isinstance(prior, VariancePrior):
            arrays |= prior.data
        else:
            arrays[f"{parameter.name}_prior"] = np.array(prior.values, float)
    for k, piece in enumerate([*part.stacked.dense_pieces, *part.stacked.sparse_pieces]):
        arrays |= {f"shared_{k}_{name}": value for name, value in piece.shared.structure.arrays().items()}
    return arrays


def _design_arrays(part: Part) -> dict[str, Any]:
    """Return the rows of the part's `Sources`, with Z as a list of its entries, and the parameters' scales."""
    sources = part.sources
    return {
        **{f"z_{name}": values for name, values in sparse_entries(sources.z).items()},
        "x": sources.x,
        "cells": sources.area,
        "row_offset": sources.offset,
        "squared_units": part.squared_scales,
    }


def _information_arrays(part: Part, pilot: ConditionalFit) -> dict[str, Any]:
    """Return about the data's information on each level of each effect, from the sites of a ``pilot`` fit.

    For a column z of the design it is Σ z² × power × W / (1 + n σ_c² / σ²) over the rows, where n adds up W in the
    row's cluster. A cluster's own effect has the information n, and comes with each row's cluster.
    """
    design = part.design
    stacked = part.stacked
    groups = AreaClusters.of(part, pilot.precision)
    design_effect = 1 + pilot.solution.ratio * groups.precision
    by_row = design.row_power * pilot.precision[:, 0] / design_effect[groups.codes]
    of_sparse = design.z.power(2).T @ by_row
    of_dense = by_row @ design.x[:, part.term_count :] ** 2

    local_levels = stacked.starts[0]
    arrays = {"local_information": of_sparse[:local_levels].reshape(stacked.linking.layout.shape)}
    of_shared = np.append(of_dense, of_sparse[local_levels:])
    ends = np.cumsum(
        [piece.shared.design.shape[1] for piece in (*stacked.dense_pieces, *stacked.sparse_pieces)], dtype=int
    )
    for k, information in enumerate(np.split(of_shared, ends)[:-1]):
        arrays[f"information_{k}"] = information
    if part.sources.cluster is not None:
        arrays["cluster"] = part.sources.cluster
        arrays["cluster_information"] = pilot.solution.sums.size[:, 0]
    return arrays


def _record_arrays(part: Part, pilot: ConditionalFit, all_records: int) -> dict[str, Any]:
    """Return the records' outcomes, slots and weights, and the rows' totals and sites."""
    outcome = part.outcome
    y = outcome.y / outcome.size if outcome.normal else outcome.y
    total, total_size = part.totals(outcome.y)
    return {
        "centre": outcome.centre,
        "unit": outcome.scale,
        # By record.
        "outcome": y if part.family.parameters else y.astype(np.int64),
        "size": outcome.size.astype(np.int64) if part.family.name == "binomial" else outcome.size,
        "records": np.arange(all_records)[outcome.records],
        # By slot and record.
        "row": part.sources.row,
        "share": part.sources.share,
        "spread": part.sources.variance,
        "slot_size": np.broadcast_to(part.slot_size, part.sources.row.shape).astype(float),
        # From the survey weights: by record, by cluster, and in all.
        "weight": outcome.weight,
        "power": part.design.power,
        "freed": float(np.sum(outcome.restored_df)),
        # By row. The last two are the pilot's W and h.
        "total": total[:, 0],
        "total_size": total_size[:, 0],
        "precision": pilot.precision[:, 0],
        "pull": pilot.weighted_response[:, 0],
    }
