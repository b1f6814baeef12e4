"""Time from a table to `estimates()`, beside a peer in the same run. It needs the package svy-sae."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from harness import main, seconds

import bayessae as sae

COVARIATES = ["x1", "x2", "x3", "x4"]
FORMULA = f"y ~ {' + '.join(COVARIATES)}"


def area_table(areas):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(areas, 4)), columns=COVARIATES)
    variance = rng.uniform(0.3, 2, areas)
    return table.assign(y=rng.normal(table.sum(axis=1), np.sqrt(1 + variance)), d=variance, area=range(areas))


def _fay_herriot(table, method, repeats=7):
    return seconds(lambda: sae.FayHerriot(FORMULA, table, area="area", variance="d").fit(method).estimates(), repeats)


def fay_herriot():
    import polars as pl
    from svy_sae.models import AreaLevel

    table = area_table(3000)
    frame = pl.from_pandas(table)
    times = pd.Series({method: _fay_herriot(table, method) for method in ("reml", "hb")})
    times["svy-sae reml"] = seconds(
        lambda: AreaLevel(frame).fh(y="y", x=COVARIATES, variance="d", area="area", method="reml").prediction
    )
    return pd.DataFrame({"ms": 1000 * times, "times as fast": times["svy-sae reml"] / times})


def unit_tables(units, areas):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame(rng.normal(size=(units, 4)), columns=COVARIATES)
    area = rng.integers(areas, size=units)
    sample = sample.assign(y=sample.sum(axis=1) + rng.normal(0, 0.5, areas)[area] + rng.normal(size=units), area=area)
    return sample, sample.groupby("area")[COVARIATES].mean().assign(size=100 * units // areas).reset_index()


def _nested_error(sample, population, method, **options):
    model = sae.NestedError(FORMULA, sample, area="area", population=population, size="size")
    return model.fit(method, **options).estimates()


def nested_error():
    """A million units in 3,000 areas, beside one least-squares fit. Then a bootstrap of 20,000 units."""
    sample, population = unit_tables(1_000_000, 3000)
    x, y = np.column_stack([np.ones(len(sample)), sample[COVARIATES]]), sample["y"].to_numpy()
    times = {"lstsq": seconds(lambda: np.linalg.lstsq(x, y))}
    times |= {method: seconds(lambda m=method: _nested_error(sample, population, m)) for method in ("reml", "hb")}
    small = unit_tables(20_000, 200)
    more = {mse: seconds(lambda k=mse: _nested_error(*small, "reml", mse=k)) for mse in ("analytic", "bootstrap")}
    return pd.concat(pd.DataFrame({"ms": 1000 * t, "ratio": t / t.iloc[0]}) for t in map(pd.Series, (times, more)))


def _alone(areas, method):
    elapsed = _fay_herriot(area_table(areas), method, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return {"ms": 1000 * elapsed, "µs per area": 1e6 * elapsed / areas, "peak MB": peak}


def growth():
    """Each size runs in a process of its own, to measure its memory."""
    rows = {}
    for method in ("reml", "hb"):
        for areas in (10_000, 100_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows[method, areas] = pool.submit(_alone, areas, method).result()
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    main(growth=growth, fay_herriot=fay_herriot, nested_error=nested_error)
