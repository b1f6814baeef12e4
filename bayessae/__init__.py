"""Small area estimation: hierarchical Bayes models in PyMC, beside their EBLUP counterparts.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayessae.errors import FitWarning, InputError

if TYPE_CHECKING:
    from bayessae import datasets
    from bayessae.area.models import AreaCount, AreaProportion, FayHerriot, SmoothedFayHerriot
    from bayessae.area.presets import (
        MeasurementErrorFayHerriot,
        MultivariateFayHerriot,
        SpatialFayHerriot,
        SubAreaFayHerriot,
        TemporalFayHerriot,
    )
    from bayessae.comparison import compare
    from bayessae.data.reading import read_table
    from bayessae.design.direct import direct
    from bayessae.fit import Fit, load
    from bayessae.selection import select
    from bayessae.unit.models import NestedError
    from bayessae.unit.poverty.model import PovertyMap
    from bayessae.unit.presets import LinkedNestedError, MeasurementErrorNestedError
    from bayessae.validation.validate import validate

__version__ = "0.1.0"
__all__ = [
    "AreaCount",
    "AreaProportion",
    "FayHerriot",
    "Fit",
    "FitWarning",
    "InputError",
    "LinkedNestedError",
    "MeasurementErrorFayHerriot",
    "MeasurementErrorNestedError",
    "MultivariateFayHerriot",
    "NestedError",
    "PovertyMap",
    "SmoothedFayHerriot",
    "SpatialFayHerriot",
    "SubAreaFayHerriot",
    "TemporalFayHerriot",
    "compare",
    "datasets",
    "direct",
    "load",
    "read_table",
    "select",
    "validate",
]

_HOMES = {
    "FayHerriot": "area.models",
    "AreaCount": "area.models",
    "AreaProportion": "area.models",
    "MeasurementErrorFayHerriot": "area.presets",
    "SmoothedFayHerriot": "area.models",
    "NestedError": "unit.models",
    "MeasurementErrorNestedError": "unit.presets",
    "LinkedNestedError": "unit.presets",
    "MultivariateFayHerriot": "area.presets",
    "SpatialFayHerriot": "area.presets",
    "SubAreaFayHerriot": "area.presets",
    "TemporalFayHerriot": "area.presets",
    "PovertyMap": "unit.poverty.model",
    "Fit": "fit",
    "compare": "comparison",
    "direct": "design.direct",
    "load": "fit",
    "read_table": "data.reading",
    "select": "selection",
    "validate": "validation.validate",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("bayessae.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayessae' has no attribute {name!r}")
    return getattr(import_module(f"bayessae.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
