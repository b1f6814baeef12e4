"""What every model shares: `fit`, `build` and `prior_predictive`, and the checking of their options."""

import inspect
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.nuts import Sampling
from bayessae.bayes.priors import PriorLike
from bayessae.errors import FitWarning, InputError, choose, listing, suggestion, whole_number
from bayessae.results.fit import Fit
from bayessae.results.parts import Areas, Estimation

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


@dataclass(frozen=True)
class Call:
    """The arguments of `Model.fit` that every method takes. A seed left out has been replaced by a random one."""

    method: str
    seed: int
    progress: bool

    def sampling(self, draws: int, chains: int) -> Sampling:
        return Sampling(whole_number("draws", draws, 10), whole_number("chains", chains, 1), self.seed, self.progress)


type Estimators = Mapping[str, Callable[..., Estimation]]


class Model(ABC):
    """A validated statement of data and assumptions.

    A subclass sets ``formula``, ``_areas`` and ``_data``, and lists its ``_estimators``. Each is called as
    ``estimator(data, call, **options)``, and its keyword-only parameters are the options that `fit` accepts.
    """

    _estimators: ClassVar[Estimators]
    formula: str
    _areas: Areas
    _data: Any

    @abstractmethod
    def _blueprint(self, prior: PriorLike) -> Blueprint: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula!r}): {self._areas}"

    def fit(self, method: str = "hb", *, seed: int | None = None, progress: bool | None = None, **options: Any) -> Fit:
        """Estimate every area.

        Parameters
        ----------
        method
            ``"hb"`` for hierarchical Bayes, or one of the frequentist methods that the model's class lists.
        seed
            The same seed gives the same numbers. Without one, a random seed is chosen and shown in the summary.
        progress
            Whether long work shows a progress bar. By default it does in a terminal or a notebook.
        **options
            For ``"hb"``: ``prior`` (``"default"``, ``"flat"``, or a mapping such as ``{"area_sd": "HalfNormal(1)"}``),
            ``engine`` (``"exact"`` where it applies, or ``"nuts"``), ``draws`` per chain and ``chains``.
            Otherwise: ``mse`` (None for point estimates only). An option that does not apply is an error.
        """
        estimator = self._estimators[choose("method", method, self._estimators)]
        accepted = [p.name for p in inspect.signature(estimator).parameters.values() if p.kind is p.KEYWORD_ONLY]
        for name in options:
            if name not in accepted:
                raise InputError(
                    f"The option {name!r} does not apply to method {method!r}.{suggestion(name, accepted)} "
                    f"Its options are {listing(['seed', 'progress', *accepted])}."
                )
        call = Call(method, _seed(seed), _interactive() if progress is None else bool(progress))
        estimation = estimator(self._data, call, **options)
        for message in estimation.warnings:
            warnings.warn(message, FitWarning, stacklevel=2)
        return Fit(type(self).__name__, self.formula, method, self._areas, estimation)

    def build(self, *, prior: PriorLike = "default") -> "pm.Model":
        """Return a new PyMC model, to inspect or extend. ``prior`` is as in `fit`."""
        return self._blueprint(prior).model()

    def prior_predictive(
        self, *, prior: PriorLike = "default", draws: int = 500, seed: int | None = None
    ) -> "xr.DataTree":
        """Draw parameters and data from the prior alone, as a DataTree for ArviZ. The prior must be proper."""
        import pymc as pm

        model = self.build(prior=prior)
        if any(isinstance(variable.owner.op, pm.Flat | pm.HalfFlat) for variable in model.free_RVs):
            raise InputError("Nothing can be drawn from a flat prior. Use prior='default', or give proper priors.")
        return pm.sample_prior_predictive(whole_number("draws", draws, 1), model=model, random_seed=_seed(seed))


def _seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**31)) if seed is None else whole_number("seed", seed, 0)


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
