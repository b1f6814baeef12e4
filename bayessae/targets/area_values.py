"""Each cell's own true value, and the sums and differences of those that a model's parts call for."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.keys import encode
from bayessae.data.table import Table
from bayessae.numerics.arrays import Array, group_codes
from bayessae.results.parts import Areas, Combination


def by_outcome(parts: Sequence[Areas]) -> Areas:
    """Join the tables of several outcomes into one of cells, whose labels have a last level for the outcome."""
    first = parts[0]
    count = len(parts)
    if count == 1:
        return first
    names = [part.outcome for part in parts]
    sampled = _interleaved([part.sampled for part in parts])
    return replace(
        first,
        labels=crossed(first.labels, names, "outcome"),
        order=(first.order[:, None] * count + np.arange(count)).ravel(),
        outcome=", ".join(names),
        direct=_interleaved([part.direct for part in parts]),
        direct_se=_interleaved([part.direct_se for part in parts]),
        n=_interleaved([part.n for part in parts]) * sampled,
        sampled=sampled,
        columns=lambda: first.columns().take(np.repeat(np.arange(len(first.labels)), count)),
        size=None if first.size is None else _interleaved([np.asarray(part.size) for part in parts]),
    )


def _interleaved(columns: Sequence[Array]) -> Array:
    """Take one array over the rows for each outcome to one over the cells."""
    return np.column_stack(columns).ravel()


def crossed(rows: pd.Index, values: Sequence[str], name: str) -> pd.MultiIndex:
    """Repeat each label of the ``rows`` for all the ``values``, which make a last level of this ``name``."""
    if rows.nlevels > 1:
        levels = list(rows.levels)
        row_codes = rows.codes
    else:
        levels = [rows]
        row_codes = [np.arange(len(rows))]
    codes = [np.repeat(level_codes, len(values)) for level_codes in row_codes]
    codes.append(np.tile(np.arange(len(values)), len(rows)))
    return pd.MultiIndex([*levels, values], codes, names=[*rows.names, name])


def changes(labels: pd.Index, outcomes: int) -> Combination:
    """Return θ_it − θ_is for each outcome, where s is the latest period before t that area i has in the table."""
    area = labels.codes[0]
    later = np.flatnonzero(area[outcomes:] == area[:-outcomes]) + outcomes
    identity = sparse.eye_array(len(labels), format="csr")
    return Combination(labels[later], identity[later] - identity[later - outcomes])


def differences(rows: pd.Index, names: Sequence[str]) -> Combination:
    """Return θ_j − θ_i in each row, for each pair i < j of the outcomes with these ``names``."""
    pairs = list(combinations(range(len(names)), 2))
    identity = np.eye(len(names))
    contrasts = np.array([identity[j] - identity[i] for i, j in pairs])
    matrix = sparse.kron(sparse.eye_array(len(rows)), contrasts)
    labels = crossed(rows, [f"{names[j]} - {names[i]}" for i, j in pairs], "difference")
    return Combination(labels, sparse.csr_array(matrix))


def parents(labels: pd.Index, table: Table, column: str, slot: Array, weights: Array) -> Combination:
    """Return Σ w θ / Σ w over each parent's areas, for each period and outcome.

    ``slot`` and ``weights`` are shaped (cells,). Where a parent's weights are all zero, its areas count equally.
    """
    parent_of_row, keys = encode(table, column)
    parent = np.repeat(parent_of_row, len(labels) // len(parent_of_row))
    group, first_cell = group_codes(parent, slot)
    if labels.nlevels > 1:
        codes = [parent[first_cell], *(level_codes[first_cell] for level_codes in labels.codes[1:])]
        keys = pd.MultiIndex([keys, *labels.levels[1:]], codes, names=[column, *labels.names[1:]])
    weights = np.where(np.bincount(group, weights)[group] > 0, weights, 1)
    shares = weights / np.bincount(group, weights)[group]
    return Combination(keys, sparse.csr_array((shares, (group, np.arange(len(group))))))
