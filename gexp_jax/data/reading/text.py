"""The one place where a user's file becomes text."""

import codecs
import os
import re
import sys
import tomllib
import warnings
from typing import Any

from gexp_jax.errors import DataError, SpecificationError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 2**27
MAX_TOML_BYTES = 2**22
MAX_TABLE_ROWS, MAX_TABLE_COLUMNS, MAX_TABLE_CELLS = 10_000_000, 10_000, 50_000_000

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030", "mac_roman"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def name_of(path: PathLike) -> str:
    """A file's name in messages."""
    return "standard input" if path == "-" else os.fspath(path)


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    """A file's content, or standard input's for "-". No more than the limit is ever held."""
    content: str | bytes = b""
    try:
        if path == "-":
            content = getattr(sys.stdin, "buffer", sys.stdin).read(limit + 1)
            size = len(content)
        else:
            with open(os.path.expanduser(path), "rb") as file:
                if (size := os.fstat(file.fileno()).st_size) <= limit:
                    size = len(content := file.read(limit + 1))
    except FileNotFoundError:
        raise DataError(f"There is no file {name_of(path)!r}: check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{name_of(path)} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if size > limit:
        raise DataError(
            f"{name_of(path)} is over the limit of {limit >> 20} MiB: check that it is the right file, or "
            "pass its content from Python."
        )
    return content.encode() if isinstance(content, str) else content


def require_few_cells(name: str, rows: int, columns: int = 1, cells: int = 0) -> None:
    """Each row and cell becomes a Python object, which is many times larger than its text."""
    sizes = {
        "rows": (rows, MAX_TABLE_ROWS),
        "columns": (columns, MAX_TABLE_COLUMNS),
        "cells": (max(cells, rows * columns), MAX_TABLE_CELLS),
    }
    for what, (count, limit) in sizes.items():
        if count > limit:
            raise DataError(
                f"{name} has {count:,} {what}, and the limit is {limit:,}: keep those that you need, or pass "
                "arrays from Python."
            )


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    return None


def _unmarked_encoding(content: bytes) -> str:
    """UTF-16 of mostly Latin text has a zero in every other byte."""
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    return "utf-8" if abs(even - odd) <= len(head) / 4 else "utf-16-le" if odd > even else "utf-16-be"


def _is_binary(text: str) -> bool:
    head = text[:4096]
    return len(_CONTROL.findall(head)) > max(2, len(head) / 25)


def _code_page(content: bytes) -> str:
    import charset_normalizer

    telling = b"\n".join([line for line in content[: 2**22].splitlines() if not line.isascii()][:200])
    matches = charset_normalizer.from_bytes(telling, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # A few accented letters fit many code pages, and the Western one is by far the commonest.
    if best is None or any(
        "cp1252" in match.could_be_from_charset and match.chaos <= best.chaos + 0.1 for match in matches
    ):
        return "cp1252"
    return best.encoding


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Text with plain line ends and no byte-order mark. A guessed code page is announced by a warning."""
    stated = _marked_encoding(content) or encoding
    chosen = stated or _unmarked_encoding(content)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise SpecificationError(f"There is no encoding {chosen!r}: give one such as cp1252.") from None
    except UnicodeError as error:
        if stated or chosen != "utf-8":
            line = content[: getattr(error, "start", 0)].count(b"\n") + 1
            raise DataError(
                f"{name}, line {line}: this is not {chosen} text. Give its encoding, or save it as UTF-8."
            ) from None
        text = content.decode("latin-1")
        if not _is_binary(text):
            chosen = _code_page(content)
            text = content.decode(chosen, errors="replace")
            warnings.warn(
                f"{name} is not UTF-8, and was read as {chosen}. If names come out wrong, save it as UTF-8.",
                stacklevel=2,
            )
    if _is_binary(text):
        raise DataError(f"{name} is not a text file: save it as plain text, in UTF-8.")
    # DOS programs end a file with Ctrl-Z, and some exports pad with NUL.
    text = text.replace("\0", "")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """A text file, or standard input for "-", in UTF-8, UTF-16, UTF-32 or a legacy code page."""
    return decode(read_bytes(path), name_of(path), encoding)


def _toml_remedy(line: str) -> str:
    if re.search("[“”‘’„]", line):
        return ' Write straight quotes (") for the curly ones.'
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write a decimal point, or put a list in [brackets]."
    if re.search(r"=\s*(?!true|false|inf|nan)[^\W\d]", line):
        return " Put text in quotes; true and false are in lower case."
    if re.search(r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))", line):
        return " Write a digit on each side of a decimal point."
    return ""


def read_toml(path: PathLike) -> dict[str, Any]:
    """A TOML file. A syntax error is reported with its line."""
    name = name_of(path)
    text = decode(read_bytes(path, MAX_TOML_BYTES), name).replace("\xa0", " ")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SpecificationError(f"{name} nests its lists or tables too deeply: flatten them.") from None
    except ValueError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        cause, line = str(error).partition(" (at ")[0], lines[number - 1].strip()
        raise SpecificationError(
            f"{name}, line {number}, is not valid TOML: {cause}, in {line[:120]!r}.{_toml_remedy(line)}"
        ) from None
