"""The names on disk of the fields of a quantity and of the regression."""

from collections.abc import Mapping
from typing import Any

from bayessae.results.parts import Regression
from bayessae.results.quantity import Quantity
from bayessae.results.storage.archive import Archive


def quantity_facts(quantity: Quantity) -> dict[str, Any]:
    return {"mean": quantity.mean, "lower": quantity.lower, "upper": quantity.upper, "scale": quantity.scale}


def read_quantity(facts: Mapping[str, Any]) -> Quantity:
    return Quantity(mean=facts["mean"], lower=facts["lower"], upper=facts["upper"], scale=facts["scale"])


def put_regression(archive: Archive, regression: Regression) -> None:
    """Store the arrays, with the names of the terms as the group's facts."""
    archive.put(
        "regression",
        list(map(str, regression.terms)),
        observed=regression.observed,
        fitted=regression.fitted,
        sd=regression.sd,
        design=regression.design,
        noise=regression.sampling_variance,
    )


def read_regression(archive: Archive) -> Regression:
    """Read what `put_regression` stored."""
    arrays = archive.arrays("regression")
    return Regression(
        observed=arrays["observed"],
        fitted=arrays["fitted"],
        sd=arrays["sd"],
        design=arrays["design"],
        terms=archive.facts("regression"),
        sampling_variance=arrays["noise"],
    )
