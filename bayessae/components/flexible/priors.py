"""The priors of flexible errors, for PyMC and for the Gibbs sampler. Scales are in SDs of a first fit's residuals.

All are judgements, and are the same for all data.
"""

import numpy as np

#: Of a Dirichlet prior on the three normals' common shares. The third is the wide one.
SHARES = np.array([4.0, 4.0, 1.0])
#: The means and the shape of inverse gammas on the normals' variances, before the mixture is standardised.
VARIANCES = np.array([0.5, 1.0, 2.5])
VARIANCE_SHAPE = 3.0
VARIANCE_RATES = (VARIANCE_SHAPE - 1) * VARIANCES
#: Of normals on their means, likewise.
MEAN_SD = 0.5 * np.sqrt(VARIANCES)

#: Of a lognormal on the likeness κ. An area's share of the wide normal is Beta(κ w, κ (1 − w)), for the common share w.
LOG_LIKENESS_MEAN = np.log(10)
LOG_LIKENESS_SD = 0.7

#: An area's log scale is N(link × its effect, spread²). The link is normal, and the spread gamma.
LINK_SD = 0.3
SPREAD_SHAPE = 1.5
SPREAD_RATE = 10.0

#: Of normals on the coefficients of the log scale's trend in the regression value.
TREND_SD = 0.2

#: A stretch is (ν − 2) / χ²(ν), which has the mean 1 and makes the effect Student's t on ν degrees of freedom.
STRETCH_DF = 5
