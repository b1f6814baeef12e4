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
from bayessae.numerics.arrays import Array, group_sums
from bayessae.unit.classical.linear import forms
from bayessae.unit.inputs.multipliers import Multipliers
from bayessae.unit.inputs.population import Population
from bayessae.unit.inputs.records import Records
from bayessae.unit.one_way.sufficient_statistics import OneWayLayout

OPTION = "missing_covariates='impute'"
_TERM = "incomplete"  # the shift of the units that lack a covariate
_LEAST_LEFT = 0.1  # of a first fit's unit variance, once false links' part is taken out. That difference is noisy.


@dataclass(frozen=True)
class Gaps:
    """Which of the covariates ``names`` each row of the ``sample`` and of the ``census`` lacks."""

    names: list[str]
    sample: Array
    census: Array


class CompleteCaseFit(NamedTuple):
    """From the complete sampled units, in the user's units. ``slopes`` has an entry for each column of the design."""

    slopes: Array
    unit_variance: float


@dataclass(frozen=True)
class ImputedVariances(Multipliers):
    """``rest`` is the mean multiplier that gives each area's unsampled units the variance of their total error."""

    rest: Array

    def of_rest(self, power: float) -> Array:
        return self.rest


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
    names = formulas.columns_of(formulas.split(formula)[1])
    sample, census = Table(frame, "sample").named(names), population.table
    names = [name for name in names if name in sample.frame and name in census.frame]
    gaps = Gaps(names, *(table.frame[names].isna().to_numpy(bool) for table in (sample, census)))
    if policy == "impute":
        for name, lacking in zip(names, gaps.census.any(axis=0) | gaps.sample.any(axis=0), strict=True):
            if lacking and name in in_effects:
                raise InputError(
                    f"{name!r} has gaps, and a curve or a group's effect in it is not linear, so its prediction cannot "
                    "stand in for it. Write it as a plain term, or fill it in."
                )
        return gaps if gaps.sample.any() or gaps.census.any() else None
    for name, lacking in zip(names, gaps.census.T, strict=True):
        if lacking.any():
            areas = naming("area", population.labels[np.unique(population.area[population.members[lacking]])])
            remedy = f"Those are in {areas}. Fill it in, drop the covariate, or give {OPTION}."
            census.refuse(lacking, name, "is missing", remedy)
    return None


def with_stand_ins(sample: pd.DataFrame, population: Population, gaps: Gaps) -> tuple[pd.DataFrame, Population]:
    """Fill each gap with a value that its table has, so that the formula can be evaluated. `impute` replaces them."""

    def filled(table: Table) -> pd.DataFrame:
        values = {}
        for name in gaps.names:
            seen = table.frame[name].dropna()
            if seen.empty:
                raise InputError(f"Column {name!r} of {table.name} is missing in every row. Drop the covariate.")
            values[name] = table.frame[name].fillna(seen.mode().iloc[0]).infer_objects()
        return table.frame.assign(**values)

    census = replace(population.table, frame=filled(population.table))
    return filled(Table(sample, "sample").named(gaps.names)), replace(population, table=census)


def impute(
    records: Records,
    rows: Array,
    gaps: Gaps,
    fit_with_effects: Callable[[Array], CompleteCaseFit] | None,
    flattening: float,
) -> tuple[Records, Array, ImputedVariances, list[str]]:
    """Return the records and the census's ``rows`` with their gaps predicted, the units' variances, and doubts.

    ``fit_with_effects`` fits the records that are marked, if the model has more than area effects. ``flattening`` is
    the mean chance of a right link.
    """
    population, own, areas = records.population, gaps.sample[records.rows], len(records.n)
    rows, matrix, counts = rows.copy(), records.matrix.copy(), population.row_sizes
    whole, codes = ~gaps.census.any(axis=1) & (counts > 0), population.area[population.row_cells]
    complete = ~own.any(axis=1)
    pilot = _pilot(records, complete)  # It also refuses too few complete records.
    if fit_with_effects is not None:
        pilot = fit_with_effects(complete)
    if flattening < 1:
        pilot = _without_false_links(pilot, flattening, rows[whole], population.row_cells[whole], counts[whole])
    slopes, unit = pilot
    census_extra = np.zeros(len(rows))
    extra, (independent, shared), every = np.zeros(len(matrix)), np.zeros((2, areas)), np.vstack([gaps.census, own])
    for pattern in np.unique(every[every.any(axis=1)], axis=0):
        names = [name for name, lacking in zip(gaps.names, pattern, strict=True) if lacking]
        theirs, ours, lost = (
            (gaps.census == pattern).all(axis=1),
            (own == pattern).all(axis=1),
            _columns(records, names),
        )
        unknown = np.bincount(codes[theirs], counts[theirs], areas) - np.bincount(records.codes[ours], minlength=areas)
        if (unknown < -1e-6).any():
            raise InputError(
                f"More units of sample than of census lack {listing(map(repr, names))} in "
                f"{naming('area', population.labels[unknown < -1e-6])}. Fill in the sample from the census, or blank "
                "the same units in both."
            )
        line = _Line(rows[whole], lost, slopes, codes[whole], counts[whole], areas, names)
        rows[np.ix_(theirs, lost)] = line.predict(rows[theirs], codes[theirs])
        matrix[np.ix_(ours, lost)] = line.predict(matrix[ours], records.codes[ours])
        extra[ours], unknown = line.within, np.maximum(unknown, 0)
        census_extra[theirs] = line.within
        independent += unknown * line.within
        shared += unknown * np.sqrt(line.common_error(rows[theirs], codes[theirs], counts[theirs]))
    rest = 1 + (independent + shared**2) / unit / np.maximum(records.size - records.n, 1e-9)

    lacking, terms, doubts = gaps.census.any(axis=1), records.design.names, []
    listed = listing(repr(name) for name, some in zip(gaps.names, gaps.census.any(axis=0), strict=True) if some)
    note(f"{counts @ lacking:,.0f} units of census lack a covariate ({listed}), which is imputed")
    if own.any():
        rows, matrix = np.column_stack([rows, lacking]), np.column_stack([matrix, own.any(axis=1)])
        terms = (*terms, _TERM + "_" * (_TERM in terms))
    else:
        doubts.append(
            f"No sampled unit lacks a covariate ({listed}), so the units of census that do are taken to be like the "
            "others of their areas. If they differ, the intervals are too narrow. To allow for that, blank the "
            "covariate in sample wherever census lacks it."
        )
    design = replace(records.design, matrix=matrix[np.argsort(np.arange(len(matrix))[records.rows])], names=terms)
    basis = formulas.full_rank_basis(matrix, terms)
    imputed = replace(records, design=design, matrix=matrix, basis=basis, imputed=True)
    centre = float((logs := np.log1p(extra / unit)).mean())
    census_logs = np.log1p(census_extra / unit) - centre  # for the owners of falsely linked outcomes
    multipliers = ImputedVariances(imputed, logs - centre, centre, 1.0, census_logs, rest / np.exp(centre))
    return imputed, rows, multipliers, doubts


def _columns(records: Records, names: list[str]) -> Array:
    """Mark the columns of the design that read any of these covariates."""
    lost = np.zeros(len(records.design.names), dtype=bool)
    for term, columns in records.design.columns.items():
        lost[columns] = bool(set(formulas.columns_of([term])) & set(names))
    return lost


def _pilot(records: Records, whole: Array) -> CompleteCaseFit:
    """Fit the complete sampled units with area effects alone."""
    matrix, codes, y = records.matrix[whole], records.codes[whole], records.y[whole]
    if len(y) < (needed := matrix.shape[1] + len(np.unique(codes)) + 2):
        raise InputError(
            f"Only {len(y)} sampled units have every covariate, and imputing needs {needed}. Drop the covariate that "
            "is missing most."
        )
    basis = formulas.full_rank_basis(matrix, records.design.names)
    centre, sd = y.mean() * (basis.constant is not None), y.std() or 1.0
    summary = OneWayLayout(codes, basis(matrix), len(records.n)).summarise((y - centre) / sd)
    area, unit = summary.variances(restricted=True)
    return CompleteCaseFit(
        slopes=sd * basis.to_terms @ summary.at(area, unit).coefficients[0], unit_variance=sd**2 * unit
    )


def _without_false_links(
    pilot: CompleteCaseFit, chance: float, rows: Array, cells: Array, counts: Array
) -> CompleteCaseFit:
    """Correct a fit that trusted links which are right with this ``chance`` λ, by the census's complete ``rows``.

    Its slopes within cells are λ β. Its unit variance is σ² + (1 − λ²) V, where V is the variance of x'β within cells.
    """
    slopes = pilot.slopes / chance
    values = rows @ slopes
    means = np.bincount(cells, counts * values) / np.maximum(np.bincount(cells, counts), 1e-300)
    within = np.average((values - means[cells]) ** 2, weights=counts)
    unit_variance = pilot.unit_variance - (1 - chance**2) * within
    return CompleteCaseFit(slopes, max(float(unit_variance), _LEAST_LEFT * pilot.unit_variance))


class _Line:
    """A nested error regression of the ``lost`` columns on the others, by moments, in the complete rows of a census.

    Its variances, ``within`` and ``between`` areas, are of the columns' part in the outcome, given its ``slopes``.
    """

    def __init__(
        self, rows: Array, lost: Array, slopes: Array, codes: Array, counts: Array, areas: int, names: list[str]
    ) -> None:
        self.lost, self.names, self.areas, n = lost, listing(map(repr, names)), areas, np.bincount(codes, counts, areas)
        seen = n > 0
        if seen.sum() < 3 or n.sum() <= seen.sum():
            raise InputError(
                f"Too few units of census have every covariate to impute {self.names}: that needs three areas, some "
                "with several. Drop the covariate that is missing most."
            )
        self.centre, self.sd = rows[:, ~lost].mean(axis=0), np.where((sd := rows[:, ~lost].std(axis=0)) > 0, sd, 1)
        x = self._others(rows)
        cross = (x.T * counts) @ x
        inverse = np.linalg.pinv(cross, 1e-10, hermitian=True)
        self.span, self.coefficients = inverse @ cross, inverse @ (x.T * counts) @ rows[:, lost]
        residuals = rows[:, lost] - x @ self.coefficients
        self.x_means, self.means = self._means(x, codes, counts), self._means(residuals, codes, counts)
        self.within = counts @ ((residuals - self.means[codes]) @ slopes[lost]) ** 2 / (n.sum() - seen.sum())
        spread = ((self.means @ slopes[lost]) ** 2).sum() / (seen.sum() - 1)
        self.between = max(spread - self.within * np.mean(1 / n[seen]), 0)
        self.trust, sums = n * self.between / (n * self.between + self.within + 1e-300), n[:, None] * self.x_means
        self.covariance = self.within * inverse + self.between * inverse @ sums.T @ sums @ inverse

    def _others(self, rows: Array) -> Array:
        return np.column_stack([np.ones(len(rows)), (rows[:, ~self.lost] - self.centre) / self.sd])

    def _means(self, values: Array, codes: Array, counts: Array) -> Array:
        sizes = np.maximum(np.bincount(codes, counts, self.areas), 1e-300)
        return group_sums(codes, values * counts[:, None], self.areas) / sizes[:, None]

    def predict(self, rows: Array, codes: Array) -> Array:
        x = self._others(rows)
        if not np.allclose(x @ self.span, x, atol=1e-5):
            raise InputError(
                f"The units that lack {self.names} have a level or a value of another covariate that no complete unit "
                "of census has, so nothing predicts it. Merge that level with another, or drop a covariate."
            )
        return x @ self.coefficients + (self.trust[:, None] * self.means)[codes]

    def common_error(self, rows: Array, codes: Array, counts: Array) -> Array:
        """Return the variance of the error that each area's predictions of these ``rows`` share."""
        contrast = self._means(self._others(rows), codes, counts) - self.trust[:, None] * self.x_means
        return self.between * (1 - self.trust) + np.maximum(forms(contrast, self.covariance), 0)
