"""Every plot draws, and shows the estimates."""

import numpy as np
import pytest

import bayessae as sae
from tests.support.common import simple_model, simulate_areas

KINDS = ["direct", "shrinkage", "intervals", "precision", "residuals", "predictive"]


@pytest.mark.parametrize("areas", [12, 300])
def test_every_plot_draws(areas):
    data = simulate_areas(areas, area_variance=2).assign(area=lambda t: [f"$_{{{key}$" for key in t["area"]])
    data.loc[0, "y"] = np.nan
    model = simple_model(data)
    hb, eblup, bare = model.fit(seed=1, draws=200), model.fit("reml"), model.fit("reml", mse=None)
    comparison = sae.compare(hb, eblup)
    plots = [(hb, KINDS), (eblup, KINDS[:-1]), (bare, KINDS[2:4]), (comparison, ["estimates", "shrinkage"])]
    for figure in (source.plot(kind) for source, kinds in plots for kind in kinds):
        figure.draw_without_rendering()
        assert all(axes.has_data() and axes.get_xlabel() for axes in figure.axes)


def test_direct_plot_shows_the_estimates(milk_model):
    fit = milk_model.fit("reml")
    points = fit.plot("direct").axes[0].collections[0].get_offsets()
    np.testing.assert_array_equal(points, fit.estimates()[["direct", "estimate"]])
    with pytest.raises(sae.InputError, match="Did you mean 'shrinkage'"):
        fit.plot("shrink")
    with pytest.raises(sae.InputError, match="no predictive draws"):
        fit.plot("predictive")
