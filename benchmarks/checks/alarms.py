"""How often a model that is right warns, or fails a check."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.harness import main, repeat
from tests.support import simulations as s

CASES = {
    "Fay-Herriot": (s.fay_herriot, ("reml", "reblup", "hb")),
    "log": (partial(s.fay_herriot, transform="log"), ("reml", "hb")),
    "smoothed": (s.smoothed, ("reml", "slow hb")),
    "proportion": (s.proportion, ("reml", "slow hb")),
    "rare event": (partial(s.proportion, centre=-3.5), ("reml", "slow hb")),
    "noisy covariate": (s.noisy_covariate, ("moment", "ml", "slow hb")),
    "spatial": (s.spatial, ("reml", "hb")),
    "temporal": (partial(s.temporal, sampling_correlation=0.5), ("reml", "slow hb")),
    "multivariate": (s.multivariate, ("reml", "slow hb")),
    "sub-areas": (s.sub_areas, ("reml", "hb")),
    "nested error": (s.nested_error, ("reml", "reblup", "mquantile", "hb")),
    "unequal variances": (partial(s.nested_error, variance_by="size"), ("reml", "hb")),
    "weights": (partial(s.weighted, informative=True), ("reml", "hb")),
    "mixture": (partial(s.nested_error, errors="mixture"), ("slow hb",)),
    "outlying units": (partial(s.nested_error, errors="mixture", area_outliers=False), ("em",)),
    "other surveys": (s.surveys, ("reml", "slow hb")),
    "linked": (s.linked, ("reml", "reblup", "slow hb")),
    "linked mixture": (partial(s.linked, register=True, errors="mixture"), ("slow hb",)),
    "poverty": (s.poverty, ("reml", "hb")),
}


def alarms(rng, name, method, count):
    """Return the start of each warning and the name of each failed check, and the coverage."""
    model, truth = CASES[name][0](rng, count)
    method = method.replace("slow hb", "hb")
    options = {"replicates": 20} if (name, method) in (("poverty", "reml"), ("other surveys", "reml")) else {}
    options = {"replicates": 20} if name == "noisy covariate" and method != "hb" else options
    fit = model.fit(method, seed=int(rng.integers(2**31)), **options)
    checks, table = fit.check(brown=True), fit.estimates()
    found = [text[:60] for text in fit.warnings] + list(checks.index[~checks["passed"]])
    return found, ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def study(count, sampled, replicates, only=None):
    """A variance or a correlation on its bound is a true warning, and is counted apart.

    The fits by "slow hb" draw from the posterior, and so are a study of their own, with fewer replicates.
    """
    rows = {}
    for name, (_, methods) in CASES.items():
        for method in methods:
            if (method == "slow hb") != sampled or (name == "spatial" and count > 1000) or (only and name not in only):
                continue
            found, coverage = zip(
                *repeat(alarms, replicates, name, method, count, jobs=1 if sampled else -1), strict=True
            )
            false = [[text for text in one if "estimated at" not in text] for one in found]
            rows[name, method] = {
                "alarms %": 100 * np.mean([bool(one) for one in false]),
                "on a bound %": 100 * np.mean([len(a) > len(b) for a, b in zip(found, false, strict=True)]),
                "coverage": 100 * np.mean(coverage),
                "commonest": dict(Counter(text for one in false for text in one).most_common(4)),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    main(
        small=lambda replicates=300: study(30, False, replicates),
        medium=lambda replicates=200: study(300, False, replicates),
        large=lambda replicates=40: study(3000, False, replicates),
        small_slow=lambda replicates=100: study(30, True, replicates),
        medium_slow=lambda replicates=20: study(300, True, replicates),
        large_slow=lambda replicates=3: study(3000, True, replicates),
    )
