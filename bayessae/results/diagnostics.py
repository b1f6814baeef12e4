"""The checks behind `Fit.check`: posterior predictive ones for Bayesian fits, residual tests for the others."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special, stats

from bayessae.bayes.nuts import Convergence
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.errors import naming
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import pooled_score
from bayessae.results.parts import Areas, Diagnostics, Estimation, Regression
from bayessae.results.verdicts import ALARM, Check, judge, tabled

_SLIGHT = 0.005  # A departure that makes up less of the residuals' variance than this changes no interval.
_NEGLIGIBLE = 0.1  # Sampling variances that make up less of a variance than this cannot explain a failed check of it.


def diagnose(areas: Areas, estimation: Estimation) -> Diagnostics:
    regression, titled, areas = (
        estimation.checking.regression(),
        areas.naming.titled,
        estimation.checking.areas or areas,
    )
    discrepancies: dict[str, tuple[Array, Array]] = {}
    if estimation.posterior is None:
        checks, scores = residual_checks(regression)
    else:
        checks, scores, discrepancies = _predictive_checks(
            estimation.posterior, regression, areas.direct[areas.sampled], estimation.checking.left_out_scores
        )
    checks = [_without_blame(check, areas, regression) for check in checks]
    chances = 2 * special.ndtr(-np.abs(scores)) * len(scores)  # Bonferroni
    worst_first = np.argsort(chances)[: int((chances < ALARM).sum())]
    outlying = naming("area", titled(pd.DataFrame(index=areas.labels[areas.sampled][worst_first])).index)
    checks.append(judge("outlying areas", np.abs(scores).max(), min(1.0, chances.min()), detail=outlying))
    checks += estimation.checking.own_checks()
    if estimation.posterior is not None:
        checks.append(_convergence(estimation.posterior.convergence))

    columns = {"fitted": regression.fitted, "residual": scores, "pit": special.ndtr(scores), "outlier": chances < ALARM}
    return Diagnostics(
        tabled(checks, estimation.checking.remedies), areas.frame(columns, only_sampled=True), discrepancies, scores
    )


def _without_blame(check: Check, areas: Areas, regression: Regression) -> Check:
    """Where the data vary too little, point to the sampling variances only if those are large enough to matter."""
    if check.needs != "calmer":
        return check
    known = areas.sampled & np.isfinite(areas.direct_se)
    if check.check == "spread" and known.any():
        negligible = np.mean(areas.direct_se[known] ** 2) < _NEGLIGIBLE * np.var(areas.direct[known])
    else:
        negligible = np.mean(regression.noise / regression.sd**2) < _NEGLIGIBLE
    return check._replace(needs="narrower") if negligible else check


def residual_checks(regression: Regression, prefix: str = "") -> tuple[list[Check], Array]:
    """Return the classical tests, and each area's externally studentised residual as a normal score."""
    z = (regression.observed - regression.fitted) / regression.sd
    basis = regression.whitened_basis
    quadratic, df = float(z @ z), len(z) - basis.shape[1]

    def normal_score(component: Array) -> Array:
        t = component / np.sqrt(np.maximum(quadratic - component**2, 1e-12 * df) / (df - 1))
        return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(df - 1, -np.abs(t)), 1e-300))

    free = 1 - (basis**2).sum(axis=1)
    fitted_exactly = free < 1e-9  # such as the only area of its category
    studentised = np.where(fitted_exactly, 0, z / np.sqrt(np.maximum(free, 1e-9)))
    above = stats.chi2.sf(quadratic, df)
    checks = [judge("chi-square", quadratic, _two_sided(above), high=above < 0.5, slight=abs(quadratic / df - 1) < 0.1)]
    informative = studentised[~fitted_exactly]
    if len(informative) >= 3 and np.ptp(informative) > 1e-9:
        statistic, chance = (stats.shapiro if len(z) <= 5000 else stats.normaltest)(informative)
        slight = stats.probplot(informative)[1][2] ** 2 > 1 - _SLIGHT
        checks.append(judge(f"{prefix}normality", statistic, chance, slight=slight))
    names, bends = _bends(regression, basis)
    if names:
        scores = np.abs(normal_score(z @ bends))
        chance, slight = min(1.0, 2 * special.ndtr(-scores.max()) * len(names)), scores.max() ** 2 < _SLIGHT * len(z)
        checks.append(judge(f"{prefix}curve", scores.max(), chance, detail=names[int(scores.argmax())], slight=slight))
    return checks, normal_score(studentised)


def _predictive_checks(
    posterior: Posterior, regression: Regression, direct: Array, exact_scores: Callable[[], Array] | None
) -> tuple[list[Check], Array, dict[str, tuple[Array, Array]]]:
    """Return the checks, each area's leave-one-out PIT as a normal score, and the discrepancies."""
    predictive = posterior.predictive_for_checks(len(direct))
    pair = predictive.residuals, posterior.rng(4).standard_normal(predictive.residuals.shape)
    names, bends = _bends(regression, regression.whitened_basis)

    def both(discrepancy: Callable[[Array], Array]) -> tuple[Array, Array]:
        return discrepancy(pair[0]), discrepancy(pair[1])

    discrepancies = {
        "chi-square": both(lambda z: (z**2).sum(axis=1)),
        "spread": (np.full(len(pair[0]), direct.std()), predictive.replicated.std(axis=1)),
        "skew": both(lambda z: stats.skew(z, axis=1)),
        "extremes": both(lambda z: np.abs(z).max(axis=1)),
    }
    detail = ""
    if names:
        discrepancies["curve"] = both(lambda z: np.abs(z @ bends).max(axis=1))
        detail = names[int(np.abs(pair[0].mean(axis=0) @ bends).argmax())]
    checks = []
    for name, (observed, replicated) in discrepancies.items():
        above = float((replicated >= observed).mean())
        alarm = above if name in ("extremes", "curve") else _two_sided(above)
        checks.append(judge(name, observed.mean(), above, alarm=alarm, high=above < 0.5, detail=detail))
    scores = _leave_one_out_scores(predictive) if exact_scores is None else exact_scores()
    uniformity = stats.cramervonmises(special.ndtr(scores), "uniform")
    checks.append(judge("leave-one-out PIT", uniformity.statistic, uniformity.pvalue))
    return checks, scores, discrepancies


def _leave_one_out_scores(predictive: Predictive) -> Array:
    """Average each area's predictive distribution function over draws reweighted to leave that area out."""
    from arviz_stats.base import array_stats

    log_likelihood = predictive.log_likelihood()
    log_weights = -log_likelihood
    uneven = np.ptp(log_weights, axis=0) > 2  # Pareto smoothing is slow, and changes nothing for even weights.
    if uneven.any() and len(log_weights) >= 100:
        with np.errstate(all="ignore"):
            log_weights[:, uneven] = array_stats.psislw(log_likelihood[:, uneven].T)[0].T
    return pooled_score(log_weights, predictive.residuals)


def _bends(regression: Regression, basis: Array) -> tuple[list[str], Array]:
    """Return unit vectors along the squares of the covariates and of the fit, at right angles to the design."""
    candidates = {repr(name): column for name, column in zip(regression.terms, regression.design.T, strict=True)}
    found: dict[str, Array] = {}
    for name, values in (candidates | {"the fitted values": regression.fitted}).items():
        square = (values - values.mean()) ** 2 / regression.sd
        rest = square - basis @ (basis.T @ square)
        size = np.linalg.norm(rest)
        varies = np.ptp(values) > 1e-12 * np.abs(values).max()
        if (
            varies
            and size > 1e-6 * np.linalg.norm(square)
            and all(abs(rest @ v) < 0.999 * size for v in found.values())
        ):
            found[name] = rest / size
    return list(found), np.array(list(found.values())).T


def _two_sided(probability: float) -> float:
    return 2 * min(probability, 1 - probability)


def _convergence(convergence: Convergence | None) -> Check:
    if convergence is None:
        return Check("convergence", np.nan, np.nan, True, "The draws are independent: there are no chains to converge.")
    problems = convergence.problems()
    verdict = " ".join(problems) or f"The chains agree: {convergence}."
    return Check("convergence", convergence.r_hat, np.nan, not problems, verdict)
