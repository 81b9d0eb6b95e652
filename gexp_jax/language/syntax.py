"""The tree of a formula, and its text."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

Path = tuple[int, ...]
"""The way from a root to a node, as positions among the arguments."""

OPPOSITE = {"+": "-", "-": "+", "*": "/", "/": "*"}
_PLAIN_OPERATOR = {"add": "+", "mul": "*"}
_NEUTRAL = {"add": "0", "mul": "1"}


@dataclass(frozen=True)
class Node:
    """A `number`, a `name`, a `call`, a `pow`, an `add` or a `mul`.

    `text` holds the digits, the name, or one operator for each argument: -a + b is an `add` with "-+".
    """

    op: str
    args: tuple["Node", ...] = ()
    text: str = ""

    size: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", 1 + sum(arg.size for arg in self.args))

    def walk(self, path: Path = ()) -> Iterator[tuple[Path, "Node"]]:
        """This node and all below it."""
        yield path, self
        for index, arg in enumerate(self.args):
            yield from arg.walk((*path, index))

    def names(self) -> set[str]:
        """The symbols and functions that it mentions."""
        return {node.text for _, node in self.walk() if node.op in ("name", "call")}

    def at(self, path: Path) -> "Node":
        node = self
        for position in path:
            node = node.args[position]
        return node

    def replaced(self, path: Path, new: "Node") -> "Node":
        if not path:
            return new
        args = list(self.args)
        args[path[0]] = args[path[0]].replaced(path[1:], new)
        return replace(self, args=tuple(args))

    def substituted(self, values: Mapping[str, "Node"]) -> "Node":
        """With a tree in the place of each of these symbols."""
        if self.op == "name":
            return values.get(self.text, self)
        return replace(self, args=tuple(arg.substituted(values) for arg in self.args))

    def with_part_named(self, part: "Node", name: str) -> "Node":
        """With a symbol in the place of each copy of a part."""
        if self == part:
            return Node("name", text=name)
        return replace(self, args=tuple(arg.with_part_named(part, name) for arg in self.args))

    def parts(self, op: str) -> list[tuple[str, "Node"]]:
        """Its terms if `op` is "add", or its factors if it is "mul". Each comes with its operator."""
        if self.op == op:
            return list(zip(self.text, self.args))
        return [(_PLAIN_OPERATOR[op], self)]

    def _as_operand(self, *binding_tighter: str) -> str:
        if self.op in ("number", "name", "call", *binding_tighter):
            return str(self)
        return f"({self})"

    def __str__(self) -> str:
        if self.op == "call":
            return f"{self.text}({', '.join(map(str, self.args))})"
        if self.op == "pow":
            return f"{self.args[0]._as_operand()}^{self.args[1]._as_operand()}"
        if self.op == "mul":
            return "".join(sign + arg._as_operand("pow") for sign, arg in self.parts("mul"))[1:]
        if self.op == "add":
            text = "".join(f" {sign} {arg._as_operand('pow', 'mul')}" for sign, arg in self.parts("add"))
            if self.text[0] == "-":
                return "-" + text.removeprefix(" - ")
            return text.removeprefix(" + ")
        return self.text


def symbol(name: str) -> Node:
    return Node("name", text=name)


def joined(op: str, parts: list[tuple[str, Node]]) -> Node:
    """The sum or the product of these parts, without needless wrapping."""
    if not parts or parts[0][0] == "/":
        parts = [(_PLAIN_OPERATOR[op], Node("number", text=_NEUTRAL[op])), *parts]
    if len(parts) == 1 and parts[0][0] in "+*":
        return parts[0][1]
    return Node(op, tuple(arg for _, arg in parts), "".join(sign for sign, _ in parts))


def negated(node: Node) -> Node:
    if node.op == "add" and node.text == "-":
        return node.args[0]
    return Node("add", (node,), "-")


def number(value: Fraction | float) -> Node:
    """An integer, a ratio or a decimal."""
    if value < 0:
        return negated(number(-value))
    if isinstance(value, Fraction) and value.denominator > 1:
        return joined("mul", [("*", number(value.numerator)), ("/", number(value.denominator))])
    return Node("number", text=repr(float(value)).removesuffix(".0"))
