"""A survey and a census, and the work that every fit of them shares."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayessae.data import formula as formulas
from bayessae.data.stream import Stream
from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array, group_sums
from bayessae.results.parts import Areas
from bayessae.results.verdicts import Check, judge
from bayessae.unit.extrapolation import Span
from bayessae.unit.nested_error.blup import Blup
from bayessae.unit.poverty.census import BINS, COUNT, Columns, Recipe, Tally, tally_census
from bayessae.unit.poverty.households import Groups, Households
from bayessae.unit.poverty.indicators import Indicator
from bayessae.unit.poverty.transform import Transform, estimated
from bayessae.unit.records import Records
from bayessae.unit.units import Units, scale

_BINS_PER_SD = 32  # of the unit error. Point estimates use them all; draws merge them.
_MERGED_FOR_DRAWS = 16


@dataclass
class Poverty:
    """``sizes`` are the sampled households', and ``people`` the areas'."""

    records: Records
    census: Stream
    columns: Columns
    sizes: Array
    people: Array
    transform: Transform
    line: float
    line_words: str
    indicators: list[Indicator]
    doubts: list[str]
    _prepared: "Prepared | None" = None

    def __post_init__(self) -> None:
        self.plain = self.scaled(self.records)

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
            -np.inf if self.transform.unknown == "shift" else self.transform.least,
        )
        order = np.lexsort([records.y, records.codes])
        for k, indicator in enumerate(self.indicators):
            if indicator.function is None:
                direct[:, :, k] = records.direct(indicator.of_each(records.y, self.line), self.sizes)
                continue
            for i, rows in enumerate(np.split(order, np.cumsum(records.n)[:-1])):
                direct[0, i, k] = (
                    indicator.function(records.y[None, rows], weights[None, rows])[0] if len(rows) else np.nan
                )
        labels, area = records.population.labels, np.repeat(np.arange(len(records.n)), count)
        names, codes = [indicator.name for indicator in self.indicators], np.tile(np.arange(count), len(records.n))
        return Areas(
            labels=pd.MultiIndex([labels, names], [area, codes], names=[labels.name, "indicator"]),
            order=np.arange(len(area)),
            outcome=records.outcome,
            direct=direct[0].ravel(),
            direct_se=direct[1].ravel(),
            n=records.n[area].astype(float),
            sampled=records.n[area] > 0,
            columns=lambda: records.population.table.frame.take(area),
            size=self.people[area],
            quantities=tuple(indicator.quantity(least, records.y, weights) for indicator in self.indicators),
        )

    def recipe(self, slopes: Array) -> Recipe:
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
        return Recipe(
            self.columns,
            records.population.labels,
            records.terms,
            design,
            examples,
            records.basis,
            slopes,
            Span.of(records),
        )

    def prepared(self, progress: bool = False) -> "Prepared":
        """Estimate the transform and read the census, once."""
        if self._prepared is None:
            self._prepared = Prepared(self, progress)
        return self._prepared


class Prepared:
    def __init__(self, data: Poverty, progress: bool) -> None:
        records, self.data = data.records, data
        self.transform = estimated(data.transform, data.plain.layout, records.y)
        transformed = replace(records, y=self.transform.forward(records.y))
        pilot = Blup(data.scaled(transformed), restricted=True)
        self.bin_width = float(np.sqrt(pilot.variances[1])) / _BINS_PER_SD
        self.recipe = data.recipe(pilot.coefficients / self.bin_width)
        self.tally: Tally = tally_census(data.census, self.recipe, records.size.sum(), progress)
        self.complete = np.bincount(self.tally.keys // BINS, self.tally.sums[:, COUNT], len(records.n))
        if (empty := self.complete == 0).any():
            raise InputError(
                f"No census row of {naming('area', records.population.labels[empty])} has every covariate "
                f"({self._lacking}). Fill them in, or drop a covariate."
            )
        self.moments = self.tally.by_area / self.complete[:, None]
        self.units = data.scaled(transformed, self.moments[0] + records.basis.centre)
        self.jacobians = self.transform.log_jacobian(records.y)

    def households(self, exact: bool) -> Households:
        data, records, units = self.data, self.data.records, self.units
        sample, known = (
            self.recipe.of_rows(records.codes, records.matrix, counts, data.sizes)
            for counts in (np.ones(len(data.sizes)), units.counts)
        )
        people = units.counts * data.sizes
        sampled = units.sums(people)
        left = np.maximum(data.people - sampled, records.size * units.rest) * (records.n < records.size)
        groups = Groups.unsampled(
            self.tally, sample, known, left, self.recipe.slopes, 1 if exact else _MERGED_FOR_DRAWS
        )
        scaling = units.centre, units.unit, self.transform, data.line, data.indicators
        return Households(groups, self.bin_width, sampled + left, records.codes, people, *scaling)

    @property
    def _lacking(self) -> str:
        counts = zip(self.recipe.covariates, self.tally.incomplete, strict=True)
        return listing(f"{name!r} is missing for {count:,.0f}" for name, count in counts if count)

    def census_table(self) -> pd.DataFrame:
        records = self.data.records
        incomplete = np.round(records.size - self.complete, 6)
        return records.areas.frame({"households": records.size, "people": self.data.people, "incomplete": incomplete})

    @property
    def doubts(self) -> list[str]:
        incomplete = self.census_table()["incomplete"]
        message = (
            f"{incomplete.sum():,.0f} census households lack a covariate ({self._lacking}), in "
            f"{naming('area', incomplete.index[incomplete > 0])}. They are taken to be like the rest of their areas: "
            f"see table('census'). If they may differ, fill them in."
        )
        bent = self.transform.power is not None
        outside = self.recipe.span.doubts(self.data.records, self.tally.outside, self.complete, bent)
        return [*self.data.doubts, *[message] * bool(self.tally.incomplete.any()), *outside, *self._misfit()]

    def _misfit(self) -> list[str]:
        """Warn where the model cannot give back the sample's own mean welfare or poverty rate."""
        data, records, units, transform = self.data, self.data.records, self.units, self.transform
        blup, weights = (
            Blup(units, restricted=True),
            np.ones(len(records.y)) if records.weights is None else records.weights,
        )
        mean = units.centre + units.unit * (units.x @ blup.coefficients + blup.effects[units.codes])
        variance = units.unit**2 * (blup.variances[1] + (blup.variances[0] * blup.shrinkage)[units.codes])
        pairs = {"mean welfare": (records.y, transform.moments(mean, variance)[0])}
        if any(indicator.kind == "shortfall" for indicator in data.indicators):
            pairs["poverty rate"] = (
                1.0 * (records.y < data.line),
                transform.shortfalls(mean, variance, data.line, 0)[0],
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
        line = {"Line": self.data.line_words} if any(i.power is not None for i in self.data.indicators) else {}
        return {
            "Transform": f"{self.transform}{how}",
            **line,
            "Census": f"{self.data.records.size.sum():,.0f} households",
        }

    def distributions(self) -> pd.DataFrame:
        """Compare each term's mean and SD in the survey with those in the same areas of the census, area by area."""
        records = self.data.records
        weights = np.ones(len(records.y)) if records.weights is None else records.weights
        weights, centred, count = (
            weights / weights.sum(),
            records.matrix - records.basis.centre,
            np.count_nonzero(records.n),
        )
        shares, chances = np.bincount(records.codes, weights, len(records.n)), []
        survey, census = np.array([weights @ centred, weights @ centred**2]), shares @ self.moments
        for power, expected in enumerate(self.moments, 1):
            gaps = group_sums(records.codes, weights[:, None] * (centred**power - expected[records.codes]), len(shares))
            se = np.sqrt(((gaps - np.outer(shares, gaps.sum(axis=0))) ** 2).sum(axis=0) * count / (count - 1))
            chances.append(
                2
                * special.stdtr(count - 1, -np.abs(gaps.sum(axis=0)) / (se + 1e-9 * survey[1] ** (power / 2) + 1e-300))
            )
        columns: dict[str, Array] = {}
        for name, (first, second) in (("survey", survey), ("census", census)):
            columns |= {
                f"{name}_mean": first + records.basis.centre,
                f"{name}_sd": np.sqrt(np.maximum(second - first**2, 0)),
            }
        table = pd.DataFrame(
            columns | {"p_value": np.minimum(2 * np.min(chances, axis=0), 1)},
            pd.Index(records.design.names, name="term"),
        )
        return table[np.ptp(records.matrix, axis=0) > 0]

    def distribution_checks(self) -> list[Check]:
        """A difference counts where it is both beyond chance and over a twentieth of an SD."""
        table = self.distributions()
        if table.empty:
            return []
        gaps = (
            np.maximum(*((table[f"survey_{k}"] - table[f"census_{k}"]).abs() for k in ("mean", "sd")))
            / table["survey_sd"]
        )
        chances = (len(table) * table["p_value"]).clip(upper=1).where(gaps > 0.05, 1)
        return [
            judge(
                "census covariates", gaps.max(), chances.min(), detail=listing(map(repr, table.index[chances < 0.01]))
            )
        ]
