"""Numbers as the text of a table. A dash stands where there is no number."""

import math
import re
from typing import SupportsFloat

_LONGEST_WHOLE_PART = 1e6  # from here on, a power of ten is easier to read than a row of digits
_LARGEST_WITH_DECIMALS = 1e5


def number(value: SupportsFloat | None, digits: int = 7) -> str:
    """To `digits` significant digits, without trailing zeros."""
    if value is None or math.isnan(value):
        return "-"
    return f"{float(value):.{digits}g}"


def with_zeros(value: SupportsFloat | None, digits: int) -> str:
    """To `digits` significant digits as a journal prints them: trailing zeros stay, and 12345 stays whole."""
    if value is None or not math.isfinite(value) or value == 0:
        return number(value)
    x = float(value)
    if 10 ** (digits - 1) <= abs(x) < _LONGEST_WHOLE_PART:
        return f"{x:.0f}"
    return re.sub(r"\.(?!\d)", "", f"{x:#.{digits}g}")


def fixed_point(value: float, places: int) -> str:
    """To `places` decimal places, whatever the size of the number."""
    if math.isnan(value):
        return "-"
    return f"{value:.{places}f}"


def _suits_fixed_point(size: float, places: int) -> bool:
    """Whether two significant digits would show. One who asks for under two places does not expect that."""
    if size >= _LARGEST_WITH_DECIMALS:
        return False
    return size == 0 or places < 2 or size >= 10.0 ** (1 - places)


def decimals(value: float | None, places: int) -> str:
    """To `places` decimal places, or as a power of ten if the number is too small or too large for that."""
    if value is None or math.isnan(value):
        return "-"
    if _suits_fixed_point(abs(value), places):
        return fixed_point(value, places)
    return f"{value:.1e}"


def interval_text(lower: SupportsFloat | None, upper: SupportsFloat | None, digits: int) -> str:
    if lower is None or upper is None or math.isnan(lower) or math.isnan(upper):
        return "-"
    return f"({with_zeros(lower, digits)}, {with_zeros(upper, digits)})"


def percent(level: float) -> str:
    """95% for 0.95."""
    return f"{100 * level:g}%"


def latex_number(text: str) -> str:
    """The text of a number, for LaTeX's mathematics: with its power of ten, or the sign for infinity."""
    text = re.sub(r"e([+-]\d+)", lambda power: f"\\times10^{{{int(power[1])}}}", text)
    return text.replace("inf", r"\infty")
