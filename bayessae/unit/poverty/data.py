"""The validated data of a poverty map: a survey, and a census that has been counted but not yet tallied."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayessae.data.stream import Stream
from bayessae.data.table import Table
from bayessae.engines.routes import Options
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Areas
from bayessae.targets.area_values import crossed
from bayessae.unit.general.data import UnitFeatures
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.surveys import Surveys
from bayessae.unit.inputs.units import Units, scaled_units
from bayessae.unit.poverty.census_columns import CensusColumns
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.line import Line
from bayessae.unit.poverty.links import SampledLinks
from bayessae.unit.poverty.prepared import Prepared
from bayessae.unit.poverty.terms import FormulaTerms
from bayessae.unit.poverty.transform import Transform

# Zeros get a model of their own from this number and this share of the sample. Both are judgements.
_FEWEST_ZEROS = 5
_LEAST_ZERO_SHARE = 0.005


def has_zeros(records: Records) -> bool:
    """Say whether so many households have no welfare that flexible errors give them a model of their own."""
    return bool((records.y == 0).sum() >= max(_FEWEST_ZEROS, _LEAST_ZERO_SHARE * len(records.y)))


@dataclass(frozen=True)
class ClusterPlaces:
    """The places of a `Tally` that are sampled clusters. Each field has an entry for each such place.

    They come first as `Records.groups` has them, and then in the periods in which they were not sampled.
    """

    ids: pd.Index  # as `CensusColumns.cluster_ids` gives them
    areas: Array
    clusters: Array  # as the records number them


@dataclass
class PovertyData:
    """All that a poverty map is fitted to. Over time, each period of an area counts as an area of its own."""

    records: Records  # one for each sampled household, with its welfare per person as the outcome
    census: Stream
    columns: CensusColumns
    sizes: Array  # (records,): the people in each sampled household
    people: Array  # (areas,): in the census
    transform: Transform  # before any unknown is estimated
    line: Line
    indicators: list[Indicator]
    warnings: list[str]  # for every fit of these data
    features: UnitFeatures  # of the model of transformed welfare
    options: Options
    terms: FormulaTerms | None  # if the formula has (1 | g), (x | g) or s(x)
    flexible: bool  # whether the errors are flexible under hierarchical Bayes
    in_census: bool  # whether the sampled households are among the census's
    links: SampledLinks | None  # None also where every link is known to be right
    surveys: Surveys | None
    untransformed: Units = field(init=False)  # the scaled records, before any transform
    _prepared: dict[tuple[bool, bool], Prepared] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.untransformed = self.scaled(self.records)

    @property
    def sample_line(self) -> Array | float:
        """The poverty line of each record, or one number for all."""
        return self.line.of(self.records.codes)

    def scaled(self, records: Records, means: Array | None = None) -> Units:
        """Scale some records. Without the census's ``means`` of the design by area, the sample's overall stand in."""
        if means is None:
            means = np.tile(records.matrix.mean(axis=0), (len(records.n), 1))
        return scaled_units(records, means)

    def prepared(self, progress: bool = False, flexible: bool = False, robust: bool = False) -> Prepared:
        """Estimate the transform and tally the census, once for each kind of fit that needs its own bins."""
        zeros_apart = flexible and has_zeros(self.records)
        kind = (zeros_apart, robust)
        if kind not in self._prepared:
            self._prepared[kind] = Prepared(self, zeros_apart=zeros_apart, robust=robust, progress=progress)
        return self._prepared[kind]

    @cached_property
    def areas(self) -> Areas:
        """The rows of the estimates: every indicator of the first area, then those of the next, and so on."""
        records = self.records
        person_weights = self.sizes * (1 if records.weights is None else records.weights)
        direct, direct_se = self._direct(person_weights)
        area = np.repeat(np.arange(len(records.n)), len(self.indicators))
        least = self._least_welfare()
        return Areas(
            labels=crossed(records.population.labels, [indicator.name for indicator in self.indicators], "indicator"),
            order=np.arange(len(area)),
            outcome=records.outcome,
            direct=direct.ravel(),
            direct_se=direct_se.ravel(),
            n=records.n[area].astype(float),
            sampled=records.n[area] > 0,
            columns=lambda: records.population.table.frame.take(area),
            size=self.people[area],
            survey_weights=np.bincount(records.codes, person_weights, len(records.n))[area],
            quantities=tuple(indicator.quantity(least, records.y, person_weights) for indicator in self.indicators),
        )

    def _direct(self, person_weights: Array) -> tuple[Array, Array]:
        """Return each indicator in each area's weighted sample of people, and its standard error if it is a mean.

        Both are shaped (areas, indicators), with NaN where there is none.
        """
        records = self.records
        direct = np.full((len(records.n), len(self.indicators)), np.nan)
        se = np.full(direct.shape, np.nan)
        by_area_and_welfare = np.lexsort([records.y, records.codes])
        for column, indicator in enumerate(self.indicators):
            if indicator.function is None:
                values = indicator.of_each(records.y, self.sample_line)
                direct[:, column], se[:, column] = records.direct(values, self.sizes)
                continue
            for area, rows in enumerate(np.split(by_area_and_welfare, np.cumsum(records.n)[:-1])):
                if len(rows):
                    direct[area, column] = indicator.function(records.y[None, rows], person_weights[None, rows])[0]
        return direct, se

    def _least_welfare(self) -> float:
        """Return a bound that no fit's welfare goes below. A shift that is yet to be estimated gives none."""
        if self.transform.unknown == "shift":
            return -np.inf
        if has_zeros(self.records):
            return min(self.transform.least, 0)
        return self.transform.least

    @cached_property
    def periods(self) -> pd.Index:
        """The census's periods, with those that the sample has written as it writes them: a date, say, and not text."""
        if self.features.time is None:
            return pd.Index([])
        records = self.records
        labels = records.population.labels
        codes, first_records = np.unique(labels.codes[1][records.codes], return_index=True)
        in_sample = records.table.column(self.features.time).array[records.rows][first_records]
        written = dict(zip(codes, in_sample, strict=True))
        return pd.Index([written.get(code, period) for code, period in enumerate(labels.levels[1])])

    @cached_property
    def cluster_places(self) -> ClusterPlaces:
        """The sampled clusters in every period. There are none unless the census names its clusters."""
        records = self.records
        if self.columns.cluster is None or records.clusters is None:
            empty = np.zeros(0, dtype=np.int64)
            return ClusterPlaces(ids=pd.Index(empty), areas=empty, clusters=empty)

        first = records.groups.first
        sampled = pd.DataFrame({"cluster": records.clusters[first], "area": records.codes[first], "record": first})
        location = records.population.places  # which numbers the areas, whatever their period
        every_period = pd.merge(
            sampled[["cluster", "record"]].assign(location=location[sampled["area"]]).drop_duplicates("cluster"),
            pd.DataFrame({"location": location, "area": np.arange(len(location))}),
        )
        pairs = pd.concat([sampled, every_period[sampled.columns]]).drop_duplicates(["cluster", "area"])

        areas = pairs["area"].to_numpy(np.int64)
        rows = records.table.frame.iloc[records.rows].take(pairs["record"].to_numpy(np.int64))
        ids = self.columns.cluster_ids(Table(rows, records.table.name), areas)
        return ClusterPlaces(ids=pd.Index(ids), areas=areas, clusters=pairs["cluster"].to_numpy(np.int64))
