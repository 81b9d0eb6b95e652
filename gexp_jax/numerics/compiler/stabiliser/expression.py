"""`Expression`: a formula in a normal form, in which equal subexpressions are one object."""

import functools
import math
import threading
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

Term = tuple["Expression", float]
"""A term of a sum, and its coefficient."""
Power = tuple["Expression", int]
"""A base in a product, and its whole exponent."""

_ROUNDING = 2.0**-50  # a few roundings: coefficients that differ by less were meant to be equal
_LARGEST_EXPONENT = 300  # the exponential of a larger number stays unevaluated, lest a product overflow


class Bounds(NamedTuple):
    """An interval that holds a value. If `nonzero`, the value is not 0, even if an end is."""

    lower: float = -math.inf
    upper: float = math.inf
    nonzero: bool = False

    @property
    def sign(self) -> int:
        """1 if the value is never negative, -1 if it is never positive, and 0 if that is not known."""
        if self.lower >= 0:
            return 1
        if self.upper <= 0:
            return -1
        return 0

    @property
    def strict_sign(self) -> int:
        """`sign`, but 0 if the value may be zero."""
        if self.nonzero or self.lower > 0 or self.upper < 0:
            return self.sign
        return 0


BoundsOf = Callable[["Expression"], Bounds]
"""`algebra.bounds`. The modules that it draws on cannot import it, so they take it as an argument."""


class Expression:
    """A node of a formula. `op` says which kind it is:

    - `sum`: `constant` plus each of `args` times its entry in `numbers`. A plain number has no `args`.
    - `product`: each of `args` to the whole power in `numbers`. At most one is an `exp`.
    - `exp`, and `log`, which is the logarithm of the size of its argument.
    - `input`, `literal`, or the name of a function, with whatever else it needs in `detail`.

    Build one with `node`, `total`, `product` or Python's operators. Equal ones are then the same object.
    """

    __slots__ = ("__weakref__", "args", "constant", "detail", "facts", "numbers", "op", "rank")
    op: str
    args: tuple["Expression", ...]
    numbers: tuple[Any, ...]  # coefficients in a sum, and whole numbers elsewhere
    constant: float
    detail: Any
    rank: int  # orders terms, in the same way in every process
    facts: dict[Hashable, Any]  # what has been worked out about it, such as its bounds

    @property
    def is_number(self) -> bool:
        return self.op == "sum" and not self.args

    def terms(self) -> list[Term]:
        """The terms with their coefficients. The constant is a multiple of ONE."""
        if self.op != "sum":
            return [(self, 1.0)]
        varying = list(zip(self.args, self.numbers))
        if self.constant == 0:
            return varying
        return [(ONE, self.constant), *varying]

    def factors(self) -> tuple[float, list[Power]]:
        """A coefficient, and the bases with their powers."""
        terms = self.terms()
        if not terms:
            return 0.0, []
        if len(terms) > 1:
            scale = _scale_of_sum(terms)
            if scale == 1:
                return scale, [(self, 1)]
            return scale, [(total((term, c / scale) for term, c in terms), 1)]
        term, coefficient = terms[0]
        if term is ONE:
            return coefficient, []
        if term.op == "product":
            return coefficient, list(zip(term.args, term.numbers))
        return coefficient, [(term, 1)]

    def powers(self) -> list[Power]:
        """The `factors` without their coefficient."""
        return self.factors()[1]

    def bases(self) -> list["Expression"]:
        return [base for base, _ in self.powers()]

    def __add__(self, other: "Operand") -> "Expression":
        return total([(self, 1.0), (expression(other), 1.0)])

    def __sub__(self, other: "Operand") -> "Expression":
        return total([(self, 1.0), (expression(other), -1.0)])

    def __rsub__(self, other: float) -> "Expression":
        return -self + other

    def __neg__(self) -> "Expression":
        return total([(self, -1.0)])

    def __mul__(self, other: "Operand") -> "Expression":
        return product([(self, 1), (expression(other), 1)])

    def __truediv__(self, other: "Operand") -> "Expression":
        return product([(self, 1), (expression(other), -1)])

    def __pow__(self, power: int) -> "Expression":
        return product([(self, power)])

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        if self.is_number:
            return f"{self.constant:g}"
        if self.op == "sum":
            return "(" + " + ".join(f"{c:g}*{term}" for term, c in self.terms()) + ")"
        if self.op == "product":
            return "*".join(f"{base}^{power}" for base, power in self.powers())
        if self.op == "input":
            return f"input{self.numbers[0]}"
        return f"{self.op}({', '.join(map(repr, self.args))})"


def _scale_of_sum(terms: Sequence[Term]) -> float:
    """The number to take out of a sum, so that 1 - y and y - 1 become one base, and can cancel."""
    _, first = terms[0]
    if all(abs(c) == abs(first) for _, c in terms):
        return first
    return math.copysign(1, first)


Operand = Expression | float

_known: weakref.WeakValueDictionary[Hashable, Expression] = weakref.WeakValueDictionary()
_building = threading.Lock()


def node(
    op: str, *args: Expression, numbers: tuple[Any, ...] = (), constant: float = 0.0, detail: Any = None
) -> Expression:
    """The one expression with these parts. Nothing is simplified."""
    # The key holds ids. If it held the arguments, their facts would keep this expression alive for ever.
    key = (op, tuple(map(id, args)), numbers, constant, detail)
    with _building:
        found = _known.get(key)
        if found is None:
            found = _known[key] = Expression()
            found.op, found.args, found.numbers, found.constant = op, args, numbers, constant
            found.detail, found.facts = detail, {}
            # The numbers go in as text, since Python hashes -1 and -2 alike.
            found.rank = hash((zlib.crc32(f"{op}{numbers}{constant}".encode()), *(arg.rank for arg in args)))
        return found


def expression(value: Operand) -> Expression:
    """A number as an expression. An expression stays as it is."""
    if isinstance(value, Expression):
        return value
    return node("sum", constant=float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


def bracketed(item: Expression) -> Expression:
    """The expression as a product of one factor, which no sum or product opens."""
    return node("product", item, numbers=(1,))


def in_rank_order(items: Iterable[Expression]) -> list[Expression]:
    """Sorted in a way that is the same in every process."""
    return sorted(items, key=lambda item: item.rank)


ZERO, ONE = expression(0), expression(1)


def remembered(function: Callable[[Expression], T]) -> Callable[[Expression], T]:
    """Keeps a function's result with the expression."""

    @functools.wraps(function)
    def recall(item: Expression) -> T:
        if function not in item.facts:
            item.facts[function] = function(item)
        return item.facts[function]

    return recall


def _add_coefficients(earlier: float, new: float) -> float:
    """A sum that is only the rounding of 1/3 or of π counts as zero."""
    added = earlier + new
    if abs(added) > _ROUNDING * abs(new):
        return added
    return 0.0


def collect(pairs: Iterable[tuple[T, float]]) -> dict[T, float]:
    """Adds up the coefficients of equal keys, and drops those that come to zero."""
    sums: dict[T, float] = {}
    for key, value in pairs:
        sums[key] = _add_coefficients(sums.get(key, 0.0), value)
    return {key: value for key, value in sums.items() if value}


def total(parts: Iterable[Term]) -> Expression:
    """The sum of expressions times numbers."""
    sums = collect((term, scale * c) for part, scale in parts for term, c in part.terms())
    constant = sums.pop(ONE, 0.0)
    terms = in_rank_order(sums)
    if len(terms) == 1 and abs(constant + sums[terms[0]]) < _ROUNDING * abs(constant):
        constant = -sums[terms[0]]  # so that it is an exact multiple of 1 - y
    if not constant and len(terms) == 1 and sums[terms[0]] == 1:
        return terms[0]
    return node("sum", *terms, numbers=tuple(sums[term] for term in terms), constant=constant)


def plain_exp(argument: Expression) -> Expression:
    """The exponential. Unlike `algebra.exp`, it leaves any logarithms in its argument."""
    if argument.is_number and abs(argument.constant) < _LARGEST_EXPONENT:
        return expression(math.exp(argument.constant))
    return node("exp", argument)


def product(parts: Iterable[Power]) -> Expression:
    """The product of expressions to whole powers. All its exponentials become one."""
    scale = 1.0
    exponents: list[Term] = []
    powers: dict[Expression, int] = {}
    for part, power in parts:
        coefficient, factors = part.factors()
        if not coefficient and power < 0:  # JAX is left to divide by the zero
            coefficient, factors = 1.0, [(bracketed(ZERO), 1)]
        scale *= coefficient**power
        for base, k in factors:
            if base.op == "exp":
                exponents.append((base.args[0], float(k * power)))
            else:
                powers[base] = powers.get(base, 0) + k * power
    exponential = plain_exp(total(exponents))
    if exponential.is_number:
        scale *= exponential.constant
    else:
        powers[exponential] = 1
    bases = in_rank_order(base for base in powers if powers[base])
    if not bases:
        return expression(scale)
    if len(bases) == 1 and powers[bases[0]] == 1:
        return total([(bases[0], scale)])
    return total([(node("product", *bases, numbers=tuple(powers[base] for base in bases)), scale)])


def walk(item: Expression, through: tuple[str, ...] | None = None) -> Iterator[Expression]:
    """Each distinct subexpression. If `through` is given, only expressions of those kinds are opened."""
    seen, pending = {item}, [item]
    while pending:
        current = pending.pop()
        yield current
        if through is None or current.op in through:
            new = [arg for arg in dict.fromkeys(current.args) if arg not in seen]
            pending += new
            seen.update(new)


@remembered
def inputs_of(item: Expression) -> frozenset[Expression]:
    if item.op == "input":
        return frozenset([item])
    return frozenset().union(*map(inputs_of, item.args))


@remembered
def holds_exp(item: Expression) -> bool:
    """Whether an exponential is among the terms and factors, so that the value may overflow or underflow."""
    if item.op in ("sum", "product"):
        return any(map(holds_exp, item.args))
    return item.op == "exp"


def exponent_in(item: Expression) -> Expression | None:
    """z, if this is a multiple of 1 - exp(z)."""
    is_multiple_of_complement = item.op == "sum" and len(item.args) == 1 and item.constant == -item.numbers[0]
    if is_multiple_of_complement and item.args[0].op == "exp":
        return item.args[0].args[0]
    return None
