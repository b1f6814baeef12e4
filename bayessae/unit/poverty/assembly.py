"""From a poverty map's formula and arguments to its validated data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.labels import aligned
from bayessae.data.stream import Stream
from bayessae.data.table import Table, key_of, parts_of
from bayessae.effects.from_formula import TERMS
from bayessae.effects.terms import Term, split_terms
from bayessae.effects.time import Series
from bayessae.engines import routes
from bayessae.engines.routes import Option
from bayessae.errors import choose
from bayessae.unit.arguments import Arguments, refuse_unless_name
from bayessae.unit.assembly import records_of
from bayessae.unit.general.data import UnitFeatures
from bayessae.unit.inputs.clusters import names_clusters, refuse_unidentified
from bayessae.unit.inputs.effects import area_layout
from bayessae.unit.inputs.population import Population
from bayessae.unit.inputs.surveys import Surveys, note_unused_columns, read_surveys, refuse_unless_plain_terms
from bayessae.unit.poverty.census_columns import CensusColumns
from bayessae.unit.poverty.census_counts import CensusCounts, count_areas, screened
from bayessae.unit.poverty.data import PovertyData, has_zeros
from bayessae.unit.poverty.indicators import read_indicators
from bayessae.unit.poverty.line import line_warnings, read_line
from bayessae.unit.poverty.links import SampledLinks
from bayessae.unit.poverty.terms import FormulaTerms
from bayessae.unit.poverty.transform import read_transform


@dataclass(frozen=True, kw_only=True)
class PovertyArguments:
    """`PovertyMap` says what each means."""

    sample: Any
    area: Any
    census: Any
    count: str | None
    household_size: str | None
    weights: str | None
    line: Any
    transform: str | None
    shift: float | None
    indicators: Sequence[Any] | Mapping[str, Any]
    errors: str | None
    cluster: Any
    neighbours: Any
    time: str | None
    parent: str | None
    sample_in_census: bool
    correct_link: Any
    block: str | None
    audit: Any
    surveys: Any

    def of_welfare(self) -> Arguments:
        """Return those of the nested error model of transformed welfare, with their tables read."""
        choose("errors", self.errors, (None, "normal", "flexible", "mixture"))
        refuse_unless_name("household_size", self.household_size)
        refuse_unless_name("count", self.count)
        return Arguments(
            sample=self.sample,
            area=self.area,
            weights=self.weights,
            errors=self.errors or "normal",
            cluster=self.cluster,
            neighbours=self.neighbours,
            time=self.time,
            parent=self.parent,
            correct_link=self.correct_link,
            block=self.block,
            audit=self.audit,
            surveys=self.surveys,
        ).read()


class _CountedCensus(NamedTuple):
    """A census after its first pass, which counts each area's households and finds the levels of any groups."""

    stream: Stream
    columns: CensusColumns
    counts: CensusCounts
    population: Population
    readings: Surveys | None  # from other surveys, whose means by area the population then has


def read_poverty(formula: str, given: PovertyArguments) -> tuple[PovertyData, Arguments]:
    """Return the data, and the arguments of the model of welfare as they were read."""
    regression, terms = split_terms(formula, TERMS)
    indicators = read_indicators(given.indicators)
    welfare = given.of_welfare()
    surveyed = tuple(welfare.surveys or ())
    if welfare.surveys is not None:
        refuse_unless_plain_terms(regression, terms, welfare.surveys)
        note_unused_columns(welfare.surveys, [Table(welfare.sample, "sample")])
        welfare = replace(welfare, sample=welfare.sample.drop(columns=list(surveyed), errors="ignore"))

    census = _count_census(given, welfare, terms)
    welfare = welfare.with_neighbours_as_pairs(census.population.labels)
    features = welfare.features(terms)
    welfare = replace(welfare, sample=_coded_as_census(welfare, regression, features, census))
    records = records_of(regression, welfare, census.population, features, joined=surveyed)

    options = welfare.options(has_terms=bool(terms)) | {Option.POVERTY}
    links = None
    if welfare.links is not None:
        blocks = None if welfare.block is None else census.counts.levels[welfare.block]
        links = SampledLinks.read(records, welfare.links, blocks)
        if links.sure:
            links = None
            options -= {Option.LINKS}
    routes.refuse_pairs(options)

    columns = census.columns
    header = Table(pd.DataFrame(columns=census.stream.partitions[0].names))
    if records.cluster is not None and names_clusters(header, records.cluster):
        columns = replace(columns, cluster=records.cluster)
    refuse_unidentified(records, each_may_be_alone=False)
    layout = area_layout(records, welfare.parent)
    if welfare.time is not None:
        Series.read(layout, records.n > 0, None)  # to refuse too few periods before the census is tallied

    sizes = columns.sizes(records.table)[records.rows]
    needs_line = any(indicator.kind == "shortfall" for indicator in indicators)
    line = read_line(given.line, records, sizes, needs_line)
    data = PovertyData(
        records=records,
        census=census.stream,
        columns=columns,
        sizes=sizes,
        people=census.population.table.frame["census people"].to_numpy(),
        transform=read_transform(records, given.transform, given.shift, features.flexible and has_zeros(records)),
        line=line,
        indicators=indicators,
        warnings=line_warnings(line, records) if needs_line else [],
        features=features,
        options=options,
        terms=FormulaTerms.read(records, features, census.counts.levels) if terms else None,
        flexible=given.errors in (None, "flexible"),
        in_census=bool(given.sample_in_census),
        links=links,
        surveys=census.readings,
    )
    _refuse_unsampled_levels(data)
    return data, welfare


def _count_census(given: PovertyArguments, welfare: Arguments, terms: Sequence[Term]) -> _CountedCensus:
    """Make the first pass over the census, and add any other surveys' means to its areas."""
    sample = Table(welfare.sample, "sample")
    time = welfare.time
    periods = None if time is None else sample.column(time)
    stream = Stream(given.census, "census")
    has_periods = time is not None and bool(stream.partitions) and stream.head([time]).has(time)
    columns = CensusColumns(welfare.area, given.count, given.household_size, time=time if has_periods else None)
    stream = screened(stream, columns, sample)
    groups = list(dict.fromkeys(key_of(term.groups) for term in terms if term.groups))
    if welfare.block is not None and welfare.block not in groups:
        groups.append(welfare.block)
    counts = count_areas(stream, columns, groups, periods)
    population = counts.population(columns, periods)

    readings = None
    if welfare.surveys is not None:
        note_unused_columns(welfare.surveys, [stream.head(list(welfare.surveys))])
        readings = read_surveys(welfare.surveys, welfare.area, population, stream.head(list(parts_of(welfare.area))))
        frame = population.table.frame.assign(**readings.columns)
        population = replace(population, table=replace(population.table, frame=frame))
    return _CountedCensus(stream=stream, columns=columns, counts=counts, population=population, readings=readings)


def _coded_as_census(
    welfare: Arguments, regression: str, features: UnitFeatures, census: _CountedCensus
) -> pd.DataFrame:
    """Recode the sample's columns as the census has them, where either table has value labels."""
    _, covariates = formulas.split(regression)
    names = [
        *parts_of(welfare.area),
        *parts_of(welfare.cluster or welfare.area),
        *formulas.columns_of(covariates),
        *features.columns,
        *census.columns.keys[1:],
        *parts_of(welfare.block or welfare.area),
    ]
    names = [name for name in names if name not in (welfare.surveys or ())]
    return aligned(Table(welfare.sample, "sample"), census.stream.head(names), names).frame


def _refuse_unsampled_levels(data: PovertyData) -> None:
    """Refuse a category's levels that no sampled unit has, as far as they are known before the census is tallied."""
    records = data.records
    census = data.census
    for name in formulas.categories(records.design):
        if name == data.features.time:
            known = Table(pd.DataFrame({name: data.periods}), "census")
        elif isinstance(census.source, pd.DataFrame):
            known = Table(census.source, "census")
        else:
            continue
        formulas.refuse_levels_outside(known, name, records.table.column(name).unique(), "sampled unit")
