"""Analysis files, and the commands that write and run them."""

import tomllib

import pandas as pd
import pytest

import bayessae as sae
from bayessae.cli import run
from bayessae.cli.main import main
from bayessae.data.restricted import without_code
from bayessae.model import Model
from tests.support.common import ROOT, doubts_allowed, simple_model, simulate_areas

GALLERY = {path.stem: path for path in sorted(ROOT.glob("models/*.toml"))}
pytestmark = pytest.mark.usefixtures("unrendered_figures")

MILK = '[model]\ntype = "FayHerriot"\nformula = "spending ~ C(region)"\narea = "area"\nse = "se"\n'
MILK += 'data = { dataset = "milk" }\n'
QUICK = '[fit]\nmethods = ["reml"]\n[output]\nformats = ["csv"]\n'


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def carry_out(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    return main(["run", "a.toml"])


def test_gallery_has_every_model():
    models = {name for name in sae.__all__ if isinstance(kind := getattr(sae, name), type) and issubclass(kind, Model)}
    assert {tomllib.loads(path.read_text())["model"]["type"] for path in GALLERY.values()} == models


@pytest.mark.parametrize("name", GALLERY)
def test_gallery_runs(name, tmp_path):
    assert main(["run", str(GALLERY[name]), "--output", "out"]) == 0
    assert pd.read_csv(next(tmp_path.glob("out/**/estimates.csv")))["se"].notna().all()
    assert next(tmp_path.glob("out/**/report.html")).read_text("utf-8").count("<img ") >= 4


def test_windows_csv_and_workbook_become_a_report_in_two_commands(tmp_path, milk, capsys):
    survey = pd.DataFrame({"Gemeinde": milk["area"].map("{:04}".format), "Größe": milk["spending"], "SE": milk["se"]})
    survey[:-2].to_csv("survey.csv", sep=";", decimal=",", encoding="cp1252", index=False)
    pd.DataFrame({"AGS": milk["area"], "mean age": milk["region"]})[::-1].to_excel("covariates.xlsx", index=False)
    assert main(["init", "survey.csv", "covariates.xlsx"]) == main(["run", "analysis.toml"]) == 0
    written = sae.read_table("analysis-output/estimates.xlsx", sheet="Estimates").set_index("Gemeinde")
    expected = (
        sae.FayHerriot("y ~ region", milk.assign(y=milk["spending"][:-2]), area="area", se="se").fit().estimates()
    )
    assert written["estimate"].to_dict() == pytest.approx(expected["estimate"].rename("{:04}".format).to_dict())
    assert "from survey.csv, SHA-256" in (tmp_path / "analysis-output" / "report.html").read_text("utf-8")
    assert main(["init", "survey.csv"]) == 1
    assert "exists already" in capsys.readouterr().err


def test_starter_from_records_makes_direct_estimates(tmp_path):
    sae.datasets.load("schools_stratified").to_csv("records.csv", index=False)
    assert main(["init", "records.csv", "--area", "CNAME", "--outcome", "api00"]) == 0
    text = (tmp_path / "analysis.toml").read_text().replace('["hb", "reml"]', '["reml"]')
    assert tomllib.loads(text)["direct"]["weights"] == "pw"
    assert carry_out(tmp_path, text) == 0
    assert len(pd.read_csv("a-output/estimates.csv")) == 40


def test_outcomes_are_benchmarked_apart_and_a_failed_run_loses_nothing(tmp_path, milk, monkeypatch):
    milk.assign(a=milk["spending"], b=2 * milk["spending"]).to_csv("t.csv", index=False)
    text = MILK.replace("spending", "{outcome}").replace('{ dataset = "milk" }', '"t.csv"\noutcomes = ["a", "b"]')
    text += QUICK.replace('"csv"', '"csv", "netcdf"') + "[benchmark]\nmean = { a = 1.0, b = 1.9 }\n"
    assert carry_out(tmp_path, text) == 0
    assert [sae.load(f"a-output/{k}/reml.nc").estimates()["estimate"].mean() for k in "ab"] == pytest.approx([1, 1.9])

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in (tmp_path / "a-output").rglob("*")}

    def interrupted(analysis, outcome, arguments, real=run._run_outcome):
        if outcome == "b":
            raise KeyboardInterrupt
        return real(analysis, outcome, arguments)

    before = contents()
    monkeypatch.setattr(run, "_run_outcome", interrupted)
    assert carry_out(tmp_path, text.replace("1.0", "0.95")) == 130
    assert contents() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MILK.replace("formula", "formulla"), "unknown key 'formulla'. Did you mean 'formula'?"),
        (MILK + "[reprot]", "Did you mean 'report'?"),
        (MILK.replace("FayH", "Fayh"), "Did you mean 'FayHerriot'?"),
        (MILK + "[fit.hb]\ndraw = 5", "Did you mean 'draws'?"),
        (MILK + "[fit.reml]\nmse = 'jackknife'", "'reml' is not among the methods"),
        (MILK + "[report]\ncv_limits = [30, 20]", "two rising numbers"),
        (MILK + "[report]\nboundaries = { dataset = 'us_counties', state = 'Ohoi' }", "Did you mean 'Ohio'?"),
        (MILK + "[report]\nboundaries = { dataset = 'milk' }", "boundaries must be a path"),
        (MILK.replace('"milk"', '"us_counties"'), "needs a table"),
        (MILK.replace('area = "area"\n', ""), "[model] needs 'area'"),
        (MILK.replace('"se"', "3"), "Give the name of a column"),
        (MILK.replace('"se"', "se"), "not valid TOML"),
        (MILK.replace('{ dataset = "milk" }', '"gone.csv"'), "no file"),
        (
            MILK.replace(
                '{ dataset = "milk" }', '[{ dataset = "milk" }, { dataset = "crop_counties", key = "county" }]'
            ),
            "areas of milk are not in crop_counties: '13'",
        ),
        (MILK.replace("C(region)", "I(open('x', 'w'))"), "not allowed in an analysis file"),
        (MILK.replace('{ dataset = "milk" }', '"a-output/estimates.csv"'), "would overwrite an input"),
    ],
)
def test_mistakes_get_one_line(tmp_path, capsys, milk, text, message):
    (tmp_path / "a-output").mkdir()
    milk.to_csv("a-output/estimates.csv")
    assert carry_out(tmp_path, text) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.parametrize(
    "term",
    [
        "np.load(x)",
        "{x.__class__}",
        "eval(x)",
        "I(__import__('os'))",
        "{[k for k in x]}",
        "I(x[0])",
        "I(g * 999999999)",
        "I(9**9**9)",
        "I('a' * 99)",
        "bs(x, df=10**9)",
        "C('`', print(1), '`')",
        "I((lambda: 1)())",
    ],
)
def test_formulas_from_files_run_no_code(term):
    table = simulate_areas().eval("x = x + 5").assign(g=["north", "south"] * 20, **{"a b": range(40)})
    with without_code():
        simple_model(
            table, "y ~ log(`a b` + 1) + C(g):x + I(x**5 / 3) + bs(sqrt(variance), df=4) + I(2 * (g == 'north'))"
        )
        with pytest.raises(sae.InputError, match=r"not allowed in an analysis file|cannot be read"):
            simple_model(table, f"y ~ {term}")
        with pytest.raises(sae.InputError, match=r"not allowed in an analysis file|cannot be read"):
            sae.SmoothedFayHerriot("y ~ x", table, area="area", variance="variance", df="x", variance_formula=term)


def test_formulas_are_vetted_where_they_are_evaluated(milk, tmp_path):
    with without_code(), pytest.raises(sae.InputError):
        sae.MultivariateFayHerriot(
            ["spending ~ I(n + (n.to_csv('mark') is None))", "n ~ 1"], milk, area="area", se=["se"] * 2
        )
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize("setting", ["", "deff = 1.5"])
def test_direct_estimates_supply_design_effects_unless_given(tmp_path, setting):
    sae.datasets.load("schools_stratified").eval("high = api00 > 700").to_csv("s.csv", index=False)
    model = f'[model]\ntype = "AreaProportion"\nformula = "high ~ 1"\narea = "cname"\n{setting}\n'
    with doubts_allowed():
        assert carry_out(tmp_path, model + '[direct]\ndata = "s.csv"\nweights = "pw"\n' + QUICK) == 0
