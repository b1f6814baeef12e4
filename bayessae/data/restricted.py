"""Formulas that come from files may use columns, arithmetic and listed functions, and no other Python."""

import ast
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from bayessae.errors import InputError, listing

FUNCTIONS = ("C", "I", "abs", "bs", "center", "cr", "exp", "log", "log10", "log1p", "log2", "poly", "scale", "sqrt")
_OPERATORS = ast.Add | ast.Sub | ast.Mult | ast.Div
_restricted = ContextVar("restricted", default=False)


@contextmanager
def without_code() -> Iterator[None]:
    """Restrict every formula that is evaluated in this block, by whichever route it arrived."""
    token = _restricted.set(True)
    try:
        yield
    finally:
        _restricted.reset(token)


def refuse_code(terms: Any, text: Collection[str] = ()) -> None:
    """Under `without_code`, raise an error unless the terms only compute on columns. Those of ``text`` hold words."""
    for factor in (factor for term in terms for factor in term.factors) if _restricted.get() else ():
        if factor.eval_method.value == "python" and not is_plain(factor.expr, text):
            raise InputError(
                f"The term {factor.expr!r} is not allowed in an analysis file. Terms may use columns, numbers, + - * / "
                f"** on numbers, comparisons and {listing(FUNCTIONS, 20)}."
            )


def is_plain(expression: str, text: Collection[str] = ()) -> bool:
    if "`" in expression and re.search(r"""['"\\#]""", expression):  # Quotes could hide code between two backticks.
        return False
    try:
        named = re.sub(r"`([^`]*)`", lambda name: "_text" if name[1] in text else "_column", expression)
        tree = ast.parse(named.strip(), mode="eval").body
        return _computes(tree) and not any(_repeats(node, {*text, "_text"}) for node in ast.walk(tree))
    except (SyntaxError, RecursionError):
        return False


def _computes(node: ast.expr) -> bool:
    match node:
        case ast.Name(id=name):
            return not name.startswith("__")
        case ast.Constant(value=value):
            return isinstance(value, int | float)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return _computes(operand)
        case ast.BinOp(op=ast.Pow(), left=base, right=power):
            return _computes(base) and any(isinstance(n, ast.Name) for n in ast.walk(base)) and _setting(power)
        case ast.BinOp(op=operator, left=left, right=right):
            return isinstance(operator, _OPERATORS) and _computes(left) and _computes(right)
        case ast.Compare(left=left, comparators=[right]):
            return _computes(left) and (isinstance(right, ast.Constant) or _computes(right))
        case ast.Call(func=ast.Name(id=name), args=[first, *rest], keywords=keywords) if name in FUNCTIONS:
            return _computes(first) and all(map(_setting, [*rest, *(keyword.value for keyword in keywords)]))
    return False


def _repeats(node: ast.AST, text: Collection[str]) -> bool:
    """Say whether this multiplies text, which would fill the memory."""

    def is_text(part: ast.AST) -> bool:
        if isinstance(part, ast.Name):
            return part.id in text
        return not isinstance(part, ast.Compare) and any(map(is_text, ast.iter_child_nodes(part)))

    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult) and is_text(node)


def _setting(node: ast.expr) -> bool:
    """Accept a small number or a truth value, such as a spline's degrees of freedom."""
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value <= 100
