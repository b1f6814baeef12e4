"""What an audit's own sampling error adds to a frequentist fit of linked records."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Marginals, Normal, clipped
from bayessae.numerics.population_sums import Predictor
from bayessae.results.cells import Cells
from bayessae.results.parts import Combination, Estimation, error_root_of
from bayessae.results.ranges import moved_to
from bayessae.unit.inputs.link_quality import LinkQuality

_STEP = 0.03  # in a probability, for the derivatives: a judgement, well above the refits' tolerances
_AUDIT_STREAM = 6

type Refit = Callable[[Array], Estimation]
type Support = tuple[Any, Any]


@dataclass(frozen=True)
class _Slopes:
    """Backward differences of a fit in each audited block's probability λ of a right link."""

    fit: Estimation
    lower: Sequence[Estimation]  # by block: the refit with that block's λ one step lower
    factors: Array  # by block: SD(λ̂) / the step

    @classmethod
    def of(cls, fit: Estimation, quality: LinkQuality, refit: Refit) -> "_Slopes":
        """Refit once for each block whose λ̂ has a sampling error."""
        lower = []
        factors = []
        for block in np.flatnonzero(quality.variance > 0):
            step = min(_STEP, quality.probability[block] / 2)
            probability = quality.probability.copy()
            probability[block] -= step
            lower.append(refit(probability))
            factors.append(np.sqrt(quality.variance[block]) / step)
        return cls(fit=fit, lower=lower, factors=np.array(factors))

    def moves(self, value: Callable[[Estimation], Array]) -> Array:
        """Return SD(λ̂_q) ∂ value / ∂ λ_q, shaped (blocks, values)."""
        at_estimate = value(self.fit)
        at_lower = np.reshape([value(refit) for refit in self.lower], (len(self.lower), len(at_estimate)))
        return self.factors[:, None] * (at_estimate - at_lower)


def with_audit_error(result: Estimation, quality: LinkQuality, refit: Refit | None, support: Support) -> Estimation:
    """Add the error Σ_q (∂ estimate / ∂ λ_q) (λ̂_q − λ_q), which all areas and groups share.

    ``refit`` gives point estimates at other probabilities. The areas' means lie within their ``support``.
    """
    if refit is not None:
        result = _with_errors(_Slopes.of(result, quality, refit), support)
    audited = clipped(Normal(quality.probability, np.sqrt(quality.variance)), 0, 1)
    names = [f"correct_link[{block}]" for block in quality.blocks]
    return replace(result, parameters=[*result.parameters, (names, audited)])


def _with_errors(slopes: _Slopes, support: Support) -> Estimation:
    """Add the audit's error to the estimates, the coefficients, and all from which their sums are worked out."""
    fit = slopes.fit
    adjusting = fit.adjusting
    moves = slopes.moves(lambda refit: refit.theta.estimate)
    theta = _widened(fit.theta, moves, support)
    (terms, coefficients), *others = fit.parameters
    coefficient_variance = (slopes.moves(lambda refit: refit.parameters[0][1].estimate) ** 2).sum(axis=0)
    coefficients = Normal(coefficients.estimate, np.sqrt(coefficients.se**2 + coefficient_variance))

    def errors(known: Callable[[], Array]) -> Array:
        return error_root_of(np.vstack([known() * fit.theta.se, moves]), theta.se)

    def truths(known: Callable[[], Array]) -> Array:
        return _moved_means(known(), moves, support)

    def combined(sums: Combination) -> Marginals:
        assert sums.values is not None
        return _widened(sums.values(), (sums.matrix @ moves.T).T, (-np.inf, np.inf))

    if adjusting.error_root is not None:
        adjusting = replace(adjusting, error_root=partial(errors, adjusting.error_root))
    if adjusting.truths is not None:
        adjusting = replace(adjusting, truths=partial(truths, adjusting.truths))
    if adjusting.cells is not None:
        make = cache(partial(_moved_cells, slopes, moves, support))
        adjusting = replace(adjusting, cells=adjusting.cells._replace(make=make))
    return replace(
        fit,
        theta=theta,
        parameters=[(terms, coefficients), *others],
        adjusting=adjusting,
        combinations={name: replace(sums, values=partial(combined, sums)) for name, sums in fit.combinations.items()},
    )


def _widened(values: Marginals, moves: Array, support: Support) -> Marginals:
    """Add Σ_q move_q² to each MSE. A skewed interval is stretched by the same factor as its standard error."""
    variance = (moves**2).sum(axis=0)
    if isinstance(values, Normal):
        return Normal(values.estimate, np.sqrt(values.se**2 + variance))
    return moved_to(values, values.estimate, np.sqrt(1 + variance / np.maximum(values.se**2, 1e-300)), support)


def _scores(draws: int, blocks: int) -> Array:
    """Return each draw's standardised error of each block's λ̂: the same ones on every call."""
    return np.random.default_rng(_AUDIT_STREAM).standard_normal((draws, blocks))


def _moved_means(means: Array, moves: Array, support: Support) -> Array:
    return np.clip(means + _scores(len(means), len(moves)) @ moves, *support)


def _cells(fit: Estimation) -> Cells:
    assert fit.adjusting.cells is not None
    return fit.adjusting.cells.make()


def _moved_cells(slopes: _Slopes, moves: Array, support: Support) -> Cells:
    """Move each draw's coefficients, and the areas' means with them, by that draw's errors of λ̂."""
    cells = _cells(slopes.fit)
    assert cells.plug_in is not None
    best, means = cells.plug_in
    scores = _scores(len(means), len(moves))

    def dense(part: int, fit: Estimation) -> Array:
        plugged = _cells(fit).plug_in
        assert plugged is not None
        return plugged[0][part].dense[0]

    dense_moves = [slopes.moves(partial(dense, part)) for part in range(len(best))]

    def predictors() -> Iterator[list[Predictor]]:
        start = 0
        for block in cells.predictors():
            in_block = scores[start : start + len(block[0].dense)]
            yield [
                replace(part, dense=part.dense + in_block @ move) for part, move in zip(block, dense_moves, strict=True)
            ]
            start += len(in_block)

    return replace(cells, predictors=predictors, plug_in=(best, _moved_means(means, moves, support)))
