"""What the unit-level classes share: from their arguments to records and parts."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial, wraps
from typing import Any

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike, asks_for_horseshoe
from bayessae.data.neighbours import edge_list
from bayessae.data.reading import as_frame
from bayessae.data.table import Table, key_of
from bayessae.effects.reading import TERMS
from bayessae.effects.terms import separate
from bayessae.engines.call import Call
from bayessae.engines.unit.graph import Extra
from bayessae.errors import choose, note
from bayessae.model import Estimators, Model
from bayessae.results.parts import Estimation
from bayessae.unit.general.data import Multilevel, Parts
from bayessae.unit.inputs.clusters import CLUSTER
from bayessae.unit.inputs.margins import warn_of_percentages, without_totals
from bayessae.unit.inputs.outcomes import FAMILIES, amount_of
from bayessae.unit.inputs.population import Population, in_every_period, read_population
from bayessae.unit.inputs.records import Records, read_records
from bayessae.unit.inputs.stages import sampling_cluster


class UnitModel(Model):
    """With area effects alone, ``_data`` goes to the class's own estimators. With other parts, `_multilevel` does."""

    _parts: Parts

    @abstractmethod
    def _with_parts(self) -> Multilevel: ...

    @abstractmethod
    def _bayesian(self, call: Call, **options: Any) -> Estimation:
        """Fit `_multilevel`."""

    @abstractmethod
    def _frequentist(self) -> Estimators:
        """Return the methods that take other parts."""

    @abstractmethod
    def _plain_blueprint(self, prior: PriorLike) -> Blueprint: ...

    @abstractmethod
    def _extended(self, prior: PriorLike, extra: Extra | None) -> Blueprint: ...

    @cached_property
    def _multilevel(self) -> Multilevel:
        return self._with_parts()

    def _is_plain(self, prior: PriorLike) -> bool:
        return self._parts.plain and not asks_for_horseshoe(prior, re.findall(r"\w+", self.formula))

    def _methods(self) -> Estimators:
        return {**(self._estimators if self._parts.plain else self._frequentist()), "hb": self._hb}

    def _hb(
        self,
        data: Any,
        call: Call,
        *,
        prior: PriorLike = "default",
        engine: str | None = None,
        draws: int = 1000,
        chains: int = 4,
        extra: Extra | None = None,
    ) -> Estimation:
        options: dict[str, Any] = {"prior": prior, "engine": engine, "draws": draws, "chains": chains}
        if extra is None and self._is_plain(prior):
            return self._estimators["hb"](data, call, **options)
        return self._bayesian(call, extra=extra, **options)

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return self._plain_blueprint(prior) if self._is_plain(prior) else self._extended(prior, None)

    def _advised(self, remedies: Mapping[str, str]) -> Mapping[str, str]:
        mapped = {"spatial": "Give the model neighbours=, or a covariate that follows the map."}
        return {**remedies, **(mapped if self._parts.neighbours is None else {})}


def kept(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return a constructor's ``locals()`` as the model remembers them, with the tables read."""
    given = {name: value for name, value in arguments.items() if name not in ("self", "formula")}
    given["area"] = key_of(given["area"])
    given["cluster"] = None if given["cluster"] is None else key_of(given["cluster"], "cluster")
    for name in ("sample", "population", "census"):
        if given.get(name) is not None:
            given[name] = as_frame(given[name], name)
    return given


def read_parts(formula: str, given: dict[str, Any], block: str | None = None) -> tuple[str, Population, Parts]:
    """Return the regression's formula, the population, and the model's other parts."""
    (regression, terms), time = separate(formula, TERMS), given.get("time")
    family = choose("family", given.get("family", "normal"), FAMILIES)
    amount = amount_of(family, given.get("trials"), given.get("exposure"))
    given |= _tables_of_cells(given, amount)
    tables = dict(given)
    if time is not None:
        periods = Table(given["sample"], "sample").column(time)
        tables |= {name: in_every_period(given.get(name), name, periods) for name in ("population", "census")}
    own = tables.get("population"), tables.get("size"), tables.get("census")
    population = read_population(regression, given["area"], *own, block, given.get("count"), time)
    if given["neighbours"] is not None:
        keys = population.labels.get_level_values(0).unique()
        given["neighbours"] = edge_list(given["neighbours"], given["area"], keys)
    keywords = given["cluster"], given["neighbours"], time, given["parent"]
    return (
        regression,
        population,
        Parts(terms, *keywords, family, amount, given.get("count"), given.get("errors") == "flexible"),
    )


def _tables_of_cells(given: Mapping[str, Any], amount: str | None) -> dict[str, Any]:
    """Return those of the tables whose rows are cells, without any rows of totals."""
    keys, tables = [key for key in (given["area"], given.get("time")) if key is not None], {}
    sample = Table(given["sample"], "sample")
    if amount is not None:
        tables["sample"] = without_totals(sample, keys, amount, None)
        sample = Table(tables["sample"], "sample")
    name, count = ("population", given.get("size")) if given.get("census") is None else ("census", given.get("count"))
    if given.get(name) is None:
        return tables
    table = Table(given[name], name)
    if count is None and amount is not None and amount in table.frame:
        count = amount
    if count is not None:
        tables[name] = without_totals(table, keys, count, sample)
        warn_of_percentages(Table(tables[name], name), keys, count)
    return tables


def records_of(
    regression: str, given: Mapping[str, Any], population: Population, parts: Parts, **options: Any
) -> Records:
    unused = [name for name in given["sample"] if CLUSTER.fullmatch(str(name).casefold()) and name != given["area"]]
    if parts.cluster is None and unused and unused[0] not in parts.columns:
        note(f"the units are taken as independent: if {unused[0]!r} holds clusters, give cluster={unused[0]!r}")
    options |= {"amount": parts.amount, "also": parts.columns}
    options |= {"trials": parts.family == "binomial", "count": parts.count}
    read = partial(read_records, regression, given["sample"], given["area"], population, given.get("weights"))
    records = read(cluster=parts.cluster, **options)
    cluster = sampling_cluster(records, parts.columns, parts.each_may_be_a_cluster)
    return records if cluster == parts.cluster else read(cluster=cluster, **options)


def given_data(estimator: Callable[..., Estimation], make: Callable[[Any], Any]) -> Callable[..., Estimation]:
    """Return the estimator, with its options, for what ``make`` turns a model's data into."""

    @wraps(estimator)
    def fit(data: Any, call: Call, **options: Any) -> Estimation:
        return estimator(make(data), call, **options)

    return fit
