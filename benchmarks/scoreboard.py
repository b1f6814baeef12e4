"""The direct estimate, the EBLUP and default HB against the truth, on every real population."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import main, repeat, with_intervals
from tests.support.real_populations import STUDIES

DOCS = Path(__file__).parents[1] / "docs"


def _sample(rng, name):
    study = STUDIES[name]
    sample, truth = study.sample(rng), study.truth()
    model, frequentist = study.model(sample), {"replicates": 50} if study.mapped else {}
    hb = model.fit(seed=1)
    eblup = model.fit("ml" if "family" in study.options else "reml", seed=1, **frequentist)
    tables = {"HB": hb.estimates(), "EBLUP": eblup.estimates()}
    tables["direct"] = with_intervals(tables["HB"].eval("estimate = direct").eval("se = direct_se"))
    table = pd.concat(tables, names=["method"]).reset_index(level="method")
    true = truth.reindex(table.index).to_numpy()
    sizes = table["n"].where(table["sampled"])
    return pd.DataFrame(
        {
            "study": name,
            "indicator": table.index.get_level_values(-1) if study.mapped else "mean",
            "method": table["method"],
            "areas": np.where(table["sampled"], "sampled", "unsampled"),
            "smallest": sizes <= sizes.quantile(1 / 3),
            "squared": (table["estimate"] - true) ** 2,
            "coverage": 100.0
            * ((table["lower"] <= true + 1e-9) & (true <= table["upper"] + 1e-9)).where(table["lower"].notna()),
            "width": table["upper"] - table["lower"],
            "flagged": 100.0 * (not hb.check()["passed"].all()),
        }
    ).reset_index(drop=True)


def scoreboard(replicates=8):
    """Write every figure to docs/scoreboard.csv and draw them. Return those of the sampled areas."""
    rows = pd.concat(table for name in STUDIES for table in repeat(_sample, replicates, name))
    rows = pd.concat([rows, rows[rows["smallest"]].assign(areas="smallest third")]).drop(columns="smallest")
    groups = rows.astype({"coverage": float}).groupby(["study", "indicator", "areas", "method"], sort=False)
    table = groups.mean().assign(scored=groups.size()).dropna(subset="squared")
    table.insert(0, "rmse", table.pop("squared") ** 0.5)
    table.to_csv(DOCS / "scoreboard.csv", float_format="%.4g")
    sampled = table.xs("sampled", level="areas").unstack("method", sort=False)
    _draw(sampled)
    return sampled[["rmse", "coverage", "flagged"]].iloc[:, :-2]


def _draw(table):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 7.2), sharey=True, layout="constrained")
    rows = [
        study if (table.index.get_level_values(0) == study).sum() == 1 else f"{study}: {name}"
        for study, name in table.index
    ]
    right.axvspan(92, 98, color="0.92")
    left.axvline(1, color="0.5", linewidth=0.8)
    for method, colour, marker in (("direct", "0.5", "x"), ("EBLUP", "#E69F00", "s"), ("HB", "#0072B2", "o")):
        if method != "direct":
            left.scatter(table["rmse", method] / table["rmse", "direct"], rows, 24, colour, marker=marker)
        right.scatter(table["coverage", method], rows, 24, colour, marker=marker, label=method)
    left.set(xlabel="Root MSE, over the direct estimate's", xlim=(0, 1.1), ylim=(len(rows) - 0.4, -0.6))
    right.set(xlabel="Coverage of 95% intervals, %")
    for axes in (left, right):
        axes.grid(axis="y", color="0.93")
        axes.set_axisbelow(True)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(DOCS / "scoreboard.png", dpi=90)


if __name__ == "__main__":
    main(scoreboard=scoreboard)
