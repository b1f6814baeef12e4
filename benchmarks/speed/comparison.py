"""Time and memory beside the peers, in one run. Every contender gets a process of its own.

The peers are the Python packages svy-sae, samplics and statsmodels, and the Debian packages r-cran-lme4 and jags.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import alone, efficiency, main, seconds
from benchmarks.speed import peers


def _time(contender, make, size):
    """Cold includes importing the package."""
    tables, start = make(size), time.perf_counter()
    work = contender(*tables)
    if isinstance(work, dict):
        return work
    work()
    cold = time.perf_counter() - start
    if cold < 10:
        return {"cold": cold, "warm": seconds(work, 3)}
    start = time.perf_counter()
    work()
    return {"cold": cold, "warm": time.perf_counter() - start}


def _race(contenders, make, sizes, limit=90):
    """An empty row did not finish within the ``limit`` in seconds, and is not tried at the next size."""
    rows = {}
    for name, contender in contenders.items():
        for size in sizes:
            rows[size, name] = alone(_time, contender, make, size, limit=limit)
            if not rows[size, name]:
                break
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows))
    return table.assign(growth=table["warm"] / table["warm"].groupby(level=1).shift())


def area_level():
    ours = {method: partial(peers.fay_herriot, method) for method in ("reml", "hb")}
    return _race(
        ours | {"svy-sae": partial(peers.svy_sae, "area"), "samplics": peers.samplics}, peers.area_table, (300, 3000)
    )


def unit_level():
    ours = {method: partial(peers.nested_error, method) for method in ("reml", "hb")}
    theirs = {
        "svy-sae": partial(peers.svy_sae, "unit"),
        "samplics": peers.samplics,
        "MixedLM": peers.mixedlm,
        "lme4": peers.lme4,
    }
    return _race(ours | theirs, peers.unit_tables, (10_000, 100_000))


def poverty():
    """Headcount and gap, with 200 draws. svy-sae's time for 100 replicates follows from those for 0 and 2."""
    ours = {method: partial(peers.poverty_map, method) for method in ("reml", "hb")}
    ours["hb, normal errors"] = partial(peers.poverty_map, "hb", errors="normal")
    theirs = {f"svy-sae, {count} replicates": partial(peers.svy_sae, count) for count in (0, 2)}
    return _race(ours | theirs, peers.census_tables, (2_500_000,), limit=400)


def million():
    """A million units in 3,000 areas, beside one least-squares fit. Then a bootstrap of 20,000 units."""
    sample, population = peers.unit_tables(1_000_000, 3000)
    x, y = np.column_stack([np.ones(len(sample)), sample[peers.X]]), sample["y"].to_numpy()
    times = {"lstsq": seconds(lambda: np.linalg.lstsq(x, y))}
    times |= {method: seconds(peers.nested_error(method, sample, population)) for method in ("reml", "hb")}
    more = {
        mse: seconds(peers.nested_error("reml", *peers.unit_tables(20_000), mse=mse))
        for mse in ("analytic", "bootstrap")
    }
    return pd.concat(pd.DataFrame({"seconds": t, "ratio": t / t.iloc[0]}) for t in map(pd.Series, (times, more)))


def _robust(method):
    work, start = peers.nested_error(method, *peers.unit_tables(100_000)), time.perf_counter()
    work()
    return {"seconds": time.perf_counter() - start}


def large():
    """The robust methods on 100,000 units in 1,000 areas, and Fay-Herriot on 100,000 areas."""
    rows = {method: alone(_robust, method) for method in ("reblup", "mquantile")}
    rows |= {
        f"FayHerriot {m}": alone(_time, partial(peers.fay_herriot, m), peers.area_table, 100_000)
        for m in ("reml", "hb")
    }
    return pd.DataFrame(rows).T


def _models():
    from benchmarks.area import extensions as areas
    from benchmarks.area.fay_herriot import model_of, simulate
    from benchmarks.unit import outliers
    from tests.support import panels

    rng = np.random.default_rng(0)
    yield "fay_herriot", model_of(simulate(rng, 50, 0.3)[0])
    yield "smoothed", areas._noisy_variances(rng, 50)[2]
    yield "proportion", areas._rate_model(areas._rates(rng, 50)[0])
    yield "measurement_error", areas._error_model(areas._noisy_covariate(rng, 50)[0])
    yield "nested_error", outliers._models(rng, (True, True))[0]
    yield "spatial", panels.spatial(rng, "bym2").model._restate("y ~ x", neighbours=panels.grid_edges(7, False))
    yield "temporal", panels.temporal(rng, "ar1").model._restate("y ~ x", sampling_correlation=None)
    yield "multivariate", panels.multivariate(rng).model._restate(["y1 ~ x", "y2 ~ x", "y3 ~ x"], covariance=None)
    yield "sub_areas", panels.sub_areas(rng).model


def nuts(only=None):
    """Effective draws per second of the slowest quantity, once compiled. Our time includes recovering the areas."""
    from bayessae.bayes.nuts import diagnose_nuts
    from benchmarks.speed import plain

    rows = {}
    for name, model in _models():
        if only and name not in only:
            continue
        start = time.perf_counter()
        model.fit(engine="nuts", draws=10)
        middle = time.perf_counter()
        chains = model.fit(engine="nuts", seed=1)._estimation.posterior.convergence
        elapsed = time.perf_counter() - middle
        ours = min(chains.effective_draws, efficiency(model, False, engine="nuts")["effective draws"]) / elapsed
        compiling, sampling, draws, divergences = plain.sample_pymc(getattr(plain, name), model._arguments)
        theirs = diagnose_nuts(draws, 0).effective_draws / sampling
        rows[name] = {
            "ours": ours,
            "plain": theirs,
            "ratio": ours / theirs,
            "our start": middle - start,
            "plain start": compiling,
        }
        rows[name] |= {"our divergences": chains.divergences, "plain divergences": divergences}
        if name in ("fay_herriot", "nested_error"):
            sampling, draws = plain.sample_jags(model._arguments.get("data", model._arguments.get("sample")))
            rows[name]["JAGS"] = diagnose_nuts(draws, 0).effective_draws / sampling
    return pd.DataFrame(rows).T


def commands():
    """Whole commands. The run is of a 3,000-area Fay-Herriot, from a semicolon-separated file and a workbook."""
    (table,), rows = peers.area_table(3000), {}
    with tempfile.TemporaryDirectory() as folder:
        table[["area", "y"]].assign(variance=table["d"]).to_csv(
            Path(folder, "survey.csv"), sep=";", decimal=",", index=False
        )
        table[["area", *peers.X]].to_excel(Path(folder, "covariates.xlsx"), index=False)
        for command in ("--help", "demo", "init survey.csv covariates.xlsx", "run analysis.toml"):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", sae.__name__, *command.split()], cwd=folder, capture_output=True, check=True
            )
            rows[f"{command.split()[0]}, seconds"] = time.perf_counter() - start
        rows["page, MB"] = Path(folder, "analysis-output", "report.html").stat().st_size / 1e6
    return pd.Series(rows)


if __name__ == "__main__":
    main(
        area_level=area_level,
        unit_level=unit_level,
        million=million,
        large=large,
        poverty=poverty,
        nuts=nuts,
        commands=commands,
    )
