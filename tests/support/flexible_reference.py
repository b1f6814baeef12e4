"""A default poverty map that is small enough for NUTS, whose results are kept in `reference/flexible_nuts.csv`.

NUTS takes minutes to compile and sample it. `python -m benchmarks.samplers.flexible_reference` writes the file anew.
"""

import numpy as np
import pandas as pd

import bayessae as sae
from tests.support.common import log_density

#: The posterior quantiles of each parameter that are kept.
PROBABILITIES = (0.1, 0.5, 0.9)


def skewed_map():
    """Twelve areas with 0 to 33 records, slopes and spreads of their own, and log incomes with a long lower tail."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(12), 60)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    errors = np.log(rng.gamma(2, size=len(area))) * rng.lognormal(-0.7, 0.3, 12)[area]
    slopes = rng.normal(0.4, 0.15, 12)
    effects = rng.normal(0, 0.3, 12)
    census["y"] = np.exp(slopes[area] * census["x"] + effects[area] + errors)
    sample = census[census.index % 60 < 3 * area]
    return sae.PovertyMap("y ~ x", sample, area="area", census=census, line=1, indicators=["headcount", "median"])


def density_terms(model):
    """Return the log density of each variable of ``model.build()``, at one fixed point."""
    terms = log_density(model.build(), [])[1]
    return pd.Series({name: term.sum() for name, term in terms.items()})


def estimates_by_key(fit):
    """Return the estimates under text keys, such as "3 headcount"."""
    table = fit.estimates()
    return table.set_axis([f"{area} {indicator}" for area, indicator in table.index])
