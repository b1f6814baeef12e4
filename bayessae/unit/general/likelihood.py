"""The plug-in predictor at the maximum of the likelihood, for a model of units with any effects and family."""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from bayessae.engines.call import Call
from bayessae.engines.unit.likelihood import LikelihoodMaximum, PlugInFit
from bayessae.errors import choose
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import Marginals, Normal, around, clipped
from bayessae.numerics.resampling import Resampling
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import NOT_CONVERGED, Adjusting, Estimation, Shrinkage, error_root_of, zero_variance_warning
from bayessae.results.ranges import moved_to
from bayessae.unit.classical.eblup import TITLES
from bayessae.unit.classical.frequentist import variance_marginals
from bayessae.unit.general.bootstrap import Bootstrap
from bayessae.unit.general.corrections import WorkingModel, working_model
from bayessae.unit.general.data import Multilevel
from bayessae.unit.general.log_link import log_link_warnings
from bayessae.unit.general.outputs import cells, checking
from bayessae.unit.general.residuals import LeftOutRecords
from bayessae.unit.inputs.calibration import SWAMPED
from bayessae.unit.spec import UnitSpec

_ADDED_STREAM = 5  # of random numbers
_CELLS_SEED = 0  # A likelihood fit takes no seed for its estimates by cell.

# All three are judgements.
_MOST_KEPT_VALUES = 2_000_000  # draws × areas, of the true means that are kept for aggregates
_LEAST_KEPT_DRAWS = 200
_NEAR_BOUND = 1e-4  # how near to its limit a correlation counts as on it


def fit(
    spec: UnitSpec,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    """Fit by ``"reml"`` or ``"ml"``. With false links or other surveys, fit their working model."""
    choose("mse", mse, ("analytic", "bootstrap", None))
    plan = call.resampling(mse, replicates, n_jobs, len(spec.records.n))
    restricted = call.method == "reml"
    working = working_model(spec, restricted)
    hierarchy = working.hierarchy
    if working.links is not None:
        hierarchy = replace(hierarchy, displaced=working.links.displaced)
    data = replace(spec.general, hierarchy=hierarchy, heavy_tails=working.link_variance is not None)

    plug_in = PlugInFit(hierarchy, restricted)
    shrinkage = plug_in.prediction.shrinkage(plug_in.sample)[0]
    predictors = plug_in.prediction.predictors(plug_in.sample, None)
    errors = _PredictionErrors(plug_in, working, _added_variance(data, working, shrinkage, mse), mse, plan)
    checks, tables = checking(data, hierarchy, cache(plug_in.replicated), partial(_left_out, plug_in, working))

    warnings = list(data.warnings)
    for maximum in plug_in.maxima:
        warnings += _maximum_warnings(maximum, shrinkage[hierarchy.areas.sampled])
    warnings += log_link_warnings(data.records, plug_in.prediction, plug_in.sample, None)
    warnings += working.warnings
    details = {**hierarchy.details, **call.describe(mse, plan)}
    if working.calibration is not None and spec.surveys is not None:
        true_covariates = working.calibration.latent.of_areas
        covariates = partial(covariate_table, spec.records.areas, spec.surveys.readings, true_covariates, 1)
        tables = {"covariates": covariates, **tables}
        details |= spec.surveys.details
        if working.calibration.swamped:
            warnings.append(SWAMPED)

    by_cell = cells(
        data,
        drawn=lambda: (plug_in.prediction, plug_in.draws),
        seed=_CELLS_SEED,
        plugged=lambda: (predictors, errors.all_truths),
    )
    has_skewed_errors = data.units is None and mse is not None
    return Estimation(
        title=_title(data, working, call.method),
        theta=errors.theta,
        parameters=_parameters(plug_in),
        shrinkage=Shrinkage(shrinkage),
        checking=checks,
        details=details,
        warnings=warnings,
        log_likelihood=sum(maximum.log_likelihood for maximum in plug_in.maxima),
        adjusting=Adjusting(
            error_root=errors.shared, cells=by_cell, truths=errors.truths if has_skewed_errors else None
        ),
        combinations={
            name: replace(combination, values=partial(errors.combined, combination.matrix))
            for name, combination in hierarchy.combinations.items()
        },
        tables=tables,
    )


def _title(data: Multilevel, working: WorkingModel, method: str) -> str:
    """Name the estimator as its paper does, where it has one."""
    calibrated = working.calibration is not None
    suffix = ", on calibrated covariates" if calibrated else ""
    if data.units is None:
        name = "plug-in predictor"
    elif working.link_variance is not None:
        name = "*EBLUP"
    elif calibrated:
        name = "empirical best predictor"
        suffix = ""
    else:
        name = "EBLUP"
    if data.records.weights is not None:
        name += " with survey weights"
    return f"{name} by {TITLES[method]}{suffix}"


def _added_variance(data: Multilevel, working: WorkingModel, shrinkage: Array, mse: str | None) -> Array:
    """Return the variance of the errors that the working model does not know of, in the user's units. (areas,).

    They are each area's own, and come from estimated shares and from false links. Those enter a finite mean through its
    sampled units too, as in `classical.linear.link_term`: r Σ_j d_j (1 / N) (1 / N + 2 w). Here r is the area's
    unsampled share, d the link variance, and each of its n records is given the same weight w = (r − shrinkage) / n.
    """
    records = data.records
    rest = data.hierarchy.census.unsampled_share
    added = working.share_variance + np.zeros(len(rest))
    if working.link_variance is not None and mse != "bootstrap":  # The bootstrap draws the links.
        record_weight = (rest - shrinkage) / np.maximum(records.n, 1)
        link_variance = np.bincount(records.codes, working.link_variance, len(rest))
        added += rest * link_variance / records.size * (1 / records.size + 2 * record_weight)
    return data.hierarchy.outcomes[0].scale ** 2 * added


class _PredictionErrors:
    """The errors of a plug-in fit's area means, one by one and together, in the user's units.

    For a normal outcome the analytic MSE is g1 + g2 + 2 g3 plus the ``added_variance``, with normal intervals. For
    another family, the MSE and the intervals come from draws of the true means around the estimates. A bootstrap keeps
    the shape of either interval, and widens it to its own MSE.

    Attributes:
        theta: the estimates, with their standard errors and intervals.
    """

    def __init__(
        self, fit: PlugInFit, working: WorkingModel, added_variance: Array, mse: str | None, plan: Resampling
    ) -> None:
        self._fit = fit
        self._added_variance = added_variance
        self._has_mse = mse is not None
        self._replicates: Array | None = None  # the bootstrap's errors, shaped (replicates, areas)
        estimate = fit.estimate
        normal = fit.hierarchy.outcomes[0].normal

        self.theta: Marginals
        if mse is None:
            self.theta = Normal(estimate, np.full(len(estimate), np.nan))
        elif normal:
            self.theta = Normal(estimate, np.sqrt(fit.linear_mse() + added_variance))
        else:
            self.theta = around(estimate, fit.simulated_means)

        if mse == "bootstrap":  # An audit's error is added afterwards, as it is for every estimator of means.
            bootstrap = Bootstrap(fit, working.links, in_census=fit.hierarchy.census.finite)
            replicates = np.array(list(plan.simulate(bootstrap.errors_of_means)))
            widening = np.sqrt((replicates**2).mean(axis=0) + added_variance) / np.maximum(self.theta.se, TINY)
            if normal:
                self.theta = Normal(estimate, widening * self.theta.se)
            else:
                self.theta = moved_to(self.theta, estimate, widening, fit.hierarchy.areas.support)
            self._replicates = self._with_added(replicates)

    def _with_added(self, draws: Array) -> Array:
        if not self._added_variance.any():
            return draws
        return np.random.default_rng(_ADDED_STREAM).normal(draws, np.sqrt(self._added_variance))

    @cached_property
    def all_truths(self) -> Array:
        """Draws of the true means around the estimates, shaped (draws, areas)."""
        return self._with_added(self._fit.simulated_means)

    def truths(self) -> Array:
        """Return as many of `all_truths` as a fit can afford to keep."""
        return self.all_truths[: max(_LEAST_KEPT_DRAWS, _MOST_KEPT_VALUES // len(self._fit.estimate))]

    def shared(self) -> Array:
        """Return what the areas' errors have in common, from the bootstrap if there is one."""
        return error_root_of(self.truths() - self._fit.estimate if self._replicates is None else self._replicates)

    def combined(self, matrix: Any) -> Marginals:
        """Return the estimates of ``matrix`` @ the area means, with their errors."""
        estimate = matrix @ self._fit.estimate
        if not self._has_mse:
            return Normal(estimate, np.full(len(estimate), np.nan))
        if self._replicates is None:
            return around(estimate, (matrix @ self.all_truths.T).T)
        return Normal(estimate, np.sqrt(((matrix @ self._replicates.T) ** 2).mean(axis=1)))


def _left_out(fit: PlugInFit, working: WorkingModel) -> list[LeftOutRecords]:
    """Return each part's leave-one-out predictions.

    Only counts are mixed over their owners: a fitted dispersion already holds what false links add.
    """
    parts = []
    for k, maximum in enumerate(fit.maxima):
        has_dispersion = bool(maximum.part.family.parameters)
        owners = None if working.owners is None or has_dispersion else working.owners[k]
        parts.append(LeftOutRecords(maximum.part, maximum.fitted, maximum.values, owners))
    return parts


def _parameters(fit: PlugInFit) -> list[tuple[list[str], Marginals]]:
    """Return the parameters' names and Wald intervals. A variance's is on the log scale. Others are clipped."""
    coefficient_se = np.concatenate([maximum.coefficient_se for maximum in fit.maxima])
    coefficients = Normal(fit.sample["coefficients"][0], coefficient_se)
    result: list[tuple[list[str], Marginals]] = [(fit.hierarchy.all_terms, coefficients)]
    for maximum in fit.maxima:
        part = maximum.part
        rows = zip(
            part.parameters, part.labels, maximum.values[0], maximum.parameter_se, part.squared_scales, strict=True
        )
        for parameter, label, value, se, scale in rows:
            if parameter.kind == "variance":
                marginal = variance_marginals(value, se, scale)
            else:
                least = -1 if parameter.kind == "correlation" else 0
                marginal = clipped(Normal(np.array([value]), np.array([se])), least, 1)
            result.append(([label], marginal))
    return result


def _maximum_warnings(maximum: LikelihoodMaximum, shrinkage: Array) -> list[str]:
    """Warn of a failed search, and of parameters on their bounds. ``shrinkage`` is the sampled areas'."""
    warnings = []
    if not (maximum.optimum.converged and np.isfinite(maximum.fitted.log_likelihood[0])):
        warnings.append(NOT_CONVERGED)
    for parameter, value in zip(maximum.part.parameters, maximum.values[0], strict=True):
        if parameter.kind == "variance" and value == 0 and parameter.name != "period":  # Nobody asked for that effect.
            name = f"{maximum.part.outcome.prefix}{parameter.name} variance"
            # Only an area variance of zero is what takes the weight from the direct estimates.
            warnings.append(
                zero_variance_warning(shrinkage if parameter.name == "area" else np.zeros_like(shrinkage), name)
            )
        elif parameter.kind == "correlation" and abs(value) > parameter.limit - _NEAR_BOUND:
            warnings.append("A correlation is estimated at its bound, so the intervals may be wrong. Try fit('hb').")
    return warnings
