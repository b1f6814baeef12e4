"""Unit-level models with clusters, families and cells: against the truth, published results and lme4."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayessae as sae
from benchmarks.harness import QUICK, alone, errors, main, repeat, scores, seconds
from tests.support.real_populations import STUDIES, colombia, opinion, real
from tests.support.surveyed import OUTCOMES, population
from tests.support.surveyed import model as simulated
from tests.support.surveyed import truth as true_means


def _calibration(rng):
    census, sample = population(rng)
    result = {}
    for family in OUTCOMES:
        model, truth = simulated(family, census, sample), true_means(family, census)
        fits = {"hb": model.fit(seed=1, **QUICK), "ml": model.fit("reml" if family == "normal" else "ml")}
        result |= {f"{family} {name}": errors(fit.estimates(), truth) for name, fit in fits.items()}
        result[f"{family} hb, by area and g"] = errors(
            fits["hb"].aggregate(["area", "g"]), true_means(family, census, ["area", "g"])
        )
    flexible = simulated("normal", census, sample, errors="flexible").fit(seed=1, draws=200)
    return result | {"normal hb, flexible": errors(flexible.estimates(), true_means("normal", census))}


def calibration(replicates=60):
    return scores(repeat(_calibration, replicates))


def gibbs():
    """Flexible errors by their own sampler and by NUTS: the largest gap of means, in SDs, and the mean ratio of SDs."""
    census, sample = population()
    model = simulated("normal", census, sample.eval("y = y + amount / 3"), errors="flexible")
    quick, slow = model.fit(seed=1, draws=600), model.fit(seed=1, engine="nuts", draws=300)
    pairs = {"areas": (quick.estimates(), slow.estimates()), "parameters": (quick.parameters(), slow.parameters())}
    rows = {
        name: {
            "gap": ((ours["estimate"] - theirs["estimate"]) / theirs["se"]).abs().max(),
            "ratio": (ours["se"] / theirs["se"]).mean(),
        }
        for name, (ours, theirs) in pairs.items()
    }
    return pd.DataFrame(rows).T


def _schools(rng, name):
    study = STUDIES[name]
    sample, truth = study.sample(rng), study.truth()
    models = {
        "normal, no clusters": study.model(sample, cluster=None, family="normal"),
        "census names them": study.model(sample),
        "census does not": study.model(sample, named=False),
        "with weights": study.model(sample, weights="weight"),
    }
    tables = {key: model.fit(seed=1, **QUICK).estimates().query("sampled") for key, model in models.items()}
    return {key: errors(table, truth[table.index] + 0.0) for key, table in tables.items()}


def schools(replicates=40):
    names = [name for name in STUDIES if name.startswith("schools") and name.endswith("clusters")]
    return pd.concat({name: scores(repeat(_schools, replicates, name)) for name in names}).eval("rmse = mse ** 0.5")


def _opinion(rng):
    people = real("cces_respondents.csv.gz").sample(frac=1, random_state=rng)
    sample, rest = people[:5000], people[5000:]
    cells = rest.groupby(["state", "eth", "male", "age", "educ"]).size().rename("count").reset_index()
    table = opinion(sample, cells.eval("count = count * 1e6")).fit(seed=1, **QUICK).estimates()
    truth = rest.groupby("state")["abortion"].mean()
    return ((table["estimate"] - truth) ** 2).mean() / ((table["direct"] - truth) ** 2).mean()


def post_stratification(replicates=10):
    """The states' squared error from 5,000 respondents against the other 55,000, over that of the direct estimates."""
    return pd.Series(repeat(_opinion, replicates)).agg(["min", "median", "max"])


def published():
    """The largest gaps from ECLAC's rates for Colombia, and Oregon's own sample against its true means."""
    model, theirs = colombia()
    priors = {f"{name}_sd": "Exponential(1)" for name in ("area", "age", "urban", "education", "ethnicity")}
    ml, hb = model.fit("ml").estimates(), model.fit(seed=1, prior=priors).estimates()
    ratio, plots = hb["se"] / theirs["posterior_sd"], real("oregon_forest_plots.csv")
    oregon = STUDIES["Oregon, biomass"].model(plots).fit(seed=1).estimates()
    saeczi = real("saeczi_estimates.csv").set_index("county")
    return pd.Series(
        {
            "Colombia: ML gap, in millionths": 1e6 * (ml["estimate"] - theirs["ml"]).abs().max(),
            "HB gap, in SDs": ((hb["estimate"] - theirs["posterior_mean"]) / theirs["posterior_sd"]).abs().max(),
            "least ratio of SDs": ratio.min(),
            "greatest": ratio.max(),
            "Oregon: coverage": errors(oregon, STUDIES["Oregon, biomass"].truth())["coverage"],
            "least bound": oregon["lower"].min(),
            "gap from saeczi, in its root MSEs": ((oregon["estimate"] - saeczi["estimate"]) / saeczi["mse"] ** 0.5)
            .abs()
            .max(),
        }
    )


def _r(table, call):
    """Return the median of three timings in R, and the fit's variances."""
    script = f"""suppressMessages(library(lme4)); d <- read.csv("d.csv")
    times <- replicate(3, system.time(fit <<- {call})[["elapsed"]])
    cat(median(times), as.data.frame(VarCorr(fit))$vcov)"""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "d.csv"), index=False)
        printed = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, text=True, check=True
        ).stdout
    first, *rest = map(float, printed.split())
    return first, np.sort(rest)


def _survey(units):
    rng, psu = np.random.default_rng(0), np.arange(units) // 10
    table = pd.DataFrame(rng.normal(size=(units, 3)), columns=["x1", "x2", "x3"]).assign(psu=psu, area=psu // 20)
    linear = table["x1"] - table["x2"] / 2 + rng.normal(0, 0.5, units)[psu] + rng.normal(0, 0.5, units)[table["area"]]
    return table.assign(y=rng.normal(linear), yes=1 * (rng.random(units) < special.expit(linear)))


def _gap(model, method, theirs):
    ours = model.fit(method, mse=None).parameters()["estimate"].filter(like="_variance")
    return 1e4 * np.abs(np.sort(ours) - theirs).max()


def speed():
    """HB with intervals, from the tables, against lme4's point estimates. The gap is in the variances, times 10,000."""
    table, people, cells = _survey(100_000), real("cces_respondents.csv.gz"), real("cces_cells.csv.gz")
    means = table.groupby("area")[["x1", "x2", "x3"]].mean().assign(size=10_000).reset_index()
    collapsed = (
        people.groupby(["state", "eth", "male", "age", "educ"])["abortion"].agg(yes="sum", n="size").reset_index()
    )
    groups = " + ".join(f"(1 | {name})" for name in ("state", "region", "eth", "age", "educ"))
    jobs = {
        "two-fold": (
            lambda: sae.NestedError(
                "y ~ x1 + x2 + x3", table, area="area", cluster="psu", population=means, size="size"
            ),
            "reml",
            _r(table, "lmer(y ~ x1 + x2 + x3 + (1 | area) + (1 | psu), d, control = lmerControl(calc.derivs = FALSE))"),
        ),
        "post-stratified": (
            lambda: opinion(people, cells),
            "ml",
            _r(
                collapsed.merge(real("cces_states.csv")),
                f"glmer(cbind(yes, n - yes) ~ male + repvote + {groups}, d, binomial, "
                'control = glmerControl("nloptwrap", calc.derivs = FALSE))',
            ),
        ),
    }
    rows = {
        name: {
            "seconds": seconds(lambda make=make: make().fit(seed=1).estimates(), 3),
            "lme4": peer,
            "gap": _gap(make(), method, variances),
        }
        for name, (make, method, (peer, variances)) in jobs.items()
    }
    return pd.DataFrame(rows).T.eval("times_as_fast = lme4 / seconds")


def _million(continuous):
    table = _survey(1_000_000).drop(columns=["y", "x3"])
    table = table if continuous else table.assign(x1=table["x1"].round().clip(-2, 2), x2=1.0 * (table["x2"] > 0))
    table, start = table.assign(area=table["area"] // 10), time.perf_counter()
    census = table[::20].assign(count=1000)
    sae.NestedError("yes ~ x1 + x2", table, area="area", family="binomial", census=census, count="count").fit(
        seed=1
    ).estimates()
    return {"seconds": time.perf_counter() - start}


def memory():
    """A million binary records in 500 areas."""
    return pd.DataFrame({"categories": alone(_million, False), "continuous covariates": alone(_million, True)}).T


if __name__ == "__main__":
    main(
        calibration=calibration,
        gibbs=gibbs,
        schools=schools,
        post_stratification=post_stratification,
        published=published,
        speed=speed,
        memory=memory,
    )
