"""The arguments of a unit-level model, as its class passes them on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import pandas as pd

from bayessae.data.neighbours import edge_list
from bayessae.data.reading import as_frame
from bayessae.data.table import key_of
from bayessae.effects.terms import Term
from bayessae.engines.routes import Option, Options
from bayessae.errors import InputError
from bayessae.unit.general.data import UnitFeatures
from bayessae.unit.inputs.link_quality import LinkArguments
from bayessae.unit.inputs.surveys import survey_tables


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """`NestedError` says what each means. After `read`, tables are frames, and a compound key has one name."""

    sample: pd.DataFrame
    area: str
    population: pd.DataFrame | None = None
    size: str | None = None
    census: pd.DataFrame | None = None
    count: str | None = None
    weights: str | None = None
    errors: str = "normal"
    variance_by: str | None = None
    variance_power: float | str | None = None
    family: str = "normal"
    trials: str | None = None
    exposure: str | None = None
    cluster: str | None = None
    neighbours: Any = None
    time: str | None = None
    parent: str | None = None
    missing_covariates: str = "error"
    correct_link: Any = None
    block: str | None = None
    audit: pd.DataFrame | None = None
    surveys: Mapping[str, pd.DataFrame] | None = None

    def read(self) -> Self:
        """Read any files, and take private copies of what the caller could change later."""
        refuse_unless_name("time", self.time)
        refuse_unless_name("block", self.block)
        is_by_block = isinstance(self.correct_link, Mapping | pd.Series)
        return replace(
            self,
            sample=as_frame(self.sample, "sample"),
            area=key_of(self.area),
            population=None if self.population is None else as_frame(self.population, "population"),
            census=None if self.census is None else as_frame(self.census, "census"),
            cluster=None if self.cluster is None else key_of(self.cluster, "cluster"),
            correct_link=dict(self.correct_link) if is_by_block else self.correct_link,
            audit=None if self.audit is None else as_frame(self.audit, "audit"),
            surveys=None if self.surveys is None else survey_tables(self.surveys),
        )

    def with_neighbours_as_pairs(self, labels: pd.Index) -> Self:
        """Read any neighbours as pairs of areas. The first level of the population's ``labels`` holds those."""
        if self.neighbours is None:
            return self
        return replace(self, neighbours=edge_list(self.neighbours, self.area, labels.unique(level=0)))

    def features(self, terms: Sequence[Term], amount: str | None = None) -> UnitFeatures:
        """Return what the model has beyond a plain one, with the formula's ``terms`` and the column of ``amount``."""
        return UnitFeatures(
            terms=terms,
            cluster=self.cluster,
            neighbours=self.neighbours,
            time=self.time,
            parent=self.parent,
            family=self.family,
            amount=amount,
            count=self.count,
            errors=self.errors,
        )

    def as_keywords(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def links(self) -> LinkArguments | None:
        if self.correct_link is None and self.audit is None and self.block is None:
            return None
        return LinkArguments(self.correct_link, self.block, self.audit)

    def options(self, has_terms: bool) -> Options:
        """Return the options that these arguments ask for, by which a model is routed."""
        present = {
            Option.BINOMIAL: self.family == "binomial",
            Option.POISSON: self.family == "poisson",
            Option.ZERO_INFLATED: self.family == "zero_inflated",
            Option.AMOUNTS: self.trials is not None or self.exposure is not None,
            Option.MIXTURE: self.errors == "mixture",
            Option.FLEXIBLE: self.errors == "flexible",
            Option.VARIANCE_BY: self.variance_by is not None,
            Option.POWER: self.variance_by is not None and self.variance_power == "estimate",
            Option.LINKS: self.links is not None,
            Option.SURVEYS: self.surveys is not None,
            Option.IMPUTE: self.missing_covariates == "impute",
            Option.WEIGHTS: self.weights is not None,
            Option.CLUSTER: self.cluster is not None,
            Option.NEIGHBOURS: self.neighbours is not None,
            Option.TIME: self.time is not None,
            Option.PARENT: self.parent is not None,
            Option.TERMS: has_terms,
        }
        return frozenset(option for option, there in present.items() if there)


def refuse_unless_name(argument: str, value: Any) -> None:
    if value is not None and not isinstance(value, str):
        raise InputError(f"{argument} must be the name of one column, not a {type(value).__name__}.")
