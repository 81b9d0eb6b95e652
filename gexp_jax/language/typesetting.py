"""A formula's tree as LaTeX mathematics, and about how wide it is."""

import re
import unicodedata

from gexp_jax.language.arithmetic import FUNCTIONS
from gexp_jax.language.syntax import Node

_SMALL_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega"
)
_GREEK = {*_SMALL_GREEK.split(), *"Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split()}  # noqa: SIM905
_SPELLINGS = {"lam": "lambda", "lamda": "lambda", "Lamda": "Lambda", "euler_gamma": "gamma_E"}
_FUNCTIONS = {
    **{name: f"\\{name}" for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "log": r"\ln",
    "atan": r"\arctan",
    "gamma": r"\Gamma",
    "gammaln": r"\ln\Gamma",
    "digamma": r"\psi",
    "trigamma": r"\psi'",
    "ndtr": r"\Phi",
    "ndtri": r"\Phi^{-1}",
    "normal": r"\varphi",
    "beta": "B",
    "gammainc": "P",
    "gammaincc": "Q",
    "betainc": "I",
}
MEANINGS = {
    "ndtr": r"$\Phi$ is the standard normal distribution function",
    "ndtri": r"$\Phi^{-1}$ is the standard normal quantile function",
    "normal": r"$\varphi$ is the standard normal density",
    "beta": "$B$ is the beta function",
    "gammainc": "$P(a, z)$ is the regularized lower incomplete gamma function",
    "gammaincc": "$Q(a, z)$ is the regularized upper incomplete gamma function",
    "betainc": "$I(a, b, z)$ is the regularized incomplete beta function at $z$",
}
"""For the functions whose letters a reader must be told."""

_BRACKETS = (("(", ")"), ("[", "]"), (r"\{", r"\}"))
_SHORT_EXPONENT = 7  # symbols and operations; a longer exponent of e is written with exp
_SHORT_QUOTIENT = 3  # such as a/b, which keeps its slash
_SCRIPT = 0.72  # the size of an exponent


def _foreign_letter(letter: str) -> str:
    """A Greek letter as its command, and any other as its code in Unicode."""
    case, _, name = unicodedata.name(letter, "").removeprefix("GREEK ").partition(" LETTER ")
    spelt = name.capitalize()
    if case == "SMALL":
        spelt = name.lower()
    spelt = _SPELLINGS.get(spelt, spelt)
    if spelt in _GREEK:
        return f"\\{spelt}"
    return f"\\mathrm{{U{ord(letter):04X}}}"


def _word(text: str) -> str:
    """Letters and digits in mathematics. Nothing in it can become a command of the user's choosing."""
    if text in _GREEK:
        return f"\\{text}"
    if len(text) == 1 and not text.isascii():
        return _foreign_letter(text)
    if not text.isascii():
        return " ".join(map(_word, text))
    plain = re.sub(r"[^A-Za-z0-9]", "", text)
    if len(plain) > 1 and not plain.isdigit():
        return f"\\mathit{{{plain}}}"
    return plain


def latex_symbol(name: str) -> str:
    """A parameter as papers print it: `lam` is λ, and `a1` or `a_1` has a subscript."""
    bare = name.rstrip("'")
    primes = name.removeprefix(bare)
    stem, *subscripts = re.sub(r"^([^\W\d_]+)(\d+)", r"\1_\2", _SPELLINGS.get(bare, bare)).split("_")
    text = _word(_SPELLINGS.get(stem, stem)) or "{}"
    lowered = ",".join(_word(part) for part in subscripts if part)
    if lowered:
        text += f"_{{{lowered}}}"
    if primes:
        return f"{{{text}{primes}}}"
    return text


def _bracketed(text: str) -> str:
    """LaTeX in brackets of another kind than the outermost within it."""
    opening, closing = _BRACKETS[_depth(text) % len(_BRACKETS)]
    return f"\\left{opening}{text}\\right{closing}"


def _depth(text: str) -> int:
    """How deeply the brackets of some LaTeX nest."""
    depth = deepest = 0
    for side in re.findall(r"\\(left|right)", text):
        if side == "left":
            depth += 1
        else:
            depth -= 1
        deepest = max(deepest, depth)
    return deepest


def _is_power_of_e(node: Node) -> bool:
    return node.op == "call" and node.text == "exp" and node.args[0].size <= _SHORT_EXPONENT


def latex_factor(node: Node, inline: bool = False) -> str:
    """The LaTeX of a tree, in brackets if it is a sum."""
    text = latex_formula(node, inline)
    if node.op == "add":
        return _bracketed(text)
    return text


def _product(factors: list[Node], inline: bool) -> str:
    text = ""
    for factor in factors:
        piece = latex_factor(factor, inline)
        if not text:
            text = piece
        elif piece[0].isdigit():
            text += rf" \cdot {piece}"
        else:
            text += rf"\,{piece}"
    return text or "1"


def _row_of_fraction(factors: list[Node]) -> str:
    if len(factors) == 1:
        return latex_formula(factors[0])
    return _product(factors, inline=False)


def _quotient(node: Node, inline: bool) -> str:
    above = [factor for sign, factor in node.parts("mul") if sign == "*"]
    below = [factor for sign, factor in node.parts("mul") if sign == "/"]
    if not below:
        return _product(above, inline)
    if not inline and node.size > _SHORT_QUOTIENT:
        return f"\\frac{{{_row_of_fraction(above)}}}{{{_row_of_fraction(below)}}}"
    divisor = _product(below, inline)
    if len(below) > 1 or below[0].op == "mul":
        divisor = _bracketed(divisor)
    return f"{_product(above, inline)}/{divisor}"


def _call(node: Node, inline: bool) -> str:
    meant = FUNCTIONS.get(node.text, node.text)
    if _is_power_of_e(node):
        return f"e^{{{latex_formula(node.args[0], True)}}}"
    inside = ", ".join(latex_formula(argument, inline) for argument in node.args)
    if meant == "sqrt":
        return f"\\sqrt{{{inside}}}"
    if meant == "abs":
        return f"\\left|{inside}\\right|"
    if meant == "log1p":
        return r"\ln" + _bracketed(f"1 + {inside}")
    name = _FUNCTIONS.get(meant, f"\\operatorname{{{re.sub('[^A-Za-z0-9]', '', meant)}}}")
    return f"{name}\\!{_bracketed(inside)}"


def latex_formula(node: Node, inline: bool = False) -> str:
    """The LaTeX of a tree. With `inline`, as in an exponent, a quotient has a slash."""
    if node.op == "number":
        return re.sub(r"[eE]\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", node.text)
    if node.op == "name":
        return latex_symbol(node.text)
    if node.op == "call":
        return _call(node, inline)
    if node.op == "mul":
        return _quotient(node, inline)
    if node.op == "add":
        text = " ".join(f"{sign} {latex_factor(term, inline)}" for sign, term in node.parts("add"))
        return text.removeprefix("+ ")
    base, exponent = node.args
    is_bare = base.op == "name" or (base.op == "number" and "e" not in base.text.lower())
    lowered = latex_formula(base, inline)
    if not is_bare:
        lowered = _bracketed(lowered)
    return f"{lowered}^{{{latex_formula(exponent, True)}}}"


def printed_width(node: Node) -> float:
    """The width of a tree in print, counted in letters. It errs on the generous side."""
    if node.op in ("number", "name"):
        commands_as_letters = re.sub(r"\\(?!math)[A-Za-z]+", "x", latex_formula(node))
        return 1.1 * len(re.sub(r"\\mathit|\\mathrm|[{}_]", "", commands_as_letters))
    widths = [printed_width(argument) + 2 * (argument.op == "add") for argument in node.args]
    if _is_power_of_e(node):
        return 1 + _SCRIPT * printed_width(node.args[0])
    if node.op == "call":
        return sum(map(printed_width, node.args)) + len(node.args) + min(len(node.text), 6) + 1.5
    if node.op == "pow":
        brackets = 2 * (node.args[0].op in ("mul", "pow", "call"))
        return widths[0] + brackets + _SCRIPT * printed_width(node.args[1])
    if node.op == "add":
        return sum(widths) + 2.5 * (len(widths) - 1) + 1.6 * (node.text[0] == "-")
    rows = [sum(width + 0.6 for sign, width in zip(node.text, widths) if sign == side) for side in "*/"]
    if node.size <= _SHORT_QUOTIENT:
        return sum(rows)
    return max(rows)
