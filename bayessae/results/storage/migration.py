"""Bring the groups of an older saved fit up to the current format. Later formats only add to format 2."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Normal
from bayessae.results.quantity import Quantity
from bayessae.results.storage.archive import Archive
from bayessae.results.storage.fields import quantity_facts

_LEAST_SHRINKAGE = 1e-6  # keeps the sampling variances above zero, since Brown's checks divide by them


def from_format_1(archive: Archive) -> None:
    """Add what format 1 lacks, in place.

    It has each estimate's range but not its kind, and a standard error alone for each sum of estimates.
    """
    facts = archive.facts("fit")
    arrays = archive.arrays("fit")
    areas = archive.frame("areas")
    quantities = _quantities(facts, areas, arrays.pop("support"))
    facts["quantities"] = [quantity_facts(quantity) for quantity in quantities]
    facts["remedies"] = {}
    facts["key"] = [str(areas.index.names[0])]
    archive.put("fit", facts, **arrays)
    _add_combination_values(archive, facts["combinations"], len(areas))
    _add_what_brown_needs(archive, areas, arrays["shrinkage"])


def _quantities(facts: Mapping[str, Any], areas: pd.DataFrame, support: Array) -> list[Quantity]:
    """Work out the estimates' kinds. All are means, but for a poverty map's indicators with no direct se."""
    lower = np.broadcast_to(support[0], len(areas))
    upper = np.broadcast_to(support[1], len(areas))
    if facts["model"] != "PovertyMap":
        scale = facts["details"].get("Scale", "identity").partition(",")[0]
        return [Quantity(mean=True, lower=float(lower[0]), upper=float(upper[0]), scale=scale)]
    quantities = []
    for indicator in range(len(areas.index.levels[-1])):
        rows = areas.index.codes[-1] == indicator
        is_mean = bool(areas["direct_se"][rows].notna().any())
        quantities.append(Quantity(mean=is_mean, lower=float(lower[rows][0]), upper=float(upper[rows][0])))
    return quantities


def _add_combination_values(archive: Archive, names: Iterable[str], estimate_count: int) -> None:
    """Give a frequentist fit's sums of estimates normal intervals, from their standard errors."""
    for name in names:
        table = archive.frame(f"combination_{name}")
        if "se" in table:
            matrix = archive.matrix(f"matrix_{name}", estimate_count)
            estimate = matrix @ archive.marginals("theta").estimate
            archive.put_marginals(f"values_{name}", Normal(estimate, table["se"].to_numpy()))


def _add_what_brown_needs(archive: Archive, areas: pd.DataFrame, shrinkage: Array) -> None:
    """Add the sampling variances, D_i = B_i sd_i² for the shrinkage B, and the residuals in the working order."""
    regression = archive.arrays("regression")
    residuals = archive.frame("residuals")["residual"]
    shrinkage = shrinkage[areas["sampled"]]
    labels = areas.index[areas["sampled"]]
    if labels.nlevels > residuals.index.nlevels:  # A poverty map is checked by area.
        first_of_area = ~labels.get_level_values(0).duplicated()
        shrinkage = shrinkage[first_of_area]
        labels = labels.get_level_values(0)[first_of_area]
    sampling_variance = np.maximum(shrinkage, _LEAST_SHRINKAGE) * regression["sd"] ** 2
    archive.put("regression", archive.facts("regression"), **regression, noise=sampling_variance)
    archive.put("discrepancies", **archive.arrays("discrepancies"), scores=residuals.reindex(labels).to_numpy())
