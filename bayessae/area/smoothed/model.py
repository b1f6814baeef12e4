"""The specification of the variance-smoothing model."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from bayessae.area.known import VARIANCE_REMEDIES
from bayessae.area.smoothed import builder, estimators
from bayessae.area.smoothed.variances import smooth
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, key_of
from bayessae.errors import InputError
from bayessae.model import Estimators, Model


class SmoothedFayHerriot(Model):
    """The Fay-Herriot model for sampling variances that are themselves estimates.

    Area i has y_i ~ N(θ_i, D_i) and θ_i ~ N(x_i'β, A). Its estimated variance is D_i χ²(df_i) / df_i, and
    log D_i ~ N(z_i'γ, ω²), where γ holds the ``variance_coefficients`` and ω² is the ``dispersion_variance``. A zero or
    missing variance says nothing of D_i.

    ``fit("hb")`` fits all of this jointly. ``fit("reml")`` first moves each variance towards the fitted function, the
    further the fewer its degrees of freedom, and takes ``mse`` as `FayHerriot` does. Both give
    ``table("variances")`` and ``plot("variances")``.

    Parameters
    ----------
    formula, data, area, variance, se, moe, moe_level
        As in `FayHerriot`.
    n, df
        The columns of sample sizes and of the variances' degrees of freedom, which default to n − 1. Give one or both.
    variance_formula
        The terms z of the variance function. The default is "~ log(n)", or a constant where n does not vary.
    """

    _estimators: ClassVar[Estimators] = {"hb": estimators.hb, "reml": estimators.reml}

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
        df: str | None = None,
        variance_formula: str | None = None,
    ) -> None:
        area = key_of(area)
        if n is None and df is None:
            raise InputError("Say how precise the variances are: name the sample sizes with n=, or give df=.")
        survey = read_survey(formula, data, area, n)
        raw = survey.sampling_variance(SamplingErrors(variance, se, moe, moe_level))
        freedom = np.maximum(survey.n - 1, 0)
        if df is not None:
            freedom = survey.table.numbers(df)
            bad = survey.sampled & ((freedom < 0) | (np.isnan(freedom) & ((raw > 0) | (n is None))))
            survey.table.refuse(bad, df, "is negative or missing", "Give 0 where a variance could not be estimated.")
        if variance_formula is None:
            sizes = (freedom if n is None else survey.n)[(raw > 0) & (freedom > 0)]
            name = str(n or df) if str(n or df).isidentifier() else f"`{n or df}`"
            variance_formula = "1" if len(set(sizes)) < 2 else f"log({name}{' + 1' * (n is None)})"
        self.formula, self._areas = formula, survey.areas(raw)
        self._data = smooth(survey, raw, freedom, variance_formula)
        self._remember(
            data=survey.source,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            df=df,
            variance_formula=variance_formula,
        )

    def _remedies(self) -> Mapping[str, str]:
        return VARIANCE_REMEDIES

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return builder.blueprint(self._data, prior)[0]
