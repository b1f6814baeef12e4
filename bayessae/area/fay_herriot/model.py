"""The specification of the Fay-Herriot model."""

from collections.abc import Mapping
from typing import ClassVar

from bayessae.area.fay_herriot import approximations, builder, eblup, hb, reblup
from bayessae.area.known import read_known, remedies
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, key_of
from bayessae.model import Estimators, Model


class FayHerriot(Model):
    """The area-level model of Fay and Herriot (1979).

    Area i has a direct estimate y_i ~ N(θ_i, D_i) with a known sampling variance D_i, and θ_i ~ N(x_i'β, A), where A is
    the ``area_variance``. Each estimate gives the regression the weight B_i = D_i / (A + D_i), its ``shrinkage``.

    The methods of `fit` are ``"hb"``, its approximations ``"adm"`` and ``"laplace"``, and the EBLUP by ``"reml"``,
    ``"ml"``, ``"moment"``, ``"anova"`` or an adjusted likelihood: ``"ampl"``, ``"amrl"``, ``"ampl_yl"``, ``"amrl_yl"``.
    The EBLUP takes ``mse`` ("analytic", "jackknife", "bootstrap", "slud-maiti"), ``interval`` ("normal", "bootstrap",
    "yoshimori-lahiri") and, under a transform, ``back_transform`` ("mean", "crude", "naive"). The robust ``"reblup"``
    takes ``mse`` ("analytic", "cct", "bootstrap"), ``huber`` and ``bias_correction``.

    Parameters
    ----------
    formula
        "outcome ~ covariates", where the outcome is the column of direct estimates. An area whose outcome is missing
        is predicted from its covariates.
    data
        One row per area: a pandas frame, a Polars frame or a path.
    area
        The column or index that holds the area keys, or a list of columns that do together.
    variance, se, moe
        The column of sampling variances, of standard errors or of margins of error. Give one.
    moe_level
        The confidence level of the margins.
    n
        The column of sample sizes, to show beside the estimates.
    transform
        "log", "logit" or "arcsine": fit on that scale, and report on the outcome's. Give the data untransformed. With
        ``n``, the arcsine takes its variances from these effective sample sizes, and needs no ``variance`` or ``se``.

    Examples
    --------
    >>> import bayessae as sae
    >>> model = sae.FayHerriot("spending ~ C(region)", sae.datasets.load("milk"), area="area", se="se")
    >>> print(model.fit("reml").estimates().loc[1, "estimate"].round(3))
    1.022
    """

    _estimators: ClassVar[Estimators] = {
        "hb": hb.fit,
        **eblup.METHODS,
        "reblup": reblup.fit,
        "adm": approximations.adm,
        "laplace": approximations.laplace,
    }

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: Key,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        n: str | None = None,
        transform: str | None = None,
    ) -> None:
        area = key_of(area)
        survey = read_survey(formula, data, area, n)
        self.formula, (self._data, self._areas) = (
            formula,
            read_known(survey, SamplingErrors(variance, se, moe, moe_level), transform),
        )
        self._remember(
            data=survey.source,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
        )

    def _remedies(self) -> Mapping[str, str]:
        return remedies(self._data.link) | {"spatial": "Try SpatialFayHerriot, or a covariate that follows the map."}

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return builder.blueprint(*builder.resolve(self._data, prior))
