"""Outcomes that are not normal: yes or no, counts, and amounts with zeros."""

import numpy as np
from scipy import special

from bayessae.data import formula as formulas
from bayessae.engines.unit.hierarchy import Outcome
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.separation import separation
from bayessae.observations.families import BinomialFamily, Family, GammaFamily, PoissonFamily
from bayessae.unit.inputs.records import Records

FAMILIES = ("normal", "binomial", "poisson", "zero_inflated")
_UNIT = 0.5  # on the scale of the logit or the logarithm: an SD on the high side of the plausible ones


def amount_of(family: str, trials: str | None, exposure: str | None) -> str | None:
    for name, column, own in (("trials", trials, "binomial"), ("exposure", exposure, "poisson")):
        if column is not None and family != own:
            raise InputError(f"{name}= goes with family={own!r}, not with {family!r}.")
    return exposure if trials is None else trials


def refuse_means(records: Records, family: str) -> None:
    varying = [name for name in formulas.columns_of(records.terms) if name not in records.constant]
    if varying and records.population.members is None:
        raise InputError(
            f"family={family!r} is not linear in {listing(map(repr, varying))}, so an area's mean does not follow from "
            "the means in population. Give census=, with a row for each unit or cell, or use area-level covariates."
        )


def refuse_outcomes(records: Records, family: str, amount: str | None) -> None:
    table, name = records.table, records.outcome
    y = records.y if isinstance(records.rows, slice) else records.y[np.argsort(records.rows)]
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
    if not y.any() or (family == "binomial" and (y == trials).all()):
        raise InputError(f"Column {name!r} of sample is {'never a failure' if y.any() else 'always zero'}. Check it.")
    if family == "zero_inflated" and y.all():
        raise InputError(f"Column {name!r} of sample has no zeros. Use family='normal', or PovertyMap if it is skewed.")
    if family == "zero_inflated" and not has_enough_amounts(records):
        raise InputError(
            f"Column {name!r} of sample has too few different values above zero for family='zero_inflated'. For yes "
            "or no use 'binomial', and for counts 'poisson'."
        )


def has_enough_amounts(records: Records) -> bool:
    """Say whether the outcome has enough different values to fit a regression and two variances to those above zero."""
    return len(np.unique(records.y)) >= len(records.design.names) + 4


def refuse_too_few(records: Records, x: Array) -> None:
    some = np.zeros((len(records.n), x.shape[1]))
    some[records.codes] = x
    within = x - some[records.codes]
    needed, sampled = (np.linalg.eigvalsh(within.T @ within / len(x)) < 1e-10).sum() + 2, (records.n > 0).sum()
    if sampled < needed:
        raise InputError(
            f"Too few areas: the area variance and {needed - 2} area-level coefficients need at least {needed} sampled "
            f"areas, and there are {sampled}. Use fewer area-level covariates, or more areas."
        )


def separation_warnings(records: Records, family: str) -> list[str]:
    """Name the areas without cases that area-level terms set apart. The likelihood bounds them on one side only."""
    sampled, (x, names) = records.n > 0, records.area_design
    if not names:
        return []
    cases, amounts = (np.bincount(records.codes, v, len(sampled))[sampled] for v in (records.y, records.amounts.sample))
    basis = np.linalg.qr(x)[0] * np.sqrt(len(x))
    found = separation(basis, at_lower=cases == 0, at_upper=(cases == amounts) & (family == "binomial"))
    if found is None:
        return []
    return [
        f"The formula separates {naming('area', records.population.labels[sampled][found.rows])}, where "
        f"{records.outcome!r} has no case{', or nothing else' if family == 'binomial' else ''}, from the rest. Their "
        "estimates then rest on the prior, and their intervals are too narrow. Merge their category with another, or "
        "drop the term."
    ]


def read_outcomes(records: Records, family: str, sizes: Array, weight: Array) -> list[Outcome]:
    basis = records.basis

    def outcome(prefix: str, own: Family, rows: Array | slice, y: Array) -> Outcome:
        mean = y[rows].sum() / sizes[rows].sum()
        centre = (
            0.0 if basis.constant is None else float(special.logit(mean) if own == BinomialFamily() else np.log(mean))
        )
        offset = np.zeros(len(basis.to_terms)) if basis.constant is None else centre * basis.constant
        return Outcome(
            prefix, own, rows, y[rows], sizes[rows], weight[rows], centre, _UNIT, offset, _UNIT * basis.to_terms
        )

    if family != "zero_inflated":
        return [outcome("", BinomialFamily() if family == "binomial" else PoissonFamily(), slice(None), records.y)]
    amount = outcome("", GammaFamily(), np.flatnonzero(records.y), records.y)
    return [amount, outcome("nonzero:", BinomialFamily(), slice(None), 1.0 * (records.y > 0))]
