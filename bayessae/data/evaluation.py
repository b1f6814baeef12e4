"""The values of a computed factor. This is the only place where a formula's Python runs.

None runs for a plain expression, in any thread or process: `_interpret` carries out the arithmetic itself, and knows no
other operation. Under `without_code` it is given every expression.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from bayessae.data.design_size import refuse_large
from bayessae.data.expressions import Expression, alias
from bayessae.data.restricted import FUNCTIONS, is_restricted, unknown_function
from bayessae.data.table import Table
from bayessae.errors import InputError, listing

type States = dict[int, dict[str, Any]]  # what each call in an expression learnt from the sample, such as a mean

MOST_DEGREE = 100  # of a polynomial or a spline's pieces; the time for a spline grows as its square

_FUNCTIONS = {**TRANSFORMS, "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
_CUBIC_SPLINES = ("cr", "cs", "cc")
_BASES = {  # the leading settings of the functions that give several columns, in order
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(_CUBIC_SPLINES, ("df", "knots", "lower_bound", "upper_bound", "constraints")),
}
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_BRACKETS = "Put brackets round each condition, and join them by & or |, as in I((a > 1) & (b < 2))."
_REMEDIES = {  # by a sign in the reason that a library gives
    "truth value of a": _BRACKETS,
    "Cannot perform 'r": _BRACKETS,
    "bound": "Give the spline room for every table, as in bs(x, df=4, lower_bound=0, upper_bound=100).",
}


def evaluate(expression: Expression, frame: pd.DataFrame, states: States, table: Table) -> Any:
    """Compute an expression on ``frame``, which holds its columns of ``table``.

    Empty ``states`` are filled. Given again, they code another table in the same way.
    """
    calls = (states.setdefault(position, {}) for position in count())
    names = {
        name: _stateful(name, function, calls, table) if hasattr(function, "__is_stateful_transform__") else function
        for name, function in _FUNCTIONS.items()
    }
    names["Q"] = frame.__getitem__
    names |= {alias(position): frame[column] for position, column in enumerate(expression.columns)}
    try:
        with np.errstate(all="ignore"):
            if expression.plain or is_restricted():
                return _interpret(expression.tree, names)
            return eval(expression.code, names)
    except InputError as error:
        raise InputError(f"In the term {expression.text!r}: {error}") from None
    except NameError as error:
        reason = f"{unknown_function(str(error.name))} Formulas know {listing(FUNCTIONS, 20)}."
        raise InputError(f"The term {expression.text!r} cannot be evaluated: {reason}") from None
    except Exception as error:  # The caller's own Python may raise anything.
        raise not_evaluated(f"The term {expression.text!r}", table, error) from error


def not_evaluated(subject: str, table: Table, error: Exception) -> InputError:
    """Turn a library's error into ours, with the first line of its reason, and a remedy if one is known."""
    reason = str(error).partition("\n")[0].rstrip(".")
    remedy = next((text for sign, text in _REMEDIES.items() if sign in reason), "")
    return InputError(f"{subject} cannot be evaluated on {table.name}: {reason}. {remedy}".strip())


def _stateful(name: str, transform: Any, calls: Iterator[dict[str, Any]], table: Table) -> Callable[..., Any]:
    """Give each call of a transform a state of its own, in the order of the calls."""

    def call(values: Any, *arguments: Any, **keywords: Any) -> Any:
        """Apply the transform. An empty state means that these are the sample's values, from which it learns."""
        settings = dict(zip(_BASES.get(name, ()), arguments, strict=False)) | keywords
        state = next(calls)
        if name in _BASES:
            _refuse_large_basis(name, values, settings, table, estimated=not state)
        result = transform(values, *arguments, **keywords, _state=state)
        if name in _CUBIC_SPLINES and settings.get("constraints") is None and settings.get("extrapolation") != "zero":
            # The columns add up to 1, like a category's. Beside an intercept the first is left out.
            return FactorValues(result, spans_intercept=True, drop_field=next(iter(result)))
        return result

    return call


def _refuse_large_basis(name: str, values: Any, settings: Mapping[str, Any], table: Table, estimated: bool) -> None:
    """Refuse a polynomial or a spline that would be too large, from its settings, before it is computed."""
    if isinstance(values, dict) or np.size(values) > len(table):
        raise InputError(f"{name} takes one column, and is given several. Give it one covariate.")
    sizes = {key: float(settings[key]) for key in ("df", "degree") if isinstance(settings.get(key), Real)}
    if sizes.get("degree", 0) > MOST_DEGREE:
        raise InputError(f"The degree may be at most {MOST_DEGREE}. Use a lower one.")
    if sizes:
        refuse_large({name: int(max(sizes.values()))}, table, estimated)


def _interpret(node: ast.expr, names: Mapping[str, Any]) -> Any:
    """Compute a tree of constants, columns, listed operators and listed functions. Any other node is refused."""
    match node:
        case ast.Constant(value=int() | float() | str() | None as value):
            return value
        case ast.Name(id=name) if name in names and name not in _FUNCTIONS:
            return names[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_interpret(operand, names))
        case ast.BinOp(op=sign, left=left, right=right) | ast.Compare(ops=[sign], left=left, comparators=[right]):
            if type(sign) in _OPERATORS:
                return _combine(sign, _interpret(left, names), _interpret(right, names))
        case ast.Compare():
            raise InputError(f"Comparisons cannot be chained. {_BRACKETS}")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords) if name in FUNCTIONS:
            settings = {str(keyword.arg): _interpret(keyword.value, names) for keyword in keywords}
            return names[name](*(_interpret(argument, names) for argument in arguments), **settings)
    raise InputError("Python is not allowed in an analysis file. Store the term as a column.")


def _combine(sign: ast.AST, left: Any, right: Any) -> Any:
    """Apply an operator, unless its result could fill the memory."""
    has_text = any(np.asarray(side).dtype.kind in "OSU" for side in (left, right))
    if is_restricted() and has_text and isinstance(sign, ast.Mult | ast.Pow):
        raise InputError("Multiplying text is not allowed in an analysis file. Compare it, as in (g == 'a').")
    if {np.ndim(left), np.ndim(right)} == {1, 2}:  # NumPy would make a matrix of rows × rows.
        raise InputError("A basis cannot be combined with a column. Write an interaction, as in poly(x, 2):z.")
    return _OPERATORS[type(sign)](left, right)
