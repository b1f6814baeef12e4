"""Test against the sample whether the model tells apart the groups of a census's rows that are to be estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayessae.data.keys import encode
from bayessae.data.table import Table
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import TINY, Array, blocks, distinct_rows, group_codes
from bayessae.numerics.population_sums import Pieces, Predictor
from bayessae.results.cells import Cells, determines
from bayessae.results.verdicts import ALARM

_DRAWS = 100  # over which the sample's predictions are averaged; a judgement
_NOTABLE_RATIO = 1.25  # of a chi-square statistic to its degrees of freedom; a judgement
_NO_VARIANCE = 1e-12  # A score with less than this share of the whole sample's variance has only rounding error.


class _SampleColumn(NamedTuple):
    """A column that varies within areas, as the sample has it."""

    codes: Array  # each record's place among the values
    values: pd.Index


type _Groupings = Mapping[tuple[str, ...], Array]
"""Each record's group, by the names of the columns that make the groups."""


def omitted_group_warnings(cells: Cells, by: Sequence[str]) -> list[str]:
    """Warn of columns ``by`` whose groups the sample shows to differ from their predictions, or cannot show.

    Each column that varies within areas is tested, and then their combination. If those pass, and other columns group
    whole areas into regions, the groups are tested within the regions.
    """
    census = Table(cells.census, "census")
    sample = Table(cells.sample, "sample")
    area = cells.population.census.area
    columns: dict[str, _SampleColumn] = {}
    regions: dict[str, Array] = {}  # for the columns that group whole areas: each area's group
    warnings = []
    for name in by:
        census_codes, _ = encode(census, name)
        if determines(area, census_codes):
            regions[name] = np.zeros(area.max() + 1, dtype=np.int64)
            regions[name][area] = census_codes
            continue
        try:
            columns[name] = _SampleColumn(*encode(sample, name))
        except InputError:
            if not _follows_from_sample(cells, census_codes):
                warnings.append(
                    f"The sample does not give every unit's {name!r}, so those groups differ only through the model's "
                    f"covariates, and their intervals may be too narrow. Add {name!r} to the sample, and fit again."
                )
    if not columns:
        return warnings

    groupings: dict[tuple[str, ...], Array] = {(name,): column.codes for name, column in columns.items()}
    if len(columns) > 1:
        combined, _ = distinct_rows(column.codes for column in columns.values())
        groupings[tuple(columns)] = combined
    residuals = _residuals(cells)
    missed = _missed_groups(cells, residuals, groupings, columns)
    if missed is None and regions:
        missed = _missed_interaction(cells, residuals, groupings, regions)
    return warnings if missed is None else [*warnings, missed]


def _missed_groups(
    cells: Cells, residuals: Array, groupings: _Groupings, columns: Mapping[str, _SampleColumn]
) -> str | None:
    """Return a warning for the first grouping in which one group stands out, or all together vary too much.

    Of k scores, k − 1 are free. Bonferroni's correction counts those, in each of the groupings.
    """
    for names, groups in groupings.items():
        scores = _scores(cells, residuals, groups)
        worst = int(np.argmax(np.abs(scores)))
        tests = max(int(np.count_nonzero(scores)) - 1, 1) * len(groupings)
        stands_out = 2 * special.ndtr(-abs(scores[worst])) * tests < ALARM
        single_region = np.zeros_like(groups)
        if not stands_out and _excess_variance(cells, residuals, single_region, groups) is None:
            continue
        record = int(np.argmax(groups == worst))
        group = " and ".join(f"{name} is {columns[name].values[columns[name].codes[record]]}" for name in names)
        side = "above" if scores[worst] > 0 else "below"
        term = ":".join(f"C({_in_formula(name)})" for name in names)
        return (
            f"The model misses how the groups of {listing(map(repr, names))} differ, so their estimates are "
            f"biased. Where {group}, the sample lies {abs(scores[worst]):.1f} standard errors "
            f"{side} its predictions. Add {term} to the formula."
        )
    return None


def _missed_interaction(
    cells: Cells, residuals: Array, groupings: _Groupings, regions: Mapping[str, Array]
) -> str | None:
    """Return a warning for the first grouping whose groups vary too much within the regions."""
    region_of_area, _ = distinct_rows(regions.values())
    region = region_of_area[cells.population.sample.area]
    for names, groups in groupings.items():
        ratio = _excess_variance(cells, residuals, region, groups)
        if ratio is None:
            continue
        term = ":".join(_in_formula(name) for name in (*regions, *names))
        return (
            f"The gaps between the groups of {listing(map(repr, names))} differ by {listing(map(repr, regions))} more "
            f"than the model allows: in the sample, their errors have {ratio:.1f} times the variance that chance "
            f"gives. So the intervals are too narrow. Add (1 | {term}) to the formula."
        )
    return None


def _in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _excess_variance(cells: Cells, residuals: Array, region: Array, groups: Array) -> float | None:
    """Return Q / df, if the ``groups`` within each ``region`` clearly differ more than the model says.

    All three arrays are (records,). The k groups of a region have scores z whose residuals add up to zero. So
    Q = Σ (1 − 1/k) z² is about chi-square, with df = Σ (k − 1). A group without a score does not count in k.
    """
    groups_in_regions, first_record = group_codes(region, groups)
    scores = _scores(cells, residuals, groups_in_regions)
    region_of_score = region[first_record]
    k = np.bincount(region_of_score, scores != 0)
    df = np.maximum(k - 1, 0).sum()
    statistic = (1 - 1 / np.maximum(k, 1))[region_of_score] @ scores**2
    if df == 0 or statistic < _NOTABLE_RATIO * df or special.chdtrc(df, statistic) > ALARM:
        return None
    return float(statistic / df)


def _follows_from_sample(cells: Cells, groups: Array) -> bool:
    """Say whether the ``groups`` of the census's rows merge the levels, or are bands, of a column that the sample has.

    A column with nearly as many levels as rows determines any groups by accident, so it counts only for bands.
    """
    for name in cells.sample.columns:
        column = cells.census[name]
        codes, levels = pd.factorize(column, sort=column.dtype.kind in "iuf")
        if (codes < 0).any() or not determines(codes, groups):
            continue
        levels_repeat = 2 * len(levels) <= len(codes)
        runs = np.count_nonzero(np.diff(groups[np.argsort(codes)])) + 1  # of one group, along the sorted column
        are_bands = levels.dtype.kind in "iuf" and runs == groups.max() + 1
        if levels_repeat or are_bands:
            return True
    return False


def _residuals(cells: Cells) -> Array:
    """Return each sampled record's total, less what the model predicts for a like record that was not sampled.

    That record is in a new cluster, since the sampled clusters' effects would absorb a gap between groups of clusters.
    A linked record is predicted by λ μ + (1 − λ) μ̄, where μ̄ is the mean prediction of its cell's records.
    """
    population = cells.population
    count = len(population.y)
    in_new_clusters = replace(population.sample, cluster=np.full(count, -1))
    sample_as_census = replace(population, census=in_new_clusters, finite=False, multipliers=None)
    records = Pieces(sample_as_census, np.arange(count), None)
    if cells.plug_in is None:
        parts: Sequence[Predictor] = next(iter(cells.predictors()))
    else:
        parts, _ = cells.plug_in

    draws = min(len(parts[0].dense), _DRAWS)
    summed = np.zeros(count)
    for rows in blocks(draws, records.cost):
        expected, _ = records.totals([predictor.part(rows) for predictor in parts], None)
        summed += expected.sum(axis=0)
    predicted = summed / draws
    if cells.links is not None:
        cell, correct = cells.links
        size = population.sample.weight
        cell_mean = np.bincount(cell, predicted)[cell] / np.bincount(cell, size)[cell]
        predicted = correct * predicted + (1 - correct) * size * cell_mean
    return population.y - predicted


def _scores(cells: Cells, residuals: Array, groups: Array) -> Array:
    """Return the score statistic for adding each group's indicator to a model with fixed area effects, (groups,).

    With residuals r centred within areas and weights w, it is Σ w r d / √(Σ w² Var(r) d²), where d is the indicator
    less its area's mean. Var(r) is r², or the pooled variance where that gives more, as it does for rare outcomes.
    In a sample of clusters, the variance is at least that of the clusters' sums of w r d. A group that only fills
    whole areas has d = 0, and gets the score 0.
    """
    area = cells.population.sample.area
    size = cells.population.sample.weight  # each record's units, trials or exposure
    weights = np.ones(len(area)) if cells.survey_weights is None else cells.survey_weights
    area_sizes = np.maximum(np.bincount(area, weights * size), TINY)
    area_means = np.bincount(area, weights * residuals) / area_sizes
    centred = residuals - size * area_means[area]
    df = max(len(area) - len(np.unique(area)), 1)
    squares = centred**2 * len(area) / df  # Centring has used one degree of freedom in each area.
    pooled = size * squares.sum() / size.sum()

    pieces, first_record = group_codes(area, groups)  # A piece is one area's part of one group.
    piece_area = area[first_record]
    piece_group = groups[first_record]
    shares = np.bincount(pieces, weights * size) / area_sizes[piece_area]  # s, the indicator's mean in the area

    def score_variance(residual_variance: Array) -> Array:
        """Return Σ w² Var(r) d² by group. Inside a piece d = 1 − s, and in the rest of its area d = −s."""
        inside = np.bincount(pieces, weights**2 * residual_variance)
        outside = np.bincount(area, weights**2 * residual_variance)[piece_area] - inside
        return np.bincount(piece_group, inside * (1 - shares) ** 2 + outside * shares**2)

    variances = np.maximum(score_variance(squares), score_variance(pooled))
    if cells.sample_clusters is not None:
        by_piece = _variance_between_clusters(weights * centred, area, cells.sample_clusters, pieces, shares)
        variances = np.maximum(variances, np.bincount(piece_group, by_piece))
    informative = variances > _NO_VARIANCE * (weights**2 @ pooled)
    # Σ w r is zero in each area, so Σ w r d is the sum over the group's own records.
    return np.bincount(groups, weights * centred) / np.sqrt(np.where(informative, variances, np.inf))


def _variance_between_clusters(terms: Array, area: Array, clusters: Array, pieces: Array, shares: Array) -> Array:
    """Return m / (m − 1) Σ_c (S_cp − s_p S_c)² for each piece p, over the m clusters c of its area.

    S_c is a cluster's sum of the ``terms``, S_cp that of its records in the piece, and s_p the piece's share. The
    square is expanded, so that only the pairs (c, p) which have records are needed. ``shares`` is (pieces,), and the
    other arrays are (records,).
    """
    clusters, first_of_cluster = group_codes(area, clusters)
    pairs, first_of_pair = group_codes(pieces, clusters)
    _, first_of_piece = np.unique(pieces, return_index=True)
    piece_area = area[first_of_piece]
    cluster_area = area[first_of_cluster]
    pair_piece = pieces[first_of_pair]

    cluster_sums = np.bincount(clusters, terms)  # S_c
    pair_sums = np.bincount(pairs, terms)  # S_cp
    pair_squares = np.bincount(pair_piece, pair_sums**2)
    products = np.bincount(pair_piece, pair_sums * cluster_sums[clusters[first_of_pair]])
    cluster_squares = np.bincount(cluster_area, cluster_sums**2)[piece_area]
    m = np.bincount(cluster_area)[piece_area]
    return (pair_squares - 2 * shares * products + shares**2 * cluster_squares) * m / np.maximum(m - 1, 1)
