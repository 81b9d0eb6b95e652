"""Escapes a user's text, so that no format reads it as markup or as a command."""

import html as _html
import re
import unicodedata

RAISED_LETTERS = "ᵃᵇᶜᵈᵉᶠᵍʰʲᵏᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ"
"""Marks of footnotes."""

_LATEX = {
    **{mark: f"$^{{\\mathrm{{{unicodedata.normalize('NFKD', mark)}}}}}$" for mark in RAISED_LETTERS},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "`": "{`}",
    # After \\ or a rule, a bracket or a star would be read as an argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "–": "--",
    "—": "---",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho varsigma sigma "
    "tau upsilon phi chi psi omega"
)
_LATEX |= {chr(0x3B1 + i): f"$\\{name}$" for i, name in enumerate(_GREEK.split()) if name != "omicron"}
_LATEX |= {
    letter: f"$\\{name}$"
    for letter, name in zip(
        "ΓΔΘΛΞΠΣΦΨΩ", ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"]
    )
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "œ": "oe", "Œ": "OE"}
_LATEX |= {letter: f"\\{name}{{}}" for letter, name in _LETTERS.items()}


_CONTROL_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")  # Unicode's, with the separators of lines and paragraphs


def _printable(character: str) -> str:
    if unicodedata.category(character) in _CONTROL_CATEGORIES:
        return " "
    return character


def plain(text: object) -> str:
    """One line with no control characters, so that it cannot move a terminal's cursor or break a row."""
    return "".join(map(_printable, str(text)))


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFKD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if not marks and (letter.isascii() or letter in _LATEX):
        return _latex_character(letter)
    return f"{{[}}U+{ord(character):04X}{{]}}"


def latex(text: object) -> str:
    """Text that pdflatex compiles with no package. A character with no glyph shows its code point."""
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", plain(text))))
    return re.sub(r"(?<=[ (])''(?=\w)|^''(?=\w)", "``", escaped)  # a quotation mark that opens


def markdown(text: object) -> str:
    """Text for a line or a table cell of Markdown. An underscore inside a word is harmless, and is left."""
    return re.sub(r"[\\`*\[\]<>|&~$#]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"\\{match[0]}", plain(text))


def html(text: object) -> str:
    """Text for an element or a quoted attribute."""
    return _html.escape(plain(text))


def spreadsheet(text: object) -> str:
    """Text for a CSV field, with an apostrophe before what a spreadsheet would run as a formula."""
    line = plain(text)
    if line.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{line}"
    return line
