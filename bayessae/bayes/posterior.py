"""A fit's draws, made when first asked for, and their assembly into ArviZ's DataTree."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayessae.bayes.axes import Axes, storable_name
from bayessae.bayes.nuts import Convergence, Run, Sample, Sampling, diagnose
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical, Marginals

if TYPE_CHECKING:
    import xarray as xr

_CHECKED_CELLS, _BLOCK_CELLS = 6_000_000, 2_000_000

type Groups = dict[str, xr.Dataset]


class DrawBlock(NamedTuple):
    """Some draws of a variable by area. The ``rows`` are all draws, or lie within one chain."""

    group: str
    name: str
    axes: Axes
    rows: slice
    values: Array


@dataclass(frozen=True)
class Predictive:
    """Per draw and sampled area, with the area's own effect integrated out."""

    replicated: Array  # a new direct estimate
    log_likelihood: Callable[[], Array]  # of the area's data
    scores: Array | Callable[[], Array]

    @cached_property
    def residuals(self) -> Array:
        """The observed one as a normal score: standard normal if the model is right."""
        return self.scores() if callable(self.scores) else self.scores


@dataclass(frozen=True)
class IndependentDraws:
    """A function that makes so many independent draws, and the summary's words for the engine behind it.

    With a ``summary`` of the areas and their mean shrinkage, the estimates need no draws.
    """

    draw: Callable[[int, np.random.Generator], Sample]
    engine: str = "exact (numerical integration)"
    summary: tuple[Marginals, Array] | None = None


class Posterior(ABC):
    """Draws of the parameters, from which a model's subclass recovers the areas.

    Each stage has a random stream of its own, so the numbers do not depend on what was asked for first.
    """

    #: The dimensions, beyond chain and draw, of the variables that users see. Others in the sample stay private.
    dims: Mapping[str, tuple[str, ...]] = MappingProxyType({"coefficients": ("term",), "area_variance": ()})
    #: The same for variables that only `tree` shows.
    unsummarised: Mapping[str, tuple[str, ...]] = MappingProxyType({})
    #: The number of areas, if their draws may be made a few at a time.
    width: int = 0
    #: Whether no draw can leave the range of its quantity.
    bounded: bool = False
    #: Each area's, if the draws of the shrinkage are those of `shrinkage_of`.
    precision: Array | None = None

    def __init__(
        self,
        source: Run | IndependentDraws,
        sampling: Sampling,
        coords: Mapping[str, Any],
    ) -> None:
        self.source, self.sampling, self.coords = source, sampling, coords

    @abstractmethod
    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Return ``theta``, ``shrinkage`` and any other variables of the areas, each shaped (draws, areas)."""

    @abstractmethod
    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        """Predict the direct estimates of the sampled areas."""

    def rng(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([self.sampling.seed, stage])

    @cached_property
    def convergence(self) -> Convergence | None:
        """None for independent draws. The Gibbs sampler is judged on every shown parameter and every estimate."""
        if not isinstance(self.source, Run):
            return None
        if self.source.sampler == "NUTS":
            return self.source.convergence
        shape = self.sampling.chains, self.sampling.draws, -1
        return diagnose({name: self.columns(name).reshape(shape) for name in (*self.dims, "theta")}, None)

    @property
    def engine(self) -> str:
        """A line for the summary."""
        sampling = self.sampling
        if isinstance(self.source, IndependentDraws):
            return f"{self.source.engine}; seed {sampling.seed} for draws and checks"
        run = f"{sampling.chains} chains of {sampling.draws:,} draws, seed {sampling.seed}"
        return f"{self.source.sampler}, {run}; {self.convergence}"

    def parameters(self) -> list[tuple[list[str], Marginals]]:
        """Summarise the draws of the variables in `dims`. A vector's elements go by their labels."""
        summaries: list[tuple[list[str], Marginals]] = []
        for name, dims in self.dims.items():
            labels = list(self.coords[dims[0]]) if dims else [name]
            if dims and name != "coefficients":
                labels = [f"{name}[{label}]" for label in labels]
            summaries.append((labels, Drawn(self, name)))
        return summaries

    def columns(self, name: str) -> Array:
        """Return the draws of a variable, shaped (draws, elements)."""
        values = self.sample[name] if name in self.dims else self.areas[name]
        return values.reshape(len(values), -1)

    @cached_property
    def sample(self) -> Sample:
        if isinstance(self.source, Run):
            return self.source.sample
        return self.source.draw(self.sampling.chains * self.sampling.draws, self.rng(1))

    @cached_property
    def areas(self) -> Sample:
        whole: Sample = {}
        for rows, own in self._recovered():
            if (count := self.sampling.chains * self.sampling.draws) == rows.stop - rows.start:
                return own
            whole = whole or {name: np.empty((count, *value.shape[1:])) for name, value in own.items()}
            for name, value in own.items():
                whole[name][rows] = value
        return whole

    @property
    def drawn(self) -> bool:
        return "areas" in vars(self)

    def _blocks(self) -> Iterator[tuple[slice, Sample]]:
        """Yield the whole sample, or where that would take much memory, parts of a chain."""
        draws, count = self.sampling.draws, self.sampling.chains * self.sampling.draws
        if count * self.width <= _BLOCK_CELLS:
            yield slice(0, count), self.sample
            return
        cuts = np.linspace(0, draws, 1 + max(1, min(draws // 100, draws * self.width // _BLOCK_CELLS)), dtype=int)
        for rows in (slice(k + a, k + b) for k in range(0, count, draws) for a, b in pairwise(cuts.tolist())):
            yield rows, {name: value[rows] for name, value in self.sample.items()}

    def _recovered(self) -> Iterator[tuple[slice, Sample]]:
        rng = self.rng(2)
        return ((rows, self.recover(sample, rng)) for rows, sample in self._blocks())

    def thinned(self, areas: int) -> Sample:
        """Return evenly spaced draws: all of them, or as few as 400 where ``areas`` is large."""
        count = self.sampling.chains * self.sampling.draws
        step = max(1, min(count * areas // _CHECKED_CELLS, count // 400))
        return {name: value[::step] for name, value in self.sample.items()}

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self.predict(self.thinned(areas), self.rng(3))

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        """Return the layout and the values of what `predict` replicates, and the layout of its log-likelihood."""
        axes = Axes(labels[sampled], (np.cumsum(sampled) - 1)[order[sampled[order]]])
        return axes, direct[sampled], axes

    def as_given(self, direct: Array) -> Array:
        """Return direct estimates in the form in which the user gave them."""
        return direct

    def _predicted(self) -> Iterator[tuple[slice, Predictive]]:
        rng = self.rng(3)
        return ((rows, self.predict(sample, rng)) for rows, sample in self._blocks())

    def _names_taken(self, axes: Axes) -> set[str]:
        """Return the names of the variables, and of their dimensions but for those that the estimates share."""
        variables = {**self.dims, **self.unsummarised}
        dims = {*self.coords, *(dim for dims in variables.values() for dim in dims)}
        shared = {dim for dim in self.coords if list(self.coords[dim]) == list(axes.coords.get(dim, ()))}
        return {*variables, *(dims - shared)}

    def pieces(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Groups, Iterator[DrawBlock]]:
        """Return the DataTree's groups without their variables by area, and then those in pieces."""
        import xarray as xr

        chains, draws = self.sampling.chains, self.sampling.draws
        steps = {"chain": np.arange(chains), "draw": np.arange(draws)}

        def group(variables: Mapping[str, tuple[tuple[str, ...], Array]], coords: Mapping[str, Any]) -> xr.Dataset:
            shaped = {
                storable_name(name): (("chain", "draw", *dims), value.reshape(chains, draws, *value.shape[1:]))
                for name, (dims, value) in variables.items()
            }
            return xr.Dataset(shaped, {**steps, **coords}, {"sample_dims": ["chain", "draw"]})

        every, (observed, values, predicted) = Axes(labels, order), self.observed(labels, direct, sampled, order)
        taken = self._names_taken(every)
        every, observed, predicted = (axes.avoiding(taken) for axes in (every, observed, predicted))
        variables = {name: (dims, self.sample[name]) for name, dims in self.dims.items()}
        areas = labels.get_level_values(0).unique().get_indexer(every.coords["area"])
        for name, dims in self.unsummarised.items():
            own = self.sample[name]
            variables[name] = dims, own.take(areas, 1 + dims.index("area")) if "area" in dims else own
        groups = {
            "posterior": group(variables, {**self.coords, **every.coords}),
            "log_likelihood": group({}, predicted.coords),
            "posterior_predictive": group({}, observed.coords),
            "observed_data": xr.Dataset(
                {"y": (observed.dims, observed.shaped(self.as_given(values)))}, observed.coords
            ),
        }
        if isinstance(self.source, Run):
            statistics = {name: ((), value.ravel()) for name, value in self.source.statistics.items()}
            groups["sample_stats"] = group(statistics, {})

        def rest() -> Iterator[DrawBlock]:
            for rows, own in [(slice(0, chains * draws), self.areas)] if self.drawn else self._recovered():
                yield from (DrawBlock("posterior", name, every, rows, value) for name, value in own.items())
            for rows, predictive in self._predicted():
                yield DrawBlock("log_likelihood", "y", predicted, rows, predictive.log_likelihood())
                yield DrawBlock("posterior_predictive", "y", observed, rows, self.as_given(predictive.replicated))

        return groups, rest()

    def tree(self, labels: Any, direct: Array, sampled: Array, order: Array) -> "xr.DataTree":
        import xarray as xr

        self.areas  # noqa: B018 (made once, and shared with the tree)
        (groups, pieces), steps = (
            self.pieces(labels, direct, sampled, order),
            (self.sampling.chains, self.sampling.draws),
        )
        for piece in pieces:
            group, shape, values = groups[piece.group], (*steps, *piece.axes.shape), piece.axes.shaped(piece.values)
            if len(values) == steps[0] * steps[1]:
                group[piece.name] = ("chain", "draw", *piece.axes.dims), values.reshape(shape)
                continue
            if piece.name not in group:
                group[piece.name] = ("chain", "draw", *piece.axes.dims), np.empty(shape, values.dtype)
            group[piece.name].data.reshape(-1, *shape[2:])[piece.rows] = values
        return xr.DataTree.from_dict(groups)


class Drawn(Empirical):
    """Summaries of one of a posterior's own variables, which a saved fit need not store twice."""

    def __init__(self, posterior: Posterior, variable: str) -> None:
        super().__init__(partial(posterior.columns, variable))
        self.variable = variable


def shrinkage_of(area_variance: Array, precision: Array) -> Array:
    return 1 / (1 + area_variance.reshape(-1, 1) * precision)
