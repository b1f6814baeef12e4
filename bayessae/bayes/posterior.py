"""A fit's draws, made when first asked for, and their assembly into ArviZ's DataTree."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from bayessae.bayes.axes import Axes
from bayessae.bayes.nuts import Convergence, Run, Sample, Sampling
from bayessae.numerics.arrays import Array
from bayessae.numerics.marginals import Empirical, Marginals

if TYPE_CHECKING:
    import xarray as xr

_CHECKED_CELLS = 6_000_000


@dataclass(frozen=True)
class Predictive:
    """Per draw and sampled area, with the area's own effect integrated out."""

    replicated: Array  # a new direct estimate
    log_likelihood: Callable[[], Array]  # of the area's data
    residuals: Array  # the observed one as a normal score: standard normal if the model is right


@dataclass(frozen=True)
class Independent:
    """A function that makes so many independent draws, and the summary's words for the engine behind it."""

    draw: Callable[[int, np.random.Generator], Sample]
    engine: str = "exact (numerical integration)"


class Posterior(ABC):
    """Draws of the parameters, from which a model's subclass recovers the areas.

    Each stage has a random stream of its own,
    so the numbers do not depend on what was asked for first.
    """

    #: The dimensions, beyond chain and draw, of the variables that users see. Others in the sample stay private.
    dims: Mapping[str, tuple[str, ...]] = MappingProxyType({"coefficients": ("term",), "area_variance": ()})
    #: The same for variables that only `tree` shows.
    unsummarised: Mapping[str, tuple[str, ...]] = MappingProxyType({})

    def __init__(
        self,
        source: Run | Independent,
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

    @property
    def convergence(self) -> Convergence | None:
        """None for independent draws."""
        return self.source.convergence if isinstance(self.source, Run) else None

    @property
    def engine(self) -> str:
        """A line for the summary."""
        sampling = self.sampling
        if isinstance(self.source, Independent):
            return f"{self.source.engine}; seed {sampling.seed} for draws and checks"
        return f"NUTS, {sampling.chains} chains of {sampling.draws:,} draws, seed {sampling.seed}; {self.convergence}"

    def parameters(self) -> list[tuple[list[str], Marginals]]:
        """Summarise the draws of the variables in `dims`. A vector's elements go by their labels."""
        summaries: list[tuple[list[str], Marginals]] = []
        for name, dims in self.dims.items():
            labels = list(self.coords[dims[0]]) if dims else [name]
            if dims and name != "coefficients":
                labels = [f"{name}[{label}]" for label in labels]
            summaries.append((labels, Empirical(self.sample[name].reshape(-1, len(labels)))))
        return summaries

    @cached_property
    def sample(self) -> Sample:
        if isinstance(self.source, Run):
            return self.source.sample
        return self.source.draw(self.sampling.chains * self.sampling.draws, self.rng(1))

    @cached_property
    def areas(self) -> Sample:
        return self.recover(self.sample, self.rng(2))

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

    def tree(self, labels: Any, direct: Array, sampled: Array, order: Array) -> "xr.DataTree":
        """Assemble the DataTree, with the areas in the caller's ``order``."""
        import xarray as xr

        chains, draws = self.sampling.chains, self.sampling.draws
        steps = {"chain": np.arange(chains), "draw": np.arange(draws)}

        def group(variables: Mapping[str, tuple[tuple[str, ...], Array]], coords: Mapping[str, Any]) -> xr.Dataset:
            shaped = {
                name: (("chain", "draw", *dims), value.reshape(chains, draws, *value.shape[1:]))
                for name, (dims, value) in variables.items()
            }
            return xr.Dataset(shaped, {**steps, **coords}, {"sample_dims": ["chain", "draw"]})

        every, predictive = Axes(labels, order), self.predict(self.sample, self.rng(3))
        observed, observed_values, predicted = self.observed(labels, direct, sampled, order)
        variables = {name: (dims, self.sample[name]) for name, dims in self.dims.items()}
        areas = labels.get_level_values(0).unique().get_indexer(every.coords["area"])
        for name, dims in self.unsummarised.items():
            own = self.sample[name]
            variables[name] = dims, own.take(areas, 1 + dims.index("area")) if "area" in dims else own
        variables |= {name: (every.dims, every.shaped(value)) for name, value in self.areas.items()}
        groups = {
            "posterior": group(variables, {**self.coords, **every.coords}),
            "log_likelihood": group(
                {"y": (predicted.dims, predicted.shaped(predictive.log_likelihood()))}, predicted.coords
            ),
            "posterior_predictive": group(
                {"y": (observed.dims, observed.shaped(self.as_given(predictive.replicated)))}, observed.coords
            ),
            "observed_data": xr.Dataset(
                {"y": (observed.dims, observed.shaped(self.as_given(observed_values)))}, observed.coords
            ),
        }
        if isinstance(self.source, Run):
            statistics = {name: ((), value.ravel()) for name, value in self.source.statistics.items()}
            groups["sample_stats"] = group(statistics, {})
        return xr.DataTree.from_dict(groups)
