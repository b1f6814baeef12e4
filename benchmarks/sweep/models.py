"""The model that a user would state for a set of options, and the true figures that it should find."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayessae as sae

from .population import AREAS, YEARS, draw_areas, draw_units, neighbour_pairs
from .sampling import draw_sample

POVERTY_LINE = 850
CORRECT_LINK = {0: 0.95, 1: 0.8}  # by block
READINGS = 6  # of each area's covariate, in the other survey
GAP_SHARE = 0.25  # of the units, whose x is missing at random
OUTCOMES = dict(zip(YEARS, ["y", "y2"], strict=False))
AREA_COLUMNS = ["area", "region", "zone", "kind", "z"]


@dataclass(frozen=True)
class Study:
    """A model, and the population's ``total`` and ``size`` in each cell. Their ratio is the true value.

    A median or a Gini coefficient is no such ratio, and comes from the ``units``.
    """

    model: object
    units: pd.DataFrame
    cells: pd.DataFrame
    levels: list[str]  # of the estimates' index, after the area


def draw_study(rng, options):
    areas = draw_areas(rng, options)
    units = draw_units(rng, options, areas)
    levels = ["year"] if options.time else []
    groups = areas.set_index("area")[["region", "zone"]]
    cells = _true_cells(options, units).join(groups, on="area")
    if options.two_outcomes:
        levels = ["outcome"]
        cells["outcome"] = cells["year"].map(OUTCOMES)
    if options.model == "PovertyMap":
        levels = ["indicator"]
    model = (_area_model if options.area_level else _unit_model)(rng, options, areas, units)
    return Study(model=model, units=units.join(groups, on="area"), cells=cells, levels=levels)


def true_inequality(units, by):
    """Return each group's median and Gini coefficient, over its people.

    With N people's welfare in order, the Gini coefficient is 2 Σ i y₍ᵢ₎ / (N Σ y) - (N + 1) / N.
    """
    values = {}
    for group, welfare in units.loc[units.index.repeat(units["members"])].groupby(by)["y"]:
        ordered, people = np.sort(welfare), len(welfare)
        values[group, "median"] = np.median(ordered)
        values[group, "gini"] = 2 * np.arange(1, people + 1) @ ordered / (people * ordered.sum()) - 1 - 1 / people
    return pd.Series(values)


def fit_study(rng, options, study):
    """Fit with few draws or replicates: their Monte Carlo error is small beside that of the scores.

    The Gibbs sampler would warn of so few effective draws, and a fit that warns is not scored.
    """
    settings = {"seed": int(rng.integers(2**31)), "progress": False}
    if options.method == "hb":
        gibbs = options.false_links or options.other_survey or options.errors in ("mixture", "flexible")
        settings |= {"chains": 4, "draws": 500} if gibbs else {"chains": 2, "draws": 200}
    elif options.model == "PovertyMap":
        settings["replicates"] = 40
    if options.bias_correction:
        settings["bias_correction"] = 3
    return study.model.fit(options.method, **settings)


def _true_cells(options, units):
    keys = ["area", "year"] if options.area_level else ["area", "year", "old", "sex"]
    if options.model != "PovertyMap":
        # A register's count is an outcome of the rate that is estimated. A survey estimates the population's own.
        total = units["expected" if options.register else "y"]
        return units[keys].assign(total=total, size=units["base"]).groupby(keys, as_index=False).sum()
    shortfall = np.maximum(1 - units["y"] / POVERTY_LINE, 0)
    indicators = {"mean": units["y"], "headcount": shortfall > 0, "gap": shortfall}
    frames = []
    for name, values in indicators.items():
        people = units[keys].assign(total=values * units["members"], size=units["members"])
        frames.append(people.groupby(keys, as_index=False).sum().assign(indicator=name))
    return pd.concat(frames, ignore_index=True)


def _effects(options):
    arguments = {"area": "area"}
    if options.neighbours:
        arguments["neighbours"] = neighbour_pairs()
    if options.parent:
        arguments["parent"] = "region"
    if options.time:
        arguments["time"] = "year"
    return arguments


def _formula(options, covariates):
    terms = [name for name in covariates if options.term != f"s({name})"]
    return "y ~ " + " + ".join([*terms, options.term] if options.term else terms)


def _area_model(rng, options, areas, units):
    arguments = _effects(options)
    areas = areas[[*AREA_COLUMNS, "people"]]
    if options.covariate_variance:
        variance = rng.uniform(0.1, 0.5, AREAS)
        areas = areas.assign(z=rng.normal(areas["z"], np.sqrt(variance)), z_variance=variance)
        arguments["covariate_variance"] = {"z": "z_variance"}
    table = units.groupby(["area", "year"], as_index=False)["y"].sum().merge(areas)
    if not options.register:
        direct = _direct(options, draw_sample(rng, options, units))
        table = table.drop(columns="y").merge(direct, how="left")

    match options.model:
        case "FayHerriot":
            if options.transform == "arcsine":
                table["n"] = table["n"] / table["deff"]
            arguments |= {"se": "se", "n": "n", "transform": options.transform}
        case "SmoothedFayHerriot":
            arguments |= {"se": "se", "n": "n", "df": "df"}
        case "AreaProportion":
            arguments |= {"n": "n", "deff": "deff", "df": "df"}
            arguments |= {"likelihood": options.likelihood or "binomial", "link": options.link or "logit"}
        case "AreaCount" if options.register:
            arguments |= {"exposure": "people", "likelihood": options.likelihood or "poisson"}
        case "AreaCount":
            table["deff"] = table["n"] * table["se"] ** 2 / table["y"]
            table["y"] *= table["people"]
            arguments |= {"exposure": "people", "n": "n", "deff": "deff", "df": "df"}
    model, formula = getattr(sae, options.model), _formula(options, ["z"])
    if options.two_outcomes:
        return _two_outcome_model(model, formula, table, arguments)
    if options.preset:
        return _preset_model(options, formula, table, arguments)
    return model(formula, table, **arguments)


def _two_outcome_model(model, formula, table, arguments):
    """Put the second year's figures beside the first's, in columns whose names end in 2."""
    errors = [name for name in ("se", "n", "deff", "df") if name in arguments]
    first, second = (table[table["year"] == year].set_index("area") for year in OUTCOMES)
    wide = first.join(second[["y", *errors]], rsuffix="2").reset_index()
    columns = {name: [name, f"{name}2"] for name in errors}
    return model([formula, formula.replace("y ~", "y2 ~")], wide, **arguments | columns)


def _preset_model(options, formula, table, arguments):
    if options.time:
        effects = "random_walk" if options.time == "walk" else "ar1"
        return sae.TemporalFayHerriot(f"{formula} + C(year)", table, effects=effects, **arguments)
    if options.parent:
        return sae.SubAreaFayHerriot(formula, table, size="people", **arguments)
    return sae.SpatialFayHerriot(formula, table, **arguments)


def _direct(options, sample):
    sample = sample.assign(stratum=sample.groupby(["area", "year"]).ngroup())
    cluster = "psu" if options.cluster else None
    direct = sae.direct(sample, "y", area=["area", "year"], weights="weight", strata="stratum", cluster=cluster)
    return direct[["estimate", "se", "n", "deff", "df"]].rename(columns={"estimate": "y"}).reset_index()


def _unit_model(rng, options, areas, units):
    if options.false_links:
        units = units.assign(y=_mislinked(rng, units))
    units = units.join(areas[AREA_COLUMNS].set_index("area"), on="area")
    covariates = ["x", "old", "z", "members"] if options.household_size else ["x", "old", "z"]
    known = _known_columns(options)
    sample = draw_sample(rng, options, units)
    if options.gaps:
        lacking = units.loc[rng.random(len(units)) < GAP_SHARE, "x"]
        units, sample = (table.assign(x=table["x"].mask(table["x"].isin(lacking))) for table in (units, sample))
    arguments = _effects(options) | _population(options, units, known)

    design = {"cluster": ("psu", options.cluster), "weights": ("weight", options.weights)}
    design |= {"variance_by": ("spread", options.variance_by), "household_size": ("members", options.household_size)}
    design |= {options.denominator: ("base", options.denominator)}
    used = {argument: column for argument, (column, wanted) in design.items() if wanted}
    arguments |= used
    sample = sample[list(dict.fromkeys([*known, *used.values(), "y"]))]
    if options.sample_cells:
        sample = sample.groupby(list(sample.columns.drop("y")), as_index=False)["y"].agg(y="sum", asked="size")
        arguments["trials"] = "asked"

    match options.model:
        case "NestedError":
            arguments |= {"family": options.outcome, "missing_covariates": "impute" if options.gaps else "error"}
            if options.method == "em" or options.errors == "mixture":
                arguments["errors"] = "mixture"
        case "PovertyMap":
            arguments |= {"line": POVERTY_LINE, "errors": options.errors}
            if options.inequality:
                arguments["indicators"] = ("median", "gini")
    if options.false_links:
        arguments |= {"block": "block", "correct_link": CORRECT_LINK}
    if options.other_survey:
        readings = areas.loc[areas.index.repeat(READINGS), ["area", "z"]]
        arguments["surveys"] = {"z": readings.assign(z=rng.normal(readings["z"], 1.2))}
        table = "census" if "census" in arguments else "population"
        arguments[table] = arguments[table].drop(columns="z")
        sample = sample.drop(columns="z")
    return getattr(sae, options.model)(_formula(options, covariates), sample, **arguments)


def _known_columns(options):
    """Return the columns that both the sample and the population have."""
    optional = {
        "year": options.time,
        "sex": options.population != "means",
        "job": options.term == "(1 | job)",
        "block": options.false_links,
        "psu": options.census_clusters,
        "spread": options.variance_by,
        "base": options.denominator,
        "members": options.household_size,
    }
    return [*AREA_COLUMNS, "x", "old", *(name for name, wanted in optional.items() if wanted)]


def _population(options, units, known):
    if options.population == "census":
        return {"census": units[known]}
    if options.population == "cells":
        return {"census": units.groupby(known).size().reset_index(name="people"), "count": "people"}
    keys = [name for name in known if name in (*AREA_COLUMNS, "year", "block")]
    groups = units[known].groupby(keys)
    return {"population": groups.mean().assign(people=groups.size()).reset_index(), "size": "people"}


def _mislinked(rng, units):
    """Return the outcomes after linkage: the false links of an area and block pass theirs round in a ring."""
    y = units["y"].to_numpy().copy()
    false = rng.random(len(units)) > units["block"].map(CORRECT_LINK)
    for rows in units[false].groupby(["area", "year", "block"]).groups.values():
        y[rows] = np.roll(y[rows], 1)
    return y
