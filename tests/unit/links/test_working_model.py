"""The frequentist working model of false links and other surveys."""

import pytest

import bayessae as sae
from bayessae.unit.general import corrections
from tests.support.linked_world import surveyed, world


def test_a_working_model_that_does_not_converge_gives_its_last_change_and_the_limit(monkeypatch):
    model = surveyed(*world(correct=0.7, z_slope=1.0), correct_link=0.7)
    monkeypatch.setattr(corrections, "_MOST_ROUNDS", 2)
    monkeypatch.setattr(corrections, "_TOLERANCE", 1e-9)
    with pytest.warns(sae.FitWarning, match=r"after 2 rounds a coefficient still changed by \d.*the limit is 1e-09"):
        fit = model.fit("reml")
    assert "*EBLUP by REML, on calibrated covariates" in str(fit.summary())
