"""What `select` refuses, and that its advice can be followed."""

import pytest

import bayessae as sae
from tests.support.common import simple_model, simulate_areas
from tests.support.contract_cases import CASES


def test_a_semicolon_in_a_name_is_no_second_formula():
    data = simulate_areas().rename(columns={"x": "rent; monthly"})
    assert sae.select(simple_model(data, "y ~ `rent; monthly`")).index[0] == "y ~ `rent; monthly`"


def test_a_model_without_a_likelihood_is_sent_to_loo():
    case = CASES["Mixture"]
    with pytest.raises(sae.InputError, match="give criterion='loo'"):
        sae.select(case.make(case.tables()))


def test_a_method_that_the_model_lacks_is_sent_to_one_that_it_has():
    case = CASES["AreaCount"]
    model = case.make(case.tables())
    with pytest.raises(sae.InputError, match=r"Choose from .*'ml'"):
        sae.select(model, method="reml")
    assert sae.select(model, method="ml")["aic"].notna().all()
