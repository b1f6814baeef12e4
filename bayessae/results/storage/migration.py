"""Bring the groups of an older saved fit up to the current format. Later formats only add to format 2."""

import numpy as np
import pandas as pd

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Normal
from bayessae.results.quantity import Quantity
from bayessae.results.storage.archive import Archive
from bayessae.results.storage.fields import quantity_facts


def from_format_1(archive: Archive) -> None:
    """Format 1 has each estimate's range but not its kind, and a standard error alone for each sum of estimates."""
    facts, arrays, areas = archive.facts("fit"), archive.arrays("fit"), archive.frame("areas")
    lower, upper = (np.broadcast_to(end, len(areas)) for end in arrays.pop("support"))
    scale = facts["details"].get("Scale", "identity").partition(",")[0]
    quantities = [Quantity(True, float(lower[0]), float(upper[0]), scale)]
    if facts["model"] == "PovertyMap":  # Only its means have direct standard errors.
        parts = (areas.index.codes[-1] == k for k in range(len(areas.index.levels[-1])))
        quantities = [
            Quantity(bool(areas["direct_se"][own].notna().any()), float(lower[own][0]), float(upper[own][0]))
            for own in parts
        ]
    archive.put(
        "fit",
        facts
        | {"quantities": list(map(quantity_facts, quantities)), "remedies": {}, "key": [str(areas.index.names[0])]},
        **arrays,
    )
    for name in facts["combinations"]:
        if "se" in (table := archive.frame(f"combination_{name}")):
            matrix = archive.matrix(f"matrix_{name}", len(areas))
            values = Normal(matrix @ archive.marginals("theta").estimate, table["se"].to_numpy())
            archive.put_marginals(f"values_{name}", values)
    _add_what_brown_needs(archive, areas, arrays["shrinkage"])


def _add_what_brown_needs(archive: Archive, areas: pd.DataFrame, shrinkage: Array) -> None:
    regression, residuals = archive.arrays("regression"), archive.frame("residuals")["residual"]
    shrinkage, labels = shrinkage[areas["sampled"]], areas.index[areas["sampled"]]
    if labels.nlevels > residuals.index.nlevels:  # A poverty map is checked by area.
        first = ~labels.get_level_values(0).duplicated()
        shrinkage, labels = shrinkage[first], labels.get_level_values(0)[first]
    noise = np.maximum(shrinkage, 1e-6) * regression["sd"] ** 2
    archive.put("regression", archive.facts("regression"), **regression, noise=noise)
    archive.put("discrepancies", **archive.arrays("discrepancies"), scores=residuals.reindex(labels).to_numpy())
