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


def omitted_groups(cells: Cells, by: Sequence[str]) -> list[str]:
    """Warn of columns ``by`` whose groups the sample shows to differ from their predictions, or cannot show."""
    census, sample, area = Table(cells.census, "census"), Table(cells.sample, "sample"), cells.population.census.area
    groupings: dict[tuple[str, ...], Array] = {}
    labels: dict[str, pd.Index] = {}
    warnings = []
    for name in by:
        codes = encode(census, name)[0]
        if _determines(area, codes):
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
        if 2 * special.ndtr(-abs(scores[worst])) * tests < ALARM:
            unit = int(np.argmax(codes == worst))
            group = " and ".join(f"{name} is {labels[name][groupings[name,][unit]]}" for name in names)
            term = ":".join(f"C({name})" if name.isidentifier() else f"C(`{name}`)" for name in names)
            return [
                *warnings,
                f"The model misses how the groups of {listing(map(repr, names))} differ, so their estimates are "
                f"biased. Where {group}, the sample lies {abs(scores[worst]):.1f} standard errors "
                f"{'above' if scores[worst] > 0 else 'below'} its predictions. Add {term} to the formula.",
            ]
    return warnings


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
    """Return each sampled record's total, less what the model predicts for a like record that was not sampled."""
    population = cells.population
    as_census = replace(population, census=population.sample, finite=False, multipliers=None)
    records = Pieces(as_census, np.arange(len(population.y)), None)
    predictors = next(iter(cells.predictors())) if cells.plugged is None else cells.plugged[0]
    draws = min(len(predictors[0].dense), _DRAWS)
    parts = ([one.part(rows) for one in predictors] for rows in blocks(draws, records.cost))
    return population.y - sum(records.totals(part, None)[0].sum(axis=0) for part in parts) / draws


def _scores(cells: Cells, residuals: Array, groups: Array) -> Array:
    """Return the score statistic for adding each group's indicator to a model with fixed area effects.

    With residuals r centred within areas and weights w, it is Σ w r d / √(Σ w² Var(r) d²), where d is the indicator
    less its area's mean. Var(r) is r², or the pooled variance where that gives more, as it does for rare outcomes.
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
    informative = variances > 1e-12 * (weights**2 @ pooled)
    return np.bincount(groups, weights * centred) / np.sqrt(np.where(informative, variances, np.inf))
