"""Analysis files whose covariates come from the outcome's own survey."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.main import main
from tests.support.common import doubts_allowed

pytestmark = pytest.mark.usefixtures("unrendered_figures")

MODEL = """
[fit]
methods = ["ml"]
[output]
formats = ["csv"]
[model]
type = "FayHerriot"
formula = "y ~ x"
area = "area"
"""
DIRECT = '[direct]\ndata = "records.csv"\nsmall_sample = true\ncovariates = ["x"]\n'
COLUMNS = 'data = "areas.csv"\nse = "y_se"\ncovariate_se = { x = "x_se" }\ncovariance = { y = { x = "y_x_cov" } }\n'


@pytest.fixture(autouse=True)
def records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    area = np.repeat(range(30), 10)
    x = rng.normal(size=30)[area] + rng.normal(size=300)
    table = pd.DataFrame({"area": area, "x": x, "y": x + rng.normal(size=30)[area] + rng.normal(size=300)})
    table.to_csv("records.csv", index=False)
    return table


def carry_out(text):
    Path("a.toml").write_text(text)
    return main(["run", "a.toml"])


@pytest.mark.parametrize(("rest", "lone_reading"), [(COLUMNS, False), (DIRECT, False), (DIRECT, True)])
def test_a_file_gives_what_python_does(records, rest, lone_reading, capsys):
    if lone_reading:  # Area 0 then has no standard error of x.
        records.loc[1:9, "x"] = np.nan
        records.to_csv("records.csv", index=False)
    errors = {"se": "y_se", "covariate_se": {"x": "x_se"}, "covariance": {("y", "x"): "y_x_cov"}}
    with doubts_allowed():
        areas = sae.direct(records, ["y", "x"], area="area", small_sample=True)
        areas["x"] = areas["x"].where(areas["x_se"].notna())
        expected = sae.FayHerriot("y ~ x", areas, area="area", **errors).fit("ml", seed=0).estimates()
    areas.to_csv("areas.csv")
    assert carry_out(MODEL + rest) == 0
    printed = "".join(capsys.readouterr())
    assert ("rest on 9 degrees of freedom" in printed) == (rest == DIRECT)
    assert ("no standard error in area 0" in printed) == lone_reading
    written = pd.read_csv("a-output/estimates.csv")
    np.testing.assert_allclose(written[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('covariate_variance = { x = "v" }\n' + DIRECT, "estimates the error of 'x'"),
        ('covariance = { x = { y = "c" } }\n' + DIRECT, "estimates the covariance of 'y' and 'x'"),
        (DIRECT.replace('"x"', '"y"'), "names the outcome"),
        (DIRECT.replace('["x"]', "3"), "covariates must be a list"),
    ],
)
def test_refusals(rest, message, capsys):
    assert carry_out(MODEL + rest) == 1
    assert message in capsys.readouterr().err
