"""A poverty map's unit-level models: that of transformed welfare, and that of having no welfare.

Their population is each area's mean design in the census. `GroupPredictor` carries their draws to the households.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from bayessae.engines.routes import Option, Options
from bayessae.engines.unit.hierarchy import Hierarchy
from bayessae.unit.general.data import Multilevel, read_multilevel
from bayessae.unit.inputs import clusters
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.spec import UnitSpec


def linear_spec(prepared: Prepared, options: Options) -> UnitSpec:
    """Return the model of the transformed welfare, which has these ``options``."""
    units = prepared.units
    links = prepared.links
    if links is not None and prepared.zeros_apart:
        links = links.above_zero(_multilevel(prepared, zeros=True).for_bayes, units.records, prepared.kept)
    features = prepared.data.features
    if Option.FLEXIBLE in options:
        features = replace(features, errors="flexible")
    return UnitSpec(
        options=options,
        records=units.records,
        rows=prepared.means,
        parts=features,
        units=units,
        read_general=partial(_multilevel, prepared),
        has_units=True,
        links=links,
        surveys=prepared.surveys,
    )


def zero_spec(prepared: Prepared, options: Options) -> UnitSpec:
    """Return the logistic model of having no welfare. It has the same terms and effects, and every record."""
    general = _multilevel(prepared, zeros=True)
    return replace(
        linear_spec(prepared, options),
        options=(options - {Option.FLEXIBLE, Option.POVERTY}) | {Option.BINOMIAL},
        records=general.records,
        units=None,
        read_general=lambda: general,
        links=prepared.links,
    )


def _multilevel(prepared: Prepared, zeros: bool = False) -> Multilevel:
    """Return the general model of the transformed welfare, or of the ``zeros``."""
    features = replace(prepared.data.features, family="binomial" if zeros else "normal", terms=())
    records = replace(prepared.data.records, y=1.0 - prepared.kept) if zeros else prepared.units.records
    model = read_multilevel(records, prepared.means, features, None if zeros else prepared.units)
    hierarchy = _with_terms(prepared, model.hierarchy, zeros)
    if prepared.lump is not None:
        # The census names its clusters, so the sampled ones' effects are kept. Each area's row is an unsampled one.
        census = replace(hierarchy.census, clusters=len(hierarchy.cluster_powers) + hierarchy.census.cells)
        hierarchy = replace(hierarchy, census=census, described=clusters.summary_line(records, True, True))
    return replace(model, hierarchy=hierarchy)


def _with_terms(prepared: Prepared, hierarchy: Hierarchy, zeros: bool) -> Hierarchy:
    """Add the formula's effects, with a row of their design for each record and then for each area.

    In the linear model an area's row is the census's mean, which gives its mean of T(y). No row would give its share of
    zeros, so there the first record's fills the place, and the areas' predictions are not used.
    """
    terms = prepared.data.terms
    sums = prepared.tally.terms
    if terms is None or sums is None:
        return hierarchy
    records = prepared.data.records
    if zeros:
        record_rows = terms.design
        area_rows = terms.design[np.zeros(len(records.n), dtype=int)]
    else:
        record_rows = terms.design[prepared.kept]
        area_rows = sparse.diags_array(1 / prepared.complete) @ sums.by_area
    return terms.added_to(hierarchy, records.codes, sparse.vstack([record_rows, area_rows], format="csr"))
