"""Sample a blueprint with nutpie, and judge whether the chains can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.numerics.arrays import Array

type Sample = dict[str, Array]
"""Draws by variable. The first axis runs over every draw of the first chain, then the second, and so on."""

_MOST_R_HAT = 1.01
_LEAST_ESS = 400


@dataclass(frozen=True)
class Sampling:
    """How to draw from a posterior: ``draws`` in each of ``chains``."""

    draws: int
    chains: int
    seed: int
    progress: bool


@dataclass(frozen=True)
class Convergence:
    """The worst R-hat and bulk effective sample size over the parameters, and the number of divergences."""

    r_hat: float
    effective_draws: float
    divergences: int

    def __str__(self) -> str:
        return (
            f"R-hat at most {self.r_hat:.3f}, at least {self.effective_draws:,.0f} effective draws, "
            f"{self.divergences} divergences"
        )

    def problems(self) -> list[str]:
        problems = []
        if self.divergences:
            problems.append(
                f"NUTS had {self.divergences} divergent transitions, so the intervals may be too narrow. "
                "Try a more informative prior on the variances, or fewer covariates."
            )
        if not np.isfinite(self.r_hat):
            problems.append(
                "R-hat is not finite, so convergence is unknown. Run at least 2 chains; if you did, they are stuck: "
                "try another seed or prior."
            )
        elif self.r_hat > _MOST_R_HAT:
            problems.append(f"The chains disagree (R-hat {self.r_hat:.3f}, above {_MOST_R_HAT}). Try more draws.")
        if not self.effective_draws >= _LEAST_ESS:
            problems.append(
                f"Some parameter has only {self.effective_draws:.0f} effective draws, under {_LEAST_ESS}, so the "
                "intervals are imprecise. Try more draws."
            )
        return problems


@dataclass(frozen=True)
class Run:
    """The kept variables, the sampler's statistics (each chains × draws), and their verdict."""

    sample: Sample
    statistics: dict[str, Array]
    convergence: Convergence


def run_nuts(blueprint: Blueprint, sampling: Sampling) -> Run:
    import nutpie

    from bayessae.bayes.compiling import Target

    target = Target(blueprint)
    size = len(target.centre)
    trace = nutpie.sample(
        target.for_nutpie(),
        draws=sampling.draws,
        tune=500,
        chains=sampling.chains,
        seed=int(np.random.SeedSequence(sampling.seed).generate_state(1)[0]),
        target_accept=0.9,
        save_warmup=False,
        progress_bar=sampling.progress,
    )
    points = trace["posterior"]["point"].to_numpy()
    if points.shape[:2] != (sampling.chains, sampling.draws) or np.isnan(points).any():
        raise KeyboardInterrupt  # nutpie swallows an interrupt and returns the unfinished chains.
    sample = target.variables(points.reshape(-1, size))
    chains = {name: value.reshape(*points.shape[:2], -1) for name, value in sample.items()}
    statistics = {str(name): value.to_numpy() for name, value in trace["sample_stats"].items() if value.ndim == 2}
    return Run(sample, statistics, diagnose(chains, int(statistics["diverging"].sum())))


def diagnose(chains: Mapping[str, Array], divergences: int) -> Convergence:
    """Summarise arrays shaped (chains, draws, ...)."""
    from arviz_stats.base import array_stats

    flat = np.concatenate([value.reshape(*value.shape[:2], -1) for value in chains.values()], axis=2)
    flat = np.moveaxis(flat, 2, 0)[flat.any(axis=(0, 1))]  # A triangular matrix has fixed zeros.
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = np.max(array_stats.rhat(flat)) if flat.shape[1] > 1 else np.nan
        return Convergence(float(r_hat), float(np.min(array_stats.ess(flat))), divergences)
