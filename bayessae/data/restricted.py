"""Formulas that come from files may use columns, arithmetic and listed functions, and no other Python."""

import ast
import re

import formulaic

from bayessae.data.formula import parse
from bayessae.errors import InputError, listing

FUNCTIONS = ("C", "I", "abs", "bs", "center", "cr", "exp", "log", "log10", "log1p", "log2", "poly", "scale", "sqrt")
_OPERATORS = ast.Add | ast.Sub | ast.Mult | ast.Div


def refuse_code(formula: str) -> None:
    """Raise an error unless evaluating ``formula`` can only compute on columns."""
    parsed = parse(formula)
    sides = (
        [parsed] if isinstance(parsed, formulaic.SimpleFormula) else [getattr(parsed, k, None) for k in ("lhs", "rhs")]
    )
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise InputError(f"The formula {formula!r} must read 'outcome ~ terms'.")
    for factor in (factor for side in sides for term in side or () for factor in term.factors):
        if factor.eval_method.value == "python" and not _harmless(factor.expr):
            raise InputError(
                f"The term {factor.expr!r} is not allowed in an analysis file. Terms may use columns, numbers, + - * / "
                f"**, comparisons and {listing(FUNCTIONS, 20)}."
            )


def _harmless(expression: str) -> bool:
    if "`" in expression and re.search(r"""['"\\#]""", expression):  # Quotes could hide code between two backticks.
        return False
    try:
        return _computes(ast.parse(re.sub(r"`[^`]*`", "column", expression).strip(), mode="eval").body)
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


def _setting(node: ast.expr) -> bool:
    """Accept a small number or a truth value, such as a spline's degrees of freedom."""
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float) and node.value <= 100
