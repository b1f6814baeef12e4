"""The published figures that `Fit.benchmark` must meet, matched to groups of areas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.keys import encode, locate
from bayessae.data.table import Table, key_of, parts_of, plain
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array, group_codes
from bayessae.results.parts import Areas

type Column = str | pd.Series | None
type By = str | Sequence[str] | pd.Series | None
type Figures = float | Mapping[Any, float] | pd.Series


@dataclass(frozen=True)
class BenchmarkGroups:
    """Each estimate's group, the groups' labels, and ``weights`` that add up to one in each group."""

    codes: Array
    labels: pd.Index
    weights: Array
    sizes: Array  # the sum of each group's weights as given
    described: str

    @property
    def first(self) -> Array:
        """The place of each group's first estimate."""
        return np.unique(self.codes, return_index=True)[1]

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Return a row for each group, with the ``weights`` of its estimates."""
        return sparse.csr_array((weights, (self.codes, np.arange(len(self.codes)))))

    def sums(self, values: Array) -> Array:
        """Add up the last axis by group."""
        return (self.matrix(np.ones(len(self.codes))) @ values.T).T

    def means(self, values: Array) -> Array:
        return self.sums(self.weights * values)


def read_groups(areas: Areas, by: By, weights: Column) -> BenchmarkGroups:
    """Group the areas ``by`` some columns, or all together. Periods, outcomes and indicators are never mixed."""
    each = [] if by is None else [by] if isinstance(by, str | pd.Series) else parts_of(key_of(by, "by"))
    keys = [encode(areas.lookup(one, "by"), one if isinstance(one, str) else "by") for one in each]
    names = [one if isinstance(one, str) else one.name for one in each]
    for k in range(1, areas.labels.nlevels):
        if areas.labels.names[k] not in names:
            keys.append((np.asarray(areas.labels.codes[k]), areas.labels.levels[k]))
            names.append(areas.labels.names[k])
    codes, labels = np.zeros(len(areas.labels), dtype=int), pd.Index(["all"])
    if keys:
        for own, _ in keys:
            codes, first = group_codes(codes, own)
        labels = pd.MultiIndex.from_arrays([values[own[first]] for own, values in keys], names=names)
        labels = labels if len(keys) > 1 else labels.get_level_values(0)
    if weights is None and (areas.size is None or not np.isfinite(areas.size).all()):
        values, described = np.ones(len(codes)), "equal weights"
    else:
        values = areas.sizes(weights, "weights")
        described = f"weights {weights}" if isinstance(weights, str) else "given weights"
        described = "weights from the population sizes" if weights is None else described
    sizes = np.bincount(codes, values)
    if not sizes.all():
        raise InputError(f"The weights are all zero in {listing(labels[sizes == 0])}. Give those areas their sizes.")
    return BenchmarkGroups(codes, labels, values / sizes[codes], sizes, described)


def unknown_sizes(areas: Areas, weights: Column) -> list[str]:
    """Warn where a model that weighs its areas by their sizes lacks some, so that they count alike."""
    if weights is not None or areas.size is None or np.isfinite(areas.size).all():
        return []
    lacking = areas.labels[~np.isfinite(areas.size)].unique(0)
    return [
        f"The size of {naming('area', lacking)} is not known, so all areas count alike, and a total is the sum of "
        "their means. Give weights=, a column or a Series with each area's size."
    ]


def _flattened(figures: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Read {period: {indicator: figure}}, as an analysis file must write it, as {(period, indicator): figure}."""
    if not figures or not all(isinstance(inner, Mapping) for inner in figures.values()):
        return figures
    return {
        (key, *(rest if isinstance(rest, tuple) else (rest,))): figure
        for key, inner in figures.items()
        for rest, figure in _flattened(inner).items()
    }


def read_targets(groups: BenchmarkGroups, figures: Figures, name: str, optional: Sequence[str]) -> Array:
    """Return each group's figure. Whole values of the index levels ``optional`` may be left out, and get NaN."""
    labels = groups.labels
    if not isinstance(figures, Mapping | pd.Series):
        if isinstance(figures, bool) or not isinstance(figures, Real) or not np.isfinite(float(figures)):
            raise InputError(f"{name} must be a number, or a mapping from groups to numbers, not {figures!r}.")
        if len(labels) > 1:
            raise InputError(f"{name} needs one figure for each of {listing(labels)}, as a mapping or a Series.")
        return np.array([float(figures)])
    given = pd.Series(_flattened(figures) if isinstance(figures, Mapping) else figures)
    if labels.names == [None] and labels[0] == "all" and len(labels) == 1:
        raise InputError(f"{name} has a figure for each group, so by= must name the column of groups.")
    if given.index.nlevels != labels.nlevels or given.index.has_duplicates:
        raise InputError(f"{name} must have one figure for each {' and '.join(map(str, labels.names))}.")
    values, levels = Table(given.to_frame(name), name, "group").complete(name), []
    for k in range(labels.nlevels):
        ours, (codes, theirs) = labels.get_level_values(k).unique(), pd.factorize(given.index.get_level_values(k))
        levels.append(ours[locate(plain(theirs), ours, name, "the fit", "groups")][codes])
    positions = labels.get_indexer(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0])
    if (positions < 0).any():
        raise InputError(f"{name} has figures for groups that have no areas: {listing(given.index[positions < 0])}.")
    targets = np.full(len(labels), np.nan)
    targets[positions] = values
    lacking = np.isnan(targets)
    for k in range(max(labels.nlevels - len(optional), 0), labels.nlevels):
        if labels.names[k] in optional:
            lacking &= labels.get_level_values(k).isin(levels[k])
    if lacking.any():
        raise InputError(f"{name} has no figure for {listing(labels[lacking])}. Give one for every group.")
    return targets
