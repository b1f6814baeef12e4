"""The level of the tests of coefficients."""

import numpy as np
import pandas as pd

from benchmarks.harness import main, repeat
from tests.support.common import simple_model, simulate_areas


def _rejected(rng, areas):
    table = simulate_areas(areas, seed=rng).assign(noise=rng.normal(size=areas))
    return simple_model(table, "y ~ x + noise").fit("reml").parameters(tests=True).loc["noise", "p_value"] < 0.05


def coefficients(replicates=600):
    """How often a covariate without any effect has p < 0.05."""
    rates = pd.Series({areas: np.mean(repeat(_rejected, replicates, areas, jobs=1)) for areas in (15, 50)})
    return 100 * pd.DataFrame({"rejected": rates, "mcse": np.sqrt(rates * (1 - rates) / replicates)})


if __name__ == "__main__":
    main(coefficients=coefficients)
