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
from bayessae.bayes.nuts import Convergence, Run, Sample, Sampling, diagnose_gibbs
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical, Marginals

if TYPE_CHECKING:
    import xarray as xr

# Judgements of memory and time. The first two count numbers: draws × areas.
_BLOCK_NUMBERS = 2_000_000
_CHECKED_NUMBERS = 6_000_000
_LEAST_BLOCK_DRAWS = 100
_LEAST_CHECKED_DRAWS = 400

_PARAMETERS_STREAM = 1
_AREAS_STREAM = 2
_REPLICATES_STREAM = 3

_SAMPLE_DIMS = ("chain", "draw")

type Groups = dict[str, xr.Dataset]


class DrawBlock(NamedTuple):
    """Some draws of a variable by area, and where they belong in the DataTree."""

    group: str
    name: str
    axes: Axes
    rows: slice  # all the draws, or some of one chain
    values: Array  # (rows, estimates), in the working order


class _Variable(NamedTuple):
    """A variable's dimensions beyond chain and draw, and its draws, one chain after another."""

    dims: tuple[str, ...]
    draws: Array


@dataclass(frozen=True)
class Predictive:
    """The predictive distribution of the direct estimates, with each area's own effect integrated out.

    Each array is shaped (draws, sampled areas). A function makes its array only when that is needed.
    """

    replicated: Array  # a new direct estimate
    log_likelihood: Callable[[], Array]  # of the area's data
    scores: Array | Callable[[], Array]  # see `residuals`

    @cached_property
    def residuals(self) -> Array:
        """The normal score Φ⁻¹(F(y)) of each observed direct estimate y: standard normal if the model is right."""
        return self.scores() if callable(self.scores) else self.scores


@dataclass(frozen=True)
class IndependentDraws:
    """A source of draws that needs no Markov chain.

    With a ``summary`` of the areas and their mean shrinkage, the estimates need no draws.
    """

    draw: Callable[[int, np.random.Generator], Sample]  # makes so many draws of the parameters
    engine: str = "exact (numerical integration)"  # as the fit's summary names it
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
    #: The precision of each area's data, if the draws of the shrinkage are those of `shrinkage_of`.
    precision: Array | None = None

    def __init__(
        self,
        source: Run | IndependentDraws,
        sampling: Sampling,
        coords: Mapping[str, Any],
    ) -> None:
        self.source = source
        self.sampling = sampling
        self.coords = coords

    @abstractmethod
    def recover(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """Return ``theta``, ``shrinkage`` and any other variables of the areas, each shaped (draws, areas)."""

    @abstractmethod
    def predict(self, sample: Sample, rng: np.random.Generator) -> Predictive:
        """Predict the direct estimates of the sampled areas."""

    def rng(self, stage: int) -> np.random.Generator:
        """Start the random stream with this number afresh."""
        return np.random.default_rng([self.sampling.seed, stage])

    @property
    def _total_draws(self) -> int:
        return self.sampling.chains * self.sampling.draws

    @cached_property
    def convergence(self) -> Convergence | None:
        """None for independent draws. The Gibbs sampler is judged on every shown parameter and every estimate."""
        if not isinstance(self.source, Run):
            return None
        if self.source.sampler == "NUTS":
            return self.source.convergence
        shape = (self.sampling.chains, self.sampling.draws, -1)
        return diagnose_gibbs({name: self.columns(name).reshape(shape) for name in (*self.dims, "theta")})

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
        """The draws of the parameters."""
        if isinstance(self.source, Run):
            return self.source.sample
        return self.source.draw(self._total_draws, self.rng(_PARAMETERS_STREAM))

    @cached_property
    def areas(self) -> Sample:
        """All the draws of what `recover` returns."""
        whole: Sample = {}
        for rows, variables in self._recovered():
            if rows.stop - rows.start == self._total_draws:
                return variables
            if not whole:
                whole = {name: np.empty((self._total_draws, *value.shape[1:])) for name, value in variables.items()}
            for name, value in variables.items():
                whole[name][rows] = value
        return whole

    @property
    def drawn(self) -> bool:
        """Whether `areas` has been made, and is in memory."""
        return "areas" in vars(self)

    def _blocks(self) -> Iterator[tuple[slice, Sample]]:
        """Yield the whole sample, or where that would take much memory, parts of a chain."""
        if self._total_draws * self.width <= _BLOCK_NUMBERS:
            yield slice(0, self._total_draws), self.sample
            return
        draws = self.sampling.draws
        blocks_per_chain = max(1, min(draws // _LEAST_BLOCK_DRAWS, draws * self.width // _BLOCK_NUMBERS))
        cuts = np.linspace(0, draws, 1 + blocks_per_chain, dtype=int).tolist()
        for chain_start in range(0, self._total_draws, draws):
            for start, stop in pairwise(cuts):
                rows = slice(chain_start + start, chain_start + stop)
                yield rows, {name: value[rows] for name, value in self.sample.items()}

    def _recovered(self) -> Iterator[tuple[slice, Sample]]:
        rng = self.rng(_AREAS_STREAM)
        return ((rows, self.recover(sample, rng)) for rows, sample in self._blocks())

    def thinned(self, areas: int) -> Sample:
        """Return evenly spaced draws: all of them, or as few as 400 where ``areas`` is large."""
        count = self._total_draws
        step = max(1, min(count * areas // _CHECKED_NUMBERS, count // _LEAST_CHECKED_DRAWS))
        return {name: value[::step] for name, value in self.sample.items()}

    def predictive_for_checks(self, areas: int) -> Predictive:
        return self.predict(self.thinned(areas), self.rng(_REPLICATES_STREAM))

    def observed(self, labels: Any, direct: Array, sampled: Array, order: Array) -> tuple[Axes, Array, Axes]:
        """Return the layout and the values of what `predict` replicates, and the layout of its log-likelihood."""
        place_among_sampled = np.cumsum(sampled) - 1
        sampled_in_order = order[sampled[order]]
        axes = Axes(labels[sampled], place_among_sampled[sampled_in_order])
        return axes, direct[sampled], axes

    def as_given(self, direct: Array) -> Array:
        """Return direct estimates in the form in which the user gave them."""
        return direct

    def _predicted(self) -> Iterator[tuple[slice, Predictive]]:
        rng = self.rng(_REPLICATES_STREAM)
        return ((rows, self.predict(sample, rng)) for rows, sample in self._blocks())

    def _names_taken(self, axes: Axes) -> set[str]:
        """Return the names of the variables, and of their dimensions but for those that the estimates share."""
        variables = {**self.dims, **self.unsummarised}
        dims = {*self.coords, *(dim for dims in variables.values() for dim in dims)}
        shared = {dim for dim in self.coords if list(self.coords[dim]) == list(axes.coords.get(dim, ()))}
        return {*variables, *(dims - shared)}

    def tree_parts(
        self, labels: Any, direct: Array, sampled: Array, order: Array
    ) -> tuple[Groups, Iterator[DrawBlock]]:
        """Return the DataTree's groups without their variables by area, and then those variables in blocks.

        ``labels``, ``direct`` and the mask ``sampled`` run over the estimates in the working order. ``order`` lists
        their positions in the caller's order.
        """
        import xarray as xr

        estimate_axes = Axes(labels, order)
        observed_axes, observed, likelihood_axes = self.observed(labels, direct, sampled, order)
        taken = self._names_taken(estimate_axes)
        estimate_axes = estimate_axes.avoiding(taken)
        observed_axes = observed_axes.avoiding(taken)
        likelihood_axes = likelihood_axes.avoiding(taken)

        area_order = labels.get_level_values(0).unique().get_indexer(estimate_axes.coords["area"])
        groups = {
            "posterior": self._group(self._shown_variables(area_order), {**self.coords, **estimate_axes.coords}),
            "log_likelihood": self._group({}, likelihood_axes.coords),
            "posterior_predictive": self._group({}, observed_axes.coords),
            "observed_data": xr.Dataset(
                {"y": (observed_axes.dims, observed_axes.shaped(self.as_given(observed)))}, observed_axes.coords
            ),
        }
        if isinstance(self.source, Run):
            statistics = {name: _Variable((), value.ravel()) for name, value in self.source.statistics.items()}
            groups["sample_stats"] = self._group(statistics, {})
        return groups, self._draw_blocks(estimate_axes, observed_axes, likelihood_axes)

    def _shown_variables(self, area_order: Array) -> dict[str, _Variable]:
        """Return the variables in `dims` and `unsummarised`. Any areas of the latter are put in the caller's order."""
        variables = {name: _Variable(dims, self.sample[name]) for name, dims in self.dims.items()}
        for name, dims in self.unsummarised.items():
            draws = self.sample[name]
            if "area" in dims:
                draws = draws.take(area_order, axis=1 + dims.index("area"))
            variables[name] = _Variable(dims, draws)
        return variables

    def _group(self, variables: Mapping[str, _Variable], coords: Mapping[str, Any]) -> "xr.Dataset":
        """Make a group of the DataTree, with the draws parted into their chains."""
        import xarray as xr

        chains = self.sampling.chains
        draws = self.sampling.draws
        by_chain = {
            storable_name(name): ((*_SAMPLE_DIMS, *dims), values.reshape(chains, draws, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        }
        sample_coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
        return xr.Dataset(by_chain, {**sample_coords, **coords}, {"sample_dims": list(_SAMPLE_DIMS)})

    def _draw_blocks(self, estimate_axes: Axes, observed_axes: Axes, likelihood_axes: Axes) -> Iterator[DrawBlock]:
        """Yield the areas' draws, and then the log-likelihood and the replicates. Each is made when it is reached."""
        recovered = [(slice(0, self._total_draws), self.areas)] if self.drawn else self._recovered()
        for rows, variables in recovered:
            for name, values in variables.items():
                yield DrawBlock(group="posterior", name=name, axes=estimate_axes, rows=rows, values=values)
        for rows, predictive in self._predicted():
            yield DrawBlock(
                group="log_likelihood", name="y", axes=likelihood_axes, rows=rows, values=predictive.log_likelihood()
            )
            yield DrawBlock(
                group="posterior_predictive",
                name="y",
                axes=observed_axes,
                rows=rows,
                values=self.as_given(predictive.replicated),
            )

    def tree(self, labels: Any, direct: Array, sampled: Array, order: Array) -> "xr.DataTree":
        """Assemble the whole DataTree in memory. The arguments are those of `tree_parts`."""
        import xarray as xr

        self.areas  # noqa: B018 (made once, and shared with the tree)
        groups, draw_blocks = self.tree_parts(labels, direct, sampled, order)
        for block in draw_blocks:
            group = groups[block.group]
            dims = (*_SAMPLE_DIMS, *block.axes.dims)
            shape = (self.sampling.chains, self.sampling.draws, *block.axes.shape)
            values = block.axes.shaped(block.values)
            if len(values) == self._total_draws:
                group[block.name] = (dims, values.reshape(shape))
                continue
            if block.name not in group:
                group[block.name] = (dims, np.empty(shape, values.dtype))
            group[block.name].data.reshape(-1, *block.axes.shape)[block.rows] = values
        return xr.DataTree.from_dict(groups)


class Drawn(Empirical):
    """Summaries of one of a posterior's own variables, which a saved fit need not store twice."""

    def __init__(self, posterior: Posterior, variable: str) -> None:
        super().__init__(partial(posterior.columns, variable))
        self.variable = variable


def shrinkage_of(area_variance: Array, precision: Array) -> Array:
    """Return B = 1 / (1 + A × precision), shaped (draws, areas), for draws of A and each area's ``precision``."""
    return 1 / (1 + area_variance.reshape(-1, 1) * precision)
