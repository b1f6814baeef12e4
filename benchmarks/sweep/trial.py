"""Screen one set of options on a few replicates, and confirm what looks wrong on fresh ones."""

import sys
import time
import traceback
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bayessae as sae
import bayessae.bayes.nuts

from .evidence import Finding, findings, suspects_in
from .models import draw_study, fit_study
from .options import Options, draw_options
from .questions import Examination, Score, with_warnings

SCREEN = 4  # replicates
LOOKS = (4, 8, 16, 32)  # the numbers of fresh replicates at which a suspect is tested
FLAG_P_VALUE = 0.002  # shared among the looks, by Bonferroni's rule
FUTILE_P_VALUE = 0.2  # above which a suspect is let go


class NeedsNutsError(Exception):
    """A fast engine handed over to NUTS, which would take longer than a hundred other sets."""


@dataclass
class Replicate:
    """Its ``status`` is "silent", "warned", "refused", "crashed" or "needs NUTS". Only a silent one has scores."""

    status: str
    messages: list[str] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)


@dataclass
class Trial:
    """Its ``status`` is "flagged", "too wide", "passed", or what kept most of its replicates from being scored."""

    number: int
    options: Options
    status: str
    screened: pd.DataFrame  # the scores of the screen, which no result has selected, so that sets can be pooled
    flags: list[Finding]
    messages: Counter
    seconds: float


def options_of(seed, number):
    return draw_options(np.random.default_rng([seed, number]))


def run_replicate(seed, number, replicate, options, targets=()):
    _forbid_nuts()
    rng = np.random.default_rng([seed, number, replicate + 1])
    try:
        study, stating = with_warnings(lambda: draw_study(rng, options))
        fit, fitting = with_warnings(lambda: fit_study(rng, options, study))
        if stating or fitting:
            return Replicate("warned", [f"warned: {text}" for text in stating + fitting])
        examination = Examination(rng, options, study, targets)
        examination.examine(fit)
    except sae.InputError as error:
        return Replicate("refused", [f"refused: {error}"])
    except NeedsNutsError:
        return Replicate("needs NUTS", ["needs NUTS"])
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Replicate("crashed", [f"crashed in {place.name}: {error!r}"])
    messages = [f"{target} warned: {text}" for target, text in examination.warned.items()]
    messages += [f"{target} refused: {text}" for target, text in examination.refused.items()]
    return Replicate("silent", messages, examination.scores)


def scores_of(replicates):
    rows = [vars(score) for replicate in replicates for score in replicate.scores]
    return pd.DataFrame(rows, columns=list(Score.__annotations__))


def run_trial(seed, number):
    start = time.process_time()
    options = options_of(seed, number)
    screen = [run_replicate(seed, number, replicate, options) for replicate in range(SCREEN)]
    screened = scores_of(screen)
    fresh, flags = _confirm(seed, number, options, suspects_in(screened))

    statuses = Counter(replicate.status for replicate in screen + fresh)
    if statuses["crashed"]:
        status = "crashed"
    elif flags:
        status = "too wide" if all(flag.symptom == "width" for flag in flags) else "flagged"
    elif 2 * statuses["silent"] >= statuses.total():
        status = "passed"
    else:
        del statuses["silent"]
        status = statuses.most_common(1)[0][0]
    messages = Counter(text for replicate in screen + fresh for text in replicate.messages)
    return Trial(number, options, status, screened, flags, messages, time.process_time() - start)


def _confirm(seed, number, options, suspects):
    """Return fresh replicates, and the suspected findings that they bear out. Stop at the first look that decides."""
    fresh = []
    for look in LOOKS:
        if not suspects:
            break
        targets = {target for target, _ in suspects}
        fresh += [run_replicate(seed, number, SCREEN + index, options, targets) for index in range(len(fresh), look)]
        standing = [one for one in findings(scores_of(fresh)) if (one.target, one.symptom) in suspects]
        flags = [one for one in standing if one.p_value < FLAG_P_VALUE / len(LOOKS)]
        if flags:
            return fresh, flags
        suspects = {(one.target, one.symptom) for one in standing if one.p_value < FUTILE_P_VALUE}
    return fresh, []


def _forbid_nuts():
    """No option stops a hand-over to NUTS, so replace the function that runs it, wherever it was imported."""
    original = bayessae.bayes.nuts.run_nuts
    if original is _raise_needs_nuts:
        return
    for name, module in list(sys.modules.items()):
        if name.startswith("bayessae") and vars(module).get("run_nuts") is original:
            module.run_nuts = _raise_needs_nuts


def _raise_needs_nuts(*arguments, **settings):
    raise NeedsNutsError
