"""The speed and memory of default HB fits, each in a new process."""

import io
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from benchmarks.harness import ROOT, alone, main, seconds

_PATIENCE = 200  # seconds, after which a fit is given up, and its ratio is a lower bound


def _table(areas, periods=1, seed=0):
    rng, side = np.random.default_rng(seed), int(np.sqrt(areas))
    table = pd.DataFrame({"area": range(areas)}).merge(pd.Series(range(periods), name="year"), how="cross")
    rows, (north, east) = len(table), np.divmod(table["area"].to_numpy(), side)
    table = table.assign(x=rng.normal(size=rows), w=rng.normal(size=rows), n=rng.integers(5, 60, rows), parent=north)
    effects = 0.3 * (np.sin(north / 3) + np.cos(east / 4)) + rng.normal(0, 0.3, areas)[table["area"]]
    effects += rng.normal(0, 0.15, (areas, periods)).cumsum(axis=1).ravel()
    return _outcomes(rng, table, 0.4 * table["x"] + effects - 1)


def _outcomes(rng, table, linear):
    n = table["n"]
    normal = {"y": rng.normal(linear, 3 / np.sqrt(n)), "v": 9 / n, "raw": 9 / n * rng.chisquare(n - 1) / (n - 1)}
    return table.assign(
        **normal, share=rng.binomial(n, special.expit(linear)) / n, cases=rng.poisson(n * np.exp(linear)), c=0.1
    )


def _counties():
    from tests.support.common import shared

    pairs, rng = pd.read_csv(shared("data/real/us_county_neighbours.csv")), np.random.default_rng(0)
    table = pd.read_csv(shared("data/real/acs_counties.csv.gz")).rename(columns={"fips": "area"})
    table = table.assign(x=np.log(table["median_household_income"]), n=rng.integers(5, 60, len(table)))
    return _outcomes(rng, table, special.logit(table["uninsured"].clip(lower=1) / 100)), pairs


def _timed(observation, parts, areas, engine=None):
    """The seconds from the table to the estimates. NUTS is compiled beforehand."""
    model, outcome, options = {
        "known": (sae.FayHerriot, "y", {"variance": "v"}),
        "smoothed": (sae.SmoothedFayHerriot, "y", {"variance": "raw", "n": "n"}),
        "share": (sae.AreaProportion, "share", {"n": "n"}),
        "count": (sae.AreaCount, "cases", {"exposure": "n"}),
    }[observation]
    periods = (10 if areas == 500 else 4) if "time" in parts else 1
    table, pairs = _counties() if areas == "counties" else (_table(areas, periods), _grid(areas))
    effects = {"neighbours": pairs, "time": "year", "parent": "parent", "covariate_variance": {"x": "c"}}
    options |= {name: value for name, value in effects.items() if name in parts}
    arguments = f"{outcome} ~ x" + " + s(w)" * ("s(w)" in parts), table
    if engine:
        from bayessae.bayes.compiling import CompiledTarget

        CompiledTarget(model(*arguments, area="area", **options)._blueprint("default"))
    start, engines = time.perf_counter(), []

    def run():
        fit = model(*arguments, area="area", **options).fit(seed=1, engine=engine)
        fit.estimates()
        engines.append(fit._estimation.details["Engine"].split()[0].strip(","))

    (worker := threading.Thread(target=run, daemon=True)).start()
    worker.join(_PATIENCE)
    return {
        "seconds": time.perf_counter() - start,
        "engine": [*engines, "unfinished"][0],
        "PyMC": "pymc" in sys.modules,
    }


def _grid(areas):
    cells, side = np.arange(areas), int(np.sqrt(areas))
    across, down = cells[:-1][cells[1:] % side > 0], cells[:-side]
    return pd.DataFrame({"from": np.append(across, down), "to": np.append(across + 1, down + side)})


_FIRST = """
import sys, warnings; warnings.simplefilter("ignore"); from benchmarks.speed import engines
assert not engines._timed({!r}, {!r}, 100)["PyMC"]
"""


def first_fits():
    """Whole new processes on 100 areas, as multiples of plain Fay-Herriot's. Time has 4 periods. Best of 3."""

    def whole(*case):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", _FIRST.format(*case)], cwd=ROOT, check=True)
        return time.perf_counter() - start

    parts = ["", "parent", "s(w)", "covariate_variance", "neighbours", "time", "neighbours time"]
    table = pd.DataFrame(
        {o: [min(whole(o, p) for _ in range(3)) for p in parts] for o in ("known", "smoothed", "share", "count")},
        parts,
    )
    print(f"Plain Fay-Herriot takes {table.iloc[0, 0]:.2f} s.")
    return table / table.iloc[0, 0]


def _beside_nuts(*cases):
    rows = {case: alone(_timed, *case) for case in cases}
    table = pd.DataFrame(rows).T.assign(nuts=[alone(_timed, *case, "nuts")["seconds"] for case in cases])
    return table.assign(ratio=table["nuts"] / table["seconds"])


def independent():
    return _beside_nuts(*[(name, "", 3000) for name in ("share", "count", "smoothed")])


def counties():
    """The counties' uninsured shares are the truth, and the samples are simulated."""
    return _beside_nuts(*[(name, "neighbours", "counties") for name in ("share", "count")])


def space_and_time():
    return _beside_nuts(*[(name, "neighbours time", 500) for name in ("known", "share")])


def growth():
    cases = [(o, "", m) for o in ("share", "smoothed") for m in (3000, 30_000)]
    cases += [("share", "neighbours", m) for m in (1000, 10_000)]
    return pd.DataFrame({case: alone(_timed, *case) for case in cases}).T


_GLMM = """
d <- read.csv(file("stdin")); suppressMessages(library(glmmTMB))
fit <- function(...) { t <- system.time(p <- predict(glmmTMB(..., data = d), type = "response"))[3]; c(t, p) }
a <- fit(cbind(round(share * n), n - round(share * n)) ~ x + (1 | area), family = binomial)
b <- fit(cases ~ x + (1 | area) + offset(log(n)), family = poisson)
write.csv(data.frame(share = a, count = b / c(1, d$n)), row.names = FALSE)
"""


def glmmtmb():
    """Its point estimates on 3,000 areas, without R's start. The gap is the root mean square, in our SDs."""
    table = _table(3000)
    said = subprocess.run(["Rscript", "-e", _GLMM], input=table.to_csv(), capture_output=True, text=True, check=True)
    theirs, rows = pd.read_csv(io.StringIO(said.stdout)), {}
    models = (
        sae.AreaProportion("share ~ x", table, area="area", n="n"),
        sae.AreaCount("cases ~ x", table, area="area", exposure="n"),
    )
    for name, model in zip(theirs, models, strict=True):
        ours = model.fit(seed=1).estimates()
        gap = (((ours["estimate"] - theirs[name][1:].to_numpy()) / ours["se"]) ** 2).mean() ** 0.5
        rows[name] = {"ours": alone(_timed, name, "", 3000)["seconds"], "glmmTMB": theirs[name][0], "gap": gap}
    return pd.DataFrame(rows).T


def _saved():
    with tempfile.TemporaryDirectory() as folder:
        sae.FayHerriot("y ~ x", _table(30_000), area="area", variance="v").fit(seed=1).save(
            path := Path(folder, "f.nc")
        )
        return {"file MB": path.stat().st_size / 1e6}


def saving():
    """A Fay-Herriot fit of 30,000 areas."""
    return pd.DataFrame([alone(_saved)])


def factorisations():
    """Milliseconds to factorise the counties' precision again and solve once."""
    import qdldl
    from scipy import sparse
    from scipy.sparse import linalg

    table, pairs = _counties()
    codes = pd.Index(table["area"]).get_indexer(pairs.to_numpy().ravel()).reshape(-1, 2).T
    links = sparse.coo_array((np.ones(len(pairs)), codes), (len(table),) * 2)
    matrix, ones = (
        sparse.csc_matrix(sparse.csgraph.laplacian(links + links.T) + sparse.eye(len(table))),
        np.ones(len(table)),
    )
    solver = qdldl.Solver(upper := sparse.triu(matrix, format="csc"), upper=True)
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ways = {
        "qdldl": lambda: (solver.update(upper, upper=True), solver.solve(ones))[1],
        "SuperLU": lambda: linalg.splu(matrix, **symmetric).solve(ones),
    }
    return pd.DataFrame(
        {name: {"ms": 1000 * seconds(way), "error": np.abs(way() - 1).max()} for name, way in ways.items()}
    )


if __name__ == "__main__":
    main(
        first_fits=first_fits,
        independent=independent,
        counties=counties,
        space_and_time=space_and_time,
        growth=growth,
        glmmtmb=glmmtmb,
        saving=saving,
        factorisations=factorisations,
    )
