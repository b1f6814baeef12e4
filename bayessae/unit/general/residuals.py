"""Each unit against what all the others predict, and the checks that suit its family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.errors import naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.links import normal_nodes
from bayessae.results.verdicts import ALARM, Check, judge
from bayessae.unit.general.links import PossibleOwners
from bayessae.unit.inputs.records import Records

_BINS = 10


class LeftOutRecords:
    """One part's linear predictor of each record, given the other records.

    Under false links the part is their working model, and a record's outcome is a mixture over its possible ``owners``.
    """

    def __init__(self, part: Part, fitted: ConditionalFit, values: Array, owners: PossibleOwners | None = None) -> None:
        self.part, outcome, solution, design = part, part.outcome, fitted.solution, part.design
        self.solution = solution
        self._slots: list[tuple[Array | float, Array | float]] = [(1.0, 0.0)]
        if owners is not None:
            self._slots = list(zip(owners.chances[:, outcome.records], owners.offsets[:, outcome.records], strict=True))
        self.dispersion, weight = part.dispersion(values)[0], outcome.weight
        mean = (part.centre + outcome.scale * solution.mean)[part.row, 0]
        variance = outcome.scale**2 * solution.variance[part.row, 0]
        slope, curvature, _ = part.family.derivatives(weight * outcome.y, weight * outcome.size, mean, self.dispersion)
        self.variance = variance / np.maximum(1 - variance * curvature, 1e-3)
        self.mean = mean - self.variance * slope
        shared = solution.random_effects[0, :, 0] * (np.arange(design.pattern.size) >= part.stacked.starts[0])
        self.regression = (design.x @ solution.dense[0, :, 0] + design.z @ shared)[part.row]

    def average(self, function: Callable[[Array], Array]) -> Array:
        """Average a ``function`` of the predictor over its distribution, and over the owners."""
        return self._over_owners(partial(self._around, function))

    def _over_owners(self, function: Callable[[Array], Array]) -> Array:
        return sum((chance * function(self.mean + offset) for chance, offset in self._slots), np.zeros(()))

    def _around(self, function: Callable[[Array], Array], mean: Array) -> Array:
        nodes, weights = normal_nodes(15)
        sd = np.sqrt(self.variance)
        terms = (weight * function(mean + node * sd) for node, weight in zip(nodes, weights, strict=True))
        return sum(terms, np.zeros(()))

    def _tails(self, mean: Array) -> Array:
        """Return the chances of a lower and of a higher outcome, were the predictor's mean this."""
        family, y, size = self.part.family, self.part.outcome.y, self.part.outcome.size
        tails = self._around(lambda linear: np.array(family.tails(y, size, linear, self.dispersion)), mean)
        if family.name == "gamma":
            return tails

        # A sharp likelihood falls between the nodes, and is then close to normal.
        sharp = self.variance * family.derivatives(y, size, mean, 1.0)[1] > 4
        sharp &= (y > 2) & ((y < size - 2) | (family.name == "poisson"))
        best = family.guess(y, size)
        z = (best - mean) / np.sqrt(self.variance + 1 / family.derivatives(y, size, best, 1.0)[1])
        return np.where(sharp, special.ndtr([z, -z]), tails)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Of the outcome."""
        family, size = self.part.family, self.part.outcome.size
        first, second = self.average(lambda linear: family.mean(linear) ** np.array([[1], [2]]))
        own = {"binomial": first - second, "poisson": first, "gamma": second * self.dispersion}[family.name]
        return size * first, size * own + size**2 * np.maximum(second - first**2, 0)

    @cached_property
    def scores(self) -> Array:
        """The outcome's place in its distribution, as a normal score. A count's is drawn from the range it spans."""
        outcome = self.part.outcome
        if outcome.normal:
            return (outcome.y / outcome.size - self.mean) / np.sqrt(self.variance + self.dispersion / outcome.size)
        lower, upper = self._over_owners(self._tails)
        tied, place = np.maximum(1 - lower - upper, 0), np.random.default_rng(0).random(len(lower))
        lower, upper = lower + place * tied, upper + (1 - place) * tied
        return np.where(lower < upper, 1, -1) * special.ndtri(np.clip(np.minimum(lower, upper), 1e-300, 0.5))


@dataclass(frozen=True)
class OutcomeResiduals:
    hierarchy: Hierarchy
    records: Records
    left_out: Callable[[], Sequence[LeftOutRecords]]

    @cached_property
    def parts(self) -> Sequence[LeftOutRecords]:
        return self.left_out()

    def _chances(self, scores: Array) -> Array:
        return 2 * special.ndtr(-np.abs(scores)) * len(scores)  # Bonferroni

    def table(self) -> pd.DataFrame:
        """With zeros, a positive unit is described as an amount, and a zero by its chance."""
        last, first = self.parts[-1], self.parts[0]
        fitted, scores = last.moments[0] / last.part.outcome.size, last.scores.copy()
        if len(self.parts) > 1:
            outcome, (x, z), solution = first.part.outcome, self.hierarchy.designs, first.solution
            linear = x @ solution.dense[0, :, 0] + z @ solution.random_effects[0, :, 0]
            fitted = fitted * outcome.family.mean(outcome.centre + outcome.scale * linear)
            scores[outcome.records] = first.scores
        return self.records.frame({"fitted": fitted, "residual": scores, "outlier": self._chances(scores) < ALARM})

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Observed and expected outcomes in tenths of the sample, by the regression's value."""
        tables = {}
        for own in self.parts:
            outcome, weight, (mean, variance) = own.part.outcome, own.part.record_power, own.moments
            edges = np.unique(np.quantile(own.regression.round(9), np.linspace(0, 1, _BINS + 1)[1:-1], method="lower"))
            codes = np.unique(np.searchsorted(edges, own.regression.round(9)), return_inverse=True)[1]
            size = np.bincount(codes, weight * outcome.size)
            rare = 0.0 if outcome.normal or outcome.family.name == "gamma" else 1.0  # One event is never a surprise.
            columns = {
                "n": np.bincount(codes),
                "expected": np.bincount(codes, weight * mean) / size,
                "observed": np.bincount(codes, weight * outcome.y) / size,
                "se": np.sqrt(np.bincount(codes, weight**2 * variance) + rare) / size,
            }
            name = "outcome" if len(self.parts) == 1 else outcome.prefix.rstrip(":") or "amount"
            tables[name] = pd.DataFrame(columns, np.arange(len(size)) + 1)
        return pd.concat(tables, names=["part", "group"])

    def checks(self) -> list[Check]:
        checks, last, table = self._calibrated(), self.parts[-1], self.table()
        counted = len(self.parts) == 1 and (last.part.family.name == "poisson" or (last.part.outcome.size > 1).any())
        if counted or len(self.parts) > 1:
            checks += [*_zeros(last), _dispersion(self.parts[0])]
            scores = table["residual"].abs()
            named = naming("row", scores[table["outlier"]].sort_values(ascending=False).index)
            chance = min(1.0, self._chances(scores.to_numpy()).min())
            checks.append(judge("outlying units", scores.max(), chance, detail=named))
        return checks

    def _calibrated(self) -> list[Check]:
        table = self.calibration
        df = sum(max(len(own) - 2, 1) for _, own in table.groupby(level=0) if len(own) > 1)
        if not df:
            return []
        total = (((table["observed"] - table["expected"]) / table["se"].clip(lower=1e-150)) ** 2).sum()
        return [judge("calibration", total, special.chdtrc(df, total), slight=total - df < 0.002 * table["n"].sum())]


def _zeros(own: LeftOutRecords) -> list[Check]:
    outcome, weight = own.part.outcome, own.part.record_power
    chance = 1 - own.average(lambda linear: outcome.family.tails(0 * outcome.y, outcome.size, linear, 1.0)[1])
    observed, expected = weight @ (outcome.y == 0), weight @ chance
    z = (observed - expected) / np.sqrt(weight**2 @ (chance * (1 - chance)) + 0.5)
    detail = f"{observed / weight.sum():.1%} against {expected / weight.sum():.1%}"
    slight = abs(observed - expected) < 0.01 * weight.sum()
    return [judge("zeros", z, 2 * special.ndtr(-abs(z)), high=z > 0, detail=detail, slight=slight)]


def _dispersion(own: LeftOutRecords) -> Check:
    weight = own.part.record_power / own.part.record_power.sum()
    ratio, df = weight @ own.scores**2, 1 / (weight @ weight)
    above = special.chdtrc(df, df * ratio)
    return judge("dispersion", ratio, 2 * min(above, 1 - above), high=ratio > 1, slight=abs(ratio - 1) < 0.1)
