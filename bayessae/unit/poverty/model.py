"""The specification of a poverty map."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data import formula as formulas
from bayessae.data.labels import aligned
from bayessae.data.neighbours import edge_list
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.stream import Stream
from bayessae.data.table import Key, Table, key_of, parts_of
from bayessae.effects.from_formula import TERMS
from bayessae.effects.terms import separate
from bayessae.effects.time import Series
from bayessae.engines import routes
from bayessae.engines.routes import Option
from bayessae.errors import choose
from bayessae.model import Estimators, Model
from bayessae.results.parts import Estimation
from bayessae.unit.arguments import Arguments
from bayessae.unit.assembly import records_of
from bayessae.unit.general.data import UnitFeatures
from bayessae.unit.inputs.clusters import names_clusters, refuse_unseen
from bayessae.unit.inputs.effects import area_layout
from bayessae.unit.inputs.surveys import note_unused_columns, read_surveys, refuse_unless_plain_terms, survey_tables
from bayessae.unit.poverty import estimators
from bayessae.unit.poverty.census import Columns, count_areas, screened
from bayessae.unit.poverty.data import Poverty, has_zeros
from bayessae.unit.poverty.indicators import read_indicators
from bayessae.unit.poverty.line import line_warnings, read_line
from bayessae.unit.poverty.links import SampledLinks
from bayessae.unit.poverty.terms import Terms
from bayessae.unit.poverty.transform import read_transform


class PovertyMap(Model):
    """Poverty and inequality by area, from a nested error model of transformed welfare and a census of covariates.

    The methods of `fit` are ``"hb"``, and ``"reml"``: the empirical best predictor, with ``mse="bootstrap"``. Estimates
    are indexed by area and indicator. Each fit has the tables "units", "census" and "distributions". An active Dask
    client reads the census and runs the bootstrap.

    ``"reblup"`` resists outliers, and assumes no shape for the errors. It adds residuals, by ``"area"`` or ``"pooled"``
    as ``residuals`` says, to a robust fit with the constant ``huber``. They are held within ``clip`` robust SDs.

    Parameters
    ----------
    formula, sample, area, weights, cluster, neighbours, time, parent
        As in `NestedError`, with one row per household and welfare per person as the outcome. The formula may have
        (1 | g), (x | g) and s(x). With ``time``, estimates are by area, period and indicator, each fit has the table
        "changes", and a census without that column stands for every period.
    census
        One row per household, the sampled ones included: a frame, a Parquet or CSV file, or a folder of them.
    count
        The column of the census that says how many households a row stands for.
    household_size
        The column, in both tables, of the people in a household. Indicators then count people.
    line
        The poverty line: an amount, or a share of the sample's weighted median. With ``time``, that is each period's
        own median, while an amount holds in every period.
    transform, shift
        "none", "log", "shifted_log" or "box_cox". The Box-Cox power is estimated, and so is the shift of "shifted_log"
        unless it is given.
    indicators
        Any of "mean", "headcount", "gap", "severity", "gini", "median", a percentile such as "q10", and functions of
        (welfare, weights). A mapping gives them names.
    errors
        "flexible", "normal" or "mixture", as in `NestedError`. By default they are flexible under ``"hb"``, and normal
        under ``"reml"``. With "flexible", households with no welfare at all get a model of their own.
    sample_in_census
        False if the survey's households cannot be found in the census. Every household is then predicted (CensusEB).
    correct_link, audit, block
        As in `NestedError`, for welfare that was linked to the census's records with error. ``block`` is a column of
        both tables. The covariates, ``household_size`` and the weights are taken to be the record's own.
    surveys
        As in `NestedError`: a table of readings for each area-level covariate that another survey reads with error.
        Neither the sample nor the census needs those covariates.
    """

    _estimators: ClassVar[Estimators] = {
        "hb": estimators.bayesian,
        "reml": estimators.best,
        "reblup": estimators.robust,
    }

    def __init__(
        self,
        formula: str,
        sample: TableLike,
        *,
        area: Key,
        census: TableLike,
        count: str | None = None,
        household_size: str | None = None,
        weights: str | None = None,
        line: float | str = "60% of median",
        transform: str | None = "log",
        shift: float | None = None,
        indicators: Sequence[Any] | Mapping[str, Any] = ("mean", "headcount", "gap"),
        errors: str | None = None,
        cluster: Key | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        sample_in_census: bool = True,
        correct_link: float | Mapping[Any, float] | pd.Series | None = None,
        block: str | None = None,
        audit: TableLike | None = None,
        surveys: Mapping[str, TableLike] | None = None,
    ) -> None:
        area, cluster = key_of(area), None if cluster is None else key_of(cluster, "cluster")
        choose("errors", errors, (None, "normal", "flexible", "mixture"))
        regression, terms = separate(formula, TERMS)
        wanted, sample = read_indicators(indicators), as_frame(sample, "sample")
        tables = None if surveys is None else survey_tables(surveys)
        read_elsewhere = tuple(tables or ())
        if tables is not None:
            refuse_unless_plain_terms(regression, terms, tables)
            note_unused_columns(tables, [Table(sample, "sample")])
            sample = sample.drop(columns=list(tables), errors="ignore")
        periods = None if time is None else Table(sample, "sample").column(time)
        stream = Stream(census, "census")
        timed = time is not None and bool(stream.partitions) and stream.head([time]).has(time)
        columns = Columns(area, count, household_size, time=time if timed else None)
        stream = screened(stream, columns, Table(sample, "sample"))
        groups = list(dict.fromkeys(key_of(term.groups) for term in terms if term.groups))
        if block is not None and block not in groups:
            groups.append(block)
        counted = count_areas(stream, columns, groups, periods)
        population = counted.population(columns, periods)
        readings = None
        if tables is not None:
            note_unused_columns(tables, [stream.head(list(tables))])
            readings = read_surveys(tables, area, population, stream.head(list(parts_of(area))))
            frame = population.table.frame.assign(**readings.columns)
            population = replace(population, table=replace(population.table, frame=frame))
        edges = None if neighbours is None else edge_list(neighbours, area, population.labels.unique(level=0))
        parts = UnitFeatures(terms, cluster, edges, time, parent, errors=errors or "normal")
        names = [*parts_of(area), *parts_of(cluster or area), *formulas.columns_of(formulas.split(regression)[1])]
        names += [*parts.columns, *columns.keys[1:], *parts_of(block or area)]
        names = [name for name in names if name not in read_elsewhere]
        sample = aligned(Table(sample, "sample"), stream.head(names), names).frame
        given = Arguments(
            sample=sample,
            area=area,
            weights=weights,
            errors=parts.errors,
            cluster=cluster,
            neighbours=edges,
            time=time,
            parent=parent,
            correct_link=dict(correct_link) if isinstance(correct_link, Mapping | pd.Series) else correct_link,
            block=block,
            audit=None if audit is None else as_frame(audit, "audit"),
            surveys=tables,
        )
        records = records_of(regression, given, population, parts, joined=read_elsewhere)
        options = given.options(has_terms=bool(terms)) | {Option.POVERTY}
        links = None
        if given.links is not None:
            links = SampledLinks.read(records, given.links, None if block is None else counted.levels[block])
            if links.sure:
                links, options = None, options - {Option.LINKS}
        routes.refuse_pairs(options)
        header = Table(pd.DataFrame(columns=stream.partitions[0].names))
        if records.cluster is not None and names_clusters(header, records.cluster):
            columns = replace(columns, cluster=records.cluster)
        refuse_unseen(records, each_may_be_alone=False)
        layout = area_layout(records, parent)
        if time is not None:
            Series.read(layout, records.n > 0, None)  # to refuse too few periods before the census is tallied
        sizes = columns.sizes(records.table)[records.rows]
        needs_line = any(indicator.kind == "shortfall" for indicator in wanted)
        poverty_line = read_line(line, records, sizes, needs_line)
        self._data = Poverty(
            records=records,
            census=stream,
            columns=columns,
            sizes=sizes,
            people=population.table.frame["census people"].to_numpy(),
            transform=read_transform(records, transform, shift, parts.flexible and has_zeros(records)),
            line=poverty_line,
            indicators=wanted,
            warnings=line_warnings(poverty_line, records) if needs_line else [],
            parts=parts,
            options=options,
            terms=Terms.read(records, parts, counted.levels) if terms else None,
            flexible=errors in (None, "flexible"),
            in_census=bool(sample_in_census),
            links=links,
            surveys=readings,
        )
        _refuse_unsampled_levels(self._data)
        self.formula, self._areas = formula, self._data.areas
        self._required = read_elsewhere
        self._remember(
            sample=records.source,
            area=area,
            census=stream.source if isinstance(stream.source, pd.DataFrame) else stream,
            count=count,
            household_size=household_size,
            weights=weights,
            line=line,
            transform=transform,
            shift=shift,
            indicators=indicators,
            errors=errors,
            cluster=cluster,
            neighbours=edges,
            time=time,
            parent=parent,
            sample_in_census=sample_in_census,
            correct_link=given.correct_link,
            block=block,
            audit=given.audit,
            surveys=tables,
        )

    def _remedies(self) -> Mapping[str, str]:
        if self._data.transform.unknown is not None:
            return {}
        advice = "Check the data, or try transform='shifted_log' or 'box_cox', which fit the transform to them."
        return dict.fromkeys(("units", "shape", "unit spread"), advice)

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return estimators.blueprint(self._data, prior, None)

    def _extended(self, prior: PriorLike, extra: Callable[..., Any]) -> Blueprint:
        return estimators.blueprint(self._data, prior, extra)

    def _methods(self) -> Estimators:
        return {name: self._estimators[name] for name in routes.methods(self._data.options)}

    def _estimator(self, method: str) -> Callable[..., Estimation]:
        if not isinstance(method, str) or method not in self._estimators:
            choose("method", method, self._methods())
        routes.route(self._data.options, method)
        return self._estimators[method]


def _refuse_unsampled_levels(data: Poverty) -> None:
    """Refuse a category's levels that no sampled unit has, as far as they are known before the census is tallied."""
    records, census = data.records, data.census
    for name in formulas.categories(records.design):
        if name == data.parts.time:
            known = Table(pd.DataFrame({name: data.periods}), "census")
        elif isinstance(census.source, pd.DataFrame):
            known = Table(census.source, "census")
        else:
            continue
        formulas.refuse_levels_outside(known, name, records.table.column(name).unique(), "sampled unit")
