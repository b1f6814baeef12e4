"""The options that every method of fitting takes."""

from dataclasses import dataclass

from bayessae.bayes.nuts import Sampling
from bayessae.errors import InputError, choose, whole_number
from bayessae.numerics.resampling import Resampling

_DEFAULT_REPLICATES = 200
_LEAST_DRAWS = 10  # in each chain
_MOST_DRAWS = 1_000_000  # over all chains. Their Monte Carlo error is 0.001 posterior SD.
_MOST_CHAINS = 1000
_MOST_REPLICATES = 100_000
_MOST_JOBS = 1024
_MOST_VALUES = 1_000_000_000  # draws × estimates, which take 8 GB
_ALWAYS_ALLOWED = 4000  # the default number of draws


def checked_count(name: str, count: int, estimates: int, most: int = _MOST_DRAWS) -> int:
    """Return a number of draws or replicates, if it is within the limit for so many ``estimates``."""
    limit = min(most, max(_MOST_VALUES // max(estimates, 1), _ALWAYS_ALLOWED))
    if count > limit:
        reason = f" for {estimates:,} estimates" if limit < most else ""
        raise InputError(
            f"{name} is {count:,}, and the limit is {limit:,}{reason}. Ask for fewer: a few thousand usually do."
        )
    return count


def _checked_jobs(n_jobs: int | None) -> int:
    """Return the number of processes. −1 means one for each core."""
    if n_jobs is None:
        return 1
    return -1 if n_jobs == -1 else whole_number("n_jobs", n_jobs, 1, _MOST_JOBS)


@dataclass(frozen=True)
class Call:
    """The arguments of `Model.fit` that every method takes. A seed left out has been replaced by a random one."""

    method: str
    seed: int
    progress: bool
    estimates: int = 1  # how many the model has, which limits the draws

    def sampling(self, draws: int, chains: int) -> Sampling:
        """Check the options of a Bayesian fit. ``draws`` is for each chain."""
        draws = whole_number("draws", draws, _LEAST_DRAWS)
        chains = whole_number("chains", chains, 1, _MOST_CHAINS)
        checked_count("draws × chains", draws * chains, self.estimates)
        return Sampling(draws, chains, self.seed, self.progress)

    def engine(self, asked: str | None, fast: str | None) -> str:
        """Return the engine to try. ``fast`` names the one beside NUTS that suits the model, if any does."""
        if asked is None:
            return fast or "nuts"
        if choose("engine", asked, ("exact", "nuts", "approximate")) in ("nuts", fast):
            return asked
        if asked == "exact":
            why = "has no closed form"
        elif fast:
            why = "needs no approximation"
        else:
            why = "needs a sampler"
        others = f"{fast!r} or 'nuts'" if fast else "'nuts'"
        raise InputError(f"engine={asked!r} does not apply to this model, which {why}. Use {others}.")

    def resampling(self, kind: str | None, replicates: int | None, n_jobs: int | None, areas: int) -> Resampling:
        """Check the options of an MSE of this ``kind``. ``areas`` counts the sampled ones."""
        if kind is None or not kind.endswith(("jackknife", "bootstrap")):
            for name, value in (("replicates", replicates), ("n_jobs", n_jobs)):
                if value is not None:
                    raise InputError(f"The option {name!r} does not apply without a jackknife or a bootstrap.")
        count = whole_number("replicates", _DEFAULT_REPLICATES if replicates is None else replicates, 2)
        if kind == "bootstrap":
            checked_count("replicates", count, self.estimates, _MOST_REPLICATES)
        else:  # A jackknife leaves out at least one area at a time.
            count = min(count, areas)
        return Resampling(count, _checked_jobs(n_jobs), self.seed, self.progress)

    def describe(self, kind: str | None, plan: Resampling) -> dict[str, str]:
        """Return the summary's line on the MSE."""
        if kind == "bootstrap":
            return {"MSE": f"bootstrap, {plan.replicates:,} replicates, seed {self.seed}"}
        if kind is not None and kind.endswith("jackknife"):
            return {"MSE": f"{kind.replace('_', ' ')}, {plan.replicates:,} replicates"}
        return {"MSE": kind or "not computed"}
