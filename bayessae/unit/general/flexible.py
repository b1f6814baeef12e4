"""What flexible errors add to a model: a curve in the regression value, slopes by area, and a scale for each unit."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayessae.components.candidates import Candidates
from bayessae.components.false_links import FalseLinks
from bayessae.components.flexible.component import FlexibleErrors
from bayessae.components.flexible.functions import SLOPE_SCALE, TRENDS, Functions, spline_basis
from bayessae.effects.base import Effect, Shared, indicator_design
from bayessae.effects.structures import Independent
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.numerics.arrays import Array, group_sums, order_free
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.general.data import Multilevel

# All of these are judgements.
_MOST_SLOPES = 7  # by area: on the regression value, and on six covariates
_LEAST_NEW_SHARE = 0.01  # of a direction's SD within areas, that the earlier ones must leave for it to get a slope
_KNOTS = 6
_KNOT_QUANTILES = np.linspace(0.005, 0.995, _KNOTS)
_LEAST_KNOTS = 4  # that are distinct, for a curve
_LEAST_DISTINCT_VALUES = 4 * _KNOTS  # of the regression, for a curve
_LEAST_RECORDS = 100  # for a curve
_CURVE_SCALE = 0.1  # in SDs of the residuals: the mode of the prior of the curve's SD

# These tell a scaled quantity from rounding error.
_DECIMALS = 6
_LEAST_REGRESSION_SD = 1e-6
_LEAST_WITHIN_VARIANCE = 1e-9
_LEAST_WITHIN_SD = 1e-10


def with_flexible_errors(data: Multilevel, plain: Hierarchy, curved: bool) -> Hierarchy:
    """Add the curve, the slopes as the last effects, and the errors.

    A ``curved`` model has the population's units, without which no function of x but a line can be averaged over it.
    """
    places = data.records.population.places  # each estimate's area, whatever its period
    functions = _fit_functions(data, places, curved)
    areas = len(functions.means)
    record_area = places[plain.cells]

    # An effect's design has the records' rows, and then the census's.
    x = np.vstack([plain.x, plain.census.x])
    row_area = np.append(record_area, places[plain.census.cells])
    effects = []
    bends = functions.bends(x)
    if bends.size:
        effects.append(Effect("curve", Shared(sparse.csr_array(bends), Independent(bends.shape[1])), _CURVE_SCALE))
    slope_columns = functions.within(x, row_area).T
    for k, column in enumerate(slope_columns, 1):
        effects.append(
            Effect(f"slope_{k}", Shared(indicator_design(row_area, column, areas), Independent(areas)), SLOPE_SCALE)
        )

    cluster_area = np.zeros(len(plain.cluster_powers), dtype=np.int64)
    if plain.clusters is not None:
        cluster_area[plain.clusters] = record_area
    errors = FlexibleErrors(
        flat=plain.linking.one_slot,
        clustered=plain.clusters is not None,
        functions=functions,
        places=places,
        record_area=record_area,
        record_step=functions.step(plain.x),
        area_sizes=np.bincount(record_area, plain.parts[0].record_power, areas),
        cluster_area=cluster_area,
        steps_by_area=_steps_by_area(plain, functions, curved),
        root_multiplier=np.sqrt(plain.census.noise),
    )
    others = list(plain.components)
    for k, component in enumerate(others):
        if isinstance(component, FalseLinks):
            others[k] = replace(
                component, candidate_rows=_with_function_columns(component.candidate_rows, functions, places)
            )
    return replace(
        plain,
        linking=replace(plain.linking, effects=(*plain.linking.effects, *effects)),
        by_row=plain.by_row | {effect.name for effect in effects},
        components=(errors, *others),
        separate=len(slope_columns),
    )


def _fit_functions(data: Multilevel, places: Array, curved: bool) -> Functions:
    """Fix the functions of x by a first fit, the EBLUP. Its regression value is standardised over the sample."""
    units = data.normal
    x = units.x
    coefficients = NestedErrorBlup(units, restricted=True).coefficients
    sd = np.std(x @ coefficients)
    coefficients = coefficients / sd if sd > _LEAST_REGRESSION_SD else np.zeros_like(coefficients)
    centre = float((x @ coefficients).mean())
    value = x @ coefficients - centre

    rounded = value.round(_DECIMALS)
    knots = np.unique(np.quantile(rounded, _KNOT_QUANTILES))
    has_values_enough = len(x) >= _LEAST_RECORDS and len(np.unique(rounded)) >= _LEAST_DISTINCT_VALUES
    has_curve = curved and has_values_enough and len(knots) >= _LEAST_KNOTS

    within = x - units.layout.x_means[units.codes]
    user_terms = np.linalg.inv(units.records.basis.to_terms)

    census = data.hierarchy.census
    row_area = places[census.cells]
    totals = group_sums(row_area, census.x * census.weight[:, None], places.max() + 1)
    means = totals / np.bincount(row_area, census.weight)[:, None]
    return Functions(
        coefficients=coefficients,
        centre=centre,
        knots=knots,
        to_bends=_to_bends(value, knots) if has_curve else np.zeros((0, 0)),
        directions=_slope_directions(within.T @ within / len(x), coefficients, user_terms),
        means=order_free(means, x.std(axis=0)),
    )


def _to_bends(value: Array, knots: Array) -> Array:
    """Return the matrix, shaped (knots, knots − 2), that takes the `spline_basis` to its curves less their best lines.

    So the curve is orthogonal over the sample to the regression that it adds to. With standard normal coefficients, its
    root mean square is `_CURVE_SCALE`.
    """
    basis = spline_basis(value, knots)
    best_lines = np.linalg.lstsq(basis[:, :2], basis[:, 2:])[0]
    to_bends = np.vstack([-best_lines, np.eye(len(knots) - 2)])
    root_mean_square = np.sqrt(((basis @ to_bends) ** 2).sum(axis=1).mean())
    return to_bends * (_CURVE_SCALE / root_mean_square)


def _slope_directions(covariance: Array, coefficients: Array, user_terms: Array) -> Array:
    """Return D, shaped (terms, slopes), such that the columns of x D are uncorrelated within areas, of variance 1.

    ``covariance`` is that of x within areas, and each column of ``user_terms`` gives one of the user's terms from x.
    The Gram-Schmidt process takes the regression value, and then those terms in the order of what they add to it within
    areas, |coefficient| × SD. It skips any that adds next to nothing new.
    """
    variances, axes = np.linalg.eigh(covariance)
    varies = variances > _LEAST_WITHIN_VARIANCE
    axes = axes[:, varies]
    sd = np.sqrt(variances[varies])

    term_sd = np.linalg.norm(sd[:, None] * (axes.T @ user_terms), axis=0)
    importance = np.abs(np.linalg.solve(user_terms, coefficients)) * term_sd
    order = np.argsort(-importance.round(_DECIMALS), kind="stable")

    basis = np.zeros((len(sd), 0))  # orthonormal, in coordinates whose covariance within areas is the identity
    for direction in [coefficients, *user_terms.T[order]]:
        whitened = sd * (direction @ axes)
        remainder = whitened - basis @ (whitened @ basis)
        remainder_sd = np.linalg.norm(remainder)
        least_sd = max(_LEAST_NEW_SHARE * np.linalg.norm(whitened), _LEAST_WITHIN_SD * np.linalg.norm(direction))
        if remainder_sd > least_sd and basis.shape[1] < _MOST_SLOPES:
            basis = np.column_stack([basis, remainder / remainder_sd])
    return axes / sd @ basis


def _with_function_columns(candidates: Candidates, functions: Functions, places: Array) -> Candidates:
    """Give the candidates of false links their columns of the curve and of the slopes."""
    x = candidates.x[:, : len(functions.coefficients)]
    area = places[candidates.area]
    slope_designs = [indicator_design(area, column, len(functions.means)) for column in functions.within(x, area).T]
    return replace(
        candidates,
        x=np.hstack([candidates.x, functions.bends(x)]),
        z=sparse.hstack([candidates.z, *slope_designs], format="csr"),
    )


def _steps_by_area(hierarchy: Hierarchy, functions: Functions, curved: bool) -> Array:
    """Return the share of each area's units at each step of the regression value, shaped (areas, steps).

    Without the population's units, every area gets the whole sample's shares.
    """
    census = hierarchy.census
    areas = len(census.size)
    if not curved:
        shares = np.bincount(functions.step(hierarchy.x), minlength=len(TRENDS)) / len(hierarchy.x)
        return np.tile(shares, (areas, 1))
    counts = sparse.coo_array((census.weight, (census.cells, functions.step(census.x))), (areas, len(TRENDS)))
    return counts.toarray() / census.size[:, None]
