"""What becomes of warnings while a page or a paper is made.

Python keeps one set of rules for warnings in a process, and these functions change it. So they are only for
the commands, which have the process to themselves. No public function may call them.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


def ignore_missing_glyphs() -> None:
    """Matplotlib warns of each letter that its font lacks. The tables show such a name in full."""
    warnings.filterwarnings("ignore", "Glyph .* missing")


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Gives a list that receives the warnings, which are then not shown."""
    # Setting a filter also makes Python forget which warnings it has given, so that they can come again.
    ignore_missing_glyphs()
    collected: list[Warning] = []

    def collect(warning: Any, *_details: Any, **_named: Any) -> None:
        collected.append(warning)

    show = warnings.showwarning
    warnings.showwarning = collect  # type: ignore[assignment]
    try:
        yield collected
    finally:
        warnings.showwarning = show
