"""Fonts for names in scripts that Matplotlib's own font lacks."""

from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayessae.errors import warn

_LACKING = (
    "No installed font has the characters of some names, which the plots show as boxes. Install one, such as Noto "
    "Sans for that script, and delete the folder matplotlib.get_cachedir() so that it is found. Tables are right."
)


def legible(figure: Figure) -> Figure:
    """Give the figure's text further fonts where it needs them, or warn that there are none."""
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    lacking = {ord(letter) for text in texts for letter in text.get_text() if letter.isprintable()}
    lacking -= _characters(str(font_manager.findfont(font_manager.FontProperties())))
    if not lacking:
        return figure
    fallbacks = []
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        plain = font.style == "normal" and font.weight in (400, 500, "normal") and "Last Resort" not in font.name
        if plain and lacking & _characters(font.fname):
            fallbacks.append(font.name)
            lacking -= _characters(font.fname)
    if fallbacks:
        for text in texts:
            text.set_fontfamily([*rcParams["font.family"], *fallbacks])
    if lacking:
        warn(_LACKING)
    return figure


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since Matplotlib listed it
        return frozenset()
