"""What `bayessae init` guesses, and that the file it writes runs."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.main import main
from tests.support.common import shared, simulate_areas


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def guessed(*arguments):
    assert main(["init", *map(str, arguments)]) == 0
    return tomllib.loads(Path("analysis.toml").read_text("utf-8"))


def estimates():
    path = Path("analysis.toml")
    path.write_text(path.read_text("utf-8").replace('"hb", "reml"', '"reml"').replace('"html", "xlsx", ', ""), "utf-8")
    assert main(["run", "analysis.toml"]) == 0
    return sae.read_table("analysis-output/estimates.csv")


@pytest.mark.parametrize(
    "names",
    [
        "v024 v005 v022 v021",
        "HH7 wmweight stratum PSU",
        "STATEFIP PERWT STRATA CLUSTER",
        "X_STATE X_LLCPWT X_STSTR X_PSU",
        "region WTMEC2YR SDMVSTRA SDMVPSU",
        "DB040 RB050 DB050 DB060",
    ],
)
def test_designs_of_known_surveys(names, capsys):
    k, (area, *design) = np.arange(240), names.split()
    columns = dict(zip([area, *design], [k // 24, 1.0 + k % 5, k // 24, k // 6], strict=True))
    pd.DataFrame(columns | {"ill": np.random.default_rng(0).choice(["Yes", "No"], 240)}).to_csv("s.csv", index=False)
    settings = guessed("s.csv")
    assert [settings["direct"][role] for role in ("weights", "strata", "cluster")] == design
    assert (settings["model"]["area"], settings["model"]["type"]) == (area, "AreaProportion")
    assert f"cluster: {design[2]}" in capsys.readouterr().out
    assert len(estimates()) == 10


def test_acs_records_have_replicate_weights_and_areas_within_states():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"ST": np.repeat([1, 2], 200), "PUMA": np.arange(400) % 5, "PWGTP": 10, "WKHP": rng.normal(40, 5, 400)}
    )
    data.join(pd.DataFrame(rng.choice([3, 10, 10, 17], (400, 80)), columns=range(1, 81)).add_prefix("PWGTP")).to_csv(
        "s.csv", index=False
    )
    settings = guessed("s.csv", "--area", "PUMA")
    assert (len(settings["direct"]["replicate_weights"]), settings["direct"]["replicate_scale"]) == (80, 0.05)
    assert estimates()[["ST", "PUMA"]].to_numpy().tolist() == [[a, b] for a in (1, 2) for b in range(5)]


def test_download_with_a_state_row_joins_covariates_keyed_by_two_columns():
    data = simulate_areas(20).eval("county = 2 * area - 1").assign(state=1)
    table = pd.DataFrame(
        {"GEO_ID": data["county"].map("0500000US01{:03}".format), "S1701_C03_001E": data["y"], "S1701_C03_001M": 1.5}
    )
    table.loc[20] = ["0400000US01", 1.0, 0.2]
    table.to_csv("acs.csv", index=False)
    data[["state", "county", "x"]][::-1].to_csv("taxes.csv", index=False)
    assert guessed("acs.csv", "taxes.csv")["model"]["data"][0]["omit"] == ["0400000US01"]
    expected = sae.FayHerriot("y ~ x", data.assign(m=1.5), area="area", moe="m").fit("reml").estimates()
    np.testing.assert_allclose(estimates()["estimate"], expected["estimate"])


def test_county_table_gets_its_margins_names_and_map():
    settings = guessed(shared("data/real/acs_counties.csv.gz"))
    assert settings["model"]["moe"] == "median_household_income_moe"
    assert not any(word in settings["model"]["formula"] for word in ("moe", "pop", "poverty"))
    assert settings["report"]["boundaries"].endswith("us_counties.geojson.gz")
    assert estimates()["name"][0] == "Autauga County, Alabama"
