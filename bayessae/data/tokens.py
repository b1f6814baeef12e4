"""The tokens of a formula. This is the only code that decides where a name, a quotation or a bracket ends."""

import re
from collections.abc import Sequence
from enum import StrEnum
from itertools import accumulate
from typing import NamedTuple

from bayessae.errors import InputError

MOST_CHARACTERS = 50_000  # a judgement
OPENING = ("(", "[", "{")
CLOSING = (")", "]", "}")


class Kind(StrEnum):
    """The kinds of token. Each value names a group of the pattern `_TOKEN`."""

    QUOTED = "quoted"  # a name in backticks, inside which no character is special
    TEXT = "text"  # a string, as Python writes one
    NUMBER = "number"
    WORD = "word"  # a name as it stands, which may have dots
    COMMENT = "comment"
    SYMBOL = "symbol"


class Token(NamedTuple):
    """One piece of a formula, with its quotes or backticks."""

    kind: Kind
    text: str
    start: int  # its place in the formula

    @property
    def name(self) -> str:
        """The column that a word or a quoted name stands for."""
        return self.text.strip("`")


_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_DIGITS = r"[0-9](?:_?[0-9])*+"
_DECIMAL = rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?{_DIGITS})?"
_STRINGS = [  # in triple quotes, and then in single ones
    *(rf"{mark * 3}(?:[^\\]|\\.)*?{mark * 3}" for mark in "'\""),
    *(rf"{mark}(?!{mark * 2})(?:[^{mark}\\\n\r]|\\.)*+{mark}" for mark in "'\""),
]
_TOKEN = re.compile(
    r"(?P<space>\s+|\\\n)"
    r"|(?P<quoted>`[^`]+`)"
    rf"|(?P<text>[rRuUbBfF]{{0,2}}(?:{'|'.join(_STRINGS)}))"
    rf"|(?P<number>(?>0[xX][0-9a-fA-F]+|0[oO][0-7]+|0[bB][01]+|{_DECIMAL})(?!{_LETTER}))"
    rf"|(?P<word>{_LETTER}++)"
    r"|(?P<comment>\#[^\n\r]*)"
    r"|(?P<symbol>%\s*in\s*%|\*\*|//|<<|>>|\|\||[<>=!:]=|[^`'\"])",
    re.DOTALL,
)


def tokenise(formula: str) -> list[Token]:
    """Split a formula, leaving out white space, and writing R's x^2 as x**2. Brackets and quotes must be closed."""
    if len(formula) > MOST_CHARACTERS:
        raise InputError(f"The formula is over {MOST_CHARACTERS:,} characters long. Use fewer terms.")
    tokens = []
    place = 0
    while place < len(formula):
        match = _TOKEN.match(formula, place)
        if match is None:
            raise unreadable(formula, f"the quotation at character {place + 1} is empty or not closed")
        if match.lastgroup != "space":
            tokens.append(Token(kind=Kind(str(match.lastgroup)), text=match[0], start=place))
        place = match.end()
    _refuse_unpaired(formula, tokens)
    return [token._replace(text="**") if _is_power(tokens, k) else token for k, token in enumerate(tokens)]


def _is_power(tokens: Sequence[Token], place: int) -> bool:
    """Say whether this token is R's power: a caret with a number on one side, as in x^2, x^(-1) and 2^x."""
    if tokens[place].text != "^" or place == 0:
        return False
    later = (tokens[k] for k in range(place + 1, len(tokens)) if tokens[k].text not in ("(", "+", "-"))
    exponent = next(later, tokens[place])
    return Kind.NUMBER in (tokens[place - 1].kind, exponent.kind)


def _refuse_unpaired(formula: str, tokens: Sequence[Token]) -> None:
    """Refuse brackets that do not close in the reverse of the order in which they opened."""
    awaited = []
    for token in tokens:
        if token.text in OPENING:
            awaited.append(CLOSING[OPENING.index(token.text)])
        elif token.text in CLOSING and (not awaited or awaited.pop() != token.text):
            raise unreadable(formula, f"the {token.text} at character {token.start + 1} closes no bracket")
    if awaited:
        raise unreadable(formula, f"a {awaited[-1]} is missing")


def depths(tokens: Sequence[Token]) -> list[int]:
    """Return the number of brackets that are open after each token."""
    return list(accumulate((token.text in OPENING) - (token.text in CLOSING) for token in tokens))


def quoted(name: str) -> str:
    """Return a column's name as a formula writes it, so that no part of the name is read as anything else."""
    if "`" in name or not name:
        raise InputError(f"A formula cannot name the column {name!r}, which is empty or has a backtick. Rename it.")
    return name if name.isidentifier() else f"`{name}`"


def unreadable(formula: str, reason: str) -> InputError:
    return InputError(
        f"The formula {formula!r:.300} cannot be read: {reason}. Put `backticks` round names with spaces or symbols."
    )
