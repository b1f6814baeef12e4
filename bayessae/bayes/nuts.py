"""Sample a blueprint with nutpie, and judge whether the chains can be trusted."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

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

# The limits that Vehtari and others (2021) advise.
LEAST_EFFECTIVE_DRAWS = 400
_MOST_R_HAT = 1.01

# Judgements.
_FALSE_ALARM_CHANCE = 0.005  # that sound chains fail on R-hat
_DRAWS_PER_EFFECTIVE_DRAW = 4  # in a sound run
_AMPLE_DRAWS = 5 * LEAST_EFFECTIVE_DRAWS  # With fewer in all, slow mixing leads to a warning and not to a longer run.
_THINNING = 4  # the factor by which slow chains are run for longer
_ROUNDING = 1e-12  # A quantity is constant if its range is below this share of its size.


class _Attempt(NamedTuple):
    """The settings of one run of NUTS. A higher target acceptance gives smaller steps."""

    target_acceptance: float
    tuning_steps: int


_ATTEMPTS = (
    _Attempt(target_acceptance=0.9, tuning_steps=500),
    _Attempt(target_acceptance=0.99, tuning_steps=1000),
    _Attempt(target_acceptance=0.999, tuning_steps=1000),
)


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

    r_hat: float  # NaN with one chain, or with stuck ones
    effective_draws: float
    divergences: int | None  # None where the sampler has no such thing
    most_r_hat: float = _MOST_R_HAT  # the limit for this run, which rises with the number of quantities

    def __str__(self) -> str:
        mixing = f"R-hat at most {self.r_hat:.3f}, at least {self.effective_draws:,.0f} effective draws"
        return mixing if self.divergences is None else f"{mixing}, {self.divergences} divergences"

    def problems(self) -> list[str]:
        """Return a warning for each test that the run fails."""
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
    """The result of running Markov chains."""

    sample: Sample  # the kept variables
    statistics: dict[str, Array]  # the sampler's own, each (chains, draws)
    convergence: Convergence
    dims: Mapping[str, tuple[str, ...]]  # of the user's own variables
    coords: Mapping[str, Any]  # the labels of those dimensions
    sampler: str = "NUTS"  # or "Gibbs"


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
    """Sample, and start again with smaller steps if there was a divergence or the chains mixed slowly.

    Slow chains are also run for longer and thinned, unless the caller asked for too few draws to meet the standard.
    """
    can_converge = sampling.chains > 1 and sampling.chains * sampling.draws >= _AMPLE_DRAWS
    seeds = np.random.SeedSequence(sampling.seed).generate_state(len(_ATTEMPTS))
    thinning = 1
    for attempt, seed in zip(_ATTEMPTS, seeds, strict=True):
        run = _sample(target, sampling, attempt, int(seed), thinning)
        convergence = run.convergence
        slow = convergence.effective_draws < LEAST_EFFECTIVE_DRAWS or convergence.r_hat > convergence.most_r_hat
        if slow and can_converge and thinning == 1:
            thinning = _THINNING
        elif not convergence.divergences:
            break
    return run


def _sample(
    target: "CompiledTarget | PublicTarget", sampling: Sampling, attempt: _Attempt, seed: int, thinning: int
) -> Run:
    """Run the chains once, and keep one draw in ``thinning``. Divergences are counted in all the draws."""
    import nutpie

    length = sampling.draws * thinning
    trace = nutpie.sample(
        target.for_nutpie(),
        draws=length,
        tune=attempt.tuning_steps,
        chains=sampling.chains,
        seed=seed,
        target_accept=attempt.target_acceptance,
        save_warmup=False,
        progress_bar=sampling.progress,
    )
    log_density = trace["sample_stats"]["logp"].to_numpy()
    if log_density.shape != (sampling.chains, length) or np.isnan(log_density).any():
        raise KeyboardInterrupt  # nutpie swallows an interrupt and returns the unfinished chains.

    sample = target.variables(trace["posterior"].to_dataset().isel(draw=slice(None, None, thinning)))
    chains = {name: value.reshape(sampling.chains, sampling.draws, -1) for name, value in sample.items()}
    for name in target.dims:  # The user's own variables may have fixed entries.
        chains[name] = chains[name][..., np.ptp(chains[name], axis=(0, 1)) != 0]
    statistics = {str(name): value.to_numpy() for name, value in trace["sample_stats"].items() if value.ndim == 2}
    return Run(
        sample=sample,
        statistics={name: value[:, ::thinning] for name, value in statistics.items()},
        convergence=diagnose_nuts(chains, divergences=int(statistics["diverging"].sum())),
        dims=target.dims,
        coords=target.coords,
    )


def diagnose_nuts(chains: Mapping[str, Array], divergences: int) -> Convergence:
    """Judge a run of NUTS, from arrays shaped (chains, draws, ...).

    Fixed zeros, as in a triangular matrix, are left out. Any other constant means that the sampler is stuck.
    """
    return _convergence(chains, divergences, constant_means_stuck=True)


def diagnose_gibbs(chains: Mapping[str, Array]) -> Convergence:
    """Judge a run of the Gibbs sampler, from arrays shaped (chains, draws, ...).

    All constants are left out: it is judged on the estimates too, and those of fully sampled areas are constant.
    """
    return _convergence(chains, divergences=None, constant_means_stuck=False)


def _convergence(chains: Mapping[str, Array], divergences: int | None, constant_means_stuck: bool) -> Convergence:
    """Find the worst R-hat and bulk effective sample size, over all the quantities that vary."""
    stuck = Convergence(r_hat=np.nan, effective_draws=0, divergences=divergences)
    r_hats: list[float] = []
    effective: list[float] = []
    for values in chains.values():
        chain_count, draws = values.shape[:2]
        quantities = np.moveaxis(values.reshape(chain_count, draws, -1), 2, 0)
        for rows in blocks(len(quantities), chain_count * draws):
            block = quantities[rows]
            varies = np.ptp(block, axis=(1, 2)) > _ROUNDING * np.abs(block).max(axis=(1, 2))
            if constant_means_stuck and block[~varies].any():
                return stuck
            if varies.any():
                r_hat, effective_draws = r_hat_and_effective_draws(block[varies])
                r_hats.extend(r_hat)
                effective.extend(effective_draws)
    if not r_hats:
        return stuck
    return Convergence(
        r_hat=float(np.max(r_hats)) if chain_count > 1 else np.nan,
        effective_draws=float(np.min(effective)),
        divergences=divergences,
        most_r_hat=_most_r_hat(len(r_hats), chain_count, draws),
    )


def _most_r_hat(quantities: int, chains: int, draws: int) -> float:
    """Return the R-hat that sound chains exceed at most once in 200 runs, since the largest of many is above one.

    With H half-chains and E effective draws, R-hat² − 1 is about H / E times χ²(H − 1) / (H − 1). Each quantity has
    two R-hats, and Bonferroni's bound shares the chance among them all.
    """
    halves = 2 * chains
    effective = max(LEAST_EFFECTIVE_DRAWS, chains * draws / _DRAWS_PER_EFFECTIVE_DRAW)
    largest = special.chdtri(halves - 1, _FALSE_ALARM_CHANCE / (2 * quantities)) / (halves - 1)
    return max(_MOST_R_HAT, float(np.sqrt(1 + halves / effective * largest)))
