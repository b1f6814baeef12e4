import pandas as pd
from support import assert_matches, reference

from bayessae.cli.main import main


def test_demo_writes_to_a_new_folder_that_it_names(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bayessae-demo").mkdir()
    assert main(["demo"]) == 0
    folder, printed = tmp_path / "bayessae-demo-2", capsys.readouterr().out
    for expected in (str(folder), "Comparison over 43 areas", "Checks of hb", "Checks of reml"):
        assert expected in printed
    assert len(list(folder.glob("*.png"))) == 7
    table = pd.read_csv(folder / "estimates.csv", index_col="area")
    assert_matches(table["reml_estimate"], reference("fh_milk", "REML")["eblup"], 1e-9)


def test_unwritable_folder_is_one_line(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["demo", "--output", str(tmp_path / "taken")]) == 1
    assert capsys.readouterr().err.count("\n") == 1
