"""What the components' latent variables say: which records and areas are outliers, false links, and true covariates."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayessae.components.false_links import FalseLinks
from bayessae.components.latent_covariates import LatentCovariates
from bayessae.components.outliers import Outliers
from bayessae.engines.unit.draws import Draws
from bayessae.engines.unit.mixture import RecordMixture
from bayessae.engines.unit.new_effects import effects_without_terms, kind_probabilities
from bayessae.engines.unit.unit_posterior import UnitPosterior
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical
from bayessae.results.covariates import drawn_covariate_table
from bayessae.results.parts import Estimation
from bayessae.unit.spec import UnitSpec

_EFFECT_STREAM = 8  # of random numbers


def with_component_tables(result: Estimation, spec: UnitSpec, posterior: UnitPosterior) -> Estimation:
    """Add the tables "areas" and "covariates", and the columns of "units", that the model's components have."""
    tables = dict(result.tables)
    columns = {}
    for component in posterior.hierarchy.components:
        if isinstance(component, Outliers):
            columns["outlier_probability"] = _outlier_probability
            tables["areas"] = partial(_area_table, posterior)
        elif isinstance(component, FalseLinks):
            columns["false_link_probability"] = partial(_false_link_probability, component)
        elif isinstance(component, LatentCovariates):
            draws = posterior.sample["scaled_true_covariates"]
            covariates = partial(drawn_covariate_table, spec.records.areas, component.readings, draws)
            tables = {"covariates": covariates} | tables

    def unit_table() -> pd.DataFrame:
        values = posterior.by_record(lambda mixture: np.array([column(mixture) for column in columns.values()]))
        added = spec.records.frame(dict(zip(columns, values, strict=True)))
        return result.tables["units"]().assign(**{name: added[name].array for name in columns})

    if columns:
        tables["units"] = unit_table
    return replace(result, tables=tables)


def _outlier_probability(mixture: RecordMixture) -> Array:
    """Return each record's chance of being an outlier, shaped (draws, records).

    The mixture's probabilities are shaped (kinds, draws, slots, records), and the outlying kinds are the second half.
    """
    return mixture.probabilities[len(mixture.kinds) // 2 :].sum(axis=(0, 2))


def _false_link_probability(links: FalseLinks, mixture: RecordMixture) -> Array:
    """Return each record's chance of a false link, shaped (draws, records). Slot 0 is its own row."""
    own_row = mixture.probabilities[:, :, 0].sum(axis=0)
    return links.false_link_probability(mixture.values, own_row, mixture.own_chance(mixture.values))


def _area_table(posterior: UnitPosterior) -> pd.DataFrame:
    """Return each sampled area's own effect, and the probability that it is an outlier."""
    hierarchy = posterior.hierarchy
    draws = Draws.read(hierarchy, posterior.sample)
    effects = effects_without_terms(hierarchy, draws, posterior.rng(_EFFECT_STREAM))
    sampled = hierarchy.areas.sampled
    effect = Empirical(hierarchy.outcomes[0].scale * effects[:, sampled])
    _, probability = kind_probabilities(hierarchy, draws)[-1]  # of the last kind, which is the outlying one
    columns = {"effect": effect.estimate, "se": effect.se, "outlier_probability": probability.mean(axis=0)[sampled]}
    return hierarchy.areas.frame(columns, only_sampled=True)
