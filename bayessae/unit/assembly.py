"""From a unit-level model's formula and arguments to its `UnitSpec`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bayessae.data.table import Table
from bayessae.effects.from_formula import TERMS
from bayessae.effects.terms import split_terms
from bayessae.engines.routes import Option, refuse_pairs
from bayessae.errors import choose, note
from bayessae.numerics.arrays import Array
from bayessae.unit.arguments import Arguments
from bayessae.unit.general import complete_cases
from bayessae.unit.general.data import UnitFeatures, read_multilevel
from bayessae.unit.inputs import incomplete
from bayessae.unit.inputs.clusters import CLUSTER_NAMES
from bayessae.unit.inputs.extrapolation import population_warnings
from bayessae.unit.inputs.links import Links
from bayessae.unit.inputs.margins import warn_of_percentages, without_totals
from bayessae.unit.inputs.multipliers import Multipliers, read_multipliers
from bayessae.unit.inputs.outcomes import FAMILIES, amount_of, refuse_means
from bayessae.unit.inputs.population import Population, in_every_period, read_population
from bayessae.unit.inputs.records import Records, read_records
from bayessae.unit.inputs.stages import sampling_cluster
from bayessae.unit.inputs.surveys import (
    OtherSurveys,
    all_areas,
    note_unused_columns,
    read_other_surveys,
    refuse_unless_plain_terms,
)
from bayessae.unit.inputs.units import scaled_units
from bayessae.unit.spec import UnitSpec


class _Sample(NamedTuple):
    """The sample once it is joined to its population, with any gaps in either filled."""

    records: Records
    population_design: Array  # the user's design over the rows of the population's table
    multipliers: Multipliers | None
    surveys: OtherSurveys | None
    warnings: Sequence[str]


def read_spec(formula: str, given: Arguments) -> tuple[UnitSpec, Arguments]:
    """Validate a model. Also return its arguments, with any totals left out and the neighbours as pairs."""
    choose("family", given.family, FAMILIES)
    choose("errors", given.errors, ("normal", "mixture", "flexible"))
    choose("missing_covariates", given.missing_covariates, ("error", "impute"))
    regression, terms = split_terms(formula, TERMS)
    amount = amount_of(given.family, given.trials, given.exposure)
    options = given.options(has_terms=bool(terms))
    refuse_pairs(options)

    keys_from_sample = given.surveys is not None and given.population is None and given.census is None
    if given.surveys is not None:
        refuse_unless_plain_terms(regression, terms, given.surveys)
        if keys_from_sample:
            given = replace(given, population=all_areas(given.area, given.sample, given.surveys, given.size))
    given = _without_totals(given, amount)
    population = _population(regression, given)
    given = given.with_neighbours_as_pairs(population.labels)
    parts = given.features(terms, amount)
    sample = _sample(regression, given, population, parts, keys_from_sample)
    records = sample.records
    rows = sample.population_design

    warnings = population_warnings(records, rows)
    units = None
    if given.family == "normal":
        means = population.by_area(population.cell_means(rows))
        units = scaled_units(records, means, sample.multipliers, given.errors == "mixture", warnings)
        units = replace(units, warnings=(*units.warnings, *sample.warnings))
    links = None if given.links is None else Links.read(records, given.links, sample.multipliers)
    if links is not None and links.perfect:
        options -= {Option.LINKS}
    if not records.imputed:
        options -= {Option.IMPUTE}
    spec = UnitSpec(
        options=options,
        records=records,
        rows=rows,
        parts=parts,
        units=units,
        read_general=partial(read_multilevel, records, rows, parts, units, warnings),
        has_units=population.members is not None,
        links=links,
        surveys=sample.surveys,
    )
    return spec, given


def _population(regression: str, given: Arguments) -> Population:
    """Read the population table or the census. One without periods serves for every period of the sample."""
    population = given.population
    census = given.census
    if given.time is not None:
        periods = Table(given.sample, "sample").column(given.time)
        population = in_every_period(population, "population", periods)
        census = in_every_period(census, "census", periods)
    return read_population(regression, given.area, population, given.size, census, given.block, given.count, given.time)


def _sample(
    regression: str, given: Arguments, population: Population, parts: UnitFeatures, keys_from_sample: bool
) -> _Sample:
    """Join the sample to its population, and fill in what other surveys read and what the census lacks."""
    gaps = incomplete.read_gaps(regression, given.sample, population, given.missing_covariates, parts.columns)
    if gaps is not None:
        sample, population = incomplete.with_stand_ins(given.sample, population, gaps)
        given = replace(given, sample=sample)
    surveys = None
    if given.surveys is None:
        records = records_of(regression, given, population, parts)
    else:
        note_unused_columns(given.surveys, [Table(given.sample, "sample"), population.table])
        without = replace(given, sample=given.sample.drop(columns=list(given.surveys), errors="ignore"))
        coded = Table(given.sample, "sample") if keys_from_sample else population.table
        read = partial(records_of, regression, without, parts=parts)
        records, surveys = read_other_surveys(given.surveys, given.area, population, coded, read, given.family)
    if given.family != "normal":
        refuse_means(records, given.family)
    rows = records.population_design()
    multipliers = read_multipliers(records, given.variance_by, given.variance_power)
    if gaps is None:
        return _Sample(records=records, population_design=rows, multipliers=multipliers, surveys=surveys, warnings=())
    pilot = None if parts.plain else partial(complete_cases.fit_with_effects, records, rows, parts)
    flattening = 1.0 if given.links is None else Links.read(records, given.links).flattening
    records, rows, multipliers, warnings = incomplete.impute(records, rows, gaps, pilot, flattening)
    return _Sample(records=records, population_design=rows, multipliers=multipliers, surveys=surveys, warnings=warnings)


def _without_totals(given: Arguments, amount: str | None) -> Arguments:
    """Take any rows of totals out of those tables whose rows are cells."""
    keys = [key for key in (given.area, given.time) if key is not None]
    if amount is not None:
        given = replace(given, sample=without_totals(Table(given.sample, "sample"), keys, amount, None))
    is_census = given.census is not None
    name = "census" if is_census else "population"
    frame = given.census if is_census else given.population
    count = given.count if is_census else given.size
    if frame is not None and count is None and amount is not None and amount in frame:
        count = amount
    if frame is None or count is None:
        return given
    frame = without_totals(Table(frame, name), keys, count, Table(given.sample, "sample"))
    warn_of_percentages(Table(frame, name), keys, count)
    return replace(given, census=frame) if is_census else replace(given, population=frame)


def records_of(
    regression: str,
    given: Arguments,
    population: Population,
    parts: UnitFeatures,
    joined: Collection[str] | None = None,
) -> Records:
    """A covariate that only the population has is joined to the sample: any, or only those named in ``joined``."""
    unused = [name for name in given.sample if CLUSTER_NAMES.fullmatch(str(name).casefold()) and name != given.area]
    if parts.cluster is None and unused and unused[0] not in parts.columns:
        note(f"the units are taken as independent: if {unused[0]!r} holds clusters, give cluster={unused[0]!r}")
    read = partial(
        read_records,
        regression,
        given.sample,
        given.area,
        population,
        given.weights,
        block=given.block,
        joined=joined,
        amount=parts.amount,
        trials=parts.family == "binomial",
        count=parts.count,
        also=parts.columns,
    )
    records = read(cluster=parts.cluster)
    cluster = sampling_cluster(records, parts.columns, parts.each_may_be_a_cluster)
    return records if cluster == parts.cluster else read(cluster=cluster)
