"""The specification of the Fay-Herriot model."""

from typing import ClassVar

from bayessae.area.fay_herriot import builder, eblup, hb
from bayessae.area.scaled import scale
from bayessae.area.survey import read_survey
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.model import Estimators, Model


class FayHerriot(Model):
    """The area-level model of Fay and Herriot (1979).

    Area i has a direct estimate y_i ~ N(θ_i, D_i) with a known sampling variance D_i, and θ_i ~ N(x_i'β, A), where A is
    the ``area_variance``. Each estimate gives the regression the weight B_i = D_i / (A + D_i), its ``shrinkage``.

    The methods of `fit` are ``"hb"``, and the EBLUP by ``"reml"``, ``"ml"``, ``"moment"`` or ``"anova"``.

    Parameters
    ----------
    formula
        "outcome ~ covariates", where the outcome is the column of direct estimates. An area whose outcome is missing
        is predicted from its covariates.
    data
        One row per area: a pandas frame, a Polars frame or a path.
    area
        The column or index that holds the area keys.
    variance, se
        The column of sampling variances, or that of standard errors. Give one.
    n
        The column of sample sizes, to show beside the estimates.

    Examples
    --------
    >>> import bayessae as sae
    >>> model = sae.FayHerriot("spending ~ C(region)", sae.datasets.load("milk"), area="area", se="se")
    >>> print(model.fit("reml").estimates().loc[1, "estimate"].round(3))
    1.022
    """

    _estimators: ClassVar[Estimators] = {"hb": hb.fit, **eblup.METHODS}

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: str,
        variance: str | None = None,
        se: str | None = None,
        n: str | None = None,
    ) -> None:
        survey = read_survey(formula, data, area, n)
        sampling_variance = survey.known_variance(variance, se)
        self.formula = formula
        self._areas = survey.areas(sampling_variance)
        self._data = scale(survey, survey.direct, sampling_variance)

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return builder.blueprint(*builder.resolve(self._data, prior))
