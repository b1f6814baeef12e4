"""How much a record of the sample and a row of the population stand for: one unit, some trials, or an exposure."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.data.keys import matches
from bayessae.data.table import Table, plain_keys
from bayessae.errors import InputError, listing, naming, note
from bayessae.numerics.arrays import Array, group_codes
from bayessae.unit.inputs.population import ROUNDING, Population, read_counts


@dataclass(frozen=True)
class Amounts:
    """The units, trials or exposure of the sample's records and of the population's rows."""

    sample: Array  # (records,)
    population: Array  # (rows of the population's table,). Unless `finite`, they only weight the rows.
    finite: bool  # whether the two are known to be of one kind, so that the sample is a part of the population


def single_units(records: int, population: Population) -> Amounts:
    """Return the amounts of a sample in which each record is one unit."""
    sizes = population.row_sizes
    finite = bool(np.isfinite(sizes).all())
    return Amounts(sample=np.ones(records), population=sizes if finite else np.ones(len(sizes)), finite=finite)


def read_amounts(
    sample: Table,
    cells: Array,
    population: Population,
    name: str,
    *,
    trials: bool,
    count: str | None,
    unshared: Collection[str],
) -> Amounts:
    """Read the column ``name``, of ``trials`` or of exposure, from both tables.

    A population without that column may still count the same things, if its units are the trials. ``count`` is the
    census's column of units. The records lie in the population's ``cells``, and the columns ``unshared`` do not
    describe a census cell.
    """
    table = population.table
    sampled = sample.positive(name)
    units = single_units(len(sample), population)
    of_rows = units.population
    if name == count:
        finite = units.finite
    elif table.has_amounts(name):
        stated = read_counts(table, name)  # A table of means has each cell's total, and a census each unit's amount.
        of_rows = stated if population.members is None else stated * units.population
        finite = True
    elif trials and count is not None:
        finite = units.finite
    elif trials and units.finite and _are_cells_of(sample, cells, sampled, population, unshared):
        note(f"the records are cells of {table.name}, so each of its units is one trial")
        finite = True
    else:
        note(f"{table.name} has no column {name!r}, so the target is the mean of its units' expected rates")
        finite = False
    amounts = Amounts(sample=sampled, population=of_rows, finite=finite)
    _refuse_excess(amounts, cells, population, name)
    return amounts


def _are_cells_of(
    sample: Table, cells: Array, trials: Array, population: Population, unshared: Collection[str]
) -> bool:
    """Say whether the records are counts of the population's units, and not units with several trials each.

    They are if no two agree on the area and the other columns that the tables share, and the population has at least as
    many units that agree with each record as that has trials.
    """
    census = population.table.frame
    shared = []
    if population.members is not None:
        shared = [name for name in sample.frame if name in census and name not in unshared]
    kinds = np.append(cells, population.row_cells)  # of the records and then the rows: equal where all columns agree
    for name in shared:
        try:
            sample_codes, sample_levels = pd.factorize(sample.frame[name], use_na_sentinel=False)
            census_codes, census_levels = pd.factorize(census[name], use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # such as a column of lists
            continue
        positions = _positions_of_levels(plain_keys(sample_levels), plain_keys(census_levels))
        if (positions < 0).any():
            return False
        kinds = group_codes(kinds, np.append(positions[sample_codes], census_codes))[0]
    record_kinds = kinds[: len(sample)]
    row_kinds = kinds[len(sample) :]
    available = np.bincount(row_kinds, population.row_sizes, kinds.max() + 1)
    all_distinct = len(np.unique(record_kinds)) == len(record_kinds)
    return all_distinct and bool((trials <= available[record_kinds]).all())


def _positions_of_levels(levels: pd.Index, among: pd.Index) -> Array:
    """Find ``levels`` ``among`` others, or give −1. Floats must be equal, and anything else is matched as a key."""
    if "f" in (levels.dtype.kind, among.dtype.kind):
        return among.get_indexer(levels)
    return matches(levels, among)


def _refuse_excess(amounts: Amounts, cells: Array, population: Population, name: str) -> None:
    """Refuse a cell that has no trials or exposure in the population, or in a finite one less than in the sample."""
    totals = np.bincount(population.row_cells, amounts.population)
    sampled = np.bincount(cells, amounts.sample, len(totals))
    wrong = totals == 0
    if amounts.finite:
        wrong |= sampled > totals * (1 + ROUNDING)
    if wrong.any():
        pairs = zip(sampled[wrong], totals[wrong], strict=True)
        shown = listing((f"{part:g} of {total:g}" for part, total in pairs), 5)
        raise InputError(
            f"In {naming('area', population.labels[wrong])}, {population.table.name} has none of {name!r}, or less "
            f"than the sample ({shown}). It must include the sampled units, and give totals."
        )
