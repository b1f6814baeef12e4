"""The benchmarked M-quantile predictor of Fabrizi, Salvati and Pratesi (2012).

Equation numbers are those of their "Constrained Small Area Estimators Based on M-quantile Methods". The paper's "MQ" is
its (2), which has the full bias correction, and it benchmarks to one mean. We take any correction, and several groups.
"""

import numpy as np

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, blocks
from bayessae.unit.classical import linear
from bayessae.unit.classical.robust.correction import correction_weights
from bayessae.unit.classical.robust.mquantile import MQuantilePredictor
from bayessae.unit.classical.robust.quantile_lines import Lines

# All three are judgements. The paper's fits took 10 to 20 steps.
_MOST_STEPS = 500
_TOLERANCE = 1e-9  # for the change of a scaled coefficient
_LEAST_SENSITIVITY = 1e-12  # of a group's total to its multiplier, beside that of a regression on all units


def constrained_fit(predictor: MQuantilePredictor, weights: Array, groups: Array, targets: Array) -> Array:
    """Refit every area's regression so that the ``weights`` × estimates of each group add up to its target.

    ``weights`` and the codes ``groups`` are shaped (areas,), as is the result. It and the ``targets``, shaped
    (groups,), are in the user's units.

    Each step is the constrained least squares (9). The areas' normal equations are joined only by one Lagrange
    multiplier Λ for each group, so it needs one small system for each area: β_i = b_i + Λ M_i⁻¹ h_i. Here b_i is the
    unconstrained solution, M_i = X'W_i X, and h_i is the area's part of the constraint (10), the gradient of its
    weighted estimate. Λ is the group's gap to its target over Σ_i h_i'M_i⁻¹h_i.

    We depart from the paper in the weights. Its ψ_q(r / s_i) / r carries 1 / s_i, for the scale s_i of an area's order.
    Ours are s_i times those, so that every area's loss is in the outcome's squared units. That changes no unconstrained
    fit, but shifts a gap a little towards the areas with small scales. Each s_i stays as in the unconstrained fit.

    h_i holds the bias correction's weights fixed, and each step works those out anew. Where the areas' lines are
    interpolated, their equations stay linearised at the unconstrained fit: M_i is s_i² times the predictor's Jacobian.
    """
    data = predictor.data
    lines = predictor.lines
    coefficients = lines.coefficients
    bias_weights = predictor.correction_weights
    unconstrained = coefficients
    cross_products = predictor.by_area(predictor.jacobian) * lines.scale[:, None, None] ** 2
    least_sensitivity = _LEAST_SENSITIVITY * np.bincount(groups, weights**2) / len(predictor.y)

    for _ in range(_MOST_STEPS):
        if predictor.exact:
            unconstrained, cross_products = _reweighted(predictor, Lines(lines.orders, coefficients, lines.scale))
        gradient = weights[:, None] * linear.contrast(data, bias_weights)
        direction = np.linalg.solve(cross_products, gradient[..., None])[..., 0]
        sensitivity = np.bincount(groups, (gradient * direction).sum(axis=1))
        can_move = sensitivity > least_sensitivity
        if not can_move.all():
            group = np.argmin(can_move)
            raise _cannot_meet(
                f"its sensitivity to their coefficients is {sensitivity[group]:.2g}, and must be above "
                f"{least_sensitivity[group]:.2g}"
            )

        estimates = data.centre + data.scale * predictor.predict(unconstrained, bias_weights)
        gap = targets - np.bincount(groups, weights * estimates)
        lagrange_multiplier = gap / data.scale / sensitivity
        previous = coefficients
        coefficients = unconstrained + direction * lagrange_multiplier[groups, None]
        change = np.abs(coefficients - previous).max()
        if change < _TOLERANCE:
            return data.centre + data.scale * predictor.predict(coefficients, bias_weights)
        errors = predictor.errors_at(coefficients)
        bias_weights = correction_weights(data, errors, np.sqrt(predictor.error_variances), predictor.correction)
    raise _cannot_meet(
        f"after {_MOST_STEPS} steps a scaled coefficient still changed by {change:.2g}, and the limit is {_TOLERANCE:g}"
    )


def _cannot_meet(reason: str) -> InputError:
    return InputError(
        f"The M-quantile regressions cannot be constrained to meet that target: {reason}. Check that a total was not "
        "given as a mean, or use method='difference'."
    )


def _reweighted(predictor: MQuantilePredictor, lines: Lines) -> tuple[Array, Array]:
    """Return each area's least-squares fit (areas, terms) at the weights W of its line, and X'WX for each area."""
    model = predictor.model
    solutions = []
    cross_products = []
    for rows in blocks(len(lines.orders), 2 * model.x.size):
        residuals, variances = model.residuals(lines[rows])
        weights = model.weights(lines.orders[rows, None], residuals, variances)
        weights = weights * lines.scale[rows, None] ** 2  # so that every area's loss is in the outcome's units
        cross = model.cross(weights)
        weighted_response = (weights * model.y) @ model.x
        solutions.append(np.linalg.solve(cross, weighted_response[..., None])[..., 0])
        cross_products.append(cross)
    return np.concatenate(solutions), np.concatenate(cross_products)
