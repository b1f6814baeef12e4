"""Covariates that part of a census lacks.

As in Erciulescu, Franco and Lahiri, the units that lack a covariate are modelled without it. Its terms are replaced by
their predictions from the other covariates and the area, and the error of those predictions adds to the units' own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming, note
from bayessae.numerics.arrays import TINY, Array
from bayessae.unit.inputs.imputation import CensusRows, ImputationRegression
from bayessae.unit.inputs.multipliers import Multipliers
from bayessae.unit.inputs.population import Population
from bayessae.unit.inputs.records import Records
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout

OPTION = "missing_covariates='impute'"
_SHIFT_TERM = "incomplete"  # the name of the shift of the units that lack a covariate
_COUNT_ROUNDING = 1e-6  # in units: a census's counts may be fractions
_LEAST_UNSAMPLED = 1e-9  # units, as a divisor: an area that is sampled whole has none

# The share of a first fit's unit variance that stays once false links' part is taken out. That difference is noisy.
# A judgement.
_LEAST_VARIANCE_LEFT = 0.1


@dataclass(frozen=True)
class Gaps:
    """Which covariates each row of the two tables lacks. A row of either mask is a pattern of gaps."""

    names: list[str]  # of the covariates that both tables have
    sample: Array  # (rows of the sample, names), in the caller's order
    census: Array  # (rows of the census, names)


class CompleteCaseFit(NamedTuple):
    """A first fit to the sampled units that have every covariate, on the user's scale."""

    slopes: Array  # β, (terms,)
    unit_variance: float  # σ²


@dataclass(frozen=True)
class ImputedVariances(Multipliers):
    """Multipliers of the unit variance that allow for imputed covariates. Their power is 1."""

    rest: Array  # (areas,): the mean multiplier that gives the unsampled units the variance of their total error

    def of_unsampled(self, power: float) -> Array:
        return self.rest


class Imputed(NamedTuple):
    """The data with their gaps predicted."""

    records: Records
    rows: Array  # the census's design, (rows, terms)
    multipliers: ImputedVariances
    warnings: list[str]


class _Predictions(NamedTuple):
    """Both designs with their gaps filled, and the variances that this adds to the outcome, on the user's scale."""

    sample_design: Array  # (records, terms)
    census_design: Array  # (rows of the census, terms)
    sample_variance: Array  # (records,): of each unit's own error of prediction
    census_variance: Array  # (rows of the census,): likewise
    total_variance: Array  # (areas,): of the errors' sum over the unsampled units


def read_gaps(
    formula: str, frame: pd.DataFrame, population: Population, policy: str, in_effects: Sequence[str]
) -> Gaps | None:
    """Find the gaps of a sample's ``frame`` and of the census, if there are any.

    Those of a census are an error unless the ``policy`` is to impute them. Effects read the columns ``in_effects``.
    """
    if population.members is None:
        if policy == "impute":
            raise InputError(f"{OPTION} predicts a covariate from a unit's others, so it needs census=.")
        return None
    _, terms = formulas.split(formula)
    covariates = formulas.columns_of(terms)
    sample = Table(frame, "sample").named(covariates).frame
    census = population.table.frame
    names = [name for name in covariates if name in sample and name in census]
    gaps = Gaps(names=names, sample=sample[names].isna().to_numpy(bool), census=census[names].isna().to_numpy(bool))
    if policy != "impute":
        _refuse_census_gaps(gaps, population)
        return None
    _refuse_gaps_in_effects(gaps, in_effects)
    return gaps if gaps.sample.any() or gaps.census.any() else None


def _refuse_census_gaps(gaps: Gaps, population: Population) -> None:
    for name, lacking in zip(gaps.names, gaps.census.T, strict=True):
        if lacking.any():
            areas = naming("area", population.labels[np.unique(population.row_areas[lacking])])
            remedy = f"Those are in {areas}. Fill it in, drop the covariate, or give {OPTION}."
            population.table.refuse(lacking, name, "is missing", remedy)


def _refuse_gaps_in_effects(gaps: Gaps, in_effects: Sequence[str]) -> None:
    """Refuse gaps in a covariate that a spline or a grouped term reads."""
    for name in _marked(gaps.names, gaps.census.any(axis=0) | gaps.sample.any(axis=0)):
        if name in in_effects:
            raise InputError(
                f"{name!r} has gaps, and a curve or a group's effect in it is not linear, so its prediction cannot "
                "stand in for it. Write it as a plain term, or fill it in."
            )


def _marked(names: list[str], marks: Array) -> list[str]:
    return [name for name, marked in zip(names, marks, strict=True) if marked]


def with_stand_ins(sample: pd.DataFrame, population: Population, gaps: Gaps) -> tuple[pd.DataFrame, Population]:
    """Fill each gap with a value that its table has, so that the formula can be evaluated. `impute` replaces them."""
    census = replace(population.table, frame=_filled_with_modes(population.table, gaps.names))
    filled_sample = _filled_with_modes(Table(sample, "sample").named(gaps.names), gaps.names)
    return filled_sample, replace(population, table=census)


def _filled_with_modes(table: Table, names: list[str]) -> pd.DataFrame:
    """Give the gaps in each of these columns its commonest value."""
    filled = {}
    for name in names:
        seen = table.frame[name].dropna()
        if seen.empty:
            raise InputError(f"Column {name!r} of {table.name} is missing in every row. Drop the covariate.")
        filled[name] = table.frame[name].fillna(seen.mode().iloc[0]).infer_objects()
    return table.frame.assign(**filled)


def impute(
    records: Records,
    rows: Array,
    gaps: Gaps,
    fit_with_effects: Callable[[Array], CompleteCaseFit] | None,
    flattening: float,
) -> Imputed:
    """Predict the gaps of the records and of the census's design ``rows``, and find the variances that this adds.

    Those variances rest on a first fit to the complete records, and are then taken as known. ``fit_with_effects`` fits
    the records that are marked, if the model has more than area effects. ``flattening`` is the mean chance of a right
    link. If some sampled units have gaps, both designs get one more column, for the shift of the units that have any.
    """
    population = records.population
    counts = population.row_sizes
    record_gaps = gaps.sample[records.rows]
    incomplete_records = record_gaps.any(axis=1)
    incomplete_rows = gaps.census.any(axis=1)
    complete_rows = ~incomplete_rows & (counts > 0)

    first_fit = _fit_with_area_effects(records, ~incomplete_records)  # It also refuses too few complete records.
    if fit_with_effects is not None:
        first_fit = fit_with_effects(~incomplete_records)
    if flattening < 1:
        cells = population.row_cells[complete_rows]
        first_fit = _without_false_links(first_fit, flattening, rows[complete_rows], cells, counts[complete_rows])
    predictions = _predict_gaps(records, rows, replace(gaps, sample=record_gaps), complete_rows, first_fit.slopes)

    listed = listing(map(repr, _marked(gaps.names, gaps.census.any(axis=0))))
    note(f"{counts @ incomplete_rows:,.0f} units of census lack a covariate ({listed}), which is imputed")
    sample_design = predictions.sample_design
    census_design = predictions.census_design
    terms = records.design.names
    warnings = []
    if incomplete_records.any():
        sample_design = np.column_stack([sample_design, incomplete_records])
        census_design = np.column_stack([census_design, incomplete_rows])
        shift = f"{_SHIFT_TERM}_" if _SHIFT_TERM in terms else _SHIFT_TERM
        terms = (*terms, shift)
    else:
        warnings.append(
            f"No sampled unit lacks a covariate ({listed}), so the units of census that do are taken to be like the "
            "others of their areas. If they differ, the intervals are too narrow. To allow for that, blank the "
            "covariate in sample wherever census lacks it."
        )
    imputed = _with_design(records, sample_design, terms)
    multipliers = _multipliers(imputed, predictions, first_fit.unit_variance)
    return Imputed(records=imputed, rows=census_design, multipliers=multipliers, warnings=warnings)


def _predict_gaps(records: Records, rows: Array, gaps: Gaps, complete: Array, slopes: Array) -> _Predictions:
    """Fill each pattern of gaps from a regression of its own, fitted to the census's ``complete`` rows.

    Here ``gaps.sample`` is in the records' working order. Let M_k unsampled units of an area have the pattern k. Each
    has an error of its own with the variance σ_ek², and they share one with the variance c_k. The variance of the sum
    of all those errors is taken to be

        Σ_k M_k σ_ek² + (Σ_k M_k √c_k)²,

    which is the most that it can be: the patterns' shared errors count as perfectly correlated.
    """
    areas = len(records.n)
    row_areas = records.population.row_areas
    counts = records.population.row_sizes
    census_design = rows.copy()
    sample_design = records.matrix.copy()
    census_variance = np.zeros(len(census_design))
    sample_variance = np.zeros(len(sample_design))
    independent_variance = np.zeros(areas)
    shared_sd = np.zeros(areas)

    def census_rows(marked: Array) -> CensusRows:
        return CensusRows(design=census_design[marked], areas=row_areas[marked], counts=counts[marked])

    all_gaps = np.vstack([gaps.census, gaps.sample])
    for pattern in np.unique(all_gaps[all_gaps.any(axis=1)], axis=0):
        names = _marked(gaps.names, pattern)
        lost = _columns_reading(records, names)
        in_census = (gaps.census == pattern).all(axis=1)
        in_sample = (gaps.sample == pattern).all(axis=1)
        lacking = census_rows(in_census)
        unsampled = _unsampled_units(records, lacking, in_sample, names)  # M_k

        regression = ImputationRegression.fit(census_rows(complete), lost, slopes, areas, names)
        census_design[np.ix_(in_census, lost)] = regression.predict(lacking.design, lacking.areas)
        sample_design[np.ix_(in_sample, lost)] = regression.predict(sample_design[in_sample], records.codes[in_sample])
        census_variance[in_census] = regression.within_variance
        sample_variance[in_sample] = regression.within_variance
        independent_variance += unsampled * regression.within_variance
        shared_sd += unsampled * np.sqrt(regression.shared_error_variance(lacking))
    return _Predictions(
        sample_design=sample_design,
        census_design=census_design,
        sample_variance=sample_variance,
        census_variance=census_variance,
        total_variance=independent_variance + shared_sd**2,
    )


def _columns_reading(records: Records, names: list[str]) -> Array:
    """Mark the columns of the design that read any of these covariates: (terms,)."""
    lost = np.zeros(len(records.design.names), dtype=bool)
    for term, columns in records.design.columns.items():
        lost[columns] = bool(set(formulas.columns_of([term])) & set(names))
    return lost


def _unsampled_units(records: Records, lacking: CensusRows, in_sample: Array, names: list[str]) -> Array:
    """Count each area's units that lack just the covariates ``names``, less the records ``in_sample`` that do."""
    areas = len(records.n)
    sampled = np.bincount(records.codes[in_sample], minlength=areas)
    unsampled = np.bincount(lacking.areas, lacking.counts, areas) - sampled
    too_many = unsampled < -_COUNT_ROUNDING
    if too_many.any():
        raise InputError(
            f"More units of sample than of census lack {listing(map(repr, names))} in "
            f"{naming('area', records.population.labels[too_many])}. Fill in the sample from the census, or blank "
            "the same units in both."
        )
    return np.maximum(unsampled, 0)


def _with_design(records: Records, matrix: Array, terms: tuple[str, ...]) -> Records:
    """Give the records an imputed design ``matrix``, whose rows are in the working order."""
    callers_order = np.argsort(np.arange(len(matrix))[records.rows])
    design = replace(records.design, matrix=matrix[callers_order], names=terms)
    basis = formulas.full_rank_basis(matrix, terms)
    return replace(records, design=design, matrix=matrix, basis=basis, imputed=True)


def _multipliers(records: Records, predictions: _Predictions, unit_variance: float) -> ImputedVariances:
    """Turn the variances that imputing adds into multipliers of the unit variance σ².

    A unit to whose variance it adds a has the multiplier 1 + a / σ². An area's N − n unsampled units, to whose sum it
    adds T, have 1 + T / (σ² (N − n)) on average. All are divided by the geometric mean of the records' multipliers.
    """
    logs = np.log1p(predictions.sample_variance / unit_variance)
    centre = float(logs.mean())
    census_logs = np.log1p(predictions.census_variance / unit_variance)  # for the owners of falsely linked outcomes
    unsampled = np.maximum(records.size - records.n, _LEAST_UNSAMPLED)
    rest = 1 + predictions.total_variance / unit_variance / unsampled
    return ImputedVariances(
        records=records,
        logs=logs - centre,
        centre=centre,
        power=1.0,
        population_logs=census_logs - centre,
        rest=rest / np.exp(centre),
    )


def _fit_with_area_effects(records: Records, complete: Array) -> CompleteCaseFit:
    """Fit the nested error model to the ``complete`` records by REML, without weights or other effects."""
    matrix = records.matrix[complete]
    codes = records.codes[complete]
    y = records.y[complete]
    needed = matrix.shape[1] + len(np.unique(codes)) + 2  # for the coefficients, the area effects and two variances
    if len(y) < needed:
        raise InputError(
            f"Only {len(y)} sampled units have every covariate, and imputing needs {needed}. Drop the covariate that "
            "is missing most."
        )
    basis = formulas.full_rank_basis(matrix, records.design.names)
    centre = 0.0 if basis.constant is None else y.mean()
    sd = y.std() or 1.0
    summary = OneWayLayout(codes, basis(matrix), len(records.n)).summarise((y - centre) / sd)
    area_variance, unit_variance = summary.variances(restricted=True)
    coefficients = summary.at(area_variance, unit_variance).coefficients[0]
    return CompleteCaseFit(slopes=sd * basis.to_terms @ coefficients, unit_variance=sd**2 * unit_variance)


def _without_false_links(
    naive: CompleteCaseFit, chance: float, rows: Array, cells: Array, counts: Array
) -> CompleteCaseFit:
    """Correct a fit that trusted links which are right with this ``chance`` λ.

    Its slopes within cells are λ β. Its unit variance is σ² + (1 − λ²) V, where V is the variance of x'β within cells.
    V comes from the census's complete ``rows``, (rows, terms), which lie in ``cells`` and stand for ``counts`` units.
    """
    slopes = naive.slopes / chance
    values = rows @ slopes
    cell_means = np.bincount(cells, counts * values) / np.maximum(np.bincount(cells, counts), TINY)
    within_variance = np.average((values - cell_means[cells]) ** 2, weights=counts)
    unit_variance = float(naive.unit_variance - (1 - chance**2) * within_variance)
    return CompleteCaseFit(slopes=slopes, unit_variance=max(unit_variance, _LEAST_VARIANCE_LEFT * naive.unit_variance))
