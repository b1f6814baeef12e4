"""Each unit against what all the others predict, and the checks that suit its family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayessae.engines.unit.fitting import ConditionalFit
from bayessae.engines.unit.hierarchy import Hierarchy, Part
from bayessae.errors import naming
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.links import normal_nodes
from bayessae.results.verdicts import ALARM, Check, judge
from bayessae.unit.general.links import PossibleOwners
from bayessae.unit.inputs.records import Records

_TIES_STREAM = 0  # of random numbers

# All of these are judgements.
_NODES = 15  # of Gauss-Hermite quadrature
_LEAST_PRECISION_SHARE = 1e-3  # of a predictor's, that the other records are taken to give
_SHARP = 4  # the precision of a count's likelihood over that of its predictor, past which quadrature is too coarse
_NEAR_END = 2  # the most events, or failures, whose likelihood is not taken as normal
_BINS = 10
_DECIMALS = 9  # Regression values that agree so far are tied.
_SLIGHT_MISCALIBRATION = 0.002  # the excess of χ² over its degrees of freedom, per record
_SLIGHT_ZEROS = 0.01  # the gap between the observed and the expected share of zeros
_SLIGHT_DISPERSION = 0.1  # the gap between the scores' mean square and 1


class OutcomeMoments(NamedTuple):
    """The mean and the variance of each record's outcome, given the other records."""

    mean: Array
    variance: Array


class LeftOutRecords:
    """One part's linear predictor of each record, given the other records. All arrays are shaped (records,).

    Given all records the predictor is about N(m, v). A record's log-likelihood has the gradient g and the curvature c
    at m. Taking that quadratic out leaves the ``variance`` v′ = v / (1 − v c) and the ``mean`` m − v′ g, on the link's
    scale. This is exact for a normal outcome, at the given parameters.

    Under false links the part is their working model, and a record's outcome is a mixture over its possible ``owners``.

    Attributes:
        regression: the scaled predictor without the effects of the record's own area and cluster.
    """

    def __init__(self, part: Part, fitted: ConditionalFit, values: Array, owners: PossibleOwners | None = None) -> None:
        outcome = part.outcome
        solution = fitted.solution
        self.part = part
        self.solution = solution
        self.dispersion = part.dispersion(values)[0]
        self._slots: list[tuple[Array | float, Array | float]] = [(1.0, 0.0)]  # each one's chance and offset
        if owners is not None:
            self._slots = list(zip(owners.chances[:, outcome.records], owners.offsets[:, outcome.records], strict=True))

        full_mean = (part.centre + outcome.scale * solution.mean)[part.row, 0]
        full_variance = outcome.scale**2 * solution.variance[part.row, 0]
        gradient, curvature, _ = part.family.derivatives(
            outcome.weight * outcome.y, outcome.weight * outcome.size, full_mean, self.dispersion
        )
        self.variance = full_variance / np.maximum(1 - full_variance * curvature, _LEAST_PRECISION_SHARE)
        self.mean = full_mean - self.variance * gradient

        design = part.design
        is_shared = np.arange(design.pattern.size) >= part.stacked.starts[0]  # The areas' own effects come first.
        shared_effects = solution.random_effects[0, :, 0] * is_shared
        self.regression = (design.x @ solution.dense[0, :, 0] + design.z @ shared_effects)[part.row]

    def average(self, function: Callable[[Array], Array]) -> Array:
        """Average a ``function`` of the predictor over its distribution, and over the owners."""
        return self._over_owners(partial(self._over_predictor, function))

    def _over_owners(self, function: Callable[[Array], Array]) -> Array:
        """Average a ``function`` of the predictor's mean over the owners."""
        total = np.zeros(())
        for chance, offset in self._slots:
            total = total + chance * function(self.mean + offset)
        return total

    def _over_predictor(self, function: Callable[[Array], Array], mean: Array) -> Array:
        """Average a ``function`` of a predictor that is N(``mean``, `variance`), by quadrature."""
        nodes, weights = normal_nodes(_NODES)
        sd = np.sqrt(self.variance)
        total = np.zeros(())
        for node, weight in zip(nodes, weights, strict=True):
            total = total + weight * function(mean + node * sd)
        return total

    def _tails(self, mean: Array) -> Array:
        """Return the chances of a lower and of a higher outcome, shaped (2, records), were the predictor's mean this.

        A sharp likelihood falls between the nodes. It is then close to normal around its maximum, which is compared
        with the predictor directly.
        """
        family = self.part.family
        y = self.part.outcome.y
        size = self.part.outcome.size
        tails = self._over_predictor(lambda linear: np.array(family.tails(y, size, linear, self.dispersion)), mean)
        if family.name == "gamma":
            return tails

        def curvature_at(linear: Array) -> Array:
            _, curvature, _ = family.derivatives(y, size, linear, 1.0)
            return curvature

        is_inside = y > _NEAR_END
        if family.name != "poisson":
            is_inside &= y < size - _NEAR_END
        is_sharp = is_inside & (self.variance * curvature_at(mean) > _SHARP)
        maximum = family.starting_predictor(y, size)
        z = (maximum - mean) / np.sqrt(self.variance + 1 / curvature_at(maximum))
        return np.where(is_sharp, special.ndtr([z, -z]), tails)

    @cached_property
    def moments(self) -> OutcomeMoments:
        """For the size t and the family's mean μ: t E μ, and t E V(μ) + t² var μ, where V is the variance function."""
        family = self.part.family
        size = self.part.outcome.size
        mean, mean_square = self.average(lambda linear: family.mean(linear) ** np.array([[1], [2]]))
        if family.name == "binomial":
            within = mean - mean_square
        elif family.name == "poisson":
            within = mean
        else:
            assert family.name == "gamma"
            within = mean_square * self.dispersion
        between = np.maximum(mean_square - mean**2, 0)
        return OutcomeMoments(mean=size * mean, variance=size * within + size**2 * between)

    @cached_property
    def scores(self) -> Array:
        """The outcome's place in its distribution, as a normal score.

        A count's is drawn from the range that it spans, as in the randomised quantile residuals of Dunn and Smyth
        (1996).
        """
        outcome = self.part.outcome
        if outcome.normal:
            return (outcome.y / outcome.size - self.mean) / np.sqrt(self.variance + self.dispersion / outcome.size)
        lower, upper = self._over_owners(self._tails)
        tied = np.maximum(1 - lower - upper, 0)
        uniform = np.random.default_rng(_TIES_STREAM).random(len(lower))
        lower = lower + uniform * tied
        upper = upper + (1 - uniform) * tied
        smaller_tail = np.clip(np.minimum(lower, upper), TINY, 0.5)  # The larger would be lost in rounding to 1.
        return np.where(lower < upper, 1, -1) * special.ndtri(smaller_tail)


@dataclass(frozen=True)
class OutcomeResiduals:
    """The tables and checks of the units, for a family other than the normal.

    ``left_out`` gives one part, or for a zero-inflated outcome two: the positive amounts, and then whether each is one.
    """

    hierarchy: Hierarchy
    records: Records
    left_out: Callable[[], Sequence[LeftOutRecords]]

    @cached_property
    def parts(self) -> Sequence[LeftOutRecords]:
        return self.left_out()

    @property
    def _zero_inflated(self) -> bool:
        return len(self.parts) > 1

    def table(self) -> pd.DataFrame:
        """Return each record's fitted mean and normal score, and whether it is an outlier.

        With zeros, a positive unit is scored as an amount, and a zero by its chance.
        """
        last = self.parts[-1]
        fitted = last.moments.mean / last.part.outcome.size
        scores = last.scores.copy()
        if self._zero_inflated:
            amounts = self.parts[0]
            outcome = amounts.part.outcome
            x, z = self.hierarchy.designs
            linear = x @ amounts.solution.dense[0, :, 0] + z @ amounts.solution.random_effects[0, :, 0]
            fitted = fitted * outcome.family.mean(outcome.centre + outcome.scale * linear)
            scores[outcome.records] = amounts.scores
        return self.records.frame({"fitted": fitted, "residual": scores, "outlier": _bonferroni(scores) < ALARM})

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Observed and expected outcomes in tenths of the sample, by the regression's value."""
        if self._zero_inflated:
            names = [left_out.part.outcome.prefix.rstrip(":") or "amount" for left_out in self.parts]
        else:
            names = ["outcome"]
        tables = {name: _calibration_table(left_out) for name, left_out in zip(names, self.parts, strict=True)}
        return pd.concat(tables, names=["part", "group"])

    def checks(self) -> list[Check]:
        """Check the calibration. Unless the outcome is a single yes or no, check zeros, dispersion and outliers too."""
        checks = self._calibration_checks()
        last = self.parts[-1]
        is_count = last.part.family.name == "poisson" or (last.part.outcome.size > 1).any()
        if is_count or self._zero_inflated:
            checks += [_zeros_check(last), _dispersion_check(self.parts[0]), self._outliers_check()]
        return checks

    def _calibration_checks(self) -> list[Check]:
        """Return Σ ((observed − expected) / se)² against χ², unless every part has only one group.

        As in Hosmer and Lemeshow's test, a part has two degrees of freedom fewer than groups, but here at least one.
        """
        table = self.calibration
        df = sum(max(len(groups) - 2, 1) for _, groups in table.groupby(level=0) if len(groups) > 1)
        if not df:
            return []
        z = (table["observed"] - table["expected"]) / table["se"].clip(lower=np.sqrt(TINY))
        statistic = (z**2).sum()
        slight = statistic - df < _SLIGHT_MISCALIBRATION * table["n"].sum()
        return [judge("calibration", statistic, special.chdtrc(df, statistic), slight=slight)]

    def _outliers_check(self) -> Check:
        """Test the largest absolute score, and name the outliers from the worst."""
        table = self.table()
        scores = table["residual"].abs()
        rows = naming("row", scores[table["outlier"]].sort_values(ascending=False).index)
        p_value = min(1.0, _bonferroni(scores.to_numpy()).min())
        return judge("outlying units", scores.max(), p_value, detail=rows)


def _bonferroni(scores: Array) -> Array:
    """Return each normal score's two-sided p-value, times the number of scores."""
    return 2 * special.ndtr(-np.abs(scores)) * len(scores)


def _calibration_table(left_out: LeftOutRecords) -> pd.DataFrame:
    """Return one part's weighted mean outcome in each group, with its expectation and standard error."""
    outcome = left_out.part.outcome
    weight = left_out.part.record_power
    value = left_out.regression.round(_DECIMALS)
    edges = np.unique(np.quantile(value, np.linspace(0, 1, _BINS + 1)[1:-1], method="lower"))
    _, group = np.unique(np.searchsorted(edges, value), return_inverse=True)
    size = np.bincount(group, weight * outcome.size)
    variance = np.bincount(group, weight**2 * left_out.moments.variance)
    if outcome.family.name in ("binomial", "poisson"):
        variance += 1  # so that one event is never a surprise
    columns = {
        "n": np.bincount(group),
        "expected": np.bincount(group, weight * left_out.moments.mean) / size,
        "observed": np.bincount(group, weight * outcome.y) / size,
        "se": np.sqrt(variance) / size,
    }
    return pd.DataFrame(columns, np.arange(len(size)) + 1)


def _zeros_check(left_out: LeftOutRecords) -> Check:
    """Compare the weighted number of zeros with Σ w p, for each record's chance p of a zero.

    The variance is Σ w² p (1 − p) + 1/2. The half keeps one zero from being a surprise.
    """
    outcome = left_out.part.outcome
    weight = left_out.part.record_power

    def chance_above_zero(linear: Array) -> Array:
        _, above = outcome.family.tails(np.zeros_like(outcome.y), outcome.size, linear, 1.0)
        return above

    chance = 1 - left_out.average(chance_above_zero)
    observed = weight @ (outcome.y == 0)
    expected = weight @ chance
    z = (observed - expected) / np.sqrt(weight**2 @ (chance * (1 - chance)) + 0.5)
    detail = f"{observed / weight.sum():.1%} against {expected / weight.sum():.1%}"
    slight = abs(observed - expected) < _SLIGHT_ZEROS * weight.sum()
    return judge("zeros", z, 2 * special.ndtr(-abs(z)), high=z > 0, detail=detail, slight=slight)


def _dispersion_check(left_out: LeftOutRecords) -> Check:
    """Test the scores' weighted mean square, on both sides, against χ²(ν) / ν for Kish's effective sample size ν."""
    share = left_out.part.record_power / left_out.part.record_power.sum()
    mean_square = share @ left_out.scores**2
    df = 1 / (share @ share)
    above = special.chdtrc(df, df * mean_square)
    slight = abs(mean_square - 1) < _SLIGHT_DISPERSION
    return judge("dispersion", mean_square, 2 * min(above, 1 - above), high=mean_square > 1, slight=slight)
