"""Write `tests/reference/flexible_nuts.csv`: NUTS's posterior of a default poverty map, which the tests hold Gibbs to.

Run it after any change to the flexible model, its priors or its PyMC variables. It takes about six CPU minutes.
"""

import pandas as pd

from benchmarks.harness import ROOT, main
from tests.support.common import parameter_draws
from tests.support.flexible_reference import PROBABILITIES, density_terms, estimates_by_key, skewed_map


def write():
    """Return the posterior of the parameters, having written it with that of the areas and with the model's density."""
    model = skewed_map()
    fit = model.fit(engine="nuts", seed=1, chains=4, draws=10_000)
    convergence = fit._estimation.posterior.convergence
    print(convergence)

    estimates = estimates_by_key(fit)
    draws = parameter_draws(fit)
    quantities = {
        "log_density": density_terms(model),
        "effective_draws": pd.Series({"": convergence.effective_draws}),
        "area_mean": estimates["estimate"],
        "area_sd": estimates["se"],
        "parameter_mean": draws.mean(),
        "parameter_sd": draws.std(),
    }
    for probability in PROBABILITIES:
        quantities[f"parameter_quantile_{probability}"] = draws.quantile(probability)
    table = pd.concat({"nuts": pd.concat(quantities)}, names=["variant", "quantity", "key"])
    table.rename("value").to_csv(ROOT / "tests" / "reference" / "flexible_nuts.csv", float_format="%.10g")
    return fit.parameters()


if __name__ == "__main__":
    main(write=write)
