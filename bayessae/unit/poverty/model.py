"""The specification of a poverty map."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data import formula as formulas
from bayessae.data.labels import aligned
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.stream import Stream
from bayessae.data.table import Key, Table, key_of, parts_of
from bayessae.errors import InputError, naming
from bayessae.model import Estimators, Model
from bayessae.unit import graph
from bayessae.unit.nested_error import hb
from bayessae.unit.population import Population
from bayessae.unit.poverty import estimators
from bayessae.unit.poverty.census import Columns, count_areas
from bayessae.unit.poverty.data import Poverty
from bayessae.unit.poverty.indicators import line_doubts, read_indicators, read_line
from bayessae.unit.poverty.transform import read_transform
from bayessae.unit.records import read_records


class PovertyMap(Model):
    """Poverty and inequality by area, from a nested error model of transformed welfare and a census of covariates.

    The methods of `fit` are ``"hb"``, and ``"reml"``: the empirical best predictor, with ``mse="bootstrap"``. Estimates
    are indexed by area and indicator. Each fit has the tables "units", "census" and "distributions". An active Dask
    client reads the census and runs the bootstrap.

    Parameters
    ----------
    formula, sample, area, weights
        As in `NestedError`, with one row per household and welfare per person as the outcome.
    census
        One row per household, the sampled ones included: a frame, a Parquet or CSV file, or a folder of them.
    count
        The column of the census that says how many households a row stands for.
    household_size
        The column, in both tables, of the people in a household. Indicators then count people.
    line
        The poverty line: an amount, or a share of the sample's weighted median.
    transform, shift
        "none", "log", "shifted_log" or "box_cox". The Box-Cox power is estimated, and so is the shift of "shifted_log"
        unless it is given.
    indicators
        Any of "mean", "headcount", "gap", "severity", "gini", "median", a percentile such as "q10", and functions of
        (welfare, weights). A mapping gives them names.
    """

    _estimators: ClassVar[Estimators] = {"hb": estimators.bayesian, "reml": estimators.best}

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
    ) -> None:
        area = key_of(area)
        wanted, stream, columns = (
            read_indicators(indicators),
            Stream(census, "census"),
            Columns(area, count, household_size),
        )
        totals, described = count_areas(stream, columns)
        if (empty := totals["households"] < 1).any():
            raise InputError(f"census counts no household in {naming('area', totals.index[empty])}. Remove those rows.")
        order, table = (
            np.arange(len(totals)),
            Table(pd.concat([totals.add_prefix("census "), described], axis=1), "census", "area"),
        )
        population = Population(table, totals.index, order, order, totals["households"].to_numpy())
        names = [*parts_of(area), *formulas.columns_of(formulas.split(formula)[1])]
        sample = aligned(Table(as_frame(sample, "sample"), "sample"), stream.head(names), names).frame
        records = read_records(formula, sample, area, population, weights, join=False)
        if isinstance(stream.source, pd.DataFrame):
            for name in formulas.categories(records.design):
                formulas.refuse_levels_outside(
                    Table(stream.source, "census"), name, records.table.column(name).unique(), "sampled unit"
                )
        sizes, people = columns.sizes(records.table)[records.rows], totals["people"].to_numpy()
        amount, words = read_line(line, records.y, sizes * (1 if records.weights is None else records.weights))
        doubts = (
            line_doubts(amount, isinstance(line, str), records.y) if any(i.kind == "shortfall" for i in wanted) else []
        )
        self._data = Poverty(
            records,
            stream,
            columns,
            sizes,
            people,
            read_transform(records, transform, shift),
            amount,
            words,
            wanted,
            doubts,
        )
        self.formula, self._areas = formula, self._data.areas
        self._remember(
            sample=records.source,
            area=area,
            census=stream.source if isinstance(stream.source, pd.DataFrame) else stream,
            count=count,
            household_size=household_size,
            weights=weights,
            line=line,
            transform=transform,
            shift=shift,
            indicators=indicators,
        )

    def _remedies(self) -> Mapping[str, str]:
        if self._data.transform.unknown is not None:
            return {}
        advice = "Check the data, or try transform='shifted_log' or 'box_cox', which fit the transform to them."
        return dict.fromkeys(("units", "shape", "unit spread"), advice)

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return hb.blueprint(*graph.resolve(self._data.prepared().units, prior)[:2])
