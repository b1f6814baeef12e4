"""The first two moments of linked outcomes, as the estimators of Chambers, Fabrizi and Salvati take them.

Equation numbers are those of the preprint of their "Small Area Estimation with Linked Data". A record has its own
outcome with the chance λ, and otherwise that of any other of the N units of its cell, which is one block of an area.
"""

from dataclasses import replace

import numpy as np

from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.units import Linkage, Units


def with_expected_covariates(units: Units, links: Links, rows: Array) -> Units:
    """Return the data with each outcome's expected covariates X* = λ x + (1 − λ) x̄ in place of its record's x.

    That is (7), where x̄ is the mean of the other units of the cell. ``rows`` is the user's design over the
    population's table. A false link adds λ (1 − λ) ((x − x̄)'β)² + (1 − λ) s² to an outcome's variance, where s² is
    that of x'β among those others. This is exact: the paper's (13) approximates x̄ and s² by averages that include the
    record itself.

    Under ``variance_by`` a false link also brings its owner's error variance, for which the cell's mean stands.
    """
    if links.perfect:
        return units
    population = units.records.population
    cells = links.record_cells
    x = units.x
    size = links.size[cells]
    correct = links.record_chance
    other_units = np.maximum(size - 1, 1)
    rows = units.in_basis(rows)
    means = population.cell_means(rows)
    gaps = x - means[cells]
    to_others = -gaps * (1 + 1 / other_units)[:, None]  # x̄ − x, shaped (units, terms)

    if population.members is None:  # The cells share the sample's covariance around their means.
        covariances = (gaps.T @ gaps / max((1 - 1 / size).sum(), 1))[None]
    else:
        covariances = _cell_covariances(rows - means[population.members], population.members, population.row_sizes)

    def variance(coefficients: Array) -> Array:
        """Return what false links add, shaped (..., units), for ``coefficients`` shaped (..., terms)."""
        squared_gap = np.inner(coefficients, to_others) ** 2
        cell_variance = np.einsum("...i,cij,...j->...c", coefficients, covariances, coefficients)
        if population.members is None:
            among_others = cell_variance * (1 - 1 / other_units)
        else:
            among_others = np.maximum(cell_variance[..., cells] * size / other_units - squared_gap / size, 0)
        return correct * (1 - correct) * squared_gap + (1 - correct) * among_others

    multiplier = units.multiplier if units.multipliers is None else links.expected_multiplier(units.multipliers)
    linkage = Linkage(own_x=x, correct=correct, variance=variance, multiplier=multiplier)
    return replace(units, x=x + (1 - correct)[:, None] * to_others, linkage=linkage)


def _cell_covariances(gaps: Array, cells: Array, counts: Array) -> Array:
    """Return the covariance of x in each cell, shaped (cells, terms, terms).

    Each row of the population's table stands for ``counts`` units, and has the ``gaps`` from its cell's mean.
    """
    shares = counts / np.bincount(cells, counts)[cells]
    by_term = [group_sums(cells, gaps * (shares * column)[:, None], cells.max() + 1) for column in gaps.T]
    return np.stack(by_term, axis=1)
