"""AreaCount beside published Stan posteriors and R's mixed models. It needs the outside data of the tests."""

import io
import subprocess

import numpy as np
import pandas as pd

import bayessae as sae
from benchmarks.harness import main


def stan():
    """Gaps in means, in Stan's posterior SDs, and ratios of SDs."""
    from tests.support.disease_maps import MAPS, beside_stan

    return pd.concat({name: beside_stan(name) for name in MAPS})


_R = """
d <- read.csv(file("stdin")); suppressMessages({library(lme4); library(glmmTMB)})
a <- glmer(observed ~ aff + (1 | area) + offset(log(expected)), d, poisson)
b <- glmmTMB(observed ~ aff + (1 | area) + offset(log(expected)), d, poisson)
c <- glmmTMB(observed ~ aff + (1 | area) + (1 | group) + offset(log(expected)), d, poisson)
cat("lme4", fixef(a), VarCorr(a)$area, NA, logLik(a), "\\n", sep = ",")
cat("glmmTMB", fixef(b)$cond, VarCorr(b)$cond$area, NA, logLik(b), "\\n", sep = ",")
cat("glmmTMB grouped", fixef(c)$cond, unlist(VarCorr(c)$cond), logLik(c), "\\n", sep = ",")
"""


def likelihood():
    """Scotland's districts, alone and in groups of seven. It needs Debian's r-cran-lme4 and r-cran-glmmtmb."""
    from tests.support.disease_maps import scotland

    table = scotland()[0].eval("group = (area - 1) // 7")
    said = subprocess.run(["Rscript", "-e", _R], input=table.to_csv(), capture_output=True, text=True, check=True)
    names = ["Intercept", "aff", "area_variance", "group_variance", "log_likelihood"]
    result = pd.read_csv(io.StringIO(said.stdout), header=None, index_col=0).iloc[:, :5].set_axis(names, axis=1)
    for name, more in {"ours": "", "ours grouped": " + (1 | group)"}.items():
        fit = sae.AreaCount(f"observed ~ aff{more}", table, area="area", exposure="expected").fit("ml")
        result.loc[name] = np.append(fit.parameters()["estimate"].reindex(names[:4]), fit.criteria().iloc[0])
    return result.map("{:.6f}".format)


if __name__ == "__main__":
    main(stan=stan, likelihood=likelihood)
