"""The speed of false links, outliers and other surveys, in CPU seconds."""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import ROOT, main

CASES = ("plain", "links, means", "links, register", "outliers", "surveys")
AREA_SIZE = 100
CORRECT_LINK = 0.8
OUTLIER_SHARE = 0.03
READINGS = 4


def model_of(case, areas, sampled):
    """Each case's data have its own fault alone. Nothing is imported for them, since imports are timed."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(areas), AREA_SIZE)
    census = pd.DataFrame({"area": area, "block": np.arange(len(area)) % 2, "x": rng.normal(size=len(area))})
    y = 2 * census["x"].to_numpy() + rng.normal(0, 0.5, areas)[area] + rng.normal(size=len(area))
    formula, options = "y ~ x", {"census": census}
    if case.startswith("links"):
        false = census[rng.random(len(y)) > CORRECT_LINK]
        for rows in false.groupby(["area", "block"]).groups.values():
            y[rows] = np.roll(y[rows], 1)
        if case == "links, means":
            cells = census.groupby(["area", "block"]).agg(x=("x", "mean"), size=("x", "size"))
            options = {"population": cells.reset_index(), "size": "size"}
        options |= {"block": "block", "correct_link": CORRECT_LINK}
    elif case == "outliers":
        y += np.where(rng.random(len(y)) < OUTLIER_SHARE, rng.normal(4, 5, len(y)), 0)
        options["errors"] = "mixture"
    elif case == "surveys":
        true, read = rng.normal(size=areas), np.repeat(np.arange(areas), READINGS)
        y += true[area]
        formula += " + z"
        options["surveys"] = {"z": pd.DataFrame({"area": read, "z": rng.normal(true[read], 1.2)})}
    return sae.NestedError(formula, census.assign(y=y).groupby("area").head(sampled), area="area", **options)


_FIRST_FIT = """
import sys
from benchmarks.speed import components
fit = components.model_of({!r}, 40, 5).fit(seed=1)
fit.estimates()
assert "pymc" not in sys.modules
"""


def _new_process(case):
    """Return the CPU seconds of a whole process, whose caches of compiled models are empty."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as cache:
        folders = dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], cache)
        environment = os.environ | folders | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        command = [sys.executable, "-c", _FIRST_FIT.format(case)]
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_fits(replicates=3):
    """200 records in 40 areas, imports included. The cases take turns, and each has its median. The limit is 3."""
    runs = pd.DataFrame([{case: _new_process(case) for case in CASES} for _ in range(replicates)])
    seconds = runs.median()
    return pd.DataFrame({"CPU seconds": seconds, "ratio": seconds / seconds["plain"]})


def _timed(case):
    start = time.process_time()
    fit = model_of(case, 400, 25).fit(seed=1)
    fit.estimates()
    seconds = time.process_time() - start
    convergence = fit._estimation.posterior.convergence
    return {"CPU seconds": seconds, "effective draws": convergence.effective_draws, "warnings": len(fit.warnings)}


def large():
    """10,000 records in 400 areas, from the tables to the estimates."""
    return pd.DataFrame({case: _timed(case) for case in CASES[1:]}).T


if __name__ == "__main__":
    main(first_fits=first_fits, large=large)
