"""What a fit needs to give estimates by any column of its census."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.mixed_solution import roots
from bayessae.numerics.population_sums import FinitePopulation, Pieces, Predictor, Rows
from bayessae.results.cells import Cells, LazyCells, SampleLinks
from bayessae.results.parts import Estimation
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.multipliers import Multipliers
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.units import Units

_DRAWS = 2000  # of a frequentist fit's errors, which gives a standard error to 1.6%
_ERRORS_STREAM = 0
_EFFECTS_STREAM = 1


def cells_of(
    records: Records,
    population: FinitePopulation,
    typical: Sequence[Array],
    predictors: Callable[[], Iterable[list[Predictor]]],
    plugged: tuple[Sequence[Predictor], Array] | None = None,
    multipliers: Multipliers | None = None,
) -> Cells:
    """Join the tables to the model's rows. ``multipliers`` are those of ``variance_by``, at the fit's power."""
    census = records.population.table.frame
    sample = records.table.frame
    sample = sample.loc[:, sample.columns.isin(census.columns)].iloc[records.rows]
    if multipliers is not None and multipliers.population_logs is not None and multipliers.power:
        of_census = np.exp(multipliers.power * multipliers.population_logs)
        of_sample = np.exp(multipliers.power * multipliers.logs)
        population = replace(population, multipliers=(of_census, of_sample))
    return Cells(
        census=census,
        sample=sample,
        population=population,
        typical_coefficients=typical,
        predictors=predictors,
        plug_in=plugged,
        survey_weights=records.weights,
        sample_clusters=records.clusters,
    )


def with_links(fit: Estimation, links: Links) -> Estimation:
    """Tell the fit's cells that an outcome may belong to another group than its record does."""
    cells = fit.adjusting.cells
    if cells is None or links.perfect:
        return fit

    def make() -> Cells:
        return replace(cells.make(), links=SampleLinks(cell=links.record_cells, correct=links.record_chance))

    return replace(fit, adjusting=replace(fit.adjusting, cells=LazyCells(cache(make), cells.counted)))


def regression_slopes(data: Units, shrinkage: Array) -> Array:
    """Return ∂θ̂ / ∂β on the scaled data, shaped (areas, terms), given each area's weight B on the regression.

    With the unsampled share r of an area, θ̂ = known + x_rest'β + (r − B) (ȳ − x̄'β). So it is x_rest − (r − B) x̄.
    """
    return data.unsampled_x - (data.unsampled_share - shrinkage)[:, None] * data.direct_x


def with_cells(data: Units, fit: Estimation, covariance: Array | None = None) -> Estimation:
    """With area effects alone, the parts of an area differ by their regression and by their units' own errors.

    A frequentist fit needs the ``covariance`` of its scaled coefficients.
    """
    population = data.records.population
    if population.members is None or data.records.imputed:
        return fit
    make = partial(_bayesian, data, fit) if covariance is None else partial(_frequentist, data, fit, covariance)
    cells = LazyCells(cache(make), counted=population.counts is not None)
    return replace(fit, adjusting=replace(fit.adjusting, cells=cells))


def _bayesian(data: Units, fit: Estimation) -> Cells:
    """Return the cells with the posterior's own draws of the coefficients and the unit variance."""
    assert fit.posterior is not None
    sample = fit.posterior.sample
    variance = sample["unit_variance"]
    population = _population(data)
    drawn = _predictor(data, sample["coefficients"], variance)
    if data.multipliers is not None:
        drawn = _with_area_effects(population, drawn, fit.posterior.areas["theta"])
    return cells_of(data.records, population, [], lambda: [[drawn]], multipliers=data.multipliers)


def _frequentist(data: Units, fit: Estimation, covariance: Array) -> Cells:
    """Draw the coefficients' errors, and the areas' true means with them. The rest of an area's MSE is its own.

    A draw of the true means is θ̂ + (∂θ̂ / ∂β) δ + e, for δ ~ N(0, ``covariance``) and independent errors e.
    """
    rng = np.random.default_rng(_ERRORS_STREAM)
    coefficients = fit.parameters[0][1].estimate
    variance = next(values.estimate for names, values in fit.parameters[1:] if list(names) == ["unit_variance"])
    moves = rng.standard_normal((_DRAWS, len(covariance))) @ roots(np.nan_to_num(covariance)[None])[0]
    drawn = _predictor(data, coefficients + moves @ data.to_terms.T, np.repeat(variance, _DRAWS))
    shared = data.scale * moves @ regression_slopes(data, fit.shrinkage.estimate).T
    independent_sd = np.sqrt(np.maximum(fit.theta.se**2 - shared.var(axis=0), 0))
    truths = fit.theta.estimate + shared + independent_sd * rng.standard_normal(shared.shape)
    population = _population(data)
    best = _predictor(data, coefficients[None], variance)
    if data.multipliers is not None:
        drawn = _with_area_effects(population, drawn, truths)
        best = _with_area_effects(population, best, fit.theta.estimate[None])
    return cells_of(data.records, population, [], lambda: [[drawn]], ([best], truths), data.multipliers)


def _with_area_effects(population: FinitePopulation, predictor: Predictor, means: Array) -> Predictor:
    """Draw the area effects that go with draws of the areas' ``means``.

    Beyond the regression, an area's unsampled units have the mean r = v + ē. They share the effect v alike, while
    ē falls mostly on those of large variance. With k = 1 − Var(ē) / Var(r), v given r is normal, with the mean
    E(r) + k (r − E(r)) and the variance k (1 − k) Var(r).
    """
    areas = Pieces(population, population.census.area, population.sample.area)
    totals, noise = areas.totals([predictor], None)
    unsampled = np.where(areas.unsampled_size > 0, areas.unsampled_size, np.inf)
    residuals = (means * areas.size - totals) / unsampled
    mean = residuals.mean(axis=0)
    variance = residuals.var(axis=0)
    error_variance = noise.mean(axis=0) / unsampled**2
    share = np.maximum(variance - error_variance, 0) / np.maximum(variance, TINY)
    normal = np.random.default_rng(_EFFECTS_STREAM).standard_normal(residuals.shape)
    effects = mean + share * (residuals - mean) + np.sqrt(share * (1 - share) * variance) * normal
    return replace(predictor, shift=effects)


def _population(data: Units) -> FinitePopulation:
    """Return the census and the sample in the user's design, without clusters or sparse effects."""
    records = data.records
    census = records.population
    zeros = np.zeros(data.areas)
    return FinitePopulation(
        family="normal",
        census=_rows(census.area[census.row_cells], records.population_design(), census.row_sizes),
        sample=_rows(records.codes, records.matrix, data.known_counts),
        y=data.known_counts * records.y,
        named=0,
        common_share=zeros,
        shift_share=zeros,
        noise=data.noise * records.size / np.maximum(data.unsampled_share, TINY),
        finite=True,
    )


def _rows(area: Array, x: Array, weight: Array) -> Rows:
    return Rows(area=area, x=x, z=sparse.csr_array((len(x), 0)), cluster=np.full(len(x), -1), weight=weight)


def _predictor(data: Units, coefficients: Array, unit_variance: Array) -> Predictor:
    """The area effects are left out: making an area's parts add up to its mean restores them."""
    draws = len(unit_variance)
    empty = np.zeros((draws, 0))
    zeros = np.zeros((draws, 1))
    at_typical_size = unit_variance * data.scale**2 / data.unit_variance_scale
    return Predictor(
        dense=coefficients,
        random_effects=empty,
        shift=np.broadcast_to(zeros, (draws, data.areas)),
        clusters=empty,
        cluster_variance=zeros,
        dispersion=at_typical_size.reshape(-1, 1),
    )
