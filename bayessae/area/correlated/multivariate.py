"""The specification of the Fay-Herriot model for several outcomes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayessae.area.correlated.base import CorrelatedModel
from bayessae.area.correlated.cells import Cells
from bayessae.area.correlated.effects import Effects
from bayessae.area.known import read_known
from bayessae.area.scaled import Scaled
from bayessae.area.survey import SamplingErrors, read_survey
from bayessae.data.formula import split
from bayessae.data.reading import TableLike, as_frame
from bayessae.data.table import Key, key_of
from bayessae.errors import InputError, choose, listing, naming
from bayessae.numerics.arrays import Array
from bayessae.results.parts import Areas, Combination

type Columns = Mapping[str, str] | Sequence[str] | str | None


class MultivariateFayHerriot(CorrelatedModel):
    """Several outcomes per area, whose sampling errors and area effects may be correlated.

    The methods of `fit` are as in `SpatialFayHerriot`. Estimates are indexed by area and outcome, coefficients are
    named "outcome:term", and ``table("differences")`` has the difference of each pair of outcomes.

    Parameters
    ----------
    formula
        A list with one formula per outcome. An area may lack any of the outcomes.
    data, area, moe_level, transform
        As in `FayHerriot`.
    variance, se, moe, n
        One column per outcome, as a mapping or in the formulas' order. One ``n`` may serve them all.
    covariance
        The columns of sampling covariances, as ``{("y1", "y2"): "v12"}`` or ``{"y1": {"y2": "v12"}}``. Others are zero.
    effects
        "unstructured", "diagonal", or "ar1" over the outcomes in their order, which must then share their units.
    """

    def __init__(
        self,
        formula: Sequence[str],
        data: TableLike,
        *,
        area: Key,
        variance: Columns = None,
        se: Columns = None,
        moe: Columns = None,
        moe_level: float = 0.90,
        covariance: Mapping[Any, Any] | None = None,
        n: Columns = None,
        transform: str | None = None,
        effects: str = "unstructured",
    ) -> None:
        area = key_of(area)
        choose("effects", effects, ("unstructured", "diagonal", "ar1"))
        names = (
            []
            if isinstance(formula, str | Mapping) or not isinstance(formula, Collection)
            else [split(one)[0] for one in formula]
        )
        if len(set(names)) < max(len(names), 2):
            raise InputError(
                "Give a list of formulas, one for each of two or more outcomes, as in ['y1 ~ x', 'y2 ~ x']."
            )
        source, count = as_frame(data), len(names)
        sizes = [n] * count if isinstance(n, str) else n
        given = (
            _by_outcome(value, label, names)
            for label, value in (("variance", variance), ("se", se), ("moe", moe), ("n", sizes))
        )
        parts = [
            read_known(read_survey(f, source, area, k), SamplingErrors(v, s, m, moe_level), transform)
            for f, v, s, m, k in zip(formula, *given, strict=True)
        ]
        scaled = _common_unit([part for part, _ in parts]) if effects == "ar1" else [part for part, _ in parts]
        self.formula, self._areas = "; ".join(formula), _stacked_areas([areas for _, areas in parts], names)
        keys, size = parts[0][1].labels, len(scaled[0].y)

        def stacked(name: str) -> Array:
            return np.column_stack([np.broadcast_to(getattr(part, name), size) for part in scaled]).ravel()

        def blocked(matrices: list[Array]) -> Array:
            return linalg.block_diag(*matrices).reshape(count, size, -1).swapaxes(0, 1).reshape(size * count, -1)

        pairs = list(combinations(range(count), 2))
        signs = np.array([np.eye(count)[j] - np.eye(count)[i] for i, j in pairs])
        index = pd.MultiIndex.from_product(
            [keys, [f"{names[j]} - {names[i]}" for i, j in pairs]], names=[area, "difference"]
        )
        self._data = Cells(
            areas=self._areas,
            terms=[f"{name}:{term}" for name, part in zip(names, scaled, strict=True) for term in part.terms],
            design=blocked([part.survey.design.matrix for part in scaled]),
            x=blocked([part.x for part in scaled]),
            y=stacked("y"),
            variance=stacked("variance"),
            centre=stacked("centre"),
            unit=stacked("unit"),
            offset=np.concatenate([part.offset for part in scaled]),
            to_terms=linalg.block_diag(*(part.to_terms for part in scaled)),
            link=scaled[0].link,
            effects=Effects(None, f"outcomes_{effects}", count),
            group=np.repeat(np.arange(size), count),
            slot=np.tile(np.arange(count), size),
            steps=np.arange(count),
            correlation=_correlation(covariance or {}, parts, names),
            combinations={
                "differences": Combination(index, sparse.csr_array(sparse.kron(sparse.eye_array(size), signs)))
            },
            details={**scaled[0].details, "Effects": effects},
            doubts=(*dict.fromkeys(doubt for part in scaled for doubt in part.doubts), *_apart(scaled, names, effects)),
        )
        self._remember(
            data=source,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            covariance=covariance,
            n=n,
            transform=transform,
            effects=effects,
        )


def _by_outcome(columns: Columns, argument: str, names: list[str]) -> list[Any]:
    if columns is None:
        return [None] * len(names)
    if (
        isinstance(columns, str)
        or len(columns) != len(names)
        or (isinstance(columns, Mapping) and set(columns) != set(names))
    ):
        raise InputError(f"{argument} must name one column for each of {listing(names)}, as a mapping or a list.")
    return [columns[name] for name in names] if isinstance(columns, Mapping) else list(columns)


def _apart(parts: list[Scaled], names: list[str], effects: str) -> list[str]:
    return [
        f"Fewer than 3 areas have both {names[i]!r} and {names[j]!r}, so the data say next to nothing of their "
        "correlation, and neither outcome can borrow from the other. Use effects='diagonal'."
        for i, j in combinations(range(len(names)), 2)
        if effects == "unstructured" and (parts[i].sampled & parts[j].sampled).sum() < 3
    ]


def _common_unit(parts: list[Scaled]) -> list[Scaled]:
    unit = float(np.sqrt(np.mean([part.unit**2 for part in parts])))
    ratios = [(part, part.unit / unit) for part in parts]
    return [replace(p, y=p.y * r, variance=p.variance * r**2, unit=unit, to_terms=p.to_terms / r) for p, r in ratios]


def _stacked_areas(parts: list[Areas], names: list[str]) -> Areas:
    first, count = parts[0], len(names)
    codes = np.repeat(np.arange(len(first.labels)), count), np.tile(np.arange(count), len(first.labels))
    direct, se, n, sampled = (
        np.column_stack([getattr(p, k) for p in parts]).ravel() for k in ("direct", "direct_se", "n", "sampled")
    )
    return Areas(
        pd.MultiIndex([first.labels, names], codes, names=[first.labels.name, "outcome"]),
        (first.order[:, None] * count + np.arange(count)).ravel(),
        ", ".join(names),
        direct,
        se,
        n * sampled,
        sampled,
        lambda: first.columns().take(codes[0]),
        quantities=first.quantities,
    )


def _correlation(covariance: Mapping[Any, Any], parts: list[tuple[Scaled, Areas]], names: list[str]) -> Array:
    table = parts[0][0].survey.table
    pairs: dict[Any, str] = {}
    for key, value in covariance.items():
        pairs |= (
            {(key, other): column for other, column in value.items()} if isinstance(value, Mapping) else {key: value}
        )
    matrices = np.tile(np.eye(len(names)), (len(table), 1, 1))
    for pair, column in pairs.items():
        if not isinstance(pair, tuple) or len(set(pair) & set(names)) != 2 or len(pair) != 2 or pair[::-1] in pairs:
            raise InputError(
                f"Each key of covariance must be another pair of the outcomes {listing(names)}, unlike {pair!r}."
            )
        (i, j), values = map(names.index, pair), table.numbers(column)
        product = parts[i][1].direct_se * parts[j][1].direct_se
        table.refuse(
            (product > 0) & np.isnan(values), column, "is missing", "Give the covariance, or 0 where there is none."
        )
        matrices[:, i, j] = matrices[:, j, i] = np.where(product > 0, values / np.where(product > 0, product, 1), 0)
    if (singular := np.linalg.eigvalsh(matrices)[:, 0] < 1e-8).any():
        raise InputError(
            f"The sampling covariances {listing(map(repr, pairs.values()))} are too large for the variances in "
            f"{naming('area', table.frame.index[singular])}. Check that they are covariances, not correlations."
        )
    return matrices
