"""The nested error model, with every option of a model of units."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key
from bayessae.engines import routes
from bayessae.engines.unit.graph.model import Extra
from bayessae.method import Method, Methods
from bayessae.model import Model
from bayessae.unit import estimators
from bayessae.unit.arguments import Arguments
from bayessae.unit.assembly import read_spec
from bayessae.unit.checks import unit_remedies
from bayessae.unit.general.log_link import overdispersion_remedy
from bayessae.unit.spec import UnitSpec


class NestedError(Model):
    """The unit-level model of Battese, Harter and Fuller (1988).

    Unit j of area i has y_ij = x_ij'β + v_i + e_ij, where v_i has the ``area_variance`` and e_ij the ``unit_variance``.
    The target is each area's mean of y.

    The methods of `fit` are ``"hb"`` and the EBLUP by ``"reml"`` or ``"ml"``, which takes ``mse`` ("analytic",
    "cct", "ccst", "jackknife", "bootstrap"). The robust ``"reblup"`` and ``"mquantile"`` take ``mse`` (the same but
    "jackknife"), ``huber`` and ``bias_correction``. ``"em"`` needs ``errors="mixture"``. Each gives ``table("units")``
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
        "normal"; "flexible" for skewed errors, and spreads and slopes that differ by area, under ``"hb"``; or
        "mixture" for outliers: ``"hb"`` then gives the errors and the effects a second, wide component, and
        reports the probability of belonging to it in ``table("units")`` and ``table("areas")``.
    variance_by, variance_power
        A unit's variance is the unit variance times this column to this power: 1 by default, or "estimate".
    cluster
        The column of sampling clusters within areas, or a list of columns that name one together. Of several stages,
        give the first. Each cluster has an effect, with the ``cluster_variance``. If the census has the column too, a
        sampled cluster informs its own units.
    family, trials, exposure
        "normal"; "binomial" for 0 or 1, or for successes out of ``trials``; "poisson" for counts, whose estimates are
        rates per unit of ``exposure``; or "zero_inflated" for zeros beside positive amounts. The last three have
        ``"hb"`` and ``"ml"``, and ``table("calibration")``.
    count
        The column of a census whose rows are cells, with the number of units in each: post-stratification.
    neighbours, time, parent
        Effects of the areas, as in `FayHerriot`. The formula may also have (1 | g), (x | g) and s(x).
    missing_covariates
        "error", or "impute" where part of a census lacks a covariate. It is then predicted from the other covariates
        and the area, and the intervals allow for that. Blank it for the same units in the sample: they get a shift of
        their own, ``incomplete``.
    correct_link, audit, block
        For outcomes that were linked to their records with error: the probability that a link is right, as one number
        or for each block; or a table of the links ``checked`` and found ``correct``, with a row for each block.
        ``block`` is the column, in every table, of the groups within which an area's records were linked. A
        ``population`` then has one row per area and block. See `LinkedNestedError`.
    surveys
        For each area-level covariate that another survey reads with error, a table with one row per reading: the area's
        key, and the covariate's column. Without a population, the areas are those of the sample and the surveys. See
        `MeasurementErrorNestedError`.

    Examples
    --------
    >>> import bayessae as sae
    >>> segments, counties = sae.datasets.load("crop_segments"), sae.datasets.load("crop_counties")
    >>> formula = "corn ~ corn_pixels + soybean_pixels"
    >>> model = sae.NestedError(formula, segments, area="county", population=counties, size="segments")
    >>> print(model.fit("reml").estimates().loc[1, "estimate"].round(1))
    122.6
    """

    _all_methods: ClassVar[Methods] = {method: estimators.every_route(method)[0] for method in routes.METHODS}
    _data: UnitSpec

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
        cluster: Key | None = None,
        family: str = "normal",
        trials: str | None = None,
        exposure: str | None = None,
        count: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        missing_covariates: str = "error",
        correct_link: float | Mapping[Any, float] | pd.Series | None = None,
        block: str | None = None,
        audit: TableLike | None = None,
        surveys: Mapping[str, TableLike] | None = None,
    ) -> None:
        super().__init__(
            formula,
            sample=sample,
            area=area,
            population=population,
            size=size,
            census=census,
            weights=weights,
            errors=errors,
            variance_by=variance_by,
            variance_power=variance_power,
            cluster=cluster,
            family=family,
            trials=trials,
            exposure=exposure,
            count=count,
            neighbours=neighbours,
            time=time,
            parent=parent,
            missing_covariates=missing_covariates,
            correct_link=correct_link,
            block=block,
            audit=audit,
            surveys=surveys,
        )

    def _read(self, formula: str, keywords: Mapping[str, Any]) -> None:
        given = Arguments(**keywords).read()
        self._require(given)
        spec, given = read_spec(formula, given)
        self._data = spec
        self.formula = formula
        self._areas = spec.records.areas if spec.parts.plain else spec.general.hierarchy.areas
        self._required = tuple(given.surveys or ())
        self._remember(**given.as_keywords())

    def _require(self, given: Arguments) -> None:
        """A preset refuses arguments that lack its option."""

    @classmethod
    def _options_of(cls, method: str) -> Sequence[str]:
        return list(dict.fromkeys(name for route in estimators.every_route(method) for name in route.options))

    def _methods(self) -> Methods:
        return {name: self._method(name) for name in routes.methods(self._data.options)}

    def _method(self, name: str) -> Method:
        links = self._data.links
        return estimators.routed(self._data.options, name, perfect_links=links is not None and links.perfect)

    def _blueprint(self, prior: PriorLike, extra: Extra | None = None) -> Blueprint:
        return estimators.blueprint(self._data, prior, extra)

    def _remedies(self) -> Mapping[str, str]:
        spec = self._data
        remedies = {} if spec.units is None else unit_remedies(spec.units, spec.options)
        if spec.has_units and not spec.records.imputed:
            remedies["curve"] = "Add a spline, as in s(x), or an interaction."
        remedies["clumped"] = overdispersion_remedy(spec.records, spec.parts.family)
        if spec.parts.neighbours is None:
            remedies["spatial"] = "Give the model neighbours=, or a covariate that follows the map."
        return remedies
