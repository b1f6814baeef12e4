"""Run numbered sets of options, and print those whose figures are off with no warning."""

import argparse
import re
import sys
from collections import Counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from .evidence import findings
from .trial import options_of, run_replicate, run_trial, scores_of

STATUSES = ("passed", "flagged", "too wide", "warned", "refused", "needs NUTS", "crashed")
LEAST_POOLED_SETS = 5
POOLED_P_VALUE = 1e-4  # small, since there are some 50 options and 20 targets


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--sets", type=int, default=300, help="how many sets to run")
    parser.add_argument("--first", type=int, default=0, help="the number of the first set")
    parser.add_argument("--only", type=int, metavar="N", help="print every score of set N, and run no other")
    parser.add_argument("--replicates", type=int, default=30, help="of the set that --only names")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="processes, or -1 for all. It changes no number")
    arguments = parser.parse_args()
    if arguments.only is None:
        sweep(arguments.seed, range(arguments.first, arguments.first + arguments.sets), arguments.jobs)
    else:
        inspect(arguments.seed, arguments.only, arguments.replicates, arguments.jobs)


def sweep(seed, numbers, jobs):
    trials = []
    for trial in Parallel(jobs, return_as="generator")(delayed(run_trial)(seed, number) for number in numbers):
        trials.append(trial)
        print(f"{trial.number:4} {trial.status:10} {trial.seconds:5.1f} s  {', '.join(trial.options.labels())}")
        for flag in trial.flags:
            figures = f"coverage {flag.coverage:.0%}, bias {flag.bias:+.2f} se, root MSE {flag.rmse_over_se:.2f} se"
            print(f"{'':16}{flag.symptom} of {flag.target}: {figures}")
        sys.stdout.flush()

    show("Options whose sets are off when pooled", pooled_flags(trials))
    show("Warnings, refusals and crashes", messages(trials))
    counts = Counter(trial.status for trial in trials)
    minutes = sum(trial.seconds for trial in trials) / 60
    print(f"\n{len(trials)} sets in {minutes:.1f} CPU minutes: " + ", ".join(f"{counts[s]} {s}" for s in STATUSES))


def inspect(seed, number, replicates, jobs):
    options = options_of(seed, number)
    results = Parallel(jobs)(delayed(run_replicate)(seed, number, index, options) for index in range(replicates))
    print(", ".join(options.labels()), dict(Counter(result.status for result in results)))
    targets = scores_of(results).groupby("target", sort=False)
    mean, error = targets.mean(), targets.sem()
    table = pd.DataFrame({"replicates": targets.size(), "coverage": mean["coverage"], "mcse": error["coverage"]})
    show("Scores", table.assign(bias=mean["bias"], bias_mcse=error["bias"], rmse_over_se=np.sqrt(mean["mse"])))
    for text, count in Counter(_pattern(text) for result in results for text in result.messages).most_common():
        print(f"{count:4} {text}")


def pooled_flags(trials):
    """Test each option, and each model by each method, with every set that has it as one observation."""
    by_label = {}
    for trial in trials:
        if trial.screened.empty:
            continue
        targets = trial.screened.groupby("target", sort=False)
        means = targets.mean().assign(rows=targets["rows"].sum()).reset_index()
        for label in [*trial.options.labels(), f"{trial.options.model} by {trial.options.method}"]:
            by_label.setdefault(label, []).append(means)
    flags = [
        {"option": label} | vars(finding)
        for label, sets in sorted(by_label.items())
        for finding in findings(pd.concat(sets))
        if finding.observations >= LEAST_POOLED_SETS and finding.p_value < POOLED_P_VALUE
    ]
    return pd.DataFrame(flags)


def messages(trials):
    """Count the sets that gave each kind of message, and name the first few."""
    sets = {}
    for trial in trials:
        for pattern in dict.fromkeys(map(_pattern, trial.messages)):
            sets.setdefault(pattern, []).append(trial.number)
    rows = {text: {"sets": len(numbers), "first": numbers[:4]} for text, numbers in sorted(sets.items())}
    return pd.DataFrame.from_dict(rows, orient="index")


def _pattern(message):
    """Return the start of a message without its figures, so that like messages count together."""
    return re.sub(r"-?\d([\d.,/% ]*\d)?", "#", message)[:130]


def show(title, table):
    with pd.option_context("display.max_colwidth", None):
        print(f"\n{title}\n{'none' if table.empty else table.round(3).to_string()}")


if __name__ == "__main__":
    main()
