"""Sample a blueprint with nutpie, and judge whether the chains can be trusted."""

import dataclasses
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.numerics.arrays import Array

type Sample = dict[str, Array]
"""Draws by variable. The first axis runs over every draw of the first chain, then the second, and so on."""

_compiled: OrderedDict[Hashable, Any] = OrderedDict()
_COMPILED_KEPT = 16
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

    trace = nutpie.sample(
        _with_data(_compile(blueprint), blueprint),
        draws=sampling.draws,
        tune=500,
        chains=sampling.chains,
        seed=int(np.random.SeedSequence(sampling.seed).generate_state(1)[0]),
        target_accept=0.9,
        save_warmup=False,
        progress_bar=sampling.progress,
    )
    kept = {name: trace["posterior"][name].to_numpy() for name in blueprint.keep}
    if any(value.shape[:2] != (sampling.chains, sampling.draws) or np.isnan(value).any() for value in kept.values()):
        raise KeyboardInterrupt  # nutpie swallows an interrupt and returns the unfinished chains.
    statistics = {str(name): value.to_numpy() for name, value in trace["sample_stats"].items() if value.ndim == 2}
    sample = {name: value.reshape(-1, *value.shape[2:]) for name, value in kept.items()}
    return Run(sample, statistics, diagnose(kept, int(statistics["diverging"].sum())))


def diagnose(chains: Mapping[str, Array], divergences: int) -> Convergence:
    """Summarise arrays shaped (chains, draws, ...)."""
    from arviz_stats.base import array_stats

    flat = np.concatenate([value.reshape(*value.shape[:2], -1) for value in chains.values()], axis=2)
    flat = np.ascontiguousarray(np.moveaxis(flat, 2, 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = np.max(array_stats.rhat(flat)) if flat.shape[1] > 1 else np.nan
        return Convergence(float(r_hat), float(np.min(array_stats.ess(flat))), divergences)


def _compile(blueprint: Blueprint) -> Any:
    import nutpie

    key = blueprint.key
    if key not in _compiled:
        _compiled[key] = nutpie.compile_pymc_model(blueprint.model(), var_names=list(blueprint.keep))
        if len(_compiled) > _COMPILED_KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    return _compiled[key]


def _with_data(compiled: Any, blueprint: Blueprint) -> Any:
    """Swap in the blueprint's data and starting point: PyMC's own would be those of the data first compiled."""
    used = {variable.name for variable in compiled.shared_var_keys}
    centre = np.zeros(compiled.n_dim)
    for name, place, _ in zip(*compiled.shape_info, strict=True):
        if name in blueprint.start:
            centre[place] = np.ravel(blueprint.start[name])

    def start(seed: int | None = None) -> Array:
        return centre + np.random.default_rng(seed).uniform(-1, 1, len(centre))

    compiled = compiled.with_data(**{name: value for name, value in blueprint.data.items() if name in used})
    return dataclasses.replace(compiled, initial_point_func=start)
