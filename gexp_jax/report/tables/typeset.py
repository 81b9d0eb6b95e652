"""`Typeset`: text that also knows how it is written in LaTeX."""

import re
import unicodedata
from collections.abc import Iterable

from gexp_jax.report import escaping

_LONGEST_WORD = 28


class Typeset(str):
    """Text with a second form for LaTeX. Only the package writes that form; a user's text is escaped."""

    latex: str

    def __new__(cls, text: str, latex: str) -> "Typeset":
        made = super().__new__(cls, text)
        made.latex = latex
        return made


def _breakable(word: str, longest: int) -> str:
    if len(word) <= longest:
        return escaping.latex(word)
    pieces = re.findall(rf".{{1,{longest}}}?(?:[-*/+,;_(]|$)|.", word, re.DOTALL)
    return r"\allowbreak{}".join(map(escaping.latex, pieces))


def as_latex(text: str, longest_word: int = _LONGEST_WORD) -> str:
    """Any text as LaTeX. A very long word, such as a formula used as a name, may break across lines."""
    if isinstance(text, Typeset):
        return text.latex
    words = unicodedata.normalize("NFC", text).split(" ")
    return " ".join(_breakable(word, longest_word) for word in words)


def joined_text(parts: Iterable[str], separator: str = "") -> Typeset:
    """Like `str.join`, but it keeps the LaTeX of each part."""
    pieces = list(parts)
    return Typeset(separator.join(pieces), escaping.latex(separator).join(map(as_latex, pieces)))


def sentence(*parts: str) -> Typeset:
    return joined_text(parts)
