"""Derived lines as text for `verify`, and as LaTeX."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from gexp_jax.formulas.problem.setting import Setting
from gexp_jax.formulas.symbolic.appendix import Line, product
from gexp_jax.language.sympy_text import positive_first, to_text
from gexp_jax.language.typesetting import latex_symbol

_PLACES = {"low": "j-1", "up": "j"}
_DATA = {
    "lower_j": "a_{j-1}",
    "upper_j": "a_{j}",
    "edge_k": "a_{k}",
    "n_open": "n_{k+1}",
    "n_j": "n_{j}",
    "R_i": "R_{i}",
    "R_T": "R_{T}",
    "group": r"\mathit{group}",
}
_LONGEST_IN_FRACTION = 6  # operations in a bracket
_WIDTH = 42  # in letters; what fits beside the left-hand side on a page of the article class


def _with_operator(term: str) -> str:
    if term.startswith("-"):
        return f" - {term[1:].lstrip()}"
    return f" + {term}"


def _signed(terms: Sequence[str]) -> list[str]:
    return [terms[0], *map(_with_operator, terms[1:])]


def text_of(line: Line) -> str:
    return "".join(_signed([to_text(term, line.name, ()) for term in line.terms]))


def _goes_last(factor: Any) -> bool:
    is_long_bracket = factor.is_Add and sympy.count_ops(factor) > _LONGEST_IN_FRACTION
    return factor.func.__name__ == "sum" or is_long_bracket


class _LatexPrinter(LatexPrinter):
    def __init__(self, names: dict[str, str], limits: str) -> None:
        super().__init__({"ln_notation": True, "long_frac_ratio": 12})
        self.names, self.limits = names, limits

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return self.names.get(expr.name) or latex_symbol(expr.name)

    def _print_log(self, expr: Any, exp: str | None = None) -> str:
        (argument,) = expr.args
        name = r"\ln"
        if exp:
            name += f"^{{{exp}}}"
        if argument.is_Atom:
            return f"{name} {{{self._print(argument)}}}"
        return rf"{name} \left({self._print(argument)}\right)"

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        if expr.func.__name__ != "sum":
            return str(super()._print_Function(expr, exp))
        return rf"\sum{self.limits} {self._bracketed(expr.args[0])}"

    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        return positive_first(super()._as_ordered_terms(expr, order))

    def _print_Mul(self, expr: Any) -> str:
        """With a sum over the data last, and a long bracket outside any fraction, where a line can break."""
        last = [self._bracketed(factor) for factor in sympy.Mul.make_args(expr) if _goes_last(factor)]
        if not last:
            return str(super()._print_Mul(expr))
        front = product(*(factor for factor in expr.args if not _goes_last(factor)))
        if front == 1:
            return " ".join(last)
        if front == -1:
            return " ".join(["-", *last])
        return " ".join([self._bracketed(front), *last])

    def _bracketed(self, expr: Any) -> str:
        if expr.is_Add:
            return rf"\left({self._print(expr)}\right)"
        return str(self._print(expr))


def _letters(text: str) -> int:
    return len(re.sub(r"[{} ]", "", re.sub(r"\\[a-zA-Z]+", "x", text)))


def _width(text: str) -> float:
    """A rough count of letters: scripts are small, and a fraction stacks."""
    scripts = re.findall(r"[_^]\{([^{}]*)\}", text)
    on_the_line = re.sub(r"[_^]\{[^{}]*\}|\\frac|\\bigl|\\bigr", "", text)
    return _letters(on_the_line) + 0.6 * sum(map(_letters, scripts)) + 1


def _pieces(term: str) -> list[str]:
    """A term whole if it fits a row; else cut before each sign of its long brackets, outside braces."""
    if _width(term) <= _WIDTH:
        return [term]
    cuts, braces = [0, len(term)], 0
    brackets: list[tuple[int, list[int]]] = []
    for position, character in enumerate(term):
        braces += (character == "{") - (character == "}")
        if character == "(":
            brackets.append((position, []))
        elif character == ")":
            start, signs = brackets.pop()
            if _width(term[start:position]) > _WIDTH / 3:
                cuts += signs
        elif brackets and not braces and term[position : position + 3] in (" + ", " - "):
            brackets[-1][1].append(position)
    return [term[start:end] for start, end in itertools.pairwise(sorted(cuts))]


def _rows(terms: Sequence[str]) -> list[str]:
    """Rows of about the page's width. Brackets have a fixed size, so that a pair may span two rows."""
    rows = [""]
    for term in _signed(terms):
        for piece in _pieces(term.replace(r"\left", r"\bigl").replace(r"\right", r"\bigr")):
            if rows[-1] and _width(rows[-1] + piece) > _WIDTH:
                rows.append("")
            rows[-1] += piece
    return rows


def _name_of_part(line: Line, by: str) -> str:
    """Such as u_{i,\\alpha}. A number after the letter is raised."""
    letter, number = line.stem[0], line.stem[1:]
    if number:
        letter = f"{{{letter}^{{({number})}}}}"
    subscript = ",".join(filter(None, [_PLACES.get(line.place, line.place), by]))
    if subscript:
        return f"{letter}_{{{subscript}}}"
    return letter


def _left_side(line: Line, letters: Sequence[str]) -> str:
    by = " ".join(letters[j] for j in line.index)
    digits = line.name.partition("_")[2]
    if line.stem:
        return _name_of_part(line, by)
    if not line.index:
        return r"\ell"
    if len(line.index) == 1:
        return rf"\frac{{\partial \ell}}{{\partial {by}}}"
    if len(line.index) == 2:
        return f"I_{{{digits}}}"
    return rf"\ell_{{{digits}}}"


def _notation(lines: Sequence[Line], letters: Sequence[str], setting: Setting) -> str:
    sentences = [f"The parameters are $({', '.join(letters)})$, and $I$ is the observed information."]
    if any(len(line.index) > 2 and not line.stem for line in lines):
        sentences.append(r"The digits on $\ell$ count its derivatives in each parameter.")
    sentences.append("A parameter in a subscript marks a derivative.")
    if setting.kind == "grouped":
        sentences.append("Cell $j$ runs from $a_{j-1}$ to $a_j$, and terms at $a_0 = 0$ are limits.")
    return " ".join(sentences)


def latex_of(lines: Sequence[Line], setting: Setting) -> str:
    """A sentence on the notation, and an `align*` environment. It needs the package amsmath."""
    letters = [latex_symbol(name) for name in setting.parameters]
    names = _DATA | {line.name: _left_side(line, letters) for line in lines}
    limits = {"complete": "_{i=1}^{n}", "grouped": "_{j=1}^{k}"}.get(setting.kind, "_{i=1}^{r}")
    printer = _LatexPrinter(names, limits)
    equations = []
    for line in lines:
        rows = _rows([printer.doprint(term).strip() for term in line.terms])
        equations.append(f"{names[line.name]} &= " + " \\\\\n  &\\quad".join(rows))
    environment = [r"{\allowdisplaybreaks", r"\begin{align*}", " \\\\\n".join(equations), r"\end{align*}}"]
    return "\n".join([_notation(lines, letters, setting), *environment, ""])
