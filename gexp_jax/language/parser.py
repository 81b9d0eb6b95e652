"""Text to a tree, by a whitelist. Nothing is executed.

Python's own parser will not do: papers multiply by juxtaposition, group with three kinds of bracket, and
call a parameter `lambda`.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple, NoReturn

from gexp_jax.errors import SpecificationError
from gexp_jax.language.arithmetic import ARITY, CONSTANTS
from gexp_jax.language.syntax import Node, joined, negated

LONGEST = 20_000  # characters
DEEPEST = 40  # levels of nesting
_LONGEST_NUMBER, _LONGEST_EXPONENT = 100, 4  # characters; exact arithmetic on more could take hours
_MOST_LISTED = 30  # symbols in a message

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LETTER = rf"[^\W\d{_RAISED}]"
NAME = rf"{_LETTER}(?:(?<=_)\{{\w+\}}|[^\W{_RAISED}]|[\u0300-\u036f])*'*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    rf"|(?P<raised>⁻?[{_RAISED}]+)|(?P<sign>\*\*|\S)"
)
# What word processors and PDF files put in place of the keyboard's signs, one character for one.
_TYPESET = str.maketrans("−–—‐‑×·⋅∗÷∕′’∑\u200b\ufeff\u00ad", "-----****//''Σ   ")
_TYPESET |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # East Asian keyboards
_LOWERED = str.maketrans(_RAISED + "⁻", "0123456789-")
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|lam|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega",
    re.IGNORECASE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def plain_name(name: str) -> str:
    """l_{30} is l_30, and the italic or script letters of a PDF file are plain ones."""
    return re.sub("[{}]", "", unicodedata.normalize("NFKC", name.strip().translate(_TYPESET)))


def parse(text: str, role: str, symbols: Collection[str], functions: Mapping[str, int | None] = {}) -> Node:
    """The tree of `text`, which may use `symbols`, the usual functions, and `functions` (name: arity)."""
    if len(text) > LONGEST:
        raise SpecificationError(
            f"{role} has {len(text):,} characters, and the limit is {LONGEST:,}: give its parts names."
        )
    return _Parser(text, role, symbols, {**ARITY, **functions}).whole()


def _is_symbol(name: str, following: str) -> bool:
    """Whether a name that has this text after it is neither a constant nor a function."""
    if name in CONSTANTS:
        return False
    if name in ARITY and following.lstrip()[:1] in _CLOSING:
        return False
    if len(name) == 1 or _GREEK.fullmatch(name):
        return True
    # A word directly before a bracket is a misspelt function, which must be reported and not multiplied.
    is_misspelt = following[:1] in _CLOSING and name.isalpha()
    return not (is_misspelt or name in ARITY)


def symbols_in(text: str) -> list[str]:
    """The names in a text that are neither constants nor called as functions, in their order."""
    plain = text[:LONGEST].translate(_TYPESET)
    names = []
    for found in _TOKEN.finditer(plain):
        name, following = plain_name(found.group()), plain[found.end() : found.end() + 80]
        if found.lastgroup == "name" and _is_symbol(name, following):
            names.append(name)
    return list(dict.fromkeys(names))


def _is_too_large(number: str) -> bool:
    exponent = number.lower().partition("e")[2]
    return len(number) > _LONGEST_NUMBER or len(exponent) > _LONGEST_EXPONENT or math.isinf(float(number))


class _Parser:
    """Recursive descent. From `sum` down to `primary`, each method reads what binds tighter than the last."""

    def __init__(
        self, text: str, role: str, symbols: Collection[str], functions: Mapping[str, int | None]
    ) -> None:
        self.text, self.role, self.symbols, self.functions = text, role, symbols, functions
        found = _TOKEN.finditer(text.translate(_TYPESET))
        tokens = [_Token(str(m.lastgroup), m.group().replace("**", "^"), m.start()) for m in found]
        self.pending = [_Token("end", "", len(text.rstrip())), *reversed(tokens)]
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.pending[-1]

    def fail(self, token: _Token, problem: str) -> NoReturn:
        line = self.text.count("\n", 0, token.start)
        column = token.start - self.text.rfind("\n", 0, token.start) - 1
        place = f"character {column + 1}"
        if "\n" in self.text.strip():
            place = f"line {line + 1}, {place}"
        first = max(0, column - 50)
        excerpt = re.sub(r"[\x00-\x1f]", " ", self.text.split("\n")[line][first : column + 30])
        raise SpecificationError(f"{self.role}, {place}: {problem}\n  {excerpt}\n  {' ' * (column - first)}^")

    def whole(self) -> Node:
        node = self.sum()
        if self.next.kind != "end":
            self.unexpected()
        return node

    def unexpected(self) -> NoReturn:
        token = self.next
        hints = {
            "": "the formula ends where a number, a symbol or a bracket should follow.",
            ",": "a comma is not expected here. Decimals take a point.",
            "\\": "LaTeX commands are not read: write alpha for \\alpha, and (a)/(b) for a fraction.",
            "=": "give only the right-hand side.",
            **dict.fromkeys(")]}", f"{token.text!r} closes no bracket, or follows an operator."),
        }
        self.fail(token, hints.get(token.text, f"{token.text!r} is not expected here."))

    def sign(self) -> str:
        """Reads a plus or a minus. If there is none, it is a plus."""
        if self.next.text in ("+", "-"):
            return self.pending.pop().text
        return "+"

    def sum(self) -> Node:
        parts = [(self.sign(), self.product())]
        while self.next.text in ("+", "-"):
            parts.append((self.sign(), self.product()))
        return joined("add", parts)

    def product(self) -> Node:
        parts = [("*", self.signed())]
        while True:
            token = self.next
            if token.text in ("*", "/"):
                parts.append((self.pending.pop().text, self.signed()))
            elif token.kind == "name" or token.text in _CLOSING:
                if parts[-1][0] == "/":
                    self.fail(token, "a/b c can be read in two ways: write a/(b c) or a/b*c.")
                parts.append(("*", self.signed()))
            elif token.kind == "number":
                self.fail(token, f"an operator is missing before {token.text}.")
            else:
                return joined("mul", parts)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > DEEPEST:
            self.fail(self.next, f"the limit on nesting is {DEEPEST} levels: give the inner parts names.")
        if self.next.text not in ("+", "-"):
            node = self.power()
        elif self.sign() == "-":
            node = negated(self.signed())
        else:
            node = self.signed()
        self.depth -= 1
        return node

    def power(self) -> Node:
        base = self.primary()
        if self.next.kind == "raised":
            digits = self.pending.pop().text.translate(_LOWERED)
            exponent = Node("number", text=digits.lstrip("-"))
            if digits[0] == "-":
                exponent = negated(exponent)
        elif self.next.text == "^":
            self.pending.pop()
            is_minus_name = self.next.text == "-" and self.pending[-2].kind == "name"
            exponent = self.signed()
            if is_minus_name and self.next.kind == "name":
                self.fail(self.next, "a^-b c can be read in two ways: write a^(-b c) or a^(-b)*c.")
        else:
            return base
        if base == Node("name", text="e") and "e" not in self.symbols and "exp" not in self.symbols:
            return Node("call", (exponent,), "exp")
        return Node("pow", (base, exponent))

    def primary(self) -> Node:
        token = self.next
        if token.text in _CLOSING:
            return self.bracketed(commas=False)[0]
        if token.kind not in ("number", "name"):
            self.unexpected()
        self.pending.pop()
        if token.kind == "number":
            if _is_too_large(token.text):
                self.fail(token, "this number is too long or too large.")
            return Node("number", text=token.text)
        name = plain_name(token.text)
        if name in self.functions and self.next.text in _CLOSING:
            return self.call(token, name)
        if name not in self.symbols and name not in CONSTANTS:
            self.unknown(token, name)
        if self.next.text in _CLOSING:
            self.refuse_argument(token, name)
        return Node("name", text=name)

    def refuse_argument(self, token: _Token, name: str) -> None:
        """H(t), x[i] and A[j + 1] look like products, but nobody means them so."""
        opening, *inside = (t.text for t in self.pending[:-6:-1])
        closing = _CLOSING[opening]
        shifted = opening == "[" and inside[:1] in (["i"], ["j"]) and inside[2:] == ["1", closing]
        if inside[1:2] == [closing] or shifted:
            self.fail(
                token,
                f"{name} is no function or array: write it alone, with a subscript as in x_i, or with a *.",
            )

    def call(self, token: _Token, name: str) -> Node:
        if name in self.symbols:
            self.fail(
                token,
                f"{name} is both your symbol and a function: write {name}*(...) for a product, or spell "
                "the function another way, as in Gamma, digamma or log.",
            )
        args = self.bracketed(commas=True)
        if self.functions[name] not in (None, len(args)):
            self.fail(token, f"{name} takes {self.functions[name]} argument(s), not {len(args)}.")
        return Node("call", tuple(args), name)

    def unknown(self, token: _Token, name: str) -> NoReturn:
        if name in self.functions:
            self.fail(token, f"{name} is a function: put its argument in brackets, as in {name}(x)^2.")
        known = [*self.symbols, *self.functions]
        nearest = [other for other in known if other.lower() == name.lower()]
        nearest += difflib.get_close_matches(name, known, 1)
        problem = f"unknown symbol {name!r}."
        if nearest:
            problem += f" Did you mean {nearest[0]!r}?"
        listed = list(self.symbols)[:_MOST_LISTED]
        if len(self.symbols) > _MOST_LISTED:
            listed.append("...")
        self.fail(token, f"{problem} The symbols here are {', '.join(listed) or 'none'}.")

    def bracketed(self, *, commas: bool) -> list[Node]:
        opening = self.pending.pop()
        items = [self.sum()]
        while commas and self.next.text == ",":
            self.pending.pop()
            items.append(self.sum())
        if self.next.kind == "end":
            self.fail(opening, f"the bracket {opening.text!r} is never closed.")
        if self.next.text != _CLOSING[opening.text]:
            if self.next.text not in _CLOSING.values():
                self.unexpected()
            self.fail(self.next, f"{self.next.text!r} comes while a bracket {opening.text!r} is still open.")
        self.pending.pop()
        return items
