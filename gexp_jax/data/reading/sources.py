"""From a path, an open file or pasted text to bytes."""

import os
import re
from typing import IO, Any

from gexp_jax.data import bundled_data
from gexp_jax.data.reading.decoding import FileBytes
from gexp_jax.data.reading.text import MAX_FILE_BYTES, file_at
from gexp_jax.errors import DataError, suggest

_EXTENSION_OR_FOLDER = re.compile(r"\.[^\W\d]\w*$|[/\\]")
_TWO_NUMBERS = re.compile(r"\d[+*]?[,;\s]+(and )?[<>≤≥\d.]")


def bytes_of(source: Any, encoding: str | None) -> FileBytes:
    """The content of a path, of an open file, or of a string that is itself the data."""
    if hasattr(source, "read"):
        return _bytes_of_stream(source, encoding)
    if isinstance(source, str) and not _names_a_file(source):
        if _is_pasted(source):
            return _bytes_of_text("the text", source)
        if not re.search(r"[./\\]", source):
            raise DataError(
                f"There is no file or bundled data set {source!r}. {suggest(source, bundled_data.names())}"
            )
    return file_at(source, encoding)


def _names_a_file(source: str) -> bool:
    return source == "-" or os.path.exists(os.path.expanduser(source))


def _is_pasted(source: str) -> bool:
    """Whether a string that names no file is itself the data."""
    if "\n" in source:
        return True
    if _EXTENSION_OR_FOLDER.search(source):
        return False
    return bool(_TWO_NUMBERS.search(source))


def _bytes_of_text(name: str, text: str) -> FileBytes:
    """Text is already decoded, so an encoding that the user gave does not apply to it."""
    return FileBytes(name, text.encode(errors="replace"))


def _bytes_of_stream(stream: IO[Any], encoding: str | None) -> FileBytes:
    name = str(getattr(stream, "name", "the stream"))
    content = stream.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise DataError(f"{name} is over the limit of {MAX_FILE_BYTES >> 20} MiB: pass a DataFrame.")
    if isinstance(content, str):
        return _bytes_of_text(name, content)
    return FileBytes(name, content, encoding)
