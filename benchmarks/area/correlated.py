"""Coverage, gain and cost of the models over space, time, outcomes and levels."""

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import QUICK, alone, efficiency, errors, main, repeat, scores


def _coverage(rng, name):
    from tests.support.panels import CASES

    case, results = CASES[name](rng), {}
    for method, options in (("hb", QUICK), ("reml", {})):
        fit = case.model.fit(method, seed=1, **options)
        results[method] = errors(fit.estimates(), case.theta)
        for key, part in fit._estimation.combinations.items():
            results[f"{method} {key}"] = errors(fit.table(key), part.matrix @ case.theta)
    return results


def coverage(replicates=60):
    """Data from each model, with a tenth of the direct estimates missing."""
    from tests.support.panels import CASES

    return pd.concat({name: scores(repeat(_coverage, replicates, name)) for name in CASES})


def _surface(rng, side):
    from tests.support.panels import grid_edges

    (north, east), phases = np.indices((side, side)).reshape(2, -1) / side, rng.uniform(0, 2 * np.pi, 2)
    x, se = rng.normal(size=side**2), rng.uniform(0.5, 1.2, side**2)
    theta = (
        x + np.sin(2 * np.pi * north + phases[0]) + np.sin(2 * np.pi * east + phases[1]) + rng.normal(0, 0.2, side**2)
    )
    data = pd.DataFrame({"area": range(side**2), "x": x, "se": se, "y": rng.normal(theta, se)})
    data.loc[rng.permutation(side**2)[: side**2 // 5], "y"] = np.nan
    return {"formula": "y ~ x", "data": data, "area": "area", "se": "se"}, grid_edges(side, broken=False), theta


def _smooth(rng):
    options, edges, theta = _surface(rng, 12)
    model = sae.SpatialFayHerriot(**options, neighbours=edges)
    fits = {
        "plain": sae.FayHerriot(**options).fit(),
        "bym2 hb": model.fit(seed=1, **QUICK),
        "sar reml": model.fit("reml"),
    }
    return {name: errors(fit.estimates(), theta) for name, fit in fits.items()}


def smooth(replicates=30):
    """Two sine waves and a little noise on a grid of 144 areas, a fifth of them unsampled."""
    return scores(repeat(_smooth, replicates), "plain")


def income():
    """Median income of four-person families in 1979, against the census. It needs the outside data of the tests."""
    from tests.support.common import external

    table = external("cps_median_income")
    census = table.query("source == 'census'").set_index(["year", "state_code"])
    panel = table.query("source == 'cps'").join(census.loc[1969].add_suffix("_base"), on="state_code")
    for k in (3, 4, 5):  # the last census, carried forward by the growth of income per head
        panel[f"x{k}"] = panel[f"y{k}_base"] * panel["bea_pci"] / panel["bea_pci_base"]
    year, options = panel.query("year == 1979"), {"area": "state_code", "se": "se4"}
    formulas = [f"y{k} ~ x{k} + y{k}_base" for k in (3, 4, 5)]
    by_year = "y4 ~ C(year) * (log(x4) + log(y4_base))"
    models = {
        "plain": sae.FayHerriot(formulas[1], year, **options),
        "multivariate": sae.MultivariateFayHerriot(formulas, year, area="state_code", se=["se3", "se4", "se5"]),
        "stationary": sae.TemporalFayHerriot(by_year, panel, time="year", transform="log", **options),
        "time": sae.FayHerriot(by_year, panel, time="year", transform="log", **options),
        "time, one slope": sae.FayHerriot(
            "y4 ~ log(x4) + log(y4_base)", panel, time="year", transform="log", **options
        ),
        "time, dollars": sae.FayHerriot("y4 ~ C(year) * (x4 + y4_base)", panel, time="year", **options),
    }
    truth, rows = census.loc[1979, "y4"], {}
    for name, model in models.items():
        for method in ("hb", "reml"):
            fit = model.fit(method, seed=1).estimates()
            rows[f"{name} {method}"] = (
                fit if name == "plain" else fit.xs("y4" if name == "multivariate" else 1979, level=1)
            )
    rows["direct"] = fit = rows["plain hb"].eval("estimate = direct").eval("se = direct_se")
    fit["lower"], fit["upper"] = fit["direct"] - 1.96 * fit["se"], fit["direct"] + 1.96 * fit["se"]
    return pd.DataFrame({name: errors(fit, truth[fit.index]) for name, fit in rows.items()}).T.eval("rmse = mse ** 0.5")


def _large(name):
    rng = np.random.default_rng(0)
    options, edges, _ = _surface(rng, 55 if name in ("bym2", "sar") else 23)
    if name in ("bym2", "sar"):
        return efficiency(sae.SpatialFayHerriot(**options, neighbours=edges, effects=name), warm_up=False)
    data = options.pop("data").merge(pd.Series(range(10), name="year"), how="cross")
    series = rng.normal(0, 0.5, (23**2, 40))
    for step in range(1, 40):
        series[:, step] += 0.6 * series[:, step - 1]
    data["y"] = data["y"].fillna(0) + series[:, -10:].ravel() + rng.normal(0, data["se"])
    spatial = {"neighbours": edges} if name == "space and time" else {}
    return efficiency(sae.TemporalFayHerriot(**options, data=data, time="year", **spatial), warm_up=False)


def large():
    """HB at the defaults for 3,025 areas in space, and for 529 areas by 10 periods."""
    return pd.DataFrame({name: alone(_large, name) for name in ("bym2", "sar", "time", "space and time")}).T


if __name__ == "__main__":
    main(coverage=coverage, smooth=smooth, income=income, large=large)
