"""Every keyword of a class reaches its model, and every option of a method reaches its estimator."""

import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayessae as sae
from bayessae.engines.routes import METHODS
from bayessae.model import keywords_of, public_models
from bayessae.unit.estimators import every_route


@pytest.mark.parametrize("name", public_models())
def test_a_constructor_passes_each_keyword_on_under_its_own_name(name, monkeypatch):
    passed = {}
    monkeypatch.setattr(
        sae.model.Model, "__init__", lambda _, formula, **keywords: passed.update(keywords, formula=formula)
    )
    model = public_models()[name]
    given = {keyword: object() for keyword in keywords_of(model)}
    model(**given)
    assert passed == given


def test_a_method_lists_the_options_that_its_estimator_takes():
    methods = [method for model in public_models().values() for method in model._all_methods.values()]
    methods += [route for name in METHODS for route in every_route(name)]
    compared = 0
    for estimator, options in methods:
        function = estimator.args[0] if isinstance(estimator, partial) else estimator
        parameters = inspect.signature(function).parameters.values()
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            assert [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY] == list(
                options
            )
            compared += 1
    assert compared > 40


def test_a_default_choice_is_not_the_namesake_of_a_column(milk):
    """The default link is "logit", and a column is found whatever its case."""
    table = milk.assign(share=0.3, LOGIT=milk["se"])
    assert sae.AreaProportion("share ~ Logit", table, area="area", n="n").formula == "share ~ Logit"


@pytest.mark.parametrize("attrs", [{"notes": "abc"}, {"notes": None, "paths": 3}, {"columns": {"se": "a label"}}])
def test_a_users_own_attrs_change_nothing(milk, attrs):
    def summary(table):
        return sae.FayHerriot("spending ~ 1", table, area="area", se="se").fit("reml", seed=1).summary()

    marked = milk.copy()
    marked.attrs = attrs
    assert summary(marked) == summary(milk)


@pytest.mark.parametrize(
    "wrong", [{"indicators": None}, {"household_size": ["x"]}, {"block": ["x"], "correct_link": 0.9}, {"time": ["x"]}]
)
def test_an_argument_of_the_wrong_type_is_named(wrong):
    census = pd.DataFrame({"area": np.repeat(np.arange(10), 10), "x": np.arange(100) % 7})
    sample = census.assign(y=np.random.default_rng(0).lognormal(size=100))[::2]
    with pytest.raises(sae.InputError, match=next(iter(wrong)).removesuffix("s")):
        sae.PovertyMap("y ~ x", sample, area="area", census=census, **wrong)
