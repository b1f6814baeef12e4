"""Ask a fit for every figure that it offers, and score each against the truth."""

import warnings
from dataclasses import dataclass

import numpy as np

import bayessae as sae

from .models import true_inequality

ROUNDING = 1e-7  # relative to the true value. A figure this near, with no standard error, is exact and is not scored.


@dataclass(frozen=True)
class Score:
    """One table of one replicate. Errors are in units of the table's root mean square standard error."""

    target: str
    rows: int
    coverage: float
    bias: float  # the mean error
    mse: float  # the mean squared error


def with_warnings(action):
    """Return the result of ``action``, and the text of its FitWarnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, [str(one.message) for one in caught if issubclass(one.category, sae.FitWarning)]


def score(target, table, truth):
    """Score a table of estimates, each indicator apart. A row with no interval counts as a miss."""
    if "indicator" in table.index.names:
        indicator = table.index.get_level_values("indicator")
        parts = {name: table[indicator == name] for name in indicator.unique()}
    else:
        parts = {None: table}
    for name, part in parts.items():
        true = truth.loc[part.index].to_numpy()
        estimate, se, lower, upper = (part[column].to_numpy() for column in ("estimate", "se", "lower", "upper"))
        slack = ROUNDING * np.abs(true)
        error = estimate - true
        scored = ~((np.abs(error) <= slack) & (se <= slack))
        if scored.any():
            covered = (lower <= true + slack) & (true - slack <= upper)
            scaled = error[scored] / max(np.sqrt(np.mean(se[scored] ** 2)), slack.max())
            label = target if name is None else f"{target}: {name}"
            yield Score(label, int(scored.sum()), covered[scored].mean(), scaled.mean(), np.mean(scaled**2))


class Examination:
    """The ``scores`` of one fit's silent answers, and the questions that it ``warned`` of or ``refused``, with why.

    It skips most questions that the ``targets`` do not need, if any are given.
    """

    def __init__(self, rng, options, study, targets=()):
        self.rng, self.options, self.study, self.targets = rng, options, study, targets
        self.scores, self.warned, self.refused = [], {}, {}
        self.weights = "people" if options.area_level else None  # Unit-level models know their areas' sizes.
        listed = options.population in ("census", "cells")
        self.has_cells = listed and options.model != "PovertyMap" and not options.gaps

    def examine(self, fit):
        if self.options.inequality:
            self._inequality(fit)
            return
        self._estimates(fit)
        self._aggregates(fit)
        self._benchmarks(fit)

    def _sums(self, by):
        cells, keys = self.study.cells, [*by, *self.study.levels]
        return cells.groupby(keys or np.full(len(cells), "all"))[["total", "size"]].sum()

    def _truth(self, *by):
        sums = self._sums(by)
        return sums["total"] / sums["size"]

    def _answer(self, target, question):
        """Return the answer, or None if it came with a warning or was refused."""
        try:
            answer, texts = with_warnings(question)
        except sae.InputError as error:
            self.refused[target] = str(error)
            return None
        if texts:
            self.warned[target] = texts[0]
            return None
        return answer

    def _wanted(self, target):
        return not self.targets or any(name.startswith(target) for name in self.targets)

    def _ask(self, target, question, truth):
        table = self._answer(target, question) if self._wanted(target) else None
        if table is not None:
            self.scores.extend(score(target, table, truth))

    def _areas(self, fit, truth):
        table = fit.estimates()
        self.scores.extend(score("estimates", table[table["sampled"]], truth))
        self.scores.extend(score("unsampled", table[~table["sampled"]], truth))

    def _inequality(self, fit):
        """A median or a Gini coefficient has no total, and cannot be benchmarked."""
        self._areas(fit, true_inequality(self.study.units, "area"))
        self._ask("zones", lambda: fit.aggregate("zone"), true_inequality(self.study.units, "zone"))

    def _estimates(self, fit):
        truth = self._truth("area")
        self._areas(fit, truth)
        self._ask("totals", lambda: fit.totals(size=self.weights), self._sums(["area"])["total"])
        if self.options.time:
            self._ask("changes", lambda: fit.table("changes"), truth.groupby("area").diff())
        if self.options.two_outcomes:
            gaps = truth.xs("y2", level="outcome") - truth.xs("y", level="outcome")
            self._ask("differences", lambda: fit.table("differences").droplevel("difference"), gaps)
        if self.options.parent and self.options.model != "PovertyMap":
            # Without sizes, an area-level model's parent is the plain mean of its areas.
            plain = self.options.area_level and not isinstance(self.study.model, (sae.AreaCount, sae.SubAreaFayHerriot))
            parents = self._plain_parents() if plain else self._truth("region")
            self._ask("parents", lambda: fit.table("parents"), parents)

    def _plain_parents(self):
        return self._truth("region", "area").groupby(["region", *self.study.levels]).mean()

    def _aggregates(self, fit):
        self._ask("nation", lambda: fit.aggregate(weights=self.weights), self._truth())
        self._ask("zones", lambda: fit.aggregate("zone", weights=self.weights), self._truth("zone"))
        totals = self._sums(["region"])["total"]
        self._ask("regions' totals", lambda: fit.aggregate("region", weights=self.weights, total=True), totals)
        if self.has_cells:
            self._ask("cells by age", lambda: fit.aggregate("old"), self._truth("old"))
            self._ask("cells by zone, sex", lambda: fit.aggregate(["zone", "sex"]), self._truth("zone", "sex"))
        if self.has_cells and self._wanted("cells by area"):
            by_area = self._answer("cells by area", lambda: fit.aggregate(["area", "old"]))
            if by_area is not None:
                old, truth = by_area.index.get_level_values("old") == 1, self._truth("area", "old")
                self.scores.extend(score("cells by area, old", by_area[old], truth))
                self.scores.extend(score("cells by area, young", by_area[~old], truth))

    def _benchmarks(self, fit):
        by = [self.options.benchmark_by] if self.options.benchmark_by else []
        truth = self._truth(*by)
        self._benchmark(fit, "true figure", by, truth)

        groups = self._answer("benchmark's groups", lambda: fit.aggregate(by or None, weights=self.weights))
        if groups is not None:
            # As precise as the fit's own sum, where the two sources matter most.
            se = groups["se"].reindex(truth.index)
            moved = self._benchmark(fit, "noisy figure", by, truth + se * self.rng.normal(size=len(se)), se)
            if moved is not None:
                self._benchmark(moved, "noisy figure and another", by, truth + se * self.rng.normal(size=len(se)), se)
        design_based = self.options.weights or self.options.selection == "simple"
        if design_based and not self.options.unsampled and not self.options.register:
            self._benchmark(fit, "survey's figure", by, self._direct(fit, by))

    def _direct(self, fit, by):
        """Return the groups' direct estimates: the areas' own, weighted by their sizes."""
        areas = self._sums(["area", *by]).reset_index(by)
        areas["total"] = areas["size"] * fit.estimates()["direct"]
        sums = areas.groupby([*by, *self.study.levels] or np.full(len(areas), "all"))[["total", "size"]].sum()
        return sums["total"] / sums["size"]

    def _benchmark(self, fit, name, by, means, se=None):
        """Score the fit once it is benchmarked, and return it. There is none if that warned, or was not wanted."""
        if not self._wanted(name):
            return None
        scale = self._sums(by)["size"] if self.options.benchmark_total else 1
        figures = {"total" if self.options.benchmark_total else "mean": means * scale}
        if se is not None:
            figures["se"] = se * scale
        if len(means) == 1:
            figures = {argument: values.item() for argument, values in figures.items()}
        settings = {"by": self.options.benchmark_by, "weights": self.weights, "method": self.options.benchmark}
        moved = self._answer(name, lambda: fit.benchmark(**figures, **settings))
        if moved is None:
            return None
        self._ask(f"{name}, estimates", moved.estimates, self._truth("area"))
        # Groups whose figures are stated as exact have no error to score.
        if se is not None or by != ["zone"]:
            self._ask(f"{name}, zones", lambda: moved.aggregate("zone", weights=self.weights), self._truth("zone"))
        if self.options.time:
            self._ask(f"{name}, changes", lambda: moved.table("changes"), self._truth("area").groupby("area").diff())
        if self.has_cells and name == "true figure":
            self._ask(f"{name}, cells by age", lambda: moved.aggregate("old"), self._truth("old"))
        return moved
