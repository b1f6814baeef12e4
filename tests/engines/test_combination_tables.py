"""The manual's tables of combinations say what the routes do."""

import runpy
from types import SimpleNamespace

import pytest

from bayessae.engines import routes
from bayessae.engines.routes import Option
from tests.support.common import ROOT

pytest.importorskip("mkdocs")
HOOKS = runpy.run_path(str(ROOT / "docs" / "hooks.py"))


def page():
    source = (ROOT / "docs" / "methods" / "combinations.md").read_text("utf-8")
    return HOOKS["on_page_markdown"](source, SimpleNamespace(file=SimpleNamespace(src_uri="methods/combinations.md")))


@pytest.mark.parametrize(
    "row",
    [
        "| `correct_link=`, `audit=` | `trials=`, `exposure=` | A false link swaps",
        '| `errors="flexible"` | `"approximate"`, by Gibbs sampling | none |',
        '| `cluster=` | `"exact"` | `"reml"`, `"ml"` |',
        '| `trials=`, `exposure=` | `"approximate"` | `"ml"` |',
        '| `"em"` | mixture predictor | `errors="mixture"` | `variance_by=` |',
        '| `"hb"` | hierarchical Bayes |  | everything |',
    ],
)
def test_page_has_the_row(row):
    assert f"\n{row}" in page()


def test_page_has_every_table_and_every_reason():
    text = page()
    assert "<!--" not in text
    assert all(refusal.reason in text for refusal in routes.REFUSALS)


def test_page_says_which_options_a_poverty_map_lacks():
    (line,) = [line for line in page().splitlines() if line.startswith("`PovertyMap` has no")]
    assert 'family="poisson"' in line
    assert "cluster=" not in line


def test_tables_follow_a_change_of_the_routes(monkeypatch):
    refusal = routes.Refusal(frozenset({Option.TIME}), frozenset({Option.PARENT}), "A new reason.")
    monkeypatch.setattr(routes, "REFUSALS", (refusal,))
    monkeypatch.setattr(routes, "RULES", tuple(rule for rule in routes.RULES if rule.methods != ("ml",)))
    monkeypatch.setattr(routes, "COMPONENTS", routes.COMPONENTS | {Option.CLUSTER})
    text = page()
    assert "| `time=` | `parent=` | A new reason. |" in text
    assert '| `cluster=` | `"approximate"`, by Gibbs sampling | `"reml"` |' in text
