"""The specification of a poverty map."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.reading import TableLike
from bayessae.data.table import Key
from bayessae.engines import routes
from bayessae.errors import choose
from bayessae.method import HB_OPTIONS, MSE_OPTIONS, Method, Methods
from bayessae.model import Model
from bayessae.unit.poverty import estimators
from bayessae.unit.poverty.assembly import PovertyArguments, read_poverty


class PovertyMap(Model):
    """Poverty and inequality by area, from a nested error model of transformed welfare and a census of covariates.

    The methods of `fit` are ``"hb"``, and ``"reml"``: the empirical best predictor, with ``mse="bootstrap"``. Estimates
    are indexed by area and indicator. Each fit has the tables "units", "census" and "distributions". An active Dask
    client reads the census and runs the bootstrap.

    ``"reblup"`` resists outliers, and assumes no shape for the errors. It adds residuals, by ``"area"`` or ``"pooled"``
    as ``residuals`` says, to a robust fit with the constant ``huber``. They are held within ``clip`` robust SDs.

    Parameters
    ----------
    formula, sample, area, weights, cluster, neighbours, time, parent
        As in `NestedError`, with one row per household and welfare per person as the outcome. The formula may have
        (1 | g), (x | g) and s(x). With ``time``, estimates are by area, period and indicator, each fit has the table
        "changes", and a census without that column stands for every period.
    census
        One row per household, the sampled ones included: a frame, a Parquet or CSV file, or a folder of them.
    count
        The column of the census that says how many households a row stands for.
    household_size
        The column, in both tables, of the people in a household. Indicators then count people.
    line
        The poverty line: an amount, or a share of the sample's weighted median. With ``time``, that is each period's
        own median, while an amount holds in every period.
    transform, shift
        "none", "log", "shifted_log" or "box_cox". The Box-Cox power is estimated, and so is the shift of "shifted_log"
        unless it is given.
    indicators
        Any of "mean", "headcount", "gap", "severity", "gini", "median", a percentile such as "q10", and functions of
        (welfare, weights). A mapping gives them names.
    errors
        "flexible", "normal" or "mixture", as in `NestedError`. By default they are flexible under ``"hb"``, and normal
        under ``"reml"``. With "flexible", households with no welfare at all get a model of their own.
    sample_in_census
        False if the survey's households cannot be found in the census. Every household is then predicted (CensusEB).
    correct_link, audit, block
        As in `NestedError`, for welfare that was linked to the census's records with error. ``block`` is a column of
        both tables. The covariates, ``household_size`` and the weights are taken to be the record's own.
    surveys
        As in `NestedError`: a table of readings for each area-level covariate that another survey reads with error.
        Neither the sample nor the census needs those covariates.
    """

    _all_methods: ClassVar[Methods] = {
        "hb": Method(estimators.bayesian, HB_OPTIONS),
        "reml": Method(estimators.best, MSE_OPTIONS),
        "reblup": Method(estimators.robust, ("mse", "residuals", "clip", "huber", "replicates", "n_jobs")),
    }

    def __init__(
        self,
        formula: str,
        sample: TableLike,
        *,
        area: Key,
        census: TableLike,
        count: str | None = None,
        household_size: str | None = None,
        weights: str | None = None,
        line: float | str = "60% of median",
        transform: str | None = "log",
        shift: float | None = None,
        indicators: Sequence[Any] | Mapping[str, Any] = ("mean", "headcount", "gap"),
        errors: str | None = None,
        cluster: Key | None = None,
        neighbours: Any = None,
        time: str | None = None,
        parent: str | None = None,
        sample_in_census: bool = True,
        correct_link: float | Mapping[Any, float] | pd.Series | None = None,
        block: str | None = None,
        audit: TableLike | None = None,
        surveys: Mapping[str, TableLike] | None = None,
    ) -> None:
        super().__init__(
            formula,
            sample=sample,
            area=area,
            census=census,
            count=count,
            household_size=household_size,
            weights=weights,
            line=line,
            transform=transform,
            shift=shift,
            indicators=indicators,
            errors=errors,
            cluster=cluster,
            neighbours=neighbours,
            time=time,
            parent=parent,
            sample_in_census=sample_in_census,
            correct_link=correct_link,
            block=block,
            audit=audit,
            surveys=surveys,
        )

    def _read(self, formula: str, keywords: Mapping[str, Any]) -> None:
        data, welfare = read_poverty(formula, PovertyArguments(**keywords))
        self._data = data
        self.formula = formula
        self._areas = data.areas
        self._required = tuple(welfare.surveys or ())
        source = data.census.source
        self._remember(
            sample=data.records.source,
            area=welfare.area,
            census=source if isinstance(source, pd.DataFrame) else data.census,
            cluster=welfare.cluster,
            neighbours=welfare.neighbours,
            correct_link=welfare.correct_link,
            audit=welfare.audit,
            surveys=welfare.surveys,
        )

    def _remedies(self) -> Mapping[str, str]:
        if self._data.transform.unknown is not None:
            return {}
        advice = "Check the data, or try transform='shifted_log' or 'box_cox', which fit the transform to them."
        return dict.fromkeys(("units", "shape", "unit spread"), advice)

    def _blueprint(self, prior: PriorLike, extra: Callable[..., Any] | None = None) -> Blueprint:
        return estimators.blueprint(self._data, prior, extra)

    def _methods(self) -> Methods:
        return {name: self._all_methods[name] for name in routes.methods(self._data.options)}

    def _method(self, name: str) -> Method:
        if not isinstance(name, str) or name not in self._all_methods:
            choose("method", name, self._methods())
        routes.route(self._data.options, name)  # to refuse it, with the reason
        return self._all_methods[name]
