"""The effects of a model of units: those that keywords give its areas, and those of its formula's terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, locate, matches
from bayessae.data.periods import steps
from bayessae.data.table import Table
from bayessae.effects.base import Effect, Layout, members
from bayessae.effects.cluster import Cluster
from bayessae.effects.grouped import Grouped, Parent
from bayessae.effects.linking import Linking
from bayessae.effects.reading import Equation, Kinds, alike, read_linking, written
from bayessae.effects.terms import Term
from bayessae.errors import InputError, listing, note, warn
from bayessae.numerics.arrays import Array
from bayessae.unit.inputs.records import Records


def area_layout(records: Records, parent: str | None) -> Layout:
    population, labels = records.population, records.population.labels
    table = Table(pd.DataFrame(index=labels), population.table.name, "area")
    if parent is not None:
        population.table.column(parent)
        table = replace(table, frame=population.area_table()).named([parent])
        if population.members is not None and parent not in (*table.frame, *labels.names):
            raise InputError(
                f"Column {parent!r} of census varies within areas. Give each area one parent, or write (1 | {parent}) "
                "in the formula."
            )
    if labels.nlevels == 1:
        return Layout(table, np.arange(len(labels)), np.zeros(len(labels), int), np.zeros(1, np.int64), 1)
    distances, doubts = steps(labels.levels[1], population.table.column(labels.names[1]))
    warn(*doubts)
    return Layout(table, population.places, np.asarray(labels.codes[1], dtype=np.int64), distances, 1)


def read_effects(
    records: Records, x: Array, means: Array, terms: Sequence[Term], edges: Any, parent: str | None, linear: bool
) -> tuple[Linking, frozenset[str]]:
    """Return the effects, and the names of those whose designs have the sample's rows and then the population's."""
    layout, population = area_layout(records, parent), records.population
    by_area = Equation(records.outcome, records.design, means, records.n > 0, ())
    linking = read_linking(layout, [by_area], edges, layout.table.frame.index.nlevels > 1, parent, None, Kinds())
    effects, own = [*linking.effects, *[Cluster()] * (records.clusters is not None)], list[Effect]()
    if terms:
        cells = np.append(records.codes, population.area[population.row_cells])
        sampled, table = np.arange(len(cells)) < len(x), _both_tables(records, terms, linear)
        taken = [layout.area[cells], *(e.codes[cells] for e in effects if isinstance(e, Parent))]
        padded = np.vstack([x, np.zeros((len(cells) - len(x), x.shape[1]))])
        own = written(Equation(records.outcome, records.design, padded, sampled, terms), table, taken)
        for effect in (e for e in own if isinstance(e, Grouped) and e.intercept):
            if records.clusters is not None and alike(effect.codes[sampled], records.clusters):
                raise InputError(f"The term (1 | {effect.name}) repeats cluster=. Keep one.")
            if alike(effect.codes, layout.period[cells]):
                effects = [e for e in effects if e.name != "period"]
        own = [_centred(effect, sampled) for effect in own]
    return replace(linking, effects=(*effects, *own)), frozenset(effect.name for effect in own)


def _centred(effect: Effect, sampled: Array) -> Effect:
    """A slope's origin and scale are the sample's, so that they do not depend on how the population is given."""
    if not isinstance(effect, Grouped) or effect.intercept or effect.shared is None:
        return effect
    values = effect.shared.design.data
    mean, sd = values[sampled].mean(), values[sampled].std()
    if not sd > 1e-9:
        raise InputError(f"The covariate of ({effect.name}) does not vary in the sample. Remove the term.")
    shared = replace(effect.shared, design=members(effect.codes, (values - mean) / sd))
    return replace(effect, shared=shared, unit=effect.unit / sd)


def _both_tables(records: Records, terms: Sequence[Term], linear: bool) -> Table:
    """Put the population's rows below the sample's, with each level written as the population writes it."""
    population, sample, columns = records.population, records.table, {}
    for term in terms:
        term.refuse_text(sample)
        plain = linear and bool(term.groups) and [text.strip("`") for text in term.covariates] == term.columns
        fixed = {*records.constant, *population.labels.names, *getattr(population.labels.names[0], "parts", ())}
        varying = [name for name in [*term.groups, *term.columns * (not plain)] if name not in fixed]
        if varying and population.members is None:
            raise InputError(
                f"The term {term.text} is not linear in {listing(map(repr, varying))}, so its area mean does not "
                "follow from the means in population. Give census=, with a row for each unit or cell."
            )
        for name in term.groups:
            (ours, own_keys), (theirs, keys) = encode(sample, name), encode(population.table, name)
            ours = locate(own_keys, keys, sample.name, population.table.name, f"levels of {name!r}")[ours]
            if len(new := keys[matches(keys, own_keys) < 0]) and name not in population.labels.names:
                note(f"the effects of {listing(new, 5)} in {name!r}, which no sampled unit has, are predicted")
            columns[name] = np.append(ours[records.rows], theirs)
    for name in (name for term in terms for name in term.columns):
        columns[name] = np.append(sample.complete(name)[records.rows], population.table.complete(name))
    return Table(pd.DataFrame(columns), f"sample and {population.table.name}")
