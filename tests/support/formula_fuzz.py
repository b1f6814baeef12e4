"""Random formulas, read as an analysis file's are, under an audit hook.

A hook cannot be removed, so this runs as a script: ``python formula_fuzz.py SEED COUNT``. It prints a JSON object with
the number of formulas that met each fate, and the faults.
"""

import json
import random
import sys
import warnings
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pandas as pd

from bayessae import InputError
from bayessae.data import formula as formulas
from bayessae.data.restricted import FUNCTIONS, refuse_code, without_code
from bayessae.data.table import Table
from bayessae.effects.from_formula import TERMS
from bayessae.effects.terms import split_terms

CODE = "open('made.txt', 'w').close()"
CALL_AS_NAME = f"I({CODE})"
COLUMNS = ("x", "z", "k", "g", "`a b`", "hh.size", "µ", f"`{CALL_AS_NAME}`", "`it's`")
NUMBERS = ("2", "0.5", "1e-2", "-1", "True", "0x3")
LABELS = ("'a'", '"b"', "'`'", f'"{CODE}"', "'''a'''", r"'\''")
PYTHON = (
    *(CODE, CALL_AS_NAME, f"{{{CODE}}}", f'f"{{{CODE}}}"', f"Q({CODE})", f"ｏｐｅｎ{CODE[4:]}"),
    *("__import__('this')", "exec('1')", "eval('1')", "np.load('made.txt')", "x.to_csv('made.txt')", "np.f2py"),
    *("x.__class__", "x.values", "(lambda: 1)()", "[k for k in x]", "(k := 1)", "x[0]", "9**9**9", "_state=1"),
)
MARKS = (*"`'\"\\#()[]{},.~|:;=*%^@ \n\r\0", "'''", " or ", " if ", "%in%", "＇", "（")
SIDE_EFFECTS = ("import", "open", "exec", "os.", "subprocess.", "socket.", "ctypes.", "pickle.", "marshal.")
# These make the libraries import what they import on first use.
ORDINARY = ("x + g + C(k):z", "bs(x, df=4) + cr(z, df=3) + cc(k, df=2)", "poly(x, 2) + scale(z) + (x | g) + s(z)")


class Writer:
    """Writes formulas of the grammar, and damages them."""

    def __init__(self, seed):
        self.rng = random.Random(seed)

    def expression(self, depth):
        choose = self.rng.choice
        if depth == 0:
            return choose(COLUMNS)
        inner = self.expression(depth - 1)
        return choose(
            [
                f"{inner} {choose('+-*/')} {choose(COLUMNS + NUMBERS)}",
                f"({inner})**{choose(NUMBERS)}",
                f"({inner} > {choose(NUMBERS)})",
                f"(g == {choose(LABELS)})",
                self.call(inner),
            ]
        )

    def call(self, argument):
        name = self.rng.choice(FUNCTIONS)
        settings = {"bs": ", df=4", "cr": ", df=3", "cc": ", 3", "poly": ", 2"}.get(name, "")
        return f"{name}({argument}{settings})"

    def term(self):
        inner, column = self.expression(self.rng.randrange(3)), self.rng.choice(COLUMNS)
        call = self.call(inner)
        return self.rng.choice([column, call, f"{{{inner}}}", f"{call}:{column}", f"({call} | g)", f"s({call})"])

    def formula(self):
        left = self.term() if self.rng.random() < 0.15 else "y"
        return f"{left} ~ {' + '.join(self.term() for _ in range(self.rng.randint(1, 2)))}"

    def damaged(self, formula):
        """Put Python in place of a column, and stray marks anywhere."""
        if self.rng.random() < 0.7:
            present = [name for name in ("y", *COLUMNS) if name in formula]
            formula = formula.replace(self.rng.choice(present), self.rng.choice(PYTHON), 1)
        for _ in range(self.rng.randrange(3)):
            place = self.rng.randrange(len(formula) + 1)
            formula = formula[:place] + self.rng.choice(MARKS) + formula[place + self.rng.randrange(2) :]
        return formula


class Audit:
    """Records side effects, and whether Python's parser was called."""

    def __init__(self):
        self.events = None
        sys.addaudithook(self.hear)

    def hear(self, event, arguments):
        if self.events is not None and event.startswith((*SIDE_EFFECTS, "compile")):
            self.events.append(event)

    @contextmanager
    def listening(self):
        self.events = []
        try:
            yield self.events
        finally:
            self.events = None


def example_table():
    rng = np.random.default_rng(0)
    columns = {name.strip("`"): rng.uniform(1, 2, 24) for name in ("y", *COLUMNS)}
    return Table(pd.DataFrame(columns | {"k": np.arange(24) % 4 + 1, "g": list("abc") * 8}), "data")


def is_accepted(formula):
    try:
        refuse_code(formula)
    except InputError:
        return False
    return True


def carry_out(formula, table):
    """Take the formula as far as a model would, and say how far that was."""
    try:
        with without_code():
            regression, effects = split_terms(formula, TERMS)
            terms = formulas.split(regression)[1]
            formulas.design(terms, table, like=formulas.design(terms, table))
            for effect in effects:
                effect.effects(table, np.ones(len(table), dtype=bool))
    except InputError:
        return "refused"
    except Exception as error:
        return repr(error)
    return "evaluated"


def fuzz(seed, count):
    writer, table, audit = Writer(seed), example_table(), Audit()
    for terms in ORDINARY:
        assert carry_out(f"y ~ {terms}", table) == "evaluated"
    with audit.listening() as events:
        formulas.design(formulas.right_side("np.log(x)", "terms"), table)
    assert "exec" in events, "The hook must hear Python where it is allowed."

    fates, faults = Counter(), []
    for number in range(count):
        is_sound = number % 10 == 0
        formula = writer.formula() if is_sound else writer.damaged(writer.formula())
        with audit.listening() as events:
            accepted = is_accepted(formula)
            fate = carry_out(formula, table)
        forbidden = set(events) - {"compile"} if accepted else set(events)
        if forbidden or fate not in ("refused", "evaluated"):
            faults.append([formula, fate, sorted(forbidden)])
        elif not accepted and (is_sound or fate == "evaluated"):
            faults.append([formula, fate, "outside the grammar"])
        fates[fate if accepted else "rejected"] += 1
    return {"fates": fates, "faults": faults}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(fuzz(int(sys.argv[1]), int(sys.argv[2]))))
