"""The text of a formula, before it is expanded: R's spellings, terms that would be misread, and its size."""

import ast
import re
from itertools import pairwise
from typing import Any

from formulaic.parser import DefaultFormulaParser

from bayessae.errors import InputError

MOST_CHARACTERS = 50_000
MOST_TERMS = 20_000  # products, counted before those that repeat are merged

_QUOTED = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")""")
_FACTOR = re.compile(r"(?<![\w.])(?:as\.)?factor\s*\(")
_POWER = re.compile(r"\^(?=[\s(]*[-+]?\.?\d)|(?<![\w.])([\d.]+\s*)\^")


def as_meant(formula: str) -> str:
    """Return the formula in formulaic's spelling, or refuse one that it would misread or take too long over."""
    if len(formula) > MOST_CHARACTERS:
        raise InputError(f"The formula is over {MOST_CHARACTERS:,} characters long. Use fewer terms.")
    refuse_effects(formula)
    parts = _QUOTED.split(formula)
    parts[::2] = (_POWER.sub(r"\1**", _FACTOR.sub("C(", part)) for part in parts[::2])
    formula = "".join(parts)
    if (tree := DefaultFormulaParser().get_ast(formula)) is not None:
        _count_terms(tree)
    return formula


def python_syntax(expression: str) -> ast.expr:
    return ast.parse(re.sub(r"`[^`]*`", "None", expression).strip(), mode="eval").body


def _count_terms(tree: Any) -> None:
    """Work from the leaves up, without recursion, since a long sum is a deep tree."""
    counts: dict[int, int] = {}
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        if hasattr(node, "args"):
            counts[id(node)] = _count(node, [counts[id(part)] for part in node.args])
        else:
            counts[id(node)] = 1
            if node.kind.value == "python":
                _refuse_logic(node.token)
        if counts[id(node)] > MOST_TERMS:
            raise InputError(
                f"The formula expands to over {MOST_TERMS:,} products of terms. Ask for interactions of a lower order, "
                "or write out those that you need."
            )


def _count(node: Any, counts: list[int]) -> int:
    symbol, words = node.operator.symbol, [getattr(part, "token", None) for part in node.args]
    if symbol == ".":
        raise InputError("A formula cannot have '.' for the other columns. List the covariates, as in 'y ~ x + z'.")
    power = words[1] if symbol in ("**", "^") else "2" if symbol in ("*", ":") and words[0] == words[1] else None
    if power and power != "1" and words[0] is not None and node.args[0].kind.value != "value":
        name = words[0] if words[0].isidentifier() or node.args[0].kind.value == "python" else f"`{words[0]}`"
        raise InputError(
            f"In a formula {symbol} crosses terms, so {words[0]!r} crossed with itself adds nothing. For its power, "
            f"write I({name}**{power})."
        )
    if symbol in ("**", "^"):
        order = int(power) if power and power.isdecimal() else 1
        return max(order, counts[0] ** min(order, 20))
    if symbol in ("*", ":", "/", "in"):
        return counts[0] * counts[1] + sum(counts) * (symbol != ":")
    return sum(counts)


def _refuse_logic(expression: str) -> None:
    """Refuse operators that Python reads as logic, where R and most readers see arithmetic."""
    for node in ast.walk(python_syntax(expression)):
        if isinstance(node, ast.BinOp):
            truths = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
            if isinstance(node.op, ast.BitXor) and not truths:
                raise InputError(f"In {expression!r}, ^ is not a power. Write ** for one, as in I(x**2).")
            if isinstance(node.op, ast.Add) and truths:
                raise InputError(f"In {expression!r}, + does not count the conditions. Write 1 * (a > 0) + (b > 0).")


def summands(formula: Any) -> tuple[str, list[str]]:
    """Return what stands before "~", and the parts of the sum after it, each with its sign."""
    if not isinstance(formula, str) or len(formula) > MOST_CHARACTERS:
        return "", []
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    depth, cuts = 0, [masked.find("~") + 1]
    for sign in re.finditer(r"[-+(){}\[\]]", masked):
        depth += (sign[0] in "({[") - (sign[0] in ")}]")
        cuts += [sign.start()] * (sign[0] in "+-" and not depth and sign.start() > cuts[0])
    parts = [formula[start:stop] for start, stop in pairwise([*cuts, len(formula)])]
    return (formula[: cuts[0] - 1], parts) if cuts[0] else ("", [])


def refuse_effects(formula: str) -> None:
    """Refuse a grouped effect or a spline that no model has taken out of the formula."""
    bare, count = _QUOTED.sub("_", formula), 1
    spline = re.search(r"(?<![\w.])s\(", bare)
    while count:  # Inside a call, a bar means "or".
        bare, count = re.subn(r"(?<=[\w.])\((?:[^()]|\([^()]*\))*+\)|\{[^{}]*\}", "", bare)
    if spline or re.search(r"\([^()|]*+\|", bare):
        raise InputError(
            f"The formula {formula!r} has a term such as (1 | g) or s(x). Only area-level models take those, each as "
            "a term of its own. Otherwise write C(g), or cr(x, df=4)."
        )
