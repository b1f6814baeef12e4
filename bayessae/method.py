"""A method of `Model.fit`: its estimator, and the options that it takes."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from bayessae.results.parts import Estimation

HB_OPTIONS = ("prior", "engine", "draws", "chains", "extra")
MSE_OPTIONS = ("mse", "replicates", "n_jobs")
ROBUST_OPTIONS = ("mse", "bias_correction", "huber", "replicates", "n_jobs")


class Method(NamedTuple):
    """``estimator(data, call, **options)`` fits a model's data. It has a default for each of the ``options``."""

    estimator: Callable[..., Estimation]
    options: tuple[str, ...]


type Methods = Mapping[str, Method]
