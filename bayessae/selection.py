"""Rank subsets of a model's covariates."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import pandas as pd

from bayessae.data import attributes
from bayessae.data.formula import split, written
from bayessae.data.syntax import summands
from bayessae.effects.from_formula import TERMS
from bayessae.effects.terms import split_terms
from bayessae.errors import InputError, choose, listing, suggestion, warn, whole_number
from bayessae.model import Model, interactive

type Subset = frozenset[str]

_MOST_SUBSETS = 1024  # that are all tried by default: ten free terms
_MOST_BAYESIAN_SUBSETS = 32


def select(
    model: Model,
    *,
    criterion: str = "aic",
    method: str | None = None,
    keep: Sequence[str] = (),
    most: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit ``model`` with subsets of its formula's terms, and rank them, best first.

    Intervals from the chosen model do not allow for its having been chosen.

    Parameters
    ----------
    criterion
        "aic" or "bic", of fits by ``method`` (by default REML, or else ML); or "loo", of hierarchical Bayes fits.
    keep
        Terms that stay in every subset. The intercept and effects such as (1 | g) always do, and an interaction needs
        its lower-order terms.
    most
        With more subsets than this, search stepwise instead, from the full model and from the smallest. The default is
        1,024, or 32 for "loo".

    Returns
    -------
    A frame indexed by formula: the number of ``terms``, the ``area_variance``, the fit's criteria, the ``difference``
    from the best, and any ``warning`` of the fit. ``attrs["search"]`` is "exhaustive" or "stepwise".

    Examples
    --------
    >>> import bayessae as sae
    >>> model = sae.FayHerriot("spending ~ C(region) + n", sae.datasets.load("milk"), area="area", se="se")
    >>> sae.select(model, criterion="bic").index[0]
    'spending ~ C(region)'
    """
    from tqdm.auto import tqdm

    if not isinstance(model, Model):
        raise InputError(f"select takes a model, such as sae.FayHerriot(...), not a {type(model).__name__}.")
    if "outcome" in model._areas.labels.names[1:] and ";" in model.formula:
        raise InputError(
            "select takes a model with one formula. Choose each outcome's covariates in a model of that outcome alone."
        )
    bayesian = choose("criterion", criterion, ("aic", "bic", "loo")) == "loo"
    method = method or ("hb" if bayesian else _likelihood_method(model))
    if bayesian != (method == "hb"):
        raise InputError("criterion='loo' goes with method='hb', and 'aic' and 'bic' with the other methods.")
    limit = _MOST_BAYESIAN_SUBSETS if bayesian else _MOST_SUBSETS
    if most is not None:
        limit = whole_number("most", most, 1)
    with _advising_loo():
        options: dict[str, Any] = {"mse": None} if "mse" in model._method(method).options else {}
    column = "elpd_loo" if bayesian else criterion
    kept = [keep] if isinstance(keep, str) else list(keep)
    terms = _Terms(model.formula, [*kept, *model._required])
    rows: dict[Subset, dict[str, Any]] = {}

    def loss(subset: Subset) -> float:
        """Return the subset's criterion, with the sign that makes less better. Each subset is fitted once."""
        if subset not in rows:
            row = _fitted_row(model, terms.formula(subset), method, seed=seed, **options)
            rows[subset] = {"terms": len(subset), **row}
            bar.update()
        return -rows[subset][column] if bayesian else rows[subset][column]

    exhaustive = 2 ** len(terms.free) <= limit
    subsets = terms.subsets() if exhaustive else []
    shown = interactive() if progress is None else progress
    with tqdm(desc="Subsets", total=len(subsets) or None, leave=False, disable=not shown) as bar:
        for subset in subsets:
            loss(subset)
        if not exhaustive:
            _descend(frozenset(terms.factors), terms, loss)
            _descend(terms.fixed, terms, loss)
    ranked = sorted(rows, key=loss)
    formulas = pd.Index([terms.formula(subset) for subset in ranked], name="formula")
    table = pd.DataFrame([rows[subset] for subset in ranked], formulas)
    table.insert(table.shape[1] - 1, "difference", (table[column] - table[column].iloc[0]).abs())
    attributes.set_search(table, "exhaustive" if exhaustive else "stepwise")
    if table["warning"].iloc[0]:
        warn(f"In the best model, {table.index[0]}: {table['warning'].iloc[0]}")
    return table


def _fitted_row(model: Model, formula: str, method: str, **options: Any) -> dict[str, Any]:
    """Refit with another formula. Return its area variance, its criteria, and its warnings with any of ArviZ's."""
    with _advising_loo(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = model._restate(formula).fit(method, progress=False, **options)
        criteria = fit.criteria()
    messages = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, UserWarning))
    area_variance = fit.parameters()["estimate"].get("area_variance")
    return {"area_variance": area_variance, **criteria, "warning": " ".join(messages)}


@contextmanager
def _advising_loo() -> Iterator[None]:
    """A model's own advice is for `fit`. Say what hierarchical Bayes is called here."""
    try:
        yield
    except InputError as error:
        if "'hb'" not in str(error):
            raise
        raise InputError(f"{error} To select by hierarchical Bayes, give criterion='loo'.") from None


def _likelihood_method(model: Model) -> str:
    """Prefer REML. But an area-level model with noisy covariates has their likelihood too, which only "ml" has."""
    methods = model._methods()
    has_noisy_covariates = "data" in model._arguments and "moment" in methods and bool(model._required)
    return "reml" if "reml" in methods and not has_noisy_covariates else "ml"


class _Terms:
    """A formula's terms, and the subsets in which every interaction has its lower-order terms."""

    def __init__(self, formula: str, keep: list[str]) -> None:
        regression, effects = split_terms(formula, TERMS)
        _, parsed = split(regression)
        self.effects = [effect.text for effect in effects]
        keep = [*keep, *(name for effect in effects for name in effect.fixed)]
        keep = [name for name in keep if name not in self.effects]
        self.left = summands(formula)[0].strip()
        self.intercept = any(term.degree == 0 for term in parsed)
        self.factors = {written(term): {factor.expr for factor in term.factors} for term in parsed if term.degree}
        names = {key: written(term) for term in parsed for key in (str(term), written(term)) if term.degree}
        for name in keep:
            if name not in names:
                raise InputError(
                    f"The formula has no term {name!r} to keep.{suggestion(name, names)} "
                    f"Its terms are {listing(self.factors)}."
                )
        self.fixed = self._closure(frozenset(names[name] for name in keep))
        self.free = [name for name in self.factors if name not in self.fixed]
        if not self.free:
            raise InputError(f"There is nothing to select: {formula!r} has no term that may be dropped.")

    def _closure(self, subset: Subset) -> Subset:
        """Add the lower-order terms of each interaction."""
        return frozenset(a for a in self.factors if any(self.factors[a] <= self.factors[b] for b in subset))

    def allows(self, subset: Subset) -> bool:
        return self._closure(subset) == subset and (self.intercept or bool(subset))

    def subsets(self) -> list[Subset]:
        sizes = range(len(self.free) + 1)
        every = (self.fixed.union(chosen) for size in sizes for chosen in combinations(self.free, size))
        return list(filter(self.allows, every))

    def formula(self, subset: Subset) -> str:
        names = [name for name in self.factors if name in subset] + self.effects
        if not self.intercept:
            names.insert(0, "0")
        return f"{self.left} ~ {' + '.join(names) or '1'}"


def _descend(subset: Subset, terms: _Terms, loss: Callable[[Subset], float]) -> Subset:
    """Add or drop the term that helps most, until none does."""
    while True:
        best = min(filter(terms.allows, [subset, *(subset ^ {name} for name in terms.free)]), key=loss)
        if best == subset:
            return subset
        subset = best
