"""Covariates that part of a register lacks."""

import pandas as pd

import bayessae as sae
from benchmarks.harness import errors, main, repeat, scores
from benchmarks.unit.populations import SCORES, population, sample_of


def _lacking(rng, census, outcome, area, how):
    """Mark about 30% of the units: at random, more where the outcome is low, or in whole areas."""
    if how == "whole areas":
        return census[area].isin(rng.choice(census[area].unique(), census[area].nunique() * 3 // 10, replace=False))
    return rng.random(len(census)) < (0.3 if how == "at random" else 0.6 * (1 - census[outcome].rank(pct=True)))


def _missing(rng, schools, how):
    if schools is None:
        census, formula, area, name = population(rng)[0], "y ~ x", "area", "x"
        shifts = rng.normal(0, 0.5, census["area"].nunique())[census["area"]]
        census = census.assign(x=census["x"] + shifts, y=census["y"] + 5 * shifts)
        rows = sample_of(census).index
    else:
        census, formula, area, name, rows = (
            schools,
            SCORES,
            "cname",
            "meals",
            schools.sample(400, random_state=rng).index,
        )
    outcome = formula.split()[0]
    register = census.assign(**{name: census[name].mask(_lacking(rng, census, outcome, area, how))})
    filled = register.fillna({name: register.groupby(area)[name].transform("mean")}).fillna(
        {name: register[name].mean()}
    )
    reduced = "y ~ 1" if schools is None else formula.replace("meals + ", "")
    options = {"area": area, "census": register, "missing_covariates": "impute"}
    imputed = sae.NestedError(formula, register.loc[rows], **options)
    fits = {
        "nothing missing": sae.NestedError(formula, census.loc[rows], area=area, census=census).fit("reml"),
        "dropped": sae.NestedError(reduced, census.loc[rows], area=area, census=census).fit("reml"),
        "area means": sae.NestedError(formula, census.loc[rows], area=area, census=filled).fit("reml"),
        "imputed": imputed.fit("reml"),
        "imputed, hb": imputed.fit(),
        "imputed, sample complete": sae.NestedError(formula, census.loc[rows], **options).fit("reml"),
    }
    return {name: errors(fit.estimates(), census.groupby(area)[outcome].mean()) for name, fit in fits.items()}


def missing(replicates=20):
    """Imputing a covariate, against dropping it and against filling it in with area means that are taken as known."""
    populations = {"simulated": None, "schools": sae.datasets.load("schools_population")}
    return pd.concat(
        {
            (name, how): scores(repeat(_missing, replicates, schools, how))
            for name, schools in populations.items()
            for how in ("at random", "low outcomes", "whole areas")
        }
    )


if __name__ == "__main__":
    main(missing=missing)
