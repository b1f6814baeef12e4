"""Test against the sample whether the model tells apart the groups of a census's rows that are to be estimated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayessae.data.keys import encode
from bayessae.data.table import Table
from bayessae.errors import InputError, listing
from bayessae.numerics.arrays import Array, blocks, distinct_rows, group_codes
from bayessae.numerics.population_sums import Pieces
from bayessae.results.cells import Cells
from bayessae.results.verdicts import ALARM

_DRAWS = 100  # over which the sample's predictions are averaged
_NOTABLE_RATIO = 1.25  # of a chi-square statistic to its degrees of freedom


def omitted_groups(cells: Cells, by: Sequence[str]) -> list[str]:
    """Warn of columns ``by`` whose groups the sample shows to differ from their predictions, or cannot show."""
    census, sample, area = Table(cells.census, "census"), Table(cells.sample, "sample"), cells.population.census.area
    groupings: dict[tuple[str, ...], Array] = {}
    labels: dict[str, pd.Index] = {}
    regions: dict[str, Array] = {}  # for the columns that group whole areas: each area's group
    warnings = []
    for name in by:
        codes = encode(census, name)[0]
        if _determines(area, codes):
            regions[name] = np.zeros(area.max() + 1, dtype=np.int64)
            regions[name][area] = codes
            continue
        try:
            groupings[name,], labels[name] = encode(sample, name)
        except InputError:
            if not _follows_from_sample(cells, codes):
                warnings.append(
                    f"The sample does not give every unit's {name!r}, so those groups differ only through the model's "
                    f"covariates, and their intervals may be too narrow. Add {name!r} to the sample, and fit again."
                )
    if not groupings:
        return warnings
    if len(groupings) > 1:
        groupings[tuple(labels)] = distinct_rows(list(groupings.values()))[0]
    residuals = _residuals(cells)
    for names, codes in groupings.items():
        scores = _scores(cells, residuals, codes)
        worst = int(np.argmax(np.abs(scores)))
        tests = max(int(np.count_nonzero(scores)) - 1, 1) * len(groupings)  # Bonferroni
        one_stands_out = 2 * special.ndtr(-abs(scores[worst])) * tests < ALARM
        if one_stands_out or _excess_variance(cells, residuals, np.zeros_like(codes), codes) is not None:
            unit = int(np.argmax(codes == worst))
            group = " and ".join(f"{name} is {labels[name][groupings[name,][unit]]}" for name in names)
            term = ":".join(f"C({name})" if name.isidentifier() else f"C(`{name}`)" for name in names)
            return [
                *warnings,
                f"The model misses how the groups of {listing(map(repr, names))} differ, so their estimates are "
                f"biased. Where {group}, the sample lies {abs(scores[worst]):.1f} standard errors "
                f"{'above' if scores[worst] > 0 else 'below'} its predictions. Add {term} to the formula.",
            ]
    if regions:
        region = distinct_rows(list(regions.values()))[0][cells.population.sample.area]
        for names, codes in groupings.items():
            if (ratio := _excess_variance(cells, residuals, region, codes)) is not None:
                return [*warnings, _missed_interaction(list(regions), names, ratio)]
    return warnings


def _excess_variance(cells: Cells, residuals: Array, region: Array, groups: Array) -> float | None:
    """Return Q / df, if the ``groups`` within each ``region`` clearly differ more than the model says.

    The k groups of a region have scores z whose residuals add up to zero. So Q = Σ (1 − 1/k) z² is about chi-square,
    with df = Σ (k − 1).
    """
    pieces, first = group_codes(region, groups)
    scores = _scores(cells, residuals, pieces)
    counts = np.bincount(region[first], scores != 0)
    df = np.maximum(counts - 1, 0).sum()
    statistic = (1 - 1 / np.maximum(counts, 1))[region[first]] @ scores**2
    if df == 0 or statistic < _NOTABLE_RATIO * df or special.chdtrc(df, statistic) > ALARM:
        return None
    return float(statistic / df)


def _missed_interaction(regions: Sequence[str], names: Sequence[str], ratio: float) -> str:
    term = ":".join(name if name.isidentifier() else f"`{name}`" for name in (*regions, *names))
    return (
        f"The gaps between the groups of {listing(map(repr, names))} differ by {listing(map(repr, regions))} more "
        f"than the model allows: in the sample, their errors have {ratio:.1f} times the variance that chance gives. "
        f"So the intervals are too narrow. Add (1 | {term}) to the formula."
    )


def _determines(codes: Array, groups: Array) -> bool:
    return len(group_codes(codes, groups)[1]) == len(np.unique(codes))


def _follows_from_sample(cells: Cells, groups: Array) -> bool:
    """Say whether the ``groups`` merge the levels, or are bands, of a column that the sample has."""
    for name in cells.sample.columns:
        codes, levels = pd.factorize(cells.census[name], sort=cells.census[name].dtype.kind in "iuf")
        if (codes < 0).any() or not _determines(codes, groups):
            continue
        bands = np.count_nonzero(np.diff(groups[np.argsort(codes)])) + 1
        merged = 2 * len(levels) <= len(codes)
        if merged or (levels.dtype.kind in "iuf" and bands == groups.max() + 1):
            return True
    return False


def _residuals(cells: Cells) -> Array:
    """Return each sampled record's total, less what the model predicts for a like record that was not sampled.

    That record is in a new cluster, since the sampled clusters' effects would absorb a gap between groups of clusters.
    A linked record is predicted by λ μ + (1 − λ) μ̄, where μ̄ is the mean prediction of its cell's records.
    """
    population = cells.population
    in_new_clusters = replace(population.sample, cluster=np.full(len(population.y), -1))
    as_census = replace(population, census=in_new_clusters, finite=False, multipliers=None)
    records = Pieces(as_census, np.arange(len(population.y)), None)
    predictors = next(iter(cells.predictors())) if cells.plugged is None else cells.plugged[0]
    draws = min(len(predictors[0].dense), _DRAWS)
    parts = ([one.part(rows) for one in predictors] for rows in blocks(draws, records.cost))
    predicted = sum(records.totals(part, None)[0].sum(axis=0) for part in parts) / draws
    if cells.links is not None:
        cell, correct = cells.links
        size = population.sample.weight
        cell_mean = np.bincount(cell, predicted)[cell] / np.bincount(cell, size)[cell]
        predicted = correct * predicted + (1 - correct) * size * cell_mean
    return population.y - predicted


def _scores(cells: Cells, residuals: Array, groups: Array) -> Array:
    """Return the score statistic for adding each group's indicator to a model with fixed area effects.

    With residuals r centred within areas and weights w, it is Σ w r d / √(Σ w² Var(r) d²), where d is the indicator
    less its area's mean. Var(r) is r², or the pooled variance where that gives more, as it does for rare outcomes.
    In a sample of clusters, the variance is at least that of the clusters' sums of w r d.
    """
    area, size = cells.population.sample.area, cells.population.sample.weight
    weights = np.ones(len(area)) if cells.survey_weights is None else cells.survey_weights
    area_sizes = np.maximum(np.bincount(area, weights * size), 1e-300)
    centred = residuals - size * (np.bincount(area, weights * residuals) / area_sizes)[area]
    freedom = max(len(area) - len(np.unique(area)), 1)
    squares = centred**2 * len(area) / freedom
    pieces, first = group_codes(area, groups)
    shares = np.bincount(pieces, weights * size) / area_sizes[area[first]]

    def variance(of_residuals: Array) -> Array:
        inside = np.bincount(pieces, weights**2 * of_residuals)
        outside = np.bincount(area, weights**2 * of_residuals)[area[first]] - inside
        return np.bincount(groups[first], inside * (1 - shares) ** 2 + outside * shares**2)

    pooled = size * squares.sum() / size.sum()
    variances = np.maximum(variance(squares), variance(pooled))
    if cells.sample_clusters is not None:
        by_piece = _between_clusters(weights * centred, area, cells.sample_clusters, pieces, shares)
        variances = np.maximum(variances, np.bincount(groups[first], by_piece))
    informative = variances > 1e-12 * (weights**2 @ pooled)
    return np.bincount(groups, weights * centred) / np.sqrt(np.where(informative, variances, np.inf))


def _between_clusters(terms: Array, area: Array, clusters: Array, pieces: Array, shares: Array) -> Array:
    """Return m / (m − 1) Σ_c (S_cp − s_p S_c)² for each piece p, over the m clusters c of its area.

    S_c is a cluster's sum of the ``terms``, S_cp that of its records in the piece, and s_p the piece's share.
    """
    clusters, in_cluster = group_codes(area, clusters)
    parts, in_part = group_codes(pieces, clusters)
    piece_area = area[np.unique(pieces, return_index=True)[1]]
    whole, part = np.bincount(clusters, terms), np.bincount(parts, terms)
    own_squares = np.bincount(pieces[in_part], part**2)
    products = np.bincount(pieces[in_part], part * whole[clusters[in_part]])
    whole_squares = np.bincount(area[in_cluster], whole**2)[piece_area]
    count = np.bincount(area[in_cluster])[piece_area]
    return (own_squares - 2 * shares * products + shares**2 * whole_squares) * count / np.maximum(count - 1, 1)
