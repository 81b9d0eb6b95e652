"""Text such as `type2(r=20)`, read as a name and its arguments. Nothing is executed."""

import ast
import re
from typing import Any

from gexp_jax.errors import SpecificationError

_LONGEST = 20_000
_QUOTED_OR_CHARACTER = re.compile(r"""='[^']*'|="[^"]*"|.""", re.DOTALL)


def _value(node: ast.expr, text: str) -> Any:
    """A number, a quoted text or a list as it is; anything else as its own text."""
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item, text) for item in node.elts]
    try:
        return ast.literal_eval(node)
    except ValueError:
        return ast.get_source_segment(text, node)


def read_call(text: str, example: str) -> tuple[str, list[Any], dict[str, Any]]:
    """The name, the arguments and the named arguments. A bare name has none."""
    text = text.strip()
    try:
        call = ast.parse(text[:_LONGEST], mode="eval").body
        if not isinstance(call, ast.Call):
            call = ast.Call(call, [], [])
        if isinstance(call.func, ast.Name) and all(keyword.arg for keyword in call.keywords):
            named = {str(keyword.arg): _value(keyword.value, text) for keyword in call.keywords}
            return call.func.id.lower(), [_value(argument, text) for argument in call.args], named
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        pass
    raise SpecificationError(f"{text[:200]!r} cannot be read: write it as in {example}.")


def split_outside_brackets(text: str, separator: str, most: int = -1) -> list[str]:
    """Like `str.split`, but what is in brackets, or in quotes after an equals sign, stays whole."""
    if separator == "=":
        characters = list(text)
    else:
        characters = _QUOTED_OR_CHARACTER.findall(text)
    parts, depth = [""], 0
    for character in characters:
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth <= 0 and len(parts) != most + 1:
            parts.append("")
        else:
            parts[-1] += character
    return parts
