"""The specification of the area-level model for proportions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from bayessae.area.proportion import builder, hb, synthetic
from bayessae.area.proportion.data import Proportions, effective_sizes
from bayessae.area.proportion.likelihoods import LIKELIHOODS
from bayessae.area.survey import read_survey
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, key_of
from bayessae.errors import InputError, choose
from bayessae.model import Estimators, Model
from bayessae.results.quantity import SHARE


class AreaProportion(Model):
    """Proportions, whose sampling variance θ (1 − θ) deff / n moves with the true value θ (Liu, 2009).

    ``fit("hb")`` fits the ``likelihood`` and ``link``. ``fit("reml")`` is the linear Fay-Herriot EBLUP on synthetic
    variances, and takes ``mse`` as `FayHerriot` does. Both give ``table("variances")`` and ``plot("variances")``.

    Parameters
    ----------
    formula, data, area
        As in `FayHerriot`. The outcome holds direct proportions, from 0 to 1.
    n
        The column of sample sizes.
    deff
        The design effect: a column, or one number for all areas. The default is 1.
    df
        The column of the design effects' degrees of freedom, if they are estimates. They are then smoothed.
    likelihood
        "binomial" (on n / deff trials), "normal" or "beta".
    link
        "logit": logit θ ~ N(x'β, A). "identity": θ ~ N(x'β, A), truncated to (0, 1).
    """

    _estimators: ClassVar[Estimators] = {"hb": hb.fit, "reml": synthetic.reml}

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: Key,
        n: str,
        deff: str | float | None = None,
        df: str | None = None,
        likelihood: str = "binomial",
        link: str = "logit",
    ) -> None:
        area = key_of(area)
        choose("likelihood", likelihood, LIKELIHOODS)
        choose("link", link, ("logit", "identity"))
        if n is None:
            raise InputError("Name the column of sample sizes with n=.")
        survey = read_survey(formula, data, area, n).from_percent().as_shares()
        y, remedy = survey.direct, "Give proportions: divide percentages by 100, and counts by the sample size."
        survey.table.refuse((y < 0) | (y > 1), survey.outcome, "is outside 0 to 1", remedy)
        size, details, doubts = effective_sizes(survey, deff, df)
        self.formula, self._areas = formula, replace(survey.areas(np.abs(y * (1 - y)) / size), quantities=(SHARE,))
        self._data = Proportions(survey, size, likelihood, link == "logit", details, doubts)
        self._remember(data=survey.source, area=area, n=n, deff=deff, df=df, likelihood=likelihood, link=link)

    def _remedies(self) -> Mapping[str, str]:
        return {
            "noisier": "Look for outliers, or a deff that is too small.",
            "calmer": "Look for a deff that is too large, or an n that is too small.",
            "range": "Try fit('hb').",
        }

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return builder.blueprint(self._data, prior)[0]
