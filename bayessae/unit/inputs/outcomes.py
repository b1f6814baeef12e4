"""Outcomes that are not normal: yes or no, counts, and amounts with zeros."""

import numpy as np
from scipy import special

from bayessae.data import formula as formulas
from bayessae.engines.unit.hierarchy import Outcome
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.separation import separation
from bayessae.observations.families import BinomialFamily, Family, GammaFamily, PoissonFamily
from bayessae.unit.inputs.records import Records, refuse_too_few_areas

FAMILIES = ("normal", "binomial", "poisson", "zero_inflated")

# The scale of a linear predictor, in logits or logarithms: an SD on the high side of the plausible ones. A judgement.
_LINK_SCALE = 0.5
_NO_VARIANCE = 1e-10  # within areas, of a combination of orthonormal columns: less is rounding error


def amount_of(family: str, trials: str | None, exposure: str | None) -> str | None:
    """Return the column of trials or of exposure, which must suit the family."""
    if trials is not None and family != "binomial":
        raise InputError(f"trials= goes with family='binomial', not with {family!r}.")
    if exposure is not None and family != "poisson":
        raise InputError(f"exposure= goes with family='poisson', not with {family!r}.")
    return exposure if trials is None else trials


def refuse_means(records: Records, family: str) -> None:
    """Refuse a table of means under a link that is not linear, unless every covariate is constant within cells."""
    varying = [name for name in formulas.columns_of(records.terms) if name not in records.constant]
    if varying and records.population.members is None:
        raise InputError(
            f"family={family!r} is not linear in {listing(map(repr, varying))}, so an area's mean does not follow from "
            "the means in population. Give census=, with a row for each unit or cell, or use area-level covariates."
        )


def refuse_outcomes(records: Records, family: str, amount: str | None) -> None:
    """Refuse values that the family cannot have, and samples that vary too little to fit it."""
    table = records.table
    name = records.outcome
    y = records.y if isinstance(records.rows, slice) else records.y[np.argsort(records.rows)]  # as the table has them
    table.refuse(y < 0, name, "is negative", f"Correct it: family={family!r} has no negative values.")
    if family == "binomial" and amount is None:
        remedy = "Recode it. If it counts successes, name the column of trials with trials=."
        table.refuse((y != 0) & (y != 1), name, "is neither 0 nor 1", remedy)
    elif family != "zero_inflated":
        table.refuse(y != np.round(y), name, "is not a whole number", "Give counts, not shares or rates.")
    trials = np.ones(len(y)) if amount is None else table.numbers(amount)
    if family == "binomial" and amount is not None:
        table.refuse(trials != np.round(trials), amount, "is not a whole number", "Give survey weights as weights=.")
        table.refuse(y > trials, name, f"is above {amount!r}", "It must count the successes among those trials.")

    if not y.any():
        raise InputError(f"Column {name!r} of sample is always zero. Check it.")
    if family == "binomial" and (y == trials).all():
        raise InputError(f"Column {name!r} of sample is never a failure. Check it.")
    if family == "zero_inflated" and y.all():
        raise InputError(f"Column {name!r} of sample has no zeros. Use family='normal', or PovertyMap if it is skewed.")
    if family == "zero_inflated" and not has_enough_amounts(records):
        raise InputError(
            f"Column {name!r} of sample has too few different values above zero for family='zero_inflated'. For yes "
            "or no use 'binomial', and for counts 'poisson'."
        )


def has_enough_amounts(records: Records) -> bool:
    """Say whether the outcome has enough different values to fit a regression and two variances to those above zero."""
    above_zero = len(np.unique(records.y)) - 1  # One value is taken to be zero.
    return above_zero >= len(records.design.names) + 3


def refuse_too_few(records: Records, x: Array) -> None:
    """Refuse too few sampled areas for the orthonormal design ``x``, (records, terms).

    The number of area-level coefficients is the number of directions in which x does not vary within areas.
    """
    within = x - records.one_row_per_area(x)[records.codes]
    variances = np.linalg.eigvalsh(within.T @ within / len(x))
    refuse_too_few_areas(records, int((variances < _NO_VARIANCE).sum()))


def separation_warnings(records: Records, family: str) -> list[str]:
    """Name the areas without cases that area-level terms set apart. The likelihood bounds them on one side only."""
    x, names = records.area_design
    if not names:
        return []
    sampled = records.n > 0
    cases = np.bincount(records.codes, records.y, len(sampled))[sampled]
    amounts = np.bincount(records.codes, records.amounts.sample, len(sampled))[sampled]
    only_cases = (cases == amounts) & (family == "binomial")
    basis = np.linalg.qr(x).Q * np.sqrt(len(x))
    found = separation(basis, at_lower=cases == 0, at_upper=only_cases)
    if found is None:
        return []
    extreme = "no case, or nothing else" if family == "binomial" else "no case"
    return [
        f"The formula separates {naming('area', records.population.labels[sampled][found.rows])}, where "
        f"{records.outcome!r} has {extreme}, from the rest. Their estimates then rest on the prior, and their "
        "intervals are too narrow. Merge their category with another, or drop the term."
    ]


def read_outcomes(records: Records, family: str, sizes: Array, weight: Array) -> list[Outcome]:
    """Return the outcome of each part of the model. The trials or exposure ``sizes`` and ``weight`` are (records,).

    A zero-inflated model has two parts: the gamma amounts of the records above zero, and whether a record is one.
    """
    basis = records.basis

    def part(prefix: str, part_family: Family, rows: Array | slice, y: Array) -> Outcome:
        """Centre the linear predictor at the link of Σ y / Σ size, if the design spans a constant."""
        centre = 0.0
        offset = np.zeros(len(basis.to_terms))
        if basis.constant is not None:
            mean = y[rows].sum() / sizes[rows].sum()
            centre = float(special.logit(mean) if part_family == BinomialFamily() else np.log(mean))
            offset = centre * basis.constant
        return Outcome(
            prefix=prefix,
            family=part_family,
            records=rows,
            y=y[rows],
            size=sizes[rows],
            weight=weight[rows],
            centre=centre,
            scale=_LINK_SCALE,
            offset=offset,
            to_terms=_LINK_SCALE * basis.to_terms,
        )

    every_record = slice(None)
    if family == "binomial":
        return [part("", BinomialFamily(), every_record, records.y)]
    if family == "poisson":
        return [part("", PoissonFamily(), every_record, records.y)]
    amounts = part("", GammaFamily(), np.flatnonzero(records.y), records.y)
    nonzero = part("nonzero:", BinomialFamily(), every_record, (records.y > 0).astype(float))
    return [amounts, nonzero]
