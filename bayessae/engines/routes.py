"""Which options of a unit-level model combine, and which estimator and engine each method then gets.

Nothing else decides that. The manual's table of combinations is made from this module.
"""

from enum import StrEnum
from typing import NamedTuple

from bayessae.errors import InputError, choose, listing


class Option(StrEnum):
    """A feature of a unit-level model. Its value is what a user writes to get it, which messages quote."""

    POVERTY = "PovertyMap"
    BINOMIAL = "family='binomial'"
    POISSON = "family='poisson'"
    ZERO_INFLATED = "family='zero_inflated'"
    AMOUNTS = "trials= or exposure="
    MIXTURE = "errors='mixture'"
    FLEXIBLE = "errors='flexible'"
    VARIANCE_BY = "variance_by="
    POWER = "variance_power='estimate'"
    LINKS = "correct_link= or audit="
    SURVEYS = "surveys="
    IMPUTE = "missing_covariates='impute'"
    WEIGHTS = "weights="
    CLUSTER = "cluster="
    NEIGHBOURS = "neighbours="
    TIME = "time="
    PARENT = "parent="
    TERMS = "(1 | g), (x | g) or s(x)"


type Options = frozenset[Option]


def _of(*options: Option) -> Options:
    return frozenset(options)


EVERY = frozenset(Option)
FAMILIES = _of(Option.BINOMIAL, Option.POISSON, Option.ZERO_INFLATED)
SHAPES = _of(Option.MIXTURE, Option.FLEXIBLE)  # of errors that are not normal
COMPONENTS = SHAPES | {Option.POWER, Option.LINKS, Option.SURVEYS}  # those that add a `Component`


class Refusal(NamedTuple):
    """No option of the ``first`` set goes with any of the ``second``."""

    first: Options
    second: Options
    reason: str


REFUSALS = (
    Refusal(
        SHAPES | {Option.VARIANCE_BY, Option.POWER},
        FAMILIES,
        "The family fixes how the errors vary and what shape they have, so errors= and variance_by= go with "
        "family='normal'.",
    ),
    Refusal(
        _of(Option.FLEXIBLE),
        _of(Option.POWER),
        "Flexible errors estimate how the variances differ already, and the data cannot tell that from a power. Give "
        "variance_power a number.",
    ),
    Refusal(
        _of(Option.LINKS),
        _of(Option.AMOUNTS),
        "A false link swaps the outcomes of two units, and a record with trials or exposure adds up many. Give one "
        "record for each unit.",
    ),
    Refusal(
        _of(Option.IMPUTE),
        FAMILIES,
        "A covariate's prediction can stand in for it only where the mean is linear in it. Fill the covariates in, or "
        "give the missing ones a category of their own.",
    ),
    Refusal(
        _of(Option.IMPUTE),
        _of(Option.VARIANCE_BY, Option.POWER),
        "The error of an imputed covariate is weighed against a unit variance that all units share. Leave out "
        "variance_by, or fill the covariates in.",
    ),
)


class Estimator(StrEnum):
    """What computes a fit. Its value is its name in the manual's tables."""

    ONE_WAY = "hierarchical Bayes from sufficient statistics"
    GENERAL = "hierarchical Bayes"
    EBLUP = "EBLUP"
    LINKED_EBLUP = "*EBLUP"
    CALIBRATED = "empirical best predictor on calibrated covariates"
    LIKELIHOOD = "plug-in predictor"
    ROBUST = "robust predictor"
    EM = "mixture predictor"


class Rule(NamedTuple):
    """The ``estimator`` serves the ``methods`` of a model with all that it ``needs``, and any that it ``allows``."""

    methods: tuple[str, ...]
    estimator: Estimator
    allows: Options
    needs: Options = frozenset()

    def lacking(self, options: Options) -> Options:
        """Return what the rule needs and a model with these ``options`` does not have."""
        return self.needs - options

    def excess(self, options: Options) -> Options:
        """Return what the model has and the rule does not allow."""
        return options - self.needs - self.allows


IN_LIKELIHOOD = EVERY - SHAPES - {Option.POWER}  # the options that the general likelihood knows

#: The first rule that fits is taken. The special cases are the papers' estimators, or faster solvers of the same model.
RULES = (
    Rule(("hb",), Estimator.ONE_WAY, _of(Option.WEIGHTS, Option.POVERTY)),
    Rule(("hb",), Estimator.ONE_WAY, _of(Option.VARIANCE_BY, Option.IMPUTE)),
    Rule(("hb",), Estimator.GENERAL, EVERY),
    Rule(("reml",), Estimator.EBLUP, _of(Option.WEIGHTS, Option.POVERTY)),
    Rule(("ml",), Estimator.EBLUP, _of(Option.WEIGHTS)),
    Rule(("reml", "ml"), Estimator.EBLUP, _of(Option.VARIANCE_BY, Option.POWER, Option.IMPUTE)),
    Rule(("reml", "ml"), Estimator.LINKED_EBLUP, _of(Option.VARIANCE_BY), needs=_of(Option.LINKS)),
    Rule(("reml", "moment"), Estimator.CALIBRATED, _of(), needs=_of(Option.SURVEYS)),
    Rule(("reml",), Estimator.LIKELIHOOD, IN_LIKELIHOOD - FAMILIES),
    Rule(("ml",), Estimator.LIKELIHOOD, IN_LIKELIHOOD - {Option.POVERTY}),
    Rule(
        ("reblup", "mquantile"), Estimator.ROBUST, _of(Option.VARIANCE_BY, Option.MIXTURE, Option.LINKS, Option.IMPUTE)
    ),
    Rule(("reblup",), Estimator.ROBUST, _of(Option.POVERTY)),
    Rule(("em",), Estimator.EM, _of(Option.VARIANCE_BY), needs=_of(Option.MIXTURE)),
)
METHODS = tuple(dict.fromkeys(method for rule in RULES for method in rule.methods))

_WHY_NOT = {
    Option.MIXTURE: "it assumes normal errors",
    Option.FLEXIBLE: "it assumes normal errors",
    Option.WEIGHTS: "it cannot use survey weights",
    Option.POWER: "it cannot estimate the variance power here, so give a number",
}


class Route(NamedTuple):
    """How a method fits a model. ``engine`` is the one beside NUTS that suits hierarchical Bayes, if any does."""

    estimator: Estimator
    engine: str | None = None
    gibbs: bool = False  # whether that engine is the Gibbs sampler


def refusal(options: Options) -> str | None:
    """Say which two of the ``options`` do not combine and why, if any two do not."""
    for first, second, reason in REFUSALS:
        if options & first and options & second:
            return f"{_first(options & first)} does not combine with {_first(options & second)}. {reason}"
    return None


def refuse_pairs(options: Options) -> None:
    message = refusal(options)
    if message is not None:
        raise InputError(message)


def _first(options: Options) -> Option:
    """Return the earliest in the order of `Option`, so that a message is the same in every run."""
    return next(option for option in Option if option in options)


def _rule(options: Options, method: str) -> Rule | None:
    for rule in RULES:
        if method in rule.methods and not rule.lacking(options) and not rule.excess(options):
            return rule
    return None


def methods(options: Options) -> list[str]:
    """Return the methods that can fit a model with these options."""
    return [method for method in METHODS if _rule(options, method) is not None]


def route(options: Options, method: str, only_nuts: bool = False, perfect_links: bool = False) -> Route:
    """Return the estimator of a ``method``, and the engine of hierarchical Bayes, or refuse the method.

    A horseshoe prior or a term of the user's needs the general graph, and ``only_nuts`` can sample it.
    ``perfect_links`` are not among the options. Their *EBLUP is the EBLUP, but still takes the *EBLUP's arguments.
    """
    offered = methods(options)
    if not isinstance(method, str) or method not in METHODS:
        choose("method", method, offered)
    rule = _rule(options, method)
    if rule is None:
        raise InputError(f"Method {method!r} {_obstacle(options, method)}. Choose from {listing(map(repr, offered))}.")
    if perfect_links and rule.estimator == Estimator.EBLUP:
        return Route(Estimator.LINKED_EBLUP)
    if method != "hb":
        return Route(rule.estimator)
    if only_nuts:
        return Route(Estimator.GENERAL)
    if not options & COMPONENTS:
        return Route(rule.estimator, "approximate" if options & FAMILIES else "exact")
    if options & {Option.POISSON, Option.ZERO_INFLATED}:  # No latent variable makes these families normal.
        return Route(rule.estimator)
    return Route(rule.estimator, "approximate", gibbs=True)


def _obstacle(options: Options, method: str) -> str:
    """Name what keeps the model from the nearest of the method's rules."""
    rules = [rule for rule in reversed(RULES) if method in rule.methods]
    nearest = min(rules, key=lambda rule: (len(rule.lacking(options)), len(rule.excess(options))))
    lacking = nearest.lacking(options)
    if lacking:
        return f"does not apply without {_first(lacking)}"
    option = _first(nearest.excess(options))
    if option in _WHY_NOT:
        return f"does not apply with {option}: {_WHY_NOT[option]}"
    return f"does not apply with {option}"
