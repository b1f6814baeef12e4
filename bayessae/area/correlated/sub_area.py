"""The specification of the Fay-Herriot model for sub-areas within areas."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayessae.area.correlated.base import CorrelatedModel
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.effects import Effects
from bayessae.area.known import read_known
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.data.keys import encode
from bayessae.data.reading import TableLike
from bayessae.data.table import Key, key_of
from bayessae.errors import InputError
from bayessae.results.parts import Combination


class SubAreaFayHerriot(CorrelatedModel):
    """The two-level model of Torabi and Rao (2014): sub-areas share an effect of their parent, and have their own.

    The methods of `fit` are as in `SpatialFayHerriot`. ``table("parents")`` has the parents' estimates, which are the
    weighted means of their sub-areas'.

    Parameters
    ----------
    formula, data, variance, se, moe, moe_level, n, transform
        As in `FayHerriot`, with one row per sub-area.
    area, parent
        The columns of the sub-areas' keys, which must differ across parents too, and of their parents' keys.
    size
        The column of the sub-areas' weights in their parents, such as their populations. By default they are equal.
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: Key,
        parent: str,
        size: str | None = None,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        n: str | None = None,
        transform: str | None = None,
    ) -> None:
        area = key_of(area)
        survey = read_survey(formula, data, area, n)
        scaled, areas = read_known(survey, SamplingErrors(variance, se, moe, moe_level), transform)
        (upper, parents), count = encode(survey.table, parent), len(survey.direct)
        sampled = np.bincount(upper, survey.sampled)
        if np.count_nonzero(sampled) < 3 or sampled.max() < 2:
            raise InputError(
                f"Too few areas: column {parent!r} needs at least 3 parents with a sample, and 2 sampled sub-areas in "
                f"some. With fewer, use FayHerriot with C({parent}) in the formula."
            )
        weights = np.ones(count) if size is None else survey.table.positive(size)
        matrix = sparse.csr_array((weights / np.bincount(upper, weights)[upper], (upper, np.arange(count))))
        self.formula, self._areas = formula, areas if size is None else replace(areas, size=weights)
        self._data = replace(
            Cells.of(scaled, self._areas, Effects("parent", "cell")),
            upper=upper,
            combinations={"parents": Combination(parents, matrix)},
            details={
                **scaled.details,
                "Parents": f"{len(parents):,}, as means weighted {f'by {size}' if size else 'equally'}",
            },
        )
        self._remember(
            data=survey.source,
            area=area,
            parent=parent,
            size=size,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            n=n,
            transform=transform,
        )
