"""The *EBLUP and **EBLUP of Chambers, Fabrizi and Salvati, for outcomes with false links.

Equation numbers are those of the preprint of their "Small Area Estimation with Linked Data". The design is the expected
covariates X*, from `linked_data.py`. We depart from the paper in three ways.

- Its sums over blocks, as in (14) and (15), take the blocks of one area as independent, though they share the area's
  effect. We use one covariance matrix for each area, which is also more precise.
- Its (27), the g1 of the **EBLUP, is derived again here as the error of any linear predictor of the effect.
- Its MSE (26) has no terms for the unsampled units' errors, nor for false links in the sample's part of the mean.
"""

import numpy as np

from bayessae.engines.call import Call
from bayessae.errors import choose
from bayessae.numerics import resampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.estimating_equations import Estimate
from bayessae.numerics.resampling import PointPrediction
from bayessae.results.parts import NOT_CONVERGED, Estimation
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
    """Fit the *EBLUP, or with ``effects="discounted"`` the **EBLUP. Where all links are right, both are the EBLUP."""
    choose("mse", mse, ("analytic", "bootstrap", None))
    plan = call.resampling(mse, replicates, n_jobs, data.areas)
    discounted = choose("effects", effects, ("corrected", "discounted")) == "discounted"
    linkage = data.linkage
    if linkage is None:
        return eblup.fit(data, call, mse=mse, replicates=replicates, n_jobs=n_jobs)
    restricted = call.method == "reml"
    blup = LinkedBlup(data, linkage, data.y, restricted, discounted)

    def replicate(rng: np.random.Generator) -> tuple[PointPrediction, Array]:
        y, truth = blup.solution.simulate(rng)
        return LinkedBlup(data, linkage, y, restricted, discounted).solution.prediction, truth

    if mse is None:
        area_mse = None
    elif mse == "bootstrap":
        area_mse = resampling.bootstrap(blup.solution.prediction, replicate, plan)
    else:
        area_mse = blup.mse()
    name = "**EBLUP" if discounted else "*EBLUP"
    report = Report(
        title=f"{name} by pseudo-{'REML' if restricted else 'ML'}",
        mse=area_mse,
        coefficient_covariance=blup.coefficient_covariance,
        variance_covariance=2 * np.linalg.inv(blup.v.information),
        details=call.describe(mse, plan),
        log_likelihood=blup.v.log_likelihood(data.y - data.x @ blup.solution.coefficients),
    )
    return estimation(blup.solution, report)


class LinkedBlup:
    """The predictor (17) at the coefficients (14), with variances by pseudo-REML if ``restricted``, or else pseudo-ML.

    Those are the normal likelihood's equations for the moments (11) and (12). The area effects are
    û_i = Σ_j w_ij (y_ij − x_ij'β̂). In (15), w is the BLUP's weights and x is X*. In (19), which is ``discounted``, w
    is multiplied by the chance λ of a right link, and x is the record's own covariates.

    Attributes:
        v: the covariance V of the outcomes, (12).
        weighted_design: V⁻¹X*, shaped (units, terms).
        coefficient_covariance: (X*'V⁻¹X*)⁻¹.
        residual_design: the x of the effects' residuals, shaped (units, terms).
        discount: λ or 1, shaped (units,).
        weights: w, shaped (units,).
    """

    def __init__(self, data: Units, linkage: Linkage, y: Array, restricted: bool, discounted: bool) -> None:
        self.data = data
        self.restricted = restricted
        model = data.mixed(y)
        summary = data.layout.summarise(y)
        start_variances = np.array(summary.variances(restricted))  # which leave out the false links' variance
        start = Estimate(summary.at(*start_variances).coefficients[0], start_variances)
        estimate = model.solve(start, restricted=restricted)
        coefficients = estimate.coefficients

        self.v = model.covariance(estimate)
        self.weighted_design = self.v.solve(data.x)
        self.coefficient_covariance = np.linalg.inv(self.weighted_design.T @ data.x)
        self.residual_design = linkage.own_x if discounted else data.x
        self.discount = np.where(discounted, linkage.correct, 1)
        self.weights = self.v.g1[data.codes] * self.v.weight * self.discount
        effects = data.sums(self.weights * (y - self.residual_design @ coefficients))
        self.solution = NestedErrorSolution(
            data=data,
            coefficients=coefficients,
            variances=estimate.variances,
            estimate=data.sampled_part(y) + data.unsampled_x @ coefficients + data.unsampled_share * effects,
            shrinkage=1 - data.sums(self.weights),
            unit_extra=linkage.variance(coefficients),
            warnings=() if estimate.converged else (NOT_CONVERGED,),
        )

    def mse(self) -> Array:
        """Return r² (g1 + 2 g3) + g2 as in (26), with the terms that the paper leaves out. Shaped (areas,).

        g1 is (22), g2 is (23) and g3 is (24), or for the **EBLUP (27) to (29). Its residuals have the mean (X* − x)'β,
        so its effects have a bias, whose square we add. Its g2 has the gradient of (19), with x where (28) has X*.
        """
        data = self.data
        coefficients = self.solution.coefficients
        g1 = linear.effect_error(self.v, self.weights)
        effect_bias = data.sums(self.weights * ((data.x - self.residual_design) @ coefficients))
        g3 = linear.variance_term(self.v, self.discount)
        mse = data.unsampled_share**2 * (g1 + effect_bias**2 + 2 * g3) + data.noise * self.solution.unit_variance
        if not self.restricted:
            mse = mse - self._g1_bias()
        g2 = linear.quadratic_forms(
            linear.contrast(data, self.weights, self.residual_design), self.coefficient_covariance
        )
        return mse + g2 + linear.link_term(data, coefficients, self.weights)

    def _g1_bias(self) -> Array:
        """Return the bias that ML variances give r² g1 + ν σ²: its gradient in (A, σ²) times their bias.

        That bias is −J⁻¹ t, with J_ab = tr(V⁻¹ ∂_a V V⁻¹ ∂_b V) and t_a = tr[cov(β̂) X*'V⁻¹ (∂_a V) V⁻¹X*]. The
        gradient is exact for the *EBLUP, whose weights minimise g1, and approximate for the **EBLUP.
        """
        data = self.data
        v = self.v
        traces = (v.quadratics(self.weighted_design) * self.coefficient_covariance).sum(axis=(1, 2))
        area_bias, unit_bias = -np.linalg.solve(v.information, traces)
        area_gradient = (data.unsampled_share * v.shrinkage) ** 2
        unit_gradient = data.unsampled_share**2 * data.sums(self.weights**2 * data.multiplier) + data.noise
        return area_gradient * area_bias + unit_gradient * unit_bias
