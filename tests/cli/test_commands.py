"""The demo, and failures of the command that are not about the analysis."""

import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli.main import main


def test_demo_writes_to_a_new_folder_that_it_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bayessae-demo").mkdir()
    assert main(["demo"]) == 0
    folder, printed = tmp_path / "bayessae-demo-2", capsys.readouterr().out
    for expected in (str(folder), "Comparison over 100 areas", "Checks of hb", "Checks of ml"):
        assert expected in printed
    assert (folder / "report.html").read_text("utf-8").count("<path data-area=") == 100
    table = pd.read_csv(folder / "estimates.csv", index_col="fips")
    assert table["hb_estimate"].idxmax() == 37007  # Anson
    deaths = sae.datasets.load("sids_counties")
    assert table["hb_estimate"].to_numpy() @ deaths["BIR74"] / 1000 == pytest.approx(deaths["SID74"].sum(), rel=0.02)
    assert len(list(folder.glob("*.png"))) == 7


def test_unwritable_folder_is_one_line(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["demo", "--output", str(tmp_path / "taken")]) == 1
    assert capsys.readouterr().err.count("\n") == 1
