"""The four area-level models. They differ in how the data see the truth, and take the same effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

from bayessae.area import binomial_beta, categories, methods
from bayessae.area.arguments import AreaArguments
from bayessae.area.assembly import AreaModel, KnownVariances
from bayessae.data.reading import TableLike
from bayessae.data.table import Key
from bayessae.effects.linking import Linking
from bayessae.errors import InputError
from bayessae.method import HB_OPTIONS, Method, Methods
from bayessae.observations.base import Observation, ObservedOutcome
from bayessae.observations.categories import steps, with_rest
from bayessae.observations.count import read_count
from bayessae.observations.design_effects import effective_sizes
from bayessae.observations.proportion import TruncatedProportion, as_proportions, read_proportion
from bayessae.observations.smoothed import read_smoothed
from bayessae.observations.survey import Survey
from bayessae.results.quantity import Quantity
from bayessae.targets import area_values

type Formulas = str | Sequence[str]
type Columns = Mapping[str, str] | Sequence[str] | str | None


class FayHerriot(KnownVariances):
    """The area-level model of Fay and Herriot (1979).

    Area i has a direct estimate y_i ~ N(θ_i, D_i) with a known sampling variance D_i, and θ_i ~ N(x_i'β, A), where A is
    the ``area_variance``. Each estimate gives the regression the weight B_i = D_i / (A + D_i), its ``shrinkage``.

    The methods of `fit` are ``"hb"``, and the EBLUP by ``"reml"`` or ``"ml"``, with ``mse`` "analytic" or "bootstrap".

    With one outcome and no further effect, there are also the approximations ``"adm"`` and ``"laplace"``, and the EBLUP
    by ``"moment"``, ``"anova"`` or an adjusted likelihood: ``"ampl"``, ``"amrl"``, ``"ampl_yl"``, ``"amrl_yl"``. The
    EBLUP then takes ``mse`` "jackknife" and "slud-maiti" too, ``interval`` ("normal", "bootstrap", "yoshimori-lahiri")
    and, under a transform, ``back_transform`` ("mean", "crude", "naive"). The robust ``"reblup"`` takes ``mse``
    ("analytic", "cct", "bootstrap"), ``huber`` and ``bias_correction``.

    Parameters
    ----------
    formula
        "outcome ~ covariates", where the outcome is the column of direct estimates. An area whose outcome is missing
        is predicted from its covariates. ``(1 | g)`` adds an intercept for each group, ``(x | g)`` a slope too, and
        ``s(x)`` a smooth curve. A list of formulas fits several outcomes together.
    data
        One row per area, or per area and period: a pandas frame, a Polars frame or a path.
    area
        The column or index that holds the area keys, or a list of columns that do together.
    variance, se, moe
        The column of sampling variances, of standard errors or of margins of error. Give one. Several outcomes need a
        column each, as a mapping or in the formulas' order.
    moe_level
        The confidence level of the margins, both the outcome's and the covariates'.
    n
        The column of sample sizes, to show beside the estimates.
    transform
        "log", "logit" or "arcsine": fit on that scale, and report on the outcome's. Give the data untransformed. With
        ``n``, the arcsine takes its variances from these effective sample sizes, and needs no ``variance`` or ``se``.
    neighbours
        Makes the area effects alike among neighbours: a table of pairs, perhaps with a ``weight``; a square table; a
        GAL file; a libpysal graph; or boundaries, as a file or a GeoDataFrame. An area that is in no pair is an island.
    time
        The column of periods: numbers, dates, codes such as 202409, "2024 Sep" or "2024Q3", or an ordered category.
        Each area gets a series, and ``table("changes")`` has the change from its previous period.
    parent
        The column of larger areas, whose members share an effect. ``table("parents")`` has their means.
    covariate_variance, covariate_se, covariate_moe
        For each covariate with error, the column of its error variances, of its standard errors or of its margins of
        error, as in ``covariate_se={"income": "income_se"}``. Name each covariate in one of the three.
    covariance
        The columns of covariances between the errors of the outcome and such a covariate, or of two such covariates, as
        ``{("y", "x"): "y_x_cov"}`` or ``{"y": {"x": "y_x_cov"}}``. The errors of any other pair are independent, which
        estimates from one sample seldom are. `direct` estimates the covariances.

    Examples
    --------
    >>> import bayessae as sae
    >>> model = sae.FayHerriot("spending ~ C(region)", sae.datasets.load("milk"), area="area", se="se")
    >>> print(model.fit("reml").estimates().loc[1, "estimate"].round(3))
    1.022
    """

    _all_methods: ClassVar[Methods] = methods.PLAIN

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        n: Columns = None,
        transform: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
            neighbours=neighbours,
            time=time,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
        )


class SmoothedFayHerriot(AreaModel):
    """The Fay-Herriot model for sampling variances that are themselves estimates.

    Area i has y_i ~ N(θ_i, D_i) and θ_i ~ N(x_i'β, A). Its estimated variance is D_i χ²(df_i) / df_i, and
    log D_i ~ N(z_i'γ, ω²), where γ holds the ``variance_coefficients`` and ω² is the ``dispersion_variance``. A zero or
    missing variance says nothing of D_i.

    ``fit("hb")`` fits all of this jointly. ``fit("reml")`` first moves each variance towards the fitted function, the
    further the fewer its degrees of freedom, and takes ``mse`` as `FayHerriot` does. Both give
    ``table("variances")`` and ``plot("variances")``.

    Parameters
    ----------
    formula, data, area, variance, se, moe, moe_level, neighbours, time, parent
        As in `FayHerriot`.
    covariate_variance, covariate_se, covariate_moe, covariance
        As in `FayHerriot`.
    n, df
        The columns of sample sizes and of the variances' degrees of freedom, which default to n − 1. Give one or both.
    variance_formula
        The terms z of the variance function. The default is "~ log(n)", or a constant where n does not vary.
        ``fitted`` is the regression's value x'β, for variances that rise with the level, as in
        "~ log(n) + log(fitted)". The function and the regression are then fitted in turn, after Otto and Bell (1995).
    """

    _all_methods: ClassVar[Methods] = {"hb": methods.HB, "reml": methods.LINEAR}

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        n: Columns = None,
        df: Columns = None,
        variance_formula: Columns = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            df=df,
            variance_formula=variance_formula,
            neighbours=neighbours,
            time=time,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            covariance=covariance,
        )

    def _observe(self, survey: Survey, given: AreaArguments) -> ObservedOutcome:
        return read_smoothed(survey, given.sampling_errors, given.n, given.df, given.variance_formula)


class AreaProportion(AreaModel):
    """Proportions, whose sampling variance θ (1 − θ) deff / n moves with the true value θ (Liu, 2009).

    ``fit("hb")`` fits the ``likelihood`` and ``link``. ``fit("ml")`` fits the binomial and logit by maximum likelihood.
    ``fit("reml")`` is the linear Fay-Herriot EBLUP on synthetic variances. The last two take ``mse`` as `FayHerriot`
    does. Each gives ``table("variances")`` and ``plot("variances")``.

    With one outcome and no further effect, ``fit("adm")`` fits the binomial-beta model, in which θ is beta around the
    logistic regression, and that counts for as much as ``prior_size`` records.

    Parameters
    ----------
    formula, data, area, neighbours, time, parent
        As in `FayHerriot`. The outcome holds direct proportions, from 0 to 1.
    covariate_variance, covariate_se, covariate_moe, moe_level, covariance
        As in `FayHerriot`.
    n
        The column of sample sizes.
    deff
        The design effect: a column, or one number for all areas. The default is 1.
    df
        The column of the design effects' degrees of freedom, if they are estimates. They are then smoothed.
    deff_by
        The column of larger areas within which to pool the design effects. Each area takes its group's mean, or with
        ``df`` moves towards it.
    likelihood
        "binomial" (on n / deff trials), "normal" or "beta".
    link
        "logit": logit θ ~ N(x'β, A). "identity": θ ~ N(x'β, A), truncated to (0, 1), for independent areas only.
        "arcsine": `FayHerriot` for arcsin √θ, with the variance deff / (4 n), and with that class's methods.
    rest
        For shares that add up to one: the column of the last category, when each of the others has a formula. A formula
        is for its category's share of the units that are in no earlier one. The method is ``"hb"``.
    """

    _all_methods: ClassVar[Methods] = {
        "hb": methods.HB,
        "reml": methods.LINEAR,
        "ml": methods.LIKELIHOOD,
        "adm": Method(binomial_beta.fit, options=()),
    }

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        n: Columns,
        deff: Columns | float = None,
        df: Columns = None,
        deff_by: str | None = None,
        likelihood: str = "binomial",
        link: str = "logit",
        rest: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        moe_level: float = 0.90,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            n=n,
            deff=deff,
            df=df,
            deff_by=deff_by,
            likelihood=likelihood,
            link=link,
            rest=rest,
            neighbours=neighbours,
            time=time,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            moe_level=moe_level,
            covariance=covariance,
        )

    def _read(self, formula: Any, keywords: Mapping[str, Any]) -> None:
        super()._read(formula, keywords)
        if self._given.rest is not None:
            self._estimate_categories()

    def _surveys(self, surveys: list[Survey]) -> list[Survey]:
        """Read the shares. With ``rest``, each becomes a share of the units that are in no earlier category."""
        given = self._given
        if given.n is None:
            raise InputError("Name the column of sample sizes with n=.")
        surveys = list(map(as_proportions, surveys))
        if given.rest is None:
            return surveys
        if (given.likelihood, given.link) != ("binomial", "logit"):
            raise InputError("With rest=, the shares are multinomial, with logit links. Leave out likelihood and link.")
        if not all(isinstance(value, str | Real | None) for value in (given.n, given.deff, given.df)):
            raise InputError("With rest=, the categories share one sample. Give n, deff and df once for all of them.")
        self._whole = with_rest(surveys, given.rest)
        return steps(self._whole)

    def _observe(self, survey: Survey, given: AreaArguments) -> ObservedOutcome:
        return read_proportion(survey, given.design_effects, given.likelihood, given.link)

    def _estimate_categories(self) -> None:
        """Make the categories' shares the target, in place of their steps."""
        names = [share.outcome for share in self._whole]
        size = effective_sizes(self._whole[0], self._given.design_effects, shares=True).sizes
        areas = area_values.by_outcome([share.areas(share.direct * (1 - share.direct) / size) for share in self._whole])
        self._areas = replace(areas, quantities=(Quantity(mean=True, lower=0, upper=1, scale="simplex"),))
        combinations, _ = self._combinations(self._spec.linking.layout, names)
        self._data = categories.Categories(self._spec, names, combinations)

    def _methods(self) -> Methods:
        if self._given.rest is not None:
            return {"hb": Method(categories.fit, HB_OPTIONS)}
        return methods.applicable(self._data, methods.PLAIN if self._data.observation.normal else self._all_methods)

    def _unsplittable(self) -> str:
        return "" if self._given.rest is None else "shares that add up to one"

    def _under_effects(
        self, observation: Observation, outcomes: list[ObservedOutcome], linking: Linking
    ) -> Observation:
        if isinstance(observation, TruncatedProportion) and not linking.for_method(False).separate:
            raise InputError(
                "link='identity' cuts each area off at 0 and 1 on its own, so it takes no effect that areas, periods "
                "or outcomes share. Use link='logit'."
            )
        return super()._under_effects(observation, outcomes, linking)


class AreaCount(AreaModel):
    """Counts of events, such as cases of a disease, whose mean is an exposure times the area's rate θ.

    log θ_i ~ N(x_i'β, A). The estimates are rates per unit of exposure, and `Fit.totals` gives expected counts.

    The methods of `fit` are ``"hb"``, and ``"ml"`` with ``mse`` "analytic" or "bootstrap".

    Parameters
    ----------
    formula, data, area, neighbours, time, parent
        As in `FayHerriot`. The outcome holds whole numbers, unless there is ``n``.
    covariate_variance, covariate_se, covariate_moe, moe_level, covariance
        As in `FayHerriot`.
    exposure
        The column of people, person-years or expected counts. With the last, the rates are relative risks.
    likelihood
        "poisson", or "negative_binomial" for events that come in clumps. A count with the mean μ then has the variance
        μ + ``dispersion_variance`` × μ².
    n, deff, df, deff_by
        For counts that a survey has estimated, zeros included: the sample sizes, and any design effects as in
        `AreaProportion`. The ``exposure`` is then the population of those units, and an estimated rate has the sampling
        variance θ deff / n. So ``deff`` compares with a Poisson count: it is n × variance / rate, and not the column
        of that name from `direct`.
    """

    _all_methods: ClassVar[Methods] = {"hb": methods.HB, "ml": methods.LIKELIHOOD}

    def __init__(
        self,
        formula: Formulas,
        data: TableLike,
        *,
        area: Key,
        exposure: Columns,
        likelihood: str = "poisson",
        n: Columns = None,
        deff: Columns | float = None,
        df: Columns = None,
        deff_by: str | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        covariate_variance: Mapping[str, str] | None = None,
        covariate_se: Mapping[str, str] | None = None,
        covariate_moe: Mapping[str, str] | None = None,
        moe_level: float = 0.90,
        covariance: Mapping[Any, Any] | None = None,
    ) -> None:
        super().__init__(
            formula,
            data=data,
            area=area,
            exposure=exposure,
            likelihood=likelihood,
            n=n,
            deff=deff,
            df=df,
            deff_by=deff_by,
            neighbours=neighbours,
            time=time,
            parent=parent,
            covariate_variance=covariate_variance,
            covariate_se=covariate_se,
            covariate_moe=covariate_moe,
            moe_level=moe_level,
            covariance=covariance,
        )

    def _read(self, formula: Any, keywords: Mapping[str, Any]) -> None:
        super()._read(formula, keywords)
        if isinstance(self._given.exposure, str):
            self._areas = replace(self._areas, outcome=f"{self._areas.outcome} per {self._given.exposure}")

    def _observe(self, survey: Survey, given: AreaArguments) -> ObservedOutcome:
        if given.exposure is None:
            raise InputError("Name the column of exposures, such as populations or expected counts, with exposure=.")
        effects = given.design_effects
        estimated = given.n is not None
        if not estimated and any(value is not None for value in effects):
            raise InputError(
                "deff, df and deff_by are for counts that a survey has estimated. Give its sample sizes, n=."
            )
        return read_count(survey, given.exposure, given.likelihood, effects if estimated else None)

    def _unsplittable(self) -> str:
        return "" if self._given.n is None else "counts that a survey has estimated"
