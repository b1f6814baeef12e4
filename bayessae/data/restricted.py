"""The grammar of formulas that come from files: columns, arithmetic and listed functions, and no other Python.

    formula    = [terms] ["~" [terms]]
    terms      = term {("+" | "-" | "*" | "/" | ":" | "**" | "^" | "%in%") term}
    term       = {sign} (column | number | call | "{" expression "}" | "[" terms "]" | "s(" terms settings ")"
                 | "(" terms [("|" | "||") terms] ")")
    expression = operand {("+" | "-" | "*" | "/" | "&" | "|" | "^") operand | comparison (label | operand)}
    operand    = {sign | "~"} (column | number | call | "(" expression ")") ["**" constant]
    label      = text {text} | "None"
    call       = function "(" expression settings ")"
    settings   = {"," [word "="] constant} [","]
    constant   = {sign} (number | "True" | "False" | "(" constant ")")

Each rule is a method of `_Grammar`. Precedence is left out, since it does not decide what is accepted.
"""

import keyword
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from bayessae.data.tokens import Kind, Token, depths, tokenise
from bayessae.errors import InputError, listing

ELEMENTWISE = ("I", "abs", "exp", "log", "log10", "log1p", "log2", "sqrt")
FUNCTIONS = tuple(sorted((*ELEMENTWISE, "C", "bs", "cc", "center", "cr", "poly", "scale")))
R_SPELLINGS = {"factor": "C", "as.factor": "C"}
MOST_DEPTH = 100  # of brackets; well inside Python's limit on recursion
MOST_POWER = 100  # in x**k; a judgement

_SIGNS = ("+", "-")
_TERM_OPERATORS = (*_SIGNS, "*", "/", ":", "**", "^", "%in%")
_OPERATORS = (*_SIGNS, "*", "/", "&", "|", "^")
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_TRUTH_VALUES = ("True", "False")
_PLAIN_TEXT = re.compile(r"""[rRuU]?['"]""")  # Bytes are no label, and an f-string holds code.
_END = Token(Kind.SYMBOL, "", -1)
_FROM_R = {
    "offset": "Formulas take no offset. For counts, give the column itself, not its logarithm, as exposure=. "
    "Otherwise subtract it from the outcome, or make it a covariate.",
    "ns": "Write cr(x, df=4) for a natural spline.",
}
_restricted = ContextVar("restricted", default=False)


@contextmanager
def without_code() -> Iterator[None]:
    """Restrict every formula that is read or evaluated in this block, by whichever route it arrived."""
    token = _restricted.set(True)
    try:
        yield
    finally:
        _restricted.reset(token)


def is_restricted() -> bool:
    return _restricted.get()


def refuse_code(formula: str) -> None:
    """Raise an error unless the grammar accepts the whole of a formula."""
    tokens = tokenise(formula)
    try:
        _Grammar(tokens).formula()
    except _Rejected as rejection:
        raise InputError(
            f"The formula {formula!r:.300} is not allowed in an analysis file: {rejection} Terms may use columns, "
            f"numbers, + - * / ** on numbers, comparisons, & | ~ on conditions, and {listing(FUNCTIONS, 20)}. Put "
            "`backticks` round names with spaces or symbols."
        ) from None


def is_plain(tokens: Sequence[Token]) -> bool:
    """Say whether the tokens are one expression of the grammar."""
    try:
        grammar = _Grammar(tokens)
        grammar.expression()
        grammar.expect(_END.text)
    except _Rejected:
        return False
    return True


def unknown_function(name: str) -> str:
    """Say that there is no such function, and what to write in place of one of R's."""
    return f"there is no function {name!r}. {_FROM_R.get(name, '')}".strip()


class _Rejected(Exception):
    """The tokens are not in the grammar. The message says where."""


class _Grammar:
    """A recursive-descent recogniser. Each method takes the tokens of its rule, or raises `_Rejected`."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        if max(depths(tokens), default=0) > MOST_DEPTH:
            raise _Rejected(f"its brackets are over {MOST_DEPTH} deep.")
        self.tokens = [token for token in tokens if token.kind is not Kind.COMMENT]
        self.place = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.place + ahead] if self.place + ahead < len(self.tokens) else _END

    def take(self) -> Token:
        token = self.peek()
        self.place += 1
        return token

    def accept(self, *texts: str) -> bool:
        """Take the next token if it is one of these, and say whether it was."""
        found = "".join(self.peek().text.split()) in texts  # "% in %" may have spaces.
        if found:
            self.take()
        return found

    def skip(self, *texts: str) -> None:
        while self.accept(*texts):
            pass

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected()

    def unexpected(self) -> _Rejected:
        token = self.peek()
        if token is _END:
            return _Rejected("it ends too soon.")
        return _Rejected(f"{token.text!r:.40} cannot stand at character {token.start + 1}.")

    def at_call(self) -> bool:
        return self.peek().kind is Kind.WORD and self.peek(1).text == "("

    def formula(self) -> None:
        if self.peek().text not in ("~", _END.text):
            self.terms()
        if self.accept("~") and self.peek() is not _END:
            self.terms()
        self.expect(_END.text)

    def terms(self) -> None:
        self.term()
        while self.accept(*_TERM_OPERATORS):
            self.term()

    def term(self) -> None:
        """Take one term. A smooth, s(x), is tried before other calls, since s is not among the `FUNCTIONS`."""
        self.skip(*_SIGNS)
        if self.at_call() and self.accept("s"):
            self.expect("(")
            self.terms()
            self.settings()
            self.expect(")")
        elif self.at_call():
            self.call()
        elif self.accept("("):
            self.terms()
            if self.accept("|", "||"):
                self.terms()
            self.expect(")")
        elif self.accept("["):
            self.terms()
            self.expect("]")
        elif self.accept("{"):
            self.expression()
            self.expect("}")
        elif self.peek().kind in (Kind.QUOTED, Kind.WORD, Kind.NUMBER):
            self.take()
        else:
            raise self.unexpected()

    def expression(self) -> bool:
        """Take an expression, and say whether it reads a column."""
        reads_column = self.operand()
        while True:
            if self.accept(*_COMPARISONS):
                if self.label():
                    continue
            elif not self.accept(*_OPERATORS):
                return reads_column
            reads_column |= self.operand()

    def operand(self) -> bool:
        """Take an operand, and say whether it reads a column.

        Only then may it have a power: Python's integers have no limit, so powers of constants could fill the memory.
        """
        self.skip(*_SIGNS, "~")
        if self.at_call():
            reads_column = self.call()
        elif self.accept("("):
            reads_column = self.expression()
            self.expect(")")
        elif self.peek().kind is Kind.NUMBER or self.peek().text in _TRUTH_VALUES:
            self.take()
            reads_column = False
        else:
            self.column()
            reads_column = True
        if reads_column and self.accept("**") and self.constant() > MOST_POWER:
            raise _Rejected(f"it has a power above {MOST_POWER}.")
        return reads_column

    def column(self) -> None:
        """Take a column's name. Python's keywords, and names such as __class__, pass only in backticks."""
        token = self.peek()
        special = keyword.iskeyword(token.text) or any(part.startswith("__") for part in token.text.split("."))
        if not (token.kind is Kind.QUOTED or (token.kind is Kind.WORD and not special)):
            raise self.unexpected()
        self.take()

    def label(self) -> bool:
        """Take a label, such as 'north' or None, if one is next, and say whether it was."""
        start = self.place
        while self.peek().kind is Kind.TEXT and _PLAIN_TEXT.match(self.peek().text):
            self.take()
        return self.place > start or self.accept("None")

    def call(self) -> bool:
        """Take a call of one of the `FUNCTIONS`, and say whether it reads a column."""
        name = self.take().text
        if R_SPELLINGS.get(name, name) not in FUNCTIONS:
            raise _Rejected(unknown_function(name))
        self.expect("(")
        reads_column = self.expression()
        if name in ELEMENTWISE:  # NumPy's further arguments say where in memory to write.
            self.accept(",")
        else:
            self.settings()
        self.expect(")")
        return reads_column

    def settings(self) -> None:
        """Take the further arguments of a call, as in ", df=4". Each is a constant, and no keyword is private."""
        while self.accept(",") and self.peek().text != ")":
            if self.peek(1).text == "=":
                name = self.peek().text
                if not (name.isascii() and name.isidentifier()) or name.startswith("_"):
                    raise self.unexpected()
                self.take()
                self.expect("=")
            self.constant()

    def constant(self) -> float:
        """Take a constant, and return its absolute value."""
        self.skip(*_SIGNS)
        if self.accept("("):
            size = self.constant()
            self.expect(")")
            return size
        if self.accept(*_TRUTH_VALUES):
            return 1
        if self.peek().kind is not Kind.NUMBER:
            raise self.unexpected()
        text = self.take().text
        return int(text, 0) if text[:2].lower() in ("0x", "0o", "0b") else float(text)
