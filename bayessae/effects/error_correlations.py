"""The correlations among the errors of an area's direct estimate and of its covariates' readings."""

from collections.abc import Mapping

import numpy as np

from bayessae.data.table import Table
from bayessae.errors import InputError, listing, naming
from bayessae.numerics.arrays import Array

type Pairs = Mapping[tuple[str, str], str]  # the column of covariances for each pair of variables

# Both are eigenvalues of a correlation matrix, and judgements.
_ROUNDING = 1e-3  # how far below zero a singular matrix's may fall, when its entries are rounded to four digits
_LEAST_EIGENVALUE = 1e-6  # to which a singular matrix's is raised


def read_correlations(table: Table, pairs: Pairs, sds: Mapping[str, Array]) -> Array:
    """Return the errors' correlation matrices R, shaped (rows, variables, variables), in the order of their ``sds``.

    An SD is NaN where the variable is missing, and its covariances are then not read. A sample of n units gives a
    singular matrix for n variables or more. That becomes (R + ε I) / (1 + ε), with a tiny ε, and so has an inverse.
    """
    names = list(sds)
    identity = np.eye(len(names))
    matrices = np.tile(identity, (len(table), 1, 1))
    impossible = np.zeros(len(table), dtype=bool)
    for (first, second), column in pairs.items():
        covariance = table.numbers(column)
        sd_product = sds[first] * sds[second]
        needed = sd_product > 0
        remedy = "Give the covariance, or 0 where there is none."
        table.refuse(needed & np.isnan(covariance), column, "is missing", remedy)
        correlation = np.divide(covariance, sd_product, out=np.zeros(len(table)), where=needed)
        if needed.any():  # Beside a variance of zero, a covariance may only be rounding error.
            impossible |= (sd_product == 0) & (np.abs(covariance) > _ROUNDING * np.median(sd_product[needed]))
        else:
            impossible |= (sd_product == 0) & (np.abs(covariance) > 0)
        j = names.index(first)
        k = names.index(second)
        matrices[:, j, k] = correlation
        matrices[:, k, j] = correlation

    least = np.linalg.eigvalsh(matrices)[:, 0]
    impossible |= least < -_ROUNDING
    if impossible.any():
        raise InputError(
            f"The covariances {listing(map(repr, pairs.values()))} are too large for the variances in "
            f"{naming('area', table.frame.index[impossible])}: together they are not positive semi-definite. Check "
            "that they are covariances, not correlations, and that they were smoothed or rescaled if the variances "
            "were."
        )
    ridge = np.maximum(_LEAST_EIGENVALUE - least, 0)[:, None, None]
    return (matrices + ridge * identity) / (1 + ridge)
