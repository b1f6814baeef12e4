"""From the text of a formula to its terms. Nothing is evaluated.

Formulaic's parser runs calls while it reads them, so it is given only a skeleton: "y ~ log(x) * g" becomes
"f0 ~ f1 * f2". It expands that into terms, and the factors are then put back.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from bayessae.data.expressions import Expression, read_expression
from bayessae.data.restricted import is_restricted, refuse_code
from bayessae.data.tokens import Kind, Token, depths, quoted, tokenise, unreadable
from bayessae.errors import InputError

MOST_TERMS = 20_000  # products, counted before those that repeat are merged

_OPERATORS = ("~", "+", "-", "*", "/", ":", "**", "^", "%in%", "(", ")", "[", "]")
_LITERAL = re.compile(r"[0-9.]+")


class Computed(Factor):
    """A factor that is computed from columns. Formulaic looks its values up by its text, and so never runs it."""

    def __init__(self, expression: Expression) -> None:
        super().__init__(expression.text, eval_method="lookup")
        self.expression = expression

    def __repr__(self) -> str:
        return self.expr


class Sides(NamedTuple):
    """The terms on each side of "~". ``left`` is None for a formula of terms alone."""

    left: SimpleFormula | None
    right: SimpleFormula


def is_column(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LOOKUP and not isinstance(factor, Computed)


def parse(formula: str) -> Sides:
    """Return a formula's terms. Under `without_code`, the grammar of analysis files must first accept all of it."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'income ~ age', not a {type(formula).__name__}.")
    if is_restricted():
        refuse_code(formula)
    try:
        return _parse(formula)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        reason = str(error).partition("\n")[0].rstrip(".").removesuffix(" (<unknown>, line 1)")
        if reason.startswith("Missing operator"):  # Formulaic would name the skeleton's factors.
            reason = "two terms have no operator between them"
        raise unreadable(formula, reason) from error


@lru_cache(maxsize=64)
def _parse(formula: str) -> Sides:
    """Make the skeleton, have formulaic expand it, and put the factors back."""
    placeholders: dict[tuple[type, str], str] = {}  # the skeleton's word, by a factor's class and text
    factors: dict[str, Factor] = {}  # by that word
    words = []
    for item in _items(formula):
        if isinstance(item, Factor):
            word = placeholders.setdefault((type(item), item.expr), f"f{len(placeholders)}")
            factors[word] = item
        else:
            word = item
        words.append(word)
    _refuse_namesakes(list(factors.values()), words)

    skeleton = " ".join(words)
    tree = DefaultFormulaParser().get_ast(skeleton)
    if tree is not None:
        _check_expansion(tree, factors)
    expanded: Any = Formula(skeleton)

    def filled(terms: SimpleFormula) -> SimpleFormula:
        return SimpleFormula([Term([factors.get(factor.expr, factor) for factor in term.factors]) for term in terms])

    if isinstance(expanded, SimpleFormula):
        return Sides(left=None, right=filled(expanded))
    return Sides(left=filled(expanded.lhs), right=filled(expanded.rhs))


def _items(formula: str) -> Iterator[Factor | str]:
    """Yield a formula's factors, and the operators and numbers between them."""
    tokens = tokenise(formula)
    depth = depths(tokens)
    place = 0
    while place < len(tokens):
        token = tokens[place]
        end = _end_of_factor(tokens, depth, place)
        is_compound = end > place + 1  # a call, or something in braces
        symbol = "".join(token.text.split())  # "% in %" may have spaces.
        if is_compound and token.text != "s":
            inside = tokens[place + 1 : end - 1] if token.text == "{" else tokens[place:end]
            expression = read_expression(inside)
            yield Factor(expression.columns[0]) if expression.is_column else Computed(expression)
        elif is_compound or (symbol in ("|", "||") and depth[place] > 0):
            raise InputError(
                f"The formula {formula!r} has (1 | g) or s(x) where it cannot stand. Each must be added to the model's "
                "formula as a term of its own. Inside an interaction or in variance_formula, write C(g) or cr(x, df=4)."
            )
        elif token.text == ".":
            raise InputError("A formula cannot have '.' for the other columns. List the covariates, as in 'y ~ x + z'.")
        elif symbol in _OPERATORS or (token.kind is Kind.NUMBER and _LITERAL.fullmatch(symbol)):
            yield symbol
        elif token.kind in (Kind.QUOTED, Kind.WORD, Kind.NUMBER):
            yield Factor(token.name)
        else:
            raise unreadable(formula, f"{token.text!r:.40} cannot stand at character {token.start + 1}")
        place = end


def _end_of_factor(tokens: Sequence[Token], depth: list[int], start: int) -> int:
    """Return the place after the braces or the call that start here, with any further calls, indices and attributes."""
    if tokens[start].text == "{":
        return depth.index(depth[start] - 1, start) + 1
    end = start + 1
    while tokens[start].kind is Kind.WORD and end < len(tokens):
        if tokens[end].text in ("(", "["):
            end = depth.index(depth[start], end) + 1
        elif end > start + 1 and tokens[end].kind is Kind.WORD and tokens[end].text.startswith("."):
            end += 1
        else:
            break
    return end


def _refuse_namesakes(factors: list[Factor], words: list[str]) -> None:
    """Refuse a column such as `1` or `log(x)` beside the number or the term that is written alike."""
    numbers = {"1", *filter(_LITERAL.fullmatch, words)}
    taken = numbers | {factor.expr for factor in factors if isinstance(factor, Computed)}
    for factor in factors:
        if is_column(factor) and factor.expr in taken:
            raise InputError(f"The column {factor.expr!r} has the name of another term of the formula. Rename it.")


def written(term: Term) -> str:
    """Return text that parses back to ``term``."""
    return ":".join(map(_written_factor, term.factors))


def _written_factor(factor: Factor) -> str:
    if isinstance(factor, Computed):
        is_call = isinstance(factor.expression.tree, ast.Call) and factor.expr[0].isidentifier()
        return factor.expr if is_call else f"{{{factor.expr}}}"
    return quoted(factor.expr) if is_column(factor) else factor.expr


def _check_expansion(tree: Any, factors: dict[str, Factor]) -> None:
    """Refuse a formula that would take too long to expand, or that crosses a factor with itself.

    A long sum is a deep tree, so this does not recurse. It lists each node before its operands, and counts backwards.
    """
    counts: dict[int, int] = {}  # of products, by the node's id
    nodes = [tree]
    for node in nodes:  # The list grows as it is read.
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        if hasattr(node, "args"):
            _refuse_crossing_itself(node, factors)
            counts[id(node)] = _count_products(node, [counts[id(part)] for part in node.args])
        else:
            counts[id(node)] = 1
        if counts[id(node)] > MOST_TERMS:
            raise InputError(
                f"The formula expands to over {MOST_TERMS:,} products of terms. Ask for interactions of a lower order, "
                "or write out those that you need."
            )


def _operands(node: Any) -> list[str]:
    """Return the skeleton's word for each operand, or nothing where that is itself an operation."""
    return [getattr(part, "token", "") for part in node.args]


def _count_products(node: Any, counts: list[int]) -> int:
    """Return the number of products that an operator forms from operands with these ``counts`` of terms.

    With m and n terms, a:b forms m n, a * b forms m n + m + n, and a**k forms mᵏ before repeats are merged.
    """
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = _operands(node)[1]
        if not power.isdecimal():
            raise InputError(f"In a formula {symbol} crosses terms, and takes a whole number, as in (a + b + c)**2.")
        order = int(power)
        capped_order = min(order, MOST_TERMS.bit_length())  # Two terms are over the limit at this order already.
        return max(order, counts[0] ** capped_order)
    if symbol == ":":
        return counts[0] * counts[1]
    if symbol in ("*", "/", "in"):
        return counts[0] * counts[1] + sum(counts)
    return sum(counts)


def _refuse_crossing_itself(node: Any, factors: dict[str, Factor]) -> None:
    """Refuse x**2 and x * x, which formulaic reduces to x."""
    symbol = node.operator.symbol
    operands = _operands(node)
    if symbol in ("**", "^"):
        power = _written_factor(factors[operands[1]]) if operands[1] in factors else operands[1]
    elif symbol in ("*", ":") and operands[0] == operands[1]:
        power = "2"
    else:
        return
    if power not in ("", "1") and operands[0] in factors:
        factor = factors[operands[0]]
        base = _written_factor(factor)
        if base.startswith("{"):
            base = f"({factor.expr})"
        raise InputError(
            f"In a formula {symbol} crosses terms, so {factor.expr!r} crossed with itself adds nothing. For its power, "
            f"write I({base}**{power})."
        )


def summands(formula: Any) -> tuple[str, list[str]]:
    """Return what stands before "~", and the parts of the sum after it, each with its sign.

    "y ~ x + (1 | g) - 1" gives "y " and [" x ", "+ (1 | g) ", "- 1"].
    The parts are parsed one by one, so under `without_code` the grammar must first accept the whole.
    """
    if not isinstance(formula, str):
        return "", []
    if is_restricted():
        refuse_code(formula)
    tokens = tokenise(formula)
    outside = [token for token, depth in zip(tokens, depths(tokens), strict=True) if depth == 0]
    tilde = next((token.start for token in outside if token.text == "~"), None)
    if tilde is None:
        return "", []
    signs = [token.start for token in outside if token.text in ("+", "-") and token.start > tilde + 1]
    return formula[:tilde], [formula[start:stop] for start, stop in pairwise([tilde + 1, *signs, len(formula)])]
