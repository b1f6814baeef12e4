"""What a saved fit keeps of its benchmarks, and for later benchmarks and aggregates."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayessae.numerics.marginals import Normal
from bayessae.results.parts import Benchmarked, BenchmarkStep
from bayessae.results.record import Record
from bayessae.results.storage.archive import Archive


def put_adjustments(archive: Archive, fit: Record) -> None:
    adjusting = fit.estimation.adjusting
    if fit.areas.survey_weights is not None:
        archive.put("survey_weights", sums=fit.areas.survey_weights)
    if adjusting.truths is not None:
        archive.put("truths", draws=adjusting.truths())
    earlier = adjusting.benchmarked
    if earlier is None:
        return
    original = earlier.original
    archive.put_marginals("original", Normal(original.estimate, original.se) if fit.estimation.posterior else original)
    archive.put("unstretched", **({} if earlier.unstretched is None else {"values": earlier.unstretched}))
    for k, step in enumerate(earlier.steps):
        archive.put(f"step_{k}", targets=step.targets, se=step.se, exact=step.exact)
        archive.put_matrix(f"step_means_{k}", step.means)
        archive.put_matrix(f"step_moves_{k}", step.moves)


def with_adjustments(archive: Archive, fit: Record) -> Record:
    areas, adjusting = fit.areas, fit.estimation.adjusting
    if "survey_weights" in archive:
        areas = replace(areas, survey_weights=archive.arrays("survey_weights")["sums"])
    if "truths" in archive:
        adjusting = replace(adjusting, truths=lambda: archive.arrays("truths")["draws"])
    if "original" in archive:
        unstretched = archive.arrays("unstretched").get("values")
        earlier = Benchmarked(archive.marginals("original"), unstretched, _steps(archive, fit))
        adjusting = replace(adjusting, benchmarked=earlier)
    return replace(fit, areas=areas, estimation=replace(fit.estimation, adjusting=adjusting))


def _steps(archive: Archive, fit: Record) -> list[BenchmarkStep]:
    width = len(fit.areas.labels)
    if "exact" in archive:  # Up to format 3, a file has only the means that the last benchmark fixed.
        means = archive.matrix("exact", width)
        means = means[means.sum(axis=1) > 0]
        targets = means @ np.nan_to_num(fit.estimation.theta.estimate)
        moves = sparse.csr_array(means > 0, dtype=float)
        return [BenchmarkStep(means, moves, targets, se=np.zeros(len(targets)), exact=np.ones(len(targets), bool))]
    steps: list[BenchmarkStep] = []
    while f"step_{(k := len(steps))}" in archive:
        means, moves = archive.matrix(f"step_means_{k}", width), archive.matrix(f"step_moves_{k}", width)
        arrays = archive.arrays(f"step_{k}")
        steps.append(BenchmarkStep(means, moves, targets=arrays["targets"], se=arrays["se"], exact=arrays["exact"]))
    return steps
