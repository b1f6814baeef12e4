"""``bayessae demo``: the milk data from table to plots."""

from itertools import count
from pathlib import Path

from bayessae import datasets
from bayessae.area.models import FayHerriot
from bayessae.comparison import compare
from bayessae.writing import replacing


def run_demo(folder: Path | None) -> None:
    if folder is None:
        candidates = (Path("bayessae-demo" + (f"-{number}" if number > 1 else "")) for number in count(1))
        folder = next(path for path in candidates if not path.exists())
    folder.mkdir(parents=True, exist_ok=True)

    model = FayHerriot("spending ~ C(region)", datasets.load("milk"), area="area", se="se", n="n")
    hb, eblup = model.fit(seed=1), model.fit("reml")
    comparison = compare(hb, eblup)
    print(datasets.describe("milk"), comparison, sep="\n\n", flush=True)
    for fit in (hb, eblup):
        print(f"\nChecks of {fit.method}\n{fit.check()}", flush=True)

    table = comparison.estimates()
    table = table.set_axis([f"{name}_{quantity}" for quantity, name in table.columns], axis=1)

    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    kinds = ("direct", "shrinkage", "intervals", "precision", "residuals", "predictive")
    figures = {"comparison": comparison.plot()} | {kind: hb.plot(kind) for kind in kinds}
    with replacing(folder / "estimates.csv", *(folder / f"{name}.png" for name in figures)) as (first, *pictures):
        table.to_csv(first)
        for picture, figure in zip(pictures, figures.values(), strict=True):
            figure.savefig(picture, dpi=110)
            plt.close(figure)
    print(f"\nWrote estimates.csv and {len(figures)} plots to {folder.resolve()}")
