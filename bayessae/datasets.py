"""Example tables that ship with the package. Credit their collectors wherever you use them."""

from importlib.resources import files

import pandas as pd

from bayessae.errors import choose

__all__ = ["describe", "load", "names"]

_CROPS = (
    "US Department of Agriculture, 1978 June Enumerative Survey and LANDSAT; Battese, Harter and Fuller (1988). "
    "Copy from samplics 0.6.1 (MIT licence)."
)
_SCHOOLS = "California Department of Education; samples drawn by T. Lumley. Copy from the R package survey 4.1-1."
_SIDS = "North Carolina vital records; Cressie and Read (1985). Copy from the R package spData 2.2.1 (CC0)."

_TABLES = {
    "milk": (
        "Mean household spending on fresh milk in 43 US areas in 1989, with standard errors and sample sizes.",
        "US Consumer Expenditure Survey; Arora and Lahiri (1997), with the regions of You and Chapman (2006). "
        "Copy from samplics 0.6.1 (MIT licence).",
    ),
    "crop_segments": (
        "Hectares of corn and soybeans, and satellite pixel counts, in 37 sampled segments of 12 Iowa counties. "
        "The 33rd row (Hardin) is a known outlier.",
        _CROPS,
    ),
    "crop_counties": ("The number of segments and the mean pixel counts in each of the 12 Iowa counties.", _CROPS),
    "schools_population": ("The Academic Performance Index of all 6,194 California schools.", _SCHOOLS),
    "schools_stratified": ("A sample of those schools, stratified by stype, with weights pw.", _SCHOOLS),
    "schools_clustered": ("A two-stage sample of those schools (dnum, then snum), with weights pw.", _SCHOOLS),
    "sids_counties": ("Births and sudden infant deaths in the 100 counties of North Carolina.", _SIDS),
    "sids_neighbours": ("Pairs of neighbouring North Carolina counties, by CNTY.ID.", _SIDS),
}


def names() -> list[str]:
    """List the tables that `load` knows."""
    return list(_TABLES)


def describe(name: str) -> str:
    """Say what a table holds and who collected it."""
    contents, credit = _TABLES[choose("name", name, _TABLES)]
    return f"{contents}\nCredit: {credit}"


def load(name: str) -> pd.DataFrame:
    """Return a fresh copy of a table."""
    with files("bayessae.data").joinpath("bundle", f"{choose('name', name, _TABLES)}.csv").open("rb") as file:
        return pd.read_csv(file)
