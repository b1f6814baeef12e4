"""Hierarchical Bayes for proportions."""

from functools import partial

import numpy as np
from scipy import special

from bayessae.area.fay_herriot.eblup import reml_shrinkage
from bayessae.area.proportion import builder, linking, synthetic
from bayessae.area.proportion.data import Proportions
from bayessae.area.proportion.likelihoods import LIKELIHOODS
from bayessae.area.scaled import Scaled
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.bayes.priors import PriorLike
from bayessae.model import Call
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Empirical
from bayessae.numerics.operations import ARRAYS
from bayessae.results.parts import Estimation, Regression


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
        shrinkage=shrinkage.estimate,
        parameters=posterior.parameters(),
        regression=posterior.regression,
        details={"Model": form, "Priors": priors, "Engine": posterior.engine, **data.details},
        warnings=[*data.doubts, *scaled.doubts, *run.convergence.problems()],
        posterior=posterior,
        shrinkage_posterior=lambda: shrinkage,
        plug_in_shrinkage=lambda: reml_shrinkage(synthetic.smoothed(data)),
        tables={"variances": partial(synthetic.variance_table, data, run.sample["sampled_theta"])},
    )


def _inside(theta: Array) -> Array:
    return np.clip(theta, 1e-15, 1 - 1e-15)


class ProportionPosterior(Posterior):
    def __init__(self, data: Proportions, scaled: Scaled, run: Run, sampling: Sampling) -> None:
        super().__init__(run, sampling, {"term": list(scaled.terms)})
        self.data, self.scaled, self.likelihood = data, scaled, LIKELIHOODS[data.likelihood]

    def _prior(self, sample: Sample, rows: slice | Array) -> tuple[Array, Array]:
        """Return the regression's mean and SD on the link's scale."""
        mean = self.scaled.centre + self.scaled.unit * sample["scaled_coefficients"] @ self.scaled.x[rows].T
        return mean, np.sqrt(sample["area_variance"])[:, None]

    def _information(self, theta: Array, size: Array) -> Array:
        """Return the precision of a direct estimate on the link's scale."""
        return size * (theta * (1 - theta)) ** (1 if self.data.logit else -1)

    def _typical(self, mean: Array, sd: Array) -> Array:
        return _inside(
            special.expit(mean) if self.data.logit else np.clip(mean, sd / (1 + 2 * sd), 1 - sd / (1 + 2 * sd))
        )

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        sampled = self.scaled.sampled
        mean, sd = self._prior(sample, ~sampled)
        theta = np.empty((len(sd), len(sampled)))
        theta[:, sampled], theta[:, ~sampled] = sample["sampled_theta"], linking.draw(mean, sd, self.data.logit, rng)
        information = self._information(_inside(theta), np.nan_to_num(self.data.size))
        return {"theta": theta, "shrinkage": 1 / (1 + sd**2 * information)}

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        """The residual joins the normal scores of θ given the regression and of y given θ, which are independent.

        They are weighted so that a normal model would give (y − x'β) / √(A + D). Ties are broken at random, once per
        area.
        """
        (y, size), logit = self.data.observed, self.data.logit
        mean, sd = self._prior(sample, self.scaled.sampled)
        theta = _inside(sample["sampled_theta"])
        lower, upper = self.likelihood.below(y, theta, size)
        own = special.ndtri(np.clip(lower + rng.random(len(y)) * (upper - lower), 1e-300, 1 - 1e-16))
        shrinkage = 1 / (1 + sd**2 * self._information(self._typical(mean, sd), size))
        residuals = np.sqrt(1 - shrinkage) * linking.score(theta, mean, sd, logit) + np.sqrt(shrinkage) * own
        replicated = self.likelihood.simulate(_inside(linking.draw(mean, sd, logit, rng)), size, rng)
        parts = list(blocks(len(sd), 20 * len(y)))
        return Predictive(
            replicated, lambda: np.concatenate([self._marginal(mean[k], sd[k]) for k in parts]), residuals
        )

    def _marginal(self, mean: Array, sd: Array) -> Array:
        """Integrate θ out of each area's likelihood, by the trapezoid rule around its posterior."""
        (y, size), logit = self.data.observed, self.data.logit
        centre, scale = linking.place(mean, sd, y, size, logit, ARRAYS)
        t, step = np.linspace(-2.5, 2.5, 21, retstep=True)
        effect = centre + 2 * scale * np.sinh(t)[:, None, None]
        terms = self.likelihood.log_density(y, _inside(special.expit(effect)), size, ARRAYS)
        terms += linking.log_density(effect, mean, sd, logit) + np.log(2 * step * np.cosh(t))[:, None, None]
        return special.logsumexp(terms, axis=0) + np.log(scale) - linking.log_mass(mean, sd, logit)

    def regression(self) -> Regression:
        scaled, sample = self.scaled, self.sample
        mean, sd = scaled.x @ sample["scaled_coefficients"].mean(axis=0), np.sqrt(sample["area_variance"].mean())
        information = self._information(self._typical(scaled.centre + scaled.unit * mean, sd), self.data.size)
        return scaled.fitted(mean, (sd**2 + 1 / information) / scaled.unit**2, 1 / information / scaled.unit**2)
