"""Fit means and variances jointly by NUTS, or smooth the variances first and then fit by REML."""

from dataclasses import replace
from functools import partial
from types import MappingProxyType

import numpy as np
import pandas as pd

from bayessae.area.conditional import ConditionalPosterior
from bayessae.area.fay_herriot import eblup
from bayessae.area.smoothed import builder
from bayessae.area.smoothed.variances import Smoothed
from bayessae.bayes.nuts import Sample, run_nuts
from bayessae.bayes.priors import PriorLike
from bayessae.model import Call
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical, Normal
from bayessae.numerics.normal_shrinkage import TwoLevels
from bayessae.results.parts import Estimation


def hb(
    data: Smoothed,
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
    posterior = SmoothedPosterior(scaled, run, sampling, variance_term=list(data.terms))

    def variances() -> pd.DataFrame:
        sample = run.sample
        centre = data.offset + sample["scaled_variance_coefficients"] @ data.z.T
        function = np.median(np.exp(centre + sample["dispersion_variance"][:, None] / 2), axis=0)
        return data.table(function, Empirical(np.exp(sample["log_sampling_variance"])))

    result = posterior.estimation(priors, partial(eblup.reml_shrinkage, scaled))
    return replace(result, details={**result.details, **_details(data)}, tables={"variances": variances})


def reml(
    data: Smoothed,
    call: Call,
    *,
    mse: str | None = "analytic",
    replicates: int | None = None,
    n_jobs: int | None = None,
) -> Estimation:
    result = eblup.fit(data.scaled, call, mse=mse, replicates=replicates, n_jobs=n_jobs)
    function, used = (
        np.exp(data.offset + data.z @ data.fitted),
        data.scaled.unit**2 * data.scaled.regression.sampling_variance,
    )
    return replace(
        result,
        title=f"{result.title} on smoothed variances",
        details={**result.details, **_details(data)},
        tables={"variances": partial(data.table, function, Normal(used, np.nan * used))},
    )


def _details(data: Smoothed) -> dict[str, str]:
    unknown = int((data.df == 0).sum())
    rest = f"; {unknown:,} areas have no usable variance of their own" if unknown else ""
    return {"Variances": f"log-linear in {', '.join(data.terms)}{rest}"}


class SmoothedPosterior(ConditionalPosterior):
    dims = MappingProxyType(
        {**ConditionalPosterior.dims, "variance_coefficients": ("variance_term",), "dispersion_variance": ()}
    )

    def levels(self, sample: Sample, rows: slice | Array) -> TwoLevels:
        data = self.data
        log_variance = sample["log_sampling_variance"][:, (np.cumsum(data.sampled) - 1)[rows]]
        return replace(
            super().levels(sample, rows), precision=data.sampled[rows] * data.unit**2 * np.exp(-log_variance)
        )
