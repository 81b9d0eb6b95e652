"""From bytes to text, in UTF-8, UTF-16, UTF-32 or an older code page."""

import codecs
import re
from typing import NamedTuple

from gexp_jax.errors import DataError, SpecificationError
from gexp_jax.status import warn

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030", "mac_roman"]
_WESTERN = "cp1252"
# A few accented letters fit many code pages. The Western one is by far the commonest, so it is chosen even if
# charset-normalizer scores it this much worse than the best.
_WESTERN_ADVANTAGE = 0.1
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_HEAD_LENGTH = 4096  # so much of a file shows whether it is UTF-16, and whether it is text at all


class FileBytes(NamedTuple):
    """A file's name in messages, its content, and its encoding if the user gave one."""

    name: str
    content: bytes
    encoding: str | None = None


class Text(NamedTuple):
    """A file's name in messages, and its text with plain line ends and no byte-order mark."""

    name: str
    content: str


def decode(file: FileBytes) -> Text:
    """A file as text. If its code page has to be guessed, a warning says so."""
    text = _decoded(file)
    _require_text(text, file.name)
    text = text.replace("\0", "")  # some exports are padded with NUL
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return Text(file.name, text.removesuffix("\x1a"))  # DOS programs end a file with Ctrl-Z


def _decoded(file: FileBytes) -> str:
    encoding = _marked_encoding(file.content) or file.encoding or _unmarked_utf_16(file.content)
    if encoding:
        return _decode_as(file, encoding)
    return _decode_by_guess(file)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    return None


def _unmarked_utf_16(content: bytes) -> str | None:
    """UTF-16 of mostly Latin text has a zero in every other byte."""
    head = content[:_HEAD_LENGTH]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if abs(even_zeros - odd_zeros) <= len(head) / 4:
        return None
    if odd_zeros > even_zeros:
        return "utf-16-le"
    return "utf-16-be"


def _decode_as(file: FileBytes, encoding: str) -> str:
    try:
        return file.content.decode(encoding)
    except LookupError:
        raise SpecificationError(f"There is no encoding {encoding!r}: give one such as cp1252.") from None
    except UnicodeError as error:
        line = file.content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise DataError(
            f"{file.name}, line {line}: this is not {encoding} text. Give its encoding, or save it as UTF-8."
        ) from None


def _decode_by_guess(file: FileBytes) -> str:
    try:
        return file.content.decode("utf-8")
    except UnicodeError:
        pass
    _require_text(file.content.decode("latin-1"), file.name)
    code_page = _likely_code_page(file.content)
    warn(
        f"{file.name} is not UTF-8, and was read as {code_page}. If names come out wrong, save it as UTF-8.",
        UserWarning,
    )
    return file.content.decode(code_page, errors="replace")


def _likely_code_page(content: bytes) -> str:
    import charset_normalizer

    accented_lines = [line for line in content[: 2**22].splitlines() if not line.isascii()]
    matches = charset_normalizer.from_bytes(b"\n".join(accented_lines[:200]), cp_isolation=_CODE_PAGES)
    best = matches.best()
    if best is None:
        return _WESTERN
    for match in matches:
        if _WESTERN in match.could_be_from_charset and match.chaos <= best.chaos + _WESTERN_ADVANTAGE:
            return _WESTERN
    return best.encoding


def _require_text(text: str, name: str) -> None:
    """Text has hardly any control characters."""
    head = text[:_HEAD_LENGTH]
    if len(_CONTROL_CHARACTER.findall(head)) > max(2, len(head) / 25):
        raise DataError(f"{name} is not a text file: save it as plain text, in UTF-8.")
