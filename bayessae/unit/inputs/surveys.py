"""Area-level covariates that other surveys read with error, and their place in the design."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.components.latent_covariates import LatentCovariates
from bayessae.data import formula as formulas
from bayessae.data.codes import as_written, suspects
from bayessae.data.keys import encode
from bayessae.data.labels import aligned
from bayessae.data.reading import as_frame
from bayessae.data.readings import Readings, refuse_unless_linear, standardise
from bayessae.data.remarks import remarks_on
from bayessae.data.table import Table, parts_of
from bayessae.effects.reliability import lasting_covariates
from bayessae.effects.terms import Term
from bayessae.engines.unit.hierarchy import Hierarchy, Outcome
from bayessae.errors import InputError, listing, naming, note, warn
from bayessae.numerics.arrays import Array
from bayessae.numerics.true_covariates import Latent, dot
from bayessae.unit.inputs.outcomes import refuse_means
from bayessae.unit.inputs.population import Population
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.units import Units
from bayessae.unit.inputs.unknown_shares import Share, estimate_share

NO_SURVEYS = "surveys must map each covariate with error to a table of readings, as in {'x': table}."
_WILD = 5  # ranges of all other readings, beyond them. A lognormal sample with a log SD of 1 seldom has such a gap.
_LEAST_DISTINCT = 20  # readings, for their range to say what is usual


@dataclass(frozen=True)
class Surveys:
    """Each survey's ``counts``, ``means`` (NaN for none) and sums of ``squares``, shaped (covariates, areas)."""

    names: tuple[str, ...]
    counts: Array
    means: Array
    squares: Array

    @property
    def filled_means(self) -> Array:
        """The ``means``, with their average where an area has no reading."""
        return np.where(self.counts > 0, self.means, np.nanmean(self.means, axis=1)[:, None])

    @property
    def columns(self) -> dict[str, Array]:
        return dict(zip(self.names, self.filled_means, strict=True))


def read_surveys(tables: Mapping[str, pd.DataFrame], area: str, areas: Population, coded: Table) -> Surveys:
    """The areas' keys are read as they are ``coded`` in a table."""
    labels = areas.labels
    counts, means, squares = np.zeros((3, len(tables), len(labels)))
    for k, (name, frame) in enumerate(tables.items()):
        table = aligned(Table(frame, f"the survey of {name!r}"), coded, parts_of(area))
        codes, values = areas.cells_of(table, area, None), table.complete(name)
        _vet(table, name, values, codes, labels)
        order = np.lexsort([values, codes])  # so that shuffling the rows changes no rounding error
        codes, values = codes[order], values[order]
        counts[k] = np.bincount(codes, minlength=len(labels))
        means[k] = np.bincount(codes, values, len(labels)) / np.where(counts[k] > 0, counts[k], np.nan)
        squares[k] = np.bincount(codes, (values - means[k, codes]) ** 2, len(labels))
        if np.count_nonzero(counts[k] > 1) < 2 or not squares[k].sum() > 1e-20 * values.var() * len(values):
            raise InputError(
                f"The error of {name!r} cannot be estimated: its survey needs differing readings within at least 2 "
                "areas. Give unit-level readings, or put an error-free covariate in population."
            )
    return Surveys(tuple(tables), counts, means, squares)


def _vet(table: Table, name: str, values: Array, codes: Array, labels: pd.Index) -> None:
    """Warn of readings that may be codes or slips. One such swells the error variance of every area's readings."""
    if len(suspected := np.union1d(suspects(values), _wild_ends(values))):
        wild = np.isin(values, suspected)
        warn(
            f"Column {name!r} of {table.name} has {listing(map(as_written, suspected))} in {table.rows(wild)}, of "
            f"{naming('area', labels[np.unique(codes[wild])])}, far from its other values. If that stands for no "
            "answer, remove those rows. Otherwise check them: they swell the estimated error of every reading."
        )
    elif doubt := remarks_on(table.frame, name).get("doubt"):
        warn(f"Column {name!r} of {table.name} {doubt}")


def _wild_ends(values: Array) -> Array:
    """Return the least and the greatest value, each if it lies far from all those between."""
    distinct = np.unique(values)
    if len(distinct) < _LEAST_DISTINCT:
        return distinct[:0]
    gaps = np.diff(distinct)[[0, -1]]
    return distinct[[0, -1]][gaps > _WILD * (distinct[-2] - distinct[1])]


def note_unused_columns(names: Collection[str], tables: Sequence[Table]) -> None:
    """Say where another table has a column for a covariate that a survey reads."""
    for name in names:
        if others := [table.name for table in tables if table.has(name)]:
            note(f"{name!r} comes from its survey, so that column of {' and '.join(others)} is not used")


@dataclass(frozen=True)
class OtherSurveys:
    """The model's design has the areas' mean readings, or their trend where there are none."""

    surveys: Surveys
    readings: Readings
    shares: tuple[Share, ...]

    @property
    def squares(self) -> Array:
        return self.surveys.squares / self.readings.unit[:, None] ** 2

    @property
    def df(self) -> Array:
        return np.maximum(self.surveys.counts - 1, 0)

    @property
    def per_reading(self) -> Array:
        """An area mean's error variance over that of one reading."""
        return 1 / np.maximum(self.surveys.counts, 1)

    @property
    def details(self) -> dict[str, str]:
        names = ", ".join(share.name for share in self.shares)
        if not names:
            return {}
        return {"Shares": f"{names}: not in the population, so estimated from the sample (beta-binomial)"}

    @property
    def share_variances(self) -> Array:
        return np.reshape([share.variance for share in self.shares], (-1, self.readings.values.shape[1]))

    def warnings(self, hierarchy: Hierarchy) -> list[str]:
        reading_variance = self.squares.sum(axis=1) / self.df.sum(axis=1)
        errors = reading_variance[:, None] * self.per_reading
        linking = hierarchy.linking
        area_of_rows = np.append(hierarchy.cells, hierarchy.census.cells)
        remedy = "Fit each period alone."
        return lasting_covariates(linking.layout, linking.effects, self.readings, errors, remedy, area_of_rows)

    def beside(self, units: Units) -> "UnitsWithSurveys":
        return UnitsWithSurveys(self.surveys, self.readings, self.shares, units)

    def component(self, hierarchy: Hierarchy) -> LatentCovariates:
        def to_coefficients(outcome: Outcome, names: Sequence[str]) -> Array:
            return outcome.to_terms[[hierarchy.terms.index(name) for name in names]] / outcome.scale

        readings = self.readings
        df = self.df.sum(axis=1)
        return LatentCovariates(
            count=len(readings.names),
            readings=readings,
            per_reading=self.per_reading,
            reading_df=df,
            reading_scale=self.squares.sum(axis=1) / df,
            to_slopes=[readings.unit[:, None] * to_coefficients(one, readings.names) for one in hierarchy.outcomes],
            to_shares=to_coefficients(hierarchy.outcomes[0], [share.name for share in self.shares]),
            share_variances=self.share_variances,
            described=self.details,
        )


@dataclass(frozen=True)
class UnitsWithSurveys(OtherSurveys):
    """The surveys beside the sample's ``units``, as the estimators for area effects alone take them."""

    units: Units

    @property
    def to_slopes(self) -> Array:
        """The map from the scaled coefficients to the slopes on the standardised readings."""
        return self.readings.unit[:, None] * self._rows(self.readings.names)

    def _rows(self, names: tuple[str, ...]) -> Array:
        return self.units.to_terms[[self.units.terms.index(name) for name in names]] / self.units.scale

    def slopes(self, coefficients: Array) -> list[Array]:
        return list((self.to_slopes @ coefficients.T)[..., None])

    def unread(self, coefficients: Array, latent: Latent, rows: slice | Array = slice(None)) -> tuple[Array, Array]:
        """Return the mean and variance of what the true covariates add to the regression on their readings."""
        slopes = self.slopes(coefficients)
        mean, variance = latent.linear(slopes)
        return mean - dot(slopes, list(self.readings.values[:, rows])), np.maximum(variance, 0)

    def share_variance(self, coefficients: Array) -> Array:
        """Return the variance that not knowing the estimated shares adds to the area means."""
        return (coefficients @ self._rows(tuple(share.name for share in self.shares)).T) ** 2 @ self.share_variances


def survey_tables(surveys: Any) -> dict[str, pd.DataFrame]:
    if not isinstance(surveys, Mapping) or not surveys:
        raise InputError(NO_SURVEYS)
    return {name: as_frame(table, f"the survey of {name!r}") for name, table in surveys.items()}


def refuse_unless_plain_terms(regression: str, terms: Sequence[Term], names: Collection[str]) -> None:
    refuse_unless_linear(formulas.split(regression)[1], names, "surveys")
    if noisy := [name for term in terms for name in (*term.groups, *term.columns) if name in names]:
        raise InputError(f"{noisy[0]!r} is measured with error, so it may enter the formula only as itself.")


def read_other_surveys(
    tables: Mapping[str, pd.DataFrame],
    area: str,
    population: Population,
    coded: Table,
    read_records: Callable[[Population], Records],
    family: str,
) -> tuple[Records, OtherSurveys]:
    """Give the population the areas' mean readings as columns, which ``read_records`` joins to the sample."""
    surveys = read_surveys(tables, area, population, coded)
    row_areas = population.area[population.row_cells]

    def records_with(means: Array, shares: Sequence[Share]) -> Records:
        columns = dict(zip(surveys.names, means, strict=True)) | {share.name: share.mean for share in shares}
        frame = population.table.frame.assign(**{name: values[row_areas] for name, values in columns.items()})
        return read_records(replace(population, table=replace(population.table, frame=frame)))

    rough = surveys.filled_means
    records = records_with(rough, ())
    shares = _unknown_shares(records, population) if population.members is None and family == "normal" else ()
    if shares:
        records = records_with(rough, shares)
    if family != "normal":
        refuse_means(records, family)
    means = population.by_area(population.cell_means(records.population_design()))
    readings = standardise(surveys.names, surveys.means, means[:, _regressors(records, surveys)])
    records = records_with(readings.trend + readings.unit[:, None] * readings.values, shares)
    return records, OtherSurveys(surveys, readings, shares)


def with_filled_means(surveys: Surveys, records: Records, means: Array) -> OtherSurveys:
    """Describe a design that keeps the `Surveys.filled_means`, and whose area ``means`` are known only afterwards.

    The model is the same: the true covariates add γ'(x − X̄), whatever stands for the X̄ of an area without readings.
    """
    readings = standardise(surveys.names, surveys.means, means[:, _regressors(records, surveys)])
    values = (surveys.filled_means - readings.trend) / readings.unit[:, None]
    return OtherSurveys(surveys, replace(readings, values=values), ())


def _regressors(records: Records, surveys: Surveys) -> list[int]:
    """Return the error-free terms, with whose area means the true covariates may correlate.

    Where the areas with readings are too few for them all, only those that are constant within areas are used.
    """
    free = {term: set(formulas.columns_of([term])) for term in records.design.columns}
    free = {term: names for term, names in free.items() if not names & set(surveys.names)}
    columns = [column for term in free for column in records.design.columns[term]]
    if 2 * len(columns) + len(surveys.names) <= (surveys.counts > 0).sum(axis=1).min():
        return columns
    some = np.zeros((len(records.n), records.matrix.shape[1]))
    some[records.codes] = records.matrix
    constant = (some[records.codes] == records.matrix).all(axis=0)
    return [column for column in columns if constant[column]]


def all_areas(area: str, sample: pd.DataFrame, surveys: Mapping[str, pd.DataFrame], size: str | None) -> pd.DataFrame:
    """Return a population of the areas that the sample or any survey has."""
    if size is not None:
        raise InputError("size= names a column of population, which is not given.")
    tables = [Table(sample, "sample"), *(Table(frame, f"the survey of {name!r}") for name, frame in surveys.items())]
    tables = [aligned(table, tables[0], parts_of(area)) for table in tables]
    every = {}
    for name in parts_of(area):
        keys = [encode(table, name) for table in tables]
        if len({index.dtype.kind in "iu" for _, index in keys}) > 1:
            raise InputError(
                f"Column {name!r} holds numbers in one table and text in another. Give population= to join them."
            )
        every[name] = np.concatenate([index[codes] for codes, index in keys])
    frame = pd.DataFrame(every).drop_duplicates()
    return frame.take(np.argsort(encode(Table(frame), area)[0])).reset_index(drop=True)


def _unknown_shares(records: Records, areas: Population) -> tuple[Share, ...]:
    shares = []
    for name, column in zip(records.design.names, records.matrix.T, strict=True):
        if name in records.source and name not in areas.table.frame and np.isin(column, (0, 1)).all():
            refuse_unless_linear(records.terms, [name], "the formula")
            ones = np.bincount(records.codes, column, len(records.n))
            shares.append(estimate_share(name, ones, records.n, records.size))
    return tuple(shares)
