"""One computed factor of a formula, such as log(x + 1): the columns that it reads, and its Python.

Python never sees a column's name. It would read a dot as an attribute, and fold "µ" into "μ" and "ﬁ" into "fi". So the
k-th column of an expression is called ``column_k`` in its code.
"""

import ast
import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass

from bayessae.data.restricted import R_SPELLINGS, is_plain
from bayessae.data.tokens import CLOSING, Kind, Token
from bayessae.errors import InputError

_LIBRARIES = ("np", "contr")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")  # formulaic's classes, which C() takes uncalled
_ACCESSOR = re.compile(r"\.(?:values|array|(?:cat\.(?:codes|categories)|dt\.\w+))$")  # of a pandas Series
_NAMESPACE = re.compile(r"\.(?:str|cat|dt)$")  # a Series' groups of methods


@dataclass(frozen=True)
class Expression:
    """A computed factor. For log(`net pay` + 1), the code is "log(column_0 + 1)", and the one column "net pay"."""

    text: str  # as results name it
    code: str  # Python, in which `alias` (k) stands for columns[k]
    columns: tuple[str, ...]
    attributes: tuple[str, ...]  # dotted words that were read as a column's attribute, such as "x.values"
    plain: bool  # only the columns, arithmetic and functions that an analysis file may use

    @property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @property
    def is_column(self) -> bool:
        return self.code == alias(0)

    @property
    def category(self) -> str | None:
        """The column g, if this is C(g) with any options."""
        return self.columns[0] if self.code.startswith((f"C({alias(0)})", f"C({alias(0)},")) else None

    @property
    def needs_integers(self) -> bool:
        """Whether it takes integers as levels or in logic, where floats would not do."""
        return re.search(r"C\(|[&|~]", self.code) is not None


def alias(position: int) -> str:
    return f"column_{position}"


def read_expression(tokens: Sequence[Token]) -> Expression:
    """Read the tokens of a call, or of what stands in braces. Nothing is evaluated."""
    tokens = [token for token in tokens if token.kind is not Kind.COMMENT]
    texts = ["", *(token.text for token in tokens), ""]  # so that every token has two neighbours
    aliases: dict[str, str] = {}  # by column
    attributes = []
    pieces = []  # of the code
    for token, before, after in zip(tokens, texts, texts[2:], strict=False):
        column = _column_in(token, before, after)
        if column is None:
            pieces.append(R_SPELLINGS.get(token.text, token.text))
            continue
        column_alias = aliases.setdefault(column, alias(len(aliases)))
        attribute = token.name.removeprefix(column)  # such as ".values", or nothing
        pieces.append(column_alias + attribute)
        if attribute:
            attributes.append(token.text)

    tree = ast.parse(" ".join(pieces), mode="eval").body
    code = ast.unparse(tree)
    _restore_names(tree, aliases, in_backticks={token.name for token in tokens if token.kind is Kind.QUOTED})
    text = ast.unparse(tree)
    _refuse_logic(tree, text)
    plain = is_plain(tokens) and not any(isinstance(node, ast.Attribute) for node in ast.walk(tree))
    return Expression(text=text, code=code, columns=tuple(aliases), attributes=tuple(attributes), plain=plain)


def _restore_names(tree: ast.expr, aliases: dict[str, str], in_backticks: set[str]) -> None:
    """Put the columns' names, as they were written, in place of their aliases. The tree is then only for display."""
    names = {
        column_alias: f"`{column}`" if column in in_backticks else column for column, column_alias in aliases.items()
    }
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.arg):
            node.arg = names.get(node.arg, node.arg)


def _column_in(token: Token, before: str, after: str) -> str | None:
    """Return the column that a token reads, given its neighbours.

    A dotted word is a column's name, as in R, unless it ends in a method that is called or in an accessor of pandas.
    """
    word = token.text
    if token.kind is Kind.QUOTED:
        return token.name
    if token.kind is not Kind.WORD or keyword.iskeyword(word) or after == "=":
        return None
    if word in _CONTRASTS and before in (",", "="):  # C(g, Sum)
        return None
    if word.startswith(".") and (before in CLOSING or before.endswith(("`", "'", '"'))):  # (x + 1).abs()
        return None
    stem = word.rpartition(".")[0]  # before the last dot
    if stem.partition(".")[0] in _LIBRARIES:  # np.log
        return None
    if after == "(":
        if not stem or word in R_SPELLINGS:  # log(x), as.factor(g)
            return None
        return _NAMESPACE.sub("", _ACCESSOR.sub("", stem))  # x.clip(0), g.str.lower()
    if after == "[" and stem:  # g.str[0]
        return stem
    return _ACCESSOR.sub("", word)  # x, net.pay, x.values


def _refuse_logic(tree: ast.expr, text: str) -> None:
    """Refuse operators that Python reads as logic, where R and most readers see arithmetic."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp):
            joins_conditions = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
            if isinstance(node.op, ast.BitXor) and not joins_conditions:
                raise InputError(f"In {text!r}, ^ is not a power. Write ** for one, as in I(x**2).")
            if isinstance(node.op, ast.Add) and joins_conditions:
                raise InputError(f"In {text!r}, + does not count the conditions. Write 1 * (a > 0) + (b > 0).")
