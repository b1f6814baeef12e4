"""Moran's test of the residuals for spatial correlation."""

from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.neighbours import adjacency, edge_list
from bayessae.errors import InputError
from bayessae.results.parts import Areas
from bayessae.results.verdicts import Check, judge

_PERMUTATIONS = 999


def moran_check(areas: Areas, residuals: pd.DataFrame, neighbours: Any) -> Check:
    """Judge Moran's I against random placements of the same residuals on the map."""
    if areas.labels.nlevels > 1:
        raise InputError("neighbours= applies to fits with one estimate per area.")
    weights = adjacency(edge_list(neighbours, areas.naming.key, areas.labels), areas.labels)[areas.sampled][
        :, areas.sampled
    ]
    if not weights.nnz:
        raise InputError("No two sampled areas are neighbours, so the residuals cannot be tested.")
    z = residuals["residual"].reindex(areas.labels[areas.sampled]).to_numpy()
    z, rng = (z - z.mean()) / z.std(), np.random.default_rng(0)
    observed = z @ weights @ z
    above = sum(other @ weights @ other >= observed for other in (rng.permutation(z) for _ in range(_PERMUTATIONS)))
    return judge("spatial correlation", observed / weights.sum(), (above + 1) / (_PERMUTATIONS + 1))
