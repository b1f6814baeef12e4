"""What the benchmarks share: running replicates, scoring estimates, timing and printing."""

import argparse
import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayessae as sae

ROOT = Path(__file__).parents[1]

QUICK = {"chains": 2, "draws": 500}  # enough for scores that average over areas and replicates
BRIEF = {"chains": 4, "draws": 100}  # the same for the Gibbs sampler, which does not go on until so few draws converge


def main(**studies):
    """Run the studies named on the command line, or all of them. Each takes the number of ``replicates``."""
    parser = argparse.ArgumentParser()
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(studies)}")
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", sae.FitWarning)
    for name in options.studies or studies:
        start = time.perf_counter()
        table = studies[name](**({"replicates": options.replicates} if options.replicates else {}))
        print(f"\n{name} ({time.perf_counter() - start:.0f} s)\n{table.round(3).to_string()}", flush=True)


def _quietly(function, seed, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)
        return function(np.random.default_rng(seed), *arguments)


def repeat(function, replicates, *arguments, jobs=-1, first_seed=0):
    """Return ``function(rng, *arguments)`` for each replicate, with seeds that count up from the first."""
    seeds = range(first_seed, first_seed + replicates)
    return Parallel(jobs)(delayed(_quietly)(function, seed, arguments) for seed in seeds)


def with_intervals(direct):
    """Give direct estimates the usual normal intervals. An area with no standard error has none."""
    return direct.eval("lower = estimate - 1.96 * se").eval("upper = estimate + 1.96 * se")


def errors(table, truth):
    """Score one table of estimates against the true values."""
    covered = ((table["lower"] <= truth) & (truth <= table["upper"])).where(table["lower"].notna())
    squared, estimated = (table["estimate"] - truth) ** 2, table["se"] ** 2
    return pd.Series({"mse": squared.mean(), "estimated": estimated.mean(), "coverage": covered.astype(float).mean()})


def scores(results, baseline=None):
    """Summarise replicates, each a mapping from a method to its `errors`. Rates are percentages."""
    table = pd.concat([pd.DataFrame(result).T for result in results]).groupby(level=0, sort=False)
    mean = table.mean()
    summary = pd.DataFrame({"mse": mean["mse"]})
    if baseline:
        summary[f"mse / {baseline}"] = mean["mse"] / mean.loc[baseline, "mse"]
    return summary.assign(
        mse_bias=100 * (mean["estimated"] / mean["mse"] - 1),
        coverage=100 * mean["coverage"],
        coverage_mcse=100 * table.sem()["coverage"],
    )


def seconds(function, repeats=7):
    """Return the median time of ``function``, after one run to warm it up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def efficiency(model, warm_up=True, **options):
    """Time a second fit at the defaults. Also give the least effective draws of any area, and the worst R-hat."""
    from bayessae.bayes.nuts import diagnose_nuts

    if warm_up:
        model.fit(seed=1, draws=10)
    start, cpu_start = time.perf_counter(), time.process_time()
    posterior = model.fit(seed=1, **options)._estimation.posterior
    theta = posterior.areas["theta"]
    elapsed, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    areas = diagnose_nuts({"theta": theta.reshape(4, len(theta) // 4, -1)}, 0)
    chains = posterior.convergence or areas
    r_hat = max(areas.r_hat, chains.r_hat)
    return {
        "seconds": elapsed,
        "CPU seconds": cpu,
        "effective draws": areas.effective_draws,
        "of parameters": chains.effective_draws,
        "r_hat": r_hat,
        "divergences": chains.divergences,
    }


def _peak_memory():
    """Return this process's peak memory in MB, on Linux. The resource module would count the parent's too."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1000 if status.exists() else np.nan


def _with_peak(function, arguments):
    warnings.simplefilter("ignore", sae.FitWarning)
    result = function(*arguments)
    return {"peak MB": _peak_memory()} | result


def alone(function, *arguments, limit=None):
    """Run ``function`` in a new process, within a time limit. Add the peak memory to the mapping that it returns."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_with_peak, (function, arguments)).get(limit)
        except multiprocessing.TimeoutError:
            return {}
