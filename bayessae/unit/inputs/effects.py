"""The effects of a model of units: those that keywords give its areas, and those of its formula's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, locate, matches
from bayessae.data.periods import period_distances
from bayessae.data.table import Table, parts_of, plain_keys
from bayessae.effects.base import Layout, RowEffect, indicator_design
from bayessae.effects.cluster import Cluster
from bayessae.effects.from_formula import Equation, Kinds, effects_of_terms, read_linking, same_groups
from bayessae.effects.grouped import Grouped, Parent
from bayessae.effects.linking import Linking
from bayessae.effects.terms import Term
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records

_LEAST_SD = 1e-9  # of a slope's covariate in the sample, where it has the SD 1 in both tables together


def area_layout(records: Records, parent: str | None) -> Layout:
    """Lay the areas out on a grid of places by periods, with the column of each one's ``parent``."""
    population = records.population
    labels = population.labels
    table = Table(pd.DataFrame(index=labels), population.table.name, "area")
    if parent is not None:
        population.table.column(parent)  # It refuses a column that is not there.
        table = replace(table, frame=population.area_table()).named([parent])
        if population.members is not None and parent not in (*table.frame, *labels.names):
            raise InputError(
                f"Column {parent!r} of census varies within areas. Give each area one parent, or write (1 | {parent}) "
                "in the formula."
            )
    if labels.nlevels == 1:
        periods = np.zeros(len(labels), int)
        period_steps = np.zeros(1, np.int64)
    else:
        periods = np.asarray(labels.codes[1], dtype=np.int64)
        period_steps, warnings = period_distances(labels.levels[1], population.table.column(labels.names[1]))
        warn(*warnings)
    return Layout(table=table, area=population.places, period=periods, steps=period_steps, outcomes=1)


def read_effects(
    records: Records, x: Array, means: Array, terms: Sequence[Term], edges: Any, parent: str | None, linear: bool
) -> tuple[Linking, frozenset[str]]:
    """Return the effects, and the names of those whose designs have the sample's rows and then the population's.

    ``x`` is the records' dense design, and ``means`` the population's by area. The model is ``linear`` if its link is
    the identity.
    """
    linking = keyword_effects(records, means, edges, parent)
    if not terms:
        return linking, frozenset()
    areas = np.append(records.codes, records.population.row_areas)
    table, keys = _both_tables(records, terms, linear)
    of_terms = [_decoded(effect, table, keys) for effect in term_effects(records, x, terms, linking, table, areas)]
    return with_terms(linking, of_terms, areas), frozenset(effect.name for effect in of_terms)


def keyword_effects(records: Records, means: Array, edges: Any, parent: str | None) -> Linking:
    """Return the effects of the areas, periods, parents and clusters. ``means`` are the design's, (areas, terms)."""
    layout = area_layout(records, parent)
    by_area = Equation(outcome=records.outcome, design=records.design, x=means, sampled=records.n > 0, terms=())
    has_periods = layout.table.frame.index.nlevels > 1
    linking = read_linking(layout, [by_area], edges, has_periods, parent, {}, Kinds())
    if records.clusters is None:
        return linking
    return replace(linking, effects=(*linking.effects, Cluster()))


def term_effects(
    records: Records, x: Array, terms: Sequence[Term], linking: Linking, table: Table, cells: Array
) -> list[RowEffect]:
    """Return the effects of the formula's terms.

    The ``table`` starts with the records, whose dense design is ``x``. Each of its rows lies in one of the ``cells``,
    which is an area in one period.
    """
    sampled = np.arange(len(cells)) < len(x)
    groups_with_effects = [linking.layout.area[cells]]
    groups_with_effects += [effect.codes[cells] for effect in linking.effects if isinstance(effect, Parent)]
    padded = np.vstack([x, np.zeros((len(cells) - len(x), x.shape[1]))])
    equation = Equation(outcome=records.outcome, design=records.design, x=padded, sampled=sampled, terms=terms)
    effects = effects_of_terms(equation, table, groups_with_effects)
    for effect in _intercepts(effects):
        if records.clusters is not None and same_groups(effect.codes[sampled], records.clusters):
            raise InputError(f"The term (1 | {effect.name}) repeats cluster=. Keep one.")
    return [_centred(effect, sampled) for effect in effects]


def with_terms(linking: Linking, of_terms: Sequence[RowEffect], cells: Array) -> Linking:
    """Add effects that were read from rows in these ``cells``. Intercepts by period replace the common level."""
    effects = list(linking.effects)
    if any(same_groups(effect.codes, linking.layout.period[cells]) for effect in _intercepts(of_terms)):
        effects = [effect for effect in effects if effect.name != "period"]
    return replace(linking, effects=(*effects, *of_terms))


def _intercepts(effects: Sequence[RowEffect]) -> list[Grouped]:
    return [effect for effect in effects if isinstance(effect, Grouped) and effect.intercept]


def _decoded(effect: RowEffect, table: Table, keys: Mapping[str, pd.Index]) -> RowEffect:
    """Give an effect that was read from the codes of its groups their ``keys`` as its levels."""
    if not isinstance(effect, Grouped):
        return effect
    row_of_level = np.empty(len(effect.levels), dtype=np.int64)
    row_of_level[effect.codes] = np.arange(len(effect.codes))
    columns = {}
    for name in parts_of(effect.key):
        values = table.frame[name].to_numpy()[row_of_level]
        columns[name] = keys[name].take(values) if name in keys else values
    return replace(effect, levels=plain_keys(Table(pd.DataFrame(columns)).column(effect.key)))


def _centred(effect: RowEffect, sampled: Array) -> RowEffect:
    """Standardise a random slope's covariate by the ``sampled`` rows, so that the population's form does not matter.

    Its design is z = scale × (covariate − centre). For the sample's mean m and SD s of z, (z − m) / s has the same
    form, with scale / s and centre + m / scale.
    """
    if not isinstance(effect, Grouped) or effect.intercept or effect.shared is None:
        return effect
    values = effect.shared.design.data
    mean = values[sampled].mean()
    sd = values[sampled].std()
    if not sd > _LEAST_SD:
        raise InputError(f"The covariate of ({effect.name}) does not vary in the sample. Remove the term.")
    shared = replace(effect.shared, design=indicator_design(effect.codes, (values - mean) / sd))
    return replace(effect, shared=shared, scale=effect.scale / sd, centre=effect.centre + mean / effect.scale)


def note_new_levels(records: Records, key: str, sampled: pd.Index, levels: pd.Index) -> None:
    """Name those of the population's ``levels`` that are not among the ``sampled`` ones."""
    new = levels[matches(levels, sampled) < 0]
    if len(new) and key not in records.population.labels.names:
        name = ":".join(parts_of(key))
        note(f"the effects of {listing(new, 5)} in {name!r}, which no sampled unit has, are predicted")


def _both_tables(records: Records, terms: Sequence[Term], linear: bool) -> tuple[Table, dict[str, pd.Index]]:
    """Put the population's rows below the sample's, in the columns that the ``terms`` read.

    Groups become codes: also return the keys that they stand for.
    """
    sample = records.table
    population = records.population.table
    columns = {}
    levels = {}
    for term in terms:
        term.refuse_text(sample)
        _refuse_means(records, term, linear)
        for name in term.groups:
            record_codes, sample_keys = encode(sample, name)
            row_codes, keys = encode(population, name)
            record_codes = locate(sample_keys, keys, sample.name, population.name, f"levels of {name!r}")[record_codes]
            note_new_levels(records, name, sample_keys, keys)
            columns[name] = np.append(record_codes[records.rows], row_codes)
            levels[name] = keys
    for term in terms:
        for name in term.columns:  # A column that is both a group and a covariate keeps its numbers.
            columns[name] = np.append(sample.complete(name)[records.rows], population.complete(name))
            levels.pop(name, None)
    return Table(pd.DataFrame(columns), f"sample and {population.name}"), levels


def _refuse_means(records: Records, term: Term, linear: bool) -> None:
    """Refuse a table of means if the term's area mean does not follow from it.

    It follows if all that the term reads is constant within cells. In a ``linear`` model, the plain covariate of a
    random slope may vary too.
    """
    population = records.population
    if population.members is not None:
        return
    plain_slope = bool(term.groups) and [text.strip("`") for text in term.covariates] == term.columns
    must_be_constant = [*term.groups] if linear and plain_slope else [*term.groups, *term.columns]
    area_key = population.labels.names[0]
    constant = {*records.constant, *population.labels.names, *getattr(area_key, "parts", ())}
    varying = [name for name in must_be_constant if name not in constant]
    if varying:
        raise InputError(
            f"The term {term.text} is not linear in {listing(map(repr, varying))}, so its area mean does not "
            "follow from the means in population. Give census=, with a row for each unit or cell."
        )
