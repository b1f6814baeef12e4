"""The checks behind `Fit.check`: posterior predictive ones for Bayesian fits, residual tests for the others.

There are m sampled areas. A *normal score* is Φ⁻¹ of a probability, and so is standard normal if the model is right.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from bayessae.bayes.nuts import Convergence
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.errors import naming
from bayessae.numerics.arrays import TINY, Array
from bayessae.numerics.marginals import pooled_score
from bayessae.results.parts import Areas, Diagnostics, Estimation, Regression
from bayessae.results.verdicts import ALARM, Check, check_table, judge

_REPLICATED_RESIDUALS_STREAM = 4  # among the posterior's

# Judgements.
_SLIGHT = 0.005  # A departure that makes up less of the residuals' variance than this changes no interval.
_SLIGHT_DISPERSION = 0.1  # Nor does a mean square of the residuals that is this near to 1.
_NEGLIGIBLE = 0.1  # Sampling variances that make up less of a variance than this cannot explain a failed check of it.
_EVEN_LOG_WEIGHTS = 2  # Pareto smoothing is slow, and changes nothing for log weights within this range.
_LEAST_DRAWS_TO_SMOOTH = 100
_PARALLEL = 0.999  # Two curves whose directions have a larger cosine are tested as one.

_LEAST_FOR_SHAPIRO = 3  # SciPy's limits for the Shapiro-Wilk test: above the second, its p-value may be inaccurate.
_MOST_FOR_SHAPIRO = 5000

# What is taken for rounding error.
_NO_RESIDUAL = 1e-9  # in 1 − leverage, and in the range of the residuals
_CONSTANT = 1e-12  # in the range of a covariate, beside its size; and in a mean square
_IN_DESIGN = 1e-6  # in the share of a square that the design does not span

_ONE_SIDED = ("extremes", "curve")  # discrepancies that speak against the model only when they are large


class _PredictiveChecks(NamedTuple):
    """The checks of a Bayesian fit. The last two fields are those of `Diagnostics`."""

    checks: list[Check]
    scores: Array
    discrepancies: dict[str, tuple[Array, Array]]


def diagnose(areas: Areas, estimation: Estimation) -> Diagnostics:
    """Run every check that needs no further input."""
    checking = estimation.checking
    regression = checking.regression()
    checked_areas = checking.areas or areas
    discrepancies: dict[str, tuple[Array, Array]] = {}
    if estimation.posterior is None:
        checks, scores = residual_checks(regression)
    else:
        direct = checked_areas.direct[checked_areas.sampled]
        predictive = _predictive_checks(estimation.posterior, regression, direct, checking.left_out_scores)
        checks = predictive.checks
        scores = predictive.scores
        discrepancies = predictive.discrepancies
    checks = [_with_fitting_remedy(check, checked_areas, regression) for check in checks]

    bonferroni_p = 2 * special.ndtr(-np.abs(scores)) * len(scores)
    is_outlier = bonferroni_p < ALARM
    worst_first = np.argsort(bonferroni_p)[: int(is_outlier.sum())]
    outliers = checked_areas.labels[checked_areas.sampled][worst_first]
    named = naming("area", areas.naming.titled(pd.DataFrame(index=outliers)).index)
    checks.append(judge("outlying areas", np.abs(scores).max(), min(1.0, bonferroni_p.min()), detail=named))
    checks += checking.own_checks()
    if estimation.posterior is not None:
        checks.append(_convergence_check(estimation.posterior.convergence))

    columns = {"fitted": regression.fitted, "residual": scores, "pit": special.ndtr(scores), "outlier": is_outlier}
    return Diagnostics(
        checks=check_table(checks, checking.remedies),
        residuals=checked_areas.frame(columns, only_sampled=True),
        discrepancies=discrepancies,
        scores=scores,
    )


def _with_fitting_remedy(check: Check, areas: Areas, regression: Regression) -> Check:
    """Where the data vary too little, point to the sampling variances only if those are large enough to matter."""
    if check.needs != "calmer":
        return check
    known = areas.sampled & np.isfinite(areas.direct_se)
    if check.check == "spread" and known.any():
        negligible = np.mean(areas.direct_se[known] ** 2) < _NEGLIGIBLE * np.var(areas.direct[known])
    else:
        negligible = np.mean(regression.sampling_variance / regression.sd**2) < _NEGLIGIBLE
    return check._replace(needs="narrower") if negligible else check


def residual_checks(regression: Regression, prefix: str = "") -> tuple[list[Check], Array]:
    """Return the classical tests, and each area's externally studentised residual as a normal score, (m,).

    The whitened residuals z = (observed − fitted) / sd have the covariance I − H, where H is the hat matrix of the p
    terms. So z'z is chi-square with m − p degrees of freedom, and z_i / √(1 − H_ii) is standard normal. The ``prefix``
    goes before the names of the checks of normality and of a curve.
    """
    z = (regression.observed - regression.fitted) / regression.sd
    basis = regression.whitened_basis
    sum_of_squares = float(z @ z)
    df = len(z) - basis.shape[1]
    checks = [_chi_square_check(sum_of_squares, df)]

    residual_variance = 1 - (basis**2).sum(axis=1)  # 1 − H_ii
    fitted_exactly = residual_variance < _NO_RESIDUAL  # such as the only area of its category
    standardised = np.where(fitted_exactly, 0, z / np.sqrt(np.maximum(residual_variance, _NO_RESIDUAL)))
    informative = standardised[~fitted_exactly]
    if len(informative) >= _LEAST_FOR_SHAPIRO and np.ptp(informative) > _NO_RESIDUAL:
        checks.append(_normality_check(f"{prefix}normality", informative, len(z)))

    names, directions = _curve_directions(regression)
    if names:
        curve_scores = np.abs(_studentised_scores(z @ directions, sum_of_squares, df))
        checks.append(_curve_check(f"{prefix}curve", curve_scores, names, len(z)))
    return checks, _studentised_scores(standardised, sum_of_squares, df)


def _studentised_scores(components: Array, sum_of_squares: float, df: int) -> Array:
    """Studentise components of the residuals by the variance of the rest, and return their normal scores.

    A component c is z's projection on a vector of length 1 at right angles to the design. So
    t = c / √((z'z − c²) / (df − 1)) has Student's distribution with df − 1 degrees of freedom.
    """
    other_squares = np.maximum(sum_of_squares - components**2, _CONSTANT * df)
    t = components / np.sqrt(other_squares / (df - 1))
    tail = np.maximum(special.stdtr(df - 1, -np.abs(t)), TINY)  # The nearer tail keeps its precision.
    return -np.sign(t) * special.ndtri(tail)


def _chi_square_check(sum_of_squares: float, df: int) -> Check:
    upper_tail = stats.chi2.sf(sum_of_squares, df)
    slight = abs(sum_of_squares / df - 1) < _SLIGHT_DISPERSION
    return judge("chi-square", sum_of_squares, _two_sided(upper_tail), high=upper_tail < 0.5, slight=slight)


def _normality_check(name: str, residuals: Array, sample_size: int) -> Check:
    """Shapiro and Wilk's test, or in a large sample D'Agostino and Pearson's.

    A departure is slight if the straight line of the normal Q-Q plot explains nearly all the variance.
    """
    test = stats.shapiro if sample_size <= _MOST_FOR_SHAPIRO else stats.normaltest
    statistic, p_value = test(residuals)
    _, (_, _, qq_correlation) = stats.probplot(residuals)
    return judge(name, statistic, p_value, slight=qq_correlation**2 > 1 - _SLIGHT)


def _curve_check(name: str, scores: Array, curve_names: list[str], sample_size: int) -> Check:
    """Judge the largest of the absolute ``scores`` for adding a square to the model, with Bonferroni's correction."""
    largest = scores.max()
    p_value = min(1.0, 2 * special.ndtr(-largest) * len(curve_names))
    slight = largest**2 < _SLIGHT * sample_size
    return judge(name, largest, p_value, detail=curve_names[int(scores.argmax())], slight=slight)


def _curve_directions(regression: Regression) -> tuple[list[str], Array]:
    """Return the names of the curves to test, and their directions, (m, curves).

    A curve is the square of a centred covariate or of the centred fit. Its direction is that square, whitened, less
    its projection on the design, and scaled to the length 1. A square that adds nothing new is left out, such as that
    of an indicator.
    """
    basis = regression.whitened_basis
    variables = {repr(term): column for term, column in zip(regression.terms, regression.design.T, strict=True)}
    variables["the fitted values"] = regression.fitted
    directions: dict[str, Array] = {}
    for name, values in variables.items():
        square = (values - values.mean()) ** 2 / regression.sd
        orthogonal = square - basis @ (basis.T @ square)
        length = np.linalg.norm(orthogonal)
        varies = np.ptp(values) > _CONSTANT * np.abs(values).max()
        is_outside_design = length > _IN_DESIGN * np.linalg.norm(square)
        is_new = all(abs(orthogonal @ earlier) < _PARALLEL * length for earlier in directions.values())
        if varies and is_outside_design and is_new:
            directions[name] = orthogonal / length
    return list(directions), np.array(list(directions.values())).T


def _predictive_checks(
    posterior: Posterior, regression: Regression, direct: Array, exact_scores: Callable[[], Array] | None
) -> _PredictiveChecks:
    """Run posterior predictive checks (Gelman, Meng and Stern, 1996), and test the leave-one-out PITs for uniformity.

    For a discrepancy T, the p-value is P(T(y_rep, θ) ≥ T(y, θ) | y), over the draws. Replicates have new area effects.
    Given a draw, their residuals are independent standard normals, and are drawn as such.
    """
    predictive = posterior.predictive_for_checks(len(direct))
    residuals = predictive.residuals  # (draws, m)
    replicated_residuals = posterior.rng(_REPLICATED_RESIDUALS_STREAM).standard_normal(residuals.shape)
    curve_names, directions = _curve_directions(regression)

    def observed_and_replicated(discrepancy: Callable[[Array], Array]) -> tuple[Array, Array]:
        return discrepancy(residuals), discrepancy(replicated_residuals)

    discrepancies = {
        "chi-square": observed_and_replicated(lambda z: (z**2).sum(axis=1)),
        "spread": (np.full(len(residuals), direct.std()), predictive.replicated.std(axis=1)),
        "skew": observed_and_replicated(lambda z: stats.skew(z, axis=1)),
        "extremes": observed_and_replicated(lambda z: np.abs(z).max(axis=1)),
    }
    strongest_curve = ""
    if curve_names:
        discrepancies["curve"] = observed_and_replicated(lambda z: np.abs(z @ directions).max(axis=1))
        strongest_curve = curve_names[int(np.abs(residuals.mean(axis=0) @ directions).argmax())]

    checks = []
    for name, (observed, replicated) in discrepancies.items():
        p_value = float((replicated >= observed).mean())
        alarm = p_value if name in _ONE_SIDED else _two_sided(p_value)
        checks.append(judge(name, observed.mean(), p_value, alarm=alarm, high=p_value < 0.5, detail=strongest_curve))
    scores = _leave_one_out_scores(predictive) if exact_scores is None else exact_scores()
    uniformity = stats.cramervonmises(special.ndtr(scores), "uniform")
    checks.append(judge("leave-one-out PIT", uniformity.statistic, uniformity.pvalue))
    return _PredictiveChecks(checks=checks, scores=scores, discrepancies=discrepancies)


def _leave_one_out_scores(predictive: Predictive) -> Array:
    """Return each area's leave-one-out PIT, P(Y_i < y_i | y_−i), as a normal score, (m,).

    That is the mean of P(Y_i < y_i | θ) over the draws, with the importance weights 1 / p(y_i | θ). Uneven weights
    are Pareto-smoothed (Vehtari, Gelman and Gabry, 2017).
    """
    from arviz_stats.base import array_stats

    log_likelihood = predictive.log_likelihood()  # (draws, m)
    log_weights = -log_likelihood
    uneven = np.ptp(log_weights, axis=0) > _EVEN_LOG_WEIGHTS
    if uneven.any() and len(log_weights) >= _LEAST_DRAWS_TO_SMOOTH:
        with np.errstate(all="ignore"):
            smoothed, _ = array_stats.psislw(log_likelihood[:, uneven].T)  # It negates its argument.
        log_weights[:, uneven] = smoothed.T
    return pooled_score(log_weights, predictive.residuals)


def _two_sided(tail: float) -> float:
    return 2 * min(tail, 1 - tail)


def _convergence_check(convergence: Convergence | None) -> Check:
    """Report on the chains. The statistic is R-hat, and there is no p-value."""
    if convergence is None:
        verdict = "The draws are independent: there are no chains to converge."
        return Check(check="convergence", statistic=np.nan, p_value=np.nan, passed=True, verdict=verdict)
    problems = convergence.problems()
    verdict = " ".join(problems) or f"The chains agree: {convergence}."
    return Check(check="convergence", statistic=convergence.r_hat, p_value=np.nan, passed=not problems, verdict=verdict)
