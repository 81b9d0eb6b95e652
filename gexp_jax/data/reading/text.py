"""The one place where a user's file is opened, whether it holds data or TOML settings."""

import os
import re
import sys
import tomllib
from typing import Any

from gexp_jax.data.reading.decoding import FileBytes, Text, decode
from gexp_jax.errors import DataError, SpecificationError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**27
MAX_TOML_BYTES = 2**22

# Common slips in a line of TOML, and how to mend each.
_TOML_REMEDIES = {
    "[“”‘’„]": 'Write straight quotes (") for the curly ones.',
    r"=\s*-?\d+,\d": "Write a decimal point, or put a list in [brackets].",
    r"=\s*(?!true|false|inf|nan)[^\W\d]": "Put text in quotes; true and false are in lower case.",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "Write a digit on each side of a decimal point.",
}


def name_of(path: PathLike) -> str:
    """A file's name in messages."""
    if path == "-":
        return "standard input"
    return os.fspath(path)


def file_at(path: PathLike, encoding: str | None = None, limit: int = MAX_FILE_BYTES) -> FileBytes:
    """A file's content, or standard input's for "-". No more than the limit is ever held in memory."""
    name = name_of(path)
    try:
        content = _content_within(path, limit)
    except FileNotFoundError:
        raise DataError(f"There is no file {name!r}: check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{name} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if content is None:
        raise DataError(
            f"{name} is over the limit of {limit >> 20} MiB: check that it is the right file, or pass its "
            "content from Python."
        )
    return FileBytes(name, content, encoding)


def _content_within(path: PathLike, limit: int) -> bytes | None:
    """The content, or None if there is more than the limit."""
    if path == "-":
        content = getattr(sys.stdin, "buffer", sys.stdin).read(limit + 1)
    else:
        with open(os.path.expanduser(path), "rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                return None
            content = file.read(limit + 1)  # a pipe does not know its size
    if len(content) > limit:
        return None
    if isinstance(content, str):
        return content.encode()
    return content


def read_toml(path: PathLike) -> dict[str, Any]:
    """A TOML file. A syntax error is reported with its line."""
    name, content = decode(file_at(path, limit=MAX_TOML_BYTES))
    content = content.replace("\xa0", " ")
    try:
        return tomllib.loads(content)
    except RecursionError:
        raise SpecificationError(f"{name} nests its lists or tables too deeply: flatten them.") from None
    except ValueError as error:
        raise SpecificationError(_toml_message(Text(name, content), error)) from None


def _toml_message(text: Text, error: ValueError) -> str:
    lines = text.content.rstrip().split("\n")
    number = len(lines)
    place = re.search(r"at line (\d+)", str(error))
    if place:
        number = min(int(place[1]), number)
    line = lines[number - 1].strip()
    cause = str(error).partition(" (at ")[0]
    message = f"{text.name}, line {number}, is not valid TOML: {cause}, in {line[:120]!r}."
    for slip, remedy in _TOML_REMEDIES.items():
        if re.search(slip, line):
            return f"{message} {remedy}"
    return message
