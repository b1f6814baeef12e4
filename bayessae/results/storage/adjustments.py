"""What a saved fit keeps of its benchmarks, and for later benchmarks and aggregates."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayessae.numerics.marginals import Normal
from bayessae.results.parts import Benchmarked, BenchmarkStep
from bayessae.results.record import Record
from bayessae.results.storage.archive import Archive


def put_adjustments(archive: Archive, fit: Record) -> None:
    """Store the sums of survey weights, any draws of the true values, and the history of the benchmarks."""
    adjusting = fit.estimation.adjusting
    if fit.areas.survey_weights is not None:
        archive.put("survey_weights", sums=fit.areas.survey_weights)
    if adjusting.truths is not None:
        archive.put("truths", draws=adjusting.truths())
    benchmarked = adjusting.benchmarked
    if benchmarked is None:
        return
    original = benchmarked.original
    if fit.estimation.posterior is not None:  # Its intervals come from the moved draws, so the old ones are not needed.
        original = Normal(original.estimate, original.se)
    archive.put_marginals("original", original)
    if benchmarked.unstretched is None:
        archive.put("unstretched")
    else:
        archive.put("unstretched", values=benchmarked.unstretched)
    for k, step in enumerate(benchmarked.steps):
        archive.put(f"step_{k}", targets=step.targets, se=step.se, exact=step.exact)
        archive.put_matrix(f"step_means_{k}", step.means)
        archive.put_matrix(f"step_moves_{k}", step.moves)


def with_adjustments(archive: Archive, fit: Record) -> Record:
    """Add to a fit that was read back what `put_adjustments` stored."""
    areas = fit.areas
    adjusting = fit.estimation.adjusting
    if "survey_weights" in archive:
        areas = replace(areas, survey_weights=archive.arrays("survey_weights")["sums"])
    if "truths" in archive:
        adjusting = replace(adjusting, truths=lambda: archive.arrays("truths")["draws"])
    if "original" in archive:
        benchmarked = Benchmarked(
            original=archive.marginals("original"),
            unstretched=archive.arrays("unstretched").get("values"),
            steps=[_step_of_old_format(archive, fit)] if "exact" in archive else _read_steps(archive, fit),
        )
        adjusting = replace(adjusting, benchmarked=benchmarked)
    return replace(fit, areas=areas, estimation=replace(fit.estimation, adjusting=adjusting))


def _read_steps(archive: Archive, fit: Record) -> list[BenchmarkStep]:
    """Read the benchmarks, which are numbered from zero."""
    estimate_count = len(fit.areas.labels)
    steps = []
    k = 0
    while f"step_{k}" in archive:
        arrays = archive.arrays(f"step_{k}")
        step = BenchmarkStep(
            means=archive.matrix(f"step_means_{k}", estimate_count),
            moves=archive.matrix(f"step_moves_{k}", estimate_count),
            targets=arrays["targets"],
            se=arrays["se"],
            exact=arrays["exact"],
        )
        steps.append(step)
        k += 1
    return steps


def _step_of_old_format(archive: Archive, fit: Record) -> BenchmarkStep:
    """Return one exact benchmark by difference, to the means that the estimates have now.

    Up to format 3, a file has only the weights of the means that the last benchmark fixed.
    """
    means = archive.matrix("exact", len(fit.areas.labels))
    means = means[means.sum(axis=1) > 0]
    targets = means @ np.nan_to_num(fit.estimation.theta.estimate)
    return BenchmarkStep(
        means=means,
        moves=sparse.csr_array(means > 0, dtype=float),
        targets=targets,
        se=np.zeros(len(targets)),
        exact=np.ones(len(targets), bool),
    )
