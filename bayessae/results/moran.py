"""Moran's test of the residuals for spatial correlation."""

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.neighbours import adjacency, edge_list
from bayessae.errors import InputError
from bayessae.results.parts import Areas
from bayessae.results.verdicts import Check, judge

_PERMUTATIONS = 999  # the custom; the least p-value, 1 / 1000, is below `ALARM`
_PERMUTATION_STREAM = 0


def moran_check(areas: Areas, residuals: pd.DataFrame, neighbours: Any) -> Check:
    """Judge Moran's I against random placements of the same residuals on the map.

    For m centred residuals z and the sampled areas' adjacency matrix W, I = (m / Σ W_ij) z'Wz / z'z. Here z is scaled
    so that z'z = m. The p-value is (k + 1) / (n + 1), where k of n permutations give an I that is at least as large.
    """
    if areas.labels.nlevels > 1:
        raise InputError("neighbours= applies to fits with one estimate per area.")
    edges = edge_list(neighbours, areas.naming.key, areas.labels)
    of_all_areas = adjacency(edges, areas.labels)
    weights = of_all_areas[areas.sampled][:, areas.sampled]
    if not weights.nnz:
        raise InputError("No two sampled areas are neighbours, so the residuals cannot be tested.")
    z = residuals["residual"].reindex(areas.labels[areas.sampled]).to_numpy()
    z = (z - z.mean()) / z.std()
    observed = z @ weights @ z

    rng = np.random.default_rng(_PERMUTATION_STREAM)
    as_large = 0
    for _ in range(_PERMUTATIONS):
        permuted = rng.permutation(z)
        if permuted @ weights @ permuted >= observed:
            as_large += 1
    return judge("spatial correlation", observed / weights.sum(), (as_large + 1) / (_PERMUTATIONS + 1))
