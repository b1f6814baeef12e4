"""What every model shares: `fit`, `build` and `prior_predictive`, and the checking of their options."""

import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bayessae.bayes.blueprint import Blueprint
from bayessae.bayes.priors import PriorLike
from bayessae.data.column_names import named_by
from bayessae.data.naming import Naming, read_naming
from bayessae.data.stream import Stream
from bayessae.data.table import Table
from bayessae.engines.call import Call, checked_count
from bayessae.errors import InputError, choose, collected, listing, noted, suggestion, warn, whole_number
from bayessae.fit import Fit
from bayessae.interrupts import interruptible
from bayessae.results.parts import Areas, Estimation
from bayessae.results.provenance import input_paths, provenance
from bayessae.results.ranges import confined
from bayessae.results.record import Record

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

type Estimators = Mapping[str, Callable[..., Estimation]]


class Model(ABC):
    """A validated statement of data and assumptions.

    A subclass sets ``formula``, ``_areas`` and ``_data``, calls `_remember`, and lists its ``_estimators``. Each is
    called as ``estimator(data, call, **options)``, and its keyword-only parameters are the options that `fit` accepts.
    """

    _estimators: ClassVar[Estimators]
    formula: str
    _areas: Areas
    _data: Any
    _notes: list[str]
    _doubts: list[str]
    _required: Sequence[str] = ()  # terms that every formula needs

    def __init_subclass__(cls) -> None:
        """Keep what is noted and doubted while a model reads its tables, for the summaries of its fits."""
        if (constructor := cls.__dict__.get("__init__")) is None:
            return

        @wraps(constructor)
        def construct(self: Model, *arguments: Any, **options: Any) -> None:
            _refuse_foreign_options(type(self), options)
            with collected() as self._doubts, noted() as self._notes, named_by(*arguments, *options.values()):
                constructor(self, *arguments, **options)
                self._areas = replace(self._areas, naming=self._naming())
            warn(*self._doubts)

        cls.__init__ = construct  # type: ignore[method-assign, assignment]

    def _naming(self) -> Naming:
        given = (self._arguments.get(name) for name in ("data", "population", "census", "sample"))
        tables = [Table(self._areas.columns() if isinstance(one, Stream) else one) for one in given if one is not None]
        return read_naming(self._arguments["area"], self._areas.labels.get_level_values(0).unique(), tables)

    @abstractmethod
    def _blueprint(self, prior: PriorLike) -> Blueprint: ...

    def _remedies(self) -> Mapping[str, str]:
        """Return what this model's own options can do about a failed check, in place of `verdicts.REMEDIES`."""
        return {}

    def _remember(self, **arguments: Any) -> None:
        """Keep the constructor's arguments, with private copies of the tables."""
        self._arguments = arguments

    def _restate(self, formula: str | list[str], **changes: Any) -> Self:
        """Return the same model with another formula, or other arguments."""
        constructor: Callable[..., Self] = type(self)
        return constructor(formula, **self._arguments | changes)

    def _methods(self) -> Estimators:
        """Return those of the class's estimators that suit this model's arguments."""
        return self._estimators

    @classmethod
    def _options_of(cls, method: str) -> list[str]:
        """Return the options that a ``method`` takes for some model of this class."""
        return options_of(cls._estimators[method])

    def _estimator(self, method: str) -> Callable[..., Estimation]:
        methods = self._methods()
        if isinstance(method, str) and method in self._estimators and method not in methods:
            raise InputError(
                f"Method {method!r} does not apply with this model's effects and options. Choose from "
                f"{listing(map(repr, methods))}."
            )
        return methods[choose("method", method, methods)]

    @abstractmethod
    def _extended(self, prior: PriorLike, extra: Callable[..., Any]) -> Blueprint: ...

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
            ``engine`` (``"exact"``, ``"approximate"`` or ``"nuts"``; by default the fastest that is right), ``draws``
            per chain, ``chains``, and ``extra``: a function that is called inside the PyMC
            model with the table of areas, and returns a term to add to the regression, with one value per row, on the
            link's scale. Otherwise: ``mse`` (None for point estimates only), with ``replicates`` and ``n_jobs`` (-1
            for every core) where it resamples. The model's class lists the rest.
            An option that does not apply is an error.
        """
        accepted = options_of(estimator := self._estimator(method))
        for name in options:
            if name not in accepted:
                raise InputError(
                    f"The option {name!r} does not apply to method {method!r}.{suggestion(name, accepted)} "
                    f"Its options are {listing(['seed', 'progress', *accepted])}."
                )
        shown = interactive() if progress is None else bool(progress)
        call = Call(method, chosen_seed(seed), shown, estimates=len(self._areas.labels))
        with interruptible():
            estimation = estimator(self._data, call, **options)
        estimation = confined(
            self._areas, replace(estimation, checking=replace(estimation.checking, remedies=self._remedies()))
        )
        warn(*estimation.warnings)
        read = {"Understood": "; ".join(self._notes)} if self._notes else {}
        estimation = replace(
            estimation, details={**estimation.details, **read}, warnings=[*self._doubts, *estimation.warnings]
        )
        record = Record(
            type(self).__name__,
            self.formula,
            method,
            self._areas,
            estimation,
            partial(provenance, self._arguments, call.seed, options),
            list(input_paths(self._arguments)),
        )
        return Fit(record)

    def build(self, *, prior: PriorLike = "default", extra: Callable[..., Any] | None = None) -> "pm.Model":
        """Return a new PyMC model, to inspect or extend. ``prior`` and ``extra`` are as in `fit`."""
        return (self._blueprint(prior) if extra is None else self._extended(prior, extra)).model()

    def prior_predictive(
        self, *, prior: PriorLike = "default", draws: int = 500, seed: int | None = None
    ) -> "xr.DataTree":
        """Draw parameters and data from the prior alone, as a DataTree for ArviZ. The prior must be proper."""
        rows = max(len(self._areas.labels), len(self._arguments.get("sample", ())))
        count = checked_count("draws", whole_number("draws", draws, 1), rows)
        model = self.build(prior=prior)

        import pymc as pm

        from bayessae.bayes.compiling import UNCOMPILED

        if any(isinstance(variable.owner.op, pm.Flat | pm.HalfFlat) for variable in model.free_RVs):
            raise InputError("Nothing can be drawn from a flat prior. Use prior='default', or give proper priors.")
        uncompiled = {"mode": UNCOMPILED}
        for survey_weights in [one for one in model.potentials if one.name.endswith("_weights")]:
            model.potentials.remove(survey_weights)  # They are no part of the prior.
        return pm.sample_prior_predictive(count, model=model, random_seed=chosen_seed(seed), compile_kwargs=uncompiled)


def _refuse_foreign_options(model: type[Model], options: Mapping[str, Any]) -> None:
    """Name the models that take an option which this one does not."""
    own = inspect.signature(model).parameters
    for name in (name for name in options if name not in own):
        package = import_module("bayessae")
        classes = {title: getattr(package, title) for title in package.__all__}
        models = {title: one for title, one in classes.items() if isinstance(one, type) and issubclass(one, Model)}
        takers = [title for title, one in models.items() if name in inspect.signature(one).parameters]
        advice = f" It is an option of {listing(takers)}." if takers else suggestion(name, own)
        raise TypeError(f"{model.__name__} got an unexpected keyword argument {name!r}.{advice}")


def options_of(estimator: Callable[..., Estimation]) -> list[str]:
    return [p.name for p in inspect.signature(estimator).parameters.values() if p.kind is p.KEYWORD_ONLY]


def chosen_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**31)) if seed is None else whole_number("seed", seed, 0)


def interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
