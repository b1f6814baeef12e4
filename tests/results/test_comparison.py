"""Comparisons of fits."""

import numpy as np
import pytest

import bayessae as sae
from tests.support.common import fay_herriot


def test_comparison_joins_by_key(milk, milk_model):
    other = milk.assign(area=milk["area"].map("{:03}".format)).sample(frac=1, random_state=0)
    eblup = milk_model.fit("reml")
    comparison = sae.compare(eblup, fay_herriot("milk", other).fit("reml"), milk_model.fit(), level=0.9)
    table, own = comparison.estimates(), eblup.estimates(0.9)
    np.testing.assert_allclose(table["estimate", "reml 2"], own["estimate"])
    np.testing.assert_allclose(table["width", "reml 1"], own["upper"] - own["lower"])
    np.testing.assert_allclose(table["gain", "reml 1"], 1 - own["se"] / milk["se"].to_numpy())
    assert comparison.overview().loc["direct", "se"] == milk["se"].median()
    assert comparison.disagreements().empty
    assert "agree" in repr(comparison)


def test_comparison_lists_disagreements(milk, milk_model):
    milk.loc[milk["area"] == 2, "spending"] += 0.2
    comparison = sae.compare(milk_model.fit("reml"), fay_herriot("milk", milk).fit("reml"), names=["old", "new"])
    assert comparison.disagreements()["between"].to_dict() == {2: "old, new"}
    assert "in 1 of 43 areas" in repr(comparison)


def test_comparison_refuses_other_areas(milk):
    milk["area"] = [f"county {number}" for number in milk["area"]]
    one, other = fay_herriot("milk", milk), fay_herriot("milk", milk.replace({"county 7": "County 7"}))
    with pytest.raises(sae.InputError, match=r"'County 7' \(did you mean 'county 7'"):
        sae.compare(one.fit(), other.fit("reml"))
    with pytest.raises(sae.InputError, match="county 43"):
        sae.compare(one.fit(), fay_herriot("milk", milk[:-1]).fit("reml"))


def test_html_keeps_names_as_text(milk):
    milk["area"] = [f"<i>{number}" for number in milk["area"]]
    milk.loc[4, "spending"] = 9
    fit = sae.FayHerriot("spending ~ I(n<300)", milk, area="area", se="se").fit("reml")
    for shown in (fit.summary(), fit.check(), sae.compare(fit)):
        html = shown._repr_html_()
        assert "<table" in html
        assert "&lt;" in html
        assert "<i>" not in html
