"""The empirical best predictor of any statement, by REML or by maximum likelihood, with its MSE."""

import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from bayessae.engines.area.area_spec import AreaSpec
from bayessae.engines.area.covariates import true_covariates
from bayessae.engines.area.likelihood import AreaBlup, shrunk
from bayessae.engines.area.second_order import Accuracy, CovarianceBlocks
from bayessae.engines.area.several_modes import rival_warning
from bayessae.engines.call import Call
from bayessae.errors import InputError, choose, listing
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Custom, Empirical, Marginals, Normal, clipped
from bayessae.observations.base import LeftOutCells
from bayessae.results.parts import (
    UNSETTLED,
    Adjusting,
    Checking,
    Estimation,
    Regression,
    Shrinkage,
    correlated,
    through_regression,
    zero_variance,
)

_MOST_MSE_RATIO = 3.0  # at which a 95% interval covers 74%
_RIVAL_DRAWS = 50


def fit(
    statement: AreaSpec,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    statement, restricted = statement.for_method(by_likelihood=True), call.method == "reml"
    cells, link, noisy = statement.cells, statement.cells.link, statement.linking.noisy
    if noisy is not None and not noisy.structural:
        raise InputError(f"Method {call.method!r} needs kind='structural'. Use that, or fit('hb').")
    plan = call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, len(cells.y))
    blup = AreaBlup(statement, restricted)
    _refuse_separated(blup)
    matrices = [sparse.eye_array(len(cells.y), format="csr"), *(c.matrix for c in statement.combinations.values())]
    matrices = [sparse.csr_array(matrix * cells.scale) for matrix in matrices]
    errors: list[Array | None] = [np.full(matrix.shape[0], np.nan) for matrix in matrices]
    covariance, coefficient_variance = (
        np.full((len(blup.values),) * 2, np.nan),
        blup.at.gls.prediction_variance(cells.to_terms)[0],
    )
    moves = np.zeros((0, len(cells.y)))
    if mse == "bootstrap":
        estimates, truths, values = map(np.array, zip(*plan.simulate(blup.replicate), strict=True))
        errors, covariance = (
            [((m @ (estimates - truths).T) ** 2).mean(axis=1) for m in matrices],
            np.atleast_2d(np.cov(values.T)),
        )
    elif mse and (parts := CovarianceBlocks.of(statement)) is not None:
        accuracy = Accuracy(parts, blup.values, restricted, blup.unseen | blup.at_bound)
        errors, covariance = [accuracy.mse(matrix) for matrix in matrices], accuracy.covariance
    elif mse:
        moves, moved, growth, covariance = _sensitivity(blup)
        error = blup.g1 + growth + blup.at.gls.prediction_variance(blup.contrast(blup.at))[0] + (moves**2).sum(axis=0)
        errors = [cells.scale**2 * error, *[None] * len(statement.combinations)]
        coefficient_variance += ((moved @ cells.to_terms.T) ** 2).sum(axis=0)
    linear, g1 = (
        Normal(cells.centre + cells.scale * blup.estimate, np.asarray(errors[0]) ** 0.5),
        cells.scale**2 * blup.g1,
    )
    theta, combinations = link.predictor(linear, g1), {}
    for (name, part), own in zip(statement.combinations.items(), errors[1:], strict=True):
        estimate = part.matrix @ theta.estimate
        if own is not None and (link.name == "identity" or mse is None):
            combinations[name] = replace(part, values=partial(Normal, estimate, np.sqrt(own)))
        else:
            combinations[name] = replace(
                part, values=cache(partial(_simulated, blup, linear, moves, part.matrix, estimate))
            )
    constant = 0 if blup.counted else np.log(np.sqrt(2 * np.pi) * (cells.scale + 0 * cells.y)[cells.sampled]).sum()
    coefficients = Normal(cells.offset + cells.to_terms @ blup.at.coefficients[0], np.sqrt(coefficient_variance))
    shrinkage, tables = np.ones(len(cells.y)), statement.observation.tables(cells, statement.areas, None)
    shrinkage[cells.sampled] = np.minimum(blup.left_out.noise / blup.left_out.total, 1)[0]
    if noisy is not None and noisy.traceable(statement.linking.layout):
        tables["covariates"] = partial(
            true_covariates, statement, blup.at.coefficients, noisy.calibrated[0], blup.left_out
        )

    def shared() -> Array:
        if mse == "bootstrap":
            return correlated(estimates - truths)
        if statement.linking.separate:
            return through_regression(blup.contrast(blup.at), blup.at.gls.covariance[0], linear.se / cells.scale)
        return correlated(_errors(blup, moves, int(np.clip(2e6 // len(cells.y), 300, 2000))))

    method = "REML" if restricted else "maximum likelihood"
    doubts = _doubts(blup, shrinkage[cells.sampled])
    if mse and not doubts:
        doubts = _rival_warnings(blup, matrices, errors, moves)
    joined = not (blup.counted or noisy)
    return Estimation(
        title=f"empirical best predictor by {method}" if blup.counted else f"EBLUP by {method}",
        theta=theta,
        parameters=[(cells.terms, coefficients), *_parameters(statement, blup.values, covariance)],
        shrinkage=Shrinkage(shrinkage),
        checking=Checking(
            cache(partial(regression, blup)), shrunk=partial(shrunk, statement, blup.values) if joined else None
        ),
        details={**statement.details, **call.describe(mse, plan)},
        warnings=[*cells.warnings, *(noisy.calibrated[1] if noisy else ()), *doubts],
        log_likelihood=float((blup.at.gls.log_likelihood(restricted=False) + blup.at.adjustment)[0] - constant),
        adjusting=Adjusting(link.moments(linear.estimate, g1), errors=shared),
        combinations=combinations,
        tables=tables,
    )


def _refuse_separated(blup: AreaBlup) -> None:
    variances, directions = np.linalg.eigh(blup.at.gls.covariance[0])
    if blup.counted is not None and variances[-1] > 1e4:
        sizes = np.abs(blup.cells.to_terms @ directions[:, -1]) * blup.cells.design.std(axis=0)
        terms = [repr(term) for term, size in zip(blup.cells.terms, sizes, strict=True) if size >= 0.1 * sizes.max()]
        raise InputError(
            f"The areas without any case, or with nothing else, are separated from the rest by {listing(terms)}, so "
            "maximum likelihood has no finite answer. Use fit('hb'), or merge those levels with others."
        )


def regression(blup: AreaBlup) -> Regression:
    """Describe each direct estimate given all the others. A share or a count goes by its normal score."""
    cells, left_out = blup.cells, blup.left_out
    if blup.counted is None:
        return cells.described(*(part[0] for part in left_out))
    (mean, sd), unit, values = blup.prior, cells.seen(cells.scale), blup.values[None]
    scores = blup.counted.mean_residuals(cells.seen(cells.direct), blup.given(values), mean, sd)
    mean, variance = (mean[0] - cells.seen(cells.centre)) / unit, (sd[0] / unit) ** 2
    noise = blup.counted.noise(cells, blup.spec.reported(values), LeftOutCells(mean, mean, variance, 0 * mean)).ravel()
    return cells.described(mean + scores * np.sqrt(variance + noise), mean, variance + noise, noise)


def _sensitivity(blup: AreaBlup) -> tuple[Array, Array, Array, Array]:
    """Refit one standard error to each side of the peak, along each axis of its curvature.

    Return the moves of the predictions, whose squares add up to twice the g3 of Kackar and Harville (1984); those of
    the coefficients, whose squares add up to their added variance; what g1 gains on average, as it does where a
    variance is near zero; and the parameters' covariance.
    """
    curvature, directions = np.linalg.eigh(blup.optimum.curvature)
    steps = (directions / np.sqrt(np.maximum(curvature, 4))).T  # A flat likelihood says no more than the data's scale.
    for _ in range(3):  # Near a variance of zero it falls faster than its curvature says.
        heights = blup.log_likelihood(blup.point + np.vstack([0 * steps[0], steps, -steps]))
        drops = heights[0] - heights[1:].reshape(2, -1).mean(axis=0)
        steps = steps * (0.6 / np.maximum(np.nan_to_num(drops, nan=10), 0.6))[:, None] ** 0.35
    fits = [blup.solve(values[None]) for values in blup.to_values(blup.point + np.vstack([steps, -steps]))]
    moves, moved = (
        np.vstack([getattr(one, k) - getattr(blup.at, k) for one in fits]) for k in ("estimate", "coefficients")
    )
    sides = np.array([one.joint.variances()[0] for one in fits]).reshape(2, len(steps), -1)
    growth = np.maximum((sides.mean(axis=0) - blup.g1).sum(axis=0), 0)
    slopes = (blup.to_values(blup.point + 1e-6) - blup.to_values(blup.point - 1e-6)) / 2e-6
    root = (
        (slopes * (np.abs(slopes) > 1e-4))[:, None]
        * directions
        * np.where(curvature > 1e-4, np.abs(curvature), np.inf) ** -0.5
    )
    return moves, moved / np.sqrt(2), growth, root @ root.T


def _errors(blup: AreaBlup, moves: Array, count: int) -> Array:
    """Draw the errors of the scaled predictions jointly."""
    cells, rng, parts = blup.cells, np.random.default_rng(0), []
    spread = np.vstack([np.linalg.cholesky(blup.at.gls.covariance[0]).T @ blup.contrast(blup.at).T, moves])
    for rows in blocks(count, len(cells.y)):
        effects = blup.at.joint.draw(np.zeros((1, len(cells.y), rows.stop - rows.start)), rng)[0].T
        parts.append(effects + rng.standard_normal((len(effects), len(spread))) @ spread)
    return np.concatenate(parts)


def _rival_warnings(
    blup: AreaBlup, matrices: list[sparse.csr_array], errors: list[Array | None], moves: Array
) -> list[str]:
    """Warn if the MSE would be far above the one shown, were the parameters those of a plausible rival.

    Under the rival's values ψ, the estimate of Mθ has the MSE (M θ̂(ψ) − M θ̂)² + Var(Mθ | y, ψ). Each table of
    estimates, changes or sums has its matrix M, and is judged by its mean MSE.
    """
    if not blup.rivals:
        return []
    own_errors = _errors(blup, moves, _RIVAL_DRAWS).T
    shown = [
        np.mean((matrix @ own_errors) ** 2 if mse is None else mse)
        for matrix, mse in zip(matrices, errors, strict=True)
    ]
    rng = np.random.default_rng(0)
    ratios = []
    for values in blup.rivals:
        rival = blup.solve(values[None])
        spread = rival.joint.draw(np.zeros((1, len(blup.cells.y), _RIVAL_DRAWS)), rng)[0]
        rival_errors = (rival.estimate - blup.at.estimate).T + spread
        ratios.append(max(np.mean((m @ rival_errors) ** 2) / mse for m, mse in zip(matrices, shown, strict=True)))
    worst = int(np.argmax(ratios))
    if not ratios[worst] > _MOST_MSE_RATIO:
        return []
    return [rival_warning(blup.spec.form.parameters, blup.values, blup.rivals[worst], ratios[worst])]


def _simulated(blup: AreaBlup, linear: Normal, moves: Array, matrix: sparse.csr_array, estimate: Array) -> Marginals:
    """Carry the estimates' errors to a sum or a difference, each with its own MSE."""
    cells = blup.cells
    draws = _errors(blup, moves, int(np.clip(2e7 // len(cells.y), 1000, 10_000)))
    draws = linear.estimate + linear.se * (draws - draws.mean(axis=0)) / draws.std(axis=0)
    sums = Empirical((matrix @ cells.link.inverse(draws).T).T)
    if cells.link.name == "identity":
        return Normal(estimate, sums.se)
    return Custom(estimate, np.hypot(sums.se, sums.estimate - estimate), sums.interval)


def _parameters(statement: AreaSpec, values: Array, covariance: Array) -> list[tuple[list[str], Marginals]]:
    """Give each a Wald interval, by the delta method."""
    steps, result = 1e-7 * np.eye(len(values)), []
    least = {p.label: -(p.kind == "correlation") for p in statement.form.parameters}
    for name, points in statement.reported(values + np.vstack([0 * values, steps])).items():
        points = points.reshape(len(points), -1)
        slopes = (points[1:] - points[0]) / 1e-7
        se = np.sqrt(np.maximum(((covariance @ slopes) * slopes).sum(axis=0), 0))
        names = [f"{name}[{label}]" for dim in statement.form.dims[name] for label in statement.coords[dim]] or [name]
        ends = least.get(name, -1), np.inf if name.endswith("variance") else 1
        result.append((names, clipped(Normal(points[0], np.where(se == 0, np.nan, se)), *ends)))
    return result


def _doubts(blup: AreaBlup, shrinkage: Array) -> list[str]:
    doubts, outcomes = [UNSETTLED] * (not (blup.optimum.converged and blup.converged)), list(blup.spec.terms)
    if blup.counted is not None and blup.counted.parameters:
        doubts.append(
            "Maximum likelihood can hardly tell clumped events from true differences between the areas, and takes its "
            "split as known, so the intervals may be too narrow. Use fit('hb'), which allows for that."
        )
    zero = (blup.kinds == "variance") & (blup.values == 0) & ~blup.unseen
    for k, parameter in enumerate(blup.spec.form.parameters):
        name = f"{parameter.name} variance" + (f" of {outcomes[parameter.outcome or 0]!r}" if parameter.each else "")
        if blup.unseen[k] and not zero.any():
            name = name if parameter.kind == "variance" else re.sub(r"partial.*", "correlation", parameter.name)
            doubts.append(
                f"These data say nothing of the {name}, so it is held at zero. What rests on it, such as the error of "
                "an unsampled area or of a difference, is then too sure. Use fit('hb'), which allows for that."
            )
        elif zero[k] and not parameter.name.endswith("period"):  # Nobody asked for that effect.
            doubts.append(zero_variance(shrinkage, name))
        elif blup.at_bound[k]:
            doubts.append("A correlation is estimated at its bound, so the intervals may be wrong. Try fit('hb').")
    return list(dict.fromkeys(doubts))
