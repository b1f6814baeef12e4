"""What splitting any model's data gives. The arrays run over the fit's estimates, in the working order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessae.model import Model
from bayessae.numerics.arrays import Array

FOLDS = 5  # K; the custom in cross-validation


@dataclass(frozen=True)
class Split:
    """One of the K parts of the data, held out."""

    without: Callable[[Model], Model]  # states a model again, on the other parts
    held_out: Array  # that part's estimate, less the direct one from all the data; NaN for an area with nothing in it


@dataclass(frozen=True)
class Splitting:
    """A way to split the data, with the direct estimates against which fits are scored."""

    labels: pd.Index
    direct: Array  # from all the data
    variance: Array  # an estimate of their sampling variance; NaN for an area that cannot be scored
    round: Callable[[np.random.Generator], Iterator[Split]]  # splits the data at random, and yields the K parts
    described: str  # for the verdict
