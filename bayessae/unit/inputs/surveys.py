"""Area-level covariates that other surveys read with error, and their place in the design.

This is the structural model of Datta, Torabi, Rao and Liu. Area i has the true covariates x_i, whose slopes in the
outcome are γ. A survey has t_ik readings of covariate k there, each N(x_ik, σ_k²), and their mean is X̄_ik. The design
holds X̄, so the true covariates add γ'(x_i − X̄_i) to the regression.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.components.latent_covariates import LatentCovariates
from bayessae.data import formula as formulas
from bayessae.data.codes import as_written, suspected_codes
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
from bayessae.unit.inputs.unknown_shares import EstimatedShare, estimate_share

NO_SURVEYS = "surveys must map each covariate with error to a table of readings, as in {'x': table}."

# These limits are judgements.
_WILD = 5  # ranges of all other readings, beyond them. A lognormal sample with a log SD of 1 seldom has such a gap.
_LEAST_DISTINCT = 20  # readings, for their range to say what is usual
_AREAS_PER_REGRESSOR = 2  # of the true covariates' regression on the error-free ones

_LEAST_WITHIN_SHARE = 1e-20  # of the readings' sum of squares. Less within areas is rounding error.


@dataclass(frozen=True)
class Surveys:
    """The sufficient statistics of the readings, on the user's scale. Each is shaped (covariates, areas)."""

    names: tuple[str, ...]  # of the covariates
    counts: Array  # t
    means: Array  # X̄, or NaN where there is no reading
    squares: Array  # the readings' sum of squares around X̄

    @property
    def filled_means(self) -> Array:
        """The ``means``, with their average where an area has no reading."""
        return np.where(self.counts > 0, self.means, np.nanmean(self.means, axis=1)[:, None])

    @property
    def columns(self) -> dict[str, Array]:
        return dict(zip(self.names, self.filled_means, strict=True))


def read_surveys(tables: Mapping[str, pd.DataFrame], area: str, areas: Population, coded: Table) -> Surveys:
    """Summarise each covariate's table of readings by area. The areas' keys are read as in the table ``coded``."""
    labels = areas.labels
    counts, means, squares = np.zeros((3, len(tables), len(labels)))
    for k, (name, frame) in enumerate(tables.items()):
        table = aligned(Table(frame, f"the survey of {name!r}"), coded, parts_of(area))
        codes = areas.cells_of(table, area, None)
        values = table.complete(name)
        _warn_of_wild_readings(table, name, values, codes, labels)
        order = np.lexsort([values, codes])  # so that shuffling the rows changes no rounding error
        codes = codes[order]
        values = values[order]
        counts[k] = np.bincount(codes, minlength=len(labels))
        means[k] = np.bincount(codes, values, len(labels)) / np.where(counts[k] > 0, counts[k], np.nan)
        squares[k] = np.bincount(codes, (values - means[k, codes]) ** 2, len(labels))
        areas_with_several = np.count_nonzero(counts[k] > 1)
        vary_within_areas = squares[k].sum() > _LEAST_WITHIN_SHARE * values.var() * len(values)
        if areas_with_several < 2 or not vary_within_areas:
            raise InputError(
                f"The error of {name!r} cannot be estimated: its survey needs differing readings within at least 2 "
                "areas. Give unit-level readings, or put an error-free covariate in population."
            )
    return Surveys(names=tuple(tables), counts=counts, means=means, squares=squares)


def _warn_of_wild_readings(table: Table, name: str, values: Array, codes: Array, labels: pd.Index) -> None:
    """Warn of readings that may be codes or slips. One such swells the error variance of every area's readings."""
    suspected = np.union1d(suspected_codes(values), _wild_ends(values))
    if len(suspected):
        wild = np.isin(values, suspected)
        warn(
            f"Column {name!r} of {table.name} has {listing(map(as_written, suspected))} in {table.rows(wild)}, of "
            f"{naming('area', labels[np.unique(codes[wild])])}, far from its other values. If that stands for no "
            "answer, remove those rows. Otherwise check them: they swell the estimated error of every reading."
        )
        return
    remark = remarks_on(table.frame, name).get("warning")
    if remark:
        warn(f"Column {name!r} of {table.name} {remark}")


def _wild_ends(values: Array) -> Array:
    """Return the least and the greatest value, each if it lies far from all those between."""
    distinct = np.unique(values)
    if len(distinct) < _LEAST_DISTINCT:
        return distinct[:0]
    ends = distinct[[0, -1]]
    gaps = np.diff(distinct)[[0, -1]]
    inner_range = distinct[-2] - distinct[1]
    return ends[gaps > _WILD * inner_range]


def note_unused_columns(names: Collection[str], tables: Sequence[Table]) -> None:
    """Say where another table has a column for a covariate that a survey reads."""
    for name in names:
        others = [table.name for table in tables if table.has(name)]
        if others:
            note(f"{name!r} comes from its survey, so that column of {' and '.join(others)} is not used")


@dataclass(frozen=True)
class OtherSurveys:
    """The covariates that other surveys read. The model's design has X̄, or its trend in an area without readings."""

    surveys: Surveys
    readings: Readings  # X̄, standardised around its trend
    shares: tuple[EstimatedShare, ...]  # of the binary covariates that the population lacks

    @property
    def squares(self) -> Array:
        """The standardised readings' sums of squares within areas: (covariates, areas)."""
        return self.surveys.squares / self.readings.scale[:, None] ** 2

    @property
    def df(self) -> Array:
        """Their degrees of freedom, t − 1: (covariates, areas)."""
        return np.maximum(self.surveys.counts - 1, 0)

    @property
    def reading_variance(self) -> Array:
        """The pooled estimate of σ², the error variance of one standardised reading: (covariates,)."""
        return self.squares.sum(axis=1) / self.df.sum(axis=1)

    @property
    def per_reading(self) -> Array:
        """1 / t, the error variance of X̄ over that of one reading: (covariates, areas). It is 1 where t = 0."""
        return 1 / np.maximum(self.surveys.counts, 1)

    @property
    def share_names(self) -> list[str]:
        return [share.name for share in self.shares]

    @property
    def share_variances(self) -> Array:
        """The error variances of the estimated shares: (shares, areas)."""
        return np.reshape([share.variance for share in self.shares], (-1, self.readings.values.shape[1]))

    @property
    def details(self) -> dict[str, str]:
        """The summary's line on any estimated shares."""
        if not self.shares:
            return {}
        names = ", ".join(self.share_names)
        return {"Shares": f"{names}: not in the population, so estimated from the sample (beta-binomial)"}

    def warnings(self, hierarchy: Hierarchy) -> list[str]:
        """Warn if true covariates persist within groups that share an effect. The model takes them as independent."""
        errors = self.reading_variance[:, None] * self.per_reading
        linking = hierarchy.linking
        area_of_rows = np.append(hierarchy.cells, hierarchy.census.cells)
        remedy = "Fit each period alone."
        return lasting_covariates(linking.layout, linking.effects, self.readings, errors, remedy, area_of_rows)

    def with_units(self, units: Units) -> "UnitsWithSurveys":
        return UnitsWithSurveys(surveys=self.surveys, readings=self.readings, shares=self.shares, units=units)

    def component(self, hierarchy: Hierarchy) -> LatentCovariates:
        """Return the model's component for the true covariates."""
        readings = self.readings

        def to_coefficients(outcome: Outcome, names: Sequence[str]) -> Array:
            """Return the map from a part's scaled coefficients to the slopes of its scaled predictor on these terms."""
            return outcome.to_terms[[hierarchy.terms.index(name) for name in names]] / outcome.scale

        to_slopes = [readings.scale[:, None] * to_coefficients(part, readings.names) for part in hierarchy.outcomes]
        return LatentCovariates(
            count=len(readings.names),
            readings=readings,
            per_reading=self.per_reading,
            reading_df=self.df.sum(axis=1),
            reading_scale=self.reading_variance,
            to_slopes=to_slopes,
            to_shares=to_coefficients(hierarchy.outcomes[0], self.share_names),
            share_variances=self.share_variances,
            described=self.details,
        )


@dataclass(frozen=True)
class UnitsWithSurveys(OtherSurveys):
    """The surveys beside the sample's ``units``, as the estimators for area effects alone take them.

    The methods take the scaled ``coefficients`` β, shaped (terms,) or (cases, terms).
    """

    units: Units

    def _to_coefficients(self, names: Sequence[str]) -> Array:
        """Return the map from β to the slopes of the scaled outcome on these terms: (names, terms)."""
        return self.units.to_terms[[self.units.terms.index(name) for name in names]] / self.units.scale

    @property
    def to_slopes(self) -> Array:
        """The map from β to γ, the slopes on the standardised readings: (covariates, terms)."""
        return self.readings.scale[:, None] * self._to_coefficients(self.readings.names)

    def slopes(self, coefficients: Array) -> list[Array]:
        """Return γ as a list over the covariates, each with a last axis of length 1 to set against the areas."""
        return list((self.to_slopes @ coefficients.T)[..., None])

    def true_covariates_term(
        self, coefficients: Array, latent: Latent, rows: slice | Array = slice(None)
    ) -> tuple[Array, Array]:
        """Return the mean and variance of γ'(x − X̄), which the true covariates add to the regression on their readings.

        In the areas ``rows``, x is ``latent``: N(m, V). So they are γ'(m − X̄) and γ'Vγ, each shaped (..., areas).
        """
        slopes = self.slopes(coefficients)
        mean, variance = latent.linear(slopes)
        in_design = dot(slopes, list(self.readings.values[:, rows]))
        return mean - in_design, np.maximum(variance, 0)

    def share_variance(self, coefficients: Array) -> Array:
        """Return Σ b² Var(share), what estimated shares with slopes b add to an area mean's variance: (..., areas)."""
        slopes = coefficients @ self._to_coefficients(self.share_names).T
        return slopes**2 @ self.share_variances


def survey_tables(surveys: Any) -> dict[str, pd.DataFrame]:
    """Read the argument ``surveys``, which maps each covariate to a table."""
    if not isinstance(surveys, Mapping) or not surveys:
        raise InputError(NO_SURVEYS)
    return {name: as_frame(table, f"the survey of {name!r}") for name, table in surveys.items()}


def refuse_unless_plain_terms(regression: str, terms: Sequence[Term], names: Collection[str]) -> None:
    """Require the covariates ``names`` to be linear terms of the ``regression``, and in no effect's ``terms``."""
    _, fixed_terms = formulas.split(regression)
    refuse_unless_linear(fixed_terms, names, "surveys")
    noisy = [name for term in terms for name in (*term.groups, *term.columns) if name in names]
    if noisy:
        raise InputError(f"{noisy[0]!r} is measured with error, so it may enter the formula only as itself.")


def read_other_surveys(
    tables: Mapping[str, pd.DataFrame],
    area: str,
    population: Population,
    coded: Table,
    read_records: Callable[[Population], Records],
    family: str,
) -> tuple[Records, OtherSurveys]:
    """Give the population the areas' mean readings as columns, which ``read_records`` joins to the sample.

    An area without readings gets their trend. That needs the design's area means, so a first design has the readings'
    average in its place.
    """
    surveys = read_surveys(tables, area, population, coded)
    row_areas = population.row_areas

    def records_with(mean_readings: Array, shares: Sequence[EstimatedShare]) -> Records:
        columns = dict(zip(surveys.names, mean_readings, strict=True))
        columns |= {share.name: share.mean for share in shares}
        frame = population.table.frame.assign(**{name: values[row_areas] for name, values in columns.items()})
        return read_records(replace(population, table=replace(population.table, frame=frame)))

    records = records_with(surveys.filled_means, ())
    shares: tuple[EstimatedShare, ...] = ()
    if family != "normal":
        refuse_means(records, family)
    elif population.members is None:
        shares = _unknown_shares(records, population)
    if shares:
        records = records_with(surveys.filled_means, shares)

    means = population.by_area(population.cell_means(records.population_design()))
    readings = standardise(surveys.names, surveys.means, means[:, _regressors(records, surveys)])
    records = records_with(readings.trend + readings.scale[:, None] * readings.values, shares)
    return records, OtherSurveys(surveys=surveys, readings=readings, shares=shares)


def with_filled_means(surveys: Surveys, records: Records, means: Array) -> OtherSurveys:
    """Describe a design that keeps the `Surveys.filled_means`, and whose area ``means`` are known only afterwards.

    The model is the same: the true covariates add γ'(x − X̄), whatever stands for the X̄ of an area without readings.
    """
    readings = standardise(surveys.names, surveys.means, means[:, _regressors(records, surveys)])
    values = (surveys.filled_means - readings.trend) / readings.scale[:, None]
    return OtherSurveys(surveys=surveys, readings=replace(readings, values=values), shares=())


def _regressors(records: Records, surveys: Surveys) -> list[int]:
    """Return the design's error-free columns, with whose area means the true covariates may correlate.

    Where the areas with readings are too few for them all, only those that are constant within areas are used.
    """
    columns = []
    for term, term_columns in records.design.columns.items():
        if set(formulas.columns_of([term])).isdisjoint(surveys.names):
            columns.extend(term_columns)
    areas_with_readings = (surveys.counts > 0).sum(axis=1).min()
    if _AREAS_PER_REGRESSOR * len(columns) + len(surveys.names) <= areas_with_readings:
        return columns
    constant = (records.one_row_per_area(records.matrix)[records.codes] == records.matrix).all(axis=0)
    return [column for column in columns if constant[column]]


def all_areas(area: str, sample: pd.DataFrame, surveys: Mapping[str, pd.DataFrame], size: str | None) -> pd.DataFrame:
    """Return a population of the areas that the sample or any survey has."""
    if size is not None:
        raise InputError("size= names a column of population, which is not given.")
    tables = [Table(sample, "sample"), *(Table(frame, f"the survey of {name!r}") for name, frame in surveys.items())]
    tables = [aligned(table, tables[0], parts_of(area)) for table in tables]
    columns = {}
    for name in parts_of(area):
        encoded = [encode(table, name) for table in tables]
        are_integers = [keys.dtype.kind in "iu" for _, keys in encoded]
        if any(are_integers) and not all(are_integers):
            raise InputError(
                f"Column {name!r} holds numbers in one table and text in another. Give population= to join them."
            )
        columns[name] = np.concatenate([keys[codes] for codes, keys in encoded])
    frame = pd.DataFrame(columns).drop_duplicates()
    areas, _ = encode(Table(frame), area)
    return frame.take(np.argsort(areas)).reset_index(drop=True)


def _unknown_shares(records: Records, population: Population) -> tuple[EstimatedShare, ...]:
    """Estimate the areas' shares of each covariate of 0 and 1 that the sample has and the population lacks.

    A weighted sample counts as one of its effective size, with its weighted share of ones.
    """
    shares = []
    for name, column in zip(records.design.names, records.matrix.T, strict=True):
        only_in_sample = name in records.source and name not in population.table.frame
        if only_in_sample and np.isin(column, (0, 1)).all():
            refuse_unless_linear(records.terms, [name], "the formula")
            ones = np.bincount(records.codes, column, len(records.n))
            if records.weights is not None:
                ones = records.effective_n * np.bincount(records.codes, records.shares * column, len(records.n))
            shares.append(estimate_share(name, ones, records.effective_n, records.size))
    return tuple(shares)
