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
    """Give the labels a last level for the outcome, if there are several."""
    first, count, names = parts[0], len(parts), [part.outcome for part in parts]
    if count == 1:
        return first
    direct, se, n, sampled = (
        np.column_stack([getattr(part, name) for part in parts]).ravel()
        for name in ("direct", "direct_se", "n", "sampled")
    )
    return replace(
        first,
        labels=crossed(first.labels, names, "outcome"),
        order=(first.order[:, None] * count + np.arange(count)).ravel(),
        outcome=", ".join(names),
        direct=direct,
        direct_se=se,
        n=n * sampled,
        sampled=sampled,
        columns=lambda: first.columns().take(np.repeat(np.arange(len(first.labels)), count)),
        size=None if first.size is None else np.column_stack([np.asarray(part.size) for part in parts]).ravel(),
    )


def crossed(rows: pd.Index, values: Sequence[str], name: str) -> pd.MultiIndex:
    levels, codes = (list(rows.levels), rows.codes) if rows.nlevels > 1 else ([rows], [np.arange(len(rows))])
    codes = [*(np.repeat(own, len(values)) for own in codes), np.tile(np.arange(len(values)), len(rows))]
    return pd.MultiIndex([*levels, values], codes, names=[*rows.names, name])


def changes(labels: pd.Index, outcomes: int) -> Combination:
    """From each area's previous period."""
    later = np.flatnonzero(labels.codes[0][outcomes:] == labels.codes[0][:-outcomes]) + outcomes
    identity = sparse.eye_array(len(labels), format="csr")
    return Combination(labels[later], identity[later] - identity[later - outcomes])


def differences(rows: pd.Index, names: Sequence[str]) -> Combination:
    """Between each pair of outcomes."""
    pairs, each = list(combinations(range(len(names)), 2)), np.eye(len(names))
    matrix = sparse.kron(sparse.eye_array(len(rows)), np.array([each[j] - each[i] for i, j in pairs]))
    return Combination(
        crossed(rows, [f"{names[j]} - {names[i]}" for i, j in pairs], "difference"), sparse.csr_array(matrix)
    )


def parents(labels: pd.Index, table: Table, column: str, slot: Array, weights: Array) -> Combination:
    """The weighted means of their areas, for each period and outcome."""
    upper, keys = encode(table, column)
    upper = np.repeat(upper, len(labels) // len(upper))
    codes, first = group_codes(upper, slot)
    if labels.nlevels > 1:
        own = [upper[first], *(level[first] for level in labels.codes[1:])]
        keys = pd.MultiIndex([keys, *labels.levels[1:]], own, names=[column, *labels.names[1:]])
    weights = np.where(np.bincount(codes, weights)[codes] > 0, weights, 1)
    return Combination(
        keys, sparse.csr_array((weights / np.bincount(codes, weights)[codes], (codes, np.arange(len(codes)))))
    )
