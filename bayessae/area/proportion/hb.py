"""Hierarchical Bayes for proportions."""

from functools import partial

import numpy as np

from bayessae.area.fay_herriot.eblup import reml_shrinkage
from bayessae.area.proportion import builder, linking, marginal, synthetic
from bayessae.area.proportion.data import Proportions
from bayessae.area.proportion.likelihoods import LIKELIHOODS
from bayessae.area.proportion.marginal import inside
from bayessae.area.scaled import Scaled
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.bayes.priors import PriorLike
from bayessae.model import Call
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Empirical
from bayessae.results.parts import Checking, Estimation, Regression, Shrinkage


def fit(
    data: Proportions,
    call: Call,
    *,
    prior: PriorLike = "default",
    engine: str = "nuts",
    draws: int = 1000,
    chains: int = 4,
) -> Estimation:
    sampling = call.nuts_only(engine, draws, chains)
    blueprint, scaled, priors = builder.blueprint(data, prior)
    run = run_nuts(blueprint, sampling)
    posterior = ProportionPosterior(data, scaled, run, sampling)
    theta, shrinkage = Empirical(posterior.areas["theta"]), Empirical(posterior.areas["shrinkage"])
    form = f"{data.likelihood} likelihood, {'logit' if data.logit else 'truncated identity'} link"
    return Estimation(
        title="hierarchical Bayes",
        theta=theta,
        shrinkage=Shrinkage(
            shrinkage.estimate, posterior=lambda: shrinkage, plug_in=lambda: reml_shrinkage(synthetic.smoothed(data))
        ),
        parameters=posterior.parameters(),
        checking=Checking(posterior.regression),
        details={"Model": form, "Priors": priors, "Engine": posterior.engine, **data.details},
        warnings=[*data.doubts, *scaled.doubts, *run.convergence.problems()],
        posterior=posterior,
        tables={"variances": partial(synthetic.variance_table, data, run.sample["sampled_theta"])},
    )


class ProportionPosterior(Posterior):
    def __init__(self, data: Proportions, scaled: Scaled, run: Run, sampling: Sampling) -> None:
        super().__init__(run, sampling, {"term": list(scaled.terms)})
        self.data, self.scaled, self.likelihood = data, scaled, LIKELIHOODS[data.likelihood]

    def _prior(self, sample: Sample, rows: slice | Array) -> tuple[Array, Array]:
        """Return the regression's mean and SD on the link's scale."""
        mean = self.scaled.centre + self.scaled.unit * sample["scaled_coefficients"] @ self.scaled.x[rows].T
        return mean, np.sqrt(sample["area_variance"])[:, None]

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        sampled = self.scaled.sampled
        mean, sd = self._prior(sample, ~sampled)
        theta = np.empty((len(sd), len(sampled)))
        theta[:, sampled], theta[:, ~sampled] = sample["sampled_theta"], linking.draw(mean, sd, self.data.logit, rng)
        information = marginal.information(inside(theta), np.nan_to_num(self.data.size), self.data.logit)
        return {"theta": theta, "shrinkage": 1 / (1 + sd**2 * information)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        data, (mean, sd) = self.data, self._prior(sample, self.scaled.sampled)
        residuals = marginal.residuals(data, inside(sample["sampled_theta"]), mean, sd, rng)
        replicated = self.likelihood.simulate(inside(linking.draw(mean, sd, data.logit, rng)), data.observed[1], rng)
        parts = list(blocks(len(sd), 20 * mean.shape[1]))
        return Predictive(
            replicated,
            lambda: np.concatenate([marginal.log_likelihood(data, mean[k], sd[k]) for k in parts]),
            residuals,
        )

    def regression(self) -> Regression:
        scaled, sample = self.scaled, self.sample
        mean, sd = scaled.x @ sample["scaled_coefficients"].mean(axis=0), np.sqrt(sample["area_variance"].mean())
        typical = marginal.typical(scaled.centre + scaled.unit * mean, sd, self.data.logit)
        information = marginal.information(typical, self.data.size, self.data.logit)
        return scaled.fitted(mean, (sd**2 + 1 / information) / scaled.unit**2, 1 / information / scaled.unit**2)
