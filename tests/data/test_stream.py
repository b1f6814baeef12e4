"""A census that is streamed from files gives what the same table gives in memory."""

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from tests.support import simulations as s

CENSUS = s.units(np.random.default_rng(0), 12).round(2).assign(area=lambda t: t["area"].map("{:03}".format))
CENSUS.loc[:239, "x"] = CENSUS["x"].round()


def folders(census, path):
    census.to_parquet(path, partition_cols=["area"])


def integers_then_floats(census, path):
    path.mkdir()
    census[:240].astype({"x": int}).to_parquet(path / "a.parquet")
    census[240:].to_parquet(path / "b.parquet")


def late_accent_and_line_breaks(census, path):
    notes = ["first line\n" + "x" * 3000] * (len(census) - 1) + ["é"]
    census.assign(note=notes).to_csv(path, index=False, encoding="cp1252")


def titles_and_decimal_commas(census, path):
    path.write_text("The census\n\n" + census.to_csv(index=False, sep=";", decimal=",") + "\nSource: the office\n")


@pytest.mark.parametrize(
    "write", [folders, integers_then_floats, late_accent_and_line_breaks, titles_and_decimal_commas]
)
def test_files_give_the_estimates_of_the_frame(write, tmp_path):
    write(CENSUS, path := tmp_path / ("census" if write in (folders, integers_then_floats) else "census.csv"))
    streamed, expected = (
        sae.PovertyMap("y ~ x", CENSUS[::3], area="area", census=census, indicators=["mean"]).fit("reml", mse=None)
        for census in (path, CENSUS)
    )
    pd.testing.assert_frame_equal(streamed.estimates(), expected.estimates())
    path.rename(tmp_path / "moved")
    streamed.report(tmp_path / "estimates.csv")
