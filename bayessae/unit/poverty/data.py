"""A survey and a census, and the work that every fit of them shares."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayessae.data import formula as formulas
from bayessae.data.stream import Stream
from bayessae.data.table import Table
from bayessae.effects.base import members
from bayessae.engines.routes import Options
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array, order_free
from bayessae.numerics.huber import HUBER
from bayessae.results.parts import Areas
from bayessae.targets.area_values import crossed
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.classical.robust.methods import solved
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.general.data import UnitFeatures
from bayessae.unit.inputs.clusters import refuse_larger_clusters
from bayessae.unit.inputs.extrapolation import Span
from bayessae.unit.inputs.records import Records
from bayessae.unit.inputs.surveys import OtherSurveys, Surveys, with_filled_means
from bayessae.unit.inputs.units import Units, scale
from bayessae.unit.inputs.weighting import cluster_multiples, read_weighting
from bayessae.unit.poverty.census import (
    BINS,
    BINS_PER_SD,
    COUNT,
    MERGED,
    PEOPLE,
    Columns,
    Recipe,
    Tally,
    X,
    add_up,
    tally_census,
)
from bayessae.unit.poverty.groups import HouseholdGroups
from bayessae.unit.poverty.household_size import household_size_warnings
from bayessae.unit.poverty.households import Households
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.line import Line
from bayessae.unit.poverty.links import SampledLinks, TalliedLinks
from bayessae.unit.poverty.owners import CELL
from bayessae.unit.poverty.right_links import RightLinks
from bayessae.unit.poverty.term_sums import GroupTerms
from bayessae.unit.poverty.terms import Terms, WelfarePilot
from bayessae.unit.poverty.transform import Transform, estimated


def has_zeros(records: Records) -> bool:
    """Say whether so many households have nothing that flexible errors give them a model of their own."""
    return bool((records.y == 0).sum() >= max(5, 0.005 * len(records.y)))


@dataclass(frozen=True)
class ClusterPlaces:
    """The sampled clusters that the census names: first as `Records.groups` has them, then in their other periods."""

    numbers: pd.Index  # as `Columns.clusters` gives them
    areas: Array
    clusters: Array  # as the records number them


@dataclass
class Poverty:
    """``sizes`` are the sampled households', and ``people`` the areas'."""

    records: Records
    census: Stream
    columns: Columns
    sizes: Array
    people: Array
    transform: Transform
    line: Line
    indicators: list[Indicator]
    warnings: list[str]
    parts: UnitFeatures
    options: Options
    terms: Terms | None
    flexible: bool  # under hierarchical Bayes
    in_census: bool  # whether the sampled households are
    links: SampledLinks | None  # None also where every link is known to be right
    surveys: Surveys | None
    _prepared: dict[tuple[bool, bool], "Prepared"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.plain = self.scaled(self.records)

    @property
    def sample_line(self) -> Array | float:
        return self.line.of(self.records.codes)

    def scaled(self, records: Records, means: Array | None = None) -> Units:
        """Without the census's ``means`` of the design, the sample's overall ones stand in."""
        return scale(records, np.tile(records.matrix.mean(axis=0), (len(records.n), 1)) if means is None else means)

    @cached_property
    def areas(self) -> Areas:
        """One estimate per area and indicator. Direct estimates count people."""
        records, count = self.records, len(self.indicators)
        weights = self.sizes * (1 if records.weights is None else records.weights)
        direct, least = (
            np.full((2, len(records.n), count), np.nan),
            -np.inf
            if self.transform.unknown == "shift"
            else min(self.transform.least, 0 if has_zeros(records) else np.inf),
        )
        order = np.lexsort([records.y, records.codes])
        for k, indicator in enumerate(self.indicators):
            if indicator.function is None:
                direct[:, :, k] = records.direct(indicator.of_each(records.y, self.sample_line), self.sizes)
                continue
            for i, rows in enumerate(np.split(order, np.cumsum(records.n)[:-1])):
                direct[0, i, k] = (
                    indicator.function(records.y[None, rows], weights[None, rows])[0] if len(rows) else np.nan
                )
        labels, area = records.population.labels, np.repeat(np.arange(len(records.n)), count)
        return Areas(
            labels=crossed(labels, [indicator.name for indicator in self.indicators], "indicator"),
            order=np.arange(len(area)),
            outcome=records.outcome,
            direct=direct[0].ravel(),
            direct_se=direct[1].ravel(),
            n=records.n[area].astype(float),
            sampled=records.n[area] > 0,
            columns=lambda: records.population.table.frame.take(area),
            size=self.people[area],
            survey_weights=np.bincount(records.codes, weights, len(records.n))[area],
            quantities=tuple(indicator.quantity(least, records.y, weights) for indicator in self.indicators),
        )

    def recipe(self, slopes: Array, zero_slopes: Array, effect_values: Array) -> Recipe:
        records, names = self.records, formulas.columns_of(self.records.terms)
        frame = records.table.frame[names].reset_index(drop=True)
        firsts = {
            0,
            *(row for name in formulas.categories(records.design) for row in frame[name].drop_duplicates().index),
        }
        design, examples = (
            replace(records.design, matrix=records.matrix[:0]),
            Table(frame.take(sorted(firsts)), "sample"),
        )
        kinds = {name: "key" for term in self.parts.terms for name in term.groups}
        kinds |= {name: "number" for term in self.parts.terms for name in term.columns}
        return Recipe(
            columns=self.columns,
            population=replace(records.population, table=Table(pd.DataFrame(), "census")),
            periods=self.periods,
            terms=records.terms,
            design=design,
            examples=examples,
            basis=records.basis,
            slopes=slopes,
            span=Span.of(records),
            sampled_clusters=self.cluster_places.numbers,
            zero_slopes=zero_slopes,
            effects=[] if self.terms is None else [effect.without_rows() for effect in self.terms.effects],
            effect_values=effect_values,
            effect_kinds=kinds,
            readings={} if self.surveys is None else self.surveys.columns,
            link_cells=None if self.links is None else self.links.cells,
        )

    @cached_property
    def periods(self) -> pd.Index:
        """The census's periods, with those that the sample has written as it writes them: a date, say, and not text."""
        records, labels = self.records, self.records.population.labels
        if self.parts.time is None:
            return pd.Index([])
        codes, first = np.unique(labels.codes[1][records.codes], return_index=True)
        written = dict(zip(codes, records.table.column(self.parts.time).array[records.rows][first], strict=True))
        return pd.Index([written.get(code, period) for code, period in enumerate(labels.levels[1])])

    @cached_property
    def cluster_places(self) -> ClusterPlaces:
        records, places = self.records, self.records.population.places
        if self.columns.cluster is None or records.clusters is None:
            none = np.zeros(0, dtype=np.int64)
            return ClusterPlaces(pd.Index(none), none, none)
        first = records.groups[1]
        sampled = pd.DataFrame({"cluster": records.clusters[first], "area": records.codes[first], "record": first})
        every_period = pd.merge(
            sampled[["cluster", "record"]].assign(place=places[sampled["area"]]).drop_duplicates("cluster"),
            pd.DataFrame({"place": places, "area": np.arange(len(places))}),
        )
        pairs = pd.concat([sampled, every_period[sampled.columns]]).drop_duplicates(["cluster", "area"])
        clusters, areas, record = pairs.to_numpy(np.int64).T
        table = Table(records.table.frame.iloc[records.rows].take(record), records.table.name)
        return ClusterPlaces(pd.Index(self.columns.clusters(table, areas)), areas, clusters)

    def prepared(self, progress: bool = False, flexible: bool = False, robust: bool = False) -> "Prepared":
        """Estimate the transform and read the census, once."""
        if (kind := (flexible and has_zeros(self.records), robust)) not in self._prepared:
            self._prepared[kind] = Prepared(self, *kind, progress)
        return self._prepared[kind]


class Prepared:
    """The linear model is of the households ``kept``: all, or if zeros are ``apart``, those that have something.

    For a ``robust`` fit, the census is binned by a robust one, since an outlier would widen the bins.
    """

    def __init__(self, data: Poverty, apart: bool, robust: bool, progress: bool) -> None:
        records, self.data, self.apart, self.kept = data.records, data, apart, (data.records.y != 0) | (not apart)
        own = records.only(self.kept) if apart else records
        self.transform = estimated(data.transform, (data.scaled(own) if apart else data.plain).layout, own.y)
        transformed = replace(own, y=self.transform.forward(own.y))
        scaled = data.scaled(transformed)
        fit = (
            solved(NestedErrorReblup, scaled, HUBER, None).estimate
            if robust
            else NestedErrorBlup(scaled, restricted=True)
        )
        pilot = WelfarePilot(fit.coefficients, np.zeros(0), float(np.sqrt(fit.variances[1])))
        self.pilot = pilot = pilot if data.terms is None else data.terms.pilot(scaled, self.kept, pilot.sd)
        self.bin_width = pilot.sd / BINS_PER_SD
        x, share = data.plain.x, 1 - self.kept.mean()
        zero_slopes = x.T @ (1 - self.kept - share) / len(x) / max(share * (1 - share), 1e-9)
        zero_slopes /= max(np.linalg.norm(zero_slopes), 1)
        self.recipe = data.recipe(pilot.coefficients / self.bin_width, zero_slopes, pilot.effects / pilot.sd)
        self.tally: Tally = tally_census(data.census, self.recipe, records.size.sum(), progress)
        named, self._households = len(self.recipe.sampled_clusters), dict[bool, Households]()
        self.place_areas = np.append(np.arange(len(records.n)), data.cluster_places.areas)
        self.complete = np.bincount(
            self.place_areas[self.tally.keys // BINS], self.tally.sums[:, COUNT], len(records.n)
        )
        self.lump = self._lump() if named else None
        if (empty := self.complete == 0).any():
            raise InputError(
                f"No census row of {naming('area', records.population.labels[empty])} has every covariate "
                f"({self._lacking}). Fill them in, or drop a covariate."
            )
        self.moments = self.tally.by_area / self.complete[:, None]
        self.means = order_free(self.moments[0] + records.basis.centre, self.recipe.span.sd)  # of the user's design
        self.links = None if data.links is None else self._links(data.links)
        if self.links is not None and data.transform.unknown is not None:  # The bins need only the first estimate.
            right = RightLinks(scaled, self.links.only(own, self.kept), pilot.coefficients)
            self.transform = right.transform(data.transform, own.y)
            transformed = replace(own, y=self.transform.forward(own.y))
        self.units = data.scaled(transformed, self.means)
        self.jacobians = self.transform.log_jacobian(own.y)
        self.surveys: OtherSurveys | None = None
        if data.surveys is not None:
            self.surveys = with_filled_means(data.surveys, records, self.means)

    def _links(self, links: SampledLinks) -> TalliedLinks:
        """Return the links of all the records. Where a cell has no complete row, its records stand for it."""
        data, records, owners = self.data, self.data.records, self.tally.owners
        assert owners is not None
        size, taken = np.asarray(self.tally.cell_sizes), np.bincount(links.record_cells)
        links.refuse_larger_cells(records.population.labels, size, data.in_census)
        lacking = ~np.isin(links.record_cells, owners.keys[:, CELL])
        designs = [] if data.terms is None else data.terms.designs
        owners += self.recipe.owners(links.record_cells, 1.0 * lacking, records.matrix, designs)
        return TalliedLinks(
            quality=links.quality,
            records=records,
            record_cells=links.record_cells,
            size=size,
            area=links.cells.area,
            block=links.cells.block,
            owners=owners.rounded(),
            area_x=records.basis(self.means),
            term_names=() if data.terms is None else tuple(effect.name for effect in data.terms.effects),
            displaced=np.maximum(1 - taken / size, 0) if data.in_census else np.zeros(len(size)),
            own_odds=np.ones(len(records.y)),
        )

    def _lump(self) -> Array:
        """Return the sum of the squared shares of each area's unsampled clusters, once the sampled ones are found."""
        (numbers, sums), records = self.tally.clusters, self.data.records
        every_period = pd.Index(numbers).get_indexer(self.recipe.sampled_clusters)
        taken = np.bincount(records.groups[0]) * self.data.in_census
        found = every_period[: len(taken)]
        if (over := (found < 0) | (taken > sums[found, 0] + 1e-6)).any():
            first = records.groups[1][over]
            keys = records.table.column(records.cluster).array[records.rows][first]
            refuse_larger_clusters(records, keys, records.codes[first])
        people, areas = np.delete(sums, every_period[every_period >= 0], axis=0)[:, 1:].T
        areas, count = np.round(areas / np.maximum(people, 1e-300)).astype(int), len(records.n)
        return np.bincount(areas, people**2, count) / np.maximum(np.bincount(areas, people, count) ** 2, 1e-300)

    def households(self, exact: bool) -> Households:
        exact = exact and self.data.terms is None
        if exact not in self._households:
            self._households[exact] = self._grouped(1 if exact else MERGED)
        return self._households[exact]

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """Return how many households like it each sampled one makes known, and that multiple for each place.

        A place is an area's unsampled clusters, or one of its sampled ones. A household of one of those makes the
        product of the two known.
        """
        data, records = self.data, self.data.records
        by_place = np.ones(len(self.place_areas))
        if records.clusters is None:
            return (data.plain if self.apart else self.units).counts, by_place
        welfare = self.transform.forward(np.where(self.kept, records.y, np.median(records.y)))
        within = read_weighting(replace(records, y=welfare), data.plain.x).within
        if self.lump is None:
            return within * cluster_multiples(records, None, records.size)[records.groups[0]], by_place
        numbers, sums = self.tally.clusters
        sampled = np.arange(len(records.groups[1]))
        households = sums[pd.Index(numbers).get_indexer(self.recipe.sampled_clusters[sampled]), 0]
        by_place[len(records.n) + sampled] = cluster_multiples(records, households, records.size)
        return within, by_place

    def _grouped(self, merged: int) -> Households:
        data, records, areas = self.data, self.data.records, self.place_areas
        places = records.codes if self.lump is None else len(records.n) + records.groups[0]
        counts, multiples = self._known
        if not data.in_census:
            counts = np.zeros(len(counts))
        once = np.full(len(counts), float(data.in_census))
        effects = None if data.terms is None else data.terms.design
        sample = self.recipe.of_rows(records.codes, places, once, data.sizes, records.matrix, effects)
        known = self.recipe.of_rows(records.codes, places, counts, data.sizes, records.matrix, effects)
        counts = counts * multiples[places]
        people = counts * data.sizes
        sampled, partial = data.plain.sums(people), (records.n < records.size) | (not data.in_census)
        left = np.maximum(data.people - sampled, records.size - data.plain.sums(counts)) * partial
        whole = np.bincount(self.tally.keys // BINS, self.tally.sums[:, PEOPLE], len(areas))
        # The clusters without a sample in this period give up what the sampled ones stand for, each by its size.
        unsampled = whole.copy()
        unsampled[places[places >= len(records.n)]] = 0
        giving = unsampled / np.maximum(np.bincount(areas, unsampled), 1e-300)[areas]
        given_up = giving * np.bincount(areas, (multiples - 1) * whole)[areas]
        rest = np.maximum(multiples * whole - given_up - np.bincount(places, people, len(areas)), 1e-9 * whole)
        rest *= (rest > 1e-8 * whole) | (np.bincount(areas, rest > 1e-8 * whole) == 0)[areas]
        totals = left[areas] * rest / np.bincount(areas, rest)[areas]
        groups = HouseholdGroups.unsampled(
            self.tally, sample, known, totals, areas, multiples, giving, self.recipe.slopes, merged
        )
        if effects is not None:
            known_effects = sparse.csr_array(members(records.codes, people, len(records.n)).T @ effects)
            groups = replace(groups, terms=self._group_terms(groups, known_effects, sampled + left))
        indicators = self.transform, data.line, data.indicators
        return Households(groups, self.bin_width, sampled + left, records.codes, people, *indicators)

    def _group_terms(self, groups: HouseholdGroups, known: sparse.csr_array, people: Array) -> GroupTerms:
        assert self.tally.terms is not None
        keys, sums = add_up(self.tally.keys // MERGED, self.tally.sums)
        return GroupTerms.of(
            self.tally.terms,
            census_area=self.place_areas[keys * MERGED // BINS],
            census_people=sums[:, PEOPLE],
            census_x=sums[:, X],
            keys=groups.keys // MERGED,
            unsampled=groups.sums[:, PEOPLE],
            known=known,
            people=people,
        )

    @property
    def _lacking(self) -> str:
        counts = zip(self.recipe.covariates, self.tally.incomplete, strict=True)
        return listing(f"{name!r} is missing for {count:,.0f}" for name, count in counts if count)

    def census_table(self) -> pd.DataFrame:
        records = self.data.records
        incomplete = np.round(records.size - self.complete, 6)
        return records.areas.frame({"households": records.size, "people": self.data.people, "incomplete": incomplete})

    @property
    def warnings(self) -> list[str]:
        incomplete = self.census_table()["incomplete"]
        message = (
            f"{incomplete.sum():,.0f} census households lack a covariate ({self._lacking}), in "
            f"{naming('area', incomplete.index[incomplete > 0])}. They are taken to be like the rest of their areas: "
            f"see table('census'). If they may differ, fill them in."
        )
        bent = self.transform.power is not None
        outside = self.recipe.span.warnings(self.data.records, self.tally.outside, self.complete, bent)
        lacking = [message] if self.tally.incomplete.any() else []
        sizes, column = self.data.sizes[self.kept], self.data.columns.household_size
        by_size = (
            [] if column in self.data.parts.columns else household_size_warnings(self.units.records, sizes, column)
        )
        return [*self.data.warnings, *lacking, *outside, *by_size]

    def _predictive(self) -> tuple[Array, Array]:
        """Return the scaled mean and variance of each sampled household's welfare, under a quick fit."""
        terms, units = self.data.terms, self.units
        effects = self.pilot.effects if self.links is None else self.pilot.effects / self.links.flattening
        own_terms = 0.0 if terms is None else terms.design @ effects
        if self.links is not None:
            fit = RightLinks(units, self.links, self.pilot.coefficients).predictive(own_terms, effects)
            return fit.mean, fit.variance
        blup = (
            NestedErrorBlup(units, restricted=True)
            if terms is None
            else NestedErrorBlup(units, True, units.y - own_terms)
        )
        mean = units.x @ blup.coefficients + blup.effects[units.codes] + own_terms
        return mean, blup.variances[1] + (blup.variances[0] * blup.shrinkage)[units.codes]

    def misfit(self) -> list[str]:
        """Warn where the model cannot give back the sample's own mean welfare or poverty rate."""
        data, records, units, transform = self.data, self.data.records, self.units, self.transform
        weights = np.ones(len(records.y)) if records.weights is None else records.weights
        mean, variance = self._predictive()
        mean, variance = units.centre + units.scale * mean, units.scale**2 * variance
        pairs = {"mean welfare": (records.y, transform.moments(mean, variance)[0])}
        if any(indicator.kind == "shortfall" for indicator in data.indicators):
            pairs["poverty rate"] = (
                1.0 * (records.y < data.sample_line),
                transform.shortfalls(mean, variance, data.sample_line, 0)[0],
            )
        shares, gaps = weights / weights.sum(), []
        for name, (seen, fitted) in pairs.items():
            own, model, spread = shares @ seen, shares @ fitted, np.maximum((seen - shares @ seen) ** 2, 0)
            se = np.sqrt(max(shares**2 @ spread, (shares @ shares) * model * (1 - model) * (name == "poverty rate")))
            if not abs(model - own) <= max(2.5 * se, 0.05 * abs(own), 0.01 * (name == "poverty rate")):
                gaps.append(f"a {name} of {model:,.4g}, where they have {own:,.4g}")
        low = np.mean(records.y < 0.02 * np.median(records.y))
        cause = f" {low:.1%} of them have welfare at or near zero." if low else ""
        remedy = "Try transform='shifted_log' without shift=, which is then estimated."
        if transform.unknown == "shift":
            remedy = "For a poverty rate, use sae.direct and AreaProportion; for the mean, NestedError."
        doubt = (
            f"The transform does not suit these data: the model gives the sampled households "
            f"{' and '.join(gaps)}.{cause} {remedy}"
        )
        return [doubt] * bool(gaps)

    @property
    def details(self) -> dict[str, str]:
        how = f", with the {self.transform.unknown} estimated and then taken as known" if self.transform.unknown else ""
        line = {"Line": self.data.line.words} if any(i.power is not None for i in self.data.indicators) else {}
        return {
            "Transform": f"{self.transform}{how}",
            **line,
            "Census": f"{self.data.records.size.sum():,.0f} households"
            + ", all predicted (CensusEB)" * (not self.data.in_census),
        }
