"""Hierarchical Bayes with covariates measured with error."""

from dataclasses import replace
from functools import partial

from bayessae.area.conditional import ConditionalPosterior
from bayessae.area.measurement_error import builder, ybarra_lohr
from bayessae.area.measurement_error.data import Noisy, functional
from bayessae.bayes import latent
from bayessae.bayes.nuts import Run, Sample, Sampling, run_nuts
from bayessae.bayes.priors import PriorLike
from bayessae.model import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.numerics.true_covariates import Latent
from bayessae.results.covariates import covariate_table
from bayessae.results.parts import Estimation


def fit(
    data: Noisy, call: Call, *, prior: PriorLike = "default", engine: str = "nuts", draws: int = 1000, chains: int = 4
) -> Estimation:
    sampling = call.nuts_only(engine, draws, chains)
    blueprint, data, priors = builder.blueprint(data, prior)
    posterior = NoisyPosterior(data, run_nuts(blueprint, sampling), sampling)
    result = posterior.estimation(priors, partial(ybarra_lohr.shrinkage, data))
    table = partial(covariate_table, data.scaled.survey.bare, data.readings, posterior.informed, draws * chains)
    kind = "structural" if data.structural else "functional"
    return replace(result, title=f"{result.title}, {kind} error", tables={"covariates": table})


class NoisyPosterior(ConditionalPosterior):
    def __init__(self, data: Noisy, run: Run, sampling: Sampling) -> None:
        names = {"covariate": list(data.readings.names)} if data.structural else {}
        super().__init__(data.scaled, run, sampling, **names)
        self.noisy, self.dims = data, {**self.dims, **(latent.DIMS if data.structural else {})}

    def _latent(self, sample: Sample, rows: slice | Array) -> Latent:
        readings, errors = self.noisy.readings, list(self.noisy.errors[:, rows])
        if self.noisy.structural:
            return latent.drawn(sample, readings, errors, rows)
        return functional(list(readings.values[:, rows]), errors)

    def levels(self, sample: Sample, rows: slice | Array) -> TwoLevels:
        area_variance = sample["area_variance"][:, None] / self.data.unit**2
        return self.noisy.levels(sample["scaled_coefficients"], area_variance, self._latent(sample, rows), rows)

    def informed(self, rows: slice) -> Latent:
        sample = self.sample
        levels = self.levels(sample, rows)
        return self.noisy.informed(sample["scaled_coefficients"], levels, self._latent(sample, rows), rows)
