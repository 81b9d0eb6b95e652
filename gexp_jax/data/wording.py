"""Phrases that messages about data share."""


def counted(count: float, noun: str) -> str:
    """A number with its noun, as in "1 row" and "2 rows"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:.10g} {noun}s"
