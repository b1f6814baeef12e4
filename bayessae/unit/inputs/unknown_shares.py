"""The population share of a binary covariate that only the sample has, by a beta-binomial model."""

from dataclasses import dataclass

import numpy as np

from bayessae.numerics.arrays import TINY, Array

_CORRELATION_MARGIN = 1e-12  # keeps ρ inside (0, 1), so that the beta distribution's m is finite and positive


@dataclass(frozen=True)
class EstimatedShare:
    """The predicted share of each area's units in which the covariate ``name`` is 1."""

    name: str
    mean: Array  # (areas,)
    variance: Array  # (areas,): of the prediction's error


def estimate_share(name: str, ones: Array, n: Array, size: Array) -> EstimatedShare:
    """Shrink each area's sample share to the overall one, by the moment estimates of Datta, Torabi, Rao and Liu.

    An area has k ``ones`` among ``n`` sampled units, and its ``size`` is N. All three are shaped (areas,). Its units
    are 1 with a chance p ~ Beta(m μ, m (1 − μ)), so two of them have the correlation ρ = 1 / (m + 1). The estimates are

        μ = Σ k / Σ n,    ρ = (Σ k (k − 1) − μ² Σ n (n − 1)) / (μ (1 − μ) Σ n (n − 1)).

    With the posterior mean p̃ = (k + m μ) / (n + m) and the unsampled share f = 1 − n / N, the prediction is
    k / N + f p̃. Its variance is that of the beta-binomial count in the unsampled units, plus what estimating μ adds:

        p̃ (1 − p̃) f (f + (n + m) / N) / (n + m + 1)  +  (f m / (n + m))² Var μ,
        Var μ = μ (1 − μ) (Σ n + ρ Σ n (n − 1)) / (Σ n)².

    The error in ρ is ignored.
    """
    overall = ones.sum() / n.sum()  # μ
    bernoulli_variance = overall * (1 - overall)
    pairs = n @ (n - 1)
    excess_pairs_of_ones = ones @ (ones - 1) - pairs * overall**2
    correlation = excess_pairs_of_ones / max(pairs * bernoulli_variance, TINY)
    correlation = np.clip(correlation, _CORRELATION_MARGIN, 1 - _CORRELATION_MARGIN)

    prior_size = 1 / correlation - 1  # m
    posterior_size = n + prior_size
    chance = (ones + prior_size * overall) / posterior_size  # p̃
    unsampled = 1 - n / size  # f

    given_overall = chance * (1 - chance) * unsampled * (unsampled + posterior_size / size) / (posterior_size + 1)
    weight_of_overall = unsampled * prior_size / posterior_size
    from_overall = weight_of_overall**2 * bernoulli_variance * (n.sum() + correlation * pairs) / n.sum() ** 2
    return EstimatedShare(name=name, mean=ones / size + unsampled * chance, variance=given_overall + from_overall)
