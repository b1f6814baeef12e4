"""The posterior of area-level models that are normal given their parameters."""

from collections.abc import Callable

import numpy as np

from bayessae.area.scaled import Scaled
from bayessae.bayes.nuts import Run, Sample, Sampling
from bayessae.bayes.posterior import Posterior, Predictive
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.marginals import Empirical, Marginals, NormalMixture
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.results.parts import Checking, Estimation, Regression, Shrinkage


class ConditionalPosterior(Posterior):
    """The Fay-Herriot posterior, with the area effects recovered exactly per draw. Its relatives override `levels`."""

    def __init__(
        self,
        data: Scaled,
        source: Run | Callable[[int, np.random.Generator], Sample],
        sampling: Sampling,
        **coords: list[str],
    ) -> None:
        super().__init__(source, sampling, {"term": list(data.terms), **coords})
        self.data = data

    def levels(self, sample: Sample, rows: slice | Array) -> TwoLevels:
        """Return the two levels for some areas, on the scaled outcome."""
        mean = sample["scaled_coefficients"] @ self.data.x[rows].T
        return TwoLevels(mean, sample["area_variance"][:, None] / self.data.unit**2, self.data.precision[rows])

    def theta_components(self, rows: slice) -> tuple[Array, Array]:
        mean, variance = self.levels(self.sample, rows).given(self.data.y[rows])
        return self.data.centre + self.data.unit * mean, self.data.unit**2 * variance

    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        levels = self.levels(sample, slice(None))
        mean, variance = levels.given(self.data.y)
        theta = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        return {
            "theta": self.data.link.draws(self.data.centre + self.data.unit * theta),
            "shrinkage": levels.shrinkage,
        }

    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        data = self.data
        levels = self.levels(sample, data.sampled)
        sd = np.sqrt(levels.variance + 1 / levels.precision)
        residuals = (data.y[data.sampled] - levels.mean) / sd
        replicated = data.centre + data.unit * (levels.mean + sd * rng.standard_normal(sd.shape))
        direct, sampling_sd = data.survey.direct[data.sampled], data.unit * np.sqrt(data.variance[data.sampled])
        jacobian = data.link.log_jacobian(direct, sampling_sd, residuals, data.unit * sd)
        log_likelihood = jacobian - 0.5 * residuals**2 - np.log(np.sqrt(2 * np.pi) * data.unit * sd)
        return Predictive(data.link.inverse(replicated), lambda: log_likelihood, residuals)

    def _average(self, quantity: Callable[[TwoLevels], Array]) -> Array:
        parts = blocks(len(self.data.y), len(self.sample["area_variance"]))
        return np.concatenate([quantity(self.levels(self.sample, rows)).mean(axis=0) for rows in parts])

    def regression(self) -> Regression:
        with np.errstate(divide="ignore"):
            noise = self._average(lambda levels: 0 * levels.mean + 1 / levels.precision)
        variance = self._average(lambda levels: 0 * levels.mean + levels.variance) + noise
        return self.data.fitted(self._average(lambda levels: levels.mean), variance, noise)

    def shrinkage(self) -> Marginals:
        return Empirical(self.levels(self.sample, slice(None)).shrinkage)

    def estimation(self, priors: str, plug_in_shrinkage: Callable[[], Array]) -> Estimation:
        """Summarise a NUTS run. Averaging the conditional distributions removes much of the Monte Carlo error."""
        count = len(self.sample["area_variance"])
        linear = NormalMixture(np.full(count, 1 / count), self.theta_components, len(self.data.y))
        return Estimation(
            title="hierarchical Bayes",
            theta=self.data.link.posterior(linear),
            shrinkage=Shrinkage(
                self._average(lambda levels: levels.shrinkage), posterior=self.shrinkage, plug_in=plug_in_shrinkage
            ),
            parameters=self.parameters(),
            checking=Checking(self.regression),
            details={"Priors": priors, "Engine": self.engine, **self.data.details},
            warnings=[*self.data.doubts, *(self.convergence.problems() if self.convergence else ())],
            posterior=self,
        )
