"""Sample a blueprint with nutpie, and judge whether the chains can be trusted."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.caches import despite_damage, find_room
from bayessae.numerics.arrays import Array, blocks
from bayessae.numerics.chain_diagnostics import r_hat_and_effective_draws

if TYPE_CHECKING:
    from bayessae.bayes.compiling import CompiledTarget
    from bayessae.bayes.public_route import PublicTarget

type Sample = dict[str, Array]
"""Draws by variable. The first axis runs over every draw of the first chain, then the second, and so on."""

LEAST_EFFECTIVE_DRAWS = 400
_ATTEMPTS = ((0.9, 500), (0.99, 1000), (0.999, 1000))  # the target acceptance rate, and the tuning steps


@dataclass(frozen=True)
class Sampling:
    """How to draw from a posterior: ``draws`` in each of ``chains``."""

    draws: int
    chains: int
    seed: int
    progress: bool


@dataclass(frozen=True)
class Convergence:
    """The worst R-hat and bulk effective sample size over the parameters, and NUTS's number of divergences."""

    r_hat: float
    effective_draws: float
    divergences: int | None
    most_r_hat: float = 1.01

    def __str__(self) -> str:
        mixing = f"R-hat at most {self.r_hat:.3f}, at least {self.effective_draws:,.0f} effective draws"
        return mixing if self.divergences is None else f"{mixing}, {self.divergences} divergences"

    def problems(self) -> list[str]:
        problems = []
        if self.divergences:
            problems.append(
                f"NUTS had {self.divergences} divergent transitions even with small steps, so the intervals may be too "
                "narrow. Try a more informative prior on the variances, or fewer covariates."
            )
        if not np.isfinite(self.r_hat):
            problems.append(
                "R-hat is not finite, so convergence is unknown. Run at least 2 chains; if you did, they are stuck: "
                "try another seed or prior."
            )
        elif self.r_hat > self.most_r_hat:
            problems.append(
                f"The chains disagree (R-hat {self.r_hat:.3f}, above {self.most_r_hat:.3f}). Try more draws."
            )
        if not self.effective_draws >= LEAST_EFFECTIVE_DRAWS:
            problems.append(
                f"Some parameter has only {self.effective_draws:.0f} effective draws, under "
                f"{LEAST_EFFECTIVE_DRAWS}, so the intervals are imprecise. Try more draws."
            )
        return problems


@dataclass(frozen=True)
class Run:
    """The kept variables, the sampler's statistics (each chains × draws), and their verdict."""

    sample: Sample
    statistics: dict[str, Array]
    convergence: Convergence
    dims: Mapping[str, tuple[str, ...]]  # of the user's own variables
    coords: Mapping[str, Any]
    sampler: str = "NUTS"


def run_nuts(blueprint: Blueprint, sampling: Sampling) -> Run:
    """Sample with compiled code that is kept between fits, or by nutpie's public route if that fails."""
    find_room()
    from numba.core.errors import NumbaError

    from bayessae.bayes.compiling import CompiledTarget
    from bayessae.bayes.public_route import PublicTarget

    try:
        return _sample_with_restarts(despite_damage(partial(CompiledTarget, blueprint)), sampling)
    except (ImportError, AttributeError, TypeError, NumbaError) as error:  # A private interface may have changed.
        reason = f"{type(error).__name__}: {error}"
    target = despite_damage(partial(PublicTarget, blueprint))  # An error in the model itself is raised again here.
    warnings.warn(
        f"NUTS cannot reuse compiled code with these versions of nutpie, PyTensor and Numba ({reason}). The results "
        "are not affected, but every fit compiles its model again.",
        RuntimeWarning,
        stacklevel=2,
    )
    return _sample_with_restarts(target, sampling)


def _sample_with_restarts(target: "CompiledTarget | PublicTarget", sampling: Sampling) -> Run:
    """Sample, and start again if that goes badly: with smaller steps after a divergence, and for longer if slow."""
    thinning = 1
    for attempt, (acceptance, tuning) in enumerate(_ATTEMPTS):
        run = _sample(target, sampling, attempt, acceptance, tuning, thinning)
        judged = run.convergence
        enough = sampling.chains > 1 and sampling.chains * sampling.draws >= 5 * LEAST_EFFECTIVE_DRAWS
        slow = (
            enough
            and thinning == 1
            and (judged.effective_draws < LEAST_EFFECTIVE_DRAWS or judged.r_hat > judged.most_r_hat)
        )
        if not (slow or judged.divergences):
            break
        thinning = 4 if slow else thinning
    return run


def _sample(
    target: "CompiledTarget | PublicTarget",
    sampling: Sampling,
    attempt: int,
    acceptance: float,
    tuning: int,
    thinning: int,
) -> Run:
    import nutpie

    trace = nutpie.sample(
        target.for_nutpie(),
        draws=sampling.draws * thinning,
        tune=tuning,
        chains=sampling.chains,
        seed=int(np.random.SeedSequence(sampling.seed).generate_state(attempt + 1)[attempt]),
        target_accept=acceptance,
        save_warmup=False,
        progress_bar=sampling.progress,
    )
    log_density = trace["sample_stats"]["logp"].to_numpy()
    if log_density.shape != (sampling.chains, sampling.draws * thinning) or np.isnan(log_density).any():
        raise KeyboardInterrupt  # nutpie swallows an interrupt and returns the unfinished chains.
    sample = target.variables(trace["posterior"].to_dataset().isel(draw=slice(None, None, thinning)))
    chains = {name: value.reshape(sampling.chains, sampling.draws, -1) for name, value in sample.items()}
    statistics = {str(name): value.to_numpy() for name, value in trace["sample_stats"].items() if value.ndim == 2}
    for name in target.dims:  # The user's own variables may have fixed entries.
        chains[name] = chains[name][..., np.ptp(chains[name], axis=(0, 1)) != 0]
    convergence = diagnose(chains, int(statistics["diverging"].sum()))
    statistics = {name: value[:, ::thinning] for name, value in statistics.items()}
    return Run(sample, statistics, convergence, target.dims, target.coords)


def diagnose(chains: Mapping[str, Array], divergences: int | None) -> Convergence:
    """Summarise arrays shaped (chains, draws, ...). ``divergences`` is None for the Gibbs sampler.

    Fixed zeros, as in a triangular matrix, are left out. Any other constant means that NUTS is stuck. The Gibbs sampler
    is judged on the estimates too, and those of fully sampled areas are constant.
    """
    r_hats: list[float] = []
    effective: list[float] = []
    for values in chains.values():
        values = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        _, count, draws = values.shape
        for rows in blocks(len(values), count * draws):
            own = values[rows]
            varies = np.ptp(own, axis=(1, 2)) > 1e-12 * np.abs(own).max(axis=(1, 2))
            if divergences is not None and own[~varies].any():
                return Convergence(np.nan, 0, divergences)
            own = own[varies]
            if len(own):
                r_hat, effective_draws = r_hat_and_effective_draws(own)
                r_hats.extend(r_hat)
                effective.extend(effective_draws)
    if not r_hats:
        return Convergence(np.nan, 0, divergences)
    worst = float(np.max(r_hats)) if count > 1 else np.nan
    return Convergence(worst, float(np.min(effective)), divergences, _most_r_hat(len(r_hats), count, draws))


def _most_r_hat(quantities: int, chains: int, draws: int) -> float:
    """Return the R-hat that sound chains pass once in 200 runs, since the largest of many is larger than one.

    With H half-chains and E effective draws, R-hat² − 1 is about H / E times χ²(H − 1) / (H − 1). Each quantity has
    two R-hats, and a sound run has a quarter of its draws effective.
    """
    halves, effective = 2 * chains, max(LEAST_EFFECTIVE_DRAWS, chains * draws / 4)
    largest = special.chdtri(halves - 1, 0.005 / (2 * quantities)) / (halves - 1)
    return max(1.01, float(np.sqrt(1 + halves / effective * largest)))
