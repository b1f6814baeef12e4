"""The *EBLUP and **EBLUP of Chambers, Fabrizi and Salvati, with one covariance matrix per area."""

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import UNSETTLED, Estimation
from bayessae.unit.classical import eblup, linear
from bayessae.unit.classical.frequentist import NestedErrorSolution, Report, estimation
from bayessae.unit.inputs.units import Linkage, Units


def fit(
    data: Units,
    call: Call,
    *,
    mse: str | None = "analytic",
    effects: str = "corrected",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    plan = call.resampling(choose("mse", mse, ("analytic", "bootstrap", None)), replicates, n_jobs, data.areas)
    discounted, linkage = choose("effects", effects, ("corrected", "discounted")) == "discounted", data.linkage
    if linkage is None:
        return eblup.fit(data, call, mse=mse, replicates=replicates, n_jobs=n_jobs)
    blup, error = LinkedBlup(data, linkage, data.y, call.method == "reml", discounted), None

    def replicate(rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        y, truth = blup.solution.simulate(rng)
        return LinkedBlup(data, linkage, y, blup.restricted, discounted).solution.prediction, truth

    if mse == "bootstrap":
        error = resampling.bootstrap(blup.solution.prediction, replicate, plan)
    elif mse is not None:
        error = blup.mse()
    report = Report(
        title=f"{'**' if discounted else '*'}EBLUP by pseudo-{'REML' if blup.restricted else 'ML'}",
        mse=error,
        coefficient_covariance=blup.covariance,
        variance_covariance=2 * np.linalg.inv(blup.v.information),
        details=call.describe(mse, plan),
        log_likelihood=blup.v.log_likelihood(data.y - data.x @ blup.solution.coefficients),
    )
    return estimation(blup.solution, report)


class LinkedBlup:
    """``discounted`` effects use each record's residual from its own covariates, times the chance of a right link."""

    def __init__(self, data: Units, linkage: Linkage, y: Array, restricted: bool, discounted: bool) -> None:
        self.data, self.restricted = data, restricted
        model, summary = data.mixed(y), data.layout.summarise(y)
        variances = np.array(summary.variances(restricted))
        estimate = model.solve(Estimate(summary.at(*variances).coefficients[0], variances), restricted=restricted)
        self.v = v = model.covariance(estimate)
        self.solved, coefficients = v.solve(data.x), estimate.coefficients
        self.covariance = np.linalg.inv(self.solved.T @ data.x)
        self.x, self.factor = linkage.own_x if discounted else data.x, np.where(discounted, linkage.correct, 1)
        self.weights = v.g1[data.codes] * v.weight * self.factor
        effects = data.sums(self.weights * (y - self.x @ coefficients))
        self.solution = NestedErrorSolution(
            data,
            coefficients,
            estimate.variances,
            data.sampled_part(y) + data.rest_x @ coefficients + data.rest * effects,
            1 - data.sums(self.weights),
            unit_extra=linkage.variance(coefficients),
            warnings=(UNSETTLED,) * (not estimate.converged),
        )

    def mse(self) -> Array:
        data, v, coefficients = self.data, self.v, self.solution.coefficients
        bias = data.sums(self.weights * ((data.x - self.x) @ coefficients))
        g3, drift = linear.variance_term(v, self.factor), np.zeros(data.areas)
        if not self.restricted:
            shift = -np.linalg.solve(v.information, (v.quadratics(self.solved) * self.covariance).sum(axis=(1, 2)))
            slope = data.rest**2 * data.sums(self.weights**2 * data.multiplier) + data.noise
            drift = (data.rest * v.shrinkage) ** 2 * shift[0] + slope * shift[1]
        known = (
            data.rest**2 * (linear.effect_error(v, self.weights) + bias**2 + 2 * g3)
            + data.noise * self.solution.variances[1]
        )
        regression = linear.forms(linear.contrast(data, self.weights, self.x), self.covariance)
        return known - drift + regression + linear.link_term(data, coefficients, self.weights)
