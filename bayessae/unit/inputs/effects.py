"""The effects of a model of units: those that keywords give its areas, and those of its formula's terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.keys import encode, locate, matches
from bayessae.data.periods import steps
from bayessae.data.table import Table, parts_of, plain
from bayessae.effects.base import Layout, RowEffect, members
from bayessae.effects.cluster import Cluster
from bayessae.effects.from_formula import Equation, Kinds, alike, read_linking, written
from bayessae.effects.grouped import Grouped, Parent
from bayessae.effects.linking import Linking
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
    linking, population = keyword_effects(records, means, edges, parent), records.population
    if not terms:
        return linking, frozenset()
    cells = np.append(records.codes, population.area[population.row_cells])
    table, keys = _both_tables(records, terms, linear)
    own = [_decoded(effect, table, keys) for effect in term_effects(records, x, terms, linking, table, cells)]
    return with_terms(linking, own, cells), frozenset(effect.name for effect in own)


def keyword_effects(records: Records, means: Array, edges: Any, parent: str | None) -> Linking:
    """Return the effects of the areas, periods, parents and clusters. ``means`` are the areas' of the design."""
    layout = area_layout(records, parent)
    by_area = Equation(records.outcome, records.design, means, records.n > 0, ())
    linking = read_linking(layout, [by_area], edges, layout.table.frame.index.nlevels > 1, parent, None, Kinds())
    return linking if records.clusters is None else replace(linking, effects=(*linking.effects, Cluster()))


def term_effects(
    records: Records, x: Array, terms: Sequence[Term], linking: Linking, table: Table, cells: Array
) -> list[RowEffect]:
    """Return the effects of the formula's terms. The ``table`` starts with the records. Its rows lie in ``cells``."""
    sampled = np.arange(len(cells)) < len(x)
    taken = [linking.layout.area[cells], *(e.codes[cells] for e in linking.effects if isinstance(e, Parent))]
    padded = np.vstack([x, np.zeros((len(cells) - len(x), x.shape[1]))])
    own = written(Equation(records.outcome, records.design, padded, sampled, terms), table, taken)
    for effect in _intercepts(own):
        if records.clusters is not None and alike(effect.codes[sampled], records.clusters):
            raise InputError(f"The term (1 | {effect.name}) repeats cluster=. Keep one.")
    return [_centred(effect, sampled) for effect in own]


def with_terms(linking: Linking, own: Sequence[RowEffect], cells: Array) -> Linking:
    """Add effects that were read from rows in these ``cells``. Intercepts by period replace the common level."""
    by_period = any(alike(effect.codes, linking.layout.period[cells]) for effect in _intercepts(own))
    effects = [effect for effect in linking.effects if not (by_period and effect.name == "period")]
    return replace(linking, effects=(*effects, *own))


def _intercepts(effects: Sequence[RowEffect]) -> list[Grouped]:
    return [effect for effect in effects if isinstance(effect, Grouped) and effect.intercept]


def _decoded(effect: RowEffect, table: Table, keys: Mapping[str, pd.Index]) -> RowEffect:
    """Give an effect that was read from the codes of its groups their ``keys`` as its levels."""
    if not isinstance(effect, Grouped):
        return effect
    rows = np.empty(len(effect.levels), dtype=np.int64)
    rows[effect.codes] = np.arange(len(effect.codes))
    columns = {name: table.frame[name].to_numpy()[rows] for name in parts_of(effect.key)}
    columns |= {name: keys[name].take(codes) for name, codes in columns.items() if name in keys}
    return replace(effect, levels=plain(Table(pd.DataFrame(columns)).column(effect.key)))


def _centred(effect: RowEffect, sampled: Array) -> RowEffect:
    """A slope's origin and scale are the sample's, so that they do not depend on how the population is given."""
    if not isinstance(effect, Grouped) or effect.intercept or effect.shared is None:
        return effect
    values = effect.shared.design.data
    mean, sd = values[sampled].mean(), values[sampled].std()
    if not sd > 1e-9:
        raise InputError(f"The covariate of ({effect.name}) does not vary in the sample. Remove the term.")
    shared = replace(effect.shared, design=members(effect.codes, (values - mean) / sd))
    return replace(effect, shared=shared, scale=effect.scale / sd, centre=effect.centre + mean / effect.scale)


def note_new_levels(records: Records, key: str, sampled: pd.Index, levels: pd.Index) -> None:
    """Name those of the population's ``levels`` that are not among the ``sampled`` ones."""
    if len(new := levels[matches(levels, sampled) < 0]) and key not in records.population.labels.names:
        name = ":".join(parts_of(key))
        note(f"the effects of {listing(new, 5)} in {name!r}, which no sampled unit has, are predicted")


def _both_tables(records: Records, terms: Sequence[Term], linear: bool) -> tuple[Table, dict[str, pd.Index]]:
    """Put the population's rows below the sample's. Groups become codes: also return the keys that they stand for."""
    population, sample, columns, levels = records.population, records.table, {}, {}
    for term in terms:
        term.refuse_text(sample)
        by_means = linear and bool(term.groups) and [text.strip("`") for text in term.covariates] == term.columns
        fixed = {*records.constant, *population.labels.names, *getattr(population.labels.names[0], "parts", ())}
        varying = [name for name in [*term.groups, *term.columns * (not by_means)] if name not in fixed]
        if varying and population.members is None:
            raise InputError(
                f"The term {term.text} is not linear in {listing(map(repr, varying))}, so its area mean does not "
                "follow from the means in population. Give census=, with a row for each unit or cell."
            )
        for name in term.groups:
            (ours, own_keys), (theirs, keys) = encode(sample, name), encode(population.table, name)
            ours = locate(own_keys, keys, sample.name, population.table.name, f"levels of {name!r}")[ours]
            note_new_levels(records, name, own_keys, keys)
            columns[name] = np.append(ours[records.rows], theirs)
            levels[name] = keys
    for name in (name for term in terms for name in term.columns):
        columns[name] = np.append(sample.complete(name)[records.rows], population.table.complete(name))
        levels.pop(name, None)
    return Table(pd.DataFrame(columns), f"sample and {population.table.name}"), levels
