"""What every model shares: `fit`, `build` and `prior_predictive`, and the checking of their options."""

import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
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
from bayessae.method import Method, Methods
from bayessae.results.parts import Areas, Estimation
from bayessae.results.provenance import input_paths, provenance
from bayessae.results.ranges import confined
from bayessae.results.record import Record

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


#: Keywords whose values are the package's own words, such as "normal", and never the names of columns.
_CHOICES = frozenset(
    (
        "effects",
        "errors",
        "family",
        "indicators",
        "kind",
        "likelihood",
        "line",
        "link",
        "missing_covariates",
        "spatial",
        "transform",
        "variance_power",
    )
)


class Model(ABC):
    """A validated statement of data and assumptions.

    A subclass's constructor passes each of its arguments, by keyword, to this one. That calls `_read`, which validates
    them. `fit` then looks its method up in `_methods`, and gives ``_data`` to that method's estimator.
    """

    _all_methods: ClassVar[Methods]  # that some model of the class takes
    formula: str
    _areas: Areas
    _data: Any
    _required: Sequence[str] = ()  # terms that every formula needs

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        _refuse_foreign_keywords(cls, keywords)
        return super().__new__(cls)

    def __init__(self, formula: Any, **keywords: Any) -> None:
        """Read the tables. The notes and warnings that this gives are kept for the summary of every fit."""
        columns = [value for name, value in keywords.items() if name not in _CHOICES]
        with collected() as self._warnings, noted() as self._notes, named_by(formula, *columns):
            self._arguments = keywords
            self._read(formula, keywords)
            self._areas = replace(self._areas, naming=self._naming())
        warn(*self._warnings)

    @abstractmethod
    def _read(self, formula: Any, keywords: Mapping[str, Any]) -> None:
        """Set ``formula``, ``_areas`` and ``_data``, and `_remember` the arguments that were tables or files."""

    def _remember(self, **as_read: Any) -> None:
        """Keep some arguments as they were read, so that `_restate` depends on no file and no frame of the caller's."""
        self._arguments = self._arguments | as_read

    def _restate(self, formula: str | list[str], **changes: Any) -> Self:
        """Return the same model with another formula, or other arguments."""
        return type(self)(formula, **self._arguments | changes)

    def _naming(self) -> Naming:
        """Find the columns of the areas' key, and any column of their names, in the model's tables."""
        tables = []
        for name in ("data", "population", "census", "sample"):
            frame = self._arguments.get(name)
            if frame is not None:
                tables.append(Table(self._areas.columns() if isinstance(frame, Stream) else frame))
        keys = self._areas.labels.get_level_values(0).unique()
        return read_naming(self._arguments["area"], keys, tables)

    @abstractmethod
    def _blueprint(self, prior: PriorLike, extra: Callable[..., Any] | None = None) -> Blueprint:
        """Describe the PyMC model, with any ``extra`` term of the user's."""

    def _remedies(self) -> Mapping[str, str]:
        """Return what this model's own options can do about a failed check, in place of `verdicts.REMEDIES`."""
        return {}

    def _methods(self) -> Methods:
        """Return those of the class's methods that suit this model's arguments."""
        return self._all_methods

    @classmethod
    def _options_of(cls, method: str) -> Sequence[str]:
        """Return the options that a ``method`` takes for some model of this class."""
        return cls._all_methods[method].options

    def _method(self, name: str) -> Method:
        """Return a method by its name, or say why it does not apply and which do."""
        methods = self._methods()
        if isinstance(name, str) and name in self._all_methods and name not in methods:
            raise InputError(
                f"Method {name!r} does not apply with this model's effects and options. Choose from "
                f"{listing(map(repr, methods))}."
            )
        return methods[choose("method", name, methods)]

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
        chosen = self._method(method)
        for name in options:
            if name not in chosen.options:
                raise InputError(
                    f"The option {name!r} does not apply to method {method!r}.{suggestion(name, chosen.options)} "
                    f"Its options are {listing(['seed', 'progress', *chosen.options])}."
                )
        call = Call(
            method=method,
            seed=chosen_seed(seed),
            progress=interactive() if progress is None else bool(progress),
            estimates=len(self._areas.labels),
        )
        with interruptible():
            estimation = chosen.estimator(self._data, call, **options)
        checking = replace(estimation.checking, remedies=self._remedies())
        estimation = confined(self._areas, replace(estimation, checking=checking))
        warn(*estimation.warnings)
        record = Record(
            model_name=type(self).__name__,
            formula=self.formula,
            method=method,
            areas=self._areas,
            estimation=self._with_notes(estimation),
            make_provenance=partial(provenance, self._arguments, call.seed, options),
            inputs=list(input_paths(self._arguments)),
        )
        return Fit(record)

    def _with_notes(self, estimation: Estimation) -> Estimation:
        """Add what was noted, and warned of, while the tables were read."""
        details = dict(estimation.details)
        if self._notes:
            details["Understood"] = "; ".join(self._notes)
        return replace(estimation, details=details, warnings=[*self._warnings, *estimation.warnings])

    def build(self, *, prior: PriorLike = "default", extra: Callable[..., Any] | None = None) -> "pm.Model":
        """Return a new PyMC model, to inspect or extend. ``prior`` and ``extra`` are as in `fit`."""
        return self._blueprint(prior, extra).model()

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
        for survey_weights in [potential for potential in model.potentials if potential.name.endswith("_weights")]:
            model.potentials.remove(survey_weights)  # They are no part of the prior.
        return pm.sample_prior_predictive(count, model=model, random_seed=chosen_seed(seed), compile_kwargs=uncompiled)


def keywords_of(function: Callable[..., Any]) -> dict[str, bool]:
    """Map the keywords of a public class or function to whether each is required. This only serves to check names."""
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: parameter.default is parameter.empty for parameter in parameters if parameter.name != "self"
    }


def public_models() -> dict[str, type[Model]]:
    package = import_module("bayessae")
    public = {name: getattr(package, name) for name in package.__all__}
    return {name: value for name, value in public.items() if isinstance(value, type) and issubclass(value, Model)}


def _refuse_foreign_keywords(model: type[Model], keywords: Mapping[str, Any]) -> None:
    """Raise Python's own error for an unknown keyword, but name the models that do take it."""
    if not model.__module__.startswith("bayessae."):  # A user's subclass may take any.
        return
    known = keywords_of(model)
    for name in keywords:
        if name not in known:
            takers = [title for title, other in public_models().items() if name in keywords_of(other)]
            advice = f" It is an option of {listing(takers)}." if takers else suggestion(name, known)
            raise TypeError(f"{model.__name__} got an unexpected keyword argument {name!r}.{advice}")


def chosen_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**31)) if seed is None else whole_number("seed", seed, 0)


def interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
