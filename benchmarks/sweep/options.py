"""Sets of options, drawn at random among those that the manual says go together and that need no NUTS."""

from dataclasses import dataclass, fields

import numpy as np

AREA_MODELS = {"FayHerriot": 16, "SmoothedFayHerriot": 7, "AreaProportion": 12, "AreaCount": 9}
UNIT_MODELS = {"NestedError": 42, "PovertyMap": 8, "LinkedNestedError": 3, "MeasurementErrorNestedError": 3}


@dataclass
class Options:
    """What is simulated, how it is fitted, and how the fit is benchmarked."""

    model: str
    method: str = "hb"

    # The population
    outcome: str = "normal"  # or "lognormal", "binomial", "poisson", "zero_inflated"
    rare: bool = False  # of a share or a count
    outliers: bool = False
    strong_areas: bool = False  # doubles the SD of the area effects
    neighbours: bool = False
    parent: bool = False
    time: str | None = None  # how areas change: "walk" or "shock"
    two_outcomes: bool = False  # each from a sample of its own
    term: str | None = None  # a grouped effect or a curve, as the formula has it
    cluster: bool = False
    variance_by: bool = False
    denominator: str | None = None  # "trials" or "exposure", of each unit
    household_size: bool = False
    false_links: bool = False
    other_survey: bool = False  # which reads the areas' covariate with error

    # The sample
    selection: str = "simple"  # or what the chance of selection follows: "covariate", "outcome" or "cluster"
    weights: bool = False
    equal_samples: bool = False
    unsampled: bool = False  # some areas have no sample
    panel: bool = False  # the same units are sampled in every period

    # The model's statement
    preset: bool = False  # the class is named for its effect, as SpatialFayHerriot is
    transform: str | None = None
    likelihood: str | None = None
    link: str | None = None
    errors: str | None = None
    register: bool = False  # the counts are of the whole population
    covariate_variance: bool = False
    population: str | None = None  # "census", "cells" or "means"
    census_clusters: bool = False  # the census says which cluster each unit is in
    sample_cells: bool = False  # like records of the sample are added up, as trials
    gaps: bool = False  # the census lacks a covariate for some units
    inequality: bool = False  # a poverty map has the median and the Gini coefficient, in place of its means
    bias_correction: bool = False

    # The benchmarks
    benchmark: str = "difference"
    benchmark_by: str | None = None
    benchmark_total: bool = False

    @property
    def area_level(self):
        return self.model in AREA_MODELS

    @property
    def has_effects(self):
        """Whether the model has any effect but the area's own."""
        return bool(self.neighbours or self.parent or self.time or self.term or self.two_outcomes)

    def labels(self):
        """Name the model, the method, and each other option that is not at its default."""
        labels = [self.model, self.method]
        for field in fields(self)[2:]:
            value = getattr(self, field.name)
            if value != field.default:
                labels.append(field.name if value is True else f"{field.name}={value}")
        return labels


def pick(rng, odds):
    """Return a key of ``odds``, with a chance in proportion to its value."""
    chances = np.array(list(odds.values()), dtype=float)
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]


def draw_options(rng):
    options = Options(
        model=pick(rng, AREA_MODELS | UNIT_MODELS),
        strong_areas=rng.random() < 0.5,
        equal_samples=rng.random() < 0.3,
        unsampled=rng.random() < 0.4,
        benchmark=pick(rng, {"difference": 2, "ratio": 1, "uncertainty": 1}),
        benchmark_by=pick(rng, {None: 1, "zone": 1, "region": 1}),
        benchmark_total=rng.random() < 0.3,
    )
    _DRAW[options.model](rng, options)
    return options


def _effects(rng, options, terms=(), time=True):
    options.neighbours = rng.random() < 0.2
    options.parent = rng.random() < 0.25
    if time and rng.random() < 0.3:
        options.time = pick(rng, {"walk": 1, "shock": 1})
    if terms and rng.random() < 0.3:
        options.term = terms[rng.integers(len(terms))]


def _selection(rng, options, weighted=True):
    """Selection on the outcome or on the clusters' effects needs weights. That on a covariate of the model does not."""
    odds = {"simple": 1, "covariate": 2}
    if weighted:
        odds |= {"outcome": 3, "cluster": 3 if options.cluster else 0}
    options.selection = pick(rng, odds)
    needed = options.area_level or options.selection in ("outcome", "cluster")
    options.weights = needed or (weighted and rng.random() < 0.3)


def _area_level(rng, options, frequentist):
    options.method = pick(rng, {"hb": 1, frequentist: 1})
    options.two_outcomes = rng.random() < 0.12
    if not options.two_outcomes:
        _effects(rng, options, terms=("(1 | kind)", "(z | kind)", "s(z)"))
    options.covariate_variance = options.term in (None, "(1 | kind)") and rng.random() < 0.25
    if not options.register:
        _selection(rng, options)


def _fay_herriot(rng, options):
    options.transform = pick(rng, {None: 4, "log": 2, "logit": 1, "arcsine": 1})
    options.outcome = {None: "normal", "log": "lognormal"}.get(options.transform, "binomial")
    _area_level(rng, options, pick(rng, {"reml": 3, "ml": 1}))
    options.panel = options.time is not None and options.outcome != "binomial" and rng.random() < 0.4
    if options.neighbours or options.parent or options.time:
        options.preset = not options.panel and rng.random() < 0.4
    elif options.method != "hb" and not options.has_effects and not options.covariate_variance:
        options.method = pick(rng, dict.fromkeys(["reml", "moment", "amrl", "ampl_yl", "adm", "reblup"], 1))


def _smoothed(rng, options):
    options.cluster = rng.random() < 0.5
    _area_level(rng, options, "reml")


def _proportion(rng, options):
    options.outcome = "binomial"
    options.rare = rng.random() < 0.4
    options.cluster = rng.random() < 0.5
    _area_level(rng, options, pick(rng, {"ml": 3, "reml": 1}))
    if options.method == "hb" and not options.two_outcomes:
        options.likelihood = pick(rng, {None: 6, "normal": 1, "beta": 1})
    if options.method != "ml" and options.likelihood is None:
        options.link = pick(rng, {None: 3, "arcsine": 1})


def _count(rng, options):
    options.outcome = "poisson"
    options.register = rng.random() < 0.6
    options.rare = options.register or rng.random() < 0.5
    _area_level(rng, options, "ml")
    if options.register and options.method == "hb":
        options.likelihood = pick(rng, {None: 2, "negative_binomial": 1})


def _nested_error(rng, options):
    options.outcome = pick(rng, {"normal": 10, "binomial": 5, "poisson": 3, "zero_inflated": 1})
    if options.outcome == "normal" and rng.random() < 0.2:
        _robust(rng, options)
        return
    normal = options.outcome == "normal"
    options.method = pick(rng, {"hb": 4, "reml": 3 if normal else 0, "ml": 1 if normal else 4})
    options.population = pick(rng, {"census": 3, "cells": 2, "means": 2 if normal else 0})
    unit_terms = () if options.population == "means" else ("(1 | job)", "(0 + x | area)", "s(x)")
    _effects(rng, options, terms=("(1 | kind)", *unit_terms))
    options.cluster = rng.random() < 0.35
    options.census_clusters = options.cluster and options.population == "census" and rng.random() < 0.6
    options.variance_by = normal and rng.random() < 0.2
    _selection(rng, options, weighted=not options.variance_by)
    plain = normal and not (options.has_effects or options.cluster or options.weights or options.variance_by)
    options.gaps = plain and options.population == "census" and rng.random() < 0.7
    if options.outcome in ("binomial", "poisson"):
        options.rare = rng.random() < 0.3
        if options.population == "census" and rng.random() < 0.5:
            options.denominator = "trials" if options.outcome == "binomial" else "exposure"
        options.sample_cells = options.outcome == "binomial" and options.population == "cells" and rng.random() < 0.5
    _components(rng, options)


def _components(rng, options):
    """Under HB, a count or a zero-inflated outcome with false links or another survey needs NUTS."""
    if options.method == "hb" and options.outcome in ("poisson", "zero_inflated"):
        return
    single_units = options.denominator is None and not options.sample_cells
    options.false_links = single_units and rng.random() < 0.25
    options.other_survey = options.time is None and rng.random() < 0.2
    if options.method == "hb" and options.outcome == "normal" and rng.random() < 0.3:
        options.errors = "mixture"
        options.outliers = rng.random() < 0.7


def _robust(rng, options):
    options.method = pick(rng, {"reblup": 2, "mquantile": 2, "em": 1})
    options.population = pick(rng, {"census": 1, "means": 1})
    options.outliers = rng.random() < 0.5
    options.bias_correction = rng.random() < 0.5
    options.variance_by = rng.random() < 0.2
    _selection(rng, options, weighted=False)


def _poverty(rng, options):
    options.outcome = "lognormal"
    options.method = pick(rng, {"hb": 3, "reml": 2})
    if options.method == "hb":
        options.errors = pick(rng, {"normal": 4, "flexible": 1})
    options.population = pick(rng, {"census": 3, "cells": 1})
    _effects(rng, options, time=False)
    options.cluster = rng.random() < 0.35
    options.census_clusters = options.cluster and options.population == "census" and rng.random() < 0.6
    options.household_size = rng.random() < 0.4
    options.inequality = rng.random() < 0.25
    _selection(rng, options)


def _linked(rng, options):
    options.false_links = True
    options.method = pick(rng, {"hb": 1, "reml": 1})
    options.population = pick(rng, {"census": 1, "means": 1})
    options.parent = rng.random() < 0.3
    _selection(rng, options, weighted=False)


def _other_survey(rng, options):
    options.other_survey = True
    options.method = pick(rng, {"hb": 2, "reml": 2, "moment": 1})
    options.population = "means"
    options.parent = options.method != "moment" and rng.random() < 0.3
    options.cluster = options.method != "moment" and rng.random() < 0.3
    _selection(rng, options, weighted=False)


_DRAW = {
    "FayHerriot": _fay_herriot,
    "SmoothedFayHerriot": _smoothed,
    "AreaProportion": _proportion,
    "AreaCount": _count,
    "NestedError": _nested_error,
    "PovertyMap": _poverty,
    "LinkedNestedError": _linked,
    "MeasurementErrorNestedError": _other_survey,
}
