"""Fits that were saved in each format open whole, and keep their periods."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.results.storage.saving import FORMAT
from tests.support.common import ROOT, simple_model, simulate_areas


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_fit_saved_in_each_format_opens_whole(tmp_path, unrendered_figures, version):
    fit = sae.load(ROOT / "tests" / "saved" / f"format_{version}.nc")
    expected = pd.read_csv(ROOT / "tests" / "saved" / f"format_{version}.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(fit.estimates(), expected, check_index_type=False)
    assert fit.idata["posterior"]["theta"].shape == (2, 20, 12, 2)
    assert len(fit.table("differences")) == 12
    rents = expected.xs("rent", level=1)["estimate"]  # The outcomes are not in alphabetical order.
    moved = fit.benchmark(mean={"rent": rents.mean() + 0.1}).estimates().xs("rent", level=1)["estimate"]
    np.testing.assert_allclose(moved, rents + 0.1)
    fit.report(tmp_path / "r.html")
    fit.save(tmp_path / "again.nc")
    assert sae.load(tmp_path / "again.nc").summary() == fit.summary()


@pytest.mark.parametrize(
    "periods", [pd.period_range("2020Q1", periods=3, freq="Q"), pd.date_range("2020", periods=3, tz="Asia/Tokyo")]
)
def test_periods_and_time_zones_survive_saving(periods, tmp_path):
    data = pd.concat(simulate_areas(10, seed=k).assign(t=period) for k, period in enumerate(periods))
    model = sae.TemporalFayHerriot("y ~ x", data, area="area", time="t", variance="variance", effects="independent")
    fit = model.fit(seed=1, draws=20)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").estimates(), fit.estimates())


def test_saved_fit_stores_no_draws_twice_and_restores_the_shrinkage(tmp_path):
    fit = sae.load(ROOT / "tests" / "saved" / "format_2_plain.nc")
    posterior, variances = fit.idata["posterior"], fit.estimates()["direct_se"].to_numpy() ** 2
    np.testing.assert_allclose(
        posterior["shrinkage"], variances / (variances + posterior["area_variance"].values[..., None])
    )

    fit = simple_model(simulate_areas(600)).fit(seed=1)  # so many that they are written in pieces
    fit.save(tmp_path / "fit.nc")
    assert not fit._estimation.posterior.drawn
    assert (tmp_path / "fit.nc").stat().st_size < 3.2 * 8 * 600 * 4000
    assert sae.load(tmp_path / "fit.nc").idata.equals(fit.idata)
