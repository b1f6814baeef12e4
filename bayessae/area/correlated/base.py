"""What the specifications of the correlated models share."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessae.area.correlated import builder, eblup, hb
from bayessae.area.correlated.cells import Cells
from bayessae.area.known import remedies
from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.neighbours import adjacency
from bayessae.errors import choose, naming
from bayessae.model import Call, Estimators, Model
from bayessae.results.parts import Estimation

_WORDS = {"bym2": "BYM2", "sar": "SAR"}


def on_map(cells: Cells, edges: pd.DataFrame, kind: str | None, argument: str) -> Cells:
    """Give the areas a field over their neighbours. Without a ``kind``, each method chooses its own."""
    labels = cells.areas.labels.get_level_values(0).unique()
    weights, choice = adjacency(edges, labels), choose(argument, kind, (*_WORDS, None))
    islands = labels[np.diff(weights.indptr) == 0]
    described = f"{weights.nnz // 2:,} pairs" + (f"; none for {naming('area', islands)}" if len(islands) else "")
    details = {**cells.details, "Neighbours": described}
    return replace(cells, neighbours=weights, effects=replace(cells.effects, across=choice), details=details)


def settled(cells: Cells, method: str) -> Cells:
    if cells.neighbours is None:
        return cells
    kind = cells.effects.across or ("bym2" if method == "hb" else "sar")
    return replace(
        cells, effects=replace(cells.effects, across=kind), details={**cells.details, "Spatial effects": _WORDS[kind]}
    )


def _settling(estimator: Callable[..., Estimation]) -> Callable[..., Estimation]:
    @wraps(estimator)
    def fit(cells: Cells, call: Call, **options: Any) -> Estimation:
        return estimator(settled(cells, call.method), call, **options)

    return fit


class CorrelatedModel(Model):
    _estimators: ClassVar[Estimators] = {
        "hb": _settling(hb.fit),
        "reml": _settling(eblup.fit),
        "ml": _settling(eblup.fit),
    }

    def _remedies(self) -> Mapping[str, str]:
        return remedies(self._data.link)

    def _blueprint(self, prior: PriorLike) -> Blueprint:
        return builder.blueprint(*builder.resolve(settled(self._data, "hb"), prior))
