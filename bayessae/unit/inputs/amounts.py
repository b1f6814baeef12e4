"""How much a record of the sample and a row of the population stand for: one unit, some trials, or an exposure."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.data.keys import matches
from bayessae.data.table import Table, plain
from bayessae.errors import InputError, listing, naming, note
from bayessae.numerics.arrays import Array, group_codes
from bayessae.unit.inputs.population import Population

ROUNDING = 1e-9  # relative: amounts that differ by less are equal


@dataclass(frozen=True)
class Amounts:
    """The units, trials or exposure of the sample's records and of the population's rows.

    Only in a ``finite`` population are they known to be of one kind, so that the sample is a part of it.
    """

    sample: Array
    population: Array
    finite: bool


def single_units(records: int, population: Population) -> Amounts:
    """Return the amounts of a sample in which each record is one unit."""
    sizes = population.row_sizes
    finite = bool(np.isfinite(sizes).all())
    return Amounts(np.ones(records), sizes if finite else np.ones(len(sizes)), finite)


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

    A population without that column may still count the same things, if its units are the trials. ``cells`` are the
    records' areas, and the columns ``unshared`` do not describe a cell.
    """
    table, sampled = population.table, sample.positive(name)
    units = single_units(len(sample), population)
    if name == count:
        amounts = Amounts(sampled, units.population, units.finite)
    elif table.has_amounts(name):
        each = table.complete(name)
        table.refuse(each < 0, name, "is negative", "Correct it.")
        amounts = Amounts(sampled, each if population.members is None else each * units.population, True)
    elif trials and count is not None:
        amounts = Amounts(sampled, units.population, units.finite)
    elif trials and units.finite and _are_cells_of(sample, cells, sampled, population, unshared):
        note(f"the records are cells of {table.name}, so each of its units is one trial")
        amounts = Amounts(sampled, units.population, True)
    else:
        note(f"{table.name} has no column {name!r}, so the target is the mean of its units' expected rates")
        amounts = Amounts(sampled, units.population, False)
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
    shared = [name for name in sample.frame if name in census and name not in unshared]
    codes = np.append(cells, population.row_cells)
    for name in shared if population.members is not None else ():
        try:
            ours, our_levels = pd.factorize(sample.frame[name], use_na_sentinel=False)
            theirs, their_levels = pd.factorize(census[name], use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # such as a column of lists
            continue
        our_levels, their_levels = plain(our_levels), plain(their_levels)
        fractions = "f" in (our_levels.dtype.kind, their_levels.dtype.kind)
        positions = their_levels.get_indexer(our_levels) if fractions else matches(our_levels, their_levels)
        if (positions < 0).any():
            return False
        codes = group_codes(codes, np.append(positions[ours], theirs))[0]
    records, rows = codes[: len(sample)], codes[len(sample) :]
    available = np.bincount(rows, population.row_sizes, codes.max() + 1)
    return len(np.unique(records)) == len(records) and bool((trials <= available[records]).all())


def _refuse_excess(amounts: Amounts, cells: Array, population: Population, name: str) -> None:
    totals = np.bincount(population.row_cells, amounts.population)
    taken = np.bincount(cells, amounts.sample, len(totals))
    wrong = (totals == 0) | (amounts.finite & (taken > totals * (1 + ROUNDING)))
    if wrong.any():
        shown = listing((f"{a:g} of {b:g}" for a, b in zip(taken[wrong], totals[wrong], strict=True)), 5)
        raise InputError(
            f"In {naming('area', population.labels[wrong])}, {population.table.name} has none of {name!r}, or less "
            f"than the sample ({shown}). It must include the sampled units, and give totals."
        )
