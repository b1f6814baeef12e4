"""The work that the fits of a poverty map share: the transform, a pilot fit, and the tally of the census."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessae.data import formula as formulas
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import TINY, Array, order_free
from bayessae.numerics.estimating_equations import Estimate
from bayessae.numerics.huber import HUBER
from bayessae.unit.classical.blup import NestedErrorBlup
from bayessae.unit.classical.robust.methods import fit_or_refuse
from bayessae.unit.classical.robust.reblup import NestedErrorReblup
from bayessae.unit.inputs.clusters import refuse_larger_clusters
from bayessae.unit.inputs.extrapolation import SampleRange
from bayessae.unit.inputs.surveys import OtherSurveys, with_filled_means
from bayessae.unit.inputs.units import Units
from bayessae.unit.poverty.household_size import household_size_warnings
from bayessae.unit.poverty.households import Households
from bayessae.unit.poverty.known_households import split_census
from bayessae.unit.poverty.links import SampledLinks, TalliedLinks
from bayessae.unit.poverty.right_links import RightLinks
from bayessae.unit.poverty.tally import BINS_PER_SD, HOUSEHOLDS, MERGED_BINS
from bayessae.unit.poverty.tally_recipe import TallyRecipe, tally_census
from bayessae.unit.poverty.terms import WelfarePilot
from bayessae.unit.poverty.transform import estimate_transform

if TYPE_CHECKING:
    from bayessae.unit.poverty.data import PovertyData

_ROUNDING = 1e-6  # of a sum of households
_LEAST_ZERO_VARIANCE = 1e-9  # a guard, for a sample without zeros


class Prepared:
    """A poverty map's data, with the transform estimated and the census tallied.

    For a ``robust`` fit, the pilot is robust too, since an outlier would widen the bins.

    Attributes
    ----------
    zeros_apart
        Whether the households with no welfare have a model of their own.
    kept
        (records,): those in the model of transformed welfare, which is all but such zeros.
    units, log_jacobians
        The kept records with T(y) as their scaled outcome, and log T'(y) for each of them.
    pilot, bin_width
        The rough fit by which the census is binned, and the width of a bin in the scaled outcome.
    place_areas
        (places,): the area of each place of the tally.
    complete
        (areas,): the census's households that have every covariate.
    moments
        (2, areas, terms): their means of the user's centred design, and of its squares.
    means
        (areas, terms): their means of the user's design.
    lump
        (areas,): see `_lump`. None unless the census names the clusters.
    """

    def __init__(self, data: "PovertyData", *, zeros_apart: bool, robust: bool, progress: bool) -> None:
        records = data.records
        self.data = data
        self.zeros_apart = zeros_apart
        self.kept = records.y != 0 if zeros_apart else np.ones(len(records.y), dtype=bool)
        self._households: dict[int, Households] = {}

        modelled = records.only(self.kept) if zeros_apart else records
        untransformed = data.scaled(modelled) if zeros_apart else data.untransformed
        self.transform = estimate_transform(data.transform, untransformed.layout, modelled.y)
        transformed = replace(modelled, y=self.transform.forward(modelled.y))
        pilot_units = data.scaled(transformed)
        self.pilot = self._fit_pilot(pilot_units, robust)
        self.bin_width = self.pilot.sd / BINS_PER_SD

        self.recipe = self._recipe()
        self.tally = tally_census(data.census, self.recipe, records.size.sum(), progress)
        self.place_areas = np.append(np.arange(len(records.n)), data.cluster_places.areas)
        bin_areas = self.place_areas[self.tally.places]
        self.complete = np.bincount(bin_areas, self.tally.sums[:, HOUSEHOLDS], len(records.n))
        self.lump: Array | None = None
        if len(self.recipe.sampled_clusters):
            self._refuse_larger_clusters()
            self.lump = self._lump()
        self._refuse_areas_without_complete_rows()
        self.moments = self.tally.design_sums / self.complete[:, None]
        self.means = order_free(self.moments[0] + records.basis.centre, self.recipe.span.sd)

        self.links = None if data.links is None else self._tallied_links(data.links)
        if self.links is not None and data.transform.unknown is not None:
            # Estimate the transform again, allowing for the links. The first estimate is good enough for the bins.
            right_links = RightLinks(pilot_units, self.links.only(modelled, self.kept), self.pilot.coefficients)
            self.transform = right_links.transform(data.transform, modelled.y)
            transformed = replace(modelled, y=self.transform.forward(modelled.y))
        self.units = data.scaled(transformed, self.means)
        self.log_jacobians = self.transform.log_jacobian(modelled.y)
        self.surveys: OtherSurveys | None = None
        if data.surveys is not None:
            self.surveys = with_filled_means(data.surveys, records, self.means)

    def _fit_pilot(self, units: Units, robust: bool) -> WelfarePilot:
        """Fit the nested error model, and if the formula has effects, a ridge regression with those too."""
        if robust:
            fit: Estimate | NestedErrorBlup = fit_or_refuse(NestedErrorReblup, units, HUBER, None).estimate
        else:
            fit = NestedErrorBlup(units, restricted=True)
        _, unit_variance = fit.variances
        sd = float(np.sqrt(unit_variance))
        if self.data.terms is not None:
            return self.data.terms.pilot(units, self.kept, sd)
        return WelfarePilot(coefficients=fit.coefficients, effects=np.zeros(0), sd=sd)

    def _zero_slopes(self) -> Array:
        """Return rough slopes of the logit of having no welfare, shaped (terms,). They are 0 unless zeros are apart.

        They are one Newton step from the zeros' overall share p: X'(z − p) / (n p (1 − p)), where z marks the zeros and
        X'X = n I. Their norm, which is the logit's SD in the sample, is held to 1.
        """
        x = self.data.untransformed.x
        share = 1 - self.kept.mean()
        slopes = x.T @ (1 - self.kept - share) / len(x) / max(share * (1 - share), _LEAST_ZERO_VARIANCE)
        return slopes / max(np.linalg.norm(slopes), 1)

    def _recipe(self) -> TallyRecipe:
        """Gather what is needed to tally the census in the pilot's bins."""
        data = self.data
        records = data.records
        covariates = records.table.frame[formulas.columns_of(records.terms)].reset_index(drop=True)
        example_rows = {0}
        for name in formulas.categories(records.design):
            example_rows.update(covariates[name].drop_duplicates().index)
        effect_kinds = {name: "key" for term in data.features.terms for name in term.groups}
        effect_kinds |= {name: "number" for term in data.features.terms for name in term.columns}
        return TallyRecipe(
            columns=data.columns,
            population=replace(records.population, table=Table(pd.DataFrame(), "census")),
            periods=data.periods,
            regression=records.terms,
            design=replace(records.design, matrix=records.matrix[:0]),
            examples=Table(covariates.take(sorted(example_rows)), "sample"),
            basis=records.basis,
            span=SampleRange.of(records),
            slopes=self.pilot.coefficients / self.bin_width,
            zero_slopes=self._zero_slopes(),
            sampled_clusters=data.cluster_places.ids,
            effects=[] if data.terms is None else [effect.without_rows() for effect in data.terms.effects],
            pilot_effects=self.pilot.effects / self.pilot.sd,
            effect_kinds=effect_kinds,
            readings={} if data.surveys is None else data.surveys.columns,
            link_cells=None if data.links is None else data.links.cells,
        )

    def _refuse_areas_without_complete_rows(self) -> None:
        """Refuse an area with no household that its incomplete ones could be taken to be like."""
        empty = self.complete == 0
        if empty.any():
            raise InputError(
                f"No census row of {naming('area', self.data.records.population.labels[empty])} has every covariate "
                f"({self._missing_covariates()}). Fill them in, or drop a covariate."
            )

    def _refuse_larger_clusters(self) -> None:
        """Refuse a sampled cluster that the census lacks, or of which it has too few households to hold the sample."""
        records = self.data.records
        clusters = self.tally.clusters
        sampled_households = np.bincount(records.groups.of_record)
        rows = clusters.rows_of(self.recipe.sampled_clusters)[: len(sampled_households)]
        refused = rows < 0
        if self.data.in_census:
            refused |= sampled_households > clusters.households[rows] + _ROUNDING
        if refused.any():
            first = records.groups.first[refused]
            keys = records.table.column(records.cluster).array[records.rows][first]
            refuse_larger_clusters(records, keys, records.codes[first])

    def _lump(self) -> Array:
        """Return Σ P_c² / (Σ P_c)² over each area's unsampled clusters, which have P_c people.

        The mean of their effects over people has this share of the cluster variance.
        """
        clusters = self.tally.clusters
        rows = clusters.rows_of(self.recipe.sampled_clusters)
        sampled = rows[rows >= 0]
        people = np.delete(clusters.people, sampled)
        areas = np.round(np.delete(clusters.people_times_area, sampled) / np.maximum(people, TINY)).astype(int)
        count = len(self.data.records.n)
        return np.bincount(areas, people**2, count) / np.maximum(np.bincount(areas, people, count) ** 2, TINY)

    def _tallied_links(self, links: SampledLinks) -> TalliedLinks:
        """Return the links of all the records. Where a cell has no complete census row, its records stand for it."""
        data = self.data
        records = data.records
        households = np.asarray(self.tally.cell_sizes)
        links.refuse_larger_cells(records.population.labels, households, data.in_census)

        owners = self.tally.owners
        assert owners is not None
        stands_in = ~np.isin(links.record_cells, owners.cell)
        designs = [] if data.terms is None else data.terms.designs
        owners += self.recipe.owners(links.record_cells, stands_in.astype(float), records.matrix, designs)

        displaced = np.zeros(len(households))
        if data.in_census:
            displaced = np.maximum(1 - np.bincount(links.record_cells) / households, 0)
        return TalliedLinks(
            quality=links.quality,
            records=records,
            record_cells=links.record_cells,
            size=households,
            area=links.cells.area,
            block=links.cells.block,
            owners=owners.rounded(),
            area_x=records.basis(self.means),
            term_names=() if data.terms is None else tuple(effect.name for effect in data.terms.effects),
            displaced=displaced,
            own_odds=np.ones(len(records.y)),
        )

    def households(self, exact: bool) -> Households:
        """Return the census's households: in single bins if ``exact``, unless the formula has effects; else merged."""
        merged_bins = 1 if exact and self.data.terms is None else MERGED_BINS
        if merged_bins not in self._households:
            self._households[merged_bins] = split_census(self, merged_bins)
        return self._households[merged_bins]

    def census_table(self) -> pd.DataFrame:
        records = self.data.records
        incomplete = np.round(records.size - self.complete, 6)
        return records.areas.frame({"households": records.size, "people": self.data.people, "incomplete": incomplete})

    def _missing_covariates(self) -> str:
        counts = zip(self.recipe.covariates, self.tally.incomplete, strict=True)
        return listing(f"{name!r} is missing for {count:,.0f}" for name, count in counts if count)

    @property
    def warnings(self) -> list[str]:
        """The warnings of every fit: on the line, incomplete census rows, extrapolation and household size."""
        data = self.data
        messages = list(data.warnings)
        if self.tally.incomplete.any():
            incomplete = self.census_table()["incomplete"]
            messages.append(
                f"{incomplete.sum():,.0f} census households lack a covariate ({self._missing_covariates()}), in "
                f"{naming('area', incomplete.index[incomplete > 0])}. They are taken to be like the rest of their "
                f"areas: see table('census'). If they may differ, fill them in."
            )
        nonlinear = self.transform.power is not None
        messages += self.recipe.span.warnings(data.records, self.tally.outside, self.complete, nonlinear)
        size_column = data.columns.household_size
        if size_column not in data.features.columns:
            messages += household_size_warnings(self.units.records, data.sizes[self.kept], size_column)
        return messages

    @property
    def details(self) -> dict[str, str]:
        """The summary's lines on the transform, the poverty line and the census."""
        data = self.data
        details = {"Transform": str(self.transform)}
        if self.transform.unknown:
            details["Transform"] += f", with the {self.transform.unknown} estimated and then taken as known"
        if any(indicator.kind == "shortfall" for indicator in data.indicators):
            details["Line"] = data.line.description
        details["Census"] = f"{data.records.size.sum():,.0f} households"
        if not data.in_census:
            details["Census"] += ", all predicted (CensusEB)"
        return details
