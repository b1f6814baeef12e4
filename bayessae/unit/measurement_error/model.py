"""The specification of the nested error model with covariates from other surveys."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data import formula as formulas
from bayessae.data.keys import encode
from bayessae.data.labels import aligned
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.readings import refuse_unless_linear, standardise
from bayessae.data.table import Key, Table, parts_of
from bayessae.effects.reading import TERMS
from bayessae.effects.terms import separate
from bayessae.engines.call import Call
from bayessae.engines.unit.graph import Extra
from bayessae.errors import InputError
from bayessae.model import Estimators
from bayessae.results.parts import Estimation
from bayessae.unit.assembly import UnitModel, kept, read_parts, records_of
from bayessae.unit.checks import unit_remedies
from bayessae.unit.classical import calibrated_eb as eb
from bayessae.unit.general.data import Multilevel, read_multilevel
from bayessae.unit.inputs.extrapolation import population_doubts
from bayessae.unit.inputs.population import Population
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.surveys import Surveyed, Surveys, read_surveys
from bayessae.unit.inputs.units import scale
from bayessae.unit.inputs.unknown_shares import Share, estimate_share
from bayessae.unit.measurement_error import hb, with_parts


class MeasurementErrorNestedError(UnitModel):
    """The nested error model with area-level covariates that other surveys read with error.

    After Datta, Torabi, Rao and Liu: y_ij = w_ij'β + x_i'γ + v_i + e_ij, where the true covariates x_i are normal
    across areas, and a survey of its own gives readings of each, with the ``reading_variance``.

    The methods of `fit` are ``"hb"`` and the empirical best predictor by ``"reml"`` or ``"moment"``, which takes
    ``mse`` ("weighted_jackknife", "jackknife"). Each gives ``table("covariates")``, ``table("units")`` and their plots.

    Parameters
    ----------
    formula, sample, area, size, cluster, neighbours, time, parent
        As in `NestedError`.
    population
        As in `NestedError`, for the error-free covariates. The share of a 0/1 covariate that it lacks is estimated.
        Without it, the areas are those of the sample and the surveys.
    surveys
        For each covariate with error, a table with one row per reading: the area's key, and the covariate's column.
    """

    _estimators: ClassVar[Estimators] = {"hb": hb.fit, "reml": eb.fit, "moment": eb.fit}

    def __init__(
        self,
        formula: str,
        sample: TableLike,
        *,
        area: Key,
        surveys: Mapping[str, TableLike],
        population: TableLike | None = None,
        size: str | None = None,
        cluster: Key | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
    ) -> None:
        given = self._arguments = kept(locals())
        area, source = given["area"], given["sample"]
        if not isinstance(surveys, Mapping) or not surveys:
            raise InputError("surveys must map each covariate with error to a table of readings, as in {'x': table}.")
        refuse_unless_linear(formulas.split(separate(formula, TERMS)[0])[1], surveys, "surveys")
        tables = given["surveys"] = {k: as_frame(v, f"the survey of {k!r}") for k, v in surveys.items()}
        if population is None and size is not None:
            raise InputError("size= names a column of population, which is not given.")
        if population is None:
            given["population"] = _all_areas(area, source, tables)
        regression, areas, self._parts = read_parts(formula, given)
        areas = replace(areas, takes_census=False)
        if noisy := [name for name in self._parts.columns if name in tables]:
            raise InputError(f"{noisy[0]!r} is measured with error, so it may enter the formula only as itself.")
        read = read_surveys(tables, area, areas, Table(source, "sample") if population is None else areas.table)

        def records_with(means: Any, shares: Mapping[str, Any]) -> Records:
            columns = dict(zip(read.names, means, strict=True)) | dict(shares)
            filled = replace(areas, table=replace(areas.table, frame=areas.table.frame.assign(**columns)))
            without = {"sample": source.drop(columns=list(read.names), errors="ignore")}
            return records_of(regression, given | without, filled, self._parts)

        rough = np.where(read.counts > 0, read.means, np.nanmean(read.means, axis=1)[:, None])
        records = records_with(rough, {})
        shares = _unknown_shares(records, areas)
        known = {share.name: share.mean for share in shares}
        records = records_with(rough, known) if known else records
        readings = standardise(read.names, read.means, records.population_design()[:, _regressors(records, read)])
        records = records_with(readings.trend + readings.unit[:, None] * readings.values, known)
        rows = records.population_design()
        self._data = Surveyed(scale(records, rows, doubts=population_doubts(records, rows)), read, readings, shares)
        self.formula, self._areas, self._required = formula, records.areas, read.names
        if not self._parts.plain:
            self._multilevel = self._with_parts()

    def _with_parts(self) -> Multilevel:
        units = self._data.units
        return read_multilevel(units.records, units.records.population_design(), self._parts, units)

    def _frequentist(self) -> Estimators:
        return {"reml": with_parts.likelihood(self._multilevel)}

    def _bayesian(self, call: Call, **options: Any) -> Estimation:
        return with_parts.fit(self._data, self._multilevel, call, **options)

    def _plain_blueprint(self, prior: PriorLike) -> Blueprint:
        return hb.blueprint(self._data, prior)[0]

    def _extended(self, prior: PriorLike, extra: Extra | None) -> Blueprint:
        return with_parts.blueprint(self._data, self._multilevel, prior, extra)

    def _remedies(self) -> Mapping[str, str]:
        return self._advised(unit_remedies(self._data.units, options=False))


def _regressors(records: Records, surveys: Surveys) -> list[int]:
    """Return the error-free terms, with whose area means the true covariates may correlate.

    Where the areas with readings are too few for them all, only those that are constant within areas are used.
    """
    free = {term: set(formulas.columns_of([term])) for term in records.design.columns}
    free = {term: names for term, names in free.items() if not names & set(surveys.names)}
    columns = [column for term in free for column in records.design.columns[term]]
    if 2 * len(columns) + len(surveys.names) <= (surveys.counts > 0).sum(axis=1).min():
        return columns
    return [
        column for term, names in free.items() if names <= records.constant for column in records.design.columns[term]
    ]


def _all_areas(area: str, sample: pd.DataFrame, surveys: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    tables = [Table(sample, "sample"), *(Table(frame, f"the survey of {name!r}") for name, frame in surveys.items())]
    tables, every = [aligned(table, tables[0], parts_of(area)) for table in tables], {}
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
