"""Groups of areas, and the published figures that `Fit.benchmark` must meet in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data.keys import encode, locate
from bayessae.data.table import Table, key_of, parts_of, plain_keys
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array, group_codes
from bayessae.results.parts import Areas

type Column = str | pd.Series | None
type By = str | Sequence[str] | pd.Series | None
type Figures = float | Mapping[Any, float] | pd.Series


@dataclass(frozen=True)
class BenchmarkGroups:
    """A partition of the estimates into groups g, each with the weighted mean Σ_{i in g} w_i θ_i."""

    codes: Array  # each estimate's group, (estimates,)
    labels: pd.Index  # of the groups
    weights: Array  # w_i, (estimates,), which add up to one in each group
    sizes: Array  # the sum of each group's weights as given, (groups,). A total is this times the mean.
    described: str  # the summary's words for the weights

    @property
    def first(self) -> Array:
        """The place of each group's first estimate."""
        _, first = np.unique(self.codes, return_index=True)
        return first

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Return the matrix (groups, estimates) that has each estimate's entry of ``weights`` in its group's row."""
        return sparse.csr_array((weights, (self.codes, np.arange(len(self.codes)))))

    def sums(self, values: Array) -> Array:
        """Add up by group: (..., estimates) gives (..., groups)."""
        return (self.matrix(np.ones(len(self.codes))) @ values.T).T

    def means(self, values: Array) -> Array:
        """Return Σ w_i θ_i by group: (..., estimates) gives (..., groups)."""
        return self.sums(self.weights * values)

    def variances(self, values: Array) -> Array:
        """Return the variance between a group's areas, Σ w_i (θ_i − Σ w_j θ_j)², in the shape of `means`."""
        return self.means((values - self.for_members(self.means(values))) ** 2)

    def counts(self, chosen: Array) -> Array:
        """Count the ``chosen`` estimates of each group."""
        return self.sums(chosen.astype(float))

    def shares(self, chosen: Array) -> Array:
        """Return the share of each group's weight that its ``chosen`` estimates have."""
        return self.means(chosen.astype(float))

    def for_members(self, by_group: Array) -> Array:
        """Give each estimate its group's value: (..., groups) gives (..., estimates)."""
        return by_group[..., self.codes]


class _GroupingColumn(NamedTuple):
    """One column by which the estimates are grouped."""

    name: Any
    codes: Array  # each estimate's place among the values
    values: pd.Index


def read_groups(areas: Areas, by: By, weights: Column) -> BenchmarkGroups:
    """Group the areas ``by`` some columns, or all together. Periods, outcomes and indicators are never mixed."""
    columns = _grouping_columns(areas, by)
    codes = np.zeros(len(areas.labels), dtype=int)
    labels = pd.Index(["all"])
    if columns:
        for column in columns:
            codes, first = group_codes(codes, column.codes)
        levels = [column.values[column.codes[first]] for column in columns]
        labels = pd.MultiIndex.from_arrays(levels, names=[column.name for column in columns])
        if len(columns) == 1:
            labels = labels.get_level_values(0)

    given_weights, described = _read_weights(areas, weights)
    sizes = np.bincount(codes, given_weights)
    if not sizes.all():
        raise InputError(f"The weights are all zero in {listing(labels[sizes == 0])}. Give those areas their sizes.")
    return BenchmarkGroups(
        codes=codes, labels=labels, weights=given_weights / sizes[codes], sizes=sizes, described=described
    )


def _grouping_columns(areas: Areas, by: By) -> list[_GroupingColumn]:
    """Return the columns that ``by`` gives, and then the levels of the index, beyond the area, that it leaves out."""
    given: Sequence[Any]
    if by is None:
        given = []
    elif isinstance(by, str | pd.Series):
        given = [by]
    else:
        given = parts_of(key_of(by, "by"))

    columns = []
    for column in given:
        name = column if isinstance(column, str) else column.name
        table = areas.lookup(column, "by")
        codes, values = encode(table, table.frame.columns[0])
        columns.append(_GroupingColumn(name=name, codes=codes, values=values))
    labels = areas.labels
    for k in range(1, labels.nlevels):
        name = labels.names[k]
        if name not in [column.name for column in columns]:
            columns.append(_GroupingColumn(name=name, codes=np.asarray(labels.codes[k]), values=labels.levels[k]))
    return columns


def _read_weights(areas: Areas, weights: Column) -> tuple[Array, str]:
    """Return the given weights, or else the population sizes, or else ones; and the summary's words for them."""
    if weights is not None:
        described = f"weights {weights}" if isinstance(weights, str) else "given weights"
        return areas.sizes(weights, "weights"), described
    if areas.size is None or not np.isfinite(areas.size).all():
        return np.ones(len(areas.labels)), "equal weights"
    return areas.size, "weights from the population sizes"


def unknown_size_warnings(areas: Areas, weights: Column) -> list[str]:
    """Warn where a model that weighs its areas by their sizes lacks some, so that they count alike."""
    if weights is not None or areas.size is None or np.isfinite(areas.size).all():
        return []
    lacking = areas.labels[~np.isfinite(areas.size)].unique(0)
    return [
        f"The size of {naming('area', lacking)} is not known, so all areas count alike, and a total is the sum of "
        "their means. Give weights=, a column or a Series with each area's size."
    ]


def read_figures(groups: BenchmarkGroups, figures: Figures, argument: str, optional: Sequence[str]) -> Array:
    """Return each group's figure, (groups,), from the caller's ``argument``.

    Whole values of the index levels ``optional``, such as a period, may be left out. Their groups get NaN.
    """
    labels = groups.labels
    if not isinstance(figures, Mapping | pd.Series):
        return _single_figure(labels, figures, argument)
    given = pd.Series(_flattened(figures) if isinstance(figures, Mapping) else figures)
    is_ungrouped = labels.names == [None] and labels[0] == "all" and len(labels) == 1
    if is_ungrouped:
        raise InputError(f"{argument} has a figure for each group, so by= must name the column of groups.")
    if given.index.nlevels != labels.nlevels or given.index.has_duplicates:
        raise InputError(f"{argument} must have one figure for each {' and '.join(map(str, labels.names))}.")
    values = Table(given.to_frame(argument), argument, "group").complete(argument)

    levels = [_matched_level(given.index, labels, k, argument) for k in range(labels.nlevels)]
    positions = labels.get_indexer(pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0])
    if (positions < 0).any():
        empty = listing(given.index[positions < 0])
        raise InputError(f"{argument} has figures for groups that have no areas: {empty}.")
    by_group = np.full(len(labels), np.nan)
    by_group[positions] = values

    lacking = np.isnan(by_group)
    for k in range(max(labels.nlevels - len(optional), 0), labels.nlevels):
        if labels.names[k] in optional:
            lacking &= labels.get_level_values(k).isin(levels[k])
    if lacking.any():
        raise InputError(f"{argument} has no figure for {listing(labels[lacking])}. Give one for every group.")
    return by_group


def _single_figure(labels: pd.Index, figure: Any, argument: str) -> Array:
    if isinstance(figure, bool) or not isinstance(figure, Real) or not np.isfinite(float(figure)):
        raise InputError(f"{argument} must be a number, or a mapping from groups to numbers, not {figure!r}.")
    if len(labels) > 1:
        raise InputError(f"{argument} needs one figure for each of {listing(labels)}, as a mapping or a Series.")
    return np.array([float(figure)])


def _matched_level(given: pd.Index, labels: pd.Index, level: int, argument: str) -> pd.Index:
    """Return one level of the ``given`` keys, as the groups' ``labels`` spell it."""
    known_values = labels.get_level_values(level).unique()
    codes, given_values = pd.factorize(given.get_level_values(level))
    positions = locate(plain_keys(given_values), known_values, argument, "the fit", "groups")
    return known_values[positions][codes]


def _flattened(figures: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Read {period: {indicator: figure}}, as an analysis file must write it, as {(period, indicator): figure}."""
    if not figures or not all(isinstance(inner, Mapping) for inner in figures.values()):
        return figures
    flat = {}
    for key, inner in figures.items():
        for inner_key, figure in _flattened(inner).items():
            inner_parts = inner_key if isinstance(inner_key, tuple) else (inner_key,)
            flat[key, *inner_parts] = figure
    return flat
