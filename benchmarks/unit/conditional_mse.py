"""Conditional MSEs of the EBLUP."""

import pandas as pd

import bayessae as sae
from benchmarks.harness import errors, main, repeat, scores
from benchmarks.unit.outliers import SCENARIOS
from benchmarks.unit.populations import SCORES, medians, population, record, sample_of

KINDS = ("analytic", "cct", "ccst")


def _conditional(rng, scenario):
    census, truth = population(rng, *scenario)
    model = sae.NestedError("y ~ x", sample_of(census), area="area", census=census)
    return {kind: record(model.fit("reml", mse=kind), truth) for kind in KINDS}


def conditional(replicates=150):
    """The EBLUP's rows in Table 2 of Chambers, Chandra, Salvati and Tzavidis."""
    return pd.concat({k: medians(repeat(_conditional, replicates, s), s[1]) for k, s in SCENARIOS.items()})


def _conditional_schools(rng, schools, truth):
    model = sae.NestedError(SCORES, schools.sample(400, random_state=rng), area="cname", census=schools)
    return {kind: errors(model.fit("reml", mse=kind).estimates(), truth) for kind in KINDS}


def conditional_schools(replicates=100):
    """Simple random samples of 400 schools: the mean score in every county."""
    schools = sae.datasets.load("schools_population")
    return scores(repeat(_conditional_schools, replicates, schools, schools.groupby("cname")["api00"].mean()))


if __name__ == "__main__":
    main(conditional=conditional, conditional_schools=conditional_schools)
