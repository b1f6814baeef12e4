"""``bayessae demo``: North Carolina's sudden infant deaths, from a table to a report with a map."""

from itertools import chain, count
from pathlib import Path

from bayessae import datasets
from bayessae.area.models import AreaCount
from bayessae.comparison import compare
from bayessae.writing import replacing

_TITLE = "Sudden infant deaths per 1,000 births in North Carolina, 1974 to 1978"


def _new_folder() -> Path:
    """Return the first of bayessae-demo, bayessae-demo-2 and so on that does not exist."""
    names = chain(["bayessae-demo"], (f"bayessae-demo-{number}" for number in count(2)))
    return next(Path(name) for name in names if not Path(name).exists())


def run_demo(folder: Path | None) -> None:
    """Fit by hierarchical Bayes and by maximum likelihood, print both, and write the estimates, plots and report."""
    folder = folder or _new_folder()
    folder.mkdir(parents=True, exist_ok=True)

    table = datasets.load("sids_counties")
    counties = datasets.load("us_counties").where(state="North Carolina")
    births = table["BIR74"]
    table = table.assign(deaths=table["SID74"], nonwhite=table["NWBIR74"] / births, **{"1,000 births": births / 1000})
    print(datasets.describe("sids_counties"), flush=True)
    model = AreaCount("deaths ~ nonwhite", table, area="fips", exposure="1,000 births", neighbours=counties)
    hb = model.fit(seed=1)
    ml = model.fit("ml", seed=1)
    comparison = compare(hb, ml)
    print(f"\n{comparison}", flush=True)
    for fit in (hb, ml):
        print(f"\nChecks of {fit.method}\n{fit.check()}", flush=True)

    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    table = comparison.estimates()
    table = table.set_axis([f"{name}_{quantity}" for quantity, name in table.columns], axis=1)
    kinds = ("direct", "shrinkage", "intervals", "precision", "residuals", "predictive")
    figures = {"comparison": comparison.plot()} | {kind: hb.plot(kind) for kind in kinds}
    names = ["estimates.csv", "report.html", *(f"{name}.png" for name in figures)]
    with replacing(*(folder / name for name in names)) as (estimates, report, *pictures):
        table.to_csv(estimates)
        for picture, figure in zip(pictures, figures.values(), strict=True):
            figure.savefig(picture, dpi=110)
            plt.close(figure)
        hb.report(report, compare=ml, title=_TITLE, boundaries=counties)
    print(f"\nWrote estimates.csv, {len(figures)} plots and a report. Open it in a browser:")
    print(folder.resolve() / "report.html")
