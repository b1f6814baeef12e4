"""The first two moments of linked outcomes, as the estimators of Chambers, Fabrizi and Salvati take them."""

from dataclasses import replace

import numpy as np

from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.units import Linkage, Units


def expected(units: Units, links: Links, rows: Array) -> Units:
    """Return the data with each outcome's expected covariates X* = λ x + (1 − λ) x̄ in place of its record's x.

    x̄ is the mean of the other units of its cell. ``rows`` is the user's design over the population's table. A false
    link adds λ (1 − λ) ((x − x̄)'β)² + (1 − λ) s² to an outcome's variance, where s² is that of x'β among those others.
    Under ``variance_by`` it also brings its owner's error variance, for which the cell's mean stands.
    """
    if links.perfect:
        return units
    population = units.records.population
    cells = links.record_cells
    x = units.x
    size = links.size[cells]
    correct = links.record_chance
    others = np.maximum(size - 1, 1)
    rows = units.coded(rows)
    means = population.cell_means(rows)
    gaps = x - means[cells]
    to_others = -gaps * (1 + 1 / others)[:, None]

    if population.members is None:  # The cells share the sample's covariance around their means.
        covariances = (gaps.T @ gaps / max((1 - 1 / size).sum(), 1))[None]
    else:
        covariances = _cell_covariances(rows - means[population.members], population.members, population.row_sizes)

    def variance(coefficients: Array) -> Array:
        squares = np.inner(coefficients, to_others) ** 2
        spread = np.einsum("...i,cij,...j->...c", coefficients, covariances, coefficients)
        if population.members is None:
            among_others = spread * (1 - 1 / others)
        else:
            among_others = np.maximum(spread[..., cells] * size / others - squares / size, 0)
        return correct * (1 - correct) * squares + (1 - correct) * among_others

    multiplier = units.multiplier if units.multipliers is None else links.expected_multiplier(units.multipliers)
    linkage = Linkage(own_x=x, correct=correct, variance=variance, multiplier=multiplier)
    return replace(units, x=x + (1 - correct)[:, None] * to_others, linkage=linkage)


def _cell_covariances(gaps: Array, cells: Array, counts: Array) -> Array:
    shares = counts / np.bincount(cells, counts)[cells]
    each = [group_sums(cells, gaps * (shares * column)[:, None], cells.max() + 1) for column in gaps.T]
    return np.stack(each, axis=1)
