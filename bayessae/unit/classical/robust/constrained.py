"""What benchmarking needs of the M-quantile predictor, after Fabrizi, Salvati and Pratesi (2012)."""

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, blocks
from bayessae.unit.classical import linear
from bayessae.unit.classical.robust.correction import correction_weights
from bayessae.unit.classical.robust.mquantile import MQuantilePredictor
from bayessae.unit.classical.robust.quantile_lines import Lines


def constrained_fit(mq: MQuantilePredictor, weights: Array, groups: Array, targets: Array) -> Array:
    """Refit every area's regression so that the ``weights`` × estimates of each group add up to its target.

    The areas' normal equations are joined only by one Lagrange multiplier per group, so each step solves one small
    system per area. Where the areas' lines are interpolated, their equations stay linearised at the free fit.
    """
    data, lines, coefficients, added = mq.data, mq.lines, mq.lines.coefficients, mq.added
    free, cross = coefficients, mq.by_area(mq.steepness) * lines.scale[:, None, None] ** 2
    for _ in range(500):
        if mq.exact:
            free, cross = _reweighted(mq, Lines(lines.orders, coefficients, lines.scale))
        contrast = weights[:, None] * linear.contrast(data, added)
        direction = np.linalg.solve(cross, contrast[..., None])[..., 0]
        gap = targets - np.bincount(groups, weights * (data.centre + data.scale * mq.predict(free, added)))
        reach = np.bincount(groups, (contrast * direction).sum(axis=1))
        if not (reach > 1e-12 * np.bincount(groups, weights**2) / len(mq.y)).all():
            break
        previous, coefficients = coefficients, free + direction * (gap / data.scale / reach)[groups, None]
        if np.abs(coefficients - previous).max() < 1e-9:
            return data.centre + data.scale * mq.predict(coefficients, added)
        added = correction_weights(data, mq.own_errors(coefficients), np.sqrt(mq.variance), mq.correction)
    raise InputError(
        "The M-quantile regressions cannot be bent to meet that target. Check that a total was not given as a mean, or "
        "use method='difference'."
    )


def _reweighted(mq: MQuantilePredictor, lines: Lines) -> tuple[Array, Array]:
    """Return each area's weighted least-squares fit at the weights of its line, and its cross-products."""
    solutions, crosses = [], []
    for rows in blocks(len(lines.orders), 2 * mq.data.x.size):
        weights = mq.model.weights(lines.orders[rows, None], *mq.model.residuals(lines[rows]))
        weights = weights * lines.scale[rows, None] ** 2  # so that every area's loss is in the outcome's units
        crosses.append(mq.model.cross(weights))
        solutions.append(np.linalg.solve(crosses[-1], ((weights * mq.y) @ mq.data.x)[..., None])[..., 0])
    return np.concatenate(solutions), np.concatenate(crosses)
