"""The specification of the Fay-Herriot model with covariates measured with error."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from bayessae.area.known import VARIANCE_REMEDIES, read_known
from bayessae.area.measurement_error import builder, hb, structural, ybarra_lohr
from bayessae.area.measurement_error.data import Noisy
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.formula import split
from bayessae.data.reading import TableLike
from bayessae.data.readings import refuse_unless_linear, standardise
from bayessae.data.table import Key, key_of
from bayessae.errors import InputError, choose
from bayessae.model import Estimators, Model


class MeasurementErrorFayHerriot(Model):
    """The Fay-Herriot model for covariates that are themselves estimates, such as those from another survey.

    θ_i ~ N(x_i'β, A) holds for the true covariates, and some of them are read as X_i ~ N(x_i, C_i) with known C_i.

    The methods of `fit` are ``"hb"``, ``"moment"`` (Ybarra and Lohr, valid for either ``kind``) and ``"ml"``
    (structural only). The last two take ``mse="jackknife"``. Each gives ``table("covariates")`` and its plot.

    Parameters
    ----------
    formula, data, area, variance, se, moe, moe_level, n
        As in `FayHerriot`.
    covariate_variance
        For each covariate with error, the column of its error variances, as in ``{"income": "income_variance"}``.
        The errors are independent of each other and of the direct estimate's.
    kind
        "structural": the true covariates are normal around a regression on the error-free ones, so that noisy readings
        are shrunk. "functional": nothing is assumed of them.
    """

    _estimators: ClassVar[Estimators] = {"hb": hb.fit, "moment": ybarra_lohr.fit, "ml": structural.fit}

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: Key,
        covariate_variance: Mapping[str, str],
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        n: str | None = None,
        kind: str = "structural",
    ) -> None:
        area = key_of(area)
        choose("kind", kind, ("structural", "functional"))
        if not isinstance(covariate_variance, Mapping) or not covariate_variance:
            raise InputError("covariate_variance must map covariates to columns of variances, as in {'x': 'var_x'}.")
        survey = read_survey(formula, data, area, n)
        refuse_unless_linear(split(formula)[1], covariate_variance, "covariate_variance")
        table, design = survey.table, survey.design
        values = {name: table.numbers(name) for name in covariate_variance}
        names = [name for name in design.names if name in values]
        if len(names) < len(values):
            raise InputError(f"The covariates in covariate_variance must be stored as numbers: {', '.join(values)}.")
        errors = np.array([table.numbers(covariate_variance[name]) for name in names])
        for name, error in zip(names, errors, strict=True):
            remedy = "Give the variance of the covariate's error, or 0 where it has none."
            table.refuse(~(error >= 0), covariate_variance[name], "is negative or missing", remedy)
        free = design.matrix[:, [name not in values for name in design.names]]
        readings = standardise(names, np.array([values[name] for name in names]), free)
        scaled, self._areas = read_known(survey, SamplingErrors(variance, se, moe, moe_level), None)
        self.formula, self._required = formula, names
        self._data = Noisy(scaled, readings, errors / readings.unit[:, None] ** 2, kind == "structural")
        self._remember(
            data=survey.source,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            covariate_variance=dict(covariate_variance),
            kind=kind,
        )

    def _remedies(self) -> Mapping[str, str]:
        return VARIANCE_REMEDIES | {"curve": "Add a squared term or an interaction of the covariates without error."}

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return builder.blueprint(self._data, prior)[0]
