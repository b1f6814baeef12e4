"""The specification of the nested error model."""

from collections.abc import Mapping
from typing import ClassVar

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, key_of
from bayessae.errors import choose
from bayessae.model import Estimators, Model
from bayessae.unit import graph
from bayessae.unit.checks import unit_remedies
from bayessae.unit.extrapolation import population_doubts
from bayessae.unit.multipliers import read_multipliers
from bayessae.unit.nested_error import eblup, hb
from bayessae.unit.population import read_population
from bayessae.unit.records import read_records
from bayessae.unit.robust import em, methods
from bayessae.unit.units import scale


class NestedError(Model):
    """The unit-level model of Battese, Harter and Fuller (1988).

    Unit j of area i has y_ij = x_ij'β + v_i + e_ij, where v_i has the ``area_variance`` and e_ij the ``unit_variance``.
    The target is each area's mean of y.

    The methods of `fit` are ``"hb"`` and the EBLUP by ``"reml"`` or ``"ml"``, which takes ``mse`` ("analytic",
    "jackknife", "bootstrap"). The robust ``"reblup"`` and ``"mquantile"`` take ``mse`` ("analytic", "cct", "ccst",
    "bootstrap"), ``huber`` and ``bias_correction``. ``"em"`` needs ``errors="mixture"``. Each gives ``table("units")``
    and its plot.

    Parameters
    ----------
    formula
        "outcome ~ covariates". A covariate that only the population has is joined to the sample by area.
    sample
        One row per sampled unit: a pandas frame, a Polars frame or a path.
    area
        The column or index that holds the area keys in every table, or a list of columns that do together.
    population, size
        One row per area, with the covariates' means under their own names, and the column that counts the area's
        units. A category ``g`` needs the shares ``g_<level>``. Without ``size`` the target is the model mean.
    census
        In place of ``population``: one row per unit of the whole population, the sampled ones included.
    weights
        The column of survey weights.
    errors
        "normal", or "mixture" for outliers: ``"hb"`` then gives the errors and the effects a second, wide component,
        and reports the probability of belonging to it in ``table("units")`` and ``table("areas")``.
    variance_by, variance_power
        A unit's variance is the unit variance times this column to this power: 1 by default, or "estimate".

    Examples
    --------
    >>> import bayessae as sae
    >>> segments, counties = sae.datasets.load("crop_segments"), sae.datasets.load("crop_counties")
    >>> formula = "corn ~ corn_pixels + soybean_pixels"
    >>> model = sae.NestedError(formula, segments, area="county", population=counties, size="segments")
    >>> print(model.fit("reml").estimates().loc[1, "estimate"].round(1))
    122.6
    """

    _estimators: ClassVar[Estimators] = {
        "hb": hb.fit,
        "reml": eblup.fit,
        "ml": eblup.fit,
        "reblup": methods.fit,
        "mquantile": methods.fit,
        "em": em.fit,
    }

    def __init__(
        self,
        formula: str,
        sample: TableLike,
        *,
        area: Key,
        population: TableLike | None = None,
        size: str | None = None,
        census: TableLike | None = None,
        weights: str | None = None,
        errors: str = "normal",
        variance_by: str | None = None,
        variance_power: float | str | None = None,
    ) -> None:
        area = key_of(area)
        mixture = choose("errors", errors, ("normal", "mixture")) == "mixture"
        areas = read_population(formula, area, population, size, census)
        records = read_records(formula, sample, area, areas, weights)
        rows, multipliers = records.population_design(), read_multipliers(records, variance_by, variance_power)
        self._data = scale(records, areas.cell_means(rows), multipliers, mixture, population_doubts(records, rows))
        self.formula, self._areas = formula, records.areas
        self._remember(
            sample=records.source,
            area=area,
            **areas.arguments,
            size=size,
            weights=weights,
            errors=errors,
            variance_by=variance_by,
            variance_power=variance_power,
        )

    def _remedies(self) -> Mapping[str, str]:
        return unit_remedies(self._data)

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return hb.blueprint(*graph.resolve(self._data, prior)[:2])
