"""The specification of the nested error model."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key
from bayessae.engines.call import Call
from bayessae.engines.unit.graph import Extra
from bayessae.errors import InputError, choose
from bayessae.model import Estimators
from bayessae.results.parts import Estimation
from bayessae.unit.assembly import UnitModel, given_data, kept, read_parts, records_of
from bayessae.unit.checks import unit_remedies
from bayessae.unit.classical import eblup
from bayessae.unit.classical.robust import em, methods
from bayessae.unit.flexible import estimators as flexible
from bayessae.unit.flexible.parts import Flexible
from bayessae.unit.general import estimators
from bayessae.unit.general.data import Multilevel, read_multilevel
from bayessae.unit.general.log_link import overdispersion_remedy
from bayessae.unit.inputs import incomplete
from bayessae.unit.inputs.extrapolation import population_doubts
from bayessae.unit.inputs.multipliers import read_multipliers
from bayessae.unit.inputs.outcomes import refuse_means
from bayessae.unit.inputs.units import scale
from bayessae.unit.one_way import graph, hb
from bayessae.unit.sampled import with_effects


class NestedError(UnitModel):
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
        "hb": hb.with_breakdown,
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
        cluster: Key | None = None,
        family: str = "normal",
        trials: str | None = None,
        exposure: str | None = None,
        count: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        missing_covariates: str = "error",
    ) -> None:
        given = self._arguments = kept(locals())
        mixture = choose("errors", errors, ("normal", "mixture", "flexible")) == "mixture"
        regression, areas, self._parts = read_parts(formula, given)
        simple = self._parts.plain and not mixture and weights is None and variance_by is None and census is not None
        if choose("missing_covariates", missing_covariates, ("error", "impute")) == "impute" and not simple:
            raise InputError(incomplete.ONLY_PLAIN)
        gaps = incomplete.read_gaps(regression, given, areas) if simple else None
        if gaps is not None:
            given, areas = incomplete.with_stand_ins(given, areas, gaps)
        records = records_of(regression, given, areas, self._parts)
        if family != "normal" and (errors != "normal" or variance_by is not None):
            raise InputError(f"errors= and variance_by= go with family='normal', not with {family!r}.")
        if family != "normal":
            refuse_means(records, family)
        rows, multipliers = records.population_design(), read_multipliers(records, variance_by, variance_power)
        untested: list[str] = []
        if gaps is not None:
            records, rows, multipliers, untested = incomplete.impute(records, rows, gaps)
        if errors == "flexible" and variance_power == "estimate":
            raise InputError("errors='flexible' estimates how the variances differ. Give variance_power a number.")
        doubts, self._records, self._data = population_doubts(records, rows), records, None
        if family == "normal":
            self._data = scale(records, areas.cell_means(rows), multipliers, mixture, doubts)
            self._data = replace(self._data, doubts=(*self._data.doubts, *untested))
        if not self._parts.plain:
            self._multilevel = read_multilevel(records, rows, self._parts, self._data, doubts)
        self.formula, self._areas = formula, records.areas if self._parts.plain else self._multilevel.hierarchy.areas

    def _with_parts(self) -> Multilevel:
        if self._records.imputed:
            raise InputError(incomplete.ONLY_PLAIN)
        return read_multilevel(self._records, self._records.population_design(), self._parts, self._data)

    @cached_property
    def _flexible(self) -> Flexible:
        return Flexible(self._multilevel, curved=self._records.population.members is not None)

    def _frequentist(self) -> Estimators:
        if self._parts.flexible:
            return {}
        own = given_data(estimators.likelihood, lambda _: self._multilevel)
        return dict.fromkeys(["ml"] if self._data is None else ["reml", "ml"], own)

    def _bayesian(self, call: Call, **options: Any) -> Estimation:
        if self._parts.flexible:
            return flexible.fit(self._multilevel, self._flexible, call, **options)
        if hb.needs_sampler(self._data):
            return with_effects.fit(self._multilevel, call, **options)
        return estimators.hb(self._multilevel, call, **options)

    def _plain_blueprint(self, prior: PriorLike) -> Blueprint:
        return hb.blueprint(*graph.resolve(self._data, prior)[:2])

    def _extended(self, prior: PriorLike, extra: Extra | None) -> Blueprint:
        if self._parts.flexible:
            return flexible.blueprint(self._flexible, prior, extra)
        if hb.needs_sampler(self._data):
            return with_effects.blueprint(self._multilevel, None, prior, extra)
        return estimators.blueprint(self._multilevel, prior, extra)

    def _remedies(self) -> Mapping[str, str]:
        fixed = self._parts.flexible or self._records.imputed
        remedies = {} if self._data is None else unit_remedies(self._data, options=not fixed)
        if self._records.population.members is not None and not self._records.imputed:
            remedies["curve"] = "Add a spline, as in s(x), or an interaction."
        remedies["clumped"] = overdispersion_remedy(self._records, self._parts.family)
        return self._advised(remedies)
